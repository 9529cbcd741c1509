"""Other people's files, checked against pandas and against their tidied twins."""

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
    with pytest.warns(UserWarning, match="cp1252"):
        y = read_panel(path, unit="GEO_LABEL", row="SEX", col="AGE")
    assert y.shape == (314, 10, 1, 1)
    brussels = "Région de Bruxelles-Capitale / Brussels Hoofdstedelijk Gewest"
    assert y.sel(unit=brussels, time=2004).item() == 13.5
