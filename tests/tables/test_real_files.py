"""Other people's files, checked against pandas and against their tidied twins."""

import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm.tables import read_panel
from tests.models import SHARED_DATA

pytestmark = pytest.mark.skipif(
    not SHARED_DATA.exists(), reason="other people's data, which the repository does not hold"
)


def assert_holds(y, name):
    table = pd.read_csv(SHARED_DATA / f"{name}.csv", dtype=str, keep_default_na=False)
    table.columns = [*y.dims, "value"]
    values = table.set_index(list(y.dims))["value"].map(lambda text: float(text or "nan"))
    y = y.assign_coords(time=y.get_index("time").astype(str))
    xr.testing.assert_equal(y.sortby(list(y.dims)), values.to_xarray().sortby(list(y.dims)))


@pytest.mark.parametrize(
    ("name", "shape", "n_missing"),
    [
        ("istat_unemployment", (106, 4, 2, 4), 0),
        ("istat_participation", (106, 4, 2, 4), 0),
        ("istat_export_tidy", (133, 2, 2, 3), 1),
        ("eurostat_regions", (314, 15, 2, 2), 4565),
        ("eurostat_quarterly", (34, 53, 2, 2), 321),
        ("un_mortality", (201, 14, 2, 22), 0),
        ("simX", (50, 10, 2, 3), 0),
        ("simData", (50, 3, 2, 3), 0),
        ("simData2", (50, 3, 2, 3), 0),
    ],
)
def test_clean_panels(name, shape, n_missing):
    path = SHARED_DATA / f"{name}.csv"
    unit, time, row, col, value = pd.read_csv(path, nrows=0)
    y = read_panel(path, unit=unit, time=time, row=row, col=col, value=value)
    assert (y.shape, np.isnan(y.values).sum()) == (shape, n_missing)
    assert_holds(y, name)


def test_istat_export():
    y = read_panel(
        SHARED_DATA / "raw" / "istat_export.csv",
        unit="ITTER107",
        row="Sesso",
        col="ETA1",
        where={
            "TIME": [2019, 2020],
            "Sesso": ["maschi", "femmine"],
            "ETA1": ["Y15-24", "Y25-34", "Y_GE35"],
        },
    )
    assert_holds(y, "istat_export_tidy")


def test_eurostat_bulk_file():
    with pytest.warns(UserWarning, match="flags"):
        y = read_panel(
            SHARED_DATA / "raw" / "eurostat_bulk.tsv",
            unit="geo",
            row="sex",
            col="age",
            where={
                "sex": ["F", "M"],
                "age": ["Y15-24", "Y_GE25"],
                "geo": lambda code: len(code) == 4 and code[:2] not in ("EU", "EA"),
            },
        )
    assert_holds(y, "eurostat_regions")


def test_eurostat_export():
    path = SHARED_DATA / "raw" / "eurostat_export.csv"
    options = {"unit": "GEO_LABEL", "row": "SEX", "col": "AGE"}
    with pytest.raises(ValueError, match="encoding='cp1252'"):
        read_panel(path, **options)
    y = read_panel(path, encoding="cp1252", **options)
    assert y.shape == (314, 10, 1, 1)
    brussels = "Région de Bruxelles-Capitale / Brussels Hoofdstedelijk Gewest"
    assert y.sel(unit=brussels, time=2004).item() == 13.5


def test_stata_file():
    tidy = pd.read_csv(SHARED_DATA / "us_crime.csv")
    crimes, covariates = list(tidy["col"].unique()), list(tidy.columns[5:])
    y = read_panel(
        SHARED_DATA / "raw" / "us_crime.dta",
        unit="state",
        time="year",
        value=crimes,
        covariates=covariates,
    )
    assert y.shape == (50, 11, 1, 6)
    records = y.sel({dim: xr.DataArray(tidy[dim]) for dim in y.dims})
    np.testing.assert_allclose(records, tidy["value"], rtol=1e-6)
    for name in covariates:
        np.testing.assert_allclose(records[name], tidy[name], rtol=1e-6)


def test_weekly_deaths():
    path = SHARED_DATA / "raw" / "weekly_deaths.csv"
    options = {"unit": "CountryCode", "time": ["Year", "Week"], "value": "RTotal"}
    y = read_panel(path, row=None, col=None, **options)
    table = pd.read_csv(path)
    expected = table.pivot(index="CountryCode", columns=["Year", "Week"], values="RTotal")
    assert y.shape == (34, 336, 1, 1)
    np.testing.assert_allclose(y.squeeze().sel(unit=list(expected.index)), expected, rtol=1e-12)
    assert y.get_index("time")[208].start_time == pd.Timestamp("2020-12-28")  # week 53


def test_genesis_export():
    path = SHARED_DATA / "raw" / "genesis_export.csv"
    y = read_panel(path, header=["land", "sex"], unit="land", row="sex", time=0, col=1)
    assert (y.shape, bool(y.notnull().all())) == ((16, 7, 3, 92), True)
    assert y.sel(unit="Bayern", time="2015", row="männlich", col="unter 1 Jahr").item() == 60_807
    for dim in ("row", "col"):
        total = y.sel({dim: "Insgesamt"})
        np.testing.assert_array_equal(y.sum(dim), 2 * total)


def test_world_bank_zip():
    path = SHARED_DATA / "raw" / "world_bank.zip"
    y = read_panel(path, unit="Country Code", row=None, col=None)
    with zipfile.ZipFile(path) as archive:
        (name,) = (name for name in archive.namelist() if name.startswith("API"))
        table = pd.read_csv(archive.open(name), skiprows=4, index_col=1)
    assert list(y.time) == list(range(1960, 2023))
    np.testing.assert_allclose(y.squeeze(), table.loc[y.unit.values, "1960":"2022"], rtol=1e-12)
