"""Turn a column of labels into an axis, ordered in the same way however the table is sorted."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.times import order_times
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.table import distinct_fields

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")
_ACCENT = re.compile("[\u0300-\u036f]")


def read_times(column: pd.Series, dayfirst: bool | None) -> Axis:
    """Order the times, and add any that a regular series skips."""
    codes, fields = distinct_labels(column)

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


def warn_of_split_labels(labels: pd.Index, has_record: np.ndarray, heading: str) -> None:
    """Warn of two labels that look alike and never overlap, as they may be one typed in two ways.

    The first axis of `has_record` runs along `labels`.
    """
    first_typed: dict[str, int] = {}
    for i, label in enumerate(labels.tolist()):
        if not isinstance(label, str):
            return
        plain = _unaccented(unicodedata.normalize("NFKC", label))  # no ligatures or wide letters
        other = first_typed.setdefault(re.sub(r"[\W_]", "", plain), i)
        if other != i and not (has_record[i] & has_record[other]).any():
            warn(
                f"Column {heading!r} has both {labels[other]!r} and {label!r}, which look like one "
                "label typed in two ways. They were kept as two labels."
            )
            return


def _natural_order(label: str) -> tuple[list[Any], str]:
    pieces = _NUMBER.split(_unaccented(label))
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], label


def _unaccented(label: str) -> str:
    return _ACCENT.sub("", unicodedata.normalize("NFD", label.casefold()))
