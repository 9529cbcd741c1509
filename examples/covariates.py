"""A hand-written model, with a covariate on the transitions and a hierarchical prior.

The data are simulated. A shock, measured for each unit and time, raises the odds of entering the
high state. Each unit also has its own tendency to enter it, drawn from a common distribution.

    python examples/covariates.py
"""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pm_mvhmm as mv

TRUTH: dict[str, Any] = {
    "intercept": np.array([-2.0, 1.5]),  # log-odds of the high state, from the low and the high
    "effect": 1.2,
    "unit_sd": 0.5,
    "level": np.array([-1.0, 1.0]),
}


def transitions(log_odds: Any) -> Any:
    """Turn the (..., state) log-odds of the high state into (..., state, next_state)."""
    high = pt.sigmoid(log_odds)
    return pt.stack([1 - high, high], axis=-1)


def simulate(n_units: int, n_times: int, random_seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a (unit, time, 2, 3) panel with some cells missing, and the (unit, step) shocks."""
    rng = np.random.default_rng(random_seed)
    shock = rng.normal(size=(n_units, n_times - 1))
    tendency = TRUTH["unit_sd"] * rng.normal(size=(n_units, 1))
    series = mv.MatrixNormalHMM.dist(
        initial=[0.5, 0.5],
        transition=transitions(
            TRUTH["intercept"] + (tendency + TRUTH["effect"] * shock)[..., None]
        ),
        mean=np.multiply.outer(TRUTH["level"], np.ones((2, 3))),
        row_cov=np.eye(2),
        col_cov=np.eye(3),
        time_varying="transition",
    )
    y = pm.draw(series, random_seed=rng)
    return np.where(rng.random(y.shape) < 0.05, np.nan, y), shock


def build(y: np.ndarray, shock: np.ndarray) -> pm.Model:
    """Return the model. Its parameters have the names and dims that the state functions expect."""
    sizes = dict(zip(("unit", "time", "row", "col"), y.shape, strict=True))
    sizes |= {"step": sizes["time"] - 1, "row_aux": sizes["row"], "col_aux": sizes["col"]}
    coords = {dim: range(size) for dim, size in sizes.items()}
    with pm.Model(coords=coords | {"state": [0, 1], "next_state": [0, 1]}) as model:
        intercept = pm.Normal("intercept", 0, 2, dims="state")
        effect = pm.Normal("effect", 0, 2)
        unit_sd = pm.HalfNormal("unit_sd", 1)
        tendency = unit_sd * pm.Normal("unit_score", dims="unit")
        log_odds = intercept + (tendency[:, None] + effect * shock)[..., None]

        # An order on the levels stops the two states from swapping their labels. The free
        # variables are relative to the data, so that priors and starts suit any units.
        centre, scale = np.nanmean(y), np.nanstd(y)
        ordered = pm.distributions.transforms.ordered
        offset = pm.Normal("offset", [-1, 1], 2, dims="state", transform=ordered)
        level = pm.Deterministic("level", centre + scale * offset, dims="state")
        pattern = pm.ZeroSumNormal("pattern", n_zerosum_axes=2, shape=y.shape[2:])
        mean = level[:, None, None] + scale * pattern
        row_cov = (scale * pm.HalfNormal("relative_sd", 2)) ** 2 * np.eye(sizes["row"])
        col_cov = pt.as_tensor(np.eye(sizes["col"]))

        mv.MatrixNormalHMM(
            "y",
            initial=pm.Dirichlet("initial", np.ones(2), dims="state"),
            transition=pm.Deterministic(
                "transition", transitions(log_odds), dims=("unit", "step", "state", "next_state")
            ),
            mean=pm.Deterministic("mean", mean, dims=("state", "row", "col")),
            row_cov=pm.Deterministic("row_cov", row_cov, dims=("row", "row_aux")),
            col_cov=pm.Deterministic("col_cov", col_cov, dims=("col", "col_aux")),
            time_varying="transition",
            observed=y,
            dims=("unit", "time", "row", "col"),
        )
    return model


def main(n_units: int = 60, n_times: int = 20, **sampling: Any) -> Any:
    """Simulate a panel, sample the model, print the estimates beside the truth, and return them."""
    with build(*simulate(n_units, n_times, random_seed=0)):
        idata = pm.sample(random_seed=0, **sampling)
    summary = az.summary(idata, var_names=list(TRUTH))
    print(summary.assign(truth=np.hstack(list(TRUTH.values()))))
    high = mv.posterior_state_probs(idata).sel(state=1)
    print(f"Share of occasions in the high state: {high.mean():.2f}")
    return idata


if __name__ == "__main__":
    main(chains=4)
