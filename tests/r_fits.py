"""The fits of LMest and depmixS4 in our terms: their panels, arguments and parameters."""

import json

import numpy as np
import pandas as pd
from scipy.special import softmax

import pm_mvhmm as mv
from tests.models import DATA, as_dataset, path_of

R_FITS = json.loads((DATA / "covariate_fits.json").read_text())


def name_of(reference):
    package, time = reference["package"].split()[0], reference["covariate_time"]
    return f"{package} on {reference['panel']}, {reference['n_parameters']} parameters, at {time}"


def panel_of(reference):
    """Return its panel. Where a move takes the covariates before it, those are named so."""
    path = path_of(reference["panel"])
    columns = {name: name for name in ("unit", "time", "row", "col", "value")}
    names = [name for name in ("x", "z") if name in pd.read_csv(path, nrows=0)]
    y = mv.read_panel(path, **columns, covariates=names)
    earlier = {name: y[name].shift(time=1) if "time" in y[name].dims else y[name] for name in names}
    return y.assign_coords({f"last_{name}": x.variable for name, x in earlier.items()})


def arguments_of(reference):
    """Return the keywords of `fit`."""
    dims = ["row", "col"] if reference["slopes_shared"] else ["state", "row", "col"]
    prefix = "last_" * (reference["covariate_time"] == "t-1")
    return {
        "n_states": reference["n_states"],
        "structure": reference["structure"],
        "lags": int("lag_y1" in reference["mean_design"]),
        "lag_form": "matrix",
        "covariates": {name: dims for name in reference["mean_design"] if name in ("x", "z")},
        "transition_covariates": [prefix + name for name in reference["transition_design"][1:]],
        "initial_covariates": reference["initial_design"][1:],
    }


def labelled(y, labels, **arrays):
    """Return uncentred parameters, with the `labels` of each dim of covariates."""
    arrays = {name: x for name, x in arrays.items() if np.size(x)}
    params = as_dataset(y.get_index("row"), y.get_index("col"), **arrays)
    return params.assign_coords({dim: list(names) for dim, names in labels.items() if names})


def parameters_of(reference, y):
    """Translate its parameters. Their reference states stay, since any will do."""
    theirs, arguments = reference["params"], arguments_of(reference)
    arrays = {"row_cov": theirs["cov"], "col_cov": np.ones((reference["n_states"], 1, 1))}
    edges = [1, 1 + len(arguments["covariates"])]
    mean, slope, lag = np.split(np.array(theirs["coef"]), edges, axis=2)
    if lag.size:
        arrays |= {"row_lag": lag[:, None], "col_lag": arrays["col_cov"][..., None]}
    for name in ("initial", "transition"):
        if name in theirs:
            arrays[name] = theirs[name]
            continue
        intercepts, *slopes = np.moveaxis(theirs[f"{name}_coef"], -1, 0)
        arrays |= {name: softmax(intercepts, axis=-1), f"{name}_slope": slopes}
    dims = ("covariate", "initial_covariate", "transition_covariate")
    labels = {dim: arguments[f"{dim}s"] for dim in dims}
    return labelled(y, labels, mean=mean, slope=slope.mT[..., None], **arrays)
