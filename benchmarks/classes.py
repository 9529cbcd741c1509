"""Classes of units: choosing their number, intervals, NUTS, their cost, and real panels.

Run it from the repository's root. All but the last two studies are on simulated panels.

    python -m benchmarks.classes cost nuts
    python -m benchmarks.classes choice seeds coverage --panels 100 --folder classes
    python -m benchmarks.classes real modes --data FOLDER

With a folder, each panel's result is kept as it ends, and a second call carries on from there.
`--data` is the folder of `benchmarks.prediction`, with `raw/weekly_deaths.csv` in it.
"""

import argparse
import time
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

import pm_mvhmm as mv
from benchmarks import peers, prediction
from benchmarks.constraints import QUIET, study
from benchmarks.iteration import iteration_seconds
from benchmarks.simulated import Scenario

_BASE = Scenario(structure="VEE-EE")
SCENARIOS = {
    "2 states, 1 class": _BASE,
    "2 states, 2 classes": replace(_BASE, n_classes=2),
    "3 states, 3 classes": replace(_BASE, n_states=3, n_classes=3),
    "1 state, 3 classes": replace(_BASE, n_states=1, n_classes=3),
    "close states, 2 levels": replace(_BASE, distance=3.0, n_classes=2, class_ratio=1.0),
}
HELD_OUT = prediction.PANELS | {"weekly_deaths": 26}  # times


def chosen(scenario: Scenario, seed: int) -> dict[str, float]:
    """Say whether BIC finds the numbers of states and classes, among 1 to 4 of each."""
    sizes, start = range(1, 5), time.process_time()
    codes = ["EEE-EE", "VEE-EE", "VVV-VV"]
    best = mv.select(
        scenario.draw(seed), sizes, codes, n_classes=sizes, random_seed=seed, **QUIET
    ).best
    is_right = (best.n_states, best.n_classes) == (scenario.n_states, scenario.n_classes)
    return {"right": is_right, "seconds": time.process_time() - start}


def agreeing(scenario: Scenario, seed: int) -> dict[str, float]:
    """Fit the true model to one panel from ten seeds, and compare their log-likelihoods."""
    sizes = {"n_states": scenario.n_states, "n_classes": scenario.n_classes}
    fit = partial(mv.fit, scenario.draw(seed), structure="VVV-VV", n_jobs=1, **sizes)
    spread = np.ptp([fit(random_seed=each).log_likelihood for each in range(10)])
    return {"all agree": spread < 0.01, "spread": spread}


def covered(kind: str, seed: int) -> dict[str, float]:
    """Return the share of each parameter's 95% intervals that cover."""
    scenario = SCENARIOS["2 states, 2 classes"]
    truth, fit = scenario.params, scenario.fit(seed)
    table = fit.summary(mv.bootstrap(fit, 300, kind=kind, random_seed=seed, **QUIET))
    order = slice(None, None, 1 if fit.params["class_scale"].diff("unit_class") > 0 else -1)
    shares = {}
    for name in ("transition", "mean", "class_prob", "class_level", "class_scale"):
        rows = table.filter(regex=rf"^{name}\[", axis=0)
        values = truth[name].isel(unit_class=order, missing_dims="ignore").to_numpy().ravel()
        shares[name] = ((rows["lower"] <= values) & (values <= rows["upper"])).mean()
    return shares


def nuts() -> None:
    """Print the least ESS, the largest R-hat and the divergences."""
    for name in ("2 states, 2 classes", "3 states, 3 classes"):
        drawn = mv.sample(SCENARIOS[name].fit(0), chains=4, random_seed=0, quiet=True)
        print(name, peers.convergence(drawn), flush=True)


def cost() -> None:
    """Print an iteration's time over that of G plain ones, and a fit's peak memory."""
    peers.pin_to_one_core()
    models: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "normal": ({}, {}),
        "t, a lag, 5% missing": (
            {"emission": "t", "lag_slope": 0.5, "missing": 0.05},
            {"emission": "t", "lags": 1},
        ),
    }
    for name, (fields, options) in models.items():
        for n_units in (100, 2000, 20_000):
            figures, scenario = [], replace(_BASE, n_units=n_units, n_states=3, **fields)
            for n_classes in (2, 4, 8):
                own = replace(scenario, n_classes=n_classes, class_ratio=1.3)
                timed = partial(iteration_seconds, own.draw(0), structure="VVV-VV", **options)
                timed = partial(timed, n_iter=max(20, 30_000 // n_units), repeats=2)
                plain, seconds = timed(scenario.params), timed(own.params, n_classes=n_classes)
                figures.append(
                    f"G={n_classes}: {seconds / plain / n_classes:.2f} G, {1e3 * seconds:.2f} ms"
                )
            print(f"{name}, {n_units} units:", "; ".join(figures), flush=True)
    for n_classes in (1, 2, 4, 8):
        scenario = replace(_BASE, n_units=100_000, n_states=3, n_classes=n_classes, class_ratio=1.3)
        y = scenario.draw(0)
        tracemalloc.start()
        fit = mv.fit(y, 3, n_classes=n_classes, init=scenario.params, tol=0, max_iter=3)
        peak = tracemalloc.get_traced_memory()[1] / y.nbytes
        tracemalloc.stop()
        print(f"G={n_classes}, {fit.status}: a peak of {peak:.2f} panels")


def weekly_deaths(folder: Path) -> xr.DataArray:
    """Return the logarithms of the weekly death rates."""
    path, columns = folder / "raw" / "weekly_deaths.csv", {"time": ["Year", "Week"]}
    columns |= {"row": None, "col": None}
    return np.log(mv.read_panel(path, unit="CountryCode", value="RTotal", **columns))


def real(folder: Path, only: list[str]) -> None:
    """Print a Markdown table of BIC's choice with one class, and with two to five."""
    print("| Panel | BIC's choice | BIC | Held-out score | Checks that fail |\n" + "|---" * 5 + "|")
    for name in only:
        n_held_out, is_weekly = HELD_OUT[name], name == "weekly_deaths"
        y = weekly_deaths(folder) if is_weekly else prediction.read_complete_units(folder, name)
        options = {"emission": ["normal", "t"], "lags": [0, 1], "n_classes": range(1, 6)}
        selection = mv.select(
            y[:, :-n_held_out],
            range(1, 5),
            ["EEE-EE", "VEE-EE", "VVV-VV"],
            random_seed=0,
            **QUIET,
            **options,
        )
        table = selection.table
        for rows in (table[table["n_classes"] == 1], table[table["n_classes"] > 1]):
            row = rows.iloc[0]
            fit = selection.get(
                *row[["n_states", "structure", "emission"]],
                n_classes=row["n_classes"],
                lags=row["lags"],
            )
            score, checks = fit.predictive_score(y)[:, -n_held_out:].mean(), fit.check()
            failed = ", ".join(
                f"{n} {z:.1f}" for n, z in checks["statistic"][~checks["passed"]].items()
            )
            entries = (
                f"G={fit.n_classes}, {prediction.describe(fit)}",
                f"{fit.bic:.0f}",
                f"{score:.3f}",
            )
            print(f"| `{name}` |", " | ".join(entries), f"| {failed} |", flush=True)


def modes(folder: Path) -> None:
    """Print what NUTS finds for the t with a lag and poverty on US crime, with classes of scale."""
    y = peers.read_transformed(folder / "us_crime.csv")
    for n_states, n_classes in ((2, 1), (2, 2), (2, 3), (1, 3), (1, 4)):
        options = {"emission": "t", "lags": 1, "covariates": ["poverty"], "class_effects": "scale"}
        fit = mv.fit(y, n_states, "VII-EE", n_classes=n_classes, random_seed=0, **options)
        drawn = mv.sample(fit, chains=4, random_seed=0, quiet=True)
        print(f"K={n_states}, G={n_classes}: BIC {fit.bic:.1f},", peers.convergence(drawn))
        if (found := getattr(drawn, "modes", None)) is not None:
            print(
                *(f"{name}: {found[name].values.round(2)}" for name in ("log_posterior", "share"))
            )


def main() -> None:
    """Run the studies that the command line names."""
    parser = argparse.ArgumentParser(description="Studies of classes of units.")
    names = ["choice", "seeds", "coverage", "nuts", "cost", "real", "modes"]
    parser.add_argument("studies", nargs="+", choices=names)
    parser.add_argument("--panels", type=int, default=100)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", choices=HELD_OUT, default=HELD_OUT, help="for real")
    options = parser.parse_args()
    if {"real", "modes"} & {*options.studies} and not options.data:
        parser.error("real and modes need --data")
    warnings.simplefilter("ignore")
    measures = {
        "choice": {name: partial(chosen, each) for name, each in SCENARIOS.items()},
        "seeds": {name: partial(agreeing, each) for name, each in SCENARIOS.items()},
        "coverage": {kind: partial(covered, kind) for kind in ("units", "parametric")},
    }
    others = {"nuts": nuts, "cost": cost, "modes": partial(modes, options.data)}
    others["real"] = partial(real, options.data, options.only)
    with TemporaryDirectory() as temporary:
        folder = options.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in options.studies:
            if name in others:
                others[name]()
            for case, measure in measures.get(name, {}).items():
                study(f"{name}, {case}", measure, options.panels, folder)


if __name__ == "__main__":
    main()
