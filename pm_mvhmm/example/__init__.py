"""A simulated panel to try the library on. `examples/simulated_italy.py` makes its file."""

from importlib import resources

import xarray as xr
from scipy.special import logit

from pm_mvhmm.tables import read_panel

FILE = resources.files(__name__) / "simulated_unemployment.csv.gz"


def load_example() -> xr.DataArray:
    """Load a simulated panel of unemployment, by province, year, sex and age.

    It was drawn by `simulate` from the seven-state VEV-EE model that Tomarchio, Punzo and
    Maruotti estimate for Italy. Its provinces are not real ones.

    Returns
    -------
    xarray.DataArray
        The logit of the rate, of shape (unit, time, row, col) = (98, 16, 2, 3).
    """
    with resources.as_file(FILE) as path:
        rates = read_panel(path, unit="province", time="year", row="sex", col="age", value="rate")
    return logit(rates / 100).rename("logit rate")
