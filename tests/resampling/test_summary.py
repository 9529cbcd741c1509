"""The table of estimates: its rows, and their numbers."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results import Fit
from pm_mvhmm.results.resampling import refits
from tests.models import (
    random_panel,
    random_params,
    simulate_with_covariates,
    with_logits,
    with_regression,
)
from tests.resampling.test_bootstrap import KINDS, bootstrap, plain_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows_of(table, name):
    return [row for row in table.index if row.split("[")[0] == name]


def test_its_numbers_are_those_of_the_fit_and_the_draws():
    fit = plain_fit()
    draws = bootstrap(fit)
    table = fit.summary(draws, level=0.8)
    assert list(table) == ["estimate", "se", "lower", "upper"]
    place = {"state": 1, "row": "men", "col": "$35+"}
    drawn = draws.posterior["mean"].sel(place)
    estimate, se, *interval = table.loc["mean[1, men, $35+]"]
    assert_allclose([estimate, se], [fit.params["mean"].sel(place), drawn.std(ddof=1)])
    assert_allclose(interval, drawn.quantile([0.1, 0.9]), atol=0.5 * se)
    parts = table["estimate"][["volume[1]", "row_cov/volume[women, men]"]]
    assert_allclose(parts.prod(), fit.params["row_cov"][1, 0, 1])
    assert "<25" not in table.to_html()


@pytest.mark.parametrize("code", [*mv.STRUCTURES[::5], "EEE-EE", "VVV-VV"])
def test_covariances_have_every_distinct_entry_once_and_none_that_is_fixed(code):
    fit = mv.fit(plain_fit().y, 2, code, init=plain_fit().params)
    table = fit.summary(bootstrap(fit, 4))
    covariances = table[table.index.str.contains("cov|volume")]
    assert (covariances["se"] > 1e-6).all()
    assert not covariances["estimate"].round(9).duplicated().any()
    n_free = fit.n_parameters - 1 - 2 - 12
    if not {"EV", "VE"} & {code[1:3], code[4:]}:  # Each matrix of determinant 1 adds one row.
        assert len(covariances) == n_free + sum(
            (1 + ("V" in side)) * (side != "II")
            for side in [code[4:]] + [code[1:3]] * bool(rows_of(table, "volume"))
        )
    assert len(covariances) >= n_free


def test_shared_slopes_appear_once_and_references_not_at_all():
    of_mean = {"covariates": {"income": ["row"], "cycle": [], "region": ["state"]}, "lags": 1}
    of_chain = {
        "transition_covariates": {"income": ["next_state"], "cycle": ["state", "next_state"]},
        "initial_covariates": ["income"],
    }
    truth = with_logits(with_regression(random_params(n_states=3), **of_mean), **of_chain)
    y = simulate_with_covariates(truth, 150, 10, 0)["y"]
    fit = mv.fit(y, 3, "EII-II", **of_mean, **of_chain, init=truth)
    table = fit.summary(bootstrap(fit, 4))
    assert rows_of(table, "slope")[:4] == [
        "slope[income, 0]",
        "slope[income, 1]",
        "slope[cycle]",
        "slope[0, region=north]",
    ]
    assert rows_of(table, "initial_slope") == [f"initial_slope[income, {k}]" for k in (1, 2)]
    assert len(rows_of(table, "transition_slope")) == 2 + 6
    assert len(table) == fit.n_parameters + 4  # Four sets of probabilities sum to 1.


def test_one_state_and_one_column_leave_out_what_that_fixes():
    y = random_panel(n_units=30, n_states=1, n_cols=1, emission="t")
    fit = mv.fit(y, 1, emission="t", lags=1, lag_form="matrix")
    table = fit.summary(bootstrap(fit, 4))
    assert {row.split("[")[0] for row in table.index} == {"mean", "row_cov", "row_lag", "nu"}
    assert len(table) == fit.n_parameters


def test_draws_are_matched_to_the_fits_states_and_its_split_of_the_covariance():
    fit = plain_fit()
    posterior = xr.Dataset(bootstrap(fit).posterior.data_vars)
    other = posterior.isel(state=[1, 0], next_state=[1, 0]).drop_vars(["state", "next_state"])
    other = other.assign(row_cov=4 * other["row_cov"], col_cov=other["col_cov"] / 4)
    assert_allclose(fit.summary(other), fit.summary(posterior))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("n_rows", "row"), [(1, "volume[0]"), (2, "row_cov[0, 1, 1]")])
def test_a_variances_interval_is_near_the_exact_one_despite_many_slopes(kind, n_rows, row):
    rng, n_units, names = np.random.default_rng(0), 200, [f"x{c}" for c in range(19)]
    covariates = {name: ("unit", rng.normal(size=n_units)) for name in names}
    y = xr.DataArray(rng.normal(size=(n_units, 1, n_rows, 1)), covariates, PANEL_DIMS)
    fit = mv.fit(y, 1, covariates=names)
    draws = bootstrap(fit, 400, kind=kind)
    estimate, _, *interval = fit.summary(draws).loc[row]
    exact = n_units * estimate / stats.chi2.ppf([0.975, 0.025], n_units - 20)
    assert_allclose(interval, exact, rtol=0.08)

    # The plain quantiles are far too low, and are what a posterior's table has.
    plain = draws.posterior["row_cov"][..., -1, -1].quantile([0.025, 0.975])
    assert (plain < 0.87 * exact).all()
    del draws.posterior.attrs["bootstrap"]
    assert_allclose(fit.summary(draws).loc[row, ["lower", "upper"]], plain)


def test_without_draws_it_bootstraps(monkeypatch):
    monkeypatch.setattr(refits, "DEFAULT_DRAWS", 30)
    fit = plain_fit()
    assert fit.summary(random_seed=3).equals(fit.summary(bootstrap(fit, 30, random_seed=3)))
    series = mv.fit(random_panel(n_units=1, n_times=200), 2, "EII-II", random_seed=0)
    with pytest.warns(UserWarning, match='One series.*kind="parametric"'):
        table = series.summary(random_seed=3)
    assert table.equals(series.summary(bootstrap(series, 30, kind="parametric", random_seed=3)))


def test_the_reason_of_a_separated_fit_is_repeated():
    plain = plain_fit()
    fit = Fit(
        plain.y,
        replace(plain._estimate, status="separated", reason="It runs away."),
        plain._settings,
    )
    with pytest.warns(UserWarning, match="no estimates. It runs away."):
        fit.summary(bootstrap(plain_fit(), 3))


def test_it_does_not_depend_on_the_datas_units():
    fit = plain_fit()
    huge = mv.fit(fit.y * 1e100, 2, "VEE-EE", random_seed=0)
    ratio = huge.summary(bootstrap(huge, 5))["se"] / fit.summary(bootstrap(fit, 5))["se"]
    assert_allclose(ratio[["volume[0]", "mean[0, men, <25]"]], [1e200, 1e100], rtol=1e-3)


def test_bad_arguments_are_named():
    fit = plain_fit()
    for level in (95, 0, np.nan, "0.9"):
        with pytest.raises(ValueError, match="`level` must be a probability"):
            fit.summary(level=level)
    with pytest.raises(ValueError, match="several draws"):
        fit.summary(fit.to_arviz())
    with pytest.raises(TypeError, match="The draws must be what `bootstrap`"):
        fit.summary(500)
    with pytest.raises(ValueError, match="has the shape"):
        fit.summary(bootstrap(mv.fit(fit.y, 1), 3))
