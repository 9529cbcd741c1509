"""A small made-up panel, and ways to write it down."""

import io

import numpy as np
import xarray as xr

from pm_mvhmm.tables import read_panel

NAMES = {"unit": "province", "time": "year", "row": "sex", "col": "age", "value": "rate"}
PANEL = xr.DataArray(
    np.arange(36).reshape(3, 3, 2, 2) * 1.25 + 0.5,
    {
        "unit": ["Forlì", "NA", "Reggio, Calabria"],
        "time": [2001, 2002, 2003],
        "row": ["F", "M"],
        "col": ["5-14", "15-24"],
    },
    name="rate",
)


def long_frame():
    return PANEL.to_series().reset_index().rename(columns=NAMES)


def wide_frame():
    frame = long_frame().pivot(index=["province", "sex", "age"], columns="year", values="rate")
    return frame.reset_index()


def long_text(**options):
    return long_frame().to_csv(index=False, lineterminator="\n", **options)


def read(source, **options):
    """Read the text or bytes of a file, a path or a DataFrame, with the columns of `NAMES`."""
    if isinstance(source, str):
        source = source.encode()
    return read_panel(
        io.BytesIO(source) if isinstance(source, bytes) else source, **NAMES | options
    )


def read_series(times, values=None, sep="\t", **options):
    """Read one unit's series of single values, which by default count the records from 0."""
    records = zip(times, values or range(len(times)), strict=True)
    text = "".join(f"{time}{sep}{value}\n" for time, value in [("year", "rate"), *records])
    return read(text, unit=None, row=None, col=None, **options)[0, :, 0, 0]


def assert_is_panel(y, expected=PANEL):
    xr.testing.assert_equal(y, expected)
    assert y.dtype == np.float64
