"""Estimates and intervals along the rows or columns of a matrix: a series by state or class."""

from collections.abc import Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from pm_mvhmm.plots.colours import Palette, text_colour
from pm_mvhmm.plots.inputs import interval_name
from pm_mvhmm.plots.subplots import Layout
from pm_mvhmm.plots.text import POINTS_PER_INCH, text_inches
from pm_mvhmm.plots.tick_labels import label_axis, thin_log_labels, turn_if_crowded

# States stand side by side, so that their intervals do not hide each other.
_DODGE: Final = 0.12  # the most between neighbours
_JOINED_SPREAD: Final = 0.45  # the most over all states, where more would distort their lines
_SPREAD: Final = 0.75
_FEW: Final = 4  # subplots
_POINT: Final = 0.055  # inches that a marker needs beside the next
_SPARE: Final = 0.4  # inches for long numbers on the left, lest they crowd out a category's name
_MARGIN: Final = 0.6  # inches, for the labels on the left of a subplot


class Profile(NamedTuple):
    """What one subplot shows."""

    title: str
    ticks: list[str]
    layers: np.ndarray  # (layer, series or 1, position) the estimate, and then any two bounds
    extent: tuple[float, float]  # the values that its axis must cover
    is_joined: bool = True  # whether lines connect the points
    along: str = ""  # the name of the horizontal axis
    is_by_series: bool = False  # whether each series has one value, at a tick of its own

    def of_effect(self, name: str) -> "Profile":
        """Return the same with the `name` of an effect in its title, and with 0 on its axis."""
        title = f"{name}: {self.title}" if self.title else name
        return self._replace(title=title, extent=(min(self.extent[0], 0), max(self.extent[1], 0)))


def profiles_of(layers: np.ndarray, titles: list[str], ticks: list[str]) -> list[Profile]:
    """Split (layer, series, title, tick) values into subplots that have one scale."""
    extent = np.nanmin(layers), np.nanmax(layers)
    return [Profile(title, ticks, layers[:, :, at], extent) for at, title in enumerate(titles)]


def along_longer_side(layers: np.ndarray, rows: list[str], cols: list[str]) -> list[Profile]:
    """Split (layer, series, row, col) values by row, or by column if those are fewer."""
    if len(rows) > len(cols):
        return profiles_of(layers.swapaxes(2, 3), cols, rows)
    return profiles_of(layers, rows, cols)


def draw_profiles(
    layout: Layout, profiles: Sequence[Profile], palette: Palette, label: str, prob: float
) -> np.ndarray:
    """Draw each of the `profiles` in a subplot of its own, and return those."""
    axes = _subplots(layout, profiles)
    inches = layout.each - _MARGIN * layout.scale
    for ax, profile in zip(axes, profiles, strict=True):
        _draw_profile(ax, profile, palette, inches * POINTS_PER_INCH)
        ticks = layout.fitted(profile.ticks)
        label_axis(ax.xaxis, ticks)
        turn_if_crowded(ax.xaxis, ticks, inches - _SPARE * layout.scale, len(ticks))
        layout.title(ax, profile.title, _MARGIN)
    layout.finish(_keys(profiles, palette, prob), label)
    return axes


def mark_no_effect(ax: Axes, value: float = 0) -> None:
    """Draw a line behind the series, at the `value` that changes nothing."""
    ax.axhline(value, color="grey", lw=0.7, zorder=1)


def _subplots(layout: Layout, profiles: Sequence[Profile]) -> np.ndarray:
    for_points = max(each.layers[0].size for each in profiles) * _POINT
    for_names = max((text_inches(each.ticks, 10) + 0.1) * len(each.ticks) for each in profiles)
    is_many = len(profiles) > _FEW  # Then turning the names is better than a very tall figure.
    least = np.clip(max(for_points, 0 if is_many else for_names), 1.3, 3) + _MARGIN
    ideal = np.clip(max(1.3 * for_points, for_names + _SPARE), 3, 5) + _MARGIN
    layout.divide(len(profiles), 2 if ideal > 4.5 else 3, least, ideal)
    tallest = 1.5 if len(profiles) > 2 * layout.across else 2.3 if layout.is_narrow else 2.8
    height = np.clip(0.7 * layout.each, 1.2 * layout.scale, tallest * layout.scale)
    return layout.grid((len(profiles),), height)


def _draw_profile(ax: Axes, profile: Profile, palette: Palette, points: float) -> None:
    """Draw on an axis that is about this many `points` long."""
    estimate, *bounds = profile.layers
    n_series, n_positions = estimate.shape
    spread = _JOINED_SPREAD * bool(bounds) if profile.is_joined else _SPREAD
    step = min(_DODGE, spread / n_series)
    size = np.clip(0.3 * points / n_positions, 2.8, 4.2)
    for k in range(n_series):
        shift = k if profile.is_by_series else step * (k - (n_series - 1) / 2)
        x = np.arange(n_positions) + shift
        style = palette.style(k, size) if n_series == len(palette.colours) else _shared_style()
        line = "-" if profile.is_joined else "none"
        style.setdefault("label", f"{palette.name} {k}")
        ax.plot(x, estimate[k], ls=line, lw=0.9, **style)
        if bounds:
            ax.vlines(x, bounds[0][k], bounds[1][k], color=style["color"], lw=1)
    ax.update_datalim([(0, value) for value in profile.extent])
    ax.set(xlim=(-0.5, len(profile.ticks) - 0.5), xlabel=profile.along)
    ax.callbacks.connect("ylim_changed", thin_log_labels)


def _shared_style() -> dict[str, Any]:
    """Hollow, since black would pass for the last state."""
    return {"color": text_colour(), "marker": "o", "ms": 4, "mfc": "white", "label": "All states"}


def _keys(profiles: Sequence[Profile], palette: Palette, prob: float) -> list[Line2D]:
    counts, n_series = {each.layers.shape[1] for each in profiles}, len(palette.colours)
    keys = palette.legend_keys() if n_series in counts else []
    if counts - {n_series}:
        keys.append(Line2D([], [], ls="none", **_shared_style()))
    if len(profiles[0].layers) > 1:
        name = interval_name(prob)
        keys.append(Line2D([], [], color=text_colour(), ls="none", marker="|", ms=8, label=name))
    return keys
