"""What all the plots promise, and how they refuse bad input."""

import subprocess
import sys

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import pm_mvhmm as mv
from tests.plots.looks import (
    ONE_PANEL,
    PLOTS,
    WITH_INTERVALS,
    classed_fit,
    plot,
    scattered_posterior,
)
from tests.results.known import mixed_selection, true_fit


@pytest.mark.parametrize("name", [*PLOTS, "classes"])
def test_a_plot_stays_in_the_axes_that_it_is_given(name, monkeypatch):
    monkeypatch.setattr(plt, "show", lambda: pytest.fail("A plot must not show itself."))
    figure, settings = Figure(), plt.rcParams.copy()
    ax, neighbour = figure.subplots(1, 2)
    fit = classed_fit(2) if name == "classes" else true_fit(n_cols=1, n_times=2)
    axes = plot(name, fit, ax=ax)
    assert (axes is ax) == (name in ONE_PANEL)
    assert {one.has_data() and one.get_position().x1 < 0.5 for one in np.ravel(axes)} == {True}
    assert not neighbour.has_data()
    assert plt.get_fignums() == []
    assert plt.rcParams == settings


def test_one_axes_for_each_panel(fit):
    _, axes = plt.subplots(3)
    assert list(mv.plot_means(fit, ax=axes[:2])) == list(axes[:2])
    with pytest.raises(ValueError, match="needs 2 Axes, but `ax` has 3"):
        mv.plot_means(fit, ax=axes)
    with pytest.raises(TypeError, match="one Matplotlib Axes, not ndarray"):
        mv.plot_states(fit, ax=axes)
    with pytest.raises(TypeError, match="must be a Matplotlib Axes"):
        mv.plot_means(fit, ax=axes[0].figure)


def test_plots_do_not_import_pymc():
    code = "import sys, pm_mvhmm.plots; print({'pymc', 'pytensor', 'geopandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("name", [*PLOTS, "classes"])
def test_a_selection_is_not_a_fit(name):
    with pytest.raises(TypeError, match=r"not a Selection\. Pass its `best`"):
        plot(name, mixed_selection())


@pytest.mark.parametrize("name", WITH_INTERVALS)
def test_bad_intervals_leave_no_figure(fit, name):
    with pytest.raises(ValueError, match="`prob` must be a probability between 0 and 1"):
        plot(name, fit, prob=90)
    with pytest.raises(ValueError, match=r"shape \(2,\) in the posterior"):
        plot(name, fit, posterior=scattered_posterior(true_fit(n_states=2)))
    assert plt.get_fignums() == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"unit": "Forli 7"}, "no unit 'Forli 7'.* Did you mean 'Forlì 7'"),
        ({"unit": ["Forlì 1", "Forlì 2"]}, "`unit` must be one label"),
        ({"rows": []}, "at least one row"),
        ({"steps": 0}, "`steps` must be at least 1"),
        ({"history": 0}, "`history` must be at least 1"),
    ],
)
def test_bad_forecast_arguments(fit, options, message):
    with pytest.raises(ValueError, match=message):
        mv.plot_forecast(fit, **options)


def test_nothing_or_too_much_to_plot(fit):
    with pytest.raises(ValueError, match="only one time"):
        mv.plot_switches(fit, fit.y[:, :1])
    with pytest.raises(ValueError, match="no residuals"):
        mv.plot_residuals(fit, fit.y[-1:])
    with pytest.raises(ValueError, match=r"144 panels.* `rows` or `cols`"):
        mv.plot_forecast(true_fit(n_rows=12, n_cols=12))
