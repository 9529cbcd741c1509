"""The parametric bootstrap's standard errors over LMest's, which are from the observed information.

Run `python -m benchmarks.standard_errors`.
"""

from typing import Any

import numpy as np

import pm_mvhmm as mv
from tests.r_fits import R_FITS, arguments_of, name_of, panel_of, parameters_of

WITH_ERRORS = [reference for reference in R_FITS if "standard_errors" in reference]


def in_their_terms(draws: Any, fit: mv.Fit, order: np.ndarray) -> dict[str, np.ndarray]:
    """Return (draw, ...) parameters for covariates at 0, with our state `order[k]` as k."""
    params = fit.params
    ours = {name: draws[name][0].isel(state=order) for name in params}
    ours = {n: x.isel(next_state=order, missing_dims="ignore").values for n, x in ours.items()}
    found = {"coef": ours["mean"], "cov": ours["row_cov"]}
    if "slope" in ours:
        intercepts = ours["mean"] - (ours["slope"] * params["covariate_centre"].values).sum(axis=2)
        found["coef"] = np.concatenate([intercepts, ours["slope"][..., 0].mT], axis=-1)
    for name in ("initial", "transition"):
        if f"{name}_slope" not in ours:
            found[name] = ours[name]
            continue
        slopes = np.moveaxis(ours[f"{name}_slope"], 1, -1)
        intercepts = np.log(ours[name]) - slopes @ params[f"{name}_covariate_centre"].values
        table = np.concatenate([intercepts[..., None], slopes], axis=-1)
        # Log-odds are against the first state, and against staying.
        base = table[:, :1] if name == "initial" else np.einsum("djjc->djc", table)[:, :, None]
        found[f"{name}_coef"] = table - base
    return found


def ratios_to_lmest(reference: dict[str, Any], n_draws: int) -> dict[str, np.ndarray]:
    """Return our standard errors over theirs, for each parameter's free entries."""
    y = panel_of(reference)
    theirs = parameters_of(reference, y)
    fit = mv.fit(y, **arguments_of(reference), init=theirs)
    distances = theirs["mean"].values[:, None] - fit.params["mean"].values
    order = np.linalg.norm(distances, axis=(2, 3)).argmin(axis=1)
    draws = mv.bootstrap(fit, n_draws, kind="parametric", random_seed=0, progressbar=False)
    ratios = {}
    for name, values in in_their_terms(draws.posterior, fit, order).items():
        errors = np.array(reference["standard_errors"][name])
        distinct, places = np.unique(errors, return_index=True)  # Shared ones are repeated.
        ratios[name] = (
            values.std(axis=0, ddof=1).flat[places[distinct > 0]] / distinct[distinct > 0]
        )
    return ratios


def main() -> None:
    """Print the median ratio for each fit, and for each of its parameters."""
    for reference in WITH_ERRORS:
        ratios = ratios_to_lmest(reference, 1000)
        every = np.concatenate(list(ratios.values()))
        print(name_of(reference))
        print(f"  median {np.median(every):.3f}, from {every.min():.2f} to {every.max():.2f}")
        print(*(f"  {name} {np.median(own):.2f}" for name, own in ratios.items()))


if __name__ == "__main__":
    main()
