"""`coords`, `add_parameters` and `add_hmm`: the model that they build, and what they refuse."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON
from tests.models import (
    hide,
    random_panel,
    random_params,
    simulate_with_covariates,
    with_logits,
    with_regression,
)
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

MEAN_TERMS = {"lags": 1, "covariates": ["share", "region"]}
CHAIN_TERMS = {"transition_covariates": ["income"], "initial_covariates": ["income"]}


@pytest.fixture(scope="module")
def fit():
    return mv.fit(random_panel(n_times=6), 2, "VVV-VV", prior=mv.Prior(), random_seed=0)


@pytest.fixture(scope="module")
def with_terms():
    truth = with_logits(with_regression(random_params(emission="t"), **MEAN_TERMS), **CHAIN_TERMS)
    y = hide(simulate_with_covariates(truth, 50, 6, 0)["y"], 0.05)
    options = {"emission": "t", "prior": mv.Prior(), **MEAN_TERMS, **CHAIN_TERMS}
    return mv.fit(y, 2, "VVV-VV", init=truth, **options)


def at_the_start(model, *graphs):
    graphs = model.replace_rvs_by_values(graphs)
    function = pytensor.function(model.value_vars, graphs, mode=PYTHON, on_unused_input="ignore")
    return function(**model.initial_point())


def unit_scores(model):
    return at_the_start(model, *model.logp([model["y"]], sum=False))[0]


def test_coords_has_the_scored_times_and_the_dims_of_every_parameter(with_terms):
    coords = mv.coords(with_terms)
    assert set(coords) == {"unit", "time", *with_terms.params.dims}
    assert list(coords["time"]) == [1, 2, 3, 4, 5]


def test_other_units_keep_the_fits_centres(with_terms):
    y, expected = with_terms.y[40:], with_terms.score()
    with pm.Model(coords=mv.coords(with_terms)) as model:
        mv.add_hmm(with_terms)
    assert_allclose(unit_scores(model), expected, rtol=1e-9)

    data = {"y_data": y, "share_data": y["share"], "income_data": y["income"]}
    data |= {f"region={level}_data": y["region"] == level for level in ("north", "south")}
    pm.set_data(data, model=model, coords={"unit": y["unit"].values})
    assert_allclose(unit_scores(model), expected[40:], rtol=1e-9)

    with pm.Model(coords=mv.coords(with_terms)) as model:
        mv.add_hmm(with_terms, y)
    assert_allclose(unit_scores(model), expected[40:], rtol=1e-9)


def test_a_replaced_parameter_takes_only_its_own_prior_away(fit):
    point, counts = {name: x.to_numpy() for name, x in fit.params.items()}, 1 + 9 * np.eye(2)
    with pm.Model(coords=mv.coords(fit)) as plain:
        mv.add_hmm(fit)
    with pm.Model(coords=mv.coords(fit)) as own:
        mv.add_hmm(fit, transition=pm.Dirichlet("transition", counts))
    before, after = (remove_value_transforms(m).compile_logp()(point) for m in (plain, own))
    change = [
        stats.dirichlet.logpdf(row, a) - stats.dirichlet.logpdf(row, [1.5, 1.5])
        for row, a in zip(point["transition"], counts, strict=True)
    ]
    assert_allclose(after - before, sum(change))


def test_parameters_can_be_added_first_and_built_on(fit):
    with pm.Model(coords=mv.coords(fit)) as model:
        added = mv.add_parameters(fit, "mean")
        assert list(added) == ["mean"]
        mv.add_hmm(fit, mean=added["mean"] + 1)
    assert [rv.name for rv in model.free_RVs][:3] == ["row_cov", "col_cov", "mean"]
    expected = scipy_log_likelihood(fit.y - 1, fit.params)
    assert_allclose(unit_scores(model), expected, rtol=1e-9)


@pytest.mark.parametrize("form", ["array", "labelled", "pymc.dims"])
def test_an_offset_is_added_to_every_states_mean(fit, form):
    values = np.random.default_rng(0).normal(size=(3, 6))
    offset = xr.DataArray(values, {"col": fit.y["col"], "time": fit.y["time"]})
    with pm.Model(coords=mv.coords(fit)) as model:
        given = {
            "array": lambda: values.T[:, None],
            "labelled": lambda: offset[::-1],
            "pymc.dims": lambda: pmd.Data("shift", values, dims=offset.dims),
        }
        mv.add_hmm(fit, offset=given[form]())
    assert_allclose(unit_scores(model), scipy_log_likelihood(fit.y - offset, fit.params), 1e-9)
    assert model.named_vars_to_dims["hmm_offset"] == ("time", "col")


def test_a_parameter_may_differ_by_unit_or_be_shared_by_the_states(fit):
    moves = np.random.default_rng(0).dirichlet([3, 3], size=(20, 2))
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit, transition=moves, col_cov=np.eye(3))
    params = fit.params.assign(col_cov=fit.params["col_cov"] * 0 + np.eye(3))
    for unit, found in enumerate(unit_scores(model)):
        params["transition"][:] = moves[unit]
        assert_allclose(found, scipy_log_likelihood(fit.y[[unit]], params), rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"transitions": np.eye(2)}, "'transitions' is not a param.*'transition'"),
        (lambda: {"nu": 4}, "'nu' is not a parameter"),
        (lambda: {"mean": pm.Normal("m", shape=(2, 3, 2))}, r"`mean` has the shape \(2, 3, 2\)"),
        (lambda: {"initial": pm.Dirichlet("p", [1, 1], dims="row")}, r"`initial`.*\('row',\)"),
        (lambda: {"initial": [0.5, 0.6]}, "`initial`"),
        (lambda: {"mean": pmd.Normal("m", dims=("state", "time"))}, "`mean` has the dim 'time'"),
        (lambda: {"offset": pmd.Normal("o", dims="state")}, "`offset` has the dim 'state'"),
        (lambda: {"offset": pm.Normal("o", shape=6)}, r"`offset` has the shape \(6,\)"),
        (lambda: {"offset": np.nan}, "`offset` must be finite"),
        (lambda: {"offset": "year"}, "`offset` must be a PyMC variable"),
        (lambda: {"y": None, "offset": pm.Normal("y")}, "already has a variable 'y'"),
        (lambda: {"offset": pm.Normal("mean")}, r"`mean` has the shape \(\)"),
    ],
)
def test_bad_input_is_named(fit, arguments, message):
    with pm.Model(coords=mv.coords(fit)), pytest.raises((TypeError, ValueError), match=message):
        mv.add_hmm(fit, **arguments())


def test_the_model_must_be_there_and_have_the_fits_labels(fit):
    with pytest.raises(TypeError, match=r"inside a block `with pm\.Model"):
        mv.add_hmm(fit)
    with pm.Model(coords={"state": range(3)}), pytest.raises(ValueError, match="dim 'state'"):
        mv.add_parameters(fit)
    with pm.Model(), pytest.raises(ValueError, match="'means' is not a parameter"):
        mv.add_parameters(fit, "means")
