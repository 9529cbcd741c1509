"""The parameters of each draw of a posterior, as plain arrays."""

import math
from collections.abc import Callable
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.alignment import align, align_twins
from pm_mvhmm.dims import COL, DRAW_DIMS, PARAMETER_DIMS, ROW, STATE, TAIL_NAMES
from pm_mvhmm.messages import show_some
from pm_mvhmm.parameters import ParameterArrays

_STACKED_DIM: Final = "sample"  # of az.extract
_ASYMMETRY: Final = 1e-4  # of a correlation: float32 draws pass


def posterior_draws(
    posterior: Any, params: xr.Dataset, y: xr.DataArray | None = None
) -> list[ParameterArrays]:
    """Return each draw of `posterior`, checked, with the sizes and label order of `params`.

    `y` is a panel that was matched to `params`, and that may have labels where they have none.
    """
    group = posterior_group(posterior)
    if absent := [name for name in params.data_vars if name not in group]:
        raise ValueError(
            f"The posterior lacks {show_some(absent)}. It has {show_some(group.data_vars, 12)}. In "
            "a model of your own, record each parameter under its name with pm.Deterministic."
        )
    if extra := [name for name in TAIL_NAMES if name in group and name not in params]:
        raise ValueError(
            f"The posterior has {show_some(extra)}, so its emission family is not this fit's."
        )
    sizes = {dim: group.sizes[dim] for dim in (*DRAW_DIMS, _STACKED_DIM) if dim in group.dims}
    if not sizes or 0 in sizes.values():
        raise ValueError("The posterior has no draws along the dims 'chain' and 'draw'.")
    labels = {dim: (params if y is None else y).get_index(dim) for dim in (ROW, COL)}
    # A posterior's states are a model of their own, so under other names they keep their order.
    if STATE in group.dims and params.get_index(STATE).isin(group.get_index(STATE)).all():
        labels[STATE] = params.get_index(STATE)
    stacks = {str(name): _stack(group[name], params[name], sizes, labels) for name in params}
    for name, values in stacks.items():
        _check(name, values, sizes)
    return [
        ParameterArrays(
            **{name: stacks[name][draw] for name in PARAMETER_DIMS},
            tails={name: stacks[name][draw] for name in TAIL_NAMES if name in stacks},
        )
        for draw in range(len(stacks["initial"]))
    ]


def posterior_group(posterior: Any) -> xr.Dataset:
    """Return the draws in what a sampler returns, or in its posterior group alone."""
    group = getattr(posterior, "posterior", posterior)
    if isinstance(group, xr.DataTree) and group.data_vars:
        group = group.to_dataset()
    if not isinstance(group, xr.Dataset):
        raise TypeError(
            "The draws must be what `sample` or `pm.sample` returns, with a posterior group, "
            f"but this {type(posterior).__name__} has none."
        )
    return align_twins(group)


def _stack(
    draws: xr.DataArray, fitted: xr.DataArray, sizes: dict[str, int], labels: dict[str, pd.Index]
) -> np.ndarray:
    """Return one parameter as (draw, state, ...). A parameter without states is shared by all."""
    own_dims = [dim for dim in draws.dims if dim not in sizes]
    if set(own_dims) <= set(fitted.dims):
        own_dims = [dim for dim in fitted.dims if dim in own_dims]
    shape = tuple(draws.sizes[dim] for dim in own_dims)
    if shape != fitted.shape and (shape != fitted.shape[1:] or STATE in own_dims):
        raise ValueError(
            f"`{fitted.name}` has the shape {shape} in the posterior, but {fitted.shape} in this "
            f"fit, along {fitted.dims}."
        )
    for dim, wanted in labels.items():
        draws = align(draws, dim, wanted, f"`{fitted.name}`")
    variable = draws.variable.set_dims({**sizes, **draws.sizes}).transpose(*sizes, *own_dims)
    n_draws = math.prod(sizes.values())
    values = np.asarray(variable, dtype=float).reshape(n_draws, -1, *fitted.shape[1:])
    return np.ascontiguousarray(np.broadcast_to(values, (n_draws, *fitted.shape)))


def _check(name: str, values: np.ndarray, sizes: dict[str, int]) -> None:
    """Check all the draws of one parameter at once: one by one takes longer than the forecast."""
    rule, holds = "finite", np.isfinite(values)
    if holds.all() and name in _RULES:
        rule, test = _RULES[name]
        holds = test(values)
    if not holds.all():
        position = np.unravel_index(np.argwhere(~holds)[0, 0], [*sizes.values()])
        place = ", ".join(f"{dim} {at}" for dim, at in zip(sizes, position, strict=True))
        raise ValueError(f"`{name}` is not {rule} in the posterior, at {place}.")


def _is_distribution(probs: np.ndarray) -> np.ndarray:
    return (probs >= 0) & (abs(probs.sum(axis=-1, keepdims=True) - 1) < 1e-6)


def _is_positive_definite(cov: np.ndarray) -> np.ndarray:
    # As correlations, so that rows on very different scales do not hide the small eigenvalues.
    sd = np.sqrt(abs(cov.diagonal(axis1=-2, axis2=-1))) + np.finfo(float).tiny
    corr = cov / sd[..., None] / sd[..., None, :]
    # A second axis under another name is not reordered with the first, which breaks the symmetry.
    return (np.linalg.eigvalsh(corr) > 0) & (abs(corr - corr.mT) < _ASYMMETRY).all(axis=-1)


_RULES: Final[dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]]] = {
    "initial": ("a probability distribution", _is_distribution),
    "transition": ("a probability distribution in each row", _is_distribution),
    "row_cov": ("positive definite and symmetric", _is_positive_definite),
    "col_cov": ("positive definite and symmetric", _is_positive_definite),
    "nu": ("above 0", lambda nu: nu > 0),
    "typical_prob": ("a probability", lambda prob: (prob >= 0) & (prob <= 1)),
    "inflation": ("above 0", lambda inflation: inflation > 0),
}
