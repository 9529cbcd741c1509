"""Ways to evaluate graphs, and independent answers to compare them with."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

import pm_mvhmm as mv
from pm_mvhmm.bayes.compiled import COORDINATES, CompiledPosterior
from pm_mvhmm.bayes.reference import reference_of
from pm_mvhmm.bayes.sampling import model_at
from tests.models import random_params

#: Runs the kernels from Python, and compiles nothing else.
PYTHON = Mode("py", None)


def evaluate(graph):
    return pytensor.function([], graph, mode=PYTHON)()


def arrays_of(**model):
    """Return random parameters as plain arrays, by name."""
    return {name: values.to_numpy() for name, values in random_params(**model).items()}


def hmm_logp(y, time_varying=(), **params):
    return pm.logp(
        mv.MatrixNormalHMM.dist(**params, time_varying=time_varying, n_times=y.shape[-3]), y
    )


def with_gradients(build, values, mode=PYTHON, static=True):
    """Compile `build`, whose keywords are those of `values`, to give (result, gradients by name).

    The gradients are of a sum with unequal weights, so that mixing up the units would show.
    """
    inputs = {
        name: pt.tensor(name, shape=np.shape(value) if static else (None,) * np.ndim(value))
        for name, value in values.items()
    }
    result = build(**inputs)
    # PyTensor would turn a running sum of ones into an `arange`, which JAX needs to be static.
    places = (~pt.isnan(result)).astype("int64").cumsum() - 1
    cost = (result.ravel() * (1 + places % 3)).sum()
    gradients = pt.grad(cost, list(inputs.values()))
    function = pytensor.function(list(inputs.values()), [result, *gradients], mode=mode)

    def call(**arguments):
        result, *gradients = map(np.asarray, function(*(arguments[name] for name in values)))
        return result, dict(zip(values, gradients, strict=True))

    return call


def assert_matches_finite_differences(function, values, step=1e-6, rtol=1e-5):
    """Check every input along random directions. Probabilities of 0 stay as they are."""
    rng = np.random.default_rng(0)
    _, gradients = function(**values)

    def cost(**changed):
        result = function(**values | changed)[0].ravel()
        return result @ (1 + np.arange(result.size) % 3)

    for name, value in values.items():
        assert np.isfinite(gradients[name]).all(), name
        for _ in range(2):
            direction = rng.uniform(-1, 1, np.shape(value)) * np.minimum(
                abs(np.nan_to_num(value)), 1
            )
            ahead, behind = (cost(**{name: value + sign * step * direction}) for sign in (1, -1))
            rounding = 1e-14 * (1 + abs(ahead)) / step
            expected = (ahead - behind) / (2 * step)
            assert_allclose(
                (gradients[name] * direction).sum(), expected, rtol, rounding, err_msg=name
            )


def compiled_posterior(fit):
    return CompiledPosterior(reference_of(fit._fitted, None))


def assert_same_posterior(fit):
    """Check the compiled posterior's density, gradient and parameters against the graph's."""
    posterior, model = compiled_posterior(fit), model_at(fit._fitted)
    whitener = posterior.whitener if posterior.whitener.size else np.eye(posterior.size)
    logp, names = model.logp(), list(fit.params)
    outputs = [logp, *pt.grad(logp, model.value_vars)]
    outputs += model.replace_rvs_by_values([model[name] for name in names])
    function = pytensor.function(model.value_vars, outputs, mode=PYTHON)
    start = list(model.initial_point().values())
    shapes, origin = [value.shape for value in start], np.concatenate(start, axis=None)
    points, offsets = np.random.default_rng(0).normal(size=(3, posterior.size)), []
    draws = xr.Dataset({COORDINATES: (("chain", "draw", "i"), points[None])})
    parameters = posterior.parameters(draws)
    for draw, point in enumerate(points):
        parts = np.split(origin + whitener @ point, np.cumsum([x.size for x in start])[:-1])
        expected, *others = function(*map(np.reshape, parts, shapes))
        gradient, values = np.concatenate(others[: len(shapes)], axis=None), others[len(shapes) :]
        found, slopes = posterior(point)
        assert_allclose(slopes, whitener @ gradient, rtol=0, atol=1e-8)
        offsets.append(found - expected)
        for name, value in zip(names, values, strict=True):
            assert_allclose(parameters[name][0, draw], value, atol=1e-12)
    assert np.ptp(offsets) < 1e-7


def hard_cases():
    """Return the data and parameters at which naive recursions fail, by name."""
    rng = np.random.default_rng(0)

    def case(centres, levels, sd=1.0, **chain):
        n_states = len(levels)
        return {
            "y": np.asarray(centres)[..., None, None]
            + sd * rng.normal(size=(*np.shape(centres), 2, 3)),
            "initial": np.array(chain.get("initial", np.full(n_states, 1 / n_states))),
            "transition": np.array(chain.get("transition", np.eye(n_states))),
            "mean": np.multiply.outer(levels, np.ones((2, 3))),
            "row_cov": np.tile(sd**2 * np.eye(2), (n_states, 1, 1)),
            "col_cov": np.tile(np.eye(3), (n_states, 1, 1)),
        }

    onward = [[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]]
    padded = case(rng.integers(2, size=(3, 10)), [0, 1], transition=[[0.9, 0.1], [0.3, 0.7]])
    padded["y"][0, 1:] = padded["y"][1, 4:] = padded["y"][2, 3, 0, 1:] = np.nan
    return {
        "sharp": case(
            rng.integers(2, size=(20, 200)), [0, 1], 0.03, transition=[[0.9, 0.1], [0.2, 0.8]]
        ),
        "left to right": case(
            np.tile(np.arange(10) // 4, (20, 1)), [0, 1, 2], initial=[1.0, 0, 0], transition=onward
        ),
        "forced into the wrong state": case(np.full((20, 10), 50), [0, 50], initial=[1.0, 0]),
        "late evidence": case([[0] * 100 + [2] * 300], [0, 2]),
        "one time": case(rng.integers(2, size=(20, 1)), [0, 1]),
        "padded": padded,
    }
