"""Print the table behind `load_example`, as CSV.

It is unemployment in 98 imaginary provinces, simulated from the model that the paper fits to Italy.
"""

import sys

import pandas as pd
import xarray as xr
from scipy.special import expit

import pm_mvhmm as mv

_COLUMNS = {"unit": "province", "time": "year", "row": "sex", "col": "age"}
_SEXES = ["men", "women"]
_AGES = ["15-24", "25-34", "35+"]
_YEARS = range(2004, 2020)
_N_PROVINCES = 98

# The paper prints no initial probabilities. The rest are its estimates, on the logit scale.
_INITIAL = [0.30, 0.20, 0.12, 0.08, 0.12, 0.15, 0.03]
_TRANSITION = [
    [0.80, 0.20, 0.00, 0.00, 0.00, 0.00, 0.00],
    [0.03, 0.72, 0.01, 0.24, 0.00, 0.00, 0.00],
    [0.00, 0.14, 0.72, 0.05, 0.06, 0.03, 0.00],
    [0.00, 0.03, 0.08, 0.83, 0.06, 0.00, 0.00],
    [0.00, 0.00, 0.00, 0.02, 0.84, 0.14, 0.00],
    [0.00, 0.00, 0.01, 0.00, 0.04, 0.86, 0.09],
    [0.00, 0.00, 0.00, 0.00, 0.00, 0.04, 0.96],
]
_MEAN = [
    [[-2.34, -3.50, -4.14], [-1.84, -2.82, -3.33]],
    [[-1.61, -2.88, -3.57], [-1.27, -2.39, -3.05]],
    [[-1.67, -2.87, -3.38], [-1.27, -2.08, -2.69]],
    [[-1.05, -2.33, -3.02], [-0.80, -1.93, -2.68]],
    [[-0.80, -1.86, -2.83], [-0.44, -1.36, -2.35]],
    [[-0.37, -1.38, -2.31], [-0.09, -1.03, -2.10]],
    [[0.14, -0.85, -1.81], [0.39, -0.53, -1.70]],
]
_ROW_COV = [
    [[0.27, 0.03], [0.03, 0.20]],
    [[0.13, 0.01], [0.01, 0.10]],
    [[0.36, 0.02], [0.02, 0.25]],
    [[0.11, 0.02], [0.02, 0.10]],
    [[0.09, 0.02], [0.02, 0.12]],
    [[0.12, 0.02], [0.02, 0.16]],
    [[0.09, 0.01], [0.01, 0.11]],
]
_COL_COV = [[1.66, 0.18, 0.19], [0.18, 1.02, 0.11], [0.19, 0.11, 0.63]]


def paper_parameters() -> xr.Dataset:
    """Return the model behind the panel."""
    variables = {
        "initial": ("state", _INITIAL),
        "transition": (("state", "next_state"), _TRANSITION),
        "mean": (("state", "row", "col"), _MEAN),
        "row_cov": (("state", "row", "row_aux"), _ROW_COV),
        "col_cov": (("state", "col", "col_aux"), [_COL_COV] * len(_INITIAL)),
    }
    return xr.Dataset(variables, {"row": _SEXES, "col": _AGES})


def simulate_table() -> pd.DataFrame:
    """Return the rates in per cent, one to a line."""
    y = mv.simulate(paper_parameters(), _N_PROVINCES, len(_YEARS), random_seed=_YEARS[0])["y"]
    provinces = [f"P{number:02}" for number in range(1, _N_PROVINCES + 1)]
    y = y.assign_coords(unit=provinces, time=list(_YEARS)).rename(_COLUMNS)
    return (100 * expit(y)).round(4).to_dataframe("rate").reset_index()


if __name__ == "__main__":
    simulate_table().to_csv(sys.stdout, index=False)
