"""The one-pass likelihood of a known panel, against the general graph and finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.graph import graph_replace

import pm_mvhmm as mv
from pm_mvhmm.bayes.ops.likelihood import Likelihood
from tests.bayes.graphs import (
    PYTHON,
    arrays_of,
    assert_matches_finite_differences,
    evaluate,
    hard_cases,
    hmm_logp,
    with_gradients,
)
from tests.models import random_panel


def random_case(n_units, n_times, shape, missing, n_states=3):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(n_units, n_times, *shape))
    y[rng.random(y.shape) < missing] = np.nan
    return {"y": y} | arrays_of(n_states=n_states, n_rows=shape[0], n_cols=shape[1], spread=0.3)


def nearly_singular():
    case = random_case(5, 4, (2, 3), 0)
    case["row_cov"][:] = [[1, 1 - 1e-6], [1 - 1e-6, 1]]
    case["col_cov"][:] = 1 - 1e-6 + 1e-6 * np.eye(3)
    case["mean"][:] = np.arange(3)[:, None, None]
    roots = [np.linalg.cholesky(case[name][0]) for name in ("row_cov", "col_cov")]
    return case | {"y": roots[0] @ case["y"] @ roots[1].T}


CASES = hard_cases() | {
    "three blocks of units": random_case(37, 9, (2, 3), 0),
    "gaps": random_case(18, 5, (3, 2), 0.5),
    "one of each": random_case(1, 1, (1, 1), 0, 1),
    "large": random_case(3, 7, (11, 10), 0.02),
    "nearly singular": nearly_singular(),
}


def known(case, **options):
    """Return the function for a constant panel, and its arguments."""
    params = {name: value for name, value in case.items() if name != "y"}
    return with_gradients(lambda **given: hmm_logp(case["y"], **given), params, **options), params


def n_passes(outputs, inputs):
    graph = pytensor.function(inputs, outputs, mode=Mode("py", "fast_run")).maker.fgraph
    return sum(isinstance(node.op, Likelihood) for node in graph.apply_nodes)


@pytest.mark.parametrize("name", CASES)
def test_it_gives_what_the_general_graph_does(name):
    case = CASES[name]
    function, params = known(case)
    logp, gradients = function(**params)
    expected, expected_gradients = with_gradients(hmm_logp, case)(**case)
    assert_allclose(logp, expected, rtol=1e-10)
    for name, gradient in gradients.items():
        wanted = expected_gradients[name]
        assert_allclose(gradient, wanted, 1e-7, 1e-7 * abs(wanted).max(), err_msg=name)


@pytest.mark.parametrize("name", ["three blocks of units", "gaps", "large"])
def test_its_gradient_matches_finite_differences(name):
    assert_matches_finite_differences(*known(CASES[name]))


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
def test_every_backend_agrees(mode):
    pytest.importorskip(mode.lower())
    (plain, params), compiled = known(CASES["gaps"]), known(CASES["gaps"], mode=mode)[0]
    (expected, expected_gradients), (logp, gradients) = plain(**params), compiled(**params)
    assert_allclose(logp, expected)
    for name, gradient in gradients.items():
        assert_allclose(gradient, expected_gradients[name], atol=1e-9, err_msg=name)


def test_a_model_takes_its_density_and_its_gradient_from_one_pass():
    model = mv.build_model(random_panel(), 2, "VII-II")
    logp = model.logp()
    assert n_passes([logp, *pt.grad(logp, model.value_vars)], model.value_vars) == 1


def test_weights_that_depend_on_the_likelihood_take_two():
    case, mean = CASES["gaps"], pt.tensor(shape=CASES["gaps"]["mean"].shape)
    cost = pt.logsumexp(hmm_logp(**case | {"mean": mean}))
    assert n_passes([cost, pt.grad(cost, mean)], [mean]) == 2


def test_a_constant_panel_stays_in_the_graph():
    case = CASES["gaps"]
    params = {name: value for name, value in case.items() if name != "y"}
    logp = hmm_logp(y := pt.constant(case["y"]), **params)
    expected, gradients = with_gradients(hmm_logp, case)(**case)
    cost = logp @ (1 + np.arange(len(expected)) % 3)
    assert_allclose(evaluate(pt.grad(cost, y)), gradients["y"])
    replaced = graph_replace(logp, {y: pt.constant(case["y"][::-1])})
    assert_allclose(evaluate(replaced), expected[::-1])


def test_a_panel_whose_gaps_would_fill_the_memory_is_taken_in_batches():
    case = random_case(3, 2, (8, 8), 0.5)
    mean = pt.tensor(shape=case["mean"].shape)
    assert n_passes(hmm_logp(**case | {"mean": mean}), [mean]) == 0


def test_a_tiny_weight_scales_the_gradient():
    case = CASES["nearly singular"]
    cov = pt.tensor(shape=case["row_cov"].shape)
    logp = hmm_logp(**case | {"row_cov": cov}).sum()
    gradients = [
        pt.grad(None, cov, known_grads={logp: pt.constant(np.float64(w))}) for w in (1e-170, 1.1)
    ]
    tiny, plain = pytensor.function([cov], gradients, mode=PYTHON)(case["row_cov"])
    assert_allclose(tiny[0] * 1e170, plain[0] / 1.1, rtol=1e-6)


def test_sizes_that_differ_at_run_time_are_refused():
    function, params = known(CASES["gaps"], static=False)
    for name in ("transition", "mean"):
        with pytest.raises((ValueError, AssertionError), match=r"differ|SpecifyShape"):
            function(**params | {name: params[name][:2]})
