"""Read a panel from a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.panel.checks import as_panel
from pm_mvhmm.panel.chronology import mark_checked
from pm_mvhmm.panel.dims import COL, ROW, TIME, UNIT
from pm_mvhmm.tables.assemble import assemble
from pm_mvhmm.tables.axes import read_labels, read_times
from pm_mvhmm.tables.covariates import as_coordinate, read_covariates
from pm_mvhmm.tables.names import TIME_PARTS, VALUE, as_list, column_names
from pm_mvhmm.tables.periods import join_time_parts
from pm_mvhmm.tables.records import select_records
from pm_mvhmm.tables.sources import FileOptions, Source, open_table
from pm_mvhmm.tables.values import NumberFormat, decimal_mark, read_values
from pm_mvhmm.tables.variables import list_variables, place_variables


def read_panel(
    source: Source,
    *,
    unit: str | int | None = "unit",
    time: str | int | Sequence[str | int] | None = "time",
    row: str | int | None = "row",
    col: str | int | None = "col",
    value: str | int | Sequence[str] | Mapping[str, tuple[Any, Any]] | None = "value",
    covariates: str | Sequence[str] | None = None,
    header: str | Sequence[str] | None = None,
    where: Mapping[Any, Any] | None = None,
    na_values: Any = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> xr.DataArray:
    """Read a four-way panel from a table.

    The table has one record for each value, one column for each variable, or a header of labels
    such as years. Its format, separator and decimal mark are detected, and titles and
    footnotes are skipped. What cannot be detected is an error that names the argument to pass.
    Labels that are written only on the first line of their group are carried down, and flags and
    intervals beside values are dropped, each with a warning.

    Parameters
    ----------
    source : path, file object or DataFrame
        Delimited text, an xlsx workbook, a Stata file or Parquet, plain or compressed by gzip,
        bzip2, xz or zip. A frame may be from pandas, whose named index levels count as columns,
        or from polars.
    unit, row, col : str, int or None
        The columns that label the units, and the rows and columns of each matrix: each a heading,
        a name in `header`, or a position from 0. Letter case and stray spaces do not matter. None
        gives that dim a single level, labelled 0.
    time : str, int, list or None
        The column of times, or those of ``[year, period]`` or ``[year, month, day]``. If the table
        has neither this nor `value`, each column headed by a time holds that time's values.
    value : str, int, list of str, dict or None
        The column of values, or a list with one column for each variable. Their names label
        `col` in the order given, or `row` if `col` is taken. A dict maps each name to its
        (row, col) labels. With a list or a dict, the defaults of `row` and `col` apply only if
        the table has such columns.
    covariates : str or list of str, optional
        Columns to keep as coordinates, under these names, each on the fewest dims that hold it.
        Numbers are read as values are. Text has NaN for missing. Booleans become 0, 1 and NaN
        if any is missing, and a Categorical becomes text unless it has exactly one dim. A blank
        may be filled from another record of its unit and time, but from no other.
    header : str or list of str, optional
        A name of your choice for each row of a header that holds labels, from the top. The other
        arguments use these names like those of columns. A heading spans the empty cells to its
        right. `value` then picks the columns under one heading, or else only names the result.
    where : dict, optional
        The records to keep. Maps any column to a level, a list of levels, or a function that
        is given each level (as text, from a file) and returns whether to keep it.
    na_values : scalar or list, optional
        Values and covariates that mean missing, besides an empty field, ``:``, ``..``, ``NA`` and
        the like.
    sep : str, optional
        The character between fields. Comma, semicolon, tab, ``|`` and spaces are detected.
    decimal, thousands : str, optional
        The decimal mark and the thousands separator. Either settles what ``1,234`` means.
    dayfirst : bool, optional
        Whether ``01/02/2003`` is in February, where no other date settles it.
    encoding : str, optional
        The encoding of a text file, such as ``"cp1252"``. UTF-8, and UTF-16 with its byte-order
        mark, need none.
    sheet : str or int, optional
        The name, or position from 0, of a workbook's sheet or a zip's file, if several have these
        columns.

    Returns
    -------
    DataArray
        Float64, of shape (unit, time, row, col), with NaN for missing values and absent records.
        Times are chronological. Other labels stay as typed, in natural order (5 before 10), or
        in that of an ordered Categorical. Spellings that differ only in case or spacing are one
        label, with a warning, unless both have a value at one place.

    Raises
    ------
    ValueError
        If the table is ambiguous or malformed, naming the cause and the line.
    MemoryError
        If the file, once expanded, or the panel would not fit in memory, with the sizes.

    Examples
    --------
    >>> y = read_panel(
    ...     "rates.csv", unit="province", time="year", row="sex", col="age", value="rate",
    ...     where={"sex": ["F", "M"]},
    ... )  # doctest: +SKIP
    >>> y = read_panel(
    ...     "crime.csv", unit="state", time="year", value=["robbery", "assault"],
    ...     covariates=["poverty", "law"],
    ... )  # doctest: +SKIP
    >>> y = read_panel(
    ...     "export.csv", header=["land", "sex"], unit="land", row="sex", time=0, col=1
    ... )  # doctest: +SKIP
    """
    if not isinstance(where, Mapping | None):
        raise TypeError(f"where must be a dict such as {{'sex': ['F', 'M']}}, not {where!r}.")
    decimal = decimal_mark(decimal, thousands)
    variables = list_variables(value)
    arguments: dict[str, Any] = {UNIT: unit, TIME: time, ROW: row, COL: col}
    arguments[VALUE] = None if variables.names else value
    names = column_names(arguments, variables.names, covariates, header, where or {})
    missing = [] if na_values is None else as_list(na_values)
    table = open_table(source, names, FileOptions(sep, encoding, sheet, missing))
    records, roles = select_records(table, names, where or {})

    titles = [f"column {name!r}" for name in variables.names] or [""]
    fields = [records.iloc[:, i].rename(t) for i, t in zip(roles.values, titles, strict=True)]
    values, style = read_values(fields, NumberFormat(decimal, missing, table.separator))
    observed = ~np.isnan(values).all(axis=0)
    columns = {dim: records.iloc[:, i] for dim, i in roles.labels.items()}
    time_codes = table.time_codes
    if TIME_PARTS[1] in columns:
        parts = [columns.pop(role) for role in TIME_PARTS if role in columns]
        columns[TIME], time_codes = join_time_parts(parts, observed), {}
        exists = columns[TIME].notna().to_numpy()
        records, observed = records[exists], observed[exists]
        values = [column[exists] for column in values]
        columns = {dim: column[exists] for dim, column in columns.items()}
    variable_axes = place_variables(variables, {dim: c.name for dim, c in columns.items()})
    axes = {
        dim: read_times(column, dayfirst, time_codes) if dim == TIME else read_labels(column)
        for dim, column in columns.items()
    }
    panel = assemble(records, roles, axes, variable_axes, values)
    units = axes[UNIT].positions if UNIT in axes else np.zeros(len(records))
    given = {n: records.iloc[:, i] for n, i in zip(names.covariates, roles.covariates, strict=True)}
    for name, covariate in read_covariates(given, style, units).items():
        panel.coords[name] = as_coordinate(covariate, axes, observed)
    return as_panel(mark_checked(panel.rename(str(names.roles.get(VALUE, VALUE)))))
