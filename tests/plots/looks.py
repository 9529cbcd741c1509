"""What a reader would see in a figure: the texts that are really drawn, and where."""

from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from matplotlib.legend import Legend
from matplotlib.text import Annotation, Text

import pm_mvhmm as mv
from tests.models import random_params, with_classes
from tests.results.known import fit_at

ONE_PANEL = ("states", "transitions", "switches", "shares")
PLOTS = (*ONE_PANEL, "means", "covariances", "forecast", "unit", "residuals", "map")
WITH_INTERVALS = ("transitions", "switches", "shares", "means", "covariances", "forecast", "unit")


def drawn_texts(figure):
    """Draw `figure`, and return each text that was drawn, with its box in pixels."""
    found, draw = {}, Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            found[text] = text.get_window_extent(renderer).frozen()

    with patch.object(Text, "draw", record):
        figure.canvas.draw()
    return found


def faults(figure):
    """List what overlaps, leaves the figure or lies over another's panel, and tiny text."""
    boxes = {text: box.padded(-0.5) for text, box in drawn_texts(figure).items()}
    assert boxes, "The figure has no text to check."
    texts, corners = list(boxes), np.array([box.extents for box in boxes.values()])
    is_before = (corners[:, None, :2] <= corners[:, 2:]).all(axis=2)
    found = [
        f"{texts[one].get_text()!r} overlaps {texts[other].get_text()!r}"
        for one, other in np.argwhere(np.triu(is_before & is_before.T, 1))
    ]
    panels = [each for ax in figure.axes for each in (ax, *ax.child_axes)]
    inside = {text: ax for ax in panels for text in ax.texts if not isinstance(text, Annotation)}
    areas = {ax: ax.bbox.frozen() for ax in panels}
    for text, box in boxes.items():
        if not all(figure.bbox.contains(*corner) for corner in box.corners()):
            found.append(f"{text.get_text()!r} is cut off")
        if any(inside.get(text) is not ax and area.overlaps(box) for ax, area in areas.items()):
            found.append(f"{text.get_text()!r} lies over a panel")
        if text.get_fontsize() < (6 if text in inside else 7):
            found.append(f"{text.get_text()!r} is too small")
    pairs = combinations(areas.values(), 2)
    return found + ["Two panels overlap" for one, other in pairs if one.fully_overlaps(other)]


def ticks_of(axis):
    """Return the label at each position, as last drawn."""
    return {
        round(at): text.get_text()
        for at, text in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    }


def legend_of(axes):
    (legend,) = figure_of(axes).findobj(Legend)
    texts = [text.get_text() for text in legend.get_texts()]
    return dict(zip(texts, legend.legend_handles, strict=True))


def heading_of(axes):
    return figure_of(axes).get_suptitle()


def mean_of(draws):
    return draws.mean(["chain", "draw"]).to_numpy()


def bounds_of(draws, prob=0.9):
    return draws.quantile([0.5 - prob / 2, 0.5 + prob / 2], ("chain", "draw")).to_numpy()


def ends_of(vlines):
    return np.array(vlines.get_segments())[:, :, 1].T


def figure_of(axes):
    return np.ravel(axes)[0].figure


def classed_fit(n_classes, effects=("level", "scale"), **model):
    """Return a fit with classes, whose parameters are those that its panel was drawn from."""
    params = with_classes(random_params(0, **model), 0, n_classes, effects)
    return fit_at(params, mv.simulate(params, 20, 6, random_seed=0)["y"])


def scattered_posterior(fit, n_draws=40, seed=0):
    """Return a stand-in for a posterior: valid parameters that scatter about those of `fit`."""
    rng, params = np.random.default_rng(seed), fit.params
    draws = params.expand_dims(chain=2, draw=n_draws // 2).copy(deep=True)
    draws["mean"] = draws["mean"] + rng.normal(0, 0.1, draws["mean"].shape)
    factors = np.linspace(0.8, 1.1, n_draws).reshape(2, -1)  # One a draw keeps shared slopes equal.
    for name in {"slope", "lag_slope", "row_lag", "col_lag", "class_level"} & set(params):
        draws[name] = draws[name] * xr.DataArray(factors, dims=("chain", "draw"))
    weights = draws["transition"].copy(data=rng.gamma(50 * draws["transition"] + 0.1))
    draws["transition"] = weights / weights.sum("next_state")
    for name in ("row_cov", "col_cov"):
        sd = rng.lognormal(0, 0.1, draws[name].shape[:-1])
        cov = draws[name] * (sd[..., None] * sd[..., None, :])
        draws[name] = cov * (1 + 0.1 * rng.random((*sd.shape, 1)) * np.eye(sd.shape[-1]))
    return xr.DataTree.from_dict({"posterior": draws})


def squares(units):
    """Return a GeoDataFrame in which the i-th unit is the square from (i mod 5, i div 5)."""
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    row, col = np.divmod(np.arange(len(units)), 5)
    return geopandas.GeoDataFrame(geometry=shapely.box(col, row, col + 1, row + 1), index=units)


def plot(name, fit, **options):
    """Call any plot of a fit with its defaults."""
    shapes = [squares(fit.y.get_index("unit"))] if name == "map" else []
    return getattr(mv, f"plot_{name}")(fit, *shapes, **options)


def colour_at(ax, x, y):
    """Return the RGBA colour of the pixel at a point of the data, as last drawn."""
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())
    across, up = ax.transData.transform((x, y))
    return pixels[len(pixels) - 1 - int(up), int(across)] / 255
