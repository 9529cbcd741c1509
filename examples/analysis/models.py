"""Decide which models suit the panel, and rank them."""

import argparse

import xarray as xr

import pm_mvhmm as mv
from examples.analysis.messages import tell

_MOST_STATES = 10  # as in the paper
# With fewer, a state can sit on one or two matrices, and win by a variance of almost nothing.
_MATRICES_FOR_A_STATE = 5
_FEWEST_TIMES_FOR_A_LAG = 3  # one to condition on, and two for a transition
_LONGEST_QUICK_SIDE = 12


def rank_models(y: xr.DataArray, options: argparse.Namespace) -> "mv.Selection":
    """Fit every model that the options ask for."""
    lags = options.lags or (default_lags(y) if options.file else [0])
    fewest, most = options.states or (1, most_states(y[:, max(lags) :]))
    if max(y.shape[2:]) > _LONGEST_QUICK_SIDE and not options.structures:
        tell("Matrices this large are slow to fit. --states and --structures try fewer models.")
    return mv.select(
        y,
        range(fewest, most + 1),
        options.structures or distinct_structures(y),
        lags=lags,
        covariates=options.covariates,
        random_seed=options.seed,
    )


def most_states(scored: xr.DataArray) -> int:
    """Go as far as the paper does, unless the panel is too small for that."""
    n_matrices = int(scored.notnull().any(["row", "col"]).sum())
    most = min(max(n_matrices // _MATRICES_FOR_A_STATE, 1), _MOST_STATES)
    if most < _MOST_STATES:
        tell(f"There are few matrices to fit ({n_matrices}), so the default is --states 1 {most}.")
    return most


def default_lags(y: xr.DataArray) -> list[int]:
    """Try a lag, unless the panel cannot measure one."""
    observed = y.notnull().to_numpy()
    if (n_times := y.sizes["time"]) < _FEWEST_TIMES_FOR_A_LAG:
        reason = f"that takes {_FEWEST_TIMES_FOR_A_LAG} times, and the panel has {n_times}"
    elif not (observed[:, 1:] & observed[:, :-1]).any(axis=(0, 1)).all():
        reason = "some cell is never observed at two times in a row"
    else:
        return [0, 1]
    tell(f"No lag is tried, since {reason}.")
    return [0]


def distinct_structures(y: xr.DataArray) -> str:
    """Give a pattern for the structures that differ: one row or column has no shape or rotation."""
    rows = "???" if y.sizes["row"] > 1 else "?II"
    cols = "??" if y.sizes["col"] > 1 else "II"
    if (pattern := f"{rows}-{cols}") != "???-??":
        size = f"{y.sizes['row']}x{y.sizes['col']}"
        tell(f"For {size} matrices only the structures {pattern} differ, so only those are tried.")
    return pattern
