"""One unit's series and forecast, cell by cell, which `plot_unit` and `plot_forecast` both show."""

from itertools import product
from typing import Any, Final, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from pm_mvhmm.panel.dims import COL, ROW, TIME, UNIT
from pm_mvhmm.panel.given_covariates import of_units
from pm_mvhmm.plots.colours import NEUTRAL, marker_keys, scatter_states, text_colour
from pm_mvhmm.plots.inputs import (
    Transform,
    cell_positions,
    evaluated,
    interval_ends,
    interval_name,
    label_positions,
    require_fit,
    side_names,
    transformed,
)
from pm_mvhmm.plots.subplots import Layout, require_few_subplots
from pm_mvhmm.plots.text import POINTS_PER_INCH, as_text
from pm_mvhmm.plots.tick_labels import label_axis, thin_log_labels, turn_if_crowded
from pm_mvhmm.results import Fit
from pm_mvhmm.results.averages import average_of
from pm_mvhmm.results.draws import are_refits, matched_draws
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.forecast import mixtures
from pm_mvhmm.results.forecast.offset import labelled_offset
from pm_mvhmm.support.arguments import whole_number

_MARGIN: Final = 0.6  # inches, for the labels on the left of a subplot
_FEWEST_TIMES: Final = 3  # labels that a time axis needs, to be read


class Series(NamedTuple):
    """The part of a unit's series that is shown."""

    panel: xr.DataArray
    place: list[int]  # the position of the one unit
    cells: dict[str, list[int]]  # the positions of the rows and columns shown
    past: np.ndarray  # (time, row, col)
    ahead: np.ndarray  # (3, step, row, col) the lower bound, the median and the upper bound
    probs_ahead: np.ndarray  # (step, state)

    @property
    def whole(self) -> xr.DataArray:
        """The unit's own panel, with all its times and cells."""
        return self.panel.isel({UNIT: self.place})

    @property
    def ticks(self) -> list[str]:
        """The name of each time and step."""
        times = as_text(self.panel.get_index(TIME)[-len(self.past) :])
        return times + [f"+{step + 1}" for step in range(len(self.probs_ahead))]

    def with_forecast(
        self, fit: Fit, steps: int, prob: float, posterior: Any, covariates: Any, offset: Any
    ) -> "Series":
        """Return the same with `steps` to come."""
        (low, high), steps = interval_ends(prob), whole_number(steps, "steps")
        fitted = require_fit(fit)
        future = of_units(covariates, self.panel, fitted.model.terms.names, steps, self.place)
        # By label, it then serves this one unit too.
        offset = None if offset is None else labelled_offset(offset, self.panel, steps)
        forecast = mixtures.forecast(
            fitted, steps, self.whole, [low, 0.5, high], posterior, future, offset, 0
        )
        ahead = forecast["quantiles"].isel(self.cells).to_numpy()[:, 0]
        return self._replace(ahead=ahead, probs_ahead=forecast["state_probs"].to_numpy()[0])

    def in_units(self, transform: Transform) -> "Series":
        """Return the same in the data's own units."""
        values = transformed(transform, np.concatenate([self.past, *self.ahead]))
        past, ahead = np.split(values, [len(self.past)])
        return self._replace(past=past, ahead=np.sort(ahead.reshape(self.ahead.shape), axis=0))


def choose_series(fit: Fit, y: Any, unit: Any, rows: Any, cols: Any, history: Any) -> Series:
    """Find a unit, its cells and its last `history` times, as yet without a forecast."""
    panel = evaluated(fit, y).panel
    fullest = panel.count((TIME, ROW, COL)).to_numpy().argmax()
    place = [int(fullest)] if unit is None else label_positions(panel, UNIT, unit)
    if len(place) > 1:
        raise ValueError(f"`unit` must be one label, not {unit!r}.")
    cells = cell_positions(panel, rows, cols)
    require_few_subplots(len(cells[ROW]) * len(cells[COL]), "Choose some `rows` or `cols`.")
    first = 0 if history is None else -whole_number(history, "history")
    past = panel.isel({UNIT: place[0], **cells}).to_numpy()[first:]
    ahead, probs = np.empty((3, 0, *past.shape[1:])), np.empty((0, fit.n_states))
    return Series(panel, place, cells, past, ahead, probs)


def draw_series(
    layout: Layout, fit: Fit, series: Series, prob: float, posterior: Any
) -> tuple[np.ndarray, list[Any]]:
    """Draw each cell in a subplot. Return those, (row, col), and the legend's entries."""
    n_times, *shape = series.past.shape
    model = (fitted := require_fit(fit)).applied_to(series.whole)
    if posterior is not None and not are_refits(posterior):
        model = model.at(average_of(matched_draws(fitted, posterior, model.y)))
    decoded = model.best_paths()[0]
    states = np.concatenate([np.full(n_times, -1), decoded])[-n_times:]
    axes, ticks = _subplots(layout, *shape), series.ticks
    size = np.clip(0.55 * layout.each * POINTS_PER_INCH / len(ticks), 2, 4.5)
    names = product(*side_names(series.panel, series.cells))
    keys: list[Artist] = []
    for ax, (row, col), name in zip(axes.flat, np.ndindex(*shape), names, strict=True):
        x, values = np.arange(n_times), series.past[:, row, col]
        ax.plot(x, values, color=NEUTRAL, lw=1, label="Observed")
        scatter_states(ax, x, values, states, fit.n_states, size)
        if series.ahead.size:
            keys = _draw_forecast(ax, n_times, series.ahead[:, :, row, col], prob)
        layout.title(ax, ", ".join(filter(None, name)), _MARGIN)
        ax.set(xlim=(-0.5, len(ticks) - 0.5), ymargin=0.1)  # The markers clear the frame.
        ax.callbacks.connect("ylim_changed", thin_log_labels)
        label_times(layout, ax, series)
        ax.tick_params(labelbottom=ax in layout.lowest())
    layout.head(_heading(model))
    return axes, [*marker_keys(fit.n_states), *keys]


def label_times(layout: Layout, ax: Axes, series: Series) -> None:
    """Name the times, including the forecast's first."""
    ticks, anchor = layout.fitted(series.ticks), len(series.past) if series.ahead.size else None
    label_axis(ax.xaxis, ticks, size=layout.small, anchor=anchor)
    turn_if_crowded(ax.xaxis, ticks, layout.each - _MARGIN * layout.scale, _FEWEST_TIMES)


def _heading(model: Evaluation) -> str:
    """Name the one unit, and any class, since its states then lie away from those of others."""
    name = as_text(model.y.get_index(UNIT))[0]
    if not model.params.model.classes:
        return name
    (probs,) = model.class_probs()
    return f"{name}: class {probs.argmax()} (prob. {probs.max():.2f})"


def _subplots(layout: Layout, n_rows: int, n_cols: int) -> np.ndarray:
    layout.divide(max(n_rows, n_cols), 4 if n_cols < 12 else 6, 1.9, 2.9 if n_cols > 1 else 5.5)
    # A line that wraps would mix the rows up, where a column for each keeps them apart.
    by_column = layout.across == n_rows < n_cols
    if not by_column:
        layout.divide(n_cols, layout.across, 1.9, 2.9)
    is_tall = n_rows * n_cols > 2 * layout.across
    height = np.clip(0.5 * layout.each, layout.scale, (1.3 if is_tall else 2) * layout.scale)
    return layout.grid((n_rows, n_cols), height, by_column)


def _draw_forecast(ax: Axes, first: int, quantiles: np.ndarray, prob: float) -> list[Artist]:
    """Draw each step's interval as a block, so that a single step has one too."""
    low, median, high = quantiles
    x = first + np.arange(len(median))
    edges = np.append(x, x[-1] + 1) - 0.5
    band = ax.stairs(
        high, edges, baseline=low, fill=True, color=NEUTRAL, alpha=0.6, label=interval_name(prob)
    )
    band.sticky_edges.y.clear()
    style: dict[str, Any] = {"color": text_colour(), "lw": 0.9, "ms": 3, "mfc": "white", "mew": 0.7}
    return [*ax.plot(x, median, "o-", label="Forecast", **style), band]
