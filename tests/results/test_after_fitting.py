"""Results whose parameters come from `fit`, and not from the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import softmax

import pm_mvhmm as mv
from tests.models import EMISSIONS, SHARED_DATA, hide, random_panel, reference_panel
from tests.oracles import enumerate_paths, scipy_log_densities


def quick_fit(y, n_states=2, structure="VVV-VV", **options):
    return mv.fit(y, n_states, structure, search="paper", n_jobs=1, random_seed=0, **options)


def normality(fit):
    return stats.shapiro(fit.residuals()["matrix"].values.ravel(), nan_policy="omit").pvalue


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0.0, 0.2])
def test_residuals_are_normal_only_in_the_right_family(emission, missing):
    y = random_panel(n_units=150, missing=missing, emission=emission)
    assert normality(quick_fit(y, emission=emission)) > 0.001
    if emission != "normal":
        assert normality(quick_fit(y)) < 1e-6


@pytest.mark.parametrize("emission", EMISSIONS)
def test_intervals_from_estimated_parameters_cover(emission):
    y = random_panel(n_units=1500, n_times=7, emission=emission)
    forecast = quick_fit(y[:, :5], emission=emission).forecast(2, quantiles=[0.05, 0.95])
    low, high = forecast["quantiles"].values
    assert 0.88 < ((low < y.values[:, 5:]) & (y.values[:, 5:] < high)).mean() < 0.92


def test_the_true_family_predicts_held_out_times_best():
    y = random_panel(n_units=150, emission="t")
    normal, t = (
        quick_fit(y[:, :6], emission=e).predictive_score(y)[:, 6:] for e in ("normal", "t")
    )
    assert t.mean() > normal.mean()


def test_stored_figures_equal_a_recomputation():
    fit = quick_fit(random_panel(n_units=30, n_times=5, missing=0.2, spread=0.4), 2, "EEE-EE")
    chain = fit.params["initial"].values, fit.params["transition"].values
    joints = [enumerate_paths(table, *chain)[1] for table in scipy_log_densities(fit.y, fit.params)]
    assert_allclose(fit.score().sum(), fit.log_likelihood)
    assert_allclose(fit.icl - fit.bic, 2 * stats.entropy(softmax(joints, axis=1), axis=1).sum())


@pytest.mark.parametrize("structure", ["EVE-EV", "VEV-VE", "VVI-EE"])
def test_the_decomposition_shows_the_structure(structure):
    parts = quick_fit(random_panel(n_units=60, n_states=3, n_rows=3), 3, structure).decomposition()
    names = ("volume", "row_shape", "row_orientation", "col_shape", "col_orientation")
    for name, letter in zip(names, structure.replace("-", ""), strict=True):
        assert np.allclose(parts[name], parts[name][0]) == (letter != "V"), name
    assert_allclose([parts[name].prod(axis=1) for name in ("row_shape", "col_shape")], 1)


def test_the_contaminated_model_finds_matrixhmms_planted_outliers():
    y = reference_panel("simData2")
    truth = pd.read_csv(SHARED_DATA / "simData2_truth.csv", index_col=["unit", "time"])
    planted = truth["atypical"].to_xarray() == 1
    flagged = mv.fit(y, 2, "EEE-EE", emission="contaminated", random_seed=0).outliers()["outlier"]
    assert (flagged & planted).sum() >= 14
    assert (flagged & ~planted).sum() <= 1


def test_imputing_the_istat_panel_beats_the_cell_means():
    y = reference_panel("istat_unemployment")
    seen = hide(y, 0.1)
    fills = quick_fit(seen, 4, "VEE-EE").impute()["mean"], seen.mean(["unit", "time"])
    imputed, plain = (((fill - y) ** 2).where(seen.isnull()).mean() for fill in fills)
    assert imputed < plain
