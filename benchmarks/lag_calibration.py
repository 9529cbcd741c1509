"""Whether models with lags are calibrated: forecast intervals, and BIC's number of lags.

    python -m benchmarks.lag_calibration
    python -m benchmarks.lag_calibration --studies lags --replicates 100 --seed 1

Every replicate draws its own VVV-VV model of 2 states, and simulates 100 units × 15 times × 2 × 3
from it. The fits never see the true parameters.

coverage  The share of future cells inside the fitted model's 90% intervals. Cells of one panel are
          dependent, so the standard error is from the spread between replicates.
lags      How often BIC chooses each of 0, 1 and 2 lags, while it also chooses among 1 to 3 states.
"""

import argparse
import warnings
from typing import NamedTuple

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks.iteration import LAG_FORMS

N_UNITS, N_TIMES = 100, 15
SIZES = {"state": 2, "row": 2, "col": 3}
STEPS = [1, 5]
LAGS = [0, 1, 2]
#: The range of a cell's coefficient on its own past, at each lag.
OWN_EFFECTS = np.array([[0.2, 0.6], [0.1, 0.3]])


class Case(NamedTuple):
    """A kind of simulated panel."""

    lag_form: str
    emission: str = "normal"
    has_covariate: bool = False
    share_missing: float = 0.0
    lags: int = 1


CASES = [
    *(Case(form, emission) for form in LAG_FORMS for emission in ("normal", "t")),
    Case("cell", has_covariate=True),
    *(Case(form, share_missing=0.1) for form in LAG_FORMS),
]


def draw_covariances(rng: np.random.Generator, dim: str) -> xr.Variable:
    """Draw each state's covariance of the rows, or of the columns, with determinant 1."""
    size = SIZES[dim]
    roots = rng.normal(size=(SIZES["state"], size, 3 * size))
    covariances = roots @ roots.mT
    covariances /= np.linalg.det(covariances)[:, None, None] ** (1 / size)
    return xr.Variable(("state", dim, f"{dim}_aux"), covariances)


def draw_lags(rng: np.random.Generator, case: Case) -> dict[str, tuple]:
    """Draw the coefficients of the lags. In the matrix form, cells act weakly on each other."""
    n_states, n_rows, n_cols = SIZES.values()
    low, high = OWN_EFFECTS[: case.lags].T[..., None, None]
    if case.lag_form == "cell":
        slopes = rng.uniform(low, high, (n_states, case.lags, n_rows, n_cols))
        return {"lag_slope": (("state", "lag", "row", "col"), slopes)}
    rows, cols = (
        np.eye(size) + rng.uniform(-0.1, 0.1, (n_states, case.lags, size, size))
        for size in (n_rows, n_cols)
    )
    rows *= rng.uniform(low, high, (n_states, case.lags, 1, 1))
    return {
        "row_lag": (("state", "lag", "row", "row_aux"), rows),
        "col_lag": (("state", "lag", "col", "col_aux"), cols),
    }


def draw_truth(rng: np.random.Generator, case: Case) -> xr.Dataset:
    """Draw the parameters of a model whose states persist, and overlap somewhat."""
    stay, shape = rng.uniform(0.7, 0.95, 2), tuple(SIZES.values())
    truth = xr.Dataset(
        {
            "initial": ("state", [0.5, 0.5]),
            "transition": (("state", "next_state"), np.diag(2 * stay - 1) + (1 - stay)[:, None]),
            "mean": (tuple(SIZES), rng.normal(size=shape)),
            "row_cov": draw_covariances(rng, "row"),
            "col_cov": draw_covariances(rng, "col"),
        }
    )
    if case.lags:
        truth = truth.assign(draw_lags(rng, case))
    if case.emission == "t":
        truth["nu"] = "state", rng.uniform(4, 8, 2)
    if case.has_covariate:
        truth["slope"] = xr.DataArray(rng.normal(size=shape), dims=tuple(SIZES)).expand_dims(
            covariate=["x"]
        )
    return truth


def coverage(rng: np.random.Generator, case: Case) -> np.ndarray:
    """Fit one simulated panel, and return the share of its future cells covered at `STEPS`."""
    n_times, known = N_TIMES + max(STEPS), {}
    if case.has_covariate:
        known = {"x": (("unit", "time"), rng.normal(size=(N_UNITS, n_times)))}
    covariates = xr.Dataset(known) if known else None
    truth = draw_truth(rng, case)
    y = mv.simulate(truth, N_UNITS, n_times, covariates=covariates, random_seed=rng)["y"]
    past, future = y[:, :N_TIMES], y[:, N_TIMES:].drop_vars("time").rename(time="step")
    past = past.where(rng.random(past.shape) >= case.share_missing)

    model = {"emission": case.emission, "lags": case.lags, "lag_form": case.lag_form}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* left out for a missing lag")
        fit = mv.fit(past, 2, **model, covariates=list(known), n_jobs=1, random_seed=rng)
    ahead = {name: future[name].reset_coords(drop=True) for name in known} or None
    forecast = fit.forecast(max(STEPS), quantiles=[0.05, 0.95], covariates=ahead, random_seed=rng)
    lower, upper = forecast["quantiles"]
    is_covered = (lower <= future) & (future <= upper)
    return is_covered.sel(step=STEPS).mean(["unit", "row", "col"]).to_numpy()


def chosen_lags(rng: np.random.Generator, case: Case) -> tuple[int, int]:
    """Return the numbers of lags and of states that BIC chooses for one simulated panel."""
    y = mv.simulate(draw_truth(rng, case), N_UNITS, N_TIMES, random_seed=rng)["y"]
    options = {"n_jobs": 1, "random_seed": rng, "progressbar": False}
    best = mv.select(y, [1, 2, 3], "VVV-VV", lags=LAGS, lag_form=case.lag_form, **options).best
    return best.lags, best.n_states


def print_row(*entries: object) -> None:
    """Print a row of a Markdown table."""
    print("|", " | ".join(map(str, entries)), "|", flush=True)


def print_header(*columns: str) -> None:
    """Start a Markdown table."""
    print()
    print_row(*columns)
    print("|---" * len(columns) + "|")


def study_coverage(seed: int, n_replicates: int) -> None:
    """Print each case's coverage, with its standard error."""
    print_header("Form", "Emission", "Covariate", "Missing", *(f"Step {step}" for step in STEPS))
    for number, case in enumerate(CASES):
        generators = np.random.default_rng([seed, 0, number]).spawn(n_replicates)
        shares = np.array([coverage(rng, case) for rng in generators])
        errors = shares.std(axis=0, ddof=1) / np.sqrt(n_replicates)
        print_row(
            *(case.lag_form, case.emission, "yes" if case.has_covariate else "no"),
            f"{case.share_missing:.0%}",
            *map("{:.1%} ± {:.1%}".format, shares.mean(axis=0), errors),
        )


def study_lags(seed: int, n_replicates: int) -> None:
    """Print how often each number of lags is chosen, for each true number."""
    print_header("Form", "True lags", *(f"Chose {lags}" for lags in LAGS), "Chose 2 states")
    for number, case in enumerate(Case(form, lags=lags) for form in LAG_FORMS for lags in LAGS):
        generators = np.random.default_rng([seed, 1, number]).spawn(n_replicates)
        lags, n_states = np.transpose([chosen_lags(rng, case) for rng in generators])
        counts = np.bincount(lags, minlength=len(LAGS))
        print_row(case.lag_form, case.lags, *counts, np.sum(n_states == 2))


def main() -> None:
    """Print a Markdown table for each study."""
    studies = {"coverage": study_coverage, "lags": study_lags}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--studies", nargs="+", choices=list(studies), default=list(studies))
    parser.add_argument("--replicates", type=int, default=20, help="for each row of a table")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.replicates < 2:
        parser.error("a standard error takes at least 2 replicates")
    print(f"Simulated panels, {options.replicates} replicates a row")
    for name in options.studies:
        studies[name](options.seed, options.replicates)


if __name__ == "__main__":
    main()
