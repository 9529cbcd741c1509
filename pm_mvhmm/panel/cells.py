"""The text of a cell, whichever type a file or a DataFrame gave it."""

import datetime as dt
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_INVISIBLE = "\x00\ufeff\u200b"


def cell_text(cell: Any) -> str:
    """Write a cell as trimmed text; empty if the cell is."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell.strip().strip(_INVISIBLE).strip())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, float | np.floating) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, dt.datetime | np.datetime64):
        return str(pd.Timestamp(cell)).removesuffix(" 00:00:00")
    if isinstance(cell, bytes):
        return cell_text(cell.decode())
    return str(cell)


def fold(name: Any) -> str:
    """Reduce a name to what is left when letter case and spacing are ignored."""
    return " ".join(cell_text(name).casefold().split())


def distinct_cells(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Return each record's position among the column's distinct cells, and those cells.

    Labels repeat many times over, so all work on them is done once for each distinct one.
    """
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    return codes, cells.tolist()


def is_blank(column: pd.Series) -> np.ndarray:
    """Mark the cells that are empty or hold only spaces."""
    codes, cells = distinct_cells(column)
    return np.array([not cell_text(cell) for cell in cells], dtype=bool)[codes]


def as_list(one_or_many: Any) -> list[Any]:
    """Take an argument that is either one item or a collection of them."""
    if isinstance(one_or_many, np.ndarray) or hasattr(one_or_many, "dims"):
        return list(np.ravel(one_or_many))
    is_many = isinstance(one_or_many, Iterable) and not isinstance(one_or_many, str | bytes)
    return list(one_or_many) if is_many else [one_or_many]
