"""Simulation-based calibration: a check that NUTS samples the right posterior.

Draw parameters from the prior and a panel from them, sample the posterior, and rank each true
value among its draws. If the prior's draws, its density, the likelihood and the sampler all agree,
the ranks are uniform. Some studies check `sample`, and the others the model of `build_model`. Those
need nutpie, which can swap the data of a compiled model.

    python examples/calibration.py --replications 100 --folder calibration

Each replication is saved in the folder as it ends, and a second call carries on from there.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.model.priors import ScaledPrior

# Each group has every kind of covariance prior: (emission, share of cells missing).
OF_THE_MODEL = {"VEV-EE": ("normal", 0.0), "EVE-VV": ("t", 0.1)}
OF_SAMPLE = {"VVV-VV": ("normal", 0.0), "VEI-EV": ("normal", 0.1), "EVE-VI": ("normal", 0.0)}
STUDIES = OF_THE_MODEL | OF_SAMPLE
SHAPE, N_STATES = (15, 5, 3, 2), 2
# Calibration needs a prior that does not depend on the data. So this one has fixed scales, where
# the default takes those of the panel's rows and columns.
PRIOR = ScaledPrior(
    concentration=2,
    mean=np.zeros(SHAPE[2:]),
    mean_weight=0.25,
    volume_shape=4,
    volume_scale=3,
    shape_weight=2,
    row_variances=np.array([1e4, 1, 1e-4]),
    col_variances=np.array([1e-2, 1e2]),
)
N_DRAWS, THINNING, N_BINS = 99, 10, 10


def quantities(params: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a column for each distinct number in (draw, state, ...) parameters.

    The states are put in order of their grand mean, so that their labels do not matter.
    """
    order = params["mean"].mean(axis=(2, 3)).argsort(axis=1)
    draw, columns = np.arange(len(order))[:, None], {}
    for name, values in params.items():
        values = values[draw, order]
        if name == "transition":
            values = np.take_along_axis(values, order[:, None, :], axis=2)
        for at in np.ndindex(values.shape[1:]):
            is_implied = name in ("initial", "transition") and at[-1] == 0
            if not (is_implied or (name.endswith("cov") and at[1] < at[2])):
                columns[f"{name}{list(at)}"] = values[:, *at]
    return pd.DataFrame(columns)


def replications(structure: str, numbers: range) -> Iterator[dict[str, Any]]:
    """Yield the ranks of the true values, and the count of divergences, for each replication."""
    emission, missing = STUDIES[structure]
    model = mv.build_model(np.zeros(SHAPE), N_STATES, structure, emission=emission, prior=PRIOR)
    names = [variable.name for variable in model.free_RVs]
    truths = pm.draw(
        [*model.free_RVs, model["y"]], draws=numbers.stop + 1, random_seed=0, mode="FAST_COMPILE"
    )
    sample = _by_sample if structure in OF_SAMPLE else _compiled_sampler(model, truths)
    for number in numbers:
        y = np.where(
            np.random.default_rng(number).random(SHAPE) < missing, np.nan, truths[-1][number]
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
            options = {"emission": emission, "prior": PRIOR, "search": "paper", "random_seed": 0}
            idata = sample(mv.fit(y, N_STATES, structure, **options), number)
        draws = quantities({name: idata.posterior[name].values[0, ::THINNING] for name in names})
        truth = quantities({name: v[[number]] for name, v in zip(names, truths, strict=False)})
        ranks = (draws < truth.iloc[0]).sum()[truth.any()]  # A structure's zeros have no rank.
        yield {"divergences": int(idata.sample_stats["diverging"].sum()), **ranks}


def _by_sample(fit: mv.Fit, seed: int) -> Any:
    options = {"chains": 1, "nuts_sampler": "pymc", "quiet": True}
    return mv.sample(fit, draws=N_DRAWS * THINNING, random_seed=seed, **options)


def _compiled_sampler(model: pm.Model, draws: list[np.ndarray]) -> Callable[[mv.Fit, int], Any]:
    """Compile `model` once, and return what samples it on a fit's panel, from the fit."""
    with model:
        panel = pm.Data("panel", np.zeros(SHAPE), shape=SHAPE)
    start = {rv.name: pytensor.shared(x[0]) for rv, x in zip(model.free_RVs, draws, strict=False)}
    compiled = nutpie.compile_pymc_model(
        pm.observe(model, {"y": panel}), initial_points=start, jitter_rvs=set()
    )

    def sample(fit: mv.Fit, seed: int) -> Any:
        for name, values in _start(fit.params).items():
            start[name].set_value(values.to_numpy())
        return nutpie.sample(
            compiled.with_data(panel=fit.y.to_numpy()),
            draws=N_DRAWS * THINNING,
            chains=1,
            seed=seed,
            target_accept=0.9,
            progress_bar=False,
        )

    return sample


def _start(params: xr.Dataset) -> xr.Dataset:
    if "nu" in params:  # At the end of its range, its unconstrained coordinate is infinite.
        params["nu"] = params["nu"].clip(2.1, 99)
    # Just off the mode, since nutpie refuses a start at which a derivative is exactly 0.
    return params.assign(mean=params["mean"] + 0.01)


def run(structure: str, n_replications: int, folder: Path) -> pd.DataFrame:
    """Return one row of ranks for each replication, computing those that `folder` lacks."""
    path = folder / f"{structure}.csv"
    n_done = len(pd.read_csv(path)) if path.exists() else 0
    if n_done < n_replications:
        for row in replications(structure, range(n_done, n_replications)):
            pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)
    return pd.read_csv(path).head(n_replications)


def report(structure: str, table: pd.DataFrame) -> None:
    """Test each quantity's ranks for uniformity."""
    ranks = table.drop(columns="divergences")
    ranks = ranks.loc[:, ~ranks.T.duplicated()]  # What the states share counts once.
    bins = ranks * N_BINS // (N_DRAWS + 1)
    counts = bins.apply(lambda column: np.bincount(column, minlength=N_BINS))
    p_values = pd.Series(stats.chisquare(counts).pvalue, counts.columns)
    print(f"{structure}: {len(table)} replications, {len(p_values)} quantities")
    print(f"  divergent draws: {table['divergences'].mean() / (N_DRAWS * THINNING):.3%}")
    print(f"  p-values under 0.05: {(p_values < 0.05).sum()}")
    print(f"  least p-value: {p_values.min():.4f}, for {p_values.idxmin()}")
    print(f"  after Bonferroni's correction: {min(1, p_values.min() * len(p_values)):.2f}")
    print(f"  share of ranks in each tenth: {(counts.mean(axis=1) / len(table)).round(3).tolist()}")


def main() -> None:
    """Run the studies that the command line asks for."""
    parser = argparse.ArgumentParser(description="Simulation-based calibration of the posterior.")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--structures", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--folder", type=Path, help="keep the ranks here, and resume from them")
    arguments = parser.parse_args()
    with TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for structure in arguments.structures:
            report(structure, run(structure, arguments.replications, folder))


if __name__ == "__main__":
    main()
