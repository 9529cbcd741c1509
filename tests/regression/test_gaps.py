"""Imputation and forecasts through gaps, against a sum over all paths of dense normal laws."""

from itertools import product

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import softmax

import pm_mvhmm as mv
from tests.models import (
    hide,
    random_params,
    simulate_with_covariates,
    two_states,
    with_logits,
    with_regression,
)
from tests.oracles import plain_chain
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")

FORMS = [(1, "cell"), (2, "cell"), (1, "matrix"), (2, "matrix")]


def known_fit(lags, lag_form, n_units=40, n_times=8, covariates=(), **model):
    params = random_params(1, **{"n_rows": 2, "n_cols": 2, "spread": 1.0} | model)
    params = with_regression(params, 1, lags, lag_form, covariates)
    return fit_at(params, simulate_with_covariates(params, n_units, n_times, 0)["y"])


def lag_matrix(state, lag):
    own = state.sel(lag=lag)
    if "lag_slope" in own:
        return np.diag(own["lag_slope"].to_numpy().ravel())
    return np.kron(own["row_lag"], own["col_lag"])


def components(params):
    """List each normal component's state, log share and inflation. A t's scale is a fine grid."""
    for k in range(params.sizes["state"]):
        state = params.isel(state=k)
        if "nu" in state:
            half, levels = float(state["nu"]) / 2, (np.arange(24) + 0.5) / 24
            # The average inflation in each of 24 equally likely slices.
            edges = stats.invgamma(half - 1, scale=half).cdf(
                stats.invgamma(half, scale=half).ppf(np.linspace(0, 1, len(levels) + 1))
            )
            yield from ((k, -np.log(24), 24 * x * half / (half - 1)) for x in np.diff(edges))
        elif "inflation" in state:
            share = float(state["typical_prob"])
            yield from [(k, np.log(share), 1.0), (k, np.log1p(-share), float(state["inflation"]))]
        else:
            yield k, 0.0, 1.0


def enumerated_moments(fit, series, chain=None):
    """Return the mean and standard deviation of each cell of one (time, row, col) series."""
    params, n_lags, size = fit.params, fit.lags, series[0].size
    values, first = series.ravel(), fit._fitted.first_matrices
    seen, states = ~np.isnan(values), [params.isel(state=k) for k in range(fit.n_states)]
    lags = [np.hstack([lag_matrix(s, lag) for lag in range(n_lags, 0, -1)]) for s in states]
    covs = [np.kron(s["row_cov"], s["col_cov"]) for s in states]
    initial, moves = chain or [each[0] for each in plain_chain(series[None], params)]
    means, steps = params["mean"].values, np.arange(len(moves))
    log_weights, moments = [], []
    for path in product(list(components(params)), repeat=len(series) - n_lags):
        system, order = np.eye(values.size), [k for k, *_ in path]
        for t, k in enumerate(order):
            system[(t + n_lags) * size :, t * size :][:size, : n_lags * size] -= lags[k]
        inverse = np.linalg.inv(system)
        mean = inverse @ np.concatenate([*[first.mean] * n_lags, *means[order]], axis=None)
        noise = block_diag(np.linalg.inv(first.precision), *(u * covs[k] for k, _, u in path))
        cov = inverse @ noise @ inverse.T
        gain = np.linalg.solve(cov[seen][:, seen], cov[seen]).T
        log_weights.append(
            stats.multivariate_normal(mean[seen], cov[seen][:, seen]).logpdf(values[seen])
            + np.log([initial[order[0]], *moves[steps, order[:-1], order[1:]]]).sum()
            + sum(share for _, share, _ in path)
        )
        mean = mean + gain @ (values - mean)[seen]
        moments.append([mean, mean**2 + (cov - gain @ cov[seen]).diagonal()])
    mean, square = np.tensordot(softmax(log_weights), moments, 1)
    return mean.reshape(series.shape), np.sqrt(abs(square - mean**2)).reshape(series.shape)


def assert_near(found, mean, sd, missing, tolerance):
    """Compare in standard deviations."""
    assert abs((found["mean"] - mean) / sd.clip(1e-9)).to_numpy()[missing].max() < tolerance
    assert abs(found["sd"] / sd.clip(1e-9) - 1).to_numpy()[missing].max() < tolerance


@pytest.mark.parametrize(("lags", "lag_form"), FORMS)
def test_one_normal_state_is_imputed_exactly(lags, lag_form):
    fit = known_fit(lags, lag_form, n_states=1)
    y = hide(fit.y[:3], 0.3)
    y[0, :3], y[1, 3:6], y[2, -2:] = np.nan, np.nan, np.nan
    imputed = fit.impute(y)
    for unit, series in enumerate(y.to_numpy()):
        expected = enumerated_moments(fit, series)
        assert_near(imputed.isel(unit=unit), *expected, np.isnan(series), 1e-8)
    assert_allclose(imputed["mean"].where(y.notnull()), y)
    assert not imputed["sd"].where(y.notnull(), 0).any()


@pytest.mark.parametrize(
    ("lags", "lag_form", "emission", "n_scored"),
    [
        *((*form, "normal", 5) for form in FORMS),
        (1, "cell", "contaminated", 4),
        (1, "matrix", "t", 2),
    ],
)
def test_imputation_is_near_the_sum_over_all_paths(lags, lag_form, emission, n_scored):
    fit = known_fit(lags, lag_form, emission=emission)
    y = hide(fit.y[:2, : lags + n_scored], 0.2)
    y[0, lags] = np.nan
    # Copies of a unit are sampled independently, so their average shows any bias.
    copies = fit.impute(y.to_numpy().repeat(50, axis=0))
    for unit, series in enumerate(y.to_numpy()):
        own, expected = (
            copies.isel(unit=slice(50 * unit, 50 * unit + 50)),
            enumerated_moments(fit, series),
        )
        assert_near(own.mean("unit"), *expected, np.isnan(series), 0.04)
        assert_near(own.median("unit"), *expected, np.isnan(series), 0.1)
        assert (own["mean"].std("unit") <= 0.15 * expected[1] + 1e-9).all()


def test_a_missing_matrix_between_distant_states_may_be_in_either():
    params = with_regression(random_params(1, n_rows=2, n_cols=2, spread=30.0), lags=1)
    params["lag_slope"] *= 1e-3  # The next matrix then says nothing of it.
    fit = fit_at(params, mv.simulate(params, 30, 4, random_seed=0)["y"])
    y = fit.y[:1].copy()
    y[0, 2] = np.nan
    series = y.to_numpy()[0]
    assert_near(
        fit.impute(y).isel(unit=0), *enumerated_moments(fit, series), np.isnan(series), 1e-3
    )


@pytest.mark.parametrize(("lags", "lag_form"), FORMS)
def test_a_forecast_from_a_gap_is_near_the_sum_over_all_paths(lags, lag_form):
    fit = known_fit(lags, lag_form)
    y = fit.y[:3, : lags + 3].copy()
    y[0, -1], y[1, -1, 0], y[2, -2, 1, 1] = np.nan, np.nan, np.nan
    copies = fit.forecast(2, y.to_numpy().repeat(10, axis=0))
    for unit, series in enumerate(y.to_numpy()):
        ahead = np.concatenate([series, np.full((2, 2, 2), np.nan)])
        mean, sd = (each[-2:] for each in enumerated_moments(fit, ahead))
        assert_near(
            copies.isel(unit=slice(10 * unit, 10 * unit + 10)).mean("unit"), mean, sd, ..., 0.05
        )


def test_imputed_cells_are_calibrated_with_covariates_and_heavy_tails():
    fit = known_fit(1, "matrix", 300, covariates=["income", "region"], emission="contaminated")
    imputed = fit.impute(hide(fit.y, 0.2)).isel(time=slice(1, None))
    z = ((imputed["mean"] - fit.y) / imputed["sd"]).to_numpy()[imputed["missing"]]
    assert abs(z.mean()) < 0.1
    assert 0.9 < z.std() < 1.1


@pytest.mark.parametrize("lags", [0, 1])
def test_a_missing_covariate_is_taken_at_its_centre_with_a_warning(lags):
    fit = known_fit(lags, "cell", covariates=["income"], n_states=1)
    y, at_centre = fit.y[:2].copy(deep=True), fit.y[:2].copy(deep=True)
    y[0, -1] = at_centre[0, -1] = np.nan
    y["income"][0, -1], at_centre["income"][0, -1] = np.nan, 0
    with pytest.warns(UserWarning, match="Where 'income' is missing, it is taken at its average"):
        assert_allclose(fit.impute(y)["mean"], fit.impute(at_centre)["mean"])


def pooled(copies):
    """Return the moments over all the copies' paths. One copy's can miss a rare path."""
    variance = (copies["sd"] ** 2).mean("unit") + copies["mean"].var("unit")
    return {"mean": copies["mean"].mean("unit"), "sd": np.sqrt(variance)}


@pytest.mark.parametrize("names", [["income"], ["cycle"], ["region"]], ids=str)
def test_gaps_are_filled_under_each_units_own_chain(names):
    params = with_regression(random_params(1, n_rows=2, n_cols=1, spread=2.0), 1, lags=1)
    params = with_logits(params, 1, names, ["income"])
    params["transition_slope"] = 4 * params["transition_slope"]
    fit = fit_at(params, simulate_with_covariates(params, 40, 8, 0)["y"])
    y = fit.y[:3, :6]
    y[:, 1:3] = y[:, 4] = np.nan
    copies = fit.impute(y.isel(unit=np.arange(1500) // 500).drop_vars("unit"))
    for unit, chain in enumerate(zip(*plain_chain(y, params), strict=True)):
        own, series = copies.isel(unit=slice(500 * unit, 500 * unit + 500)), y[unit].to_numpy()
        assert_near(pooled(own), *enumerated_moments(fit, series, chain), np.isnan(series), 0.06)


@pytest.mark.parametrize("seed", [1, 2])
def test_states_far_apart_are_found_on_both_sides_of_a_gap(seed):
    """One state at a time, a sampler could not leave a wrong pair of them."""
    params = with_regression(random_params(seed, n_rows=2, n_cols=1, spread=2.0), 1, lags=1)
    fit = fit_at(params, simulate_with_covariates(params, 40, 8, 0)["y"])
    y = fit.y[:5, :6].to_numpy()
    y[:, 1:3] = y[:, 4] = np.nan
    copies = fit.impute(y.repeat(50, axis=0))
    for unit, series in enumerate(y):
        own = pooled(copies.isel(unit=slice(50 * unit, 50 * unit + 50)))
        assert_near(own, *enumerated_moments(fit, series), np.isnan(series), 0.1)


@pytest.mark.parametrize(
    ("lags", "lag_form", "emission"), [(1, "cell", "normal"), (2, "matrix", "contaminated")]
)
def test_a_series_that_ends_early_is_forecast_from_its_own_last_time(lags, lag_form, emission):
    params = with_regression(random_params(1, emission=emission), 1, lags, lag_form, ["income"])
    params = with_logits(params, 1, ["cycle"], ["income"])
    whole = simulate_with_covariates(params, 8, 9, 0)["y"]
    fit = fit_at(params, whole)

    def future(first):
        later = whole[:, first:].drop_vars("time").rename(time="step")
        return {name: later[name] for name in ("income", "cycle")}

    ends = xr.DataArray([5, 5, 5, 5, 8, 7, lags, lags], dims="unit")
    y = whole.where(whole["time"] < ends)[:, :8]
    padded, imputed = fit.forecast(1, y, covariates=future(8)), fit.impute(y)
    for unit, end in enumerate(ends.values):
        own = fit.forecast(9 - end, y[:, :end], covariates=future(end)).isel(unit=unit)
        found, last = padded.isel(unit=unit, step=0), own.isel(step=-1)
        assert_allclose(found["state_probs"], last["state_probs"], atol=1e-12)
        assert abs((found["quantiles"] - last["quantiles"]) / last["sd"]).max() < 0.3
        assert_near(found, last["mean"].values, last["sd"].values, ..., 0.1)
        if end < 8:
            expected = own["mean"].values[:-1], own["sd"].values[:-1]
            assert_near(imputed.isel(unit=unit, time=slice(end, None)), *expected, ..., 0.1)


@pytest.mark.parametrize("first", [0, 2, 3, 4])
def test_one_call_is_accurate_wherever_a_long_gap_lies(first):
    y = two_states(memory=0.5, n_times=7)
    params = mv.fit(y, 2, "EII-II", lags=1, random_seed=0).params
    params["mean"] -= (params["lag_slope"] * params["lag_centre"]).sum("lag")
    fit = fit_at(params.drop_vars("lag_centre"), y)
    y = y[:12].to_numpy().copy()
    y[:, first : first + 3] = np.nan
    mean, sd = np.swapaxes([enumerated_moments(fit, series) for series in y], 0, 1)
    assert_near(fit.impute(y), mean, sd, np.isnan(y), 0.15)
