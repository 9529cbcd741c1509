"""Covariates and lags as users give them: what is accepted, what is refused, and what is said."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import random_params, simulate_with_covariates, with_regression
from tests.oracles import scipy_log_likelihood

TRUTH = with_regression(random_params(), 0, 1, "cell", ["income", "share", "cycle", "region"])
OCCASION = ("unit", "time")


@pytest.fixture(scope="module")
def y():
    return simulate_with_covariates(TRUTH, 45, 7, 0)["y"]


def fit(y, n_states=2, **options):
    return mv.fit(y, n_states, "VVI-EE", n_jobs=1, random_seed=0, **options)


@pytest.mark.parametrize("prior", [None, mv.Prior()])
def test_a_covariates_origin_and_unit_change_only_its_slope(y, prior):
    slopes = {"income": ["state", "row", "col"], "share": ["row"]}
    options = {"lags": 1, "covariates": slopes, "prior": prior, "tol": 1e-13}
    before = fit(y, **options)
    for origin, unit in [(1e6, 1.0), (0.0, 1e6), (3e-7, 1e-9), (5.0, -2.0)]:
        after = fit(y.assign_coords({name: origin + unit * y[name] for name in slopes}), **options)
        assert_allclose(after.log_likelihood, before.log_likelihood, atol=1e-4)
        for name, values in before.params.items():
            found = after.params[name] * (unit if name == "slope" else 1)
            assert_allclose(found, values, atol=1e-4, err_msg=f"{name} in units of {unit}")


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
@pytest.mark.parametrize("prior", [None, mv.Prior()])
def test_the_panels_origin_and_unit_leave_the_lags_alone(y, lag_form, prior):
    options = {"lags": 1, "lag_form": lag_form, "prior": prior, "tol": 1e-13}
    before, after = (fit(each, **options).params for each in (y, 1e5 + 1e-3 * y))
    for name in {"lag_slope", "row_lag", "col_lag", "transition"}.intersection(before):
        assert_allclose(after[name], before[name], atol=1e-4)


def test_the_prior_does_not_shrink_a_lag_between_rows_in_unlike_units(y):
    vectors = y.isel(col=[0])
    units = xr.DataArray([1.0, 1e4], dims="row")
    options = {"lags": 1, "lag_form": "matrix"}
    prior = mv.Prior(shape_weight=1e-6)
    mode, best = (mv.fit(vectors * units, 1, prior=p, **options).params for p in (prior, None))
    assert_allclose(mode["row_lag"], best["row_lag"], rtol=0.05)


def test_the_mean_is_that_of_an_average_unit(y):
    params = fit(y, 1, lags=2, covariates=["income", "share", "region"]).params
    later = y[:, 2:]
    assert_allclose(params["mean"][0], later.mean(OCCASION))
    assert_allclose(params["covariate_centre"][1], later["share"].mean(OCCASION))
    assert_allclose(params["lag_centre"].sel(lag=2), y[:, :-2].mean(OCCASION))


def test_categories_are_indicators_against_their_first_level(y):
    by_text = fit(y, 1, covariates="region")
    assert by_text.params["covariate"].values.tolist() == ["region=north", "region=south"]
    means = y.groupby("region").mean(OCCASION)
    assert_allclose(by_text.params["slope"][0], means[1:] - means[0], atol=1e-10)

    ordered = pd.Categorical(y["region"].values, ["unused", "south", "east", "north"])
    by_order = fit(y.assign_coords(region=("unit", ordered)), 1, covariates="region")
    assert by_order.params["covariate"].values.tolist() == ["region=east", "region=north"]
    assert_allclose(by_order.score(y), by_text.score())

    flagged = fit(y.assign_coords(north=y["region"] == "north"), 1, covariates="north")
    assert flagged.params["covariate"].values.tolist() == ["north"]


def test_one_level_of_a_new_panel_is_coded_as_in_the_fit(y):
    found, south = fit(y, covariates=["region"]), (y["region"] == "south").to_numpy()
    assert_allclose(found.score(y[south]), found.score()[south])


def test_covariates_follow_the_rows_and_columns_of_a_new_panel(y):
    found = fit(y, lags=1, lag_form="matrix", covariates=["share"])
    shuffled = y.isel(row=[1, 0], col=[2, 0, 1]).transpose("col", "time", "row", "unit")
    assert_allclose(found.score(shuffled), found.score())


@pytest.mark.parametrize(
    ("dims", "count"), [([], 1), ("state", 2), (["col", "row"], 6), (("state", "col"), 6)]
)
def test_a_shared_slope_is_repeated_and_counted_once(y, dims, count):
    found = fit(y, covariates={"share": dims})
    assert len(np.unique(found.params["slope"])) == count
    assert found.n_parameters == fit(y).n_parameters + count
    assert fit(y, covariates=found.covariates).n_parameters == found.n_parameters


def changed(name, function):
    return lambda y: y.assign_coords({name: function(y)})


def with_one(name, value):
    return changed(
        name,
        lambda y: (
            y[name].astype(type(value) if value == np.inf else object).where(y["unit"] != 3, value)
        ),
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (None, {"covariates": ["incom"]}, "no covariate 'incom'.*Did you mean 'income'"),
        (np.asarray, {"covariates": ["income"]}, "no covariate 'income'"),
        (None, {"covariates": ["income", "income"]}, "names 'income' twice"),
        (None, {"covariates": np.ones((45, 7))}, "names of coordinates"),
        (
            None,
            {"covariates": {"income": ["time"]}},
            r"'income' may vary over .* not over \['time'",
        ),
        (changed("x", lambda y: 3.0), {"covariates": ["x"]}, "'x' is constant: it is 3.0"),
        (changed("x", lambda y: "a"), {"covariates": ["x"]}, "'x' is constant: it is 'a'"),
        (None, {"covariates": {"row": []}}, "'row' is constant over the units and times"),
        (changed("x", lambda y: y["time"] > 0), {"covariates": "x", "lags": 1}, "'x' is constant"),
        (
            changed("x", lambda y: y["income"] * y["row"]),
            {"covariates": ["x"]},
            "'x' is constant over the units and times at row 0, col 0.*share its slope",
        ),
        (
            changed("x", lambda y: 7 + y["income"] - 2 * y["cycle"]),
            {"covariates": ["income", "share", "cycle", "x"]},
            "covariates 'income', 'cycle', 'x' are collinear",
        ),
        (
            changed("x", lambda y: y["region"] != "east"),
            {"covariates": ["region", "x"], "prior": mv.Prior()},
            "covariates 'region', 'x' are collinear",
        ),
        (
            changed("x", lambda y: y.shift(time=1).variable),
            {"covariates": ["x"], "lags": 1},
            "covariates 'x' and the lags are collinear",
        ),
        (with_one("income", np.inf), {"covariates": "income"}, "'income' is inf at unit 3, time 0"),
        (with_one("income", "n/a"), {"covariates": "income"}, "'income' has 'n/a' among values"),
        (changed("x", lambda y: 1e200 * y["income"]), {"covariates": "x"}, "'x' spans"),
        (
            changed("x", lambda y: ("time", pd.date_range("2001", periods=7))),
            {"covariates": "x"},
            "'x' has datetime",
        ),
        (
            changed("x", lambda y: y["income"] * np.nan),
            {"covariates": "x"},
            "with the covariate 'x'",
        ),
        (None, {"lags": 7}, "lags=7.* 8 times or more, but y has 7"),
        (None, {"lags": -1}, "`lags` must be at least 0"),
        (None, {"lags": 1.5}, "`lags` must be a whole number"),
        (None, {"lags": 1, "lag_form": "full"}, "`lag_form` must be one of"),
        (lambda y: y.where(y["time"] % 2), {"lags": 1}, "row 0, col 0 is never observed together"),
        (lambda y: y[:1], {"lags": 4}, "Too few observations"),
        (None, {"init": TRUTH, "lags": 1}, "`init` has slopes for 'income'"),
        (None, {"init": with_regression(random_params(), lags=2), "lags": 1}, "`init` has 2 lags"),
    ],
)
def test_bad_input_is_refused_by_name(y, change, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(change(y) if change else y, **options)


def test_a_slope_that_the_cells_share_needs_to_vary_in_only_some(y):
    found = fit(y.assign_coords(x=y["income"] * y["row"]), covariates={"x": ["state"]})
    assert found.status == "converged"


def test_a_new_panel_must_have_the_covariates_and_their_levels(y):
    found = fit(y, covariates=["region", "income"])
    with pytest.raises(
        ValueError, match="'region' is 'west' at unit 3, a level that the fit never"
    ):
        found.score(with_one("region", "west")(y))
    with pytest.raises(ValueError, match="no covariate 'income'"):
        found.decode(y.drop_vars("income"))


@pytest.mark.parametrize(("lag_form", "count"), [("cell", 1 + 6), ("matrix", 6 + 6)])
def test_cells_without_a_regressor_are_left_out_and_counted(y, lag_form, count):
    y = y.copy(deep=True)
    y[0, 2, 0, 0], y["income"][1, 4] = np.nan, np.nan
    phrase = f"{count} of {45 * 6 * 6 - 1:,} observed cells"
    with pytest.warns(UserWarning, match=f"{phrase} are left out"):
        found = fit(y, lags=1, lag_form=lag_form, covariates=["income"])
    assert f"Not scored: the first time; {phrase}" in repr(found)
    assert_allclose(found.score(), scipy_log_likelihood(y, found.params))
    with pytest.warns(UserWarning, match=phrase):
        found.predictive_score(y)
    n_matrices = 45 * 6 - 1 - (lag_form == "matrix")
    assert_allclose(found.bic, found.n_parameters * np.log(n_matrices) - 2 * found.log_likelihood)


def test_padding_after_a_short_series_changes_nothing(y):
    is_inside = y["time"] < 4 + y["unit"] % 3
    short = y[:, :6].where(is_inside)
    padded = y.where(is_inside).assign_coords(income=y["income"].where(is_inside))
    with warnings.catch_warnings(action="error"):
        one, other = (fit(each, lags=1, covariates=["income"]) for each in (short, padded))
    xr.testing.assert_allclose(one.params, other.params)


def test_a_slope_that_a_state_cannot_measure_is_pointed_out():
    params = random_params(spread=10.0).assign(transition=(("state", "next_state"), np.eye(2)))
    drawn = mv.simulate(params, 40, 6, random_seed=0)
    law = (drawn["state"] == drawn["state"][0, 0]) & (drawn["time"] > 2)
    y = drawn["y"].assign_coords(law=law.variable)
    with pytest.warns(UserWarning, match="hardly varies within a state.*'law' in state"):
        assert fit(y, covariates=["law"], init=params).status == "converged"
    with warnings.catch_warnings(action="error"):
        fit(y, covariates={"law": ["row", "col"]})
        fit(y, covariates=["law"], prior=mv.Prior())


def test_a_start_keeps_its_meaning_under_other_centres_and_more_terms(y):
    first = fit(y[:20] + 1, lags=1, lag_form="matrix", covariates=["share", "income"])
    options = {"lags": 2, "lag_form": "matrix", "covariates": ["income", "cycle", "share"]}
    later = y + 1
    step = fit(later, init=first.params, tol=0, max_iter=1, **options)
    assert step.log_likelihood > first.score(later[:, 1:]).sum()
    again = fit(
        later[:, 1:],
        init=first.params,
        lags=1,
        lag_form="matrix",
        covariates=first.covariates,
        tol=0,
        max_iter=1,
    )
    assert_allclose(again.params["transition"], step.params["transition"])


def carried_forward(y, share, cells):
    """Replace a share of the matrices' `cells` by their last values, as a fill would."""
    is_filled = np.random.default_rng(0).random(y.shape[:2]) < share
    values = y.to_numpy().copy()
    for t in range(1, y.shape[1]):
        values[is_filled[:, t], t, *cells] = values[is_filled[:, t], t - 1, *cells]
    return y.copy(data=values)


@pytest.mark.parametrize("lag_form", ["cell", "matrix"])
@pytest.mark.parametrize("cells", [(), (0,)])
def test_a_state_on_values_that_repeat_the_last_is_pointed_out(y, lag_form, cells):
    filled, options = carried_forward(y, 0.3, cells), {"lags": 1, "lag_form": lag_form}
    with pytest.warns(UserWarning, match="Only the prior.*row 0, col 0 repeats its last value"):
        fit(filled, 3, prior=mv.Prior(), **options)
    with warnings.catch_warnings(action="ignore"):
        found = fit(filled, 3, **options)
    variances = np.einsum("kpp,krr->kpr", found.params["row_cov"], found.params["col_cov"])
    assert "repeats its last value" in found.reason or variances.min() > 0.01


def test_rounded_values_with_lags_are_sound(y):
    with warnings.catch_warnings(action="error"):
        assert {fit(y.round(), lags=1, prior=p).status for p in (None, mv.Prior())} == {"converged"}


def test_a_column_of_text_from_pandas_is_a_covariate(y):
    texts = pd.Series(y["region"].to_numpy().tolist())
    found = fit(y.assign_coords(region=("unit", texts)), lags=1, covariates=["region"])
    expected = fit(y, lags=1, covariates=["region"]).forecast(2)["mean"]
    assert_allclose(
        found.forecast(2, covariates=xr.Dataset({"region": ("unit", texts)}))["mean"], expected
    )


@pytest.mark.parametrize("levels", [[False, True], [1, 2], pd.interval_range(0, 2)])
def test_the_levels_of_a_categorical_may_be_given_plainly(y, levels):
    found = fit(
        y.assign_coords(g=("unit", pd.Categorical.from_codes(y["unit"] % 2, levels))),
        1,
        covariates="g",
    )
    assert_allclose(
        found.forecast(1, covariates={"g": levels[1]})["mean"][0], found.forecast(1)["mean"][1]
    )


def test_a_covariate_may_be_missing_at_the_times_that_are_conditioned_on(y):
    shifted = y.assign_coords(income=y["income"].shift(time=1).variable)
    params = fit(shifted, lags=1, covariates=["income"]).params
    assert mv.simulate(params, 45, 7, covariates=shifted.coords)["y"].notnull().all()
