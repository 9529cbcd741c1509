"""Selections over lags, and what their fits can do."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.ecm import problem
from pm_mvhmm.ecm.execution import rounds
from tests.models import DATA, hide, random_params, simulate_with_covariates, with_regression
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out", "ignore:The best")

TRUTH = with_regression(random_params(n_cols=2), 0, 1, "cell", ["income", "region"])
COVARIATES = {"income": ["state", "row", "col"], "region": ["row"]}
OPTIONS = {"lags": [0, 1, 2], "lag_form": ["cell", "matrix"], "covariates": COVARIATES}


def select(y, n_states=(1, 2), structures=("EII-II", "VVV-VV"), **options):
    return mv.select(y, n_states, structures, random_seed=0, progressbar=False, **OPTIONS | options)


@pytest.fixture(scope="module")
def y():
    return hide(simulate_with_covariates(TRUTH, 60, 9, 0)["y"], 0.03)


@pytest.fixture(scope="module")
def selection(y):
    return select(y)


def test_the_true_lags_win(selection):
    assert len(selection.table) == 2 * 2 * 5
    assert (selection.best.n_states, selection.best.lags, selection.best.lag_form) == (2, 1, "cell")
    assert list(selection.table)[:5] == ["n_states", "structure", "emission", "lags", "lag_form"]
    assert "lags" not in select(selection.y, 1, lags=0).table


def test_every_model_is_scored_on_the_same_cells(y, selection):
    complete = y.notnull().all(["row", "col"])
    common = y.where(
        complete.shift(time=1, fill_value=False) & complete.shift(time=2, fill_value=False)
    )
    n_matrices = int(common.notnull().any(["row", "col"]).sum())
    plain = selection.get(2, "VVV-VV", lags=0)
    assert_allclose(plain.score(), scipy_log_likelihood(common[:, 2:], plain.params))
    for row in selection.table.itertuples():
        fit = selection.get(row.n_states, row.structure, lags=row.lags, lag_form=row.lag_form)
        assert_allclose([fit.score().sum(), fit.score(y).sum()], row.log_likelihood)
        assert_allclose(row.bic, row.n_parameters * np.log(n_matrices) - 2 * row.log_likelihood)
        assert fit.residuals()["cell"].isnull().equals(common[:, 2:].isnull())


def test_more_lags_never_score_less(selection):
    scores = selection.table.set_index(["n_states", "structure", "lag_form", "lags"])
    scores = scores["log_likelihood"].unstack(["lag_form", "lags"])
    for form in ("cell", "matrix"):
        assert (scores[form, 2] > scores[form, 1] - 0.01).all()
        assert (scores[form, 1] > scores["cell", 0] - 0.01).all()


def test_get_asks_for_what_is_ambiguous(selection):
    with pytest.raises(ValueError, match="Pass one of 0, 1, 2 as `lags`"):
        selection.get(2, "EII-II")
    with pytest.raises(ValueError, match="Pass one of 'cell', 'matrix' as `lag_form`"):
        selection.get(2, "EII-II", lags=1)
    with pytest.raises(ValueError, match=r"lags=3.*lags 0, 1, 2"):
        selection.get(2, "EII-II", lags=3)
    assert selection.get(2, "EII-II", lags=0, lag_form="matrix").lags == 0


@pytest.mark.parametrize("lags", [0, 1, 2])
def test_a_forecast_continues_the_fits_own_chain(y, selection, lags):
    fit, whole = selection.get(2, "VVV-VV", lags=lags, lag_form="cell"), y.dropna("unit")
    forecast = fit.forecast(1, whole[:, :3], covariates={"income": 0})
    assert_allclose(forecast["state_probs"][:, 0], fit.state_probs(whole, "predicted").sel(time=3))
    assert fit.impute()["mean"].notnull().equals(xr.ones_like(y, bool))


def test_states_that_differ_only_in_their_lags_are_found():
    params = with_regression(random_params(n_cols=2, spread=0.0), lags=1)
    params["lag_slope"][0], params["lag_slope"][1] = 0.8, -0.6
    for name in ("row_cov", "col_cov"):
        params[name][1] = params[name][0]
    y = mv.simulate(params, 40, 10, random_seed=0)["y"]
    found, from_truth = (
        mv.fit(y, 2, "EEE-EE", lags=1, random_seed=0, init=p) for p in (None, params)
    )
    assert found.log_likelihood > from_truth.log_likelihood - 0.01


@pytest.mark.parametrize("search", ["thorough", "paper"])
def test_a_search_on_a_part_of_the_panel_keeps_the_regressors_in_step(monkeypatch, search):
    monkeypatch.setattr(problem, "_PILOT_OCCASIONS", 100)
    y = simulate_with_covariates(TRUTH, 40, 70, 0)["y"]
    options = {"lags": 1, "covariates": ["income", "region"], "random_seed": 0}
    found, from_truth = (mv.fit(y, 2, search=search, init=p, **options) for p in (None, TRUTH))
    assert_allclose(found.log_likelihood, from_truth.log_likelihood, atol=0.01)


def test_other_processes_give_the_same_selection(y, selection):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        pd.testing.assert_frame_equal(select(y, executor=executor).table, selection.table)


def test_a_checkpoint_resumes_and_knows_its_regressors(y, selection, tmp_path, monkeypatch):
    select(y, checkpoint=tmp_path / "c")
    monkeypatch.setattr(rounds, "perform", lambda *_: pytest.fail("A stored task was run again."))
    pd.testing.assert_frame_equal(select(y, checkpoint=tmp_path / "c").table, selection.table)
    earlier = y.where((y["time"] > 0) | y.isnull(), 1.0)
    for panel, options, cause in [
        (y.assign_coords(income=y["income"] ** 2), {}, "covariates"),
        (earlier, {}, "first times"),
        (y, {"covariates": list(COVARIATES)}, "models"),
    ]:
        with pytest.raises(ValueError, match=f"from a selection with other {cause}"):
            select(panel, checkpoint=tmp_path / "c", **options)


def assert_same_selection(one, other):
    pd.testing.assert_frame_equal(one.table, other.table)
    xr.testing.assert_identical(one.y, other.y)
    for row in one.table.itertuples():
        key = {"lags": row.lags, "lag_form": row.lag_form}
        fits = [each.get(row.n_states, row.structure, **key) for each in (one, other)]
        xr.testing.assert_identical(*(fit.params for fit in fits))
        xr.testing.assert_identical(*(fit.score() for fit in fits))


@pytest.mark.parametrize(
    "kind", [pd.Categorical, lambda texts: np.where(np.arange(60), texts, None)]
)
def test_a_saved_selection_keeps_its_regressors(y, tmp_path, kind):
    y = y.assign_coords(region=("unit", kind(y["region"].values)))
    selection = select(y, 1, prior=mv.Prior(lag_scale=0.5))
    selection.save(tmp_path / "s.nc")
    loaded = mv.load(tmp_path / "s.nc")
    assert_same_selection(loaded, selection)
    assert (loaded.prior, loaded.best.covariates) == (selection.prior, COVARIATES)


@pytest.mark.parametrize(
    "options", [{}, {"prior": mv.Prior()}, {"prior": mv.Prior(slope_scale=1)}, {"lags": 1}]
)
def test_every_file_has_the_newest_version(y, tmp_path, options):
    mv.fit(y, 1, **options).save(tmp_path / "f.nc")
    assert xr.load_dataset(tmp_path / "f.nc", engine="h5netcdf").attrs["format_version"] == 5
    assert mv.load(tmp_path / "f.nc").prior == options.get("prior")


def test_the_sample_of_version_2_opens():
    selection = mv.load(DATA / "format_2_selection.nc")
    assert (len(selection.table), selection.prior) == (10, mv.Prior(slope_scale=2))
    for row in selection.table.itertuples():
        fit = selection.get(row.n_states, row.structure, lags=row.lags, lag_form=row.lag_form)
        assert fit.covariates == COVARIATES
        expected = scipy_log_likelihood(fit.y[:, 2 - fit.lags :], fit.params)
        assert_allclose([fit.score().sum(), expected.sum()], row.log_likelihood)


def test_the_summaries_name_the_lags_and_escape_the_covariates(y, selection):
    assert "normal, 1 cell lag, by" in repr(selection.best)
    assert "Covariates: income, region\nNot scored: the first 2 times; " in repr(selection)
    assert "<b>" not in mv.fit(y.rename(income="<b>"), 1, covariates="<b>")._repr_html_()


@pytest.mark.parametrize("lags", [0, 1])
def test_arviz_takes_a_fit_and_the_states_can_be_found_again(selection, tmp_path, lags):
    fit = selection.get(2, "VVV-VV", lags=lags, lag_form="matrix")
    fit.to_arviz().to_netcdf(str(tmp_path / "a.nc"), engine="h5netcdf")
    idata = az.from_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert len(az.summary(idata, kind="stats")) == sum(each.size for each in fit.params.values())
    assert_allclose(mv.posterior_state_probs(idata), fit.state_probs())
    reordered = idata.posterior.isel(col=[1, 0], col_aux=[1, 0], covariate=[2, 0, 1])
    assert_allclose(mv.posterior_state_probs(reordered, fit.y), fit.state_probs())
    assert mv.sample_states(idata).sizes["time"] == 7


def test_the_plots_show_the_scored_times(selection):
    plt.switch_backend("agg")
    fit = selection.best
    rows = [label.get_text() for label in mv.plot_selection(selection).get_yticklabels()]
    assert rows[:5] == [
        "no lags, 1",
        "no lags, 2",
        "1 cell lag, 1",
        "1 cell lag, 2",
        "1 matrix lag, 1",
    ]
    assert mv.plot_states(fit).images[0].get_array().shape == (60, 7)
    assert mv.plot_residuals(fit)[0, 1].get_xticklabels()[0].get_text() == "2"
    assert len(mv.plot_switches(fit, posterior=fit.to_arviz()).patches) == 6
    mv.plot_means(fit, posterior=fit.to_arviz())

    future = xr.Dataset({"income": (("unit", "step"), np.arange(120.0).reshape(60, 2))})
    ax = mv.plot_forecast(fit, 2, unit=5, covariates=future)[0, 0]
    expected = fit.forecast(2, fit.y[[5]], covariates=future.isel(unit=[5]))["quantiles"]
    assert_allclose(ax.lines[-1].get_ydata(), expected[1, 0, :, 0, 0])
    plt.close("all")
