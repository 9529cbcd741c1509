"""How often 95% intervals cover the truth, over simulated panels.

Run `python -m benchmarks.coverage STUDY...`. Each panel's result is kept in `--folder`, so the same
command resumes.
"""

import argparse
import json
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

import pm_mvhmm as mv
from benchmarks.simulated import Scenario

RIGHT = Scenario(n_states=3, distance=3.0, slope=0.5, lag_slope=0.4, structure="VEE-EE")
LEVELS = Scenario(distance=10.0, unit_levels=1.0, structure="VEE-EE")
STUDIES = {
    "units": (RIGHT, "units"),
    "parametric": (RIGHT, "parametric"),
    "few-units": (replace(RIGHT, n_units=8, n_times=150), "units"),
    "few-parametric": (replace(RIGHT, n_units=8, n_times=150), "parametric"),
    "levels-units": (LEVELS, "units"),
    "levels-parametric": (LEVELS, "parametric"),
    "levels-nuts": (LEVELS, "nuts"),
}


def true_values(fit: mv.Fit, scenario: Scenario) -> pd.Series:
    """Return the truth in the rows of `summary`, with the means at the regressors' centres."""
    truth, fitted = scenario.params, fit.params
    for name, dim in (("slope", "covariate"), ("lag_slope", "lag")):
        if name in truth:
            truth["mean"] += (truth[name].variable * fitted[f"{dim}_centre"].variable).sum(dim)
    labelled = fitted.copy(data={n: truth[n].transpose(*x.dims).data for n, x in fitted.items()})
    # As draws that never vary, it gets the fit's order of states and the table's names.
    values = fit.summary(labelled.expand_dims(chain=1, draw=2))["lower"]
    # With levels of their own, the units have no true covariance or chain to be compared with.
    return values.filter(regex=r"^mean\[") if scenario.unit_levels else values


def draws_for(fit: mv.Fit, method: str, n_draws: int, seed: int) -> Any:
    """Return draws by NUTS, or from either kind of bootstrap."""
    options: dict[str, Any] = {"random_seed": seed, "progressbar": False}
    if method == "nuts":
        return mv.sample(fit, draws=n_draws // 2, tune=500, chains=2, cores=1, **options)
    return mv.bootstrap(fit, n_draws, kind=method, n_jobs=1, **options)


def covered(scenario: Scenario, method: str, n_draws: int, seed: int) -> dict[str, float]:
    """Return the share of each parameter's entries that one panel's intervals cover."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = scenario.fit(seed)
        table = fit.summary(draws_for(fit, method, n_draws, seed))
        truth = true_values(fit, scenario)
    is_covered = truth.between(table["lower"][truth.index], table["upper"][truth.index])
    return is_covered.groupby(lambda row: row.split("[")[0], sort=False).mean().to_dict()


def main() -> None:
    """Print each study's coverage in per cent, with its standard error over the panels."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=list(STUDIES))
    parser.add_argument("--panels", type=int, default=200)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--folder", type=Path, default="output/coverage")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    for study in options.studies:
        paths = [
            options.folder / f"{study}-{options.draws}-{n}.json" for n in range(options.panels)
        ]
        for seed, path in enumerate(paths):
            if not path.exists():
                part = path.with_suffix(".part")
                part.write_text(json.dumps(covered(*STUDIES[study], options.draws, seed)))
                part.replace(path)
        shares = 100 * pd.DataFrame([json.loads(path.read_text()) for path in paths])
        print(study, shares.agg(["mean", "sem"]).round(1).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
