"""`select` and `sample` speak up about strong memory, and about nothing less."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pm_mvhmm as mv
from benchmarks.checks import count_memory_warnings
from benchmarks.peers import read_transformed
from benchmarks.simulated import Scenario
from pm_mvhmm.bayes.sampling import sample
from pm_mvhmm.model.design import NO_REGRESSORS
from pm_mvhmm.results import advice
from tests.models import path_of

pytestmark = pytest.mark.filterwarnings("error:.*memory", "ignore:.*left out for a missing")


def select(y, n_states=2, structure="VEE-EE", **options):
    return mv.select(y, n_states, structure, **options, random_seed=0, progressbar=False)


def test_select_warns_at_the_users_line_until_there_is_a_lag():
    y = Scenario(lag_slope=0.6).draw(0)
    with pytest.warns(UserWarning, match="strong memory.*pile up.*Try lags=1") as caught:
        select(y)
    assert caught[0].filename == __file__
    assert select(y, lags=[0, 1]).best.lags == 1


def test_sample_warns_before_it_starts(monkeypatch):
    fit = Scenario(autocorrelation=0.5).fit(0)
    monkeypatch.setattr(pm, "sample", lambda **_: pytest.fail("It should have warned by now."))
    with pytest.raises(UserWarning, match=r"strong memory.*too narrow.*bootstrap\(fit\)"):
        sample(fit)


def test_slight_memory_fails_the_check_without_a_warning():
    assert not select(Scenario(autocorrelation=0.12).draw(0)).best.check()["passed"]["memory"]


@pytest.mark.parametrize(
    ("name", "n_states"), [("vveve_k4", 4), ("italy_like", 7), ("general_k3", 3), ("simX", 2)]
)
def test_it_is_quiet_on_panels_of_the_papers_model(name, n_states):
    with warnings.catch_warnings(record=True, action="always") as caught:
        select(read_transformed(path_of(name)), n_states)
    assert not caught


@pytest.mark.slow
def test_it_is_quiet_in_every_scenario_of_the_papers_study():
    assert count_memory_warnings(1) == 0


@pytest.mark.parametrize("size", [(2000, 6), (2, 3000)])
def test_a_part_of_a_large_panel_is_enough(monkeypatch, size):
    monkeypatch.setattr(advice, "_MOST_VALUES", 1)
    y = Scenario(*size, n_states=1, autocorrelation=0.5).draw(0)
    y[:, : size[1] // 2] = np.nan
    assert 256 < advice._some_occasions(y, NO_REGRESSORS)[0][..., 0, 0].size <= 512
    with pytest.warns(UserWarning, match="strong memory"):
        select(y, 1)


@pytest.mark.parametrize("later", [np.nan, "unseen"])
def test_a_later_part_keeps_its_regressors_and_needs_no_initial_covariate(monkeypatch, later):
    monkeypatch.setattr(advice, "_MOST_VALUES", 1)
    y = Scenario(12, 700, lag_slope=0.6, slope=2.0, log_odds=0.5).draw(0)
    y[:, 5:100] = np.nan
    baseline = np.full(y.shape[:2], later, object)
    baseline[:, :2] = np.tile(["a", "b"], 6)[:, None]
    y = y.assign_coords(baseline=(("unit", "time"), baseline))
    terms = {"covariates": ["x"], "transition_covariates": ["x"], "prior": mv.Prior()}
    assert select(y, lags=1, initial_covariates=["baseline"], **terms).best.lags == 1
    with pytest.warns(UserWarning, match="strong memory"):
        select(y, initial_covariates=["baseline"], **terms)


@pytest.mark.parametrize("name", ["eurostat_regions", "un_mortality"])
def test_real_panels_without_lags_fail_for_memory(name):
    y = read_transformed(path_of(name))
    with pytest.warns(UserWarning, match="strong memory"):
        fit = select(y, 3, search="paper").best
    assert fit.check()["statistic"]["memory"] > 20
