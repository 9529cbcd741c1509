"""Short summaries of results, as text for a terminal and as HTML for a notebook."""

from html import escape
from typing import Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.design import Design
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.panel.dims import STATE
from pm_mvhmm.support.messages import counted

_MAX_STATES: Final = 12
_TOP_MODELS: Final = 5


class Summary(NamedTuple):
    """A title, some lines and a table, all plain text."""

    title: str
    lines: list[str]
    table: pd.DataFrame

    def as_text(self) -> str:
        """Lay the summary out for a terminal, with our own words in ASCII."""
        table = self.table.to_string(index=False, max_rows=_MAX_STATES)
        return "\n".join([self.title, *self.lines, "", table]).replace("×", "x")

    def as_html(self) -> str:
        """Lay the summary out for a notebook. Reasons quote users' labels, so all is escaped."""
        text = "<br>".join([f"<strong>{escape(self.title)}</strong>", *map(escape, self.lines)])
        table = self.table.to_html(index=False, max_rows=_MAX_STATES, border=0, escape=True)
        # These classes keep Jupyter from reading two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>{table}</div>'


def describe_data(y: xr.DataArray, extent: Extent, design: Design) -> list[str]:
    """Give the size of a panel like `y`, its covariates, and what is missing or is not scored."""
    lines, unscored = [_describe_panel(y, extent)], []
    for term in design.terms:
        lines += term.summary_lines
    if n_first := design.reach:
        unscored.append("the first time" if n_first == 1 else f"the first {n_first} times")
    if left_out := extent.left_out:
        unscored.append(f"{left_out}, for a missing lag or covariate")
    return [*lines, f"Not scored: {'; '.join(unscored)}"] if unscored else lines


def _describe_panel(y: xr.DataArray, extent: Extent) -> str:
    (n_units, n_missing, *_), (_, n_times, n_rows, n_cols) = extent, y.shape
    size = f"{counted(n_units, 'unit')} × {counted(n_times, 'time')} of {n_rows}×{n_cols} matrices"
    n_cells = n_units * n_times * n_rows * n_cols
    return f"{size}, {n_missing:,} of {n_cells:,} cells missing" if n_missing else size


def state_table(params: Parameters) -> pd.DataFrame:
    """Describe each state in one row of text."""
    probs = {"initial": params["initial"], "stay": params["transition"].diagonal()}
    others = {"grand_mean": params["mean"].mean(axis=(1, 2))}
    for term in params.terms:
        others |= term.state_facts(params)
    others |= {each.name: params[each.name] for each in params.family.parameters if not each.dims}
    columns = {name: [f"{p:.3f}" for p in values] for name, values in probs.items()}
    columns |= {name: _distinguished(values) for name, values in others.items()}
    return pd.DataFrame({STATE: range(params.n_states), **columns})


def describe_classes(params: Parameters) -> list[str]:
    """Give a line to each parameter of any classes. A level is averaged over its cells."""
    lines = []
    for name in (each.name for each in params.model.classes.parameters):
        values = params[name].reshape(len(params[name]), -1).mean(axis=1)
        title = {"class_prob": "shares", "class_level": "average levels", "class_scale": "scales"}
        lines.append(f"Class {title[name]}: {', '.join(f'{value:.3g}' for value in values)}")
    return lines


def _distinguished(values: np.ndarray) -> list[str]:
    """Write four digits, or more where the values are far from zero and close together."""
    spread, size = np.ptp(values), abs(values).max()
    digits = 4 + (int(np.clip(np.log10(size / spread), 0, 8)) if spread > 0 else 0)
    return [f"{value:#.{digits}g}".rstrip(".") for value in values]


def ranking_table(table: pd.DataFrame, criterion: str) -> pd.DataFrame:
    """Keep the first few rows and the main columns of a selection's table, as text."""
    top = table.head(_TOP_MODELS)[[*table.loc[:, :"n_parameters"], criterion, "status"]]
    return top.assign(**{n: top[n].map("{:.2f}".format) for n in ("log_likelihood", criterion)})
