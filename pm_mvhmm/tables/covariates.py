"""Read the columns of covariates, and make each a coordinate on the fewest dims that hold it."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.covariates import LEVELS
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, TIME, UNIT, Axis
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.assemble import flat_places
from pm_mvhmm.tables.spellings import lookalikes, spelling_groups, usual_first
from pm_mvhmm.tables.table import distinct_fields
from pm_mvhmm.tables.values import NumberFormat, is_missing_mark, read_values, resembles_number

_BOOLEANS = {"true": True, "false": False}
# These many distinct fields decide a column's type. Any later word among numbers is still refused.
_FIELDS_JUDGED = 1000
_MISSING = -1  # The code that pandas gives a missing value.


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
    if column.dtype.kind in "iuf":
        return True
    if column.dtype.kind == "b" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    codes, fields = distinct_fields(column)
    declared = set(map(plain_text, style.na_values))
    texts = enumerate(map(plain_text, fields[:_FIELDS_JUDGED]))
    given = {i: text for i, text in texts if text not in declared and not is_missing_mark(text)}
    numbers = [i for i, text in given.items() if resembles_number(text)]
    if not numbers:
        return False
    counts = np.bincount(codes)
    has_half_the_fields = 2 * len(numbers) >= len(given)
    has_half_the_records = 2 * counts[numbers].sum() >= counts[list(given)].sum()
    if has_half_the_fields or has_half_the_records:
        return True
    place = locate(column, np.argmax(codes == numbers[0]))
    warn(
        f"The {column.name} is mostly words, so it was read as text, although it has "
        f"{given[numbers[0]]!r} at {place}. If the words mean missing, pass them as na_values."
    )
    return False


def _finite(numbers: np.ndarray, column: pd.Series) -> pd.Series:
    infinite = np.isinf(numbers)
    if infinite.any():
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


def as_coordinate(covariate: pd.Series, axes: dict[str, Axis], observed: np.ndarray) -> xr.Variable:
    """Lay out a covariate over the first and fewest of the dims of `axes` that hold it.

    `observed`, of shape (n_records,), marks the records that have a value of the panel.
    """
    codes, levels = pd.factorize(covariate)
    # A record with neither a value nor this covariate only pads the table, like an absent one.
    blank = (codes == _MISSING) & observed
    every = [dim for dim in PANEL_DIMS if dim in axes]
    candidates = (dims for n in range(len(every) + 1) for dims in combinations(every, n))
    dims = next(dims for dims in candidates if _holds(codes, blank, axes, dims))
    _warn_of_filled_blanks(covariate, blank, axes, dims)
    places, shape = flat_places(axes, dims)
    coord = xr.Variable(dims, _decode(_tabulate(codes, places, shape), levels, shape))
    if isinstance(levels, pd.CategoricalIndex) and len(dims) != 1:
        coord.attrs[LEVELS] = list(map(plain_text, levels.categories))
    return coord


def _holds(
    codes: np.ndarray, blank: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]
) -> bool:
    """Tell whether `dims` keep every value, and fill no blank from another unit or time."""
    places, shape = flat_places(axes, dims)
    held = _tabulate(codes, places, shape)[places]
    given = codes != _MISSING
    if (held != codes)[given].any():
        return False
    filled = blank & (held != _MISSING)
    return not filled.any() or bool(_times_given(given, axes, dims)[filled].all())


def _tabulate(codes: np.ndarray, places: np.ndarray, shape: list[int]) -> np.ndarray:
    """Put a code in each place, flat, that some record gives one for."""
    table = np.full(math.prod(shape), _MISSING)
    given = codes != _MISSING
    table[places[given]] = codes[given]
    return table


def _times_given(given: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]) -> np.ndarray:
    """Count, for each record, those of its unit, time and place on `dims` that give a value."""
    within = [dim for dim in axes if dim in (UNIT, TIME) or dim in dims]
    places, shape = flat_places(axes, within)
    return np.bincount(places[given], minlength=math.prod(shape))[places]


def _warn_of_filled_blanks(
    covariate: pd.Series, blank: np.ndarray, axes: dict[str, Axis], dims: Sequence[str]
) -> None:
    """Warn of filled blanks, unless the table's habit is to write each value once."""
    if not blank.any():
        return
    counts = _times_given(covariate.notna().to_numpy(), axes, dims)
    filled = blank & (counts > 0)
    if filled.any() and counts.max() > 1:
        shared = " or ".join(dim for dim in (ROW, COL) if dim in axes and dim not in dims)
        warn(
            f"The {covariate.name} is missing at {locate(covariate, filled.argmax())} "
            f"({filled.sum():,} such in all). It does not otherwise vary by {shared}, so it was "
            "taken from the other records of the same unit and time."
        )


def _decode(codes: np.ndarray, levels: pd.Index, shape: list[int]) -> Any:
    """Turn flat codes into an array of this shape, of the type that suits the levels."""
    if isinstance(levels, pd.CategoricalIndex):
        if len(shape) == 1:
            return levels.array.take(codes, allow_fill=True)
        # xarray holds a Categorical only on one dim. As text, numbered categories stay levels.
        levels = pd.Index(list(map(plain_text, levels)), dtype=object)
    # The code for missing picks the last item.
    if levels.dtype.kind not in "bf":
        return np.array([*levels, np.nan], dtype=object)[codes].reshape(shape)
    numbers = np.append(levels.to_numpy(np.float64), np.nan)[codes].reshape(shape)
    is_boolean = levels.dtype.kind == "b" and not np.isnan(numbers).any()
    return numbers.astype(bool) if is_boolean else numbers
