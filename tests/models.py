"""Random models and panels for tests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm import simulate

DATA = Path(__file__).parent / "data"
SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
EMISSIONS = ("normal", "t", "contaminated")
DIMS = {
    "transition": ("state", "next_state"),
    "mean": ("state", "row", "col"),
    "row_cov": ("state", "row", "row_aux"),
    "col_cov": ("state", "col", "col_aux"),
    "slope": ("state", "covariate", "row", "col"),
    "row_lag": ("state", "lag", "row", "row_aux"),
    "col_lag": ("state", "lag", "col", "col_aux"),
    "lag_slope": ("state", "lag", "row", "col"),
    "initial_slope": ("initial_covariate", "state"),
    "transition_slope": ("transition_covariate", "state", "next_state"),
}
SLOPE_DIMS = ("state", "row", "col")


def random_covariances(rng, n_states, size):
    roots = rng.normal(size=(n_states, size, size + 3))
    return roots @ roots.transpose(0, 2, 1) / (size + 3) + 0.1 * np.eye(size)


def as_dataset(rows=None, cols=None, **arrays):
    """Label parameters as `Fit.params` does. By default the rows and columns count from 0."""
    states, *numbers = map(pd.RangeIndex, np.shape(arrays["mean"]))
    rows, cols = (
        own if given is None else given for given, own in zip((rows, cols), numbers, strict=True)
    )
    states = pd.Index(states.to_numpy())
    labels = {"state": states, "row": rows, "col": cols}
    labels |= {"next_state": states, "row_aux": rows, "col_aux": cols}
    variables = {
        name: (DIMS.get(name, ("state",)), np.array(x, float)) for name, x in arrays.items()
    }
    return xr.Dataset(variables, {dim: index.rename(dim) for dim, index in labels.items()})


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
    return as_dataset(
        initial=rng.dirichlet(np.full(n_states, 5)),
        transition=0.5 * rng.dirichlet(np.full(n_states, 3), n_states) + 0.5 * np.eye(n_states),
        mean=spread * rng.normal(size=(n_states, n_rows, n_cols)),
        row_cov=random_covariances(rng, n_states, n_rows),
        col_cov=col_cov / np.linalg.det(col_cov)[:, None, None] ** (1 / n_cols),
        **own[emission],
    )


def random_covariates(seed, n_units, n_times, shape):
    """Return a covariate of each kind: by occasion, by cell too, by time, and a text by unit."""
    rng = np.random.default_rng([seed, 3])
    return xr.Dataset(
        {
            "income": (("unit", "time"), rng.normal(size=(n_units, n_times))),
            "share": (("unit", "time", "row", "col"), rng.normal(size=(n_units, n_times, *shape))),
            "cycle": ("time", rng.normal(size=n_times)),
            "region": ("unit", np.resize(["east", "north", "south"], n_units)),
        }
    )


def columns_of(names):
    """List the name and the level of each column of some `random_covariates`."""
    return [(n, level) for n in names for level in (["north", "south"] if n == "region" else [""])]


def column_labels(dim, columns):
    return {
        dim: [f"{name}={level}" if level else name for name, level in columns],
        f"{dim}_name": (dim, [name for name, _ in columns]),
        f"{dim}_level": (dim, [level for _, level in columns]),
        f"{dim}_reference": (dim, ["east" if level else "" for _, level in columns]),
    }


def with_logits(params, seed=0, transition_covariates=(), initial_covariates=()):
    """Add slopes on the chain for some `random_covariates`, as `fit` takes those arguments."""
    rng, n_states = np.random.default_rng([seed, 5]), params.sizes["state"]
    if columns := columns_of(transition_covariates):
        slopes = rng.normal(0, 0.6, (len(columns), n_states, n_states))
        for own, (name, _) in zip(slopes, columns, strict=True):
            if (
                isinstance(transition_covariates, dict)
                and "state" not in transition_covariates[name]
            ):
                own[:] = own[0]
            own -= own.diagonal().copy()[:, None]
        dims = "transition_covariate", "state", "next_state"
        params = params.assign(transition_slope=(dims, slopes))
        params = params.assign_coords(column_labels(dims[0], columns))
    if columns := columns_of(initial_covariates):
        slopes, dims = rng.normal(0, 0.6, (len(columns), n_states)), ("initial_covariate", "state")
        params = params.assign(initial_slope=(dims, slopes - slopes[:, :1]))
        params = params.assign_coords(column_labels(dims[0], columns))
    return params


def with_regression(params, seed=0, lags=0, lag_form="cell", covariates=(), lag_dims=SLOPE_DIMS):
    """Add stable lags, and slopes for some `random_covariates`, as `fit` takes those arguments."""
    rng, shape = np.random.default_rng([seed, 4]), params["mean"].shape
    dims = covariates if isinstance(covariates, dict) else dict.fromkeys(covariates, SLOPE_DIMS)
    if columns := columns_of(dims):
        sizes = ([params.sizes[d] if d in dims[n] else 1 for d in SLOPE_DIMS] for n, _ in columns)
        slopes = [np.broadcast_to(rng.normal(0, 0.5, size), shape) for size in sizes]
        params = params.assign(slope=(("state", "covariate", "row", "col"), np.stack(slopes, 1)))
        params = params.assign_coords(column_labels("covariate", columns))
    if lags and lag_form == "cell":
        own = [params.sizes[dim] if dim in lag_dims else 1 for dim in SLOPE_DIMS]
        slopes = rng.uniform(0.2, 0.7, (own[0], lags, *own[1:])) / lags
        slopes = np.broadcast_to(slopes, (shape[0], lags, *shape[1:])).copy()
        params = params.assign(lag_slope=(("state", "lag", "row", "col"), slopes))
    elif lags:
        rows, cols = (np.eye(n) + rng.normal(0, 0.3 / n, (shape[0], lags, n, n)) for n in shape[1:])
        cols *= np.sqrt(shape[2]) / np.linalg.norm(cols, axis=(2, 3), keepdims=True)
        params = params.assign(
            row_lag=(("state", "lag", "row", "row_aux"), 0.45 * rows / lags),
            col_lag=(("state", "lag", "col", "col_aux"), cols),
        )
    return params.assign_coords(lag=np.arange(1, lags + 1)) if lags else params


def with_classes(params, seed=0, n_classes=1, class_effects=("level", "scale"), apart=1.0):
    """Add classes as `fit` takes those arguments, with levels about so far `apart` in each cell."""
    if n_classes == 1:
        return params
    rng, shape = np.random.default_rng([seed, 7]), params["mean"].shape[1:]
    prob = rng.dirichlet(np.full(n_classes, 20))
    params = params.assign(class_prob=("unit_class", prob))
    if "level" in class_effects:
        level = apart * rng.normal(size=(n_classes, *shape))
        level = level[level.sum(axis=(1, 2)).argsort()]
        params["class_level"] = ("unit_class", "row", "col"), level - np.tensordot(prob, level, 1)
    if "scale" in class_effects:
        logs = np.log(3) * np.arange(n_classes)
        params["class_scale"] = "unit_class", np.exp(logs - prob @ logs)
    return params.assign_coords(unit_class=np.arange(n_classes))


def simulate_with_covariates(params, n_units, n_times, seed):
    """Return what `simulate` does, with `random_covariates` for any slopes."""
    covariates = random_covariates(seed, n_units, n_times, params["mean"].shape[1:])
    return simulate(params, n_units, n_times, covariates=covariates, random_seed=seed)


def random_panel(seed=0, n_units=20, n_times=10, missing=0.0, **model):
    """Return a panel drawn from `random_params`, with the share `missing` of its cells hidden."""
    y = simulate(random_params(seed, **model), n_units, n_times, random_seed=seed)["y"]
    return hide(y, missing, seed)


def hide(y, share, seed=0):
    return y.where(np.random.default_rng([seed, 1]).random(y.shape) >= share)


def path_of(name):
    """Return the file of a panel of the R packages' results. Skip if it is not at hand."""
    path = DATA / f"{name}.csv" if (DATA / f"{name}.csv").exists() else SHARED_DATA / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{path.name} is other people's data, which the repository does not hold")
    return path


def reference_panel(name):
    """Return such a panel, as they saw it."""
    table = pd.read_csv(path_of(name), keep_default_na=False, na_values=[""])
    labels = [pd.unique(table[column]) for column in table.columns[:4]]
    values = table.set_index(list(table.columns[:4])).iloc[:, 0]
    values = values.reindex(pd.MultiIndex.from_product(labels)).to_numpy()
    coords = dict(zip(("unit", "time", "row", "col"), map(np.asarray, labels), strict=True))
    y = xr.DataArray(values.reshape([len(axis) for axis in labels]), coords, list(coords))
    return np.log(y / (100 - y)) if name == "istat_unemployment" else y


def two_states(seed=0, apart=3.0, memory=0.0, n_units=40, n_times=12):
    """Return 2×3 matrices with noise of sd 1, whose states are this far `apart` in every cell."""
    rng = np.random.default_rng(seed)
    switches = rng.random((n_units, n_times)) < np.where(np.arange(n_times), 0.15, 0.5)
    y = rng.normal(size=(n_units, n_times, 2, 3))
    y += apart * (switches.cumsum(axis=1) % 2)[..., None, None]
    for t in range(1, n_times):
        y[:, t] += memory * y[:, t - 1]
    dims = ("unit", "time", "row", "col")
    return xr.DataArray(y, dict(zip(dims, map(np.arange, y.shape), strict=True)), dims)
