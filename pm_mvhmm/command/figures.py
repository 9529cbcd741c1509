"""The figures, with values in the data's own units."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

import pm_mvhmm as mv
from pm_mvhmm.command.messages import tell
from pm_mvhmm.command.reading import Panel
from pm_mvhmm.command.report import has_moves

_FORECAST_STEPS = 3
_MOST_SERIES = 12
_WIDEST_LINEAR_RATIO = 30  # Beyond it, a linear axis would flatten the small values.


def write_figures(
    selection: mv.Selection, panel: Panel, inverse: Callable | None, folder: Path
) -> list[str]:
    """Write the overview, and full-size figures of what it has no room for. Return their names."""
    fit, units = selection.best, {"transform": inverse, "label": panel.own_name}
    drawings: dict[str, Callable[[], Any] | None] = {
        "overview.png": lambda: draw_overview(selection, panel.source, units),
        "ranking.png": lambda: mv.plot_selection(selection),
        "means.png": lambda: draw_means(fit, units),
        "slopes.png": (lambda: mv.plot_slopes(fit)) if fit.lags or fit.covariates else None,
        "covariances.png": lambda: mv.plot_covariances(fit),
        "states.png": lambda: mv.plot_states(fit),
        "unit.png": lambda: draw_unit(fit, units),
    }
    written = []
    for name, draw in drawings.items():
        (folder / name).unlink(missing_ok=True)  # An earlier run's would pass for this model's.
        if draw is None:
            continue
        try:
            np.ravel(draw())[0].figure.savefig(folder / name, dpi=120)
            written.append(name)
        except ValueError as error:  # A plot refuses a model that is too large to read.
            tell(f"{name} was not drawn. {error}", "warning")
        finally:
            plt.close("all")
    return written


def draw_overview(selection: mv.Selection, source: str, units: dict[str, Any]) -> Figure:
    """Put the ranking, the means, the transitions and the units' paths on one figure."""
    fit = selection.best
    figure = plt.figure(figsize=(13.5, 8.2), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.08))
    lags = f" and lags = {fit.lags}" if "lags" in selection.table else ""
    title = f"{source}: BIC chooses {fit.structure} with K = {fit.n_states}{lags}"
    figure.suptitle(title, fontsize="x-large", parse_math=False)
    halves, spacing = figure.add_gridspec(2, 1), {"wspace": 0.06}
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    ranking, means = top.subplots(1, 2, width_ratios=[1, 1.3], gridspec_kw=spacing)
    widths = [1, 1.2, 1] if has_moves(fit) else [1, 1.2]
    transitions, paths, *switches = bottom.subplots(
        1, len(widths), width_ratios=widths, gridspec_kw=spacing
    )
    mv.plot_selection(selection, top=12, ax=ranking).set_title("The leading structures")
    draw_means(fit, units, means)
    mv.plot_transitions(fit, ax=transitions).set_title("Transition probabilities")
    mv.plot_states(fit, ax=paths).set_title("Decoded states")
    for axes in switches:
        mv.plot_switches(fit, ax=axes).set_title("Switches of state")
    return figure


def draw_means(fit: mv.Fit, units: dict[str, Any], ax: Axes | None = None) -> np.ndarray:
    """Show the states' means, which become medians when a transform is undone."""
    label = f"{'Median' if units['transform'] else 'Mean'} {units['label']}"
    subplots = mv.plot_means(fit, transform=units["transform"], label=label, ax=ax)
    means = fit.params["mean"].to_numpy()
    if units["transform"] is np.exp and np.ptp(means) > np.log(_WIDEST_LINEAR_RATIO):
        limits = np.exp([means.min() - 0.3, means.max() + 0.3])
        for subplot in subplots:
            subplot.set_ylim(*limits)
            subplot.set_yscale("log")
    return subplots


def draw_unit(fit: mv.Fit, units: dict[str, Any]) -> np.ndarray:
    """Show one unit in a few cells, with a forecast unless that needs future covariates."""
    rows, cols = fit.y.get_index("row"), fit.y.get_index("col")
    rows = _evenly_spaced(rows, _MOST_SERIES // min(len(cols), 3))
    cols = _evenly_spaced(cols, _MOST_SERIES // len(rows))
    steps = 0 if fit.covariates else _FORECAST_STEPS
    return mv.plot_unit(fit, steps=steps, rows=rows, cols=cols, **units)


def _evenly_spaced(labels: pd.Index, most: int) -> list[Any]:
    return list(labels[np.linspace(0, len(labels) - 1, min(most, len(labels))).round().astype(int)])
