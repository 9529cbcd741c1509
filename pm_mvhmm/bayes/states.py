"""The hidden states and the likelihood, given each draw of a posterior."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm import markov
from pm_mvhmm.alignment import align, labels_of, without_labels
from pm_mvhmm.compat import arviz_groups
from pm_mvhmm.dims import (
    COL,
    DRAW_DIMS,
    PARAMETER_DIMS,
    ROW,
    STATE,
    TAIL_NAMES,
    TIME,
    UNIT,
)
from pm_mvhmm.memory import require_memory
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.results.draws import posterior_draws, posterior_group
from pm_mvhmm.results.labelling import labelled
from pm_mvhmm.results.states import emission_table
from pm_mvhmm.underflow import ignores_underflow

#: `log_emission`, `initial` and `transition`, as `markov` takes them.
Chain = tuple[np.ndarray, np.ndarray, np.ndarray]


@ignores_underflow
def posterior_state_probs(idata: Any, y: Any = None) -> xr.DataArray:
    """Return the probability of each state, averaged over the draws of a posterior.

    Unlike ``Fit.state_probs``, it includes the uncertainty of the parameters.

    Parameters
    ----------
    idata : DataTree or InferenceData
        What `sample` returns, or ``pm.sample`` with variables that have the names and dims of
        ``Fit.params``. `initial`, `transition` and `mean` may also have the dim ``"unit"``, and
        the last two a dim of times. The states must be numbered alike in all draws. With `y`, the
        posterior group alone will do.
    y : DataArray or array_like, shape (unit, time, row, col), optional
        By default, ``idata.observed_data["y"]``.

    Returns
    -------
    DataArray of shape (unit, time, state)
    """
    posterior, y = _posterior_and_panel(idata, y)
    total = sum(markov.forward_backward(*chain)[1] for chain in _chains(posterior, y))
    probs = np.asarray(total) / np.prod(_draw_shape(posterior))
    return labelled(y, {"state_probs": ((UNIT, TIME, STATE), probs)})["state_probs"]


@ignores_underflow
def sample_states(idata: Any, y: Any = None, *, random_seed: Any = None) -> xr.DataArray:
    """Draw one path of states for each unit and each draw of a posterior.

    The paths are joint draws, by forward filtering and backward sampling. So any function of
    them, such as a unit's number of switches, has its posterior distribution.

    Parameters
    ----------
    idata, y
        As for `posterior_state_probs`.
    random_seed : int or numpy.random.Generator, optional
        Makes the draw repeatable.

    Returns
    -------
    DataArray of shape (chain, draw, unit, time)
    """
    posterior, y = _posterior_and_panel(idata, y)
    shape, rng = (*_draw_shape(posterior), *y.shape[:2]), np.random.default_rng(random_seed)
    remedy = "Thin the draws, with idata.isel(draw=slice(None, None, 10))."
    require_memory(8 * np.prod(shape, dtype=float), "Drawing these paths", remedy)
    paths = np.empty(shape, dtype=np.int64)
    for at, chain in zip(np.ndindex(shape[:2]), _chains(posterior, y), strict=True):
        paths[at] = markov.sample_paths(*chain, rng.random(y.shape[:2]))
    draws = {dim: posterior[dim].to_numpy() for dim in DRAW_DIMS}
    return labelled(y, {STATE: ((*DRAW_DIMS, UNIT, TIME), paths)}, **draws)[STATE]


@ignores_underflow
def log_likelihood_draws(posterior: xr.Dataset, y: xr.DataArray) -> np.ndarray:
    """Return the log-likelihood, (chain, draw, unit)."""
    by_draw = [markov.forward_backward(*chain)[0] for chain in _chains(posterior, y)]
    return np.reshape(by_draw, (*_draw_shape(posterior), len(y)))


def _draw_shape(posterior: xr.Dataset) -> tuple[int, ...]:
    return tuple(posterior.sizes[dim] for dim in DRAW_DIMS)


def _posterior_and_panel(idata: Any, y: Any) -> tuple[xr.Dataset, xr.DataArray]:
    posterior, is_whole = posterior_group(idata), hasattr(idata, "posterior")
    if absent := [dim for dim in DRAW_DIMS if dim not in posterior.dims]:
        if not is_whole:
            raise TypeError(
                "`idata` must be what `sample` or `pm.sample` returns, or its posterior group, "
                f"but this {type(idata).__name__} lacks the dims {absent}."
            )
        raise ValueError(f"The posterior lacks the dims {absent}. Select with lists: chain=[0].")
    if "mean" not in posterior or not set(PARAMETER_DIMS["mean"]) <= set(posterior["mean"].dims):
        raise ValueError(
            f"The posterior needs `mean`, with the dims {PARAMETER_DIMS['mean']}. In a model of "
            "your own, give each parameter the name and the dims that it has in `Fit.params`."
        )
    if y is None:
        groups = arviz_groups(idata) if is_whole else {}
        if "y" not in groups.get("observed_data", ()):
            raise ValueError(
                "`idata` has no observed variable called 'y', so pass the panel as `y`."
            )
        y = groups["observed_data"]["y"]
    # Once checked, a panel is numbered from 0 where it has no labels. Those are not to be matched.
    posterior = without_labels(posterior, *(d for d in (UNIT, TIME) if labels_of(y, d) is None))
    if isinstance(y, xr.DataArray):
        y = without_labels(y, *(d for d in (ROW, COL) if labels_of(posterior, d) is None))
    return posterior, align_matrices(y, posterior.get_index(ROW), posterior.get_index(COL))


def _chains(posterior: xr.Dataset, y: xr.DataArray) -> Iterator[Chain]:
    """Yield the arguments of the recursions for each draw, the chains one after another."""
    # There is no fit to match the states to, so they keep the posterior's order.
    posterior = without_labels(posterior, STATE).transpose(*DRAW_DIMS, ...)
    varying = {name: _by_occasion(posterior, name, y) for name in ("initial", "transition", "mean")}
    first = {
        name: posterior[name].isel(dict.fromkeys(_extra_dims(posterior[name]), 0), drop=True)
        for name, values in varying.items()
        if values is not None
    }
    draws = posterior_draws(posterior.assign(first), _template(posterior, y))
    for at, draw in zip(np.ndindex(_draw_shape(posterior)), draws, strict=True):
        own = {name: values[at] for name, values in varying.items() if values is not None}
        initial, transition = draw.chain()
        yield (
            _table_about(own["mean"], y, draw) if "mean" in own else emission_table(y, draw),
            np.array(own["initial"][:, 0], float, order="C") if "initial" in own else initial,
            np.array(own["transition"], float, order="C") if "transition" in own else transition,
        )


def _template(posterior: xr.Dataset, y: xr.DataArray) -> xr.Dataset:
    """Return parameters with the names, sizes and labels that each draw must have."""
    n_states, (n_rows, n_cols) = posterior.sizes[STATE], y.shape[2:]
    shapes = [(), (n_states,), (n_rows, n_cols), (n_rows, n_rows), (n_cols, n_cols)]
    tails = [name for name in TAIL_NAMES if name in posterior]
    initial, transition, mean, row_cov, col_cov = (np.zeros((n_states, *shape)) for shape in shapes)
    zeros = ParameterArrays(
        initial, transition, mean, row_cov, col_cov, dict.fromkeys(tails, initial)
    )
    return zeros.to_dataset(posterior.get_index(ROW), posterior.get_index(COL))


def _extra_dims(draws: xr.DataArray) -> list[Any]:
    core = PARAMETER_DIMS[str(draws.name)]
    if not set(core) <= set(draws.dims):
        return []
    return [dim for dim in draws.dims if dim not in (*DRAW_DIMS, *core)]


def _by_occasion(posterior: xr.Dataset, name: str, y: xr.DataArray) -> np.ndarray | None:
    """Return a parameter as (chain, draw, unit or 1, time or 1, ...), if it varies by either."""
    if name not in posterior or not (extra := _extra_dims(posterior[name])):
        return None
    draws, (n_units, n_times) = posterior[name], y.shape[:2]
    for dim in (UNIT, TIME) if name == "mean" else (UNIT,):
        draws = align(draws, dim, y.get_index(dim), f"`{name}`")
    times = [dim for dim in extra if dim != UNIT]
    wanted = {"initial": [], "transition": [n_times - 1], "mean": [n_times]}[name]
    fits_times = [draws.sizes[dim] for dim in times] in ([], wanted)
    if not fits_times or draws.sizes.get(UNIT, n_units) != n_units:
        raise ValueError(
            f"`{name}` has the sizes {dict(draws.sizes)}, which do not fit a panel of {n_units} "
            f"units and {n_times} times. A dim of units must be called {UNIT!r}: any other is "
            "taken for times, of which `transition` has one fewer."
        )
    dims = (*DRAW_DIMS, UNIT, *(times or [TIME]), *PARAMETER_DIMS[name])
    return draws.variable.set_dims(dims).to_numpy()


def _table_about(mean: np.ndarray, y: xr.DataArray, draw: ParameterArrays) -> np.ndarray:
    """Return the log-densities for means of shape (unit or 1, time or 1, state, row, col)."""
    centred = replace(draw, mean=np.zeros_like(draw.mean))
    columns = [
        emission_table(y.copy(data=y.to_numpy() - mean[:, :, k]), centred.reordered(np.array([k])))
        for k in range(draw.n_states)
    ]
    return np.concatenate(columns, axis=-1)
