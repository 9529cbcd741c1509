"""Dependence between units, and memory beside covariates that fit each unit's level."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from tests.advice.following import warned
from tests.resampling.test_bootstrap import bootstrap

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE_STATE = Scenario(n_states=1)
INDICATORS = Scenario(50, 11, (1, 1), n_states=1, unit_levels=1.0, unit_indicators=True)


def advice_of(fit, check, **options):
    table = fit.check(**options)
    assert not table["passed"][check]
    assert len(re.findall(r"\.(?: |$)", table["advice"][check])) <= 3
    return table["advice"][check]


def share_in(advice):
    return float(re.search(r"about ([\d.]+)%", advice)[1]) / 100


def error_of_a_mean(fit, **options):
    return fit.summary(bootstrap(fit, 100, **options))["se"].filter(regex="^mean").mean()


def test_a_common_shock_is_measured_and_both_remedies_work():
    y = replace(ONE_STATE, n_times=30, shock=0.1).draw(0)
    fit = mv.fit(y.assign_coords(year=y["time"].astype(str)), 1)
    advice = advice_of(fit, "independence")
    assert re.match(r"All units share a shock.*bootstrap\(fit\).*indicator of each time", advice)
    assert share_in(advice) == pytest.approx(0.1, abs=0.025)
    expected = y.mean("unit").std("time", ddof=1).mean().item() / np.sqrt(30)
    assert error_of_a_mean(fit) == pytest.approx(expected, rel=0.25)
    mended = mv.fit(fit.y, 1, covariates=["year"]).check().loc["independence"]
    assert mended["passed"]
    assert "each time a mean of its own" in mended["advice"]


def test_a_shock_to_the_moves_is_measured():
    fit = Scenario(n_times=40, distance=8.0, move_shock=0.6, structure="VEE-EE").fit(0)
    sd = re.search(r"shock to their moves.* up to ([\d.]+) in", advice_of(fit, "independence"))[1]
    assert float(sd) == pytest.approx(0.6, abs=0.25)
    assert "move_shock_ratio" in bootstrap(fit, 1).posterior.attrs


def test_a_clusters_shock_is_told_from_a_common_one():
    own = mv.fit(replace(ONE_STATE, shock=0.3, n_clusters=20).draw(0), 1)
    advice = advice_of(own, "independence", cluster="country")
    assert re.match(r"The units of one 'country' share a shock.*cluster='country'\)", advice)
    assert share_in(advice) == pytest.approx(0.3, abs=0.06)
    variance = own.y.var(["unit", "time"]).mean().item() * (1 + 4 * 0.3) / 1200
    assert error_of_a_mean(own, cluster="country") == pytest.approx(np.sqrt(variance), rel=0.25)

    common = replace(ONE_STATE, shock=0.3).draw(0).assign_coords(country=own.y["country"])
    assert advice_of(mv.fit(common, 1), "independence", cluster="country").startswith("All units")


def test_a_clusters_lasting_level_is_found_unless_indicators_fit_it():
    y = replace(ONE_STATE, n_clusters=20, unit_levels=1.0).draw(0)
    y = y + np.random.default_rng(0).normal(size=(20, 1, 2, 3))[y["country"]]
    advice = advice_of(mv.fit(y, 1), "independence", cluster="country")
    assert "share a lasting level" in advice
    assert share_in(advice) == pytest.approx(0.5, abs=0.15)
    y = y.assign_coords(name=y["country"].astype(str), id=y["unit"].astype(str))
    for indicators in ("name", "id"):
        table = mv.fit(y, 1, covariates=[indicators]).check(cluster="country")
        assert table["passed"]["independence"]


def test_units_with_memory_levels_and_gaps_of_their_own_are_independent():
    scenario = replace(ONE_STATE, n_clusters=10, unit_levels=2.0, autocorrelation=0.7, missing=0.1)
    passed = []
    for seed in range(40):
        y = scenario.draw(seed)
        y = y.where(y["time"] >= y["unit"] % 7) * (1 + y["country"] % 3)
        passed.append(mv.fit(y, 1).check(cluster="country")["passed"]["independence"])
    assert sum(passed) >= 36  # 39 are expected.


def test_a_bad_cluster_is_named():
    fit = mv.fit(ONE_STATE.draw(0).assign_coords(world=("unit", ["earth"] * 100)), 1)
    with pytest.raises(ValueError, match="no coordinate 'wrld' for `cluster`"):
        fit.check(cluster="wrld")
    with pytest.raises(ValueError, match="no clusters to compare"):
        fit.check(cluster="world")


@pytest.mark.parametrize(
    ("changes", "dims"),
    [
        ({}, ["row", "col"]),
        ({"n_times": 4, "shape": (2, 3), "missing": 0.1}, ["row", "col"]),
        ({"n_states": 2, "shape": (2, 3), "unit_levels": 0.0}, ["state", "row", "col"]),
        ({"shape": (2, 3), "unit_levels": 0.0}, []),
        ({"lag_slope": 0.8}, []),
    ],
    ids=str,
)
def test_unit_indicators_fail_no_check_of_a_right_model(changes, dims):
    scenario = replace(INDICATORS, **changes)
    terms = {"covariates": {"id": dims}, "lags": int(scenario.lag_slope > 0)}
    fits = [
        mv.fit(scenario.draw(seed), scenario.n_states, "VEE-EE", **terms, init=scenario.params)
        for seed in range(10)
    ]
    tables = pd.concat([fit.check() for fit in fits])
    assert (~tables["passed"]).groupby("check").sum().max() <= 2


def test_memory_keeps_its_power_beside_indicators_and_advises_no_biased_lag():
    for seed in range(10):
        fit = replace(INDICATORS, autocorrelation=0.3).fit(seed)
        assert advice_of(fit, "memory").startswith("A lag would be biased")
    with warned("Nickell's bias"):
        bootstrap(mv.fit(fit.y, 1, lags=1, covariates=["id"]), 1)


def test_slight_memory_is_not_worth_the_times_that_more_lags_would_cost():
    y = replace(ONE_STATE, n_units=600, n_times=15, autocorrelation=-0.05).draw(0)
    assert advice_of(mv.fit(y, 1), "memory").startswith("More lags are not worth 1 of the 15")
    longer = replace(ONE_STATE, n_units=45, n_times=200, autocorrelation=-0.05)
    panels = [longer.draw(seed) for seed in range(10)]
    assert all(advice_of(mv.fit(y, 1), "memory").startswith("Try lags=1:") for y in panels)
    assert sum(mv.fit(y, 1, lags=1).check()["passed"]["memory"] for y in panels) >= 9


@pytest.mark.parametrize(
    ("dims", "text"), [(("unit",), "a readiness to"), (("unit", "time"), "the times at which they")]
)
def test_what_a_cluster_shares_in_its_moves_is_found(dims, text):
    scenario = Scenario(200, 15, distance=8.0, staying=0.7, log_odds=1.0, n_clusters=20)
    country = np.arange(200) % 20
    x = np.random.default_rng(0).normal(size=(20, 15)[: len(dims)])[country]
    y = mv.simulate(scenario.params, 200, 15, covariates={"x": (dims, x)}, random_seed=0)["y"]
    fit = mv.fit(y.assign_coords(country=("unit", country)), 2, "VEE-EE", random_seed=0)
    assert text in advice_of(fit, "independence", cluster="country")


def test_a_common_shock_is_not_taken_for_memory_and_does_not_hide_it():
    def n_failed(**changes):
        panels = (replace(ONE_STATE, shock=0.1, **changes).draw(seed) for seed in range(20))
        return sum(not mv.fit(y, 1).check()["passed"]["memory"] for y in panels)

    assert n_failed() <= 2
    assert n_failed(autocorrelation=0.3) == 20


def test_strong_memory_is_worth_a_lag_even_in_a_short_panel():
    y = replace(ONE_STATE, n_units=400, n_times=3, autocorrelation=0.27).draw(0)
    assert advice_of(mv.fit(y, 1), "memory").startswith("Try lags=1:")
