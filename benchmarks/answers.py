"""Record the package's answers on many simulated panels, or compare two such records.

It uses the public API alone, so it runs against any checkout. To see that a change alters nothing::

    PYTHONPATH=../before python benchmarks/answers.py before.npz
    PYTHONPATH=. python benchmarks/answers.py after.npz --against before.npz
"""

import argparse
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pm_mvhmm as mv

Answers = Iterator[tuple[str, Any]]

TOLERANCE = 1e-8
FAMILIES = {
    "normal": {},
    "t": {"nu": 5.0},
    "contaminated": {"typical_prob": 0.85, "inflation": 8.0},
}
PRIORS = {
    "none": None,
    "default": mv.Prior(),
    "strong": mv.Prior(3, 5, mean=0.5, mean_weight=2, volume_shape=3, shape_weight=4),
}
SOME_STRUCTURES = ("EII-II", "VVI-EI", "VEV-EE", "EVE-VE", "VVV-VV")
# Units, times, states, rows, columns, and the share of cells that are missing.
PANELS = {
    "complete": (40, 10, 3, 2, 3, 0.0),
    "incomplete": (40, 10, 3, 3, 3, 0.2),
    "scalars": (20, 30, 2, 1, 1, 0.1),
    "one series": (1, 400, 2, 1, 4, 0.05),
    "large": (10, 8, 2, 12, 10, 0.0),
    "large, incomplete": (10, 8, 2, 12, 10, 0.03),
}


def random_params(panel: str, family: str, seed: int = 0) -> xr.Dataset:
    """Return unrestricted parameters, whose states overlap."""
    n_states, n_rows, n_cols = PANELS[panel][2:5]
    rng = np.random.default_rng(seed)
    rows, cols = (rng.normal(size=(n_states, n, 2 * n + 3)) for n in (n_rows, n_cols))
    moves = rng.dirichlet(np.full(n_states, 3), n_states)
    variables = {
        "initial": ("state", rng.dirichlet(np.full(n_states, 5))),
        "transition": (("state", "next_state"), (moves + np.eye(n_states)) / 2),
        "mean": (("state", "row", "col"), rng.normal(size=(n_states, n_rows, n_cols))),
        "row_cov": (("state", "row", "row_aux"), rows @ rows.mT / rows.shape[2]),
        "col_cov": (("state", "col", "col_aux"), cols @ cols.mT / cols.shape[2]),
    }
    own = {name: ("state", np.full(n_states, value)) for name, value in FAMILIES[family].items()}
    return xr.Dataset(variables | own)


def random_panel(panel: str, family: str) -> xr.DataArray:
    """Draw a panel. One with missing cells also has a first series that ends early."""
    n_units, n_times, *_, missing = PANELS[panel]
    y = mv.simulate(random_params(panel, family), n_units, n_times, random_seed=1)["y"]
    y = y.where(np.random.default_rng(2).random(y.shape) >= missing)
    if missing:
        y[0, -3:] = np.nan
    return y


def estimates(fit: mv.Fit) -> Answers:
    """Yield what ECM found."""
    yield from fit.params.items()
    yield "trace", fit.trace
    yield "criteria", [fit.log_likelihood, fit.n_parameters, fit.bic, fit.icl]


def results(fit: mv.Fit, draws: xr.Dataset) -> Answers:
    """Yield all that a fit, and a posterior, say of a panel."""
    for name in ("score", "decode", "predictive_score", "stationary_distribution"):
        yield name, getattr(fit, name)()
    for kind in ("smoothed", "filtered", "predicted"):
        yield kind, fit.state_probs(kind=kind)
    datasets = {
        name: getattr(fit, name)() for name in ("switches", "residuals", "impute", "outliers")
    }
    datasets |= {"forecast": fit.forecast(2), "mixed": fit.forecast(2, posterior=draws)}
    for name, dataset in datasets.items():
        yield from ((f"{name} {variable}", values) for variable, values in dataset.items())
    yield "posterior states", mv.posterior_state_probs(draws, fit.y)
    yield "paths", mv.sample_states(draws, fit.y, random_seed=0)


def densities(y: xr.DataArray, n_states: int, structure: str, family: str) -> Answers:
    """Yield the PyMC model's density and gradient, away from its start, and draws from it."""
    model = mv.build_model(y, n_states, structure, emission=family)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=x.shape) / 3 for name, x in model.initial_point().items()}
    yield "logp", model.compile_logp(mode="FAST_COMPILE")(point)
    yield "gradient", model.compile_dlogp(mode="FAST_COMPILE")(point)
    yield "prior predictive", pm.draw(model["y"], random_seed=0, mode="FAST_COMPILE")


def answers(panel: str, family: str) -> Answers:
    """Yield every answer for one panel and family."""
    y, start = random_panel(panel, family), random_params(panel, family)
    n_states, is_small = start.sizes["state"], not panel.startswith("large")
    yield "y", y
    structures = mv.STRUCTURES if panel in ("complete", "incomplete") else SOME_STRUCTURES
    limits = {"20 iterations": {"tol": 0, "max_iter": 20}, "converged": {}}
    for code, prior, limit in itertools.product(structures, PRIORS, limits):
        options = {"emission": family, "prior": PRIORS[prior], "init": start} | limits[limit]
        for name, values in estimates(mv.fit(y, n_states, code, **options)):
            yield f"{limit}/{code}/{prior}/{name}", values
    draws = xr.concat([random_params(panel, family, seed) for seed in range(3)], "draw")
    fit = mv.fit(y, n_states, emission=family, init=start, tol=0, max_iter=5)
    for name, values in results(fit, draws.expand_dims("chain")):
        yield f"results/{name}", values
    for search in ("paper", "thorough") if is_small else ():
        options = {"emission": family, "search": search, "random_seed": 0, "progressbar": False}
        table = mv.select(y, [1, 2, 3], SOME_STRUCTURES, **options).table
        yield f"search/{search}", table.sort_values(["n_states", "structure"])["log_likelihood"]
    if panel in ("complete", "incomplete", "large, incomplete"):
        code = "VEV-EE" if is_small else "VVI-EI"
        yield from ((f"pymc/{name}", x) for name, x in densities(y, n_states, code, family))


def difference(one: np.ndarray, other: np.ndarray) -> float:
    """Return the largest difference, relative to the largest value if that is above 1."""
    if one.shape != other.shape or not np.array_equal(np.isfinite(one), np.isfinite(other)):
        return np.inf
    one, other = one[np.isfinite(one)], other[np.isfinite(one)]
    return abs(one - other).max(initial=0) / abs(one).max(initial=1)


def main() -> None:
    """Write the record, and report how far it is from an earlier one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("--against")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    record = {
        f"{panel}/{family}/{name}": np.asarray(values, float)
        for panel, family in itertools.product(PANELS, FAMILIES)
        for name, values in answers(panel, family)
    }
    np.savez(arguments.path, **record)
    print(f"{len(record):,} answers of {mv.__file__}")
    if arguments.against:
        earlier = np.load(arguments.against)
        found = {name: difference(earlier[name], values) for name, values in record.items()}
        for name in sorted(found, key=found.__getitem__)[-15:]:
            print(f"{found[name]:8.1e}  {name}")
        n_beyond = sum(value > TOLERANCE for value in found.values())
        print(f"{n_beyond} differ by more than {TOLERANCE}")
        raise SystemExit(n_beyond > 0)


if __name__ == "__main__":
    main()
