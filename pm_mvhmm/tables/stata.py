"""Read a Stata file, whose numbers may stand for labels or times.

What a labelled number means depends on its column's role: a label is wanted for a unit, but a
number for a value.
"""

import io
import re
import struct
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pm_mvhmm.panel.dims import TIME
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import locate, warn
from pm_mvhmm.tables.archives import refusing_damage
from pm_mvhmm.tables.columns import find_roles
from pm_mvhmm.tables.delimited import NAME_THE_ENCODING, decode
from pm_mvhmm.tables.frames import from_frame, open_frame
from pm_mvhmm.tables.header import Sheet
from pm_mvhmm.tables.names import ColumnNames
from pm_mvhmm.tables.table import Table

#: Stata 13 began to write a tag. Before that came a version, a byte order and a 1.
SIGNATURE = re.compile(rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01")

_BEFORE_UNICODE = re.compile(rb"<stata_dta><header><release>117|[\x66-\x73]")
_NOT_LATIN_1 = re.compile(rb"[\x80-\x9f]")
_EPOCH = 1960


def open_stata(
    content: bytes, names: ColumnNames, na_values: list[Any], encoding: str | None
) -> Sheet:
    """Offer a Stata file's table, with the value labels and times of the columns that are used.

    The others stay codes, since pandas refuses a column in which two codes share a label.
    """
    with (
        refusing_damage(ValueError, IndexError, struct.error),
        pd.read_stata(io.BytesIO(content), iterator=True) as reader,
    ):
        stored = reader.read(convert_dates=False, convert_categoricals=False)
        has_labels = bool(reader.value_labels())

    def read() -> Table:
        table = from_frame(stored, names)
        fields, time_codes = table.fields.copy(), {}
        roles = find_roles(table, names, list(fields.columns))
        filters = [i for i in roles.filters if i < fields.shape[1]]
        values = roles.values if has_labels else []  # Each column is read anew, which is slow.
        labelled_values = {}
        for i in dict.fromkeys([*roles.labels.values(), *values, *roles.covariates, *filters]):
            codes = table.fields.iloc[:, i]
            column = _read_column(content, stored.columns[i], encoding).set_axis(codes.index)
            if column.dtype.kind == "M":
                column = _as_times(column, codes)
            elif isinstance(column.dtype, pd.CategoricalDtype):
                if column.cat.categories.dtype.kind in "iuf":  # No record has a label.
                    column = codes
                elif i == roles.labels.get(TIME):
                    time_codes = dict(zip(column, codes, strict=True))
                elif i in roles.values:
                    labelled_values[i] = _LabelledNumbers(column, codes, na_values)
                    column = labelled_values[i].codes
                elif i in roles.covariates:
                    column = _as_covariate(_LabelledNumbers(column, codes, na_values))
            fields.isetitem(i, column)
        # The columns of a wide table are all one variable.
        variables = [values] if roles.levels else [[i] for i in values]
        for variable in variables:
            labelled = [labelled_values[i] for i in variable if i in labelled_values]
            _require_quantities(labelled, fields.iloc[:, variable].count().sum())
        return replace(table, fields=fields, time_codes=time_codes)

    return open_frame(stored, names)._replace(read=read)


def _read_column(content: bytes, name: str, encoding: str | None) -> pd.Series:
    try:
        column = pd.read_stata(io.BytesIO(content), columns=[name])[name]
    except (IndexError, ValueError, struct.error) as error:
        cause = str(error).partition(".")[0].strip()  # The rest is advice on pandas' arguments.
        raise ValueError(
            f"The value labels or dates of {name!r} are faulty or cut off: {cause}. "
            "For its codes, pass pandas.read_stata(path, convert_categoricals=False)."
        ) from error
    if column.dtype.kind in "iufM" or not _BEFORE_UNICODE.match(content):
        return column
    if encoding:
        return _in_encoding(column, encoding)
    _require_latin_1(column)
    return column


def _in_encoding(column: pd.Series, encoding: str) -> pd.Series:
    """Decode text anew, since pandas takes that of an old file for Latin-1."""

    def convert(field: Any) -> Any:
        return decode(field.encode("latin-1"), encoding) if isinstance(field, str) else field

    return column.map(convert, na_action="ignore")


def _require_latin_1(column: pd.Series) -> None:
    for field in column.unique():
        if not isinstance(field, str):
            continue
        stored = field.encode("latin-1")
        if _NOT_LATIN_1.search(stored):
            raise ValueError(
                f"{stored!r}, in column {column.name!r}, is not Latin-1 text, and a file from "
                f"Stata 13 or earlier does not say what else it is. {NAME_THE_ENCODING}"
            )


def _as_times(dates: pd.Series, counts: pd.Series) -> pd.Series:
    """Give back the years, half-years, quarters or months that pandas made their first days."""
    year, month = dates.dt.year, dates.dt.month - 1

    def are_counted_by(steps: pd.Series) -> bool:
        return bool((steps == counts)[counts.notna()].all())

    if are_counted_by(year):
        return counts
    if are_counted_by(2 * (year - _EPOCH) + month // 6):
        return dates.map(lambda d: f"{d.year}-S{(d.month + 5) // 6}", na_action="ignore")
    for frequency, months in (("Q", 3), ("M", 1)):
        if are_counted_by((12 * (year - _EPOCH) + month) // months):
            return dates.dt.to_period(frequency)
    return dates


class _LabelledNumbers:
    """A column's codes and labels, each missing where `na_values` has either of them."""

    def __init__(self, labels: pd.Series, codes: pd.Series, na_values: list[Any]) -> None:
        declared = set(map(plain_text, na_values))
        pairs = dict(zip(codes.dropna(), labels.dropna(), strict=True))
        missing = [
            code for code, x in pairs.items() if {plain_text(code), plain_text(x)} & declared
        ]
        self.codes = codes.mask(codes.isin(missing))
        self.labels = labels.mask(codes.isin(missing))
        self.label_of = {
            code: label
            for code, label in pairs.items()
            if isinstance(label, str) and code not in missing
        }
        self.unlabelled = self.codes[~self.codes.isin(list(self.label_of))].dropna()

    def doubt(self, code: float) -> str:
        """Say that a code may mean missing."""
        label, place = self.label_of[code], locate(self.codes, np.argmax(self.codes == code))
        return (
            f"In column {self.codes.name!r}, {plain_text(code)} has the label {label!r} ({place}), "
            f"and may be no quantity. If it means missing, pass na_values=[{label!r}]."
        )

    def refuse(self, doubtful: list[float]) -> None:
        """Raise an error if any code is in doubt."""
        if doubtful:
            raise ValueError(
                f"{self.doubt(doubtful[0])} To keep it as a number, pass "
                "pandas.read_stata(path, convert_categoricals=False)."
            )


def _require_quantities(columns: list[_LabelledNumbers], n_values: int) -> None:
    """Refuse a variable's labelled values, which may mean missing, unless they form a scale."""
    codes = [code for column in columns for code in column.label_of]
    n_labelled = sum(column.codes.count() - len(column.unlabelled) for column in columns)
    doubtful = _off_the_scale(codes) if n_labelled == n_values else codes
    for column in columns:
        column.refuse([code for code in column.label_of if code in doubtful])


def _off_the_scale(codes: list[float]) -> list[float]:
    """Pick the codes that surveys use for no answer, such as -9 and 99, beyond a gap."""
    scale = [code for code in codes if not re.fullmatch(r"-\d+|9*[789]", plain_text(code))]
    if not any(code + 1 in scale for code in scale):
        return []
    low, high = min(scale), max(scale)
    while low - 1 in codes:
        low -= 1
    while high + 1 in codes:
        high += 1
    return [code for code in codes if not low <= code <= high]


def _as_covariate(column: _LabelledNumbers) -> pd.Series:
    """Keep a covariate's numbers, unless every value has a label."""
    if column.unlabelled.empty:
        return column.labels
    # The ends of a scale are often labelled, and lie next to its other values.
    low, high = float(column.unlabelled.min()), float(column.unlabelled.max())
    lowest = max(low - 1, 0) if low >= 0 else low - 1
    column.refuse([code for code in column.label_of if not lowest <= code <= high + 1])
    if column.label_of:
        warn(f"{column.doubt(max(column.label_of))} It was read as a number.")
    return column.codes
