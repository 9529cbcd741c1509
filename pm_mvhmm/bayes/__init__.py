"""The Bayesian layer: the only package that imports PyMC or PyTensor."""

from pm_mvhmm.bayes.distribution import MatrixNormalHMM
from pm_mvhmm.bayes.forward import forward_logp, forward_logp_scan
from pm_mvhmm.bayes.model import add_hmm, add_parameters, build_model, coords
from pm_mvhmm.bayes.sampling import sample
from pm_mvhmm.bayes.states import posterior_state_probs, sample_states

__all__ = [
    "MatrixNormalHMM",
    "add_hmm",
    "add_parameters",
    "build_model",
    "coords",
    "forward_logp",
    "forward_logp_scan",
    "posterior_state_probs",
    "sample",
    "sample_states",
]
