from functools import partial

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON, assert_matches_finite_differences, evaluate, with_gradients
from tests.oracles import enumerated_posterior

BOTH = pytest.mark.parametrize("forward", [mv.forward_logp, mv.forward_logp_scan])


@pytest.fixture(autouse=True)
def _scan_in_python():
    """PyTensor compiles the body of a scan to C, whatever the default mode, if it can."""
    with pytensor.config.change_flags(cxx=""):
        yield


def chain(emission=(5,), initial=(), transition=(), n_times=4, n_states=3, time_varying=False):
    rng, ones = np.random.default_rng(0), np.ones(n_states)
    steps = (n_times - 1,) * time_varying
    return {
        "log_emission": 3 * rng.normal(size=(*emission, n_times, n_states)),
        "initial": rng.dirichlet(ones, initial),
        "transition": rng.dirichlet(ones, (*transition, *steps, n_states)),
    }


@pytest.mark.parametrize("time_varying", [False, True])
@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"emission": ()},
        {"emission": (3,), "initial": (3,), "transition": (3,), "n_times": 3},
        {"emission": (2, 1), "initial": (5,), "transition": (2, 5)},
        {"emission": (), "transition": (2,)},
        {"n_times": 1},
        {"n_states": 1},
    ],
    ids=str,
)
def test_both_versions_match_enumeration_and_finite_differences(sizes, time_varying):
    values = chain(**sizes, time_varying=time_varying)
    op, scan = (
        with_gradients(partial(forward, time_varying=time_varying), values)
        for forward in (mv.forward_logp, mv.forward_logp_scan)
    )
    (logp, gradients), (twin, twin_gradients) = op(**values), scan(**values)
    batches = (sizes.get("emission", (5,)), sizes.get("initial", ()), sizes.get("transition", ()))
    assert logp.shape == np.broadcast_shapes(*batches)
    for unit in np.ndindex(logp.shape):
        own = [
            np.broadcast_to(value, logp.shape + value.shape[value.ndim - core :])[unit]
            for value, core in zip(values.values(), (2, 1, 2 + time_varying), strict=True)
        ]
        assert_allclose(logp[unit], enumerated_posterior(*own)[0], rtol=1e-12)
    assert_allclose(twin, logp, rtol=1e-12)
    for name, gradient in gradients.items():
        assert_allclose(twin_gradients[name], gradient, rtol=1e-9, atol=1e-12)
    assert_matches_finite_differences(op, values)


def test_the_gradient_at_a_probability_of_zero_is_the_one_sided_derivative():
    values = chain(emission=(1,))
    values["initial"], values["transition"] = np.array([1.0, 0, 0]), np.triu(values["transition"])
    function = with_gradients(mv.forward_logp, values)
    logp, gradients = function(**values)
    for name in ("initial", "transition"):
        step = 1e-10 * (values[name] == 0)
        change = function(**values | {name: values[name] + step})[0] - logp
        assert_allclose((gradients[name] * step).sum(), change, rtol=1e-4)


def test_a_long_series_has_probabilities_that_sum_to_one():
    values = chain(emission=(), n_times=20_000)
    _, gradients = with_gradients(mv.forward_logp, values)(**values)
    assert_allclose(gradients["log_emission"].sum(axis=-1), 1, rtol=1e-10)


def test_second_derivatives_come_from_the_scan_and_the_op_says_so():
    values, initial = chain(emission=()), pt.dvector()
    arguments = (values["log_emission"], initial, values["transition"])
    slope = pt.grad(mv.forward_logp_scan(*arguments), initial)
    function = pytensor.function([initial], [slope, pt.grad(slope[0], initial)], mode=PYTHON)
    slope, curvature = function(values["initial"])
    assert_allclose(curvature, -slope[0] * slope)  # The likelihood is linear in `initial`.
    with pytest.raises(NotImplementedError, match="forward_logp_scan"):
        pt.grad(pt.grad(mv.forward_logp(*arguments), initial)[0], initial)


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"initial": np.ones(2) / 2}, "`initial` has 2"),
        ({"transition": np.ones(3)}, r"\(\.\.\., state, next_state\)"),
        ({"transition": np.ones((3, 3, 3))}, "unless `time_varying` declares it"),
        ({"transition": np.ones((4, 3, 3)), "time_varying": True}, "fewer than the 4 times"),
    ],
)
def test_shapes_that_disagree_are_refused(forward, change, message):
    with pytest.raises(ValueError, match=message):
        forward(**chain() | change)


@pytest.mark.parametrize(
    "change",
    [{"initial": np.ones((5, 2))}, {"initial": np.ones((1, 3))}, {"transition": np.eye(4)}],
)
def test_shapes_that_disagree_only_at_run_time_are_refused(change):
    values = chain(initial=(5,))
    with pytest.raises((ValueError, AssertionError), match=r"number of states|SpecifyShape"):
        with_gradients(mv.forward_logp, values, static=False)(**values | change)


@BOTH
def test_an_impossible_series_has_minus_infinity(forward):
    assert evaluate(forward([[0, -np.inf], [-np.inf, 0]], [0.5, 0.5], np.eye(2))) == -np.inf
