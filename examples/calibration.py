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
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.model.parameters import DECLARED, Parameters
from pm_mvhmm.model.priors import ScaledPrior
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.results.fit import record_of


class Study(NamedTuple):
    """A model, and how its posterior is sampled."""

    structure: str
    options: dict[str, Any]  # of `fit` and `build_model`
    missing: float = 0.0  # the share of the cells
    is_of_the_model: bool = False  # or else of `sample`


# Each way of sampling has every kind of covariance prior.
STUDIES = {
    "VEV-EE": Study("VEV-EE", {}, is_of_the_model=True),
    "EVE-VV": Study("EVE-VV", {"emission": "t"}, 0.1, is_of_the_model=True),
    "VVV-VV": Study("VVV-VV", {}),
    "VEI-EV": Study("VEI-EV", {}, 0.1),
    "EVE-VI": Study("EVE-VI", {}),
    "lag": Study("VEE-VI", {"emission": "t", "lags": 1}),
    "chain": Study("VVI-EE", {"transition_covariates": ["x"], "initial_covariates": ["x"]}),
}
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
    lag_scale=0.3,
    log_odds_scale=1,
    row_variances=np.array([1e4, 1, 1e-4]),
    col_variances=np.array([1e-2, 1e2]),
    level_sd=np.ones(SHAPE[2:]),
)
N_DRAWS, THINNING, N_BINS = 99, 10, 10


def quantities(params: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a column for each distinct number in (draw, state, ...) parameters.

    The states are put in order of their grand mean, so that their labels do not matter.
    """
    order = params["mean"].mean(axis=(2, 3)).argsort(axis=1)
    draw, columns = np.arange(len(order))[:, None], {}
    for name, values in params.items():
        is_of_chain = name in ("initial_slope", "transition_slope")
        values = (values[:, 0] if is_of_chain else values)[draw, order]  # It has one covariate.
        if name.startswith("transition"):
            values = np.take_along_axis(values, order[:, None, :], axis=2)
        if name == "initial_slope":
            values = values - values[:, :1]
        for at in np.ndindex(values.shape[1:]):
            is_implied = name in ("initial", "transition") and at[-1] == 0
            if not (is_implied or (name.endswith("cov") and at[1] < at[2])):
                columns[f"{name}{list(at)}"] = values[:, *at]
    return pd.DataFrame(columns)


def replications(study: Study, numbers: range) -> Iterator[dict[str, Any]]:
    """Yield the ranks of the true values, and the count of divergences, for each replication."""
    options = {"structure": study.structure, "prior": PRIOR, **study.options}
    template = _template() if study.options.keys() - {"emission"} else np.zeros(SHAPE)
    model = mv.build_model(template, N_STATES, **options)
    names = [variable.name for variable in model.free_RVs]
    truths = pm.draw(
        [*model.free_RVs, model["y"]], draws=numbers.stop + 1, random_seed=0, mode="FAST_COMPILE"
    )
    sample = _compiled_sampler(model, truths) if study.is_of_the_model else _by_sample
    for number in numbers:
        truth = {name: values[number] for name, values in zip(names, truths, strict=False)}
        y = _with_a_lag(truth, number) if "lags" in options else truths[-1][number]
        y = np.where(np.random.default_rng(number).random(SHAPE) < study.missing, np.nan, y)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # A start need not have converged.
            fit = mv.fit(
                _template().copy(data=y), N_STATES, search="paper", random_seed=0, **options
            )
            idata = sample(_centred_on_zero(fit) if fit.lags else fit, number)
        draws = quantities({name: idata.posterior[name].values[0, ::THINNING] for name in names})
        values = quantities({name: x[None] for name, x in truth.items()})
        ranks = (draws < values.iloc[0]).sum()[values.any()]  # A structure's zeros have no rank.
        yield {"divergences": int(idata.sample_stats["diverging"].sum()), **ranks}


def _template() -> xr.DataArray:
    """Return noise on the prior's scales, with the covariate that every replication shares."""
    rng, dims = np.random.default_rng(0), ("unit", "time", "row", "col")
    noise = rng.normal(size=SHAPE) * np.sqrt(np.outer(PRIOR.row_variances, PRIOR.col_variances))
    return xr.DataArray(noise, {"x": (dims[:2], rng.normal(size=SHAPE[:2]))}, dims)


def _with_a_lag(truth: dict[str, np.ndarray], seed: int) -> np.ndarray:
    """Simulate series that go on from the template's first matrices, with lags centred on 0."""
    plain = {name: (DECLARED[name].dims, x) for name, x in truth.items() if name != "lag_slope"}
    drawn = mv.simulate(xr.Dataset(plain), SHAPE[0], SHAPE[1] - 1, random_seed=seed)
    y = np.hstack([_template()[:, :1], drawn["y"]])
    for time, states in enumerate(drawn["state"].to_numpy().T):
        y[:, time + 1] += truth["lag_slope"][states, 0] * y[:, time]
    return y


def _centred_on_zero(fit: mv.Fit) -> mv.Fit:
    """Move the prior on `mean` from the panel's average past, which is random, to a past of 0."""
    own = record_of(fit, "The study")
    (lags,) = own.model.terms
    terms = Terms([replace(lags, centre=np.zeros_like(lags.centre))])
    model = own.model._replace(terms=terms)
    params = Parameters(model, {**own.params, "mean": lags.shifted(own.params, -lags.centre)})
    settings = replace(own.settings, design=own.design._replace(terms=terms))
    return mv.Fit(own.y, replace(own.estimate, model=model, params=params), settings)


def _by_sample(fit: mv.Fit, seed: int) -> Any:
    options = {"chains": 1, "nuts_sampler": "pymc", "quiet": True}
    return mv.sample(fit, draws=N_DRAWS * THINNING, random_seed=seed, **options)


def _compiled_sampler(model: pm.Model, draws: list[np.ndarray]) -> Callable[[mv.Fit, int], Any]:
    """Compile `model` once, and return what samples it on a fit's panel, from the fit."""
    start = {rv.name: pytensor.shared(x[0]) for rv, x in zip(model.free_RVs, draws, strict=False)}
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())

    def sample(fit: mv.Fit, seed: int) -> Any:
        for name, values in _start(fit.params).items():
            start[name].set_value(values.to_numpy())
        return nutpie.sample(
            compiled.with_data(y_data=fit.y.to_numpy()),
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


def run(name: str, n_replications: int, folder: Path) -> pd.DataFrame:
    """Return one row of ranks for each replication, computing those that `folder` lacks."""
    path = folder / f"{name}.csv"
    n_done = len(pd.read_csv(path)) if path.exists() else 0
    if n_done < n_replications:
        for row in replications(STUDIES[name], range(n_done, n_replications)):
            pd.DataFrame([row]).to_csv(path, mode="a", header=not path.exists(), index=False)
    return pd.read_csv(path).head(n_replications)


def report(name: str, table: pd.DataFrame) -> None:
    """Test each quantity's ranks for uniformity."""
    ranks = table.drop(columns="divergences")
    ranks = ranks.loc[:, ~ranks.T.duplicated()]  # What the states share counts once.
    bins = ranks * N_BINS // (N_DRAWS + 1)
    counts = bins.apply(lambda column: np.bincount(column, minlength=N_BINS))
    p_values = pd.Series(stats.chisquare(counts).pvalue, counts.columns)
    print(f"{name}: {len(table)} replications, {len(p_values)} quantities")
    print(f"  divergent draws: {table['divergences'].mean() / (N_DRAWS * THINNING):.3%}")
    print(f"  p-values under 0.05: {(p_values < 0.05).sum()}")
    print(f"  least p-value: {p_values.min():.4f}, for {p_values.idxmin()}")
    print(f"  after Bonferroni's correction: {min(1, p_values.min() * len(p_values)):.2f}")
    print(f"  share of ranks in each tenth: {(counts.mean(axis=1) / len(table)).round(3).tolist()}")


def main() -> None:
    """Run the studies that the command line asks for."""
    parser = argparse.ArgumentParser(description="Simulation-based calibration of the posterior.")
    parser.add_argument("--replications", type=int, default=100)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--folder", type=Path, help="keep the ranks here, and resume from them")
    arguments = parser.parse_args()
    with TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        for name in arguments.studies:
            report(name, run(name, arguments.replications, folder))


if __name__ == "__main__":
    main()
