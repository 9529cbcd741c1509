"""Speak up about numbers that look like part of the table, but would be left out of the panel."""

import re

import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import RECENT_YEAR
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.tables.names import VALUE, ColumnNames, name_key
from pm_mvhmm.tables.table import ColumnRoles, Table, any_field
from pm_mvhmm.tables.values import is_missing_mark, resembles_number

_NO_HEADING = re.compile(r"(Unnamed: \d+)?")
_COUNTS = dict(enumerate(["two", "three", "four", "five", "six", "seven", "eight", "nine"], 2))
_NAME_THE_ROWS = (
    "If the header has several rows, name them from the top, as in header=['year', 'sex'], and "
    "use each name like that of a column."
)


def check_columns_left_out(
    table: Table, records: pd.DataFrame, roles: ColumnRoles, names: ColumnNames
) -> None:
    """Refuse, or warn of, unused columns of numbers that seem to belong with the values."""
    used = {*roles.labels.values(), *roles.values, *roles.covariates, *roles.filters}
    unused = [i for i in range(records.shape[1]) if i not in used]
    if roles.levels:
        _check_wide_table(records, roles, unused, names)
    elif not isinstance(names.roles.get(VALUE), int):  # A position means that one column.
        for i in (*roles.values, *roles.covariates):
            _check_span(table.fields, records, i, unused)


def _check_wide_table(
    records: pd.DataFrame, roles: ColumnRoles, unused: list[int], names: ColumnNames
) -> None:
    first, last = min(roles.values), max(roles.values)
    numeric = [i for i in unused if any_field(records.iloc[:, i], resembles_number)]
    for i in numeric:
        if i > first and _NO_HEADING.fullmatch(records.columns[i]):
            raise ValueError(
                f"The values are spread over columns, but column {i + 1} has numbers and no "
                f"heading. {_NAME_THE_ROWS} If the numbers are not wanted, give them any heading."
            )
    if names.header:
        cells = {name_key(cell) for level in roles.levels.values() for cell in level}
        if name_key(names.roles.get(VALUE)) in cells - {""}:  # It picked some of the columns.
            return
        after = max(roles.labels.values(), default=first)
        left_out = [i for i in numeric if i > min(after, first)]
        reason = "they lack a label in some row of the header"
    else:
        dated = [i for i in unused if re.search(rf"(?<!\d){RECENT_YEAR}", records.columns[i])]
        left_out = sorted({*dated, *(i for i in numeric if first < i < last)})
        reason = "their headings are not times"
    if left_out:
        warn(f"The columns {show_some(records.columns[left_out])} were left out, as {reason}.")


def _check_span(fields: pd.DataFrame, records: pd.DataFrame, i: int, unused: list[int]) -> None:
    """Look for a heading that stands for its neighbours too, as a merged cell does."""
    heading = records.columns[i]
    continues = re.compile(rf"{_NO_HEADING.pattern}|{re.escape(heading)}\.\d+")  # as pandas has it
    span = {i}
    for step in (-1, 1):
        j = i + step
        while j in unused and continues.fullmatch(records.columns[j]):
            span.add(j)
            j += step
    others = [j for j in sorted(span - {i}) if any_field(records.iloc[:, j], resembles_number)]
    if not others:
        return
    above = fields[fields.index < records.index[0]]
    second_row = [list(map(plain_text, row)) for row in [*above.to_numpy(), records.iloc[0]]]
    is_unlabelled = any(not plain_text(records.iat[0, j]) for j in range(min(span)))
    for n, row in enumerate(second_row):
        cells = [row[j] for j in sorted([i, *others])]
        is_words = not any(resembles_number(c) or is_missing_mark(c) for c in cells)
        if is_words or (all(cells) and (n < len(above) or is_unlabelled)):
            raise ValueError(
                f"The heading {heading!r} spans {_COUNTS.get(len(cells), len(cells))} columns "
                f"({show_some(cells)}), and only one would be read. {_NAME_THE_ROWS} To read that "
                f"one alone, pass its position, as in value={i}."
            )
    if right := [j + 1 for j in others if j > i and not records.columns[j].startswith(heading)]:
        warn(
            f"Beside {heading!r}, the numbers of column {show_some(right)} have no heading, and "
            f"were left out. If {heading!r} spans them, give each column a heading of its own."
        )
