"""Turn a column of labels into an axis, in an order that does not depend on the records'."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.panel.cells import cell_text, distinct_cells, fold
from pm_mvhmm.panel.messages import locate, warn

_NUMBER = re.compile(r"((?:^-)?\d+(?:\.\d+)?)")


class Axis(NamedTuple):
    """One dim of a panel: its labels, and each record's position among them."""

    labels: pd.Index
    positions: np.ndarray


def read_labels(column: pd.Series) -> Axis:
    """Sort labels naturally, so that 5 comes before 10, or as an ordered Categorical says."""
    codes, cells = distinct_cells(column)
    require_labels(column, codes, cells)
    if getattr(column.dtype, "ordered", False):
        used = column.cat.remove_unused_categories().cat
        return Axis(used.categories, used.codes.to_numpy().astype(np.intp))
    # Cells from a file are text, even where a workbook stores some of them as numbers.
    found = pd.Index(cells, dtype=object if column.dtype == object else None)
    if pd.api.types.is_string_dtype(found.dtype):
        found = pd.Index(list(map(cell_text, cells)))
        labels = pd.Index(sorted(set(found), key=_natural_order))
        _warn_of_lookalikes(labels, column.name)
    else:
        labels = found.sort_values()
    return Axis(labels, labels.get_indexer(found)[codes])


def require_labels(column: pd.Series, codes: np.ndarray, cells: list[Any]) -> None:
    """Refuse records with no label, given the column's `distinct_cells`."""
    blank = np.isin(codes, [i for i, cell in enumerate(cells) if not cell_text(cell)])
    if not blank.any():
        return
    hint = "Fill it in on every record, or leave those out with where=."
    if column.index.names[0] == "position":
        hint += " pandas reads the label NA as missing, unless given keep_default_na=False."
    raise ValueError(
        f"Column {column.name!r} has no label at {locate(column, int(blank.argmax()))} "
        f"({blank.sum():,} such in all). {hint}"
    )


def _natural_order(label: str) -> tuple[list[Any], str]:
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", label.casefold()))
    pieces = _NUMBER.split(unaccented)
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], label


def _warn_of_lookalikes(labels: pd.Index, name: object) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault(fold(label), label)) != label:
            warn(
                f"Column {name!r} has both {other!r} and {label!r}, which differ only in case or "
                "spacing. They were kept as two labels."
            )
            return
