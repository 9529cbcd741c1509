"""A heavy-tailed model scores at least as well as the normal one that it contains."""

import pytest

import pm_mvhmm as mv
from benchmarks.dirty_data import dirty_panel
from tests.models import two_states
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore:The best model has", "ignore:The fit of")


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("emission", ["t", "contaminated"])
def test_a_model_whose_better_runs_collapse_does_not_hide_under_the_normal(emission, seed):
    y = dirty_panel("fill", seed)
    normal, heavy = (
        mv.fit(y, 3, "EEE-EE", emission=e, random_seed=0) for e in ("normal", emission)
    )
    least = normal.log_likelihood
    if emission == "t":  # Its degrees of freedom stop at 100.
        least = scipy_log_likelihood(y, normal.params.assign(nu=("state", [100.0] * 3))).sum()
    assert heavy.status == "degenerate" or heavy.log_likelihood > least - 0.01


def test_nor_does_it_in_a_selection():
    families = ["normal", "contaminated"]
    table = mv.select(
        dirty_panel("fill", 0),
        3,
        "E[IE][IE]-EE",
        emission=families,
        random_seed=0,
        progressbar=False,
    ).table
    scores = table.pivot(index="structure", columns="emission", values="log_likelihood")
    assert set(table["status"]) == {"converged"}
    assert (scores["contaminated"] > scores["normal"] - 0.01).all()


def test_a_t_at_its_bound_is_sound_though_it_scores_under_the_normal():
    y = two_states().clip(-1, 4)  # Light tails
    normal, heavy = (mv.fit(y, 2, "EII-II", emission=e, random_seed=0) for e in ("normal", "t"))
    assert heavy.log_likelihood < normal.log_likelihood - 1
    assert (heavy.status, heavy.params["nu"].values.tolist()) == ("converged", [100, 100])
