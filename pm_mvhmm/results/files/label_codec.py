"""Labels and attributes as JSON, since netCDF has no type for periods, tuples or mixed labels.

A value that JSON lacks becomes ``{kind: content}``. Decoding builds only the kinds listed here,
so a file cannot run code.
"""

import ast
import contextlib
import datetime as dt
import math
import os
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any, Final, NamedTuple
from uuid import UUID

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr
from dateutil import tz

from pm_mvhmm.support.messages import warn

# How pandas, NumPy and Arrow say that they cannot convert a value.
_REFUSALS: Final = (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError)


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
    multi = [index for index in indexes.values() if isinstance(index, pd.MultiIndex)]
    levels = [name for index in multi for name in index.names]
    coords = {
        name: (coord.dims, _values_of(coord, indexes.get(name)), coord.attrs)
        for name, coord in array.coords.variables.items()
        if name not in levels
    }
    for name, (_, data, attrs) in coords.items():
        _check(f"coordinate {name!r}", data)
        _check(f"attributes of {name!r}", attrs)
    for name, value in array.attrs.items():
        _check(f"attribute {name!r}", value)
    labels = {"name": array.name, "dims": array.dims, "attrs": array.attrs, "coords": coords}
    if level_attrs := {name: array[name].attrs for name in levels if array[name].attrs}:
        _check("attributes of a MultiIndex's levels", level_attrs)
        labels["level_attrs"] = level_attrs
    if indexed := [name for name in coords if name in array.xindexes and name not in indexes]:
        labels["indexed"] = indexed
    return encode(labels)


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
    for name, attrs in labels.get("level_attrs", {}).items():
        array[name].attrs.update(attrs)
    for name in labels.get("indexed", ()):
        array = array.set_xindex(name)
    return array


def _values_of(coord: xr.Variable, index: pd.Index | None) -> Any:
    """Return a coordinate's values in a form that has their dtype."""
    dtype: Any = coord.dtype
    if index is None:
        is_zoned = isinstance(dtype, pd.DatetimeTZDtype) and coord.ndim == 1
        return coord.to_index() if is_zoned else coord.data
    if isinstance(dtype, np.dtypes.StringDType):
        return index.to_numpy(object, na_value=getattr(dtype, "na_object", None)).astype(dtype)
    return index


def _check(what: str, value: Any) -> None:
    """Refuse a value that would not load back, while the user still has it."""
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return  # These always do, and a covariate can be large.
    try:
        decode(encode(value))
    except _REFUSALS as error:
        raise ValueError(
            f"Nothing was saved, because a file cannot hold the {what}: {error}. "
            "Convert or drop it in the panel, and fit again."
        ) from error


def _encode_all(values: Any) -> list[Any]:
    return [encode(value) for value in values]


def _decode_all(contents: list[Any]) -> list[Any]:
    return [decode(content) for content in contents]


def _encode_array(array: np.ndarray) -> list[Any]:
    if array.dtype.kind == "V" or np.ma.is_masked(array):
        raise ValueError("it has an array of records, or one with masked entries")
    flat = array.astype(np.int64).ravel() if array.dtype.kind in "mM" else array.ravel()
    dtype = encode(array.dtype) if array.dtype.kind == "T" else array.dtype.str
    return [dtype, array.shape, _encode_all(flat.tolist())]


def _decode_array(content: list[Any]) -> np.ndarray:
    dtype, shape, flat = content
    dtype = _text_dtype_from_repr(dtype) if "StringDType" in dtype else decode(dtype)
    return np.fromiter(_decode_all(flat), object, len(flat)).astype(dtype).reshape(shape)


def _text_options(dtype: np.dtypes.StringDType) -> dict[str, Any]:
    return {name: getattr(dtype, name) for name in ("na_object", "coerce") if hasattr(dtype, name)}


def _text_dtype_from_repr(text: str) -> np.dtypes.StringDType:
    """Read a `StringDType` as earlier releases wrote it."""
    options: dict[str, Any] = {"coerce": not text.endswith("coerce=False)")}
    if found := re.fullmatch(r"StringDType\(na_object=(.*?)(, coerce=False)?\)", text):
        markers = {"nan": np.nan, "np.float64(nan)": np.nan, "<NA>": pd.NA, "NaT": pd.NaT}
        marker = found[1]
        options["na_object"] = markers[marker] if marker in markers else ast.literal_eval(marker)
    return np.dtypes.StringDType(**options)


def _dtype_named(name: str) -> Any:
    """Return None for a name that pandas writes but cannot read."""
    try:
        return pd.api.types.pandas_dtype(name)
    except _REFUSALS:
        return None


def _encode_dtype(dtype: Any) -> Any:
    """Use the dtype's name if pandas can read that back, since every release understands it."""
    name = str(dtype).replace("tzutc()", "UTC")
    if (named := _dtype_named(name)) is not None and named == dtype:
        return name
    if not any(isinstance(dtype, kind.type) for kind in _KINDS.values()):
        raise ValueError(f"it has the dtype {dtype}")
    return encode(dtype)


def _decode_dtype(content: Any, labels: list[Any]) -> Any:
    """Invert `_encode_dtype`. Earlier releases named every dtype, so labels may hold its zone."""
    if not isinstance(content, str):
        return decode(content)
    if found := re.fullmatch(r"interval\[(datetime64.*), (\w+)\]", content):
        ends = [label.left for label in labels if isinstance(label, pd.Interval)]
        return pd.IntervalDtype(_decode_dtype(found[1], ends), found[2])
    found = re.fullmatch(r"datetime64\[(\w+), (.*)\]", content)
    zone = next((label.tz for label in labels if isinstance(label, pd.Timestamp)), None)
    if found and zone is not None and found[2] != "UTC":
        return pd.DatetimeTZDtype(found[1], zone_shown_as(found[2], zone))
    if (dtype := _dtype_named(content)) is None:
        warn(f"The file does not fully describe the dtype {content}, so it loads as `object`.")
        return np.dtype(object)
    return dtype


def _encode_index(index: pd.Index) -> list[Any]:
    frequency = None if isinstance(index, pd.PeriodIndex) else getattr(index, "freqstr", None)
    return [_encode_dtype(index.dtype), _encode_all(index.tolist()), encode(index.name), frequency]


def _decode_index(content: list[Any]) -> pd.Index:
    dtype, flat, name, frequency = content
    flat = _decode_all(flat)
    dtype = _decode_dtype(dtype, flat)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind == "f":
        # Arrow tells NaN from a missing value, and `astype` does not.
        numbers = pa.array([None if x is pd.NA else x for x in flat], dtype.pyarrow_dtype)
        labels = pd.Index(pd.arrays.ArrowExtensionArray(numbers))
    else:
        labels = pd.Index(flat, dtype=object, tupleize_cols=False).astype(dtype)
    if frequency is not None:
        # A frequency with the user's own holidays cannot be rebuilt from its name, so is dropped.
        with contextlib.suppress(ValueError):
            labels = type(labels)(labels, freq=frequency)
    return labels.rename(decode(name))


def _decode_timestamp(content: list[Any]) -> pd.Timestamp:
    text, unit, zone = content
    # pandas cannot read an offset with seconds, which many zones once had.
    has_seconds = re.search(r"[+-]\d\d:\d\d:\d\d$", text)
    stamp = pd.Timestamp(dt.datetime.fromisoformat(text) if has_seconds else text).as_unit(unit)
    return stamp if zone is None else stamp.tz_convert(zone)


def _encode_datetime(moment: dt.datetime) -> Any:
    zone = zone_name(moment.tzinfo)
    return moment.isoformat() if zone in (None, "UTC") else [moment.isoformat(), zone]


def _decode_datetime(content: Any) -> dt.datetime:
    if isinstance(content, str):
        return dt.datetime.fromisoformat(content)
    text, zone = content
    return dt.datetime.fromisoformat(text).astimezone(decode_zone(zone))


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
        pd.Timestamp, lambda x: [x.isoformat(), x.unit, zone_name(x.tz)], _decode_timestamp
    ),
    "datetime": _Kind(dt.datetime, _encode_datetime, _decode_datetime),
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
    "zoned_dtype": _Kind(
        pd.DatetimeTZDtype,
        lambda x: [x.unit, encode_zone(x.tz)],
        lambda x: pd.DatetimeTZDtype(x[0], decode_zone(x[1])),
    ),
    "interval_dtype": _Kind(
        pd.IntervalDtype,
        lambda x: [_encode_dtype(x.subtype), x.closed],
        lambda x: pd.IntervalDtype(decode(x[0]), x[1]),
    ),
    "numpy_text_dtype": _made_of(
        np.dtypes.StringDType, lambda x: [_text_options(x)], lambda x: np.dtypes.StringDType(**x)
    ),
    "pandas_text_dtype": _made_of(
        pd.StringDtype,
        lambda x: [x.storage] if x.na_value is pd.NA else [x.storage, x.na_value],
        pd.StringDtype,
    ),
    "arrow_dtype": _made_of(
        pd.ArrowDtype,
        lambda x: [pa.schema([("", x.pyarrow_dtype)]).serialize().to_pybytes()],
        lambda schema: pd.ArrowDtype(pa.ipc.read_schema(pa.py_buffer(schema)).types[0]),
    ),
}


def zone_name(zone: dt.tzinfo | None) -> str | None:
    """Name the time zone as pandas does, if it is more than the offset that ISO 8601 holds."""
    if isinstance(zone, tz.tzlocal):
        return "tzlocal()"
    if isinstance(zone, tz.tzfile):
        # Not every such zone has a key, but each shows the path that it was read from.
        path = repr(zone).removeprefix("tzfile('").removesuffix("')")
        key = getattr(zone, "key", None) or path.rpartition("zoneinfo/")[2]
        return f"dateutil/{key}" if not os.path.isabs(key) and tz.gettz(key) == zone else None
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def encode_zone(zone: dt.tzinfo) -> Any:
    """Return the name of a zone, or else its library, its fixed offset and what it is called."""
    if name := zone_name(zone):
        return name
    offset, library = zone.utcoffset(None), type(zone).__module__.partition(".")[0]
    if offset is None or library not in ("datetime", "dateutil", "pytz"):
        raise ValueError(
            f"the time zone {zone!r} has neither an IANA name, such as 'Europe/Rome', nor a "
            "fixed offset"
        )
    return [library, offset.total_seconds(), zone.tzname(None)]


def decode_zone(content: Any) -> dt.tzinfo:
    """Invert `encode_zone`."""
    if isinstance(content, str):
        return pd.DatetimeTZDtype(tz=content).tz
    library, seconds, name = content
    offset = dt.timedelta(seconds=seconds)
    if library == "pytz":
        import pytz  # pandas 3 does not need it, so only the files that do ask for it.

        return pytz.FixedOffset(offset // dt.timedelta(minutes=1))
    return tz.tzoffset(name, offset) if library == "dateutil" else dt.timezone(offset, name)


def zone_shown_as(name: str, zone: dt.tzinfo) -> dt.tzinfo:
    """Complete a label's zone with what only the name of its dtype says."""
    if name.startswith("tzfile("):
        return decode_zone(f"dateutil/{zone}")
    if isinstance(zone, dt.timezone) and name != str(zone):
        return dt.timezone(zone.utcoffset(None), name)
    return zone
