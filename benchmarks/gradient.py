"""The cost of one log-density with its gradient, on one core and PyTensor's default backend.

Run it from the repository's root: ``python -m benchmarks.gradient``.
"""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor
import pytensor.tensor as pt

import pm_mvhmm as mv
from benchmarks import peers
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.results.evaluation import Evaluation


def forward_seconds(forward: Callable[..., Any], fit: mv.Fit) -> float:
    """Time the recursion alone, with its gradient for the emissions and for the chain."""
    params = read_parameters(fit.params)
    arguments = (Evaluation(fit.y, params).log_emission, params["initial"], params["transition"])
    inputs = [pt.tensor(shape=argument.shape) for argument in arguments]
    logp = forward(*inputs).sum()
    gradients: Any = pt.grad(logp, inputs)
    function = pytensor.function(inputs, [logp, *gradients], trust_input=True)
    return peers.seconds_a_call(function, *arguments)


def main() -> None:
    """Print the timings and their ratios."""
    peers.pin_to_one_core()
    y = peers.italy_like()
    fit = mv.fit(y, 7, "VEV-EE", prior=mv.Prior(), search="paper", random_seed=0)
    op, scan = (forward_seconds(f, fit) for f in (mv.forward_logp, mv.forward_logp_scan))
    model = peers.gradient_seconds(mv.build_model(y, 7, "VEV-EE"))
    hmmlearn = peers.hmmlearn_iteration_seconds(y)
    print(f"PyMC {pm.__version__}, simulated {'×'.join(map(str, y.shape))} panel, 7 states")
    print(f"forward_logp             {1e3 * op:7.3f} ms")
    print(f"forward_logp_scan        {1e3 * scan:7.3f} ms, {scan / op:.1f} times as long")
    print(f"the whole VEV-EE model   {1e3 * model:7.3f} ms")
    print(f"an iteration of hmmlearn {1e3 * hmmlearn:7.3f} ms, or {hmmlearn / model:.0f} gradients")


if __name__ == "__main__":
    main()
