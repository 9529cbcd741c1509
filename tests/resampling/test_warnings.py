"""A bootstrap says when its intervals are not to be trusted."""

import re
import warnings

import numpy as np
import pytest

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from pm_mvhmm.ecm.search import warm_start
from tests.advice.following import warned
from tests.models import random_panel, random_params
from tests.resampling.test_bootstrap import bootstrap
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def is_without_unit_0(n_units, n_draws=40):
    drawn = (np.random.default_rng([0, n]).integers(n_units, size=n_units) for n in range(n_draws))
    return np.array([0 not in units for units in drawn])


def test_one_unit_is_refused_and_a_few_are_sent_to_the_parametric_kind():
    y = random_panel(n_units=30, n_times=60)
    one, few = (mv.fit(y.where(y["unit"] < n), 2, "EII-II", random_seed=0) for n in (1, 3))
    with pytest.raises(ValueError, match=r'With 1 unit.* too few.*kind="parametric"'):
        bootstrap(one, 5)
    with warned('With 3 units.* very wide.*kind="parametric"'):
        wide = few.summary(bootstrap(few, 100)).filter(regex="^mean", axis=0)
    narrow = few.summary(bootstrap(few, 100, kind="parametric")).loc[wide.index]
    assert (narrow["upper"] - narrow["lower"]).mean() < 0.7 * (wide["upper"] - wide["lower"]).mean()
    assert (one.summary(bootstrap(one, 5, kind="parametric"))["se"] > 0.001).all()


def test_a_few_clusters_may_be_left_out():
    y = random_panel(n_units=30).assign_coords(country=("unit", np.arange(30) % 3))
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    with warned("With 3 clusters.* very wide.*leave `cluster` out"):
        bootstrap(fit, 5, cluster="country")
    assert fit.check(cluster="country")["passed"]["independence"]
    assert fit.summary(bootstrap(fit, 5)).notna().all(axis=None)


def test_a_state_of_few_units_is_named():
    y = random_panel(n_units=30, n_states=1)
    y[:4] += 20
    with warnings.catch_warnings(record=True, action="always") as caught:
        bootstrap(mv.fit(y, 2, "EII-II", random_seed=0), 5)
    assert re.match("State 1 rests on about 4 units.*fewer states", str(caught[0].message))
    assert caught[0].filename.endswith("test_bootstrap.py")
    assert bootstrap(mv.fit(y, 1, "EII-II"), 5).posterior.attrs["n_failed"] == 0


def test_replicates_without_the_one_unit_that_has_a_cell_are_counted():
    y = random_panel(n_units=30, n_times=30)
    y[1:, :, 1, 2] = np.nan
    reason = "No unit that was drawn has the cell at row '1', col '2'"
    n_failed = (failed := is_without_unit_0(30)).sum()
    with warned(f"{n_failed} of 40 replicates failed.*{reason}.*narrow.*leaving out a row or col"):
        draws = bootstrap(mv.fit(y, 2, "EII-II", random_seed=0))
    attrs = draws.posterior.attrs
    assert (attrs["n_replicates"], attrs["n_failed"]) == (40, n_failed)
    assert reason in attrs["failures"]
    assert draws.sample_stats["replicate"].values[0].tolist() == np.flatnonzero(~failed).tolist()
    assert np.isfinite(draws.posterior["mean"]).all()
    without = mv.fit(y.drop_sel(col=2), 2, "EII-II", random_seed=0)
    assert bootstrap(without).posterior.attrs["n_failed"] == 0


def test_degenerate_replicates_are_counted_and_each_remedy_prevents_them():
    y = random_panel(n_units=40, n_times=4, n_states=1)
    y[:7, 0] += 20
    with warned(r"replicates failed.*like this: .*prior=Prior\(\), a simpler structure or fewer"):
        bootstrap(mv.fit(y, 2, random_seed=0))
    for remedy in ({"prior": mv.Prior()}, {"structure": "EEE-EE"}, {"n_states": 1}):
        fit = mv.fit(y, **{"n_states": 2} | remedy, random_seed=0)
        assert bootstrap(fit).posterior.attrs["n_failed"] == 0


def test_it_is_an_error_if_every_replicate_fails():
    params = random_params()
    params["mean"][1] += 1000
    fit = fit_at(params, random_panel(n_units=30, n_states=1), status="degenerate")
    with (
        pytest.warns(UserWarning, match="is degenerate|State 1 rests on about"),
        pytest.raises(ValueError, match="3 of 3 replicates failed, so there are no draws"),
    ):
        bootstrap(fit, 3)


def test_states_that_are_alike_cannot_be_matched():
    fit = mv.fit(Scenario(40, n_states=1).draw(0), 3, "EEE-EE", random_seed=0)
    with warned("too alike to match.*fewer states") as messages:
        draws = bootstrap(fit)
    count = int((~draws.sample_stats["clearly_matched"]).sum())
    assert f"too alike to match in {count} of" in messages[0]
    assert bootstrap(mv.fit(fit.y, 1)).sample_stats["clearly_matched"].all()


def test_slopes_that_run_away_in_replicates_are_kept_and_counted():
    y = Scenario(25, 6, staying=0.96, log_odds=1.5).draw(1)
    with warnings.catch_warnings(action="ignore"):
        fit = mv.fit(y, 2, "EII-II", transition_covariates=["x"], random_seed=0)
    with warned("slopes that cannot be estimated.*They are kept.*prior=Prior"):
        draws = bootstrap(fit)
    assert draws.posterior.sizes["draw"] == 40
    assert not draws.sample_stats["slopes_estimated"].all()
    fit = mv.fit(y, 2, "EII-II", transition_covariates=["x"], prior=mv.Prior(), random_seed=0)
    assert bootstrap(fit).sample_stats["slopes_estimated"].all()


def test_a_fit_that_did_not_converge_is_named():
    with pytest.warns(UserWarning, match="max_iter=1"):
        fit = mv.fit(random_panel(n_units=30), 2, init=random_params(), max_iter=1)
    with warned("The fit did not converge.*init=fit.params"):
        assert bootstrap(fit, 3).sample_stats["converged"].all()
    assert bootstrap(mv.fit(fit.y, 2, init=fit.params), 3).sample_stats["converged"].all()


def test_refits_that_do_not_converge_do_with_a_larger_limit(monkeypatch):
    monkeypatch.setattr(warm_start, "DEFAULT_MAX_ITER", 1)
    y = Scenario(40, distance=2.0).draw(0)
    start = mv.fit(y, 2, random_seed=0).params
    with warned("replicates did not converge.*larger `max_iter`"):
        bootstrap(mv.fit(y, 2, init=start, max_iter=4), 5)
    assert bootstrap(mv.fit(y, 2, init=start, max_iter=1000), 5).sample_stats["converged"].all()


@pytest.mark.parametrize("n_times", [1, 3])
def test_a_panel_without_moves_has_no_intervals_for_them(n_times):
    y = random_panel(n_units=60, n_times=n_times)
    y[:, 1:] = np.nan
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    with warned("says nothing of `transition`"):
        table = fit.summary(bootstrap(fit, 5)).filter(like="transition", axis=0)
    assert (table[["lower", "upper"]] == [0, 1]).all(axis=None)
