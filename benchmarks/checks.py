"""How often each of a fit's checks fails, under the right model and under each fault.

Run `python -m benchmarks.checks`. Each scenario changes the defaults of `Scenario`.
"""

import argparse
import warnings
from dataclasses import replace
from itertools import product

import pandas as pd

import pm_mvhmm as mv
from benchmarks.simulated import Scenario
from examples.simulation_study.scenarios import SCENARIOS, DataSet

_HARD = {"distance": 2.0, "missing": 0.2}
_INDICATORS = Scenario(50, 11, (1, 1), n_states=1, unit_levels=1.0, unit_indicators=True)

RIGHT = {
    "plain": Scenario(),
    "20% of cells missing": Scenario(missing=0.2),
    "overlapping states": Scenario(distance=2.0),
    "both, with 3 states": Scenario(n_states=3, **_HARD),
    "t, with both": Scenario(emission="t", **_HARD),
    "contaminated": Scenario(emission="contaminated", distance=3.0),
    "a lag and covariates": Scenario(lag_slope=0.6, slope=0.5, log_odds=0.7, missing=0.05),
    "6 states, seldom left": Scenario(n_states=6, staying=0.95, structure="VEE-EE"),
    "one cell": Scenario(shape=(1, 1), distance=3.0),
    "15 units, 5 times": Scenario(15, 5),
    "one series of 400": Scenario(1, 400, distance=3.0),
    "8×8, 30 units, 8 times": Scenario(30, 8, (8, 8), distance=8.0),
    "20 clusters": Scenario(n_clusters=20),
    "unit indicators": _INDICATORS,
    "2 classes": Scenario(n_classes=2),
    "3 classes, t, a lag": Scenario(n_classes=3, emission="t", lag_slope=0.6, missing=0.05),
}
_FAULTS = {
    "autocorrelation 0.3": {"autocorrelation": 0.3},
    "t with 5 degrees": {"degrees_of_freedom": 5},
    "rows correlated ±0.3": {"inseparable": 0.3},
    "staying 0.9, then 0.7": {"staying": 0.9, "later_staying": 0.7},
    "a common shock of 10%": {"shock": 0.1},
    "20 clusters' shocks of 10%": {"shock": 0.1, "n_clusters": 20},
    "levels of 0.5 sd": {"unit_levels": 0.5},
    "twofold spreads": {"unit_spread": 2.0},
    "twofold variances": {"unit_spread": 2**0.5},
}
WRONG = {name: Scenario(**fault) for name, fault in _FAULTS.items()} | {
    f"{name}, hard": Scenario(**fault, distance=3.0, missing=0.2) for name, fault in _FAULTS.items()
}
WRONG["autocorrelation, indicators"] = replace(_INDICATORS, autocorrelation=0.3)


def failure_rates(scenario: Scenario, seeds: range) -> pd.Series:
    """Return the share of panels that fail each check, or NaN if it never applies."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        cluster = "country" if scenario.n_clusters > 1 else None
        tables = pd.concat([scenario.fit(seed).check(cluster=cluster) for seed in seeds])
    failed = (1.0 - tables["passed"]).where(tables["statistic"].notna())
    return failed.groupby("check", sort=False).mean()


def count_memory_warnings(n_replications: int) -> int:
    """Count those of `select`, on data sets of the paper's study in its true structures."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        for scenario, replication in product(SCENARIOS, range(n_replications)):
            y = DataSet(scenario, replication).simulate()["y"]
            sizes = range(1, scenario.n_states + 2)
            mv.select(y, sizes, scenario.structure, n_jobs=1, random_seed=0, progressbar=False)
    return sum("strong memory" in str(each.message) for each in caught)


def main() -> None:
    """Print the per cent of panels that fail, a scenario at a time."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", type=int, default=300)
    parser.add_argument("--only", nargs="+", choices=[*RIGHT, *WRONG], metavar="SCENARIO")
    options = parser.parse_args()
    print(f"{'':<32}  memory   tails  separ.  trans.  indep.  units")
    for name in options.only or RIGHT | WRONG:
        rates = failure_rates((RIGHT | WRONG)[name], range(options.panels))
        print(f"{name:<32}", *(f"{100 * rate:7.1f}" for rate in rates), flush=True)
    if not options.only:
        count = count_memory_warnings(10)
        print(f"Warnings of memory on {10 * len(SCENARIOS)} of the paper's data sets: {count}")


if __name__ == "__main__":
    main()
