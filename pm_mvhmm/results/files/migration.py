"""Bringing the description in a file of versions 1 to 4 up to date."""

from typing import Any

import numpy as np


def upgrade(description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Give `description` its `terms` and `scoring`, and `arrays` any centres that it held."""
    design, chain = description.pop("design", {}), description.pop("chain", {})
    terms = description["terms"] = {}
    if design.get("columns"):
        terms["covariates"] = {name: design[name] for name in ("columns", "slope_dims")}
    if count := design.get("conditioned_times"):
        form = "matrix" if design["needs_whole_lags"] else "cell"
        terms["lags"] = {"lags": count, "lag_form": form}
    for dim in ("initial_covariate", "transition_covariate"):
        columns, centre = chain.get(dim, ((), ()))
        if columns:
            is_initial = dim == "initial_covariate"
            dims = [["state"]] * len(columns) if is_initial else chain["transition_dims"]
            terms[f"{dim}s"] = {"columns": columns, "slope_dims": dims}
            arrays[f"{dim}_centre"] = np.array(centre)
    description["scoring"] = design
