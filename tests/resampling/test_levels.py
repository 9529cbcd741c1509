"""Clusters, and covariates whose levels a resample may lack."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.resampling.narrowing import Narrowing, columns_of
from tests.advice.following import warned
from tests.models import SHARED_DATA
from tests.resampling.test_bootstrap import bootstrap

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*left out for a missing")
NO_ERROR = "no standard error or interval for .* too few"


def panel(n_units=60, n_times=8, seed=0, **coords):
    """Noise, and a level for each unit, with its `id`, the `year`, and a staggered `post`."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n_units, n_times, 1, 1)) + rng.normal(size=(n_units, 1, 1, 1))
    post = 1.0 * (np.arange(n_times) >= rng.integers(2, 2 * n_times, (n_units, 1)))
    own = {
        "id": ("unit", [f"u{n:02}" for n in range(n_units)]),
        "year": ("time", [f"y{t:02}" for t in range(n_times)]),
        "post": (("unit", "time"), post),
    }
    return xr.DataArray(values, own | coords, PANEL_DIMS)


def clustered(y, formula, groups):
    table = y.to_dataframe("y").reset_index()
    options = {"groups": pd.factorize(table[groups])[0]}
    return smf.ols(f"y ~ {formula}", table).fit(cov_type="cluster", cov_kwds=options)


def test_clusters_of_unlike_sizes_give_the_clustered_standard_error():
    rng = np.random.default_rng(1)
    country = np.repeat(np.arange(30), rng.integers(2, 7, 30))
    y = panel(len(country), country=("unit", country), z=("unit", rng.normal(size=30)[country]))
    y = y + 2 * rng.normal(size=(30, 8, 1, 1)).cumsum(axis=1)[country]
    fit, expected = mv.fit(y, 1, covariates=["z"]), clustered(y, "z", "country").bse["z"]
    draws = bootstrap(fit, 400, cluster="country")
    assert draws.posterior.attrs["cluster"] == "country"
    assert fit.summary(draws)["se"]["slope[0, z, 0, 0]"] == pytest.approx(expected, rel=0.2)
    assert fit.summary(bootstrap(fit, 100))["se"]["slope[0, z, 0, 0]"] < 0.7 * expected


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cluster": "contry"}, ValueError, "no coordinate 'contry'.*Did you mean 'country'"),
        ({"cluster": "year"}, ValueError, "must name a coordinate by unit"),
        ({"cluster": "post"}, ValueError, "changes with time at unit"),
        ({"cluster": [0, 1]}, TypeError, "must be the name of a coordinate"),
        ({"cluster": "world"}, ValueError, "With 1 cluster"),
        ({"cluster": "country", "kind": "parametric"}, ValueError, "would have no effect"),
    ],
)
def test_a_bad_cluster_is_named(options, error, message):
    y = panel(country=("unit", np.arange(60) % 6), world=("unit", ["earth"] * 60))
    with pytest.raises(error, match=message):
        bootstrap(mv.fit(y, 1), **options)


def test_with_indicators_of_units_and_years_a_slope_has_the_clustered_standard_error():
    y = panel(40)
    fit = mv.fit(y, 1, covariates=["post", "id", "year"])
    draws = bootstrap(fit, 300)
    assert draws.posterior.attrs["n_failed"] == 0
    with warned(NO_ERROR + " units"):
        table = fit.summary(draws)
    expected = clustered(y, "post + id + year", "id")
    assert table["se"]["slope[0, post, 0, 0]"] == pytest.approx(expected.bse["post"], rel=0.2)
    assert table["se"].isna().tolist() == table.index.str.contains("id=").tolist()
    between = y.mean("time").std().item()
    assert table["se"]["mean[0, 0, 0]"] == pytest.approx(between / 40**0.5, rel=0.1)
    # The estimate is 7/8 of the variance, and no resample shows that.
    _, _, lower, upper = table.loc["volume[0]"]
    assert np.sqrt(lower * upper) == pytest.approx(expected.scale, rel=0.04)


def test_on_us_crime_the_standard_error_is_near_that_of_clustered_least_squares():
    if not (path := SHARED_DATA / "raw" / "us_crime.dta").exists():
        pytest.skip("us_crime.dta is other people's data, which the repository does not hold")
    names = {"unit": "sid", "time": "year", "value": ["l_homicide"]}
    y = mv.read_panel(path, **names, covariates=["post"])
    y = y.assign_coords(id=y["unit"].astype(str), year=y["time"].astype(str))
    fit = mv.fit(y, 1, covariates=["post", "id", "year"])
    draws = bootstrap(fit, 200)
    assert draws.posterior.attrs["n_failed"] == 0
    with warned(NO_ERROR):
        se = fit.summary(draws)["se"].filter(like="post").item()
    assert se == pytest.approx(clustered(y, "post + id + year", "id").bse["post"], rel=0.2)


@pytest.mark.parametrize("number", range(4))
def test_a_replicate_is_the_fit_in_which_a_unit_drawn_twice_is_two_units(number):
    y = Scenario(12, 20, distance=8.0, slope=0.5, missing=0.05).draw(0)
    y = y.assign_coords(id=("unit", list("abcdefghijkl")))
    covariates = {"x": ["state", "row", "col"], "id": ["row", "col"]}
    fit = mv.fit(y, 2, "VEE-EE", covariates=covariates, random_seed=0)
    drawn = bootstrap(fit, 4).posterior.isel(chain=0, draw=number)
    units = np.random.default_rng([0, number]).integers(12, size=12)
    again = y[units].drop_vars("unit").assign_coords(id=y["id"].variable)
    whole = mv.fit(again, 2, "VEE-EE", covariates=covariates, random_seed=0).params
    assert_allclose(drawn["slope"][:, 0], whole["slope"][:, 0], atol=2e-3)
    assert_allclose(drawn["row_cov"], whole["row_cov"], atol=2e-3)


@pytest.mark.parametrize("lacking", [[0], [1], [0, 2], [0, 1, 2]], ids=str)
def test_a_narrowed_model_is_the_same_model_and_widens_to_the_estimate(lacking):
    y = Scenario(80, 12, slope=0.5, log_odds=0.5).draw(0)
    region = np.arange(80) % 4
    by_cell = (region == 1)[:, None] * np.array([1.0, 2.0, 3.0])
    y = y.assign_coords(region=("unit", region.astype(str)), z=(("unit", "col"), by_cell))
    y["z"] = y["z"] * xr.DataArray(np.arange(12.0), dims="time")
    terms = {
        "covariates": {"region": ["state", "row", "col"], "x": [], "z": ["row"]},
        "transition_covariates": ["region", "x"],
        "initial_covariates": ["region"],
    }
    fit = mv.fit(y, 2, "EII-II", **terms, prior=mv.Prior(), random_seed=0)
    scored, regressors = fit._fitted.scored, fit._fitted.regressors
    counts = 1 * ~np.isin(region, lacking)
    columns = columns_of(scored, regressors, fit._estimate.model.terms)
    narrowing, units = Narrowing.of(columns, counts), np.flatnonzero(counts)
    assert [len(each.lost) for each in narrowing.relations.values()] == [
        len(lacking) + (1 in lacking),
        *[len(lacking)] * 2,
    ]
    params, own = (
        narrowing.params(fit._fitted.params),
        narrowing.regressors(regressors.of_units(units)),
    )
    assert_allclose(Evaluation(scored[units], params, own).smooth()[0], fit.score()[units])
    for name, values in narrowing.widened(params, fit._fitted.params).items():
        assert_allclose(values, fit._fitted.params[name], atol=1e-12)


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["no prior", "prior"])
def test_a_level_that_a_resample_lacks_costs_no_replicate(prior):
    y = panel(region=("unit", [f"r{n % 20:02}" for n in range(60)]))
    fit = mv.fit(y, 1, covariates=["region"], prior=prior)
    draws = bootstrap(fit, 200)
    assert draws.posterior.attrs["n_failed"] == 0
    slopes = fit.summary(draws).filter(like="slope", axis=0)
    # Each is the difference of two averages of three units.
    assert np.sqrt((slopes["se"] ** 2).mean()) == pytest.approx(np.sqrt(2 * 1.125 / 3), rel=0.35)
    assert ((slopes["lower"] < 0) & (slopes["upper"] > 0)).mean() > 0.8


@pytest.mark.parametrize("argument", ["covariates", "transition_covariates"])
@pytest.mark.parametrize("rare", [np.eye(30)[0], ["x"] + ["a"] * 29], ids=["number", "level"])
def test_a_level_that_one_unit_holds_has_no_standard_error_until_it_is_joined(argument, rare):
    y = Scenario(30, 40, staying=0.6).draw(0).assign_coords(rare=("unit", rare))
    fit = mv.fit(y, 2, "EII-II", **{argument: ["rare", "x"]}, random_seed=0)
    draws = bootstrap(fit)
    assert draws.posterior.attrs["n_failed"] == 0
    with warned(NO_ERROR + ".*join levels"):
        table = fit.summary(draws)
    assert table["se"].isna().tolist() == table.index.str.contains("rare").tolist()
    assert table["lower"].isna().equals(table["se"].isna())

    joined = y.assign_coords(rare=("unit", np.where(np.arange(30) < 8, *rare[:2])))
    fit = mv.fit(joined, 2, "EII-II", **{argument: ["rare", "x"]}, random_seed=0)
    assert fit.summary(bootstrap(fit)).notna().all(axis=None)


def test_the_effect_on_one_treated_unit_or_cluster_has_no_standard_error():
    y = panel(30, country=("unit", np.arange(30) // 3))
    y["post"] = ("unit", "time"), 1.0 * np.outer(np.arange(30) < 3, np.arange(8) > 3)
    fit = mv.fit(y, 1, covariates=["post", "id", "year"])
    with warned(NO_ERROR + " units"):
        assert fit.summary(bootstrap(fit, 20))["se"]["slope[0, post, 0, 0]"] > 0
    with warned(NO_ERROR + " clusters"):
        table = fit.summary(bootstrap(fit, 20, cluster="country"))
    assert np.isnan(table["se"]["slope[0, post, 0, 0]"])


def test_a_chain_with_an_indicator_for_each_cluster_has_no_interval_by_clusters():
    y = Scenario(60, 20, n_clusters=10, staying=0.7).draw(0)
    fit = mv.fit(
        y.assign_coords(name=y["country"].astype(str)),
        2,
        transition_covariates=["name"],
        random_seed=0,
    )
    with warned(NO_ERROR + " clusters"):
        table = fit.summary(bootstrap(fit, 5, cluster="country"))
    assert table["se"].isna().tolist() == table.index.str.startswith("transition").tolist()
    assert fit.summary(bootstrap(fit, 5))["se"].notna().all()


def test_the_chance_of_a_move_at_a_level_of_one_unit_is_flagged():
    y = Scenario(30, 40, staying=0.6).draw(0).assign_coords(rare=("unit", np.eye(30)[0]))
    fit = mv.fit(y, 2, "EII-II", transition_covariates=["rare"], random_seed=0)
    draws = bootstrap(fit, 20)
    with warned("rest on one unit.*commoner values"):
        fit.transition_probs(at={"rare": 1}, posterior=draws)
    assert fit.transition_probs(at={"rare": 0}, posterior=draws).std("draw").min() > 0.005


def test_two_clusters_of_very_unlike_sizes_are_refused():
    fit = mv.fit(panel(40, country=("unit", np.arange(40) < 4)), 1)
    with pytest.raises(ValueError, match="2 clusters, one of which holds most of the data"):
        bootstrap(fit, cluster="country")
