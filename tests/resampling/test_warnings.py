"""A bootstrap says when its intervals are not to be trusted."""

import warnings

import numpy as np
import pytest

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from tests.models import random_panel, random_params
from tests.resampling.test_bootstrap import bootstrap
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def is_without_unit_0(n_units, n_draws=40):
    drawn = (np.random.default_rng([0, n]).integers(n_units, size=n_units) for n in range(n_draws))
    return np.array([0 not in units for units in drawn])


@pytest.mark.parametrize("n_units", [1, 6])
def test_few_units_are_sent_to_the_parametric_kind(n_units):
    y = random_panel(n_units=30, n_times=60)
    y[n_units:] = np.nan
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    with pytest.warns(UserWarning, match=f'With {n_units} unit.* too few.*kind="parametric"'):
        bootstrap(fit, 5)
    assert bootstrap(fit, 5, kind="parametric").posterior["mean"].std("draw").min() > 0.01


def test_a_state_of_few_units_is_named():
    y = random_panel(n_units=30, n_states=1)
    y[:4] += 20
    with warnings.catch_warnings(record=True, action="always") as caught:
        bootstrap(mv.fit(y, 2, "EII-II", random_seed=0), 5)
    assert "State 1 rests on about 4 units" in str(caught[0].message)
    assert caught[0].filename.endswith("test_bootstrap.py")


@pytest.mark.parametrize(
    ("rare", "reason"),
    [
        ("cell", "No unit that was drawn has the cell at row '1', col '2'"),
        ("covariates", "The covariate 'rare' is constant"),
        ("transition_covariates", "'rare' of `transition_covariates` is constant"),
    ],
)
def test_replicates_without_the_one_unit_that_measures_something_are_counted(rare, reason):
    y = random_panel(n_units=30, n_times=30).assign_coords(rare=("unit", 1.0 * (np.arange(30) < 1)))
    if rare == "cell":
        y[1:, :, 1, 2] = np.nan
    terms = {} if rare == "cell" else {rare: ["rare"]}
    fit = mv.fit(y, 2, "EII-II", **terms, random_seed=0)
    n_failed = (failed := is_without_unit_0(30)).sum()
    with pytest.warns(
        UserWarning,
        match=f'{n_failed} of 40 replicates failed.*{reason}.*narrow.*kind="parametric"',
    ):
        draws = bootstrap(fit)
    attrs = draws.posterior.attrs
    assert (attrs["n_replicates"], attrs["n_failed"]) == (40, n_failed)
    assert reason in attrs["failures"]
    assert draws.sample_stats["replicate"].values[0].tolist() == np.flatnonzero(~failed).tolist()
    assert np.isfinite(draws.posterior["mean"]).all()


def test_degenerate_replicates_are_counted_and_a_prior_prevents_them():
    y = random_panel(n_units=40, n_times=4, n_states=1)
    y[:7, 0] += 20
    with pytest.warns(UserWarning, match=r"replicates failed.*like this: .*prior=Prior\(\)"):
        bootstrap(mv.fit(y, 2, random_seed=0))
    with warnings.catch_warnings(action="ignore"):
        draws = bootstrap(mv.fit(y, 2, prior=mv.Prior(), random_seed=0))
    assert draws.posterior.attrs["n_failed"] == 0


def test_it_is_an_error_if_every_replicate_fails():
    params = random_params()
    params["mean"][1] += 1000
    fit = fit_at(params, random_panel(n_units=30, n_states=1), status="degenerate")
    with (
        pytest.warns(UserWarning, match="is degenerate|rests on about 0 units"),
        pytest.raises(ValueError, match="3 of 3 replicates failed, so there are no draws"),
    ):
        bootstrap(fit, 3)


def test_states_that_are_alike_cannot_be_matched():
    fit = mv.fit(Scenario(40, n_states=1).draw(0), 3, "EEE-EE", random_seed=0)
    with warnings.catch_warnings(record=True, action="always") as caught:
        draws = bootstrap(fit)
    count = int((~draws.sample_stats["clearly_matched"]).sum())
    assert any(f"too alike to match in {count} of" in str(each.message) for each in caught)


def test_slopes_that_run_away_in_replicates_are_kept_and_counted():
    y = Scenario(25, 6, staying=0.96, log_odds=1.5).draw(1)
    with warnings.catch_warnings(action="ignore"):
        fit = mv.fit(y, 2, "EII-II", transition_covariates=["x"], random_seed=0)
    with pytest.warns(UserWarning, match="slopes that cannot be estimated.*They are kept"):
        draws = bootstrap(fit)
    assert draws.posterior.sizes["draw"] == 40
    assert not draws.sample_stats["slopes_estimated"].all()


def test_a_fit_that_did_not_converge_is_named():
    with pytest.warns(UserWarning, match="max_iter=1"):
        fit = mv.fit(random_panel(n_units=30), 2, init=random_params(), max_iter=1)
    with pytest.warns(UserWarning, match="The fit did not converge"):
        assert bootstrap(fit, 3).sample_stats["converged"].all()


@pytest.mark.parametrize("n_times", [1, 3])
def test_a_panel_without_moves_has_no_intervals_for_them(n_times):
    y = random_panel(n_units=60, n_times=n_times)
    y[:, 1:] = np.nan
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    with pytest.warns(UserWarning, match="says nothing of `transition`"):
        assert (bootstrap(fit, 5).posterior["transition"].std("draw") < 1e-9).all()
