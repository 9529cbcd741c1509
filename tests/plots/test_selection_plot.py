from dataclasses import replace

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import random_panel, random_params, with_classes
from tests.plots.looks import faults, legend_of, ticks_of
from tests.results.known import SETTINGS, estimate_at, failure, mixed_selection


@pytest.fixture(scope="module")
def selection():
    """980 models, with made-up likelihoods."""
    rng, estimates = np.random.default_rng(0), []
    for n_states in range(1, 11):
        model = estimate_at(random_params(n_states=n_states))
        estimates += [
            replace(model, model=model.model._replace(structure=code), log_likelihood=value)
            for code, value in zip(mv.STRUCTURES, rng.normal(-5000, 500, 98), strict=True)
        ]
    return mv.Selection(random_panel(), estimates, SETTINGS, "bic")


@pytest.mark.parametrize(("criterion", "top"), [(None, None), ("aic", 12)])
def test_every_model_is_shown_under_its_own_labels(selection, criterion, top):
    ax = mv.plot_selection(selection, criterion=criterion, top=top)
    assert faults(ax.figure) == []
    codes, sizes = (list(ticks_of(axis).values()) for axis in (ax.xaxis, ax.yaxis))
    table = selection.table.pivot(index="n_states", columns="structure", values=criterion or "bic")
    assert sizes == [str(k) for k in range(1, 11)]
    assert codes == list(table.min().sort_values().index[:top])
    assert_allclose(ax.images[0].get_array(), table[codes] - table.min(axis=None))
    assert ax.lines[0].get_xydata().tolist() == [[0, table[codes[0]].argmin()]]


def test_families_and_unsound_models_are_told_apart():
    selection = mixed_selection()
    ax = mv.plot_selection(selection)
    assert faults(ax.figure) == []
    codes, lines = ticks_of(ax.xaxis), ticks_of(ax.yaxis)
    marks = {
        line.get_label(): [(codes[x], lines[y]) for x, y in line.get_xydata()]
        for line in ax.lines
        if line.get_label() in legend_of(ax)
    }
    assert marks == {
        f"VVV-VV, 2 states, normal: BIC {selection.best.bic:.1f}": [("VVV-VV", "normal, 2")],
        "Not converged": [("VVV-VV", "t, 2")],
        "Degenerate": [("VVV-VV", "normal, 3")],
        "Failed": [("VVV-VV", "normal, 9")],
    }
    assert ax.images[0].get_array().count() == 3


def test_numbers_of_classes_are_told_apart():
    estimates = [
        estimate_at(with_classes(random_params(n_states=k), 0, g), log_likelihood=value)
        for k, g, value in [(2, 10, -900.0), (2, 1, -800.0), (2, 2, -100.0), (1, 2, -700.0)]
    ]
    selection = mv.Selection(random_panel(), estimates, SETTINGS, "bic")
    ax, bic = mv.plot_selection(selection, width=3.4), selection.best.bic
    assert faults(ax.figure) == []
    lines = ["1 class, 2", "2 classes, 1", "2 classes, 2", "10 classes, 2"]
    assert list(ticks_of(ax.yaxis).values()) == lines
    expected = selection.table.sort_values(["n_classes", "n_states"])[["bic"]] - bic
    assert_allclose(ax.images[0].get_array(), expected)
    assert list(legend_of(ax)) == [f"VVV-VV, 2 states, 2 classes: BIC {bic:,.1f}"]


def test_the_figure_grows_with_the_font(selection):
    with plt.rc_context({"font.size": 16}):
        assert faults(mv.plot_selection(selection, top=12).figure) == []


def test_a_selection_without_a_sound_model():
    ax = mv.plot_selection(
        mv.Selection(random_panel(), [failure(9, "EII-II", "")], SETTINGS, "bic")
    )
    assert faults(ax.figure) == []
    assert list(legend_of(ax)) == ["Failed"]


def test_bad_arguments(selection, fit):
    with pytest.raises(TypeError, match="what `select` returns, not a Fit"):
        mv.plot_selection(fit)
    with pytest.raises(ValueError, match="`criterion` must be one of"):
        mv.plot_selection(selection, criterion="dic")
    with pytest.raises(ValueError, match="`top` must be at least 1"):
        mv.plot_selection(selection, top=0)
