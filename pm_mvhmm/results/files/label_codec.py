"""Labels and attributes as JSON, since netCDF has no type for periods, tuples or mixed labels.

A value that JSON lacks becomes ``{kind: content}``. Decoding builds only the kinds listed here,
so a file cannot run code.
"""

import contextlib
import datetime as dt
import math
from collections.abc import Callable
from decimal import Decimal
from typing import Any, Final, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.support.messages import warn


class _Kind(NamedTuple):
    type: type
    encode: Callable[[Any], Any]
    decode: Callable[[Any], Any]


def encode(value: Any) -> Any:
    """Return `value` in JSON's types. An object of an unknown kind is kept as its text."""
    if isinstance(value, np.number | np.bool_ | np.character) and value.dtype.kind != "m":
        value = value.item()
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    for name, kind in _KINDS.items():
        if isinstance(value, kind.type):
            return {name: kind.encode(value)}
    warn(f"Labels and attributes of type {type(value).__name__} are saved as text.")
    return str(value)


def decode(content: Any) -> Any:
    """Invert `encode`."""
    if not isinstance(content, dict):
        return content
    ((name, inner),) = content.items()
    return _KINDS[name].decode(inner)


def encode_labels(array: xr.DataArray) -> Any:
    """Encode all of `array` but its values: its name, attributes and coordinates."""
    indexes = {dim: array.get_index(dim) for dim in array.dims if dim in array.indexes}
    levels = {name for index in indexes.values() for name in index.names}
    coords = {
        name: (coord.dims, indexes.get(name, coord.data), coord.attrs)
        for name, coord in array.coords.variables.items()
        if name in indexes or name not in levels
    }
    return encode({"name": array.name, "dims": array.dims, "attrs": array.attrs, "coords": coords})


def decode_labels(content: Any, values: np.ndarray) -> xr.DataArray:
    """Put the labels from `encode_labels` back on `values`."""
    labels = decode(content)
    array = xr.DataArray(values, dims=labels["dims"], name=labels["name"], attrs=labels["attrs"])
    for name, (dims, data, attrs) in labels["coords"].items():
        if isinstance(data, pd.MultiIndex):
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(data, name))
        else:
            array = array.assign_coords({name: (dims, data)})
        array[name].attrs.update(attrs)
    return array


def _encode_all(values: Any) -> list[Any]:
    return [encode(value) for value in values]


def _decode_all(contents: list[Any]) -> list[Any]:
    return [decode(content) for content in contents]


def _encode_array(array: np.ndarray) -> list[Any]:
    flat = array.astype(np.int64).ravel() if array.dtype.kind in "mM" else array.ravel()
    return [array.dtype.str, array.shape, _encode_all(flat.tolist())]


def _decode_array(content: list[Any]) -> np.ndarray:
    dtype, shape, flat = content
    return np.fromiter(_decode_all(flat), object, len(flat)).astype(dtype).reshape(shape)


def _zone_name(zone: dt.tzinfo | None) -> str | None:
    """Name the time zone, if it is more than the fixed offset that ISO 8601 holds."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _encode_index(index: pd.Index) -> list[Any]:
    dtype = str(index.dtype)
    zone = getattr(index, "tz", None)
    if not (zone is None or isinstance(zone, dt.timezone) or _zone_name(zone)):
        dtype = f"datetime64[{index.unit}, UTC]"  # An unnamed zone cannot be saved; UTC can.
    frequency = None if isinstance(index, pd.PeriodIndex) else getattr(index, "freqstr", None)
    return [dtype, _encode_all(index.tolist()), encode(index.name), frequency]


def _decode_index(content: list[Any]) -> pd.Index:
    dtype, flat, name, frequency = content
    labels = pd.Index(_decode_all(flat), dtype=object, tupleize_cols=False).astype(dtype)
    if frequency is not None:
        # A frequency with the user's own holidays cannot be rebuilt from its name, so is dropped.
        with contextlib.suppress(ValueError):
            labels = type(labels)(labels, freq=frequency)
    return labels.rename(decode(name))


def _decode_timestamp(content: list[Any]) -> pd.Timestamp:
    text, unit, zone = content
    stamp = pd.Timestamp(text).as_unit(unit)
    return stamp if zone is None else stamp.tz_convert(zone)


def _made_of(kind: type, parts: Callable[[Any], Any], build: Callable[..., Any]) -> _Kind:
    """Describe a kind that `parts` takes apart, and that `build` puts together again."""
    return _Kind(kind, lambda x: _encode_all(parts(x)), lambda x: build(*_decode_all(x)))


# `encode` takes the first kind that matches, so a subclass comes before its base.
_KINDS: Final[dict[str, _Kind]] = {
    "float": _Kind(float, repr, float),
    "complex": _Kind(complex, repr, complex),
    "bytes": _Kind(bytes, bytes.hex, bytes.fromhex),
    "decimal": _Kind(Decimal, str, Decimal),
    "uuid": _Kind(UUID, str, UUID),
    "tuple": _made_of(tuple, tuple, lambda *items: items),
    "list": _made_of(list, list, lambda *items: list(items)),
    "dict": _made_of(dict, dict.items, lambda *pairs: dict(pairs)),
    "na": _made_of(type(pd.NA), lambda _: (), lambda: pd.NA),
    "nat": _made_of(type(pd.NaT), lambda _: (), lambda: pd.NaT),
    "timestamp": _Kind(
        pd.Timestamp, lambda x: [x.isoformat(), x.unit, _zone_name(x.tz)], _decode_timestamp
    ),
    "datetime": _Kind(dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": _Kind(dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": _Kind(dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": _made_of(pd.Timedelta, lambda x: [x.to_timedelta64()], pd.Timedelta),
    "timedelta": _made_of(
        dt.timedelta, lambda x: [x.days, x.seconds, x.microseconds], dt.timedelta
    ),
    "period": _made_of(
        pd.Period, lambda x: [x.ordinal, x.freqstr], lambda n, f: pd.Period(ordinal=n, freq=f)
    ),
    "interval": _made_of(pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
    "array": _Kind(np.ndarray, _encode_array, _decode_array),
    "datetime64": _made_of(np.datetime64, lambda x: [np.array(x)], lambda x: x[()]),
    "timedelta64": _made_of(np.timedelta64, lambda x: [np.array(x)], lambda x: x[()]),
    "categorical": _made_of(
        pd.Categorical, lambda x: [x.codes, x.categories, x.ordered], pd.Categorical.from_codes
    ),
    "categorical_index": _made_of(pd.CategoricalIndex, lambda x: [x.array], pd.CategoricalIndex),
    "multi_index": _made_of(
        pd.MultiIndex,
        lambda x: map(x.get_level_values, range(x.nlevels)),
        lambda *levels: pd.MultiIndex.from_arrays(levels),
    ),
    "index": _Kind(pd.Index, _encode_index, _decode_index),
    "extension_array": _made_of(
        pd.api.extensions.ExtensionArray, lambda x: [pd.Index(x)], lambda x: x.array
    ),
}
