"""Keep the records that `where=` asks for."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import AmbiguousDate, Kind, Time, read_time
from pm_mvhmm.support.messages import show, show_some, suggest
from pm_mvhmm.tables.names import as_list
from pm_mvhmm.tables.spellings import spelling_key
from pm_mvhmm.tables.table import distinct_fields


def apply_where(
    records: pd.DataFrame, where: Mapping[Any, Any], columns: Sequence[int]
) -> pd.DataFrame:
    """Keep the records that meet every condition, each on its one of `columns`."""
    if not where:
        return records
    keep = np.ones(len(records), dtype=bool)
    for (name, wanted), position in zip(where.items(), columns, strict=True):
        column = records.iloc[:, position]
        codes, fields = distinct_fields(column)
        texts = list(map(plain_text, fields))
        if callable(wanted):
            is_typed = not pd.api.types.is_string_dtype(column.dtype)
            levels = fields if is_typed else texts
            chosen = [i for i, level in enumerate(levels) if _accepts(wanted, level, name)]
        else:
            chosen = [i for level in as_list(wanted) for i in _find_level(level, texts, name)]
        matches = np.isin(codes, chosen)
        if not (keep & matches).any():
            remaining = sorted({texts[i] for i in np.unique(codes[keep])})
            raise ValueError(
                f"where= leaves no records once it comes to {name!r}, whose levels by then are "
                f"{show_some(remaining, limit=12)}."
            )
        keep &= matches
    return records[keep]


def _accepts(predicate: Callable[[Any], Any], level: Any, name: str) -> bool:
    try:
        return bool(predicate(level))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"The function in where= for {name!r} failed on {level!r}: {error}. It is given one "
            "level at a time, and levels read from a file are text, so use int(level) for a number."
        ) from error


def _find_level(level: Any, texts: list[str], name: str) -> list[int]:
    """Match a level by its text or, failing that, by its spelling or the time it stands for."""
    wanted = plain_text(level)
    found = [i for i, text in enumerate(texts) if text == wanted]
    if not found:  # The file may have had this spelling, before it was joined with another.
        alike = [i for i, text in enumerate(texts) if spelling_key(text) == spelling_key(wanted)]
        found = alike if len({texts[i] for i in alike}) == 1 else []
    if not found:
        time = read_time(wanted)
        if time and time.kind is not Kind.NUMBERED:
            found = [i for i, text in enumerate(texts) if _is_same_time(read_time(text), time)]
    if not found:
        levels = sorted(set(texts))
        raise ValueError(
            f"where= asks for {show(level)} in column {name!r}, whose levels are "
            f"{show_some(levels, limit=12)}.{suggest(level, levels)}"
        )
    return found


def _is_same_time(time: Time | None, wanted: Time) -> bool:
    if time and isinstance(time.value, AmbiguousDate):
        return set(time.value) - {None} == {wanted.value}
    return time == wanted
