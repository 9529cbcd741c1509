"""Speak up about numbers that look like part of the table, but would be left out of the panel."""

import re
from itertools import chain, takewhile

import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import RECENT_YEAR
from pm_mvhmm.support.messages import show_some, warn
from pm_mvhmm.tables.names import NAME_THE_ROWS, VALUE, ColumnNames
from pm_mvhmm.tables.periods import is_month_name
from pm_mvhmm.tables.table import ColumnRoles, Table, any_field
from pm_mvhmm.tables.values import is_number, is_word, may_be_value

_NO_HEADING = re.compile(r"(Unnamed: \d+|_duplicated_\d+)?")  # also as pandas and polars have it
_YEAR_AND_WORDS = re.compile(rf"(?P<before>\D*)(?P<year>{RECENT_YEAR})(?P<after>\D*|\D+\d\D*)")
_IN_WORDS = dict(enumerate(["two", "three", "four", "five", "six", "seven", "eight", "nine"], 2))


def check_columns_left_out(
    table: Table, records: pd.DataFrame, roles: ColumnRoles, names: ColumnNames
) -> None:
    """Refuse, or warn of, unused columns of numbers that seem to belong with the values."""
    used = {*roles.labels.values(), *roles.values, *roles.covariates, *roles.filters}
    unused = [i for i in range(records.shape[1]) if i not in used]
    if roles.levels:
        _check_wide_table(table, records, roles, unused, names)
    elif not isinstance(names.roles.get(VALUE), int):  # A position means that one column.
        for i in (*roles.values, *roles.covariates):
            _check_span(table, records, roles, i, unused)


def _check_wide_table(
    table: Table, records: pd.DataFrame, roles: ColumnRoles, unused: list[int], names: ColumnNames
) -> None:
    first, headings = min(roles.values), records.columns
    numeric = [i for i in unused if any_field(records.iloc[:, i], may_be_value)]
    for i in numeric:
        is_unheaded = i > first and _NO_HEADING.fullmatch(headings[i])
        if is_unheaded and any_field(records.iloc[:, i], is_number):
            raise ValueError(
                f"The values are spread over columns, but column {i + 1} has numbers and no "
                f"heading. {NAME_THE_ROWS} If the numbers are not wanted, give them any heading."
            )
    left_out = {i for i in numeric if i > first}
    if not names.header:
        _reject_unread_times(headings, roles, numeric)
        left_out |= {i for i in unused if re.search(rf"(?<!\d){RECENT_YEAR}", headings[i])}
        reason = "their headings are not times"
    elif names.picks(chain(*roles.levels.values())):
        return
    else:
        last_label = max(roles.labels.values(), default=first)
        for i in numeric:
            is_labelled = all(row[i] for row in table.header_rows[: len(names.header)])
            if (is_labelled or i > last_label) and not _is_running_count(records.iloc[:, i]):
                left_out.add(i)
        reason = "they stand among the labels, or lack a label in some row of the header"
    if left_out:
        listed = show_some(headings[i] or i + 1 for i in sorted(left_out))
        warn(f"The columns {listed} were left out, as {reason}.")


def _reject_unread_times(headings: pd.Index, roles: ColumnRoles, numeric: list[int]) -> None:
    """Refuse a column among the times that is headed like one more, such as ``2003 est.``."""
    times = roles.levels[TIME]
    are_named_months = any(re.search(r"[^\W\d]{3}", time) for time in times)
    has_prefix = any(
        not headings[i].startswith(t) for i, t in zip(roles.values, times, strict=True)
    )
    for i in numeric:
        heading = _YEAR_AND_WORDS.fullmatch(headings[i])
        if not heading or not min(roles.values) - 1 <= i <= max(roles.values) + 1:
            continue
        if has_prefix and heading["before"]:  # pop_2001 is another variable than rate_2001.
            continue
        is_new_year = not any(heading["year"] in time for time in times)
        is_month = are_named_months and is_month_name(heading["before"] + heading["after"])
        if is_new_year or is_month:
            raise ValueError(
                f"Column {headings[i]!r} stands among the times, but its heading cannot be read as "
                f"one of them. Write it like {times[0]!r}. To leave it out, name the header's row "
                "in header= and time=, and choose the times with where=."
            )


def _is_running_count(column: pd.Series) -> bool:
    steps = pd.to_numeric(column.map(plain_text), errors="coerce").diff().iloc[1:]
    return plain_text(column.iloc[0]) in ("0", "1") and len(steps) > 1 and (steps == 1).all()


def _check_span(
    table: Table, records: pd.DataFrame, roles: ColumnRoles, i: int, unused: list[int]
) -> None:
    """Look for a heading that stands for its neighbours too, as a merged cell does."""
    heading = records.columns[i]
    neighbours = _neighbours(records, i, unused, list(roles.labels.values()))
    span = [j for j in neighbours if any_field(records.iloc[:, j], may_be_value)]
    if not span:
        return
    columns = sorted([i, *span])
    below = _subheadings(table.fields, records, roles, columns)
    if below or not table.merged.isdisjoint(columns[1:]):
        count = _IN_WORDS.get(len(columns), len(columns))
        listed = f" ({show_some(below)})" if below else ""
        raise ValueError(
            f"The heading {heading!r} spans {count} columns{listed}, and only one would be read. "
            f"{NAME_THE_ROWS} To read that one alone, pass its position, as in value={i}."
        )
    if right := [j + 1 for j in span if j > i]:
        warn(
            f"Beside {heading!r}, the numbers of column {show_some(right)} have no heading of "
            f"their own, and were left out. If {heading!r} spans them, give each column one."
        )


def _neighbours(records: pd.DataFrame, i: int, unused: list[int], labels: list[int]) -> list[int]:
    """List the adjoining columns with no heading, or with this one as a library has numbered it."""
    heading = re.escape(records.columns[i])
    continues = re.compile(rf"{_NO_HEADING.pattern}|{heading}(\.|_duplicated_)\d+")

    def is_in_span(j: int) -> bool:
        return j in unused and bool(continues.fullmatch(records.columns[j]))

    right = list(takewhile(is_in_span, range(i + 1, records.shape[1])))
    left = list(takewhile(is_in_span, reversed(range(i))))
    # Those on the left belong to the heading before them, unless that is of labels.
    before = i - len(left) - 1
    return right + left if before < 0 or before in labels else right


def _subheadings(
    fields: pd.DataFrame, records: pd.DataFrame, roles: ColumnRoles, columns: list[int]
) -> list[str]:
    """Return the cells of a second row of the header in these columns, if there is such a row."""
    labels = list(roles.labels.values())
    for row in fields.iloc[: fields.index.get_loc(records.index[0]) + 1].to_numpy():
        cells = [plain_text(row[j]) for j in columns]
        is_unlabelled = all(plain_text(row[j]) in ("", fields.columns[j]) for j in labels)
        if sum(map(is_word, cells)) > 1 or (is_unlabelled and sum(map(bool, cells)) > 1):
            return cells
    return []
