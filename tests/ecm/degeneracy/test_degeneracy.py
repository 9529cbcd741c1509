"""Repeated values, on which the likelihood has no maximum, and sound fits that look like them."""

import warnings

import numpy as np
import pytest
import xarray as xr

import pm_mvhmm as mv
from benchmarks.dirty_data import UNITS, dirty_panel, standard_deviations
from pm_mvhmm.ecm import loop, vectors
from pm_mvhmm.ecm.problem import prepare
from pm_mvhmm.ecm.run import diagnose
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.panel.checks import as_panel
from tests.models import EMISSIONS, hide, random_panel, random_params

pytestmark = pytest.mark.filterwarnings("ignore:The best model has")

EVERY_FAMILY = pytest.mark.parametrize("emission", EMISSIONS)
SOME = ["EII-II", "VII-II", "EVE-II", "EII-VE", "EEE-EE", "VVI-VI", "VVV-VV"]


def select(y, n_states=(1, 2, 3), structures=SOME, **options):
    return mv.select(y, n_states, structures, random_seed=0, progressbar=False, **options)


def noise(shape=(20, 10, 2, 3)):
    return np.random.default_rng(0).normal(size=shape)


def labelled(values):
    coords = {"row": ["men", "women"], "col": ["young", "old"]}
    return xr.DataArray(values, coords, ("unit", "time", "row", "col"))


def one_state_on_the_ties(y, is_tied):
    """Return a start with a state on the matrices that `is_tied`, and a state on the rest."""
    start = random_params(n_rows=y.shape[2], n_cols=y.shape[3])
    start["mean"][:] = [y[is_tied].mean(axis=0), y[~is_tied].mean(axis=0)]
    start["row_cov"][:], start["col_cov"][:] = np.eye(y.shape[2]), np.eye(y.shape[3])
    return start


@pytest.mark.parametrize("seed", range(4))
def test_a_component_on_filled_matrices_cannot_win(seed):
    best = select(dirty_panel("fill", seed), emission=["normal", "contaminated"]).best
    assert standard_deviations(best).min() > 0.5
    assert best.params.get("inflation", np.ones(1)).max() < 100


@pytest.mark.parametrize(("origin", "scale"), UNITS)
@pytest.mark.parametrize("emission", ["t", "contaminated"])
def test_a_heavy_tailed_state_that_peaks_on_a_fill_is_degenerate(emission, origin, scale):
    y = 3 + noise()
    y[:, :6] = 0
    with pytest.warns(UserWarning, match="No model could be fitted"):
        table = select(origin + scale * y, 1, "EII-II", emission=emission).table
    assert table["status"].tolist() == ["degenerate"]
    assert f"row 0, col 0 is {origin:.15g} in 120 matrices" in table["reason"][0]


@EVERY_FAMILY
@pytest.mark.parametrize("seed", range(2))
def test_a_tied_cell_lets_no_variance_run_away(emission, seed):
    selection = select(labelled(dirty_panel("tied cell", seed)), range(1, 5), emission=emission)
    assert standard_deviations(selection.best).min() > 0.2
    assert standard_deviations(selection.best).max() < 3
    drifting = selection.table.query("structure == 'VVI-VI' and n_states == 4").iloc[0]
    assert drifting["status"] == "degenerate"
    assert "row 'men', col 'young' is 0 in" in drifting["reason"]
    assert "NaN" in drifting["reason"]


@pytest.mark.parametrize("n_states", [3, 4])
def test_a_single_fit_does_not_hide_behind_a_poor_optimum(n_states):
    with pytest.warns(UserWarning, match="degenerate.*row 'men', col 'young' is 0 in"):
        mv.fit(labelled(dirty_panel("tied cell", 0)), n_states, "VVI-VI", random_seed=0)


@pytest.mark.parametrize("stopping", [{}, {"tol": 1e-4}, {"max_iter": 100, "tol": 0}], ids=str)
@pytest.mark.parametrize("structure", ["VVI-VI", "EVV-VV"])
@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_a_drifting_run_is_degenerate_wherever_it_stops(structure, stopping, missing):
    y = 3 + noise((40, 10, 2, 2))
    y[:16, :, 0, 0] = 0
    start = one_state_on_the_ties(y, y[..., 0, 0] == 0)
    with pytest.warns(UserWarning, match="degenerate.*row 0, col 0 is 0 in"):
        mv.fit(hide(as_panel(y), missing), 2, structure, init=start, **stopping)


@pytest.mark.filterwarnings("ignore:No model could be fitted")
@pytest.mark.parametrize(("scale", "spherical"), [(1.0, "converged"), (1e-4, "degenerate")])
def test_a_constant_cell_makes_the_opposite_one_run_away(scale, spherical):
    y = noise((20, 10, 2, 2)) * [1, scale]
    y[..., 0, 0] = 7
    table = select(labelled(y), 1, ["EII-II", "EEI-EI"]).table
    assert table["status"].tolist() == [spherical, "degenerate"]
    assert "row 'men', col 'young' is constant" in table["reason"][1]


def test_a_drift_is_caught_where_no_value_repeats():
    y = noise((20, 10, 2, 2))
    y[..., 0, 0] = y[..., 1, 0]
    with pytest.warns(UserWarning, match="degenerate.*wider than the data"):
        mv.fit(y, 1, "EEE-EE", random_seed=0)


@pytest.mark.parametrize("structure", ["EVE-II", "EII-VE", "VVV-VV"])
def test_copies_of_a_matrix_measure_no_covariance(structure):
    with pytest.warns(UserWarning, match="degenerate.*is 0 in 25 matrices"):
        mv.fit(dirty_panel("fill", 0), 3, structure, random_seed=0)


def test_a_state_on_a_cap_is_degenerate_though_its_likelihood_is_bounded():
    y = noise((20, 10, 1, 2))
    y[:5, :, 0, 0] = 4.5
    y[0, :3, 0, 0] -= [0.01, 0.02, 0.03]
    with pytest.warns(UserWarning, match=r"degenerate.*collapsing.*is 4\.5 in 47 matrices"):
        mv.fit(y, 2, "VII-VI", init=one_state_on_the_ties(y, y[..., 0, 0] > 4))


@EVERY_FAMILY
@pytest.mark.parametrize("centre", [0.0, 2.0])
@pytest.mark.parametrize("decimals", [2, 12])
def test_a_state_that_is_really_tight_is_found(emission, centre, decimals):
    y = noise()
    y[:3] = centre + y[:3] / 100
    best = select(y.round(decimals), emission=emission).best
    assert (best.status, best.n_states) == ("converged", 2)
    sd = np.sort(standard_deviations(best).mean(axis=(1, 2)))
    np.testing.assert_allclose(sd, [0.01, 1], rtol=0.3)


@EVERY_FAMILY
def test_a_state_that_is_really_small_is_found(emission):
    y = noise()
    y[0, :4] = 6 + y[0, :4] / 10
    fit = mv.fit(y, 2, "VII-II", emission=emission, random_seed=0)
    assert fit.status == "converged"
    assert (fit.decode() == 1).sum() == 4


@pytest.mark.parametrize("rates", [(0.5, 8), (0.2, 20), (0.2, 1)])
def test_counts_that_are_mostly_zero_stay_sound(rates):
    y = np.random.default_rng(0).poisson(np.repeat(rates, 10)[:, None, None, None], (20, 10, 2, 3))
    assert set(select(y, [1, 2]).table["status"]) == {"converged"}


def test_a_tight_state_that_is_coarsely_rounded_stays_sound():
    y = noise()
    y[:10] = 5 + y[:10] / 100
    best = select((40 * y).round() / 40).best
    assert (best.n_states, best.structure, best.status) == (2, "VII-II", "converged")


@EVERY_FAMILY
def test_a_fill_at_two_precisions_is_still_a_fill(emission):
    y = dirty_panel("fill", 0)
    y[y == 0] = -9.9  # Any further out, and it would be refused.
    y[::2] = y[::2].astype(np.float32)
    selection = select(y, emission=emission)
    assert standard_deviations(selection.best).min() > 0.5
    assert "-9.89999961853027" in selection.get(3, "VII-II").reason


def test_two_fill_codes_are_both_named():
    y = dirty_panel("fill", 0)
    y[y == 0], y[:, 0] = -9, -8.999
    with pytest.warns(UserWarning, match="degenerate.*is -9 or -8.999 in"):
        mv.fit(y, 2, random_seed=0)


def test_the_ties_of_a_healthy_state_are_not_blamed():
    y = noise()
    y[..., 0, 0], y[0, 0] = y[..., 0, 0] > 2, 1e3
    with pytest.warns(UserWarning, match="degenerate"):
        assert "NaN" not in mv.fit(y, 2, "VII-II", random_seed=0).reason


def test_too_many_states_on_clean_data_stay_sound_whatever_a_neighbour_scores():
    y = np.random.default_rng(1).normal(size=(1, 60, 1, 1))
    y[:, 30:] += 2
    fit, neighbour = (mv.fit(y, 4, code, random_seed=0) for code in ("VII-II", "EII-II"))
    assert neighbour.log_likelihood > fit.log_likelihood
    assert fit.status == "converged"


def test_cells_of_unlike_scales_stay_sound_where_the_structure_follows_them():
    table = select(noise() * np.outer([1e3, 1], [1, 1e-2, 1]), 1, "all").table
    is_spherical = table["structure"].str.contains("II")
    assert (table["status"] == np.where(is_spherical, "degenerate", "converged")).all()


def test_a_cell_that_is_seldom_observed_may_have_small_residuals_by_chance():
    y = noise()
    y[:, :, 0, 0] = np.nan
    y[:2, 0, 0, 0] = [0.5, 0.501]
    assert mv.fit(y, 1, "EII-II", random_seed=0).status == "converged"


def test_a_fit_that_only_its_prior_holds_up_is_said_to_be():
    y, prior = dirty_panel("fill", 0), mv.Prior()
    with pytest.warns(UserWarning, match="Only the prior.*is 0 in 25 matrices"):
        assert mv.fit(y, 3, "VII-II", prior=prior, random_seed=0).status == "converged"
    with pytest.warns(UserWarning, match="Only the prior"):
        select(y, 3, prior=prior)


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["likelihood", "prior"])
def test_a_state_of_zeros_that_shares_its_covariance_is_pointed_out(prior):
    y = dirty_panel("fill", 0)
    with pytest.warns(UserWarning, match="may only hold a fill value.*is 0 in 25 matrices"):
        assert mv.fit(y, 3, "EII-II", prior=prior, random_seed=0).status == "converged"
    with warnings.catch_warnings(action="error"):
        mv.fit(np.where(y == 0, np.nan, y), 3, "EII-II", prior=prior, random_seed=0)


@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_the_spread_and_the_ties_are_those_of_the_observed_cells(missing):
    y = random_panel(1, 30, 11)
    y[:, :, 1, 2] = y[:, :, 1, 2].clip(max=float(y[:, :, 1, 2].quantile(0.1)))
    y = hide(y, missing)
    fit = mv.fit(y, 2, "EII-II", random_seed=0)
    problem = prepare(y, None)
    vector = vectors.from_parameters(problem, fit._fitted.params)
    at = diagnose(problem, Model(2, "EII-II", "normal"), vector)
    spread = at.spread

    probs, occasions = fit.state_probs(), ["unit", "time"]
    squares = (((y - fit.params["mean"]) / problem.scales.overall) ** 2).weighted(probs)
    np.testing.assert_allclose(spread.pooled, squares.mean([*occasions, "state"]).values.flat)
    np.testing.assert_allclose(spread.widest, squares.mean(occasions).max("state").values.flat)
    variance = (standard_deviations(fit) / problem.scales.overall) ** 2
    np.testing.assert_allclose(spread.variance, variance.reshape(2, 6))
    assert spread.least_ratio == (spread.variance / spread.pooled).min()
    assert spread.most_ratio == (spread.variance / spread.widest).max()
    on_the_cap = (probs * (y[:, :, 1, 2] == y[:, :, 1, 2].max())).sum(occasions)
    np.testing.assert_allclose(at.ties.counts[:, 5, 0], on_the_cap)
    assert (at.ties.on_one == [False] * 5 + [True]).all()


@pytest.mark.parametrize("options", [{"init": random_params()}, {"search": "paper"}, {}])
def test_an_objective_that_falls_is_never_convergence(monkeypatch, no_objective_falls, options):
    iterate = loop.PLAIN.iterate

    def falling(*arguments):
        end, trace, *rest = iterate(*arguments)
        if end == loop.SETTLED:
            trace[-1] -= 0.01
        return end, trace, *rest

    monkeypatch.setattr(loop, "PLAIN", loop.PLAIN._replace(iterate=falling))
    with pytest.warns(UserWarning, match="degenerate.*objective fell by 0.0"):
        assert mv.fit(random_panel(), 2, random_seed=0, **options).status == "degenerate"
    assert no_objective_falls
    no_objective_falls.clear()


def test_an_enormous_inflation_keeps_the_objective_rising():
    y = noise()
    y[:, 0] *= 1e9
    start = random_params(n_states=1, emission="contaminated", spread=0.1)
    fit = mv.fit(y, 1, "EII-II", emission="contaminated", init=start)
    assert fit.status == "converged"
    assert np.diff(fit.trace).min() > -1e-9
    np.testing.assert_allclose(standard_deviations(fit), 1, rtol=0.05)
    np.testing.assert_allclose(fit.params["inflation"], 1e18, rtol=0.3)


def test_the_edge_is_where_sound_models_end():
    y = dirty_panel("fill", 0)
    with pytest.warns(UserWarning, match="2 states, the most that could be fitted.*edge"):
        table = select(y, range(1, 5), "VII-II").table
    assert table["n_states"][table["status"] == "converged"].tolist() == [2, 1]
