"""Between the user's parameters and the flat, standardised, spectral vector of the kernels."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from pm_mvhmm.dims import TAIL_PARAMETERS
from pm_mvhmm.ecm.kernels.state import Side, Spectral, spectral_view, vector_length
from pm_mvhmm.ecm.problem import Problem
from pm_mvhmm.parameters import ParameterArrays
from pm_mvhmm.spectra import own_axes, shared_axes, unit_volume, volumes

#: Where each family's tail starts: heavy enough to matter, light enough to be given up.
STARTING_TAILS = {"normal": (1.0, 1.0), "t": (10.0, 1.0), "contaminated": (0.9, 4.0)}

_COMMUTES = 1e-9  # the largest correlation left by axes that count as a state's own


def view(problem: Problem, vector: np.ndarray, n_states: int) -> Spectral:
    """Name the parts of `vector`. Writing to them changes it."""
    return spectral_view(vector, n_states, *problem.shape)


def blank(problem: Problem, n_states: int, emission: str) -> tuple[np.ndarray, Spectral]:
    """Return a vector, and its view, with a uniform chain, zero means and unit covariances."""
    vector = np.ones(vector_length(n_states, *problem.shape))
    params = view(problem, vector, n_states)
    params.initial[:] = params.transition[:] = 1 / n_states
    params.tail[:] = STARTING_TAILS[emission]
    params.mean[:] = 0
    for side in (params.rows, params.cols):
        side.orientation[:] = np.eye(side.shape.shape[1])
    return vector, params


def with_states(
    problem: Problem, source: np.ndarray, n_states: int, states: Iterable[int]
) -> tuple[np.ndarray, Spectral]:
    """Return a vector, and its view, of some `states` of the vector `source`, which has `n_states`.

    Its chain is not normalised.
    """
    states = tuple(states)
    vector = source[_places(states, n_states, problem.shape)]
    return vector, view(problem, vector, len(states))


@lru_cache(maxsize=256)
def _places(states: tuple[int, ...], n_states: int, shape: tuple[int, int]) -> np.ndarray:
    places = np.empty(vector_length(len(states), *shape), dtype=np.int32)
    new = spectral_view(places, len(states), *shape)
    old = spectral_view(np.arange(vector_length(n_states, *shape)), n_states, *shape)
    new.transition[:] = old.transition[np.ix_(states, states)]
    for new_part, old_part in zip(_by_state(new), _by_state(old), strict=True):
        new_part[:] = old_part[list(states)]
    return places


def _by_state(params: Spectral) -> tuple[np.ndarray, ...]:
    return params.initial, params.volume, params.tail, params.mean, *params.rows, *params.cols


def covariances(side: Side, volume: Any = 1.0) -> np.ndarray:
    """Return λ Γ diag(Δ) Γ′ for each state, exactly symmetric."""
    eigenvalues = np.reshape(volume, (-1, 1)) * side.shape
    product = (side.orientation * eigenvalues[:, None]) @ side.orientation.mT
    return (product + product.mT) / 2


def to_parameters(problem: Problem, params: Spectral, emission: str) -> ParameterArrays:
    """Return the parameters in the data's units, with the states in order of their grand mean."""
    mean = params.mean.reshape(-1, *problem.shape)
    return ParameterArrays(
        params.initial,
        params.transition,
        problem.centre + problem.scale * mean,
        covariances(params.rows, problem.scale**2 * params.volume),
        covariances(params.cols),
        dict(zip(TAIL_PARAMETERS[emission], params.tail.T, strict=False)),
    ).reordered(np.argsort(params.mean.sum(axis=1), kind="stable"))


def from_parameters(problem: Problem, given: ParameterArrays, emission: str) -> np.ndarray:
    """Return the vector of the same model. The tails of another family are not kept."""
    vector, params = blank(problem, given.n_states, emission)
    params.initial[:] = given.initial / given.initial.sum()
    params.transition[:] = given.transition / given.transition.sum(axis=1, keepdims=True)
    params.mean[:] = ((given.mean - problem.centre) / problem.scale).reshape(given.n_states, -1)
    row_volume = _decompose(given.row_cov / problem.scale**2, params.rows)
    params.volume[:] = row_volume * _decompose(given.col_cov, params.cols)
    if given.emission == emission:
        params.tail[:] = given.tail_pairs()
    return vector


def _decompose(covs: np.ndarray, side: Side) -> np.ndarray:
    """Write the shapes and axes of (state, size, size) `covs` to `side`; return the volumes.

    Where the states have common axes, all get the very same, so that ECM can go on from them.
    """
    size, shapes = covs.shape[1], unit_volume(covs)
    for axes in (np.eye(size), shared_axes(shapes), own_axes(shapes)):
        rotated = axes.mT @ shapes @ axes
        spread = np.diagonal(rotated, axis1=1, axis2=2)
        correlation = rotated / np.sqrt(spread[:, :, None] * spread[:, None, :])
        if np.abs(correlation - np.eye(size)).max() < _COMMUTES:
            break
    side.orientation[:], side.shape[:] = axes, spread
    return volumes(covs)
