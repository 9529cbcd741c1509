"""Turn a column of labels into an axis, ordered in the same way however the table is sorted."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.calendar import fill_calendar
from pm_mvhmm.panel.dims import Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.times import are_times, order_times
from pm_mvhmm.support.messages import locate
from pm_mvhmm.tables.spellings import unaccented
from pm_mvhmm.tables.table import distinct_fields

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")


def read_times(column: pd.Series, dayfirst: bool | None, time_codes: Mapping[Any, float]) -> Axis:
    """Order the times, and add any that a regular series skips.

    `time_codes` has the numbers for which labels stand. They count if the labels are not times.
    """
    codes, fields = distinct_labels(column)
    if time_codes and not are_times(list(map(plain_text, fields))):
        numbers = pd.Index([time_codes[field] for field in fields])
        complete = fill_calendar(numbers.sort_values())
        label_of = {number: label for label, number in time_codes.items()}
        labels = pd.Index([plain_text(label_of.get(number, number)) for number in complete])
        return Axis(labels, complete.get_indexer(numbers)[codes])

    def place(field: int) -> str:
        return locate(column, int(np.argmax(codes == field)))

    return order_times(fields, codes, column.dtype, place, dayfirst)


def read_labels(column: pd.Series) -> Axis:
    """Sort labels naturally, so that 5 comes before 10, or as an ordered Categorical says."""
    codes, fields = distinct_labels(column)
    if getattr(column.dtype, "ordered", False):
        used = column.cat.remove_unused_categories().cat
        return Axis(used.categories, used.codes.to_numpy().astype(np.intp))
    # Fields from a file are text, even where a workbook stores some of them as numbers.
    found = pd.Index(fields, dtype=object if column.dtype == object else None)
    if pd.api.types.is_string_dtype(found.dtype):
        found = pd.Index(list(map(plain_text, fields)))
        labels = pd.Index(sorted(set(found), key=_natural_order))
    else:
        labels = found.sort_values()
    return Axis(labels, labels.get_indexer(found)[codes])


def distinct_labels(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return the column's `distinct_fields`, and refuse any record that has no label."""
    codes, fields = distinct_fields(column)
    blank = np.isin(codes, [i for i, field in enumerate(fields) if not plain_text(field)])
    if not blank.any():
        return codes, fields
    hint = "Fill it in on every record, or leave those out with where=."
    if column.index.names[0] == "position":
        hint += " pandas reads the label NA as missing, unless given keep_default_na=False."
    raise ValueError(
        f"Column {column.name!r} has no label at {locate(column, int(blank.argmax()))} "
        f"({blank.sum():,} such in all). {hint}"
    )


def _natural_order(label: str) -> tuple[list[Any], str]:
    pieces = _NUMBER.split(unaccented(label))
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], label
