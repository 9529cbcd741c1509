"""Classes and groups of units in the plots."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.plots.looks import (
    PLOTS,
    WITH_INTERVALS,
    bounds_of,
    classed_fit,
    ends_of,
    heading_of,
    legend_of,
    mean_of,
    plot,
    scattered_posterior,
    ticks_of,
)

SCALE, SHARE = "Scale of covariance", "Share of units"


def drawn(ax, n_classes=3):
    return np.squeeze([line.get_ydata() for line in ax.lines[:n_classes]])


def groups_of(ax):
    """Return the units between each two separators, under the name that stands beside them."""
    ax.figure.canvas.draw()
    units, names = list(ticks_of(ax.yaxis).values()), ticks_of(ax.child_axes[0].yaxis)
    edges = [int(line.get_ydata()[0] + 0.5) for line in ax.lines]
    blocks = np.split(units, edges)
    return {name: list(blocks[np.searchsorted(edges, at, "right")]) for at, name in names.items()}


def test_levels_scales_and_shares(classed):
    *levels, scale, share = axes = mv.plot_classes(classed, cols=["$35+", "<25"])
    params = classed.params.sel(col=["$35+", "<25"])
    assert [ax.get_title() for ax in axes] == ["Level: women", "Level: men", SCALE, SHARE]
    assert_array_equal([drawn(ax) for ax in levels], params["class_level"].transpose("row", ...))
    assert_array_equal(drawn(scale), params["class_scale"])
    assert_array_equal(drawn(share), params["class_prob"])
    assert [line.get_xdata().item() for line in share.lines] == [0, 1, 2]
    assert [ax.lines[-1].get_ydata()[0] for ax in axes[:3]] == [0, 0, 1]
    assert (scale.get_yscale(), share.get_ylim()[0]) == ("log", 0)
    assert list(legend_of(axes)) == ["Class 0", "Class 1", "Class 2"]


def test_intervals(classed):
    posterior = scattered_posterior(classed, 8)
    level, scale, share = mv.plot_classes(classed, rows="men", posterior=posterior, prob=0.8)
    draws = posterior["posterior"]["class_level"].sel(row="men")
    assert_allclose(drawn(level), mean_of(draws))
    assert_allclose(np.stack([*map(ends_of, level.collections)], 1), bounds_of(draws, 0.8))
    assert len(scale.collections) == len(share.collections) == 3
    assert "80% interval" in legend_of(level)


@pytest.mark.parametrize(("effect", "title"), [("level", "Level"), ("scale", SCALE)])
def test_one_effect_in_one_cell(effect, title):
    fit = classed_fit(2, [effect], n_rows=1, n_cols=1)
    axes = mv.plot_classes(fit)
    assert [ax.get_title() for ax in axes] == [title, SHARE]
    assert_array_equal(drawn(axes[0], 2), fit.params[f"class_{effect}"].squeeze())
    assert ticks_of(axes[0].xaxis) == {0: "0", 1: "1"}


@pytest.mark.parametrize("sort", [True, False])
def test_states_by_class_keep_their_order_within_each(classed, sort):
    order = list(ticks_of(mv.plot_states(classed, sort=sort).yaxis).values())
    ax, likeliest = (
        mv.plot_states(classed, by="unit_class", sort=sort),
        classed.class_probs().idxmax("unit_class").to_series(),
    )
    expected = {f"Class {g}": [unit for unit in order if likeliest[unit] == g] for g in range(3)}
    assert groups_of(ax) == expected
    shown = classed.decode().sel(unit=np.concatenate(list(expected.values())))
    assert_array_equal(ax.images[0].get_array(), shown)


def test_a_class_without_units_is_no_group(classed):
    y = classed.y[classed.class_probs().idxmax("unit_class").to_numpy() > 0]
    assert list(groups_of(mv.plot_states(classed, y, by="class"))) == ["Class 1", "Class 2"]


def test_a_coordinate_with_the_name_of_the_classes(fit, classed):
    own = dict.fromkeys(["class", "unit_class"], ("unit", ["b", "a", "b"]))
    y, expected = classed.y[:3].assign_coords(own), {"a": ["Forlì 1"], "b": ["Forlì 0", "Forlì 2"]}
    assert groups_of(mv.plot_states(classed, y, by="class", sort=False)) == expected
    assert groups_of(mv.plot_states(fit, y, by="unit_class", sort=False)) == expected
    assert "a" not in groups_of(mv.plot_states(classed, y, by="unit_class"))


def test_a_unit_is_headed_by_its_class(classed):
    probs = classed.class_probs().sel(unit="Forlì 4").to_numpy()
    axes = mv.plot_unit(classed, "Forlì 4", rows="men", cols="<25")
    assert heading_of(axes) == f"Forlì 4: class {probs.argmax()} (prob. {probs.max():.2f})"


@pytest.mark.parametrize("name", PLOTS)
def test_every_plot_takes_classes(name):
    fit = classed_fit(2, n_rows=1, n_cols=1)
    options = {"posterior": scattered_posterior(fit, 2)} if name in WITH_INTERVALS else {}
    assert all(ax.has_data() for ax in np.ravel(plot(name, fit, **options)))


def test_bad_arguments_leave_no_figure(fit, classed):
    with pytest.raises(ValueError, match=r"only one class.*`n_classes`"):
        mv.plot_classes(fit)
    with pytest.raises(ValueError, match="no row 'boys'"):
        mv.plot_classes(classed, rows="boys")
    with pytest.raises(ValueError, match="`prob` must be a probability"):
        mv.plot_classes(classed, prob=90)
    with pytest.raises(ValueError, match=r"by='class'.* has only one.*`n_classes`"):
        mv.plot_states(fit, by="class")
    with pytest.raises(ValueError, match="no coordinate 'region' for `by`"):
        mv.plot_states(classed, by="region")
    with pytest.raises(TypeError, match="`by` must be the name of a coordinate"):
        mv.plot_states(classed, by=np.zeros(20))
    assert plt.get_fignums() == []
