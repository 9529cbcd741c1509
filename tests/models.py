"""Random models and panels for tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm import simulate
from pm_mvhmm.model.parameters import Parameters

DATA = Path(__file__).parent / "data"
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
EMISSIONS = ("normal", "t", "contaminated")


def random_covariances(rng, n_states, size):
    roots = rng.normal(size=(n_states, size, size + 3))
    return roots @ roots.transpose(0, 2, 1) / (size + 3) + 0.1 * np.eye(size)


def random_params(seed=0, n_states=2, n_rows=2, n_cols=3, emission="normal", spread=2.0):
    """Return a VVV-VV parameter Dataset, whose means are about `spread` apart in each cell."""
    rng = np.random.default_rng(seed)
    col_cov = random_covariances(rng, n_states, n_cols)
    own = {
        "normal": {},
        "t": {"nu": rng.uniform(3, 8, n_states)},
        "contaminated": {
            "typical_prob": rng.uniform(0.8, 0.95, n_states),
            "inflation": rng.uniform(5, 15, n_states),
        },
    }
    return Parameters(
        initial=rng.dirichlet(np.full(n_states, 5)),
        transition=0.5 * rng.dirichlet(np.full(n_states, 3), n_states) + 0.5 * np.eye(n_states),
        mean=spread * rng.normal(size=(n_states, n_rows, n_cols)),
        row_cov=random_covariances(rng, n_states, n_rows),
        col_cov=col_cov / np.linalg.det(col_cov)[:, None, None] ** (1 / n_cols),
        **own[emission],
    ).to_dataset(pd.RangeIndex(n_rows), pd.RangeIndex(n_cols))


def random_panel(seed=0, n_units=20, n_times=10, missing=0.0, **model):
    """Return a panel drawn from `random_params`, with the share `missing` of its cells hidden."""
    y = simulate(random_params(seed, **model), n_units, n_times, random_seed=seed)["y"]
    return hide(y, missing, seed)


def hide(y, share, seed=0):
    return y.where(np.random.default_rng([seed, 1]).random(y.shape) >= share)


def reference_panel(name):
    """Return a panel of the R packages' results, as they saw it. Skip if it is not at hand."""
    path = DATA / f"{name}.csv" if (DATA / f"{name}.csv").exists() else SHARED_DATA / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{path.name} is other people's data, which the repository does not hold")
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    labels = [pd.unique(table[column]) for column in table.columns[:4]]
    values = table.set_index(list(table.columns[:4])).iloc[:, 0]
    values = values.reindex(pd.MultiIndex.from_product(labels)).to_numpy()
    coords = dict(zip(("unit", "time", "row", "col"), map(np.asarray, labels), strict=True))
    y = xr.DataArray(values.reshape([len(axis) for axis in labels]), coords, list(coords))
    return np.log(y / (100 - y)) if name == "istat_unemployment" else y
