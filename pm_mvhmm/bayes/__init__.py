"""The Bayesian layer: the only package that imports PyMC or PyTensor."""

from pm_mvhmm.bayes.distribution import MatrixNormalHMM
from pm_mvhmm.bayes.forward import forward_logp, forward_logp_scan
from pm_mvhmm.bayes.model import build_model
from pm_mvhmm.bayes.sampling import sample

__all__ = ["MatrixNormalHMM", "build_model", "forward_logp", "forward_logp_scan", "sample"]
