"""The states' colours are ordered, and stay apart in grey and to the colour-blind."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

import pm_mvhmm as mv
from tests.plots.looks import colour_at, drawn_texts, legend_of, plot
from tests.results.known import fit_at, mixed_selection, scalar_params, true_fit

# Machado, Oliveira and Fernandes (2009), at full severity. They act on linear RGB.
VISIONS = {
    "normal": np.eye(3),
    "protanopia": [
        [0.152286, 1.052583, -0.204868],
        [0.114503, 0.786281, 0.099216],
        [-0.003882, -0.048116, 1.051998],
    ],
    "deuteranopia": [
        [0.367322, 0.860646, -0.227968],
        [0.280085, 0.672501, 0.047413],
        [-0.011820, 0.042940, 0.968881],
    ],
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def xyz(colours, vision="normal"):
    """Return sRGB `colours` as shares of white's tristimulus values."""
    rgb = np.asarray(colours)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    return (linear @ np.transpose(VISIONS[vision])).clip(0, 1) @ TO_XYZ.T / TO_XYZ.sum(axis=1)


def cielab(colours, vision="normal"):
    shares = xyz(colours, vision)
    x, y, z = np.where(shares > (6 / 29) ** 3, np.cbrt(shares), shares * 841 / 108 + 4 / 29).T
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=1)


def shown_colours(n_states):
    return [
        line.get_color() for line in mv.plot_means(true_fit(0, 1, 1, n_states=n_states))[0].lines
    ]


def test_the_measure_on_known_colours():
    assert_allclose(cielab([[1, 1, 1], [1, 0, 0]]), [[100, 0, 0], [53.2, 80.1, 67.2]], atol=0.1)
    red_and_green = [[0.8, 0.3, 0.2], [0.45, 0.52, 0.15]]
    assert pdist(cielab(red_and_green, "deuteranopia")) < 10 < 50 < pdist(cielab(red_and_green))


@pytest.mark.parametrize(("n_states", "step"), [(2, 50), (4, 17), (8, 7)])
def test_states_darken_in_steps_that_everyone_sees(n_states, step):
    colours = shown_colours(n_states)
    for vision in VISIONS:
        assert np.diff(cielab(colours, vision)[:, 0]).max() < -step, vision
    contrast_with_white = 1.05 / (xyz(colours)[:, 1] + 0.05)
    assert contrast_with_white.min() > 2


def test_eight_states_have_eight_markers_which_all_plots_share():
    fit = true_fit(n_states=8, n_rows=1, n_cols=1)
    looks = [(line.get_marker(), *line.get_color()) for line in mv.plot_means(fit)[0].lines]
    assert len({marker for marker, *_ in looks}) == 8
    for name in ("means", "unit", "forecast", "residuals"):
        keys = [legend_of(axes)[f"State {k}"] for axes in [plot(name, fit)] for k in range(8)]
        assert [(key.get_marker(), *key.get_color()) for key in keys] == looks


def test_areas_of_many_states_carry_their_numbers():
    paths = np.array([[0, 0, 5], [0, 0, 5], [7, 3, np.nan]])
    params = scalar_params([1 / 8] * 8, np.full((8, 8), 1 / 8), 10 * np.arange(8))
    fit = fit_at(params, 10 * paths[..., None, None])
    ax = mv.plot_states(fit, sort=False)
    numbers = {t.get_position(): t.get_text() for t in drawn_texts(ax.figure) if t in ax.texts}
    assert numbers == {(0.5, 0.5): "0", (2, 0.5): "5", (0, 2): "7", (1, 2): "3"}
    (ax,) = plot("map", fit, times=1)
    numbers = {t.get_position(): t.get_text() for t in drawn_texts(ax.figure) if t in ax.texts}
    assert numbers == {(0.5, 0.5): "0", (1.5, 0.5): "0", (2.5, 0.5): "3"}


def test_other_scales_read_in_grey_and_have_no_states_colour(fit):
    states = cielab(shown_colours(8))
    for ax in (mv.plot_transitions(fit), mv.plot_selection(mixed_selection())):
        shades = cielab(ax.images[0].cmap(np.linspace(0, 1, 20)))
        assert abs(np.sign(np.diff(shades[:, 0])).sum()) == 19
        assert cdist(shades, states).min() > 20


def test_a_negative_covariance_shows_its_sign_without_colour():
    fit = true_fit(n_states=1, n_rows=2, n_cols=9)
    (rows,), (cols,) = mv.plot_covariances(fit)
    is_negative = fit.params["col_cov"].values[0] < 0
    (dashes,) = (each for each in cols.collections if isinstance(each, LineCollection))
    assert_array_equal(
        np.mean(dashes.get_segments(), axis=1)[:, ::-1].round(), np.argwhere(is_negative)
    )
    assert len(set(rows.texts) & set(drawn_texts(rows.figure))) == 4
    row, col = np.argwhere(is_negative)[0]
    near = [colour_at(cols, col, row + dy)[:3].sum() for dy in np.linspace(-0.2, 0.2, 21)]
    assert np.ptp(near) > 0.5
