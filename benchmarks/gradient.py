"""The cost of one log-density with its gradient, on one core and PyTensor's default backend.

Run it from the repository's root: ``python -m benchmarks.gradient``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pm_mvhmm as mv
from benchmarks.peers import hmmlearn_iteration_seconds, italy_like, least_seconds, pin_to_one_core
from pm_mvhmm.bayes.sampling import model_at
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.evaluation import Evaluation

_CALLS = 100


def seconds_a_call(function: Callable[..., Any], *arguments: np.ndarray) -> float:
    """Return the processor time of one call, without compilation."""
    return least_seconds(lambda: [function(*arguments) for _ in range(_CALLS)]) / _CALLS


def forward_seconds(forward: Callable[..., Any], fit: mv.Fit) -> float:
    """Time the recursion alone, with its gradient for the emissions and for the chain."""
    params = Parameters.from_dataset(fit.params)
    arguments = (Evaluation(fit.y, params).log_emission, params["initial"], params["transition"])
    inputs = [pt.tensor(shape=argument.shape) for argument in arguments]
    logp = forward(*inputs).sum()
    gradients: Any = pt.grad(logp, inputs)
    function = pytensor.function(inputs, [logp, *gradients], trust_input=True)
    return seconds_a_call(function, *arguments)


def model_seconds(fit: mv.Fit) -> float:
    """Time the function that PyMC's NUTS calls, for the model that `sample` builds."""
    with model_at(fit) as model:
        function = model.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = model.initial_point()
    return seconds_a_call(
        function, np.concatenate([point[v.name].ravel() for v in model.value_vars])
    )


def main() -> None:
    """Print the timings and their ratios."""
    pin_to_one_core()
    y = italy_like()
    fit = mv.fit(y, 7, "VEV-EE", prior=mv.Prior(), search="paper", random_seed=0)
    op, scan = (forward_seconds(f, fit) for f in (mv.forward_logp, mv.forward_logp_scan))
    model, hmmlearn = model_seconds(fit), hmmlearn_iteration_seconds(y)
    print(f"PyMC {pm.__version__}, simulated {'×'.join(map(str, y.shape))} panel, 7 states")
    print(f"forward_logp             {1e3 * op:7.3f} ms")
    print(f"forward_logp_scan        {1e3 * scan:7.3f} ms, {scan / op:.1f} times as long")
    print(f"the whole VEV-EE model   {1e3 * model:7.3f} ms")
    print(f"an iteration of hmmlearn {1e3 * hmmlearn:7.3f} ms, or {hmmlearn / model:.0f} gradients")


if __name__ == "__main__":
    main()
