"""Sampling a user's model: where it starts, how its states are numbered, and what comes back."""

from copy import deepcopy

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.support.versions import arviz_container, arviz_groups
from tests.models import random_params, simulate_with_covariates, two_states, with_regression
from tests.short_chains import SHORT, without_compiling  # noqa: F401 (a fixture)
from tests.test_consistency import NORMAL, case

STATES = ("state", "next_state")
COUNTS = np.array([[9.0, 1], [2, 4]])
SWAP = {dim: [1, 0] for dim in STATES}
COMPILER = pytensor.config.cxx


@pytest.fixture(scope="module")
def fit():
    truth = with_regression(random_params(), lags=1)
    y = simulate_with_covariates(truth, 20, 7, 0)["y"]
    return mv.fit(y, 2, "VEI-II", lags=1, prior=mv.Prior(), random_seed=0)


@pytest.fixture(scope="module")
def model(fit):
    with pm.Model(coords=mv.coords(fit)) as built:
        year = pm.ZeroSumNormal("year", 0.3, dims="time")
        transition = pm.Dirichlet("transition", COUNTS, dims=STATES)
        pm.Deterministic("stay", transition.diagonal(), dims="state")
        mv.add_hmm(fit, transition=transition, offset=year[:, None, None])
    return built


@pytest.fixture(scope="module")
def idata(fit, model):
    return mv.sample(fit, model=model, **SHORT, random_seed=0, idata_kwargs={"log_prior": True})


def test_the_draws_keep_the_users_variables_and_the_offset_in_its_own_shape(idata, fit, model):
    posterior = idata.posterior
    assert set(posterior.data_vars) == {*fit.params, "year", "stay", "hmm_offset"}
    assert_array_equal(posterior["hmm_offset"], posterior["year"])
    assert list(posterior["time"]) == list(fit.y["time"][1:])
    assert all(value is None for value in model.rvs_to_initial_values.values())


def test_the_densities_of_a_draw_are_its_own(idata, fit):
    draw = arviz_groups(idata)["posterior"].isel(chain=[0], draw=[7])
    assert_allclose(idata.log_likelihood["y"][0, 7], fit.score(posterior=draw))
    rows = zip(draw["transition"][0, 0].to_numpy(), COUNTS, strict=True)
    expected = sum(stats.dirichlet.logpdf(*each) for each in rows)
    assert_allclose(idata.log_prior["transition"][0, 7].sum(), expected)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:The estimate lies outside")
def test_the_results_work_from_them_after_saving(idata, fit, tmp_path):
    idata.to_netcdf(tmp_path / "draws.nc")
    loaded = az.from_netcdf(tmp_path / "draws.nc")
    table = fit.summary(loaded)
    assert_allclose(
        table.loc["mean[1, 0, 2]", "estimate"], idata.posterior["mean"][..., 1, 0, 2].mean()
    )
    assert_allclose(mv.posterior_state_probs(loaded), fit.state_probs(posterior=loaded))
    with pytest.raises(ValueError, match="needs its future"):
        fit.forecast(2, posterior=loaded)
    assert fit.forecast(1, posterior=loaded, offset=0)["mean"].notnull().all()


def test_pymc_scores_other_units_with_them(idata, fit):
    with pm.Model(coords=mv.coords(fit)):
        year = pm.ZeroSumNormal("year", 0.3, dims="time")
        mv.add_hmm(fit, offset=year[:, None, None])
        pm.set_data({"y_data": fit.y[15:]}, coords={"unit": range(15, 20)})
        found = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    assert_allclose(found["y"], idata.log_likelihood["y"][..., 15:])


def test_relabel_renumbers_every_variable_along_the_states(idata, fit):
    groups = arviz_groups(idata)
    drawn = groups["posterior"]
    swapped = drawn.isel(SWAP).assign_coords({dim: drawn[dim] for dim in STATES})
    mixed = drawn.where(drawn["draw"] % 3 == 0, swapped)
    found = mv.relabel(arviz_container(xr.DataTree.from_dict(groups | {"posterior": mixed})), fit)
    xr.testing.assert_equal(arviz_groups(found)["posterior"], drawn)
    xr.testing.assert_equal(mv.relabel(mixed, fit), drawn)
    with pytest.raises(ValueError, match="lacks 'hmm_offset'"):
        fit.score(posterior=mv.relabel(mixed.drop_attrs(), fit)[list(fit.params)])


def test_a_model_or_draws_with_other_centres_are_refused(idata, fit, model):
    other = mv.fit(fit.y[:10], 2, "VEI-II", lags=1, random_seed=0)
    with pytest.raises(ValueError, match="model's `lag_centre` is not this fit's"):
        mv.sample(other, model=model)
    with pytest.raises(ValueError, match="`lag_centre` is not this fit's"):
        other.score(posterior=idata)
    with pytest.raises(ValueError, match="Give `prior` to `add_hmm`"):
        mv.sample(fit, model=model, prior=mv.Prior())
    with pytest.raises(ValueError, match=r"Call add_hmm\(fit\)"):
        mv.sample(fit, model=pm.Model())


@pytest.mark.parametrize(("scale", "origin"), [(1e-3, 5), (1e6, 1e9)])
def test_variables_of_the_users_own_start_at_the_fit(scale, origin, monkeypatch):
    fit = mv.fit(origin + scale * two_states(), 2, "EII-II", prior=mv.Prior(), random_seed=0)
    with pm.Model(coords=mv.coords(fit)) as model:
        level = pm.Normal("level", 0, 5, dims=("state", "row", "col"))
        sd = scale * pm.Uniform("relative_sd", 0, 2 + pm.HalfNormal("bound"))
        moves = pm.math.softmax(pm.ZeroSumNormal("logits", dims=STATES), axis=-1)
        mv.add_hmm(fit, mean=origin + scale * level, row_cov=sd**2 * np.eye(2), transition=moves)
    starts, step = [], pm.NUTS.step

    def record(self, point):
        starts.extend([] if self.iter_count else [deepcopy(point)])
        return step(self, point)

    monkeypatch.setattr(pm.NUTS, "step", record)
    mv.sample(fit, model=model, **SHORT | {"draws": 2, "tune": 2, "chains": 2, "cores": 1})
    units = {"mean": scale, "row_cov": scale**2, "transition": 1}
    made = model.replace_rvs_by_values([model[name] for name in units])
    function = pytensor.function(model.value_vars, made, on_unused_input="ignore")
    for start in starts:
        for (name, unit), found in zip(units.items(), function(**start), strict=True):
            assert_allclose(found, fit.params[name], rtol=0, atol=0.03 * unit, err_msg=name)
    assert (starts[0]["level"] != starts[1]["level"]).all()


def test_variables_of_pymc_dims_are_started_and_sampled():
    fit = mv.fit(two_states(), 2, "EII-II", random_seed=0)
    with pm.Model(coords=mv.coords(fit)) as model:
        year = pmd.ZeroSumNormal("year", sigma=0.1, core_dims="time")
        mv.add_hmm(fit, mean=3 * pmd.Normal("level", dims=("col", "state", "row")), offset=year)
    posterior = mv.sample(fit, model=model, **SHORT | {"draws": 3, "tune": 2}).posterior
    assert abs(posterior["mean"] - fit.params["mean"]).max() < 0.5


def test_pymc_predicts_from_the_draws_whatever_the_labels():
    y = two_states(n_units=8, n_times=5).assign_coords(time=pd.period_range("2001Q1", periods=5))
    units = pd.MultiIndex.from_product([["a", "b"], range(4)])
    y = y.assign_coords(xr.Coordinates.from_pandas_multiindex(units, "unit"))
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit, offset=pm.ZeroSumNormal("year", 100, dims="time")[:, None, None])
        idata = mv.sample(fit, model=model, **SHORT | {"draws": 3}, random_seed=0)
        replicas = pm.sample_posterior_predictive(idata, progressbar=False).posterior_predictive
    assert replicas["y"].std() < 5  # Effects from their prior would give about 100.
    assert mv.sample(fit, **SHORT | {"draws": 3}).posterior["mean"].notnull().all()


def test_a_model_that_cannot_be_renumbered_says_so():
    fit = mv.fit(two_states(), 2, "EII-II", random_seed=0)
    with pm.Model(coords=mv.coords(fit)) as model:
        gap = pm.Normal("gap", initval=-3.0)
        mv.add_hmm(fit, mean=3 + gap * np.arange(2)[:, None, None] * np.ones((2, 3)))
    with pytest.warns(UserWarning, match="treats them differently in 'mean'"):
        mv.sample(fit, model=model, **SHORT | {"draws": 3, "tune": 2})


def test_a_model_with_other_data_is_not_given_the_fits_panel(fit):
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit, fit.y.where(fit.y["time"] > 0, 0))  # Only the lags differ.
        pm.Gamma("nu", 2, 0.1)
    with pytest.raises(ValueError, match=r"variable 'nu'.*Rename it"):
        mv.sample(fit, model=model)
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit, fit.y.where(fit.y["time"] > 0, 0))
    idata = mv.sample(fit, model=model, **SHORT | {"draws": 3, "tune": 2})
    with pytest.raises(ValueError, match="Pass the whole panel"):
        mv.posterior_state_probs(idata)


def test_a_prior_given_to_sample_is_the_one_that_is_sampled():
    fit = mv.fit(two_states(), 2, "EII-II", random_seed=0)
    drawn = mv.sample(
        fit, prior=mv.Prior(stickiness=1e5), **SHORT, idata_kwargs={"log_prior": True}
    )
    assert (drawn.posterior["transition"][..., 0, 0] > 0.99).all()
    expected = stats.dirichlet.logpdf(drawn.posterior["initial"][0, 3], [1.5, 1.5])
    assert_allclose(drawn.log_prior["initial"][0, 3], expected)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["VVE-VV", "EII-II", "VEV-EI"])
def test_year_effects_are_recovered(structure):
    own = case("", (2, 3), 0, NORMAL, structure, n_states=3, lags=1)
    effects = np.random.default_rng(0).normal(0, 0.3, 12)
    truth = own.truth(own, 0)
    slope = xr.ones_like(truth["mean"]).expand_dims(covariate=["year"], axis=1)
    covariates = xr.Dataset({"year": ("time", effects)})
    y = mv.simulate(truth.assign(slope=slope), 100, 12, covariates=covariates, random_seed=0)["y"]
    fit = mv.fit(y.drop_vars("year"), 3, structure, lags=1, random_seed=0)
    with pm.Model(coords=mv.coords(fit)) as model:
        year = pm.ZeroSumNormal("year", 0.3, dims="time")
        transition = pm.Dirichlet("transition", a=1 + 4 * np.eye(3), dims=STATES)
        mv.add_hmm(fit, transition=transition, offset=year[:, None, None])
    with pytensor.config.change_flags(mode="FAST_RUN", cxx=COMPILER):
        idata = mv.sample(fit, model=model, chains=4, random_seed=0, progressbar=False)
    summary = az.summary(idata, round_to=8).query("sd > 0")
    drawn = idata.posterior["year"]
    errors = drawn.mean(["chain", "draw"]) - (effects[1:] - effects[1:].mean())
    scores = errors / drawn.std(["chain", "draw"])
    assert summary["r_hat"].max() < 1.01
    assert not idata.sample_stats["diverging"].any()
    assert abs(scores).max() < 4
    assert abs(errors).max() < 0.15
    assert az.loo(idata).n_data_points == 100
    assert fit.summary(idata).notnull().all(axis=None)
    assert fit.forecast(2, posterior=idata, offset=0)["mean"].notnull().all()
