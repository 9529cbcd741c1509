"""The share of the units in each state, on simulated panels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from tests.logit.known import OPTIONS, known_fit
from tests.models import hide
from tests.oracles import enumerated_posterior
from tests.plots.looks import scattered_posterior
from tests.results.known import fit_at, scalar_params, true_fit

pytestmark = pytest.mark.filterwarnings("error")

OVERLAPPING = scalar_params([0.7, 0.3], [[0.85, 0.15], [0.2, 0.8]], [0, 2])


def copies(fit, n_draws):
    return fit.params.expand_dims(chain=1, draw=n_draws)


def test_shares_are_those_from_listing_every_path():
    y = hide(mv.simulate(OVERLAPPING, 9, 5, random_seed=0)["y"], 0.2)
    y = y.assign_coords(side=("unit", list("bbbbaaaaa")))
    values, fit = y.to_numpy()[:, :, 0], fit_at(OVERLAPPING, y)
    chain = OVERLAPPING["initial"].to_numpy(), OVERLAPPING["transition"].to_numpy()
    tables = np.nan_to_num(stats.norm.logpdf(values, [0, 2]))
    probs = np.array([enumerated_posterior(table, *chain)[1] for table in tables])
    probs[np.isnan(values[..., 0])] = np.nan

    shares, by_side = fit.state_shares(), fit.state_shares(by="side")
    assert (shares.dims, by_side.dims) == (("time", "state"), ("side", "time", "state"))
    assert_allclose(shares, np.nanmean(probs, axis=0))
    assert_array_equal(shares["n_units"], y.count("unit").squeeze())
    assert_allclose(by_side.sel(side="b"), np.nanmean(probs[:4], axis=0))
    assert_array_equal(by_side["n_units"].sel(side="a"), y[4:].count("unit").squeeze())


def test_lags_covariates_gaps_and_groups_that_change():
    fit = known_fit(n_units=60, n_times=6, lags=1, covariates=["cycle"])
    y = hide(fit.y, 0.1)
    y[0, 4:] = np.nan
    is_seen = y.notnull().any(("row", "col"))
    y = y.assign_coords(rich=(y["income"] > 0).where(is_seen).variable)
    with pytest.warns(UserWarning, match="left out"):
        shares = fit.state_shares(y, by="rich")
    with pytest.warns(UserWarning, match="left out"):
        table = fit.to_dataframe(y).query("n_scored > 0").groupby(["rich", "time"])
    assert list(shares["time"]) == [1, 2, 3, 4, 5]
    assert_allclose(shares.sel(state=2).to_series(), table["prob_2"].mean())
    assert_array_equal(shares["n_units"].to_series(), table.size())


def test_categories_keep_their_order_in_a_file(tmp_path):
    fit, order = true_fit(emission="t"), ["low", "middle", "high"]
    y = fit.y.assign_coords(band=("unit", pd.Categorical(np.resize(order[::-1], 20), order)))
    shares = fit.state_shares(y, by="band", posterior=scattered_posterior(fit, 4))
    assert list(shares["band"]) == order
    shares.to_netcdf(tmp_path / "shares.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "shares.nc"), shares)


@pytest.mark.parametrize("name", ["state", "chain", "n_units"])
def test_a_coordinate_with_a_name_that_the_result_needs(name):
    fit = true_fit()
    y = fit.y.assign_coords({name: ("unit", np.resize(["Ohio", "Iowa"], 20))})
    shares = fit.state_shares(y, by=name, posterior=copies(fit, 2))
    assert shares.dims == ("chain", "draw", f"{name}_group", "time", "state")
    assert (list(shares[f"{name}_group"]), list(shares["state"])) == (["Iowa", "Ohio"], [0, 1])


def test_each_unit_as_a_group():
    fit = true_fit()
    assert_allclose(fit.state_shares(by="unit"), fit.state_probs())


def test_a_time_or_a_group_without_units():
    fit = true_fit()
    y = fit.y.assign_coords(size=("unit", ["tiny"] + ["large"] * 19))
    y[0, 4] = np.nan
    with pytest.warns(UserWarning, match="at time 4 where 'size' is 'tiny'.* merge small groups"):
        shares = fit.state_shares(y, by="size", posterior=copies(fit, 2))
    assert (shares.isnull() == (shares["n_units"] == 0)).all()
    assert len(shares.to_series().dropna()) == shares.size - 4
    assert fit.state_shares(y.assign_coords(size=("unit", ["all"] * 20)), by="size").notnull().all()
    with pytest.warns(UserWarning, match="at time 4. Those shares are NaN"):
        assert fit.state_shares(y[:1])[4].isnull().all()


def test_one_state():
    fit = true_fit(n_states=1)
    assert (fit.state_shares() == 1).all()
    assert (fit.state_shares(posterior=copies(fit, 2)) == 1).all()


def test_draws_count_whole_units_and_average_to_the_shares():
    fit = fit_at(OVERLAPPING, mv.simulate(OVERLAPPING, 10, 4, random_seed=0)["y"])
    drawn = fit.state_shares(posterior=copies(fit, 500))
    assert_allclose(10 * drawn, (10 * drawn).round())
    assert_allclose(drawn.mean(("chain", "draw")), fit.state_shares(), atol=0.02)
    swapped = copies(fit, 500).isel(state=[1, 0], next_state=[1, 0])
    swapped = swapped.drop_vars(["state", "next_state"], errors="ignore")
    xr.testing.assert_identical(fit.state_shares(posterior=swapped), drawn)


def test_each_path_follows_its_own_draw():
    fit = fit_at(OVERLAPPING, mv.simulate(OVERLAPPING, 10, 4, random_seed=0)["y"])
    draws = copies(fit, 2).copy(deep=True)
    draws["transition"][0, 1] = [[1, 0], [1, 0]]
    later = fit.state_shares(posterior=draws).sel(state=1)[0, :, 1:]
    assert (later[0].any(), later[1].any()) == (True, False)


def test_memory_is_checked(monkeypatch):
    fit = true_fit(n_units=100, n_times=50)
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", "0.02")
    with pytest.raises(MemoryError, match=r"300 draws.* fewer groups"):
        fit.state_shares(by="unit", posterior=copies(fit, 300))


def coverage(n_panels, n_draws):
    """Return how often 90% intervals from a bootstrap hold the true share of state 1."""
    covered = []
    for seed in range(n_panels):
        simulated = mv.simulate(OVERLAPPING, 100, 10, random_seed=seed)
        fit = mv.fit(simulated["y"], 2, "EII-II", init=OVERLAPPING, **OPTIONS)
        draws = mv.bootstrap(fit, n_draws, n_jobs=1, random_seed=seed, progressbar=False)
        shares = fit.state_shares(posterior=draws).sel(state=1)
        low, high = shares.quantile([0.05, 0.95], ("chain", "draw"), method="inverted_cdf")
        true = (simulated["state"] == 1).mean("unit")
        covered.append((low <= true) & (true <= high))
    return np.mean(covered)


@pytest.mark.filterwarnings("default")
def test_intervals_cover_the_true_shares_of_overlapping_states():
    assert 0.8 < coverage(15, 60) < 0.99


@pytest.mark.slow
@pytest.mark.filterwarnings("default")
def test_the_coverage_over_many_panels():
    assert 0.87 < coverage(100, 100) < 0.96
