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

import numpy as np
import pandas as pd

import pm_mvhmm as mv
from benchmarks.simulated import Scenario

RIGHT = Scenario(n_states=3, distance=3.0, slope=0.5, lag_slope=0.4, structure="VEE-EE")
LEVELS = Scenario(distance=10.0, unit_levels=1.0, structure="VEE-EE")
BY_TIME = Scenario(100, 15, distance=3.0, slope=0.5, x_is_by_time=True, structure="VEE-EE")
SHOCK = replace(BY_TIME, shock=0.1)
MOVES = replace(BY_TIME, slope=0.0, log_odds=0.3)
CLUSTERS = replace(SHOCK, shock=0.3, n_clusters=20)
STUDIES = {
    "units": (RIGHT, "units"),
    "parametric": (RIGHT, "parametric"),
    "few-units": (replace(RIGHT, n_units=8, n_times=150), "units"),
    "few-parametric": (replace(RIGHT, n_units=8, n_times=150), "parametric"),
    "levels-units": (LEVELS, "units"),
    "levels-parametric": (LEVELS, "parametric"),
    "levels-nuts": (LEVELS, "nuts"),
    "shock": (SHOCK, "units"),
    "shock-lag": (replace(SHOCK, lag_slope=0.5, shock_is_one_number=True), "units"),
    "shock-lasting": (replace(SHOCK, shock_persistence=0.5), "units"),
    "shock-t-gaps": (replace(SHOCK, emission="t", missing=0.1, shock_is_one_number=True), "units"),
    "shock-moves": (replace(MOVES, move_shock=0.5), "units"),
    "no-shock": (replace(BY_TIME, log_odds=0.3), "units"),
    "no-shock-lag": (replace(BY_TIME, lag_slope=0.5), "units"),
    "clusters": (CLUSTERS, "clusters"),
    "series": (Scenario(1, 25, (1, 1), n_states=1, lag_slope=0.9), "parametric"),
    "rare-move": (Scenario(30, 8, staying=0.99, structure="VEE-EE"), "units"),
    "indicators": (
        replace(RIGHT, n_units=30, n_times=8, n_states=1, lag_slope=0.0, unit_indicators=True),
        "units",
    ),
}


def true_values(fit: mv.Fit, scenario: Scenario) -> pd.Series:
    """Return the truth in the rows of `summary`, at the regressors' centres."""
    truth, fitted = scenario.params, fit.params
    if scenario.unit_indicators:  # Their true slopes are 0.
        truth = truth.reindex(covariate=fitted["covariate"].to_numpy(), fill_value=0)
    for name, dim in (("slope", "covariate"), ("lag_slope", "lag")):
        if name in truth:
            truth["mean"] += (truth[name].variable * fitted[f"{dim}_centre"].variable).sum(dim)
    if "transition_slope" in truth:
        slopes, centre = truth["transition_slope"], fitted["transition_covariate_centre"]
        odds = truth["transition"] * np.exp((slopes * centre.variable).sum(centre.dims))
        truth["transition"] = odds / odds.sum("next_state")
    labelled = fitted.copy(data={n: truth[n].transpose(*x.dims).data for n, x in fitted.items()})
    # As draws that never vary, it gets the fit's order of states and the table's names.
    values = fit.summary(labelled.expand_dims(chain=1, draw=2))["lower"]
    # Levels and shocks add to the covariance or change the chain, which then have no true values.
    if scenario.unit_levels or scenario.shock or scenario.move_shock:
        return values.filter(regex=r"^(mean|\w*slope)\[")
    return values


def draws_for(fit: mv.Fit, method: str, n_draws: int, seed: int) -> Any:
    """Return draws by NUTS, from either kind of bootstrap, or from one by clusters."""
    options: dict[str, Any] = {"random_seed": seed, "progressbar": False}
    if method == "nuts":
        return mv.sample(fit, draws=n_draws // 2, tune=500, chains=2, cores=1, **options)
    options |= {"cluster": "country"} if method == "clusters" else {"kind": method}
    return mv.bootstrap(fit, n_draws, n_jobs=1, **options)


def covered(scenario: Scenario, method: str, n_draws: int, seed: int) -> dict[str, Any]:
    """Return the share of each parameter's intervals that cover in one panel, and their width."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = scenario.fit(seed)
        table = fit.summary(draws_for(fit, method, n_draws, seed))
        truth = true_values(fit, scenario)
    table = table.assign(truth=truth).dropna()  # Some rows have no truth, or no interval.
    table["covered"] = 100.0 * table["truth"].between(table["lower"], table["upper"])
    table["width"] = table["upper"] - table["lower"]
    by_parameter = table.groupby(lambda row: row.split("[")[0], sort=False)
    return by_parameter[["covered", "width"]].mean().to_dict()


def main() -> None:
    """Print each study's coverage in per cent, its standard error, and the average width."""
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
        panels = [json.loads(path.read_text()) for path in paths]
        shares, widths = (pd.DataFrame([each[n] for each in panels]) for n in ("covered", "width"))
        table = shares.agg(["mean", "sem"]).round(1)
        table.loc["width"] = widths.mean().round(3)
        print(study, table.to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main()
