"""Whatever `save` accepts loads back equal, and it refuses the rest."""

import datetime as dt
import io
import struct
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import tz
from numpy.dtypes import StringDType

from pm_mvhmm.results import load
from tests.models import DATA
from tests.results.known import fit_at, true_fit

HOUR = dt.timedelta(hours=1)
ZONES = {
    "dateutil": tz.gettz("Europe/Rome"),
    "tzoffset": tz.tzoffset("IST", 19800),
    "tzlocal": tz.tzlocal(),
    "named offset": dt.timezone(5.5 * HOUR, "IST"),
    "offset named like a zone": dt.timezone(HOUR, "CET"),
    "offset with seconds": dt.timezone(dt.timedelta(seconds=3617)),
}
TEXT_DTYPES = [
    StringDType(),
    StringDType(na_object=None),
    StringDType(na_object=pd.NA),
    StringDType(na_object=np.nan),
    StringDType(na_object="?", coerce=False),
]
ARROW = {
    "text": pa.array(["a", "b", None]),
    "dictionary": pa.array(["a", "b", "c"]).dictionary_encode(),
    "nan": pa.array([1.0, np.nan, None]),
    "decimal": pa.array(map(Decimal, "123"), pa.decimal128(5, 2)),
}


def times_in(zone, n=3):
    """Return hours that include the one that Rome repeats in autumn."""
    return pd.date_range("2021-10-31", periods=n, freq="h", tz="UTC").tz_convert(zone)


def texts_of(dtype):
    return np.array(["a", "é", getattr(dtype, "na_object", "c")], dtype)


def panel(**coords):
    return true_fit(n_units=3, n_times=3).y.assign_coords(coords)


def fit_of(y):
    return fit_at(true_fit().params, y)


def old_panel():
    """Return the panel of `format_1_labels.nc`, which release 0.1.0 wrote and could not load."""
    return panel(
        time=times_in(ZONES["dateutil"]),
        unit=times_in(ZONES["named offset"]),
        col=times_in(ZONES["offset named like a zone"]),
        row=pd.IntervalIndex.from_breaks(times_in(ZONES["dateutil"])),
        **{f"text_{i}": ("unit", texts_of(dtype)) for i, dtype in enumerate(TEXT_DTYPES)},
    ).assign_attrs(codes=pd.arrays.ArrowExtensionArray(ARROW["dictionary"]))


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(y):
        fit_of(y).save(tmp_path / "fit.nc")
        return load(tmp_path / "fit.nc").y

    return save_and_load


def assert_same_labels(found, expected):
    assert found.coords.keys() == expected.coords.keys()
    for name, coord in expected.coords.items():
        assert found[name].dtype == coord.dtype, name
        # Text tells missing values apart, and shows each time's clock as well as its instant.
        assert list(map(str, found[name].to_index())) == list(map(str, coord.to_index())), name


@pytest.mark.parametrize("zone", ZONES.values(), ids=ZONES)
def test_a_time_zone_loads_back_wherever_it_is(zone, reloaded):
    times = times_in(zone)
    y = panel(
        time=times,
        col=pd.CategoricalIndex(times),
        row=pd.IntervalIndex.from_breaks(times),
        opened=("unit", times),
    ).drop_vars("unit")
    units = pd.MultiIndex.from_arrays([times, list("abc")], names=["day", "code"])
    y = y.assign_coords(xr.Coordinates.from_pandas_multiindex(units, "unit"))
    found = reloaded(y)
    xr.testing.assert_identical(found, y)
    assert_same_labels(found, y)
    assert found.get_index("time")[0].tzname() == times[0].tzname()


def test_a_pytz_offset_loads_back(reloaded):
    y = panel(time=times_in(pytest.importorskip("pytz").FixedOffset(90)))
    assert_same_labels(reloaded(y), y)


def test_times_from_before_standard_time_load_back(reloaded):
    y = panel(time=pd.date_range("1880", periods=3, freq="YS", tz="Europe/Rome"))
    assert_same_labels(reloaded(y), y)


@pytest.mark.parametrize("zone", [ZoneInfo("Europe/Rome"), ZONES["dateutil"]], ids=repr)
def test_times_among_other_objects_keep_their_zone(zone, reloaded):
    first, second, _ = times_in(zone)
    labels = np.array([first, second.to_pydatetime(), "never"], dtype=object)
    found = reloaded(panel(opened=("unit", labels)))["opened"].values
    # Python holds a time in the repeated hour unequal to one in a copy of its zone.
    assert list(map(str, found)) == list(map(str, labels))
    assert found[0].tzinfo == found[1].tzinfo == zone


@pytest.mark.parametrize("dtype", TEXT_DTYPES, ids=repr)
def test_numpy_text_loads_back(dtype, reloaded):
    y = panel(unit=texts_of(dtype), code=("unit", texts_of(dtype)))
    found = reloaded(y)
    assert_same_labels(found, y)
    pd.testing.assert_index_equal(found.get_index("unit"), y.get_index("unit"))


@pytest.mark.parametrize("kind", ARROW)
def test_arrow_labels_load_back(kind, reloaded):
    y = panel(unit=pd.Index(pd.arrays.ArrowExtensionArray(ARROW[kind])))
    assert_same_labels(reloaded(y), y)


def test_pandas_text_keeps_its_storage(reloaded):
    codes = {name: pd.array(["a", None], pd.StringDtype(name)) for name in ("python", "pyarrow")}
    found = reloaded(panel().assign_attrs(codes)).attrs
    for name, expected in codes.items():
        pd.testing.assert_extension_array_equal(found[name], expected)


def test_every_coordinate_keeps_its_attributes_and_its_index(reloaded):
    attrs = {"range": [0, 1], "sources": ["a", ["b", "c"]]}
    y = panel(
        country=("unit", ["IT", "FR", "DE"], attrs),
        number=("unit", [1, 2, 3]),
        wave=("time", [7, 8, 9], attrs),
        weight=(("unit", "time"), np.eye(3), attrs),
    )
    y = y.set_index(unit=["country", "number"]).set_xindex("wave")
    found = reloaded(y)
    xr.testing.assert_identical(found, y)
    assert found.xindexes.keys() == y.xindexes.keys()


def nameless_zone():
    """Return a zone from the smallest TZif file: one offset, and no transitions."""
    counts, offset = struct.pack(">6l", 0, 0, 0, 0, 1, 4), struct.pack(">lbb", 3600, 0, 0)
    return ZoneInfo.from_file(io.BytesIO(b"TZif" + bytes(16) + counts + offset + b"ABC\0"))


REFUSED = {
    "coordinate 'time': the time zone": lambda: panel(time=times_in(nameless_zone())),
    "coordinate 'unit': .*12000": lambda: panel(
        unit=np.array(["12000", "12001", "12002"], "M8[s]")
    ),
    "coordinate 'x': .*records": lambda: panel(x=("unit", np.zeros(3, "i4,f4"))),
    "attribute 'x': .*masked": lambda: panel().assign_attrs(x=np.ma.masked_equal([1.0, 2], 1)),
    "attributes of 'x': .*Sparse": lambda: panel(
        x=((), 0, {"weights": pd.arrays.SparseArray([1.0, 2], fill_value=1.0)})
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_a_file_cannot_hold_is_refused_and_the_earlier_file_stays(message, tmp_path):
    path, fit = tmp_path / "fit.nc", fit_of(REFUSED[message]())
    true_fit().save(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"Nothing was saved.*{message}"):
        fit.save(path)
    assert path.read_bytes() == before


def test_a_file_that_names_its_dtypes_loads_back():
    with pytest.warns(UserWarning, match="dictionary.* loads as `object`"):
        found = load(DATA / "format_1_labels.nc").y
    assert_same_labels(found, old_panel())
    assert list(found.attrs["codes"]) == ["a", "b", "c"]
    assert found.get_index("unit")[0].tzname() == "IST"
