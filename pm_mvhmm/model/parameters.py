"""The parts together: which parameters a model has, how many are free, and their values."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import repeat
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.families import FAMILIES, FAMILY_PARAMETERS
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.term import NO_TERMS, Terms
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TWIN_DIMS
from pm_mvhmm.support.messages import counted

_COMMON: Final = (*chain.PARAMETERS, *mean.PARAMETERS, *covariance.PARAMETERS)
_OF_TERMS: Final = tuple(parameter for kind in KINDS for parameter in kind.declared)
_OF_FAMILIES: Final = tuple(each.declaration for each in FAMILY_PARAMETERS.values())

#: Every parameter that a model can have, by name. Only a model can count those of its terms.
DECLARED: Final = {p.name: p for p in (*_COMMON, *_OF_TERMS, *_OF_FAMILIES)}


def with_twins(by_dim: dict[str, Any]) -> dict[str, Any]:
    """Add the second dim of each square parameter, with the size or labels of its first."""
    return by_dim | {twin: by_dim[dim] for twin, dim in TWIN_DIMS.items() if dim in by_dim}


class Model(NamedTuple):
    """One candidate of a selection."""

    n_states: int
    structure: str
    emission: str
    terms: Terms = NO_TERMS

    @property
    def name(self) -> str:
        """What messages call it, as in ``"VEV-EE with 3 states and 1 cell lag"``."""
        parts = [counted(self.n_states, "state"), *self.terms.words]
        return f"{self.structure} with {' and '.join(parts)}"

    @property
    def family(self) -> Family:
        """Its emission family."""
        return FAMILIES[self.emission]

    @property
    def parameters(self) -> list[Parameter]:
        """Its parameters."""
        return [*_COMMON, *self.terms.parameters, *(DECLARED[n] for n in self.family.names)]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for it, but for its terms'."""
        return {"n_states": self.n_states, "structure": self.structure, "emission": self.emission}

    @cache  # noqa: B019 (A search asks often, and a model is small.)
    def n_parameters(self, n_rows: int, n_cols: int) -> int:
        """Count the free parameters."""
        return self.n_free(self.parameters, n_rows, n_cols)

    @cache  # noqa: B019
    def n_slopes(self, n_rows: int, n_cols: int) -> int:
        """Count those of the terms of the mean."""
        return self.n_free(Terms(self.terms.of_mean).parameters, n_rows, n_cols)

    def n_free(self, parameters: list[Parameter], n_rows: int, n_cols: int) -> int:
        """Count the free values of some of its `parameters`."""
        sizes = Sizes(self.n_states, n_rows, n_cols, parse_structure(self.structure))
        return sum(p.n_free(sizes) for p in parameters)

    def sizes(self, n_rows: int, n_cols: int) -> dict[str, int]:
        """Return the length of each dim of its parameters."""
        of_terms = {term.dim: term.size for term in self.terms}
        return with_twins({STATE: self.n_states, ROW: n_rows, COL: n_cols}) | of_terms

    def coords(self, y: xr.DataArray) -> dict[str, Any]:
        """Return the labels of every dim of the panel `y` and of the parameters."""
        coords = {dim: y.get_index(dim).to_flat_index() for dim in PANEL_DIMS}
        coords |= {term.dim: term.coords()[term.dim] for term in self.terms}
        return with_twins(coords | {STATE: np.arange(self.n_states)})


class Parameters(dict[str, np.ndarray]):
    """The parameters of a `model` by name, as ``float64`` arrays with their declared dims."""

    def __init__(self, model: Model, values: Mapping[str, np.ndarray]) -> None:
        super().__init__(values)
        self.model, self.family, self.terms = model, model.family, model.terms

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, dict(self))

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.model.n_states

    def updated(self, values: Mapping[str, np.ndarray]) -> "Parameters":
        """Return them with some other `values`."""
        return Parameters(self.model, {**self, **values})

    def reordered(self, order: np.ndarray) -> "Parameters":
        """Return those of the states in `order`, with state ``order[k]`` renumbered as k."""
        values = {name: DECLARED[name].reordered(x, order) for name, x in self.items()}
        return Parameters(self.model._replace(n_states=len(order)), values)

    def initial_probs(self, regressors: np.ndarray) -> np.ndarray:
        """Return (unit or 1, state) probabilities, at (unit or 1, 1, column) `regressors`."""
        return self._probs(chain.INITIAL.name, regressors[:, 0])

    def transition_probs(self, regressors: np.ndarray) -> np.ndarray:
        """Return (..., state, next_state) probabilities, at (..., column) `regressors`.

        In a constant chain, the leading axes have length 1.
        """
        return self._probs(chain.TRANSITION.name, regressors)

    def moves(self, regressors: np.ndarray) -> Iterator[np.ndarray]:
        """Yield those at each step of (unit or 1, step or 1, column), endlessly if they repeat."""
        by_step = (self.transition_probs(x) for x in regressors.swapaxes(0, 1))
        return by_step if regressors.shape[1] > 1 else repeat(next(by_step))

    def to_dataset(self, rows: pd.Index, cols: pd.Index) -> xr.Dataset:
        """Label them with the panel's `rows` and `cols`, and with their regressors."""
        variables = {p.name: (p.dims, self[p.name]) for p in self.model.parameters}
        labels = with_twins({STATE: pd.Index(np.arange(self.n_states)), ROW: rows, COL: cols})
        coords = {dim: index.rename(dim) for dim, index in labels.items()}
        return xr.Dataset(variables, coords | self.terms.coords())

    def _probs(self, target: str, regressors: np.ndarray) -> np.ndarray:
        if term := self.terms.of_distribution(target):
            return term.probs(self, regressors)
        return self[target].reshape((1,) * (regressors.ndim - 1) + self[target].shape)
