"""Results on a chunked panel are lazy, and are those in memory. The rest is refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.chunks.panels import (  # noqa: F401
    EVERYTHING,
    N_UNITS,
    _small_samples,
    drawn,
    in_chunks,
    quietly,
    twins,
)
from tests.models import DATA
from tests.oracles import scipy_log_likelihood

dask = pytest.importorskip("dask")
pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

EXACT = [
    "score",
    "state_probs",
    "class_probs",
    "decode",
    "transition_probs",
    "predictive_score",
    "residuals",
    "outliers",
]


def never(*_, **__):
    raise AssertionError("Something was computed.")


def assert_same(lazy, expected, **tolerance):
    assert lazy.chunksizes["unit"] == (250, 250, 250, 150)
    xr.testing.assert_allclose(lazy.compute(), expected, **tolerance)
    assert set(lazy.coords) == set(expected.coords)


@pytest.mark.parametrize("method", EXACT)
def test_a_result_by_unit_is_lazy_and_right(method):
    fit, y = twins()
    with dask.config.set(scheduler=never):
        lazy = getattr(fit, method)()
    assert_same(lazy, getattr(fit, method)(y))


@pytest.mark.parametrize("method", ["decode", "residuals", "impute"])
def test_any_fit_takes_a_new_chunked_panel_by_its_labels(method):
    y = drawn({"n_classes": 2, "covariates": ["income"]})
    y = y.assign_coords(
        row=["a", "b"], side=(("unit", "row"), np.arange(2 * N_UNITS).reshape(-1, 2))
    )
    fit = mv.fit(y[:100], 2, "EII-II", n_classes=2, covariates=["income"], random_seed=0)
    new = y[:, 2:, ::-1]
    assert_same(getattr(fit, method)(in_chunks(new)), getattr(fit, method)(new))


def test_gaps_are_filled_lazily():
    fit, y = twins()
    lazy, expected = fit.impute()["mean"], fit.impute(y)["mean"]
    assert lazy.chunks
    # Paths are drawn through the gaps, so two runs differ by a little of a filled value's spread.
    error = (lazy.compute() - expected).to_numpy()
    is_gap = y.isnull().to_numpy()
    assert not error[~is_gap].any()
    assert np.sqrt(np.mean(error[is_gap] ** 2)) < 0.02 * expected.to_numpy()[is_gap].std()


def test_a_forecast_gives_each_unit_its_own_covariates():
    y = drawn({"covariates": ["income"]})
    fit = mv.fit(in_chunks(y), 2, covariates=["income"], random_seed=0)
    income = y["income"][::-1, :2].drop_vars("time").rename(time="step").reset_coords(drop=True)
    expected = fit.forecast(2, y, covariates={"income": income})
    by_row = income.to_series().reset_index().assign(step=lambda table: table["step"] + 1)
    for given in ({"income": income}, xr.Dataset({"income": income}), by_row):
        assert_same(fit.forecast(2, covariates=given), expected)
    with pytest.raises(ValueError, match="needs values of 'income'"):
        fit.forecast(2)
    with pytest.raises(ValueError, match="has 5 units, but y has 900"):
        fit.forecast(2, covariates={"income": income[:5].drop_vars("unit")})


@pytest.mark.parametrize(
    "call",
    [
        *(getattr(mv.Fit, name) for name in ("check", "summary", "to_arviz", "to_dataframe")),
        mv.Fit.state_shares,
        mv.Fit.switches,
        mv.bootstrap,
        mv.sample,
        mv.plot_states,
        lambda fit: mv.likelihood_ratio_test(fit, fit),
        lambda fit: mv.build_model(fit.y, 2),
        lambda fit: fit.state_shares(fit.y),
        lambda fit: fit.score(posterior=xr.Dataset()),
    ],
)
def test_what_needs_the_whole_panel_says_so(call):
    fit, _ = twins()
    with dask.config.set(scheduler=never), pytest.raises(ValueError, match="backed by Dask"):
        call(fit)


def test_what_needs_only_the_parameters_works():
    fit, y = twins()
    with dask.config.set(scheduler=never):
        assert "900 units" in repr(fit)
        assert fit.dwell_times().size == fit.stationary_distribution().size == 2
        assert "volume" in fit.decomposition()
        assert fit.y.chunks
        for plot in (mv.plot_means, mv.plot_covariances, mv.plot_transitions, mv.plot_slopes):
            assert plot(fit) is not None
        assert len(fit.to_dataframe(y[:3])) == 18
    plt.close("all")


def test_an_average_over_the_units_chains_is_not_taken_from_the_sample():
    fit = mv.fit(
        in_chunks(drawn({"transition_covariates": ["income"]})),
        2,
        transition_covariates=["income"],
        random_seed=0,
    )
    assert "at the average covariates" in repr(fit)
    with pytest.raises(ValueError, match="backed by Dask"):
        fit.dwell_times()
    with pytest.warns(UserWarning, match="sets 'income' to 50, outside its range"):
        fit.transition_probs(at={"income": 50.0})


def test_a_saved_fit_keeps_everything_but_the_panel(tmp_path):
    fit, y = twins()
    with dask.config.set(scheduler=never):
        fit.save(tmp_path / "fit.nc")
    loaded = mv.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.bic) == (repr(fit), fit.bic)
    xr.testing.assert_identical(loaded.params, fit.params)
    assert_same(loaded.state_probs(in_chunks(y)), fit.state_probs(y))
    with pytest.raises(ValueError, match="the saved file does not hold it"):
        loaded.decode()
    with pytest.raises(ValueError, match="backed by Dask"):
        loaded.check()


def test_so_does_a_saved_selection(tmp_path):
    selection = mv.select(in_chunks(drawn({})), 2, "?II-II", random_seed=0, progressbar=False)
    selection.save(tmp_path / "selection.nc")
    loaded = mv.load(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(loaded.table, selection.table)
    assert repr(loaded) == repr(selection)
    assert loaded.best.bic == selection.table["bic"][0]


def test_the_sample_file_opens():
    selection = mv.load(DATA / "format_5_chunked.nc")
    fit, y = selection.best, drawn({"lags": 1}, shape=(1, 2))
    assert "900 units" in repr(selection)
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(y, fit.params).sum())
    assert_allclose(fit.score(in_chunks(y)).sum(), fit.log_likelihood)


def test_a_forecast_takes_an_array_of_offsets_by_unit():
    y = drawn({})
    fit = mv.fit(in_chunks(y), 2, "EII-II", random_seed=0)
    offset = np.arange(N_UNITS).reshape(-1, 1, 1, 1)
    assert_same(fit.forecast(2, offset=offset), fit.forecast(2, y, offset=offset))


def test_each_chunk_simulates_its_own_paths():
    y = drawn({"lags": 1}, missing=0.0)
    fit, alike = mv.fit(y, 1, lags=1), y[[0, 0]].drop_vars("unit").chunk(unit=1)
    first, second = fit.forecast(2, alike)["quantiles"].isel(step=1).transpose("unit", ...).values
    assert (first != second).any()
    assert_allclose(first, second, atol=0.5)
