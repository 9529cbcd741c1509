"""Read the columns of covariates as numbers, booleans, text or categories."""

from typing import NoReturn

import numpy as np
import pandas as pd

from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.spellings import lookalikes, spelling_groups, usual_first
from pm_mvhmm.tables.table import distinct_fields
from pm_mvhmm.tables.values import NumberFormat, is_missing_mark, read_values, resembles_number

_BOOLEANS = {"true": True, "false": False}
# These many distinct fields decide a column's type. Any later word among numbers is still refused.
_FIELDS_JUDGED = 1000


def read_covariates(
    columns: dict[str, pd.Series], style: NumberFormat, units: np.ndarray
) -> dict[str, pd.Series]:
    """Convert each named column to float64, nullable booleans, objects or a Categorical.

    `units` has the position of each record's unit.
    """
    titled = {name: _titled(column, name) for name, column in columns.items()}
    numeric = [name for name, column in titled.items() if _is_numeric(column, style)]
    try:
        numbers, _ = read_values([titled[name] for name in numeric], style)
    except ValueError as error:
        error.add_note("To read a covariate's numbers as levels, pass it as a pandas Categorical.")
        raise
    covariates = {}
    for name, column in titled.items():
        if name in numeric:
            covariates[name] = _finite(numbers[numeric.index(name)], column)
        else:
            covariates[name] = _read_levels(column, style, units)
        if covariates[name].isna().all():
            raise ValueError(f"The covariate {name!r} is missing on every record.")
    return covariates


def _titled(column: pd.Series, name: str) -> pd.Series:
    """Name a column for messages, and drop the heading of the time that it was stacked under."""
    return column.set_axis(column.index.get_level_values(0)).rename(f"covariate {name!r}")


def _is_numeric(column: pd.Series, style: NumberFormat) -> bool:
    """Take a column that has numbers for numeric, unless words clearly outnumber them."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "biuf":
        return column.dtype.kind in "iuf"
    codes, fields = distinct_fields(column)
    declared = set(map(plain_text, style.na_values))
    texts = enumerate(map(plain_text, fields[:_FIELDS_JUDGED]))
    given = {i: text for i, text in texts if text not in declared and not is_missing_mark(text)}
    numbers = [i for i, text in given.items() if resembles_number(text)]
    if not numbers:
        return False
    counts = np.bincount(codes)
    if 2 * len(numbers) >= len(given) or 2 * counts[numbers].sum() >= counts[list(given)].sum():
        return True
    place = locate(column, np.argmax(codes == numbers[0]))
    warn(
        f"The {column.name} is mostly words, so it was read as text, although it has "
        f"{given[numbers[0]]!r} at {place}. If the words mean missing, pass them as na_values."
    )
    return False


def _finite(numbers: np.ndarray, column: pd.Series) -> pd.Series:
    if (infinite := np.isinf(numbers)).any():
        raise ValueError(
            f"The {column.name} is infinite at {locate(column, infinite.argmax())} "
            f"({infinite.sum():,} such in all). Correct it, or if that means missing, pass "
            f"na_values=[{str(numbers[infinite][0])!r}]."
        )
    return pd.Series(numbers, column.index, name=column.name)


def _read_levels(column: pd.Series, style: NumberFormat, units: np.ndarray) -> pd.Series:
    """Read a column that is not numeric. A Categorical's levels are taken as they are."""
    declared = {"", *map(plain_text, style.na_values)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        missing = [level for level in column.cat.categories if plain_text(level) in declared]
        return column.mask(column.isin(missing)).cat.remove_unused_categories()

    codes, fields = distinct_fields(column)
    texts = list(map(plain_text, fields))
    # Among words, "none" is more often a level, as of a treatment, than a missing value.
    marks = {text for text in texts if is_missing_mark(text) and text.lower() != "none"}
    # A doubled or non-breaking space cannot be seen, so it must not make another level.
    levels = [None if t in declared or t in marks else " ".join(t.split()) for t in texts]
    if all(level is None or level.lower() in _BOOLEANS for level in levels):
        truths = pd.array([_BOOLEANS[x.lower()] if x else None for x in levels], "boolean")
        return pd.Series(truths[codes], column.index, name=column.name)
    if "NA" in marks - declared:
        place = locate(column, np.argmax(codes == texts.index("NA")))
        warn(
            f"The {column.name} has 'NA' at {place}, which was read as missing. If that is right, "
            "pass na_values=['NA']. If it is a level, pass a DataFrame with a Categorical."
        )
    read = pd.Series(np.array(levels, dtype=object)[codes], column.index, object, column.name)
    return _with_one_spelling(read, units)


def _with_one_spelling(column: pd.Series, units: np.ndarray) -> pd.Series:
    """Join the spellings of each level, and refuse those that may as well be two levels."""
    counts = column.value_counts()
    for group in spelling_groups(counts.index):
        usual, *variants = usual_first(group, counts)
        for variant in variants:
            is_usual, is_variant = (column == usual).to_numpy(), (column == variant).to_numpy()
            # In a short code, such as the genotype Aa, letter case may be what matters.
            if len(usual) <= 2 and not np.isin(units[is_variant], units[is_usual]).any():
                _reject_doubtful_levels(column, usual, variant)
            warn(
                f"The {column.name} has both {usual!r} and {variant!r} "
                f"({locate(column, is_variant.argmax())}). Both were read as {usual!r}."
            )
            column = column.mask(is_variant, usual)
    if pairs := lookalikes(column.value_counts().index):
        _reject_doubtful_levels(column, *pairs[0])
    return column


def _reject_doubtful_levels(column: pd.Series, usual: str, variant: str) -> NoReturn:
    place = locate(column, np.argmax(column == variant))
    raise ValueError(
        f"The {column.name} has both {usual!r} and {variant!r} ({place}), which may be one level "
        "typed in two ways. Spell them alike or, if they are two, pass a DataFrame with a "
        "Categorical."
    )
