"""Pieces of errors, warnings and summaries."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def show(label: object) -> str:
    """Write a label as a user would type it: text in quotes, anything else plain."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def show_some(labels: Iterable[object], limit: int = 6) -> str:
    """List the first few labels, and count the rest."""
    labels = list(labels)
    shown = ", ".join(map(show, labels[:limit]))
    return shown if len(labels) <= limit else f"{shown} and {len(labels) - limit:,} more"


def counted(number: int, noun: str, plural: str = "") -> str:
    """Write a number with its noun: ``1 state``, ``2 states``."""
    return f"{number:,} {noun if number == 1 else plural or f'{noun}s'}"


def sentence(clause: str) -> str:
    """Give a clause a capital and a full stop."""
    return f"{clause[0].upper()}{clause[1:]}."


def suggest(wrong: object, valid: Iterable[object]) -> str:
    """Ask whether the nearest valid names were meant; empty if none is near."""
    by_folded = {str(name).casefold(): name for name in valid}
    nearest = difflib.get_close_matches(str(wrong).casefold(), by_folded)
    if not nearest:
        return ""
    return f" Did you mean {' or '.join(show(by_folded[name]) for name in nearest)}?"


def locate(cells: pd.Series | pd.DataFrame, position: int | np.integer) -> str:
    """Say where a record came from. The index holds that, and its names say what it counts."""
    index = cells.index
    parts = index[position] if index.nlevels > 1 else (index[position],)
    return ", ".join(f"{name} {show(part)}" for name, part in zip(index.names, parts, strict=True))


def name_place(y: xr.DataArray, position: Iterable[int | np.integer]) -> str:
    """Name a unit, an occasion or a cell of the panel `y` by its labels."""
    pairs = zip(y.dims, position, strict=False)
    return ", ".join(f"{dim} {show(y.get_index(dim)[at])}" for dim, at in pairs)


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the first caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
