"""Tell a note at a table's edge from a unit with nothing observed.

Each is a line that has only labels, so all that can be judged is whether it reads like the others.
"""

import re

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.panel.time_formats import RECENT_YEAR
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.names import TIME_PARTS
from pm_mvhmm.tables.table import ColumnRoles, blank_rows

_SHORT_LABEL = 10  # characters
_SHORT_NAME = 3  # words
_CURE = "If it is a label, write NA for one of its values."


def without_unmarked_notes(
    fields: pd.DataFrame, roles: ColumnRoles
) -> tuple[pd.DataFrame, pd.Index]:
    """Drop the lines at either edge that read like sentences. Also return those left in doubt."""
    labels = sorted(i for role, i in roles.labels.items() if role not in TIME_PARTS)
    others = [i for i in range(fields.shape[1]) if i not in roles.labels.values()]
    if not labels or not blank_rows(fields.iloc[[0, -1]], others).any():
        return fields, pd.Index([])
    is_alone = ~fields.iloc[:, labels[0]].duplicated(keep=False).to_numpy()
    is_bare = is_alone & blank_rows(fields, others)
    at_edge = np.logical_and.accumulate(is_bare) | np.logical_and.accumulate(is_bare[::-1])[::-1]
    if not at_edge.any() or at_edge.all():
        return fields, pd.Index([])

    is_note, is_odd = np.zeros((2, len(fields)), dtype=bool)
    for i in labels:
        usual = list(map(plain_text, fields.iloc[~at_edge, i].unique()))
        rows = np.flatnonzero(at_edge)
        texts = list(map(plain_text, fields.iloc[rows, i]))
        is_note[rows] |= _read_like_notes(texts, usual)
        is_odd[rows] |= _stand_out(texts, usual)
    if is_note.any():
        warn(
            f"{_quote(fields, int(is_note.argmax()), roles)} has no values, so it was taken for a "
            f"note and left out ({is_note.sum():,} such in all). {_CURE}"
        )
    return fields[~is_note], fields.index[is_odd & ~is_note]


def reject_doubtful_notes(lines: pd.DataFrame, roles: ColumnRoles) -> None:
    """Refuse any of these lines, each of which may be a note or a label."""
    if len(lines):
        raise ValueError(
            f"{_quote(lines, 0, roles)} has no values, and is unlike the other labels. If it is a "
            f"note, delete it or leave it out with where=. {_CURE}"
        )


def _read_like_notes(texts: list[str], usual: list[str]) -> np.ndarray:
    """Mark the texts that are prose, and have more words than any usual label that is."""
    most_words = max((len(text.split()) for text in usual if _is_prose(text)), default=1)
    return np.array([_is_prose(text) and len(text.split()) > most_words for text in texts])


def _stand_out(texts: list[str], usual: list[str]) -> np.ndarray:
    """Mark the texts that have more words or years than any usual label, or are far longer."""

    def sizes(text: str) -> tuple[int, int, int]:
        return len(text.split()), len(re.findall(RECENT_YEAR, text)), len(text)

    words, years, length = np.max(list(map(sizes, usual)), axis=0)
    limits = (max(words, _SHORT_NAME), years, max(3 * length, _SHORT_LABEL))
    return (np.array(list(map(sizes, texts))) > limits).any(axis=1)


def _is_prose(text: str) -> bool:
    """Unlike a name, a sentence has words in lower case besides the likes of "of" and "and"."""
    return any(word.islower() for word in re.findall(r"\b[^\W\d]{4,}", text))


def _quote(fields: pd.DataFrame, row: int, roles: ColumnRoles) -> str:
    text = ", ".join(plain_text(fields.iat[row, i]) for i in sorted(roles.labels.values()))
    return f"{text!r} ({locate(fields, row)})"
