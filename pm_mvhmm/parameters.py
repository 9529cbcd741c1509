"""Parameters as a labelled Dataset, for users, and as plain arrays, for the code inside."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.alignment import align, align_twins, labels_of
from pm_mvhmm.dims import (
    COL,
    PARAMETER_DIMS,
    ROW,
    STATE,
    TAIL_NAMES,
    TAIL_PARAMETERS,
    TWIN_DIMS,
)

_TOLERANCE = 1e-6  # of a sum of probabilities, and of symmetry: float32 input passes


@dataclass(frozen=True)
class ParameterArrays:
    """One model's parameters, as ``float64`` arrays with the dims of `PARAMETER_DIMS`."""

    initial: np.ndarray
    transition: np.ndarray
    mean: np.ndarray
    row_cov: np.ndarray
    col_cov: np.ndarray
    tails: Mapping[str, np.ndarray] = field(default_factory=dict)  # by name, each (state,)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self.initial)

    @property
    def emission(self) -> str:
        """The family that the tail parameters belong to."""
        for emission, names in TAIL_PARAMETERS.items():
            if set(names) == set(self.tails):
                return emission
        raise ValueError(
            f"The parameters have {sorted(self.tails)}, which fits no emission family: 't' takes "
            "`nu`, and 'contaminated' takes both `typical_prob` and `inflation`."
        )

    def tail_pairs(self) -> np.ndarray:
        """Return the tail parameters as the kernels take them, (state, 2)."""
        pairs = np.ones((self.n_states, 2))
        for column, name in enumerate(TAIL_PARAMETERS[self.emission]):
            pairs[:, column] = self.tails[name]
        return pairs

    def chain(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `initial` and `transition` with the leading axes that `markov` expects."""
        initial, transition = self.initial[None], self.transition[None, None]
        return np.array(initial, float, order="C"), np.array(transition, float, order="C")

    def reordered(self, order: np.ndarray) -> "ParameterArrays":
        """Return the same model, with state ``order[k]`` renumbered as k."""
        return ParameterArrays(
            self.initial[order],
            self.transition[np.ix_(order, order)],
            self.mean[order],
            self.row_cov[order],
            self.col_cov[order],
            {name: values[order] for name, values in self.tails.items()},
        )

    def to_dataset(self, rows: pd.Index, cols: pd.Index) -> xr.Dataset:
        """Label the parameters with the panel's `rows` and `cols`."""
        variables = {name: (dims, getattr(self, name)) for name, dims in PARAMETER_DIMS.items()}
        variables |= {name: ((STATE,), values) for name, values in self.tails.items()}
        labels: dict[str, Any] = {STATE: pd.Index(np.arange(self.n_states)), ROW: rows, COL: cols}
        labels |= {twin: labels[dim] for twin, dim in TWIN_DIMS.items()}
        return xr.Dataset(variables, {dim: index.rename(dim) for dim, index in labels.items()})

    @classmethod
    def from_dataset(cls, params: xr.Dataset) -> "ParameterArrays":
        """Check a parameter Dataset, whose dims may come in any order, and strip its labels."""
        if not isinstance(params, xr.Dataset):
            raise TypeError(
                f"Parameters must be an xarray.Dataset such as `fit.params`, not {type(params)}."
            )
        params = align_twins(params)
        arrays = cls(
            **{name: _values(params, name, dims) for name, dims in PARAMETER_DIMS.items()},
            tails={name: _values(params, name, (STATE,)) for name in TAIL_NAMES if name in params},
        )
        _check_probabilities(arrays)
        _check_covariances(arrays)
        _check_tails(arrays)
        return arrays


def align_parameters(params: xr.Dataset, y: xr.DataArray) -> ParameterArrays:
    """Return `params` as arrays whose rows and columns are in the order of the panel `y`."""
    arrays = ParameterArrays.from_dataset(params)
    if arrays.mean.shape[1:] != y.shape[2:]:
        raise ValueError(
            f"The parameters are for {arrays.mean.shape[1:]} matrices, but the panel's are "
            f"{y.shape[2:]}."
        )
    params = align_twins(params)
    for dim in (ROW, COL):
        params = align(params, dim, labels_of(y, dim), "`init`")
    return ParameterArrays.from_dataset(params)


def _values(params: xr.Dataset, name: str, dims: tuple[str, ...]) -> np.ndarray:
    if name not in params:
        raise ValueError(f"The parameters lack `{name}`, with dims {dims}.")
    variable = params.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"`{name}` must have the dims {dims}, not {variable.dims}.")
    values = np.array(variable.transpose(*dims).to_numpy(), dtype=float, order="C")
    if not np.isfinite(values).all():
        place = dict(zip(dims, np.argwhere(~np.isfinite(values))[0].tolist(), strict=True))
        raise ValueError(f"`{name}` is not finite at the position {place}.")
    return values


def _check_probabilities(arrays: ParameterArrays) -> None:
    rows = {f"Row {k} of `transition`": row for k, row in enumerate(arrays.transition)}
    for name, row in ({"`initial`": arrays.initial} | rows).items():
        if (row < 0).any() or abs(row.sum() - 1) > _TOLERANCE:
            raise ValueError(
                f"{name} must be non-negative and sum to 1, but is {row.tolist()}, with a sum of "
                f"{row.sum():.9g}."
            )


def _check_covariances(arrays: ParameterArrays) -> None:
    for name in ("row_cov", "col_cov"):
        for k, cov in enumerate(getattr(arrays, name)):
            try:
                np.linalg.cholesky(cov)
            except np.linalg.LinAlgError:
                raise ValueError(f"`{name}` of state {k} is not positive definite.") from None
            sd = np.sqrt(cov.diagonal())
            if (abs(cov - cov.T) > _TOLERANCE * np.outer(sd, sd)).any():
                raise ValueError(f"`{name}` of state {k} is not symmetric.")


def _check_tails(arrays: ParameterArrays) -> None:
    rules = {
        "nu": ("above 0", lambda nu: nu > 0),
        "typical_prob": ("above 0 and at most 1", lambda prob: 0 < prob <= 1),
        "inflation": ("at least 1", lambda inflation: inflation >= 1),
    }
    for name in TAIL_PARAMETERS[arrays.emission]:
        rule, holds = rules[name]
        for k, value in enumerate(arrays.tails[name]):
            if not holds(value):
                raise ValueError(f"`{name}` must be {rule}, but is {value} in state {k}.")
