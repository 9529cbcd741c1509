"""What a reader would see in a figure: the texts that are really drawn, and where."""

from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

import pm_mvhmm as mv

ONE_PANEL = ("states", "transitions", "switches")
PLOTS = (*ONE_PANEL, "means", "covariances", "forecast", "residuals", "map")
WITH_INTERVALS = ("transitions", "switches", "means", "covariances", "forecast")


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
    """List the texts that overlap each other, leave the figure, or lie over another's panel."""
    boxes = {text: box.padded(-0.5) for text, box in drawn_texts(figure).items()}
    assert boxes, "The figure has no text to check."
    found = [
        f"{one.get_text()!r} overlaps {other.get_text()!r}"
        for one, other in combinations(boxes, 2)
        if boxes[one].overlaps(boxes[other])
    ]
    for text, box in boxes.items():
        if not all(figure.bbox.contains(*corner) for corner in box.corners()):
            found.append(f"{text.get_text()!r} is cut off")
        if any(text not in ax.texts and ax.bbox.overlaps(box) for ax in figure.axes):
            found.append(f"{text.get_text()!r} lies over a panel")
    return found


def ticks_of(axis):
    """Return the label at each position, as last drawn."""
    return {
        round(at): text.get_text()
        for at, text in zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=True)
    }


def legend_of(axes):
    (legend,) = (ax.get_legend() for ax in np.ravel(axes) if ax.get_legend())
    texts = [text.get_text() for text in legend.get_texts()]
    return dict(zip(texts, legend.legend_handles, strict=True))


def figure_of(axes):
    return np.ravel(axes)[0].figure


def scattered_posterior(fit, n_draws=40, seed=0):
    """Return a stand-in for a posterior: valid parameters that scatter about those of `fit`."""
    rng, params = np.random.default_rng(seed), fit.params
    draws = params.expand_dims(chain=2, draw=n_draws // 2).copy(deep=True)
    draws["mean"] = draws["mean"] + rng.normal(0, 0.1, draws["mean"].shape)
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
