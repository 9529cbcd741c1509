"""The four parts together: which parameters a model has, how many are free, and their values."""

from functools import cache
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.declarations import Parameter, Sizes, take_states
from pm_mvhmm.model.families import FAMILIES, FAMILY_PARAMETERS, family_with
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.panel.alignment import align, align_twins, labels_of
from pm_mvhmm.panel.dims import COL, ROW, STATE, TWIN_DIMS

_COMMON: Final = (*chain.PARAMETERS, *mean.PARAMETERS, *covariance.PARAMETERS)

#: Every parameter that a model can have, by name.
DECLARED: Final = {p.name: p for p in _COMMON} | {
    name: parameter.declaration for name, parameter in FAMILY_PARAMETERS.items()
}


def declared_with(family: Family) -> list[Parameter]:
    """List the parameters of a model of this family."""
    return [*_COMMON, *(DECLARED[name] for name in family.names)]


def with_twins(by_dim: dict[str, Any]) -> dict[str, Any]:
    """Add the second dim of each square parameter, with the size or labels of its first."""
    return by_dim | {twin: by_dim[dim] for twin, dim in TWIN_DIMS.items() if dim in by_dim}


class Model(NamedTuple):
    """One candidate of a selection."""

    n_states: int
    structure: str
    emission: str

    @cache  # noqa: B019 (A search asks often, and a model is a few bytes.)
    def n_parameters(self, n_rows: int, n_cols: int) -> int:
        """Count the free parameters."""
        sizes = Sizes(self.n_states, n_rows, n_cols, parse_structure(self.structure))
        return sum(each.n_free(sizes) for each in declared_with(FAMILIES[self.emission]))


class Parameters(dict[str, np.ndarray]):
    """One model's parameters by name, as ``float64`` arrays with their declared dims."""

    @property
    def n_states(self) -> int:
        """The number of states."""
        return len(self["initial"])

    @property
    def family(self) -> Family:
        """The family whose parameters are among these."""
        return family_with(self)

    def reordered(self, order: np.ndarray) -> "Parameters":
        """Return the same model, with state ``order[k]`` renumbered as k."""
        return Parameters({n: take_states(x, DECLARED[n].dims, order) for n, x in self.items()})

    def to_dataset(self, rows: pd.Index, cols: pd.Index) -> xr.Dataset:
        """Label the parameters with the panel's `rows` and `cols`."""
        variables = {p.name: (p.dims, self[p.name]) for p in declared_with(self.family)}
        labels = with_twins({STATE: pd.Index(np.arange(self.n_states)), ROW: rows, COL: cols})
        return xr.Dataset(variables, {dim: index.rename(dim) for dim, index in labels.items()})

    @classmethod
    def from_dataset(cls, params: xr.Dataset) -> "Parameters":
        """Check a parameter Dataset, whose dims may come in any order, and strip its labels."""
        if not isinstance(params, xr.Dataset):
            raise TypeError(
                f"Parameters must be an xarray.Dataset such as `fit.params`, not {type(params)}."
            )
        params = align_twins(params)
        return cls({p.name: _checked_values(params, p) for p in declared_with(family_with(params))})


def align_parameters(params: xr.Dataset, y: xr.DataArray) -> Parameters:
    """Return `params` as arrays whose rows and columns are in the order of the panel `y`."""
    if (shape := Parameters.from_dataset(params)["mean"].shape[1:]) != y.shape[2:]:
        raise ValueError(
            f"The parameters are for {shape} matrices, but the panel's are {y.shape[2:]}."
        )
    labels = {dim: labels_of(y, dim) for dim in (ROW, COL)}
    return Parameters.from_dataset(align(align_twins(params), labels, "`init`"))


def _checked_values(params: xr.Dataset, parameter: Parameter) -> np.ndarray:
    name, dims = parameter.name, parameter.dims
    if name not in params:
        raise ValueError(f"The parameters lack `{name}`, with dims {dims}.")
    variable = params.variables[name]
    if set(variable.dims) != set(dims):
        raise ValueError(f"`{name}` must have the dims {dims}, not {variable.dims}.")
    values = np.array(variable.transpose(*dims).to_numpy(), dtype=float, order="C")
    parameter.check(values)
    return values
