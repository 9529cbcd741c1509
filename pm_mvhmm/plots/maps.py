"""Maps of the states. They call methods of the user's shapes, so GeoPandas is not imported."""

from typing import Any, Final

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba

from pm_mvhmm.panel.dims import TIME, UNIT
from pm_mvhmm.plots.colours import MOST_BY_COLOUR_ALONE, NEUTRAL, NO_DATA, area_keys, colours_of
from pm_mvhmm.plots.heatmap import number_states
from pm_mvhmm.plots.inputs import evaluated, label_positions, scored_states
from pm_mvhmm.plots.subplots import AxesLike, Layout, require_few_subplots
from pm_mvhmm.plots.text import as_text
from pm_mvhmm.results import Fit
from pm_mvhmm.support.messages import show, show_some, suggest, warn

_DEFAULT_TIMES: Final = 4
_MAP_AREA: Final = 9  # square inches
_MOST_NUMBERED: Final = 400  # More shapes would be too small for their numbers.


def plot_map(
    fit: Fit,
    shapes: Any,
    times: Any = None,
    *,
    on: str | None = None,
    y: Any = None,
    width: float | None = None,
    ax: AxesLike = None,
) -> np.ndarray:
    """Colour each unit's shape by its decoded state, in one map for each time.

    A shape is blank where its unit has no observed cell, or is not in the panel. It is grey
    where the matrix lacks its lags or covariates. There is a warning if any units have no shape.

    Parameters
    ----------
    fit : Fit
    shapes : geopandas.GeoDataFrame or GeoSeries
        Polygons, points or lines, in the projection to draw. A unit may have several.
    times : label or sequence of labels, optional
        By default, up to four, spread from the first to the last.
    on : str, optional
        The column of `shapes` that holds the units' labels. By default, its index.
    y : DataArray or array_like, optional
        A panel to decode. By default, the fitted one.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes or sequence of Axes, optional
        One for each time, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (time,)
    """
    layout, (panel, decoded, unscored) = Layout(ax, width), scored_states(evaluated(fit, y))
    spread = np.unique(np.linspace(0, panel.sizes[TIME] - 1, _DEFAULT_TIMES).round().astype(int))
    chosen = list(spread) if times is None else label_positions(panel, TIME, times)
    require_few_subplots(len(chosen), "Choose fewer `times`.")
    shapes = _drawable(shapes)
    units = _units_of(shapes, on, panel.get_index(UNIT))
    states = decoded[:, chosen].filled(-1)[units]
    states[units < 0] = -1
    is_unscored = unscored[:, chosen][units] & (units >= 0)[:, None]
    colours = colours_of(states, fit.n_states, NO_DATA)
    colours[is_unscored] = to_rgba(NEUTRAL)

    axes = _subplots(layout, shapes, len(chosen))
    _draw_shapes(axes, shapes.geometry, colours)
    if fit.n_states > MOST_BY_COLOUR_ALONE and len(shapes) <= _MOST_NUMBERED:
        _number_shapes(axes, shapes.geometry, states, fit.n_states)
    for subplot, title in zip(axes, as_text(panel.get_index(TIME)[chosen]), strict=True):
        layout.title(subplot, title, margin=0.1)
        subplot.set_axis_off()
        if len(subplot.get_shared_x_axes().get_siblings(subplot)) == 1:
            # Shrinking the axes to fit the map would upset the figure's layout.
            subplot.set_adjustable("datalim")
    has_gaps = bool(((states < 0) & ~is_unscored).any())
    layout.finish(area_keys(fit.n_states, has_gaps, bool(is_unscored.any())))
    return axes


def _drawable(shapes: Any) -> Any:
    if not hasattr(shapes, "total_bounds"):
        raise TypeError(
            f"`shapes` must be a GeoDataFrame with a geometry column, not {type(shapes).__name__}. "
            "GeoPandas comes with the extra pm-mvhmm[maps]."
        )
    return shapes[~(shapes.geometry.isna() | shapes.geometry.is_empty).to_numpy()]


def _units_of(shapes: Any, on: str | None, units: pd.Index) -> np.ndarray:
    """Return the position of each shape's unit, or −1."""
    columns = [name for name in getattr(shapes, "columns", ()) if name != shapes.geometry.name]
    if on is not None and on not in columns:
        raise ValueError(
            f"`shapes` has no column {show(on)}. It has {show_some(columns, 12) or 'none'}."
            f"{suggest(on, columns)}"
        )
    keys = shapes.index if on is None else pd.Index(shapes[on])
    found = _match(keys, units)
    if (found < 0).all():
        matches = {name: (_match(pd.Index(shapes[name]), units) >= 0).sum() for name in columns}
        best = max(matches, key=matches.__getitem__, default=None)
        raise ValueError(
            f"No shape matches a unit. The {'index' if on is None else f'column {show(on)}'} of "
            f"`shapes` has {show_some(keys) or 'no shapes'}, but the units are {show_some(units)}."
            + (f" Try on={show(best)}." if matches.get(best) else "")
        )
    if len(absent := units.delete(found[found >= 0])):
        warn(f"The map leaves out the units that have no shape: {show_some(absent)}.")
    return found


def _match(keys: pd.Index, units: pd.Index) -> np.ndarray:
    """Match by text, as files often hold numbers that way, or else by value, as 1.0 is 1."""
    by_value, by_text = (
        {label: at for at, label in enumerate(labels)} for labels in (units, as_text(units))
    )
    pairs = zip(keys, as_text(keys), strict=True)
    found = [
        by_text.get(text, by_value.get(key, -1) if np.isscalar(key) else -1) for key, text in pairs
    ]
    return np.array(found, dtype=int)


def _subplots(layout: Layout, shapes: Any, n_maps: int) -> np.ndarray:
    west, south, east, north = shapes.total_bounds
    width, height = east - west, north - south
    if shapes.crs is not None and shapes.crs.is_geographic:
        width *= np.cos(np.radians((south + north) / 2))
    ratio = np.clip(width / height, 1 / 3, 3) if width and height else 1
    ideal = np.sqrt(_MAP_AREA * ratio)
    layout.divide(n_maps, 2 if ratio > 1.3 else 4, ideal / 2, ideal + 0.1)
    return layout.grid((n_maps,), (min(layout.each, 1.3 * ideal) - 0.1) / ratio)


def _draw_shapes(axes: np.ndarray, geometry: Any, colours: np.ndarray) -> None:
    """Draw `geometry` in (shape, time, RGBA) `colours`. A line has only an edge to colour."""
    is_line = geometry.geom_type.str.contains("Line").to_numpy()
    for at, ax in enumerate(axes):
        if not is_line.all():
            geometry[~is_line].plot(
                ax=ax, color=colours[~is_line, at], edgecolor="dimgrey", linewidth=0.25
            )
        if is_line.any():
            geometry[is_line].plot(ax=ax, color=colours[is_line, at])


def _number_shapes(axes: np.ndarray, geometry: Any, states: np.ndarray, n_states: int) -> None:
    """Write the (shape, time) `states` on the shapes that have an area."""
    places = [(shape.representative_point(), shape) for shape in geometry]
    # A digit that fits a square of this side lies within the shape, clear of its neighbours'.
    sides = [1.7 * shape.boundary.distance(at) if shape.area else 0 for at, shape in places]
    for ax, own in zip(axes, states.T, strict=True):
        areas = zip(own, places, sides, strict=True)
        number_states(ax, [(k, (at.x, at.y), (s, s)) for k, (at, _), s in areas if s], n_states)
