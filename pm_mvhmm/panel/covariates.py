"""A panel's coordinates read as covariates: numbers as they are, and categories as indicators.

The arrays here have the four axes of a panel, with length 1 where a covariate does not vary.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.panel.dims import PANEL_DIMS, STEP, TIME
from pm_mvhmm.panel.fill_values import fill_codes
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import name_place, show, show_some, suggest

# What pandas calls the contents of an array.
_NUMBERS: Final = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")
_CATEGORIES: Final = ("string", "bytes", "interval")

#: The widest range of values whose variance a float can hold.
WIDEST: Final = 1e145
#: A standard deviation this small beside the values themselves is rounding error.
ROUNDING: Final = 1e-13
_LEAST_UNEXPLAINED: Final = 1e-10  # of a regressor's variance, by the others

#: An attribute of a panel: what messages should call its times.
TIME_NAME: Final = "pm_mvhmm_time"
#: An attribute of a coordinate of text: its categories in order. xarray has no other place for
#: those of a Categorical on several dims.
LEVELS: Final = "levels"


class Column(NamedTuple):
    """One regressor: a numeric covariate, or the indicator of one level of a categorical one."""

    name: str
    level: str = ""
    reference: str = ""  # the first level, which has no indicator

    @property
    def label(self) -> str:
        """Its label along a dim of covariates."""
        return f"{self.name}={self.level}" if self.level else self.name


def as_names(given: Any, argument: str, takes_dims: bool) -> list[str]:
    """Check an `argument` that names covariates. If it `takes_dims`, it may be a dict."""
    if given is None or isinstance(given, str):
        return [] if given is None else [str(given)]
    holds_values = hasattr(given, "coords") or getattr(given, "ndim", 1) != 1
    names = list(given) if isinstance(given, Iterable) and not holds_values else [None]
    if not all(isinstance(name, str) for name in names):
        as_dict = ", or a dict from each name to the dims that its slope varies over"
        raise TypeError(
            f"`{argument}` must be the names of coordinates of y{as_dict if takes_dims else ''}. "
            "Add the values to y with y.assign_coords."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"`{argument}` names {show(repeated[0])} twice.")
    return list(map(str, names))


def names_of(columns: Iterable[Column]) -> list[str]:
    """List the covariates behind `columns`, each once."""
    return list(dict.fromkeys(column.name for column in columns))


def column_coords(columns: Sequence[Column], dim: str) -> dict[str, Any]:
    """Return the coordinates that describe `columns` along `dim`."""
    coords: dict[str, Any] = {dim: [column.label for column in columns]}
    if any(column.level for column in columns):
        parts = zip(Column._fields, zip(*columns, strict=True), strict=True)
        coords |= {f"{dim}_{field}": (dim, list(texts)) for field, texts in parts}
    return coords


def columns_in(params: xr.Dataset, dim: str) -> tuple[Column, ...]:
    """Invert `column_coords`."""
    if dim not in params.coords:
        raise ValueError(f"The dim {dim!r} needs the covariates' names as its labels.")
    names = [f"{dim}_{field}" for field in Column._fields]
    names = names if set(names) <= set(params.coords) else [dim]
    return tuple(map(Column, *(params[name].to_numpy().astype(str).tolist() for name in names)))


def places_in(columns: Sequence[Column], given: Sequence[Column], argument: str) -> list[int]:
    """Find the columns that `init` was `given` among those of an `argument`."""
    labels = [column.label for column in columns]
    if unknown := [each.label for each in given if each.label not in labels]:
        raise ValueError(f"`init` has slopes for {show_some(unknown)}, which `{argument}` lacks.")
    places = [labels.index(column.label) for column in given]
    if any(columns[at].reference != c.reference for at, c in zip(places, given, strict=True)):
        raise ValueError("A categorical covariate has another first level in `init` than in y.")
    return places


def covariate_values(y: xr.DataArray, name: str, as_levels: bool = False) -> np.ndarray:
    """Return floats with NaN where they are missing, or else texts that are empty there."""
    coord = _coordinate(y, name)
    values, is_categorical = coord.to_numpy(), isinstance(coord.dtype, pd.CategoricalDtype)
    given = values[~pd.isna(values)]
    kind = pd.api.types.infer_dtype(given)
    if as_levels or is_categorical or kind in _CATEGORIES:
        values = _as_texts(values)
    elif kind in _NUMBERS:
        values = np.where(pd.isna(values), np.nan, values).astype(float)
    else:
        word = next((value for value in given if isinstance(value, str)), None)
        found = f"{kind} values" if word is None else f"{word!r} among values that are not text"
        raise TypeError(
            f"The covariate {name!r} has {found}. Make it all numbers, with NaN where it is "
            "missing, or all text."
        )
    values = values.reshape([coord.sizes.get(dim, 1) for dim in PANEL_DIMS])
    if values.dtype.kind == "f" and (infinite := np.isinf(values)).any():
        raise ValueError(
            f"The covariate {name!r} is {values[infinite][0]}{first_place(y, name, infinite)}. "
            "Correct it, or make it NaN."
        )
    return values


def refuse_fill_codes(
    y: xr.DataArray, names: Iterable[str], known: xr.DataArray | None = None
) -> None:
    """Refuse a code such as −999 in these covariates, beside any values `known` to be sound."""
    for name in names:
        values = covariate_values(y, name)
        sound = (
            covariate_values(known, name)
            if known is not None and name in known.coords
            else np.empty(0)
        )
        if values.dtype.kind == sound.dtype.kind == "f" and (codes := fill_codes(values, sound)):
            place = first_place(y, name, values == codes[0])
            raise ValueError(
                f"The covariate {name!r} is {codes[0]:.15g}{place}, far from all its other values. "
                "If that stands for a missing value, make it NaN. If it is real, take a log."
            )


def is_missing(values: np.ndarray) -> np.ndarray:
    """Mark the missing entries of what `covariate_values` returns."""
    return np.isnan(values) if values.dtype.kind == "f" else values == ""


def any_within(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Reduce a panel's `mask` to a covariate's `shape`: true where any cell that it covers is."""
    return mask.any(axis=tuple(np.flatnonzero(np.equal(shape, 1))), keepdims=True)


def find_columns(
    y: xr.DataArray, name: str, needed: np.ndarray, where: str = "wherever a cell is scored"
) -> list[Column]:
    """Return a covariate's columns, from the levels that it has where it is `needed`."""
    values = covariate_values(y, name)
    distinct = np.unique(values[any_within(needed, values.shape)]).tolist()
    if len(distinct) < 2:
        raise ValueError(
            f"The covariate {name!r} is constant: it is {show(distinct[0])} {where}, so it has no "
            "slope. Leave it out."
        )
    if values.dtype.kind == "f":
        return [Column(name)]
    ranks = {level: rank for rank, level in enumerate(levels_of(y.coords.variables[name]))}
    distinct.sort(key=lambda level: ranks.get(level, len(ranks)))
    return [Column(name, level, distinct[0]) for level in distinct[1:]]


def levels_of(coord: xr.Variable) -> list[str]:
    """Return the categories of a coordinate, in order; none if it is plain text or numbers."""
    is_categorical = isinstance(coord.dtype, pd.CategoricalDtype)
    levels = coord.dtype.categories if is_categorical else np.ravel(coord.attrs.get(LEVELS, []))
    return list(map(plain_text, levels))


def without_categorical(coord: xr.Variable) -> xr.Variable:
    """Return a Categorical as numbers, or as text with its levels' order, which a file can hold."""
    if not isinstance(coord.dtype, pd.CategoricalDtype):
        return coord
    if coord.dtype.categories.dtype.kind in "iuf":
        return xr.Variable(coord.dims, coord.to_numpy(), coord.attrs)
    texts = _as_texts(coord.to_numpy())
    values = np.where(texts == "", np.nan, texts.astype(object))
    return xr.Variable(coord.dims, values, coord.attrs | {LEVELS: levels_of(coord)})


def column_values(
    y: xr.DataArray, columns: Iterable[Column], needed: np.ndarray
) -> list[np.ndarray]:
    """Return each column's values, NaN where missing. A new level is an error where `needed`."""
    columns, found = list(columns), {}
    for name in names_of(columns):
        own = [each for each in columns if each.name == name]
        values = covariate_values(y, name, as_levels=bool(own[0].level))
        if not own[0].level:
            if values.dtype.kind != "f":
                raise TypeError(
                    f"The covariate {name!r} is numeric in the model, but is text here."
                )
            found[own[0]] = values
            continue
        levels = [own[0].reference, *(each.level for each in own)]
        is_known = np.isin(values, levels)
        if (is_new := ~is_known & (values != "") & any_within(needed, values.shape)).any():
            level = str(values[is_new][0])
            raise ValueError(
                f"The covariate {name!r} is {level!r}{first_place(y, name, is_new)}, a level that "
                f"the fit never saw. It knows {show_some(levels, 12)}.{suggest(level, levels)}"
            )
        found |= {each: np.where(is_known, values == each.level, np.nan) for each in own}
    return [found[column] for column in columns]


def require_squarable(columns: Sequence[Column], centred: Iterable[np.ndarray]) -> None:
    """Refuse a covariate that is too wide, or too narrow, to have a variance."""
    for column, values in zip(columns, centred, strict=True):
        if (size := abs(values).max()) and not 1 / WIDEST < size < WIDEST:
            raise ValueError(
                f"The covariate {column.name!r} spans {size:.3g}, so its variance is beyond what "
                "floating point can hold. Rescale it."
            )


def in_a_relation(products: np.ndarray) -> np.ndarray:
    """Mark the regressors that take part in a linear relation, from their scatter."""
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), 1))
    unexplained, directions = np.linalg.eigh(products / norms / norms[:, None])
    return (abs(directions[:, unexplained < _LEAST_UNEXPLAINED]) > 1e-4).any(axis=1)


def refuse_collinear(columns: Sequence[Column], involved: np.ndarray, others: str) -> None:
    """Name the `columns` that are `involved` in a relation, perhaps with `others`, if any are."""
    if columns := [each for each, is_in in zip(columns, involved, strict=False) if is_in]:
        raise ValueError(
            f"The covariates {show_some(names_of(columns), 12)}{others} are collinear: one is a "
            "linear function of the rest, so their slopes cannot be told apart. Leave one out."
        )


def with_plain_covariates(y: xr.DataArray, names: Iterable[str]) -> xr.DataArray:
    """Return `y` with these covariates as floats or text, which any file can hold."""
    coords = {name: _coordinate(y, name) for name in names if name not in y.indexes}
    for name, coord in coords.items():
        attrs = {LEVELS: levels} if (levels := levels_of(coord)) else {}
        coords[name] = xr.Variable(
            coord.dims, covariate_values(y, name).reshape(coord.shape), attrs
        )
    return y.assign_coords(coords)


def _coordinate(y: xr.DataArray, name: str) -> xr.Variable:
    if name not in y.coords:
        known = [other for other in y.coords if other not in PANEL_DIMS and str(other)[0] != "_"]
        has = f" It has the coordinates {show_some(known, 12)}." if known else ""
        raise ValueError(
            f"y has no covariate {name!r}.{has}{suggest(name, known)} Add one with "
            "y.assign_coords, or with read_panel(covariates=...)."
        )
    return y.coords.variables[name].transpose(*PANEL_DIMS, missing_dims="ignore")


def _as_texts(values: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(values.ravel())
    return np.array([*map(plain_text, distinct), ""])[codes].reshape(values.shape)


def first_place(y: xr.DataArray, name: str, marked: np.ndarray) -> str:
    """Say where the first marked entry is, along the covariate's own dims."""
    own = y.isel({dim: 0 for dim in PANEL_DIMS if dim not in y.coords[name].dims})
    first = np.unravel_index(marked.argmax(), own.shape)
    if TIME in own.dims and y.attrs.get(TIME_NAME) == STEP:
        own = own.drop_vars(STEP, errors="ignore").rename({TIME: STEP})
    return f" at {name_place(own, first)}" if own.dims else ""
