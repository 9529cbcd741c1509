"""No label overlaps or is cut off, and each comes out as typed."""

import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy.special import logit

import pm_mvhmm as mv
from tests.models import reference_panel
from tests.plots.looks import (
    PLOTS,
    WITH_INTERVALS,
    classed_fit,
    drawn_texts,
    faults,
    figure_of,
    plot,
    scattered_posterior,
    ticks_of,
)
from tests.results.known import fit_at, mixed_selection, true_fit

ROWS = ["$5 to $10", r"<é> & \$x_1^$"]
COLS = [r"$\frac$", "Région de Bruxelles-Capitale / Brussels"]


def awkward_fit(n_units=300, **model):
    fit = true_fit(n_units=n_units, n_times=30, n_cols=2, missing=0.4, **model)
    labels = {
        "unit": [f"${i} à ${i + 1} <Forlì>{'W' * (i % 23)}" for i in range(n_units)],
        "time": [f"${t}_{{$" for t in range(30)],
    }
    return fit_at(fit.params, fit.y.assign_coords(row=ROWS, col=COLS, **labels))


def fullest_figure(name, fit):
    options = {"posterior": scattered_posterior(fit, 4)} if name in WITH_INTERVALS else {}
    return figure_of(plot(name, fit, **options))


def svg_texts(figure):
    """Return the texts in a saved file, where mathematics would be broken into pieces."""
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.BytesIO(), format="svg")
    return {node.text for node in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")}


def test_the_check_finds_overlap_and_clipping():
    figure = plt.figure()
    for x, text in ((0.5, "one"), (0.51, "two"), (0.99, "three")):
        figure.text(x, 0.5, text)
    figure.text(0.1, 0.9, "four", size=6.5)
    assert faults(figure) == ["'one' overlaps 'two'", "'three' is cut off", "'four' is too small"]
    figure.add_axes((0, 0.85, 0.2, 0.15), xticks=[], yticks=[])
    figure.add_axes((0, 0.7, 0.2, 0.16), xticks=[], yticks=[])
    assert {"'four' lies over a panel", "Two panels overlap"} <= set(faults(figure))


@pytest.mark.parametrize("name", PLOTS)
def test_ten_states_and_awkward_labels(name):
    fit = awkward_fit(n_units=300 if name == "states" else 20, n_states=10)
    figure = fullest_figure(name, fit)
    assert faults(figure) == []
    dollars = [text for text in figure.findobj(plt.Text) if "$" in text.get_text()]
    assert dollars or name == "transitions"
    assert not any(text.get_parse_math() for text in dollars)


@pytest.mark.parametrize("name", PLOTS)
def test_the_smallest_fit(name):
    fit = true_fit(n_units=1, n_times=1 + (name == "switches"), n_states=1, n_rows=1, n_cols=1)
    assert faults(fullest_figure(name, fit)) == []


def test_groups_are_named_as_typed():
    fit = awkward_fit(n_units=20, n_states=10)
    y = fit.y.assign_coords({"$x$": ("unit", np.resize([*ROWS, *COLS], 20))})
    figure = figure_of(mv.plot_shares(fit, y, by="$x$", posterior=scattered_posterior(fit, 4)))
    assert faults(figure) == []
    assert {f"$x$ = {name}" for name in ROWS} <= svg_texts(figure)


def test_groups_of_states_fit_a_column_and_are_named_as_typed():
    fit = awkward_fit(n_units=100)
    names = np.repeat(["$5", "$6$", "$7", COLS[1]], [60, 1, 1, 38])
    ax = mv.plot_states(fit, fit.y.assign_coords({"$x$": ("unit", names)}), by="$x$", width=3.4)
    assert faults(ax.figure) == []
    assert len(ticks_of(ax.child_axes[0].yaxis)) == 3  # The two small groups have room for one.
    ax.set_ylim(65.5, 55.5)
    assert {"$x$", "$5", "$6$", "$7"} <= svg_texts(ax.figure)


def test_eight_classes_fit_a_column():
    fit = classed_fit(8, n_cols=2)
    fit = fit_at(fit.params, fit.y.assign_coords(row=ROWS, col=[COLS[0], "25-34"]))
    figure = figure_of(mv.plot_classes(fit, posterior=scattered_posterior(fit, 4), width=3.4))
    assert faults(figure) == []
    assert figure.get_figheight() < 9


def test_scales_are_legible_in_a_low_panel():
    _, ax = plt.subplots(figsize=(6, 1.6), layout="constrained")
    scale, _ = mv.plot_classes(classed_fit(4, ["scale"]), ax=ax)
    assert faults(scale.figure) == []
    assert any(text.get_text() for text in scale.get_yticklabels(minor=True))


def test_labels_are_saved_as_typed():
    assert {*ROWS, *COLS} <= svg_texts(figure_of(mv.plot_means(awkward_fit(n_units=2))))


def test_zooming_reveals_every_name_as_typed():
    fit = awkward_fit()
    _, (ax, twin) = plt.subplots(1, 2, sharey=True, figsize=(12, 3), layout="constrained")
    twin.tick_params(labelleft=True)
    mv.plot_states(fit, sort=False, ax=ax)
    assert 5 < len(ticks_of(ax.yaxis)) < 25
    ax.figure.set_figheight(7)
    ax.set(ylim=(139.5, 99.5), xlim=(9.5, 11.5))
    names = {*fit.y["unit"].values[100:140], *fit.y["time"].values[10:12]}
    assert names <= svg_texts(ax.figure)
    assert {text.get_parse_math() for text in twin.get_yticklabels()} == {False}


def test_numbers_give_way_in_a_small_panel_and_return_on_zooming():
    _, ax = plt.subplots(figsize=(2.5, 2.5), layout="constrained")
    mv.plot_transitions(true_fit(n_states=10), ax=ax)
    assert not set(ax.texts) & set(drawn_texts(ax.figure))
    ax.set(xlim=(1.5, 3.5), ylim=(3.5, 1.5))
    assert len(set(ax.texts) & set(drawn_texts(ax.figure))) == 4


def test_several_plots_in_one_figure(fit):
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    mv.plot_selection(mixed_selection(), ax=axes[0, 0])
    for name, ax in zip(("states", "means", "transitions"), axes.flat[1:], strict=True):
        plot(name, fit, ax=ax)
    assert faults(figure) == []


@pytest.mark.parametrize(
    ("times", "first"),
    [
        (pd.date_range("2020-01-31", periods=2), "2020-01-31"),
        (pd.period_range("2003Q1", periods=2, freq="Q"), "2003Q1"),
        (pd.date_range("2020-01-31 09:30", periods=2, freq="h"), "2020-01-31 09:30:00"),
    ],
)
def test_times_are_written_plainly(times, first):
    fit = true_fit(n_times=2)
    ax = mv.plot_states(fit, fit.y.assign_coords(time=times))
    assert ticks_of(ax.xaxis)[0] == first


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of .* is degenerate")
@pytest.mark.parametrize("n_states", [1, 10])
@pytest.mark.parametrize("panel", ["istat_unemployment", "eurostat_regions", "un_mortality"])
def test_real_panels(panel, n_states):
    transforms = {"eurostat_regions": lambda y: logit(y / 100), "un_mortality": np.log}
    y = transforms.get(panel, lambda y: y)(reference_panel(panel))
    fit = mv.fit(y, n_states, "VEV-EE", search="paper", tol=1e-5, random_seed=0)
    assert {name: faults(figure_of(plot(name, fit))) for name in PLOTS} == {n: [] for n in PLOTS}
