"""Every plot at the width of a journal's column, on simulated panels of three awkward shapes."""

from functools import cache

import numpy as np
import pytest
from matplotlib import pyplot as plt

import pm_mvhmm as mv
from tests.models import random_params, simulate_with_covariates, with_logits, with_regression
from tests.plots.looks import (
    PLOTS,
    WITH_INTERVALS,
    drawn_texts,
    faults,
    figure_of,
    legend_of,
    plot,
    scattered_posterior,
)
from tests.results.known import fit_at, mixed_selection

LABELS = {
    "provinces": {
        "time": range(2018, 2022),
        "row": ["F", "M"],
        "col": ["15-24", "25-34", "35-49", "50-74"],
    },
    "crimes": {
        "time": range(2000, 2011),
        "row": [0],
        "col": ["aggravated assault", "burglary", "homicide", "larceny", "motor", "robbery"],
    },
    "ages": {
        "time": [f"{year}-{year + 5}" for year in range(1950, 2020, 5)],
        "row": ["F", "M"],
        "col": [0, 1, *range(5, 105, 5)],
    },
}


@cache
def simulated(panel, n_states):
    labels = LABELS[panel]
    n_times, *shape = map(len, labels.values())
    params = with_regression(random_params(0, n_states, *shape), lags=1)
    params = with_logits(params, 0, transition_covariates=["income"])
    y = simulate_with_covariates(params, 20, n_times, 0)["y"]
    units = [f"Democratic People's Republic of Somewhere {i}" for i in range(20)]
    regions = ("unit", np.resize(["North", "Centre", "South and the islands"], 20))
    return fit_at(params, y.assign_coords(unit=units, region=regions, **labels))


def draw(name, fit, **options):
    if name in (*WITH_INTERVALS, "slopes", "effects", "groups"):
        options["posterior"] = scattered_posterior(fit, 2)
    if name in ("means", "forecast", "unit"):
        options |= {"transform": np.exp, "label": "Deaths per 100,000 residents"}
    if name in ("forecast", "unit"):
        options |= {"steps": 3, "covariates": {"income": 0.0}, "cols": fit.y["col"][:3]}
    if name == "groups":
        return figure_of(plot("shares", fit, by="region", **options))
    if name == "effects":
        return figure_of(plot("transitions", fit, covariate="income", **options))
    return figure_of(plot(name, fit, **options))


CASES = [
    *(("ages", 8, name) for name in (*PLOTS, "slopes", "effects", "groups")),
    *(("crimes", 8, name) for name in ("means", "slopes", "covariances", "unit")),
    *(("provinces", 2, name) for name in ("means", "transitions", "covariances", "unit")),
]


@pytest.mark.parametrize(("panel", "n_states", "name"), CASES)
def test_a_plot_fits_a_column(panel, n_states, name):
    figure = draw(name, simulated(panel, n_states), width=3.4)
    assert faults(figure) == []
    assert figure.get_figwidth() == 3.4
    assert figure.get_figheight() < 9


@pytest.mark.parametrize(
    ("name", "height"),
    [
        ("means", 3.4),
        ("states", 3),
        ("transitions", 3.4),
        ("unit", 5),
        ("shares", 2.6),
        ("groups", 4),
    ],
)
def test_a_plot_fits_the_users_own_column(name, height):
    _, ax = plt.subplots(figsize=(3.4, height), layout="constrained")
    assert faults(draw(name, simulated("provinces", 8), ax=ax)) == []


def test_a_selection_fits_a_column():
    assert faults(mv.plot_selection(mixed_selection(), width=3.4).figure) == []


@pytest.mark.parametrize("name", ["states", "means", "unit", "groups"])
def test_a_plot_that_shares_a_figure_keeps_its_legend_by_its_own_panels(name):
    figure, (ax, below) = plt.subplots(2, figsize=(3.4, 8), height_ratios=(3, 1))
    figure.set_layout_engine("constrained")
    draw(name, simulated("provinces", 8), ax=ax)
    assert faults(figure) == []
    boxes = {text.get_text(): box for text, box in drawn_texts(figure).items()}
    assert "State 7" in legend_of(below)
    assert all(boxes[key].y0 > below.bbox.y1 for key in legend_of(below))


def test_the_users_own_title_stays():
    figure, ax = plt.subplots(figsize=(3.4, 5.5), layout="constrained")
    figure.suptitle("Mine")
    draw("unit", simulated("provinces", 2), ax=ax)
    assert faults(figure) == []
    texts = " ".join(text.get_text() for text in drawn_texts(figure))
    assert "Mine" in texts
    assert "Somewhere" in texts


def test_a_legend_that_was_removed_stays_away(fit):
    figure = mv.plot_switches(fit).figure
    figure.legends[0].remove()
    assert "Decoded" not in [text.get_text() for text in drawn_texts(figure)]


def test_text_is_eight_points_unless_the_user_chose_a_size(fit):
    assert mv.plot_switches(fit, width=3.4).xaxis.label.get_fontsize() == 8
    with plt.rc_context({"font.size": 9}):
        assert mv.plot_switches(fit, width=3.4).xaxis.label.get_fontsize() == 9


@pytest.mark.parametrize("width", [85, 0, np.nan, "3.4"])
def test_a_width_is_in_inches(fit, width):
    with pytest.raises(ValueError, match="`width` must be a number of inches"):
        mv.plot_means(fit, width=width)
    assert plt.get_fignums() == []


def test_a_width_is_for_a_new_figure(fit):
    with pytest.raises(ValueError, match="either it or `ax`"):
        mv.plot_states(fit, width=3.4, ax=plt.subplots()[1])
