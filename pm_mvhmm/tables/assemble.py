"""Place each record's value in a dense panel."""

import math
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, TIME, UNIT, Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.names import NAME_THE_ROWS, TIME_PARTS
from pm_mvhmm.tables.spellings import reject_lookalikes
from pm_mvhmm.tables.table import ColumnRoles

_BYTES_PER_CELL = 16  # The panel, and the one copy that any use of it makes.
_SPARSE = 0.02


def assemble(
    records: pd.DataFrame,
    roles: ColumnRoles,
    axes: dict[str, Axis],
    variable_axes: dict[str, Axis],
    values: list[np.ndarray],
) -> xr.DataArray:
    """Build the (unit, time, row, col) panel, with NaN wherever there is no record.

    `axes` place the records, and `variable_axes` place the columns of `values`.
    """
    labelled = axes | variable_axes
    coords = {d: (labelled[d].labels if d in labelled else pd.Index([0])) for d in PANEL_DIMS}
    shape = tuple(map(len, coords.values()))
    dims: list[str] = [dim for dim in PANEL_DIMS if dim in axes]
    headings = {dim: records.columns[roles.labels[dim]] for dim in dims}
    levels = ", ".join(f"{dim}={headings[dim]!r} has {len(axes[dim].labels):,}" for dim in dims)
    advice = f"Is one of the columns the wrong one? Of levels, {levels}."
    work = f"A panel of shape {shape}, for {len(records):,} records,"
    require_memory(_BYTES_PER_CELL * math.prod(shape), work, advice)

    places, record_shape = flat_places(axes, dims)
    has_record = np.zeros(record_shape, dtype=bool)
    has_record.ravel()[places] = True
    if np.count_nonzero(has_record) < len(records):
        _reject_repeats(records, roles, places)
    has_value = np.zeros(record_shape, dtype=bool)
    has_value.ravel()[places] = ~np.isnan(values).all(axis=0)
    for i, dim in enumerate(dims):
        if dim != TIME and not has_value.all():
            reject_lookalikes(axes[dim].labels, np.moveaxis(has_value, i, 0), headings[dim])
    if len(records) < _SPARSE * has_record.size:
        warn(f"{work} is almost empty. {advice}")

    dense = np.full(shape, np.nan)
    for i, column in enumerate(values):
        at = {dim: axis.positions for dim, axis in axes.items()}
        at |= {dim: axis.positions[i] for dim, axis in variable_axes.items()}
        dense[tuple(at.get(dim, 0) for dim in PANEL_DIMS)] = column
    return xr.DataArray(dense, {dim: coords[dim].rename(dim) for dim in PANEL_DIMS}, PANEL_DIMS)


def flat_places(axes: dict[str, Axis], dims: Sequence[str]) -> tuple[np.ndarray, list[int]]:
    """Return each record's flat position in an array over `dims`, and that array's shape."""
    places = np.zeros_like(axes[TIME].positions)
    for dim in dims:
        places = places * len(axes[dim].labels) + axes[dim].positions
    return places, [len(axes[dim].labels) for dim in dims]


def _reject_repeats(records: pd.DataFrame, roles: ColumnRoles, places: np.ndarray) -> NoReturn:
    repeated = pd.unique(places[pd.Index(places).duplicated()])
    if roles.covariates:
        # Show first the repeats whose covariates disagree, since removing either loses something.
        levels = records.iloc[:, roles.covariates].groupby(places).nunique(dropna=False)
        agree = levels.max(axis=1).loc[repeated] == 1
        repeated = repeated[np.argsort(agree, kind="stable")]
    groups = [np.flatnonzero(places == place) for place in repeated[:3]]
    columns = [roles.labels[r] for r in (UNIT, *TIME_PARTS, ROW, COL) if r in roles.labels]
    headings = ", ".join(records.columns[i] or f"column {i + 1}" for i in columns)
    examples = "".join(
        f"\n  ({show_some(plain_text(records.iat[first, i]) for i in columns)}) "
        f"at {locate(records, first)} and at {locate(records, second)}"
        for first, second, *_ in groups
    )
    raise ValueError(
        f"Each ({headings}) must occur once, but {len(repeated):,} "
        f"occur more often:{examples}\n{_remedy(records.iloc[groups[0]], roles)}"
    )


def _remedy(repeats: pd.DataFrame, roles: ColumnRoles) -> str:
    """Suggest a remedy, naming any unused columns that tell the repeated records apart."""
    used = {*roles.labels.values(), *roles.values}
    unused = [i for i in range(repeats.shape[1]) if i not in (*used, *roles.covariates)]
    differing = []
    for heading, column in repeats.iloc[:, [*roles.covariates, *unused]].items():
        levels = sorted(set(map(plain_text, column)))
        if heading and len(levels) > 1:
            differing.append(f"{heading!r} ({show_some(levels, limit=4)})")
    if not differing and repeats.index.get_level_values(0).has_duplicates:
        return f"They are on one line, under the same heading. {NAME_THE_ROWS}"
    if not differing:
        return "No other column tells them apart, so remove the repeats."
    return (
        f"They differ in {' and '.join(differing[:4])}. Keep one level with where=, or use that "
        "column for the labels."
    )
