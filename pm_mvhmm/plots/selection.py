"""The criterion of every model of a selection."""

from typing import Any, Final

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, SymLogNorm

from pm_mvhmm.ecm.estimate import DEGENERATE, FAILED, MAX_ITER, SEPARATED, Criteria
from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.plots.colours import NO_DATA
from pm_mvhmm.plots.heatmap import draw_heatmap
from pm_mvhmm.plots.subplots import Layout, one_axes
from pm_mvhmm.plots.text import POINTS_PER_INCH, text_inches, wrapped
from pm_mvhmm.plots.tick_labels import label_axis, turn_if_crowded
from pm_mvhmm.results import Selection
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import counted

_SMALLEST_FONT: Final = 7
# No state has these hues. The lightest are left out, since white is for a model without a value.
_SHADES: Final = ListedColormap(colormaps["YlOrBr"](np.linspace(0.95, 0.15, 256)))
_LINEAR_UP_TO: Final = 10
_MARKS: Final[dict[str, dict[str, Any]]] = {
    MAX_ITER: {"label": "Not converged", "marker": "o", "ms": 3, "mfc": "white", "mec": "black"},
    SEPARATED: {"label": "Separated", "marker": "^", "ms": 3, "mfc": "white", "mec": "black"},
    DEGENERATE: {"label": "Degenerate", "marker": "x", "ms": 4, "mec": "black"},
    FAILED: {"label": "Failed", "marker": "_", "ms": 4, "mec": "grey"},
}


def plot_selection(
    selection: Selection,
    *,
    criterion: str | None = None,
    top: int | None = None,
    width: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show how far each model is behind the best, by structure and number of states.

    Structures run from the best to the worst. The colour scale is logarithmic beyond a difference
    of 10, so that the leaders can be told apart. Degenerate and failed models have only a mark.
    Each family, number of classes and choice of lags has its own block of lines.

    Parameters
    ----------
    selection : Selection
    criterion : {"bic", "aic", "icl"}, optional
        By default, the one that the selection is ranked by.
    top : int, optional
        Show only this many of the best structures, which suits a small subplot.
    width : float, optional
        The width of a new figure in inches, such as 3.4 for a journal's column.
    ax : Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    Axes
    """
    if not isinstance(selection, Selection):
        raise TypeError(f"This plot takes what `select` returns, not a {type(selection).__name__}.")
    criterion = selection.criterion if criterion is None else criterion
    table = selection.table.sort_values(
        one_of(criterion, "criterion", Criteria._fields), kind="stable"
    )
    codes = list(table["structure"].unique()[: None if top is None else whole_number(top, "top")])
    table = table[table["structure"].isin(codes)]
    table = table.assign(x=pd.Index(codes).get_indexer(table["structure"]))
    table["kind"] = _kinds(table)
    table["y"], lines = _lines(table)
    ranked = table[np.isfinite(table[criterion])]
    differences = np.full((len(lines), len(codes)), np.nan)
    differences[ranked["y"], ranked["x"]] = ranked[criterion] - ranked[criterion].min()

    layout = Layout(one_axes(ax), width)
    ax = _subplot(layout, codes, lines)
    _draw_differences(layout, ax, differences, criterion.upper())
    ax.set(xlabel="Structure, best first", ylabel="Number of states")
    for first in sorted(table.groupby("kind")["y"].min())[1:]:
        ax.axhline(first - 0.5, color=NO_DATA, lw=2)
        ax.set_ylabel(f"{'Model' if _choices(table) else 'Family'}, number of states")
    _mark_models(ax, table, ranked, criterion)
    keys = ax.get_legend_handles_labels()[0]
    for key in keys:
        key.set_label(wrapped(str(key.get_label()), layout.each, layout.small))
    layout.finish(keys)
    return ax


def _subplot(layout: Layout, codes: list[str], lines: list[str]) -> Axes:
    """Return axes that name the structures along the bottom, and the `lines` on the left."""
    margin = text_inches(lines, 10) + (0.5 if layout.is_narrow else 1.6)
    layout.divide(1, 1, margin, max(5, 0.135 * len(codes)) + margin)
    (ax,) = layout.grid((1,), layout.scale * max(2, 0.22 * len(lines)))
    inches = layout.each - margin * layout.scale
    size = min(max(0.78 * POINTS_PER_INCH * inches / len(codes), _SMALLEST_FONT), layout.ticks)
    label_axis(ax.xaxis, codes, size=size)
    turn_if_crowded(ax.xaxis, codes, inches, len(codes))
    label_axis(ax.yaxis, lines)
    return ax


def _choices(table: pd.DataFrame) -> list[str]:
    """List the columns in which the models' classes and terms may differ."""
    names = ["n_classes", *(name for kind in KINDS for name in kind.choices)]
    return [name for name in names if name in table]


def _words(model: pd.Series) -> list[str]:
    """Describe a model's classes and each kind of its terms, if the table has their columns."""
    classes = [counted(model["n_classes"], "class", "classes")] if "n_classes" in model else []
    kinds = (kind for kind in KINDS if any(name in model for name in kind.choices))
    return [*classes, *(kind.words_for(model) for kind in kinds)]


def _kinds(table: pd.DataFrame) -> pd.Series:
    """Name each model's family, classes and terms, as far as the models differ in them."""
    words = pd.DataFrame([_words(model) for _, model in table.iterrows()], table.index)
    parts = [table["emission"], *(words[column] for column in words)]
    return sum((part + ", " for part in parts if part.nunique() > 1), pd.Series("", table.index))


def _lines(table: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Return each model's row and the rows' labels. A row is a kind and a number of states."""
    keys = ["emission", *_choices(table), "n_states"]
    ordered = table.assign(emission=table["emission"].map(EMISSIONS.index)).sort_values(keys)
    labels = ordered["kind"] + ordered["n_states"].astype(str)
    return pd.Index(labels.unique()).get_indexer(labels[table.index]), list(labels.unique())


def _draw_differences(layout: Layout, ax: Axes, differences: np.ndarray, name: str) -> None:
    worst = np.nanmax(differences, initial=_LINEAR_UP_TO)
    norm = SymLogNorm(_LINEAR_UP_TO, linscale=0.5, vmin=0, vmax=worst)
    image = draw_heatmap(ax, differences, _SHADES.with_extremes(bad=NO_DATA), norm)
    ticks = [0, *10.0 ** np.arange(1, np.floor(np.log10(worst)) + 1)]
    label = f"{name} above the best"
    layout.colour_bar(image, [ax], label, ticks=ticks, format="{x:,.0f}", side="top")


def _mark_models(ax: Axes, table: pd.DataFrame, ranked: pd.DataFrame, criterion: str) -> None:
    if len(ranked):
        best = ranked.iloc[0]
        family = "" if set(table["emission"]) == {"normal"} else f", {best['emission']}"
        family += "".join(f", {words}" for words in _words(best))
        label = (
            f"{best['structure']}, {counted(best['n_states'], 'state')}{family}: "
            f"{criterion.upper()} {best[criterion]:,.1f}"
        )
        ax.plot(best["x"], best["y"], "w*", ms=9, mec="black", mew=0.6, label=label, clip_on=False)
    for status, style in _MARKS.items():
        if len(models := table[table["status"] == status]):
            ax.plot(models["x"], models["y"], linestyle="none", mew=0.7, **style)
