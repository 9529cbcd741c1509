"""The optima that the search finds: against the R packages, the truth, and each other."""

from functools import cache
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM

import pm_mvhmm as mv
from benchmarks.optima import n_out_of_order
from pm_mvhmm.ecm.execution import rounds
from pm_mvhmm.ecm.search import plan
from pm_mvhmm.ecm.search.optima import ModelRecord
from pm_mvhmm.model.parameters import Model
from tests.models import DATA, EMISSIONS, hide, random_panel, random_params, reference_panel

FOURWAY = pd.read_csv(DATA / "fourwayhmm.csv")
MATRIXHMM = pd.read_csv(DATA / "matrixhmm.csv")
KEY = ["n_states", "structure"]
PANELS = ["simX", "vveve_k4", "general_k3", "istat_unemployment"]

pytestmark = pytest.mark.filterwarnings("ignore:The best model has")


@cache
def beside_r(panel):
    theirs = FOURWAY[FOURWAY["panel"] == panel]
    sizes = range(1, 6) if panel == "istat_unemployment" else theirs["n_states"].unique()
    ours = mv.select(reference_panel(panel), sizes, random_seed=0, progressbar=False).table
    return ours.merge(theirs, "left", on=KEY, suffixes=("", "_r"))


@pytest.mark.parametrize("panel", PANELS)
def test_optima_are_no_lower_than_fourwayhmms(panel):
    table = beside_r(panel).dropna(subset="log_likelihood_r")
    assert (table["log_likelihood"] > table["log_likelihood_r"] - 0.05).mean() >= 0.99
    assert (table["n_parameters"] == table["n_parameters_r"]).all()
    assert beside_r(panel)["bic"].min() <= table["bic_r"].min() + 5e-7  # R's has six decimals


@pytest.mark.parametrize("panel", PANELS)
def test_no_model_scores_under_one_that_it_contains(panel):
    table = beside_r(panel).query("status == 'converged'")
    assert n_out_of_order(table) == 0
    assert len(table) > 0.95 * len(beside_r(panel))


def test_every_parameter_count_is_rs():
    shapes = {"general_k3": (3, 4), "vveve_k4": (2, 2), "istat_unemployment": (2, 4)}
    rows = pd.concat([FOURWAY.assign(emission="normal"), MATRIXHMM]).dropna(subset="n_parameters")
    for row in rows.itertuples():
        model = Model(row.n_states, row.structure, row.emission)
        assert model.n_parameters(*shapes.get(row.panel, (2, 3))) == row.n_parameters


@pytest.mark.parametrize(("key", "theirs"), list(MATRIXHMM.groupby(["panel", "emission"])))
def test_heavy_tailed_optima_are_no_lower_than_matrixhmms(key, theirs):
    panel, emission = key
    options = {"emission": emission, "random_seed": 0, "progressbar": False}
    ours = mv.select(reference_panel(panel), 2, theirs["structure"], **options).table
    table = ours.merge(theirs, on=KEY, suffixes=("", "_r"))
    assert len(table) == 12
    assert (table["log_likelihood"] > table["log_likelihood_r"] - 0.1).all()


def test_vectors_reach_hmmlearns_optimum():
    y = random_panel(4, 30, 10, n_rows=1, n_cols=3, spread=1.0)
    data = y.values.reshape(-1, 3), [10] * 30
    peers = [
        GaussianHMM(2, "full", n_iter=500, tol=1e-7, covars_prior=0, random_state=seed).fit(*data)
        for seed in range(2)
    ]
    best = max(peer.score(*data) for peer in peers)
    assert mv.fit(y, 2, random_seed=0).log_likelihood == pytest.approx(best, abs=1e-4)


def test_a_single_fit_is_nearly_as_good_as_a_selections():
    y, table = reference_panel("general_k3"), beside_r("general_k3").set_index(KEY)
    for structure in mv.STRUCTURES[::14]:
        fit = mv.fit(y, 2, structure, random_seed=1)
        assert fit.log_likelihood > table.loc[(2, structure), "log_likelihood"] - 0.05


def test_haste_with_outsiders_leaves_them_converged_and_the_leaders_as_they_were(monkeypatch):
    def select():
        y = reference_panel("italy_like")
        table = mv.select(y, [6, 7, 8], "V??-EE", random_seed=0, progressbar=False).table
        return table.set_index(["n_states", "structure"], drop=False).sort_index()

    hasty = select()
    monkeypatch.setattr(plan, "_OUTSIDER_MARGIN", np.inf)
    patient = select()
    assert (hasty["status"] == "converged").all()
    assert n_out_of_order(hasty) == 0
    gap, behind = hasty["bic"] - patient["bic"], patient["bic"] - patient["bic"].min()
    assert abs(gap[behind < 100]).max() < 0.01
    assert abs(gap[behind >= 100]).median() < 0.01


def test_no_model_is_an_outsider_on_a_part_of_the_panel(monkeypatch):
    efforts, perform = set(), rounds.perform
    monkeypatch.setattr(rounds, "perform", lambda *a: efforts.add(a[-1].effort) or perform(*a))
    y = mv.simulate(random_params(), 2000, 10, random_seed=0)["y"]
    mv.select(y, 2, ["EII-II", "VVV-VV"], random_seed=0, progressbar=False)
    assert min(efforts) == 1


def test_runs_are_counted_at_the_optimum_that_they_reach():
    easy = mv.fit(random_panel(), 2, "EII-II", random_seed=0)
    assert 5 <= easy.n_starts_at_best < easy.n_starts
    record = ModelRecord(objectives=[-7.0, -5.05, -5.0, -5.2], best=Mock(run=Mock(objective=-5.0)))
    assert record.n_starts_at_best == 2


@pytest.mark.parametrize("emission", EMISSIONS)
def test_parameters_are_recovered_with_three_cells_in_ten_missing(emission):
    truth = random_params(5, emission=emission)
    y = hide(mv.simulate(truth, 600, 10, random_seed=5)["y"], 0.3)
    params = mv.fit(y, 2, emission=emission, search="paper", random_seed=0).params
    order = np.argsort(truth["mean"].mean(["row", "col"]).values)
    truth = truth.isel(state=order, next_state=order)

    def variances(p):
        return np.einsum("kpp,krr->kpr", p["row_cov"], p["col_cov"])

    np.testing.assert_allclose(params["mean"], truth["mean"], atol=0.12)
    np.testing.assert_allclose(params["transition"], truth["transition"], atol=0.03)
    # Filling in means would shrink them by about 30%.
    assert (variances(params) / variances(truth)).mean() == pytest.approx(1, abs=0.05)
    for name in set(truth) & {"nu", "typical_prob", "inflation"}:
        np.testing.assert_allclose(params[name], truth[name], rtol=0.25)


@pytest.mark.parametrize("shape", [(1, 20_000), (2500, 8)])
def test_a_search_on_part_of_a_large_panel_reaches_the_optimum_of_the_whole(shape):
    truth = random_params(6, n_states=3, n_rows=1, n_cols=2, spread=3.0)
    y = mv.simulate(truth, *shape, random_seed=6)["y"]
    fit = mv.fit(y, 3, random_seed=0)
    assert fit.log_likelihood == pytest.approx(mv.fit(y, 3, init=truth).log_likelihood, abs=0.01)
    np.testing.assert_allclose(fit.state_probs().sum("state"), 1)


def test_states_that_differ_in_variance_alone_are_found():
    truth = random_params(7, spread=0.0)
    truth["row_cov"][1] *= 6
    y = mv.simulate(truth, 30, 10, random_seed=7)["y"]
    from_truth = mv.fit(y, 2, init=truth).log_likelihood
    assert mv.fit(y, 2, random_seed=0).log_likelihood > from_truth - 1e-3


def test_families_are_ranked_in_one_table():
    options = {"emission": EMISSIONS, "random_seed": 0, "progressbar": False}
    selection = mv.select(reference_panel("heavy_k2"), 2, "V?V-VV", **options)
    assert len(selection.table) == 6
    assert selection.best.emission == "t"
