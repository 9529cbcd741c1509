"""The states' row and column covariances."""

from typing import Any, Final

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from pm_mvhmm.model.covariance.eigen import correlations, volumes
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.plots.colours import state_colours
from pm_mvhmm.plots.heatmap import draw_corners, draw_heatmap, write_numbers
from pm_mvhmm.plots.inputs import interval_ends, interval_name, require_fit
from pm_mvhmm.plots.subplots import AxesLike, subplot_grid
from pm_mvhmm.plots.tick_labels import as_text, label_axis, text_inches
from pm_mvhmm.results import Fit
from pm_mvhmm.results.draws import posterior_draws
from pm_mvhmm.support.underflow import ignores_underflow

_LABEL_SIZE: Final = 7
_MOST_NUMBERED: Final = 8  # Larger matrices have no room for numbers.


@ignores_underflow
def plot_covariances(
    fit: Fit,
    *,
    correlation: bool = False,
    posterior: Any = None,
    prob: float = 0.9,
    ax: AxesLike = None,
) -> np.ndarray:
    """Show each state's `row_cov`, and below them each state's `col_cov`.

    The states share a colour scale. Column covariances have a determinant of 1, so the row
    covariances carry the volume. In the heavy-tailed families, both are scale matrices.

    Parameters
    ----------
    fit : Fit
    correlation : bool
        Show correlations instead, which suits states of very different volumes.
    posterior : InferenceData or DataTree, optional
        Draws, as from `bootstrap` or `sample`, with states numbered as in `fit`. Adds intervals,
        as the colours of each cell's lower left and upper right corners, and as numbers where
        those have room.
    prob : float
        The probability of each central interval.
    ax : Axes or array of Axes, optional
        One for each subplot, or a single Axes to divide among them. By default, a new figure.

    Returns
    -------
    numpy.ndarray of Axes, shape (2, state)
    """
    require_fit(fit)
    params, ends = fit.params, interval_ends(prob)
    draws = [] if posterior is None else posterior_draws(posterior, params)
    sides = _matrices([Parameters.from_dataset(params), *draws], correlation)
    labels = [as_text(params.get_index(dim)) for dim in (ROW, COL)]

    inches = [_subplot_inches(texts, with_intervals=bool(draws)) for texts in labels]
    each = (max(inches), [side + 0.2 for side in inches])
    axes = subplot_grid(ax, (2, fit.n_states), 5, each, margin=1.3)
    for line, name, stack, texts in zip(axes, ("Row", "Column"), sides, labels, strict=True):
        bounds = np.quantile(stack[1:], ends, axis=0) if draws else None
        label = f"{name} {'correlation' if correlation else 'covariance'}"
        label += f"\nCorners: {interval_name(prob)}" if draws else ""
        _draw_matrices(line, stack[0], bounds, texts, label)
    return axes


def _subplot_inches(texts: list[str], with_intervals: bool) -> float:
    cell = 0.135 if len(texts) > _MOST_NUMBERED else 0.75 if with_intervals else 0.45
    return np.clip(cell * len(texts), 1.7, 4.5) + text_inches(texts, _LABEL_SIZE) + 0.3


def _matrices(models: list[Parameters], correlation: bool) -> list[np.ndarray]:
    """Return the row and the column matrices, each (model, state, size, size)."""
    rows = np.array([model["row_cov"] for model in models])
    cols = np.array([model["col_cov"] for model in models])
    if correlation:
        return [correlations(rows), correlations(cols)]
    # Only the Kronecker product is identified, and the user's own model may scale its factors
    # differently, so move all the volume to the rows.
    volume = volumes(cols)[..., None, None]
    return [rows * volume, cols / volume]


def _draw_matrices(
    axes: np.ndarray, values: np.ndarray, bounds: np.ndarray | None, texts: list[str], label: str
) -> None:
    """Draw (state, size, size) `values` on one colour scale."""
    limit = float(np.max(abs(values), initial=0 if bounds is None else abs(bounds).max()))
    norm = Normalize(-limit, limit)
    for k, (ax, colour) in enumerate(zip(axes, state_colours(len(axes)), strict=True)):
        image = draw_heatmap(ax, values[k], "RdBu_r", norm)
        if bounds is not None:
            draw_corners(ax, image, bounds[:, k])
        if len(texts) <= _MOST_NUMBERED:
            spec = ".2f" if 0.5 <= limit < 100 else ".2g"
            write_numbers(ax, image, values[k], None if bounds is None else bounds[:, k], spec)
        label_axis(ax.xaxis, texts, size=_LABEL_SIZE, may_rotate=True)
        label_axis(ax.yaxis, texts, size=_LABEL_SIZE)
        ax.set_title(f"State {k}", size="medium")
        ax.spines[:].set(color=colour, linewidth=2.5, visible=True)
    ax.figure.colorbar(image, ax=list(axes), label=label, ticks=MaxNLocator(4), pad=0.02, aspect=25)
