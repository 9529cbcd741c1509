"""The cost of one log-density with its gradient, on one core and PyTensor's default backend.

Run it from the repository's root: ``python -m benchmarks.gradient``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers
from benchmarks.iteration import iteration_seconds
from pm_mvhmm.bayes.compiled import CompiledPosterior
from pm_mvhmm.bayes.reference import reference_of
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fit import record_of

MODELS = {
    "normal": {},
    "t": {"emission": "t"},
    "contaminated": {"emission": "contaminated"},
    "t, a lag and a covariate": {"emission": "t", "lags": 1, "covariates": ["x"]},
    "a matrix lag": {"lags": 1, "lag_form": "matrix"},
    "a covariate on the chain": {"transition_covariates": ["x"], "initial_covariates": ["x"]},
}


def forward_seconds(forward: Callable[..., Any], fit: mv.Fit) -> float:
    """Time the recursion alone, with its gradient for the emissions and for the chain."""
    params = read_parameters(fit.params)
    arguments = (Evaluation(fit.y, params).log_emission, params["initial"], params["transition"])
    inputs = [pt.tensor(shape=argument.shape) for argument in arguments]
    logp = forward(*inputs).sum()
    gradients: Any = pt.grad(logp, inputs)
    function = pytensor.function(inputs, [logp, *gradients], trust_input=True)
    return peers.seconds_a_call(function, *arguments)


def iterations_a_gradient(y: xr.DataArray, **options: Any) -> float:
    """Time the compiled posterior that `sample` uses, against an iteration of the same model."""
    fit = mv.fit(y, 7, "VEV-EE", prior=mv.Prior(), search="paper", random_seed=0, **options)
    posterior = CompiledPosterior(reference_of(record_of(fit, "The benchmark"), None))
    point, ratios = np.random.default_rng(0).normal(size=posterior.size), []
    # At the mode, a Newton step would have nothing to do.
    start = fit.params.assign(mean=fit.params["mean"] + 0.1)
    for _ in range(5):
        iteration = iteration_seconds(y, start, "VEV-EE", 200, 3, prior=fit.prior, **options)
        ratios.append(peers.seconds_a_call(posterior, point) / iteration)
    return float(np.median(ratios))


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

    print("The gradient for `sample`, in iterations: complete, and with 5% of the cells missing")
    rng = np.random.default_rng(0)
    y = y.assign_coords(x=(y.dims[:2], rng.normal(size=y.shape[:2])))
    panels = y, y.where(rng.random(y.shape) > 0.05)
    for name, options in MODELS.items():
        print(f"{name:25}", *(f"{iterations_a_gradient(each, **options):.2f}" for each in panels))


if __name__ == "__main__":
    main()
