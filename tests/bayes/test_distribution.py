"""`MatrixNormalHMM` as a citizen of PyMC: draws, shapes, data and models."""

import subprocess
import sys

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.distribution import support_point
from pymc.distributions.shape_utils import change_dist_size
from scipy import stats

import pm_mvhmm as mv
from tests.bayes.graphs import arrays_of, evaluate
from tests.models import EMISSIONS, random_panel, random_params
from tests.oracles import scipy_log_likelihood

DIMS = ("unit", "time", "row", "col")


def draw(variable):
    return pm.draw(variable, random_seed=0, mode="FAST_COMPILE")


def model_logp(model):
    return evaluate(model.logp(sum=False)[0])


@pytest.mark.parametrize("emission", EMISSIONS)
def test_draws_follow_the_chain_and_each_state_its_law(emission):
    params = arrays_of(emission=emission, spread=1e4)
    y = draw(mv.MatrixNormalHMM.dist(**params, shape=(4000, 3, 2, 3)))
    states = abs(y[:, :, None] - params["mean"]).sum(axis=(3, 4)).argmin(axis=2)
    assert stats.binomtest(states[:, 0].sum(), 4000, params["initial"][1]).pvalue > 1e-3
    for k in range(2):
        onward = states[:, 1:][states[:, :-1] == k]
        assert stats.binomtest(onward.sum(), len(onward), params["transition"][k, 1]).pvalue > 1e-3
        residuals = (y[states == k] - params["mean"][k]).reshape(-1, 6)
        precision = np.linalg.inv(np.kron(params["row_cov"][k], params["col_cov"][k]))
        distance = np.einsum("na,ab,nb->n", residuals, precision, residuals)
        probs = stats.chi2(6).cdf(distance)
        if emission == "t":
            probs = stats.f(6, params["nu"][k]).cdf(distance / 6)
        if emission == "contaminated":
            share, inflation = params["typical_prob"][k], params["inflation"][k]
            probs = share * probs + (1 - share) * stats.chi2(6).cdf(distance / inflation)
        assert stats.kstest(probs, "uniform").pvalue > 1e-3


def test_draws_follow_parameters_that_vary_by_unit_and_time():
    stay, swap = np.eye(2), np.eye(2)[::-1]
    level = 10 * np.arange(3)[:, None] + np.arange(2)  # (time, state)
    series = mv.MatrixNormalHMM.dist(
        initial=np.eye(2),
        transition=np.array([[stay, swap], [swap, swap]]),
        mean=level[..., None, None],
        row_cov=[[1e-12]],
        col_cov=[[1]],
        time_varying=["mean", "transition"],
    )
    assert_allclose(draw(series)[..., 0, 0], [[0, 10, 21], [1, 10, 21]], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ({"n_times": 4}, (4, 2, 3)),
        ({"n_times": 1, "size": 5}, (5, 1, 2, 3)),
        ({"shape": (2, 5, 4, 2, 3)}, (2, 5, 4, 2, 3)),
        ({"n_times": 4, "initial": np.full((7, 2), 0.5)}, (7, 4, 2, 3)),
    ],
)
def test_shapes_support_points_and_resizing(options, shape):
    series = mv.MatrixNormalHMM.dist(**arrays_of() | options)
    point = evaluate(support_point(series))
    assert draw(series).shape == point.shape == shape
    assert np.isfinite(evaluate(pm.logp(series, point))).all()
    resized = draw(change_dist_size(series, 6, expand=True))
    assert resized.shape == (6, *shape)
    assert len(np.unique(resized)) == resized.size


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y,
        lambda y: y.transpose(),
        lambda y: y.to_numpy(),
        lambda y: y.to_masked_array(),
        lambda y: y.isel(col=[2, 0, 1]),
    ],
    ids=["labelled", "transposed", "array", "masked", "reordered"],
)
def test_missing_cells_are_marginalised_and_never_imputed(form, recwarn):
    y, params = random_panel(missing=0.2), random_params()
    with pm.Model() as model:
        mv.MatrixNormalHMM("y", **params.transpose(), observed=form(y))
    assert not model.free_RVs
    assert not [warning for warning in recwarn if "impute" in str(warning.message)]
    assert_allclose(model_logp(model), scipy_log_likelihood(y, params))


@pytest.mark.parametrize("dims", [None, DIMS])
def test_new_data_may_have_any_units_and_times(dims):
    params = random_params()
    with pm.Model() as model:
        data = pm.Data("data", random_panel().to_numpy(), dims=dims)
        mv.MatrixNormalHMM("y", **params, observed=data, dims=dims)
        for size in [(7, 15), (7, 1)]:
            y = random_panel(1, *size).to_numpy()
            pm.set_data({"data": y})
            assert draw(model["y"]).shape == y.shape
            assert_allclose(model_logp(model), scipy_log_likelihood(y, params))
    y[0, 0, 1] = np.nan
    data.set_value(y)
    assert_allclose(model_logp(model), scipy_log_likelihood(y, params))
    data.set_value(y[..., :2])
    with pytest.raises((ValueError, AssertionError), match=r"rows or columns|SpecifyShape"):
        model_logp(model)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observed": None}, "Pass `n_times`"),
        ({"n_times": 9}, "`n_times` has 9, `shape` has 10"),
        ({"observed": np.zeros((20, 10, 3, 2))}, "numbers of rows differ"),
        ({"observed": np.zeros((10, 6))}, r"\(\.\.\., time, row, col\)"),
        ({"observed": np.full((20, 10, 2, 3), np.inf)}, "inf at unit 0, time 0, row 0, col 0"),
        ({"mean": np.zeros((3, 2, 3))}, "`mean` has 3"),
        ({"mean": np.zeros((10, 2, 2, 3))}, "unless `time_varying` declares it"),
        ({"mean": np.zeros((9, 2, 2, 3)), "time_varying": "mean"}, "`mean` has 9"),
        ({"transition": np.ones((10, 2, 2)) / 2, "time_varying": "transition"}, "one step fewer"),
        ({"time_varying": "row_cov"}, "must be one of"),
        ({"col_cov": np.eye(2)}, "`col_cov` has 2"),
        ({"inflation": 2.0}, "fits no emission family"),
    ],
)
def test_arguments_that_disagree_are_refused_by_name(change, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        mv.MatrixNormalHMM("y", **arrays_of() | {"observed": np.zeros((20, 10, 2, 3))} | change)


def test_a_model_works_in_a_new_interpreter():
    model = mv.build_model(random_panel(missing=0.1), 2, "VEV-VE", emission="t")
    script = (
        "import sys, pickle; model = pickle.load(sys.stdin.buffer); "
        "print(model.compile_logp(mode='FAST_COMPILE')(model.initial_point()))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script],
        input=cloudpickle.dumps(model),
        capture_output=True,
        check=True,
    )
    assert np.isfinite(float(done.stdout))
    assert_array_equal(
        float(done.stdout), model.compile_logp(mode="FAST_COMPILE")(model.initial_point())
    )
