"""Recognise one label that is typed in several ways.

Letter case, spacing, width and a footnote's mark are slips of typing, so such spellings are joined.
Accents and punctuation may tell two names apart, so those are refused. Labels that both have a
value at one place cannot be the same, and are left alone.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import COL, ROW, UNIT
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import split_footnote
from pm_mvhmm.support.messages import locate, show_some, warn
from pm_mvhmm.tables.table import ColumnRoles, distinct_fields
from pm_mvhmm.tables.values import is_missing_mark

_ACCENT = re.compile("[\u0300-\u036f]")
_SPACE = re.compile(r"(?<!\d) | (?!\d)")
# Signs, and marks among digits, have a meaning: A- is not A, and 1.5 is not 15.
_PUNCTUATION = re.compile(r"['’`()]|(?<!\d)[.,_/]+(?!\d)|(?<=[^\W\d])[-–_](?=\w)")


def spelling_key(label: str) -> str:
    """Return a key for comparing labels that ignores letter case, spacing and width."""
    text = unicodedata.normalize("NFKC", label.replace("_x000D_", " "))  # Excel's line break
    return _SPACE.sub("", " ".join(text.casefold().split()))


def unaccented(label: str) -> str:
    """Write a label in lower case, with no accents."""
    return _ACCENT.sub("", unicodedata.normalize("NFD", label.casefold()))


def spelling_groups(labels: Iterable[str]) -> list[list[str]]:
    """List the sets of labels that differ only in case, spacing, width or a footnote's mark."""
    keys = {label: spelling_key(label) for label in labels}
    known, groups = set(keys.values()), defaultdict(list)
    for label, key in keys.items():
        bare, mark = split_footnote(label)
        if mark and spelling_key(bare) in known:
            key = spelling_key(bare)
        groups[key].append(label)
    return [group for group in groups.values() if len(group) > 1]


def lookalikes(labels: Iterable[str]) -> list[tuple[str, str]]:
    """List the pairs of labels that are the same but for accents, punctuation or spelling."""
    groups = defaultdict(list)
    for label in labels:
        groups[_PUNCTUATION.sub("", unaccented(spelling_key(label)))].append(label)
    return [pair for group in groups.values() for pair in combinations(group, 2)]


def usual_first(spellings: list[str], counts: pd.Series) -> list[str]:
    """Sort spellings by their number of records, with any that has a footnote's mark last."""
    return sorted(spellings, key=lambda text: (split_footnote(text)[1], -counts[text], text))


def join_spellings(records: pd.DataFrame, roles: ColumnRoles) -> pd.DataFrame:
    """Give each label its usual spelling, in the columns of labels and those of `where=`."""
    keys = sorted({*roles.labels.values(), *roles.filters}.difference(roles.values))
    times = [i for role, i in roles.labels.items() if role not in (UNIT, ROW, COL)]
    for i in keys:
        column = records.iloc[:, i]
        if i in times or column.dtype.kind not in "OU":
            continue
        codes, fields = distinct_fields(column)
        texts = list(map(plain_text, fields))
        if groups := spelling_groups(filter(None, texts)):
            labels = pd.Series(np.array(texts, dtype=object)[codes])
            others = records.iloc[:, [j for j in keys if j != i]]
            records = _join_groups(records, roles, i, labels, groups, others)
    return records


def _join_groups(
    records: pd.DataFrame,
    roles: ColumnRoles,
    i: int,
    labels: pd.Series,
    groups: list[list[str]],
    others: pd.DataFrame,
) -> pd.DataFrame:
    """Respell column `i`, whose texts are `labels`. `others` has the records' other labels."""
    rows_of, counts = labels.groupby(labels).indices, labels.value_counts()
    column = records.iloc[:, i]
    sources, keep = np.arange(len(records)), np.ones(len(records), dtype=bool)
    joined = []
    for group in groups:
        usual, *variants = usual_first(group, counts)
        for variant in variants:
            rows = np.concatenate([rows_of[usual], rows_of[variant]])
            places = pd.Series([tuple(map(plain_text, x)) for x in others.iloc[rows].to_numpy()])
            has_value = _has_value(records.iloc[rows, roles.values])
            if places[has_value].duplicated().any():
                continue
            # A wide table has an empty cell under one spelling where the other has its value.
            is_spare = places.isin(set(places[has_value])) | places.duplicated()
            keep[rows[is_spare.to_numpy() & ~has_value]] = False
            sources[rows_of[variant]] = rows_of[usual][0]
            joined.append((usual, variant, rows_of[variant][0]))
            rows_of[usual] = rows
    if not joined:
        return records
    usual, variant, first = joined[0]
    further = [spelling for _, spelling, _ in joined[1:]]
    more = f" Likewise for {show_some(further)}." if further else ""
    warn(
        f"Column {column.name!r} has both {usual!r} and {variant!r} ({locate(records, first)}), "
        f"which look like one label typed in two ways. Both were read as {usual!r}.{more}"
    )
    records = records.copy()
    records.isetitem(i, column.array.take(sources))
    return records[keep]


def _has_value(values: pd.DataFrame) -> np.ndarray:
    rows = values.to_numpy()
    return np.array([not all(is_missing_mark(plain_text(x)) for x in row) for row in rows])


def reject_lookalikes(labels: pd.Index, has_value: np.ndarray, heading: str) -> None:
    """Refuse two labels that look alike and never overlap, as they may be one.

    The first axis of `has_value` runs along `labels`.
    """
    for one, other in lookalikes(label for label in labels if isinstance(label, str)):
        first, second = has_value[labels.get_loc(one)], has_value[labels.get_loc(other)]
        if first.any() and second.any() and not (first & second).any():
            raise ValueError(
                f"Column {heading!r} has both {one!r} and {other!r}, which never share a place, "
                "and so look like one label typed in two ways. Spell them alike or, if they are "
                "two, rename one."
            )
