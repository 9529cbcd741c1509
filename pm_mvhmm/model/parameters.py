"""The parts together: which parameters a model has, how many are free, and their values."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import repeat
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model import chain, mean
from pm_mvhmm.model.classes import part as classes
from pm_mvhmm.model.classes.part import ONE_CLASS, Classes
from pm_mvhmm.model.constraints import NO_CONSTRAINTS, Constraints
from pm_mvhmm.model.covariance import part as covariance
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.families import FAMILIES, FAMILY_PARAMETERS
from pm_mvhmm.model.families.family import Family
from pm_mvhmm.model.term_set import NO_TERMS, Terms
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.dims import COL, PANEL_DIMS, ROW, STATE, TWIN_DIMS, UNIT_CLASS
from pm_mvhmm.support.messages import counted

_COMMON: Final = (*chain.PARAMETERS, *mean.PARAMETERS, *covariance.PARAMETERS)
_OF_TERMS: Final = tuple(parameter for kind in KINDS for parameter in kind.declared)
_OF_FAMILIES: Final = tuple(each.declaration for each in FAMILY_PARAMETERS.values())

#: Every parameter that a model can have, by name. Only a model can count those of its terms.
DECLARED: Final = {p.name: p for p in (*_COMMON, *_OF_TERMS, *_OF_FAMILIES, *classes.PARAMETERS)}

#: The parameters that may vary in a user's model. Each then has a first axis of units, or of 1.
#: `transition` has a second of steps, and `mean` one of times.
VARYING: Final = ("initial", "transition", "mean")
#: An offset is (unit, time, row, col), of which any may be 1.
OFFSET: Final = "offset"


def with_twins(by_dim: dict[str, Any]) -> dict[str, Any]:
    """Add the second dim of each square parameter, with the size or labels of its first."""
    return by_dim | {twin: by_dim[dim] for twin, dim in TWIN_DIMS.items() if dim in by_dim}


class Model(NamedTuple):
    """One candidate of a selection."""

    n_states: int
    structure: str
    emission: str
    terms: Terms = NO_TERMS
    constraints: Constraints = NO_CONSTRAINTS
    classes: Classes = ONE_CLASS

    @property
    def name(self) -> str:
        """What messages call it, as in ``"VEV-EE with 3 states and 1 cell lag"``."""
        *others, last = counted(self.n_states, "state"), *self.classes.words, *self.terms.words
        return f"{self.structure} with {', '.join(others)}{' and ' * bool(others)}{last}"

    @property
    def family(self) -> Family:
        """Its emission family."""
        return FAMILIES[self.emission]

    @property
    def is_mixture(self) -> bool:
        """Whether anything is hidden, so that its likelihood may have several optima."""
        return self.n_states > 1 or bool(self.classes)

    @property
    def allowed(self) -> np.ndarray:
        """Its moves that are allowed, (state, next_state)."""
        return self.constraints.allowed(self.n_states)

    @property
    def unordered(self) -> "Model":
        """The same without the constraints that give its states' numbers a meaning."""
        return self._replace(constraints=self.constraints.unordered)

    @property
    def parameters(self) -> list[Parameter]:
        """Its parameters."""
        of_family = (DECLARED[name] for name in self.family.names)
        return [*_COMMON, *self.terms.parameters, *of_family, *self.classes.parameters]

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for it, but for those of its terms and classes."""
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
        structure = parse_structure(self.structure)
        sizes = Sizes(self.n_states, n_rows, n_cols, structure, self.constraints, self.classes.size)
        return sum(p.n_free(sizes) for p in parameters)

    def sizes(self, n_rows: int, n_cols: int) -> dict[str, int]:
        """Return the length of each dim of its parameters."""
        of_terms = {term.dim: term.size for term in self.terms}
        return with_twins(self.hidden_sizes | {ROW: n_rows, COL: n_cols}) | of_terms

    @property
    def hidden_sizes(self) -> dict[str, int]:
        """The lengths of the dims that are only numbered: the states, and any classes."""
        return {STATE: self.n_states} | ({UNIT_CLASS: self.classes.size} if self.classes else {})

    def coords(self, y: xr.DataArray) -> dict[str, Any]:
        """Return the labels of every dim of the panel `y` and of the parameters."""
        coords = {dim: y.get_index(dim).to_flat_index() for dim in PANEL_DIMS}
        coords |= {term.dim: term.coords()[term.dim] for term in self.terms}
        return with_twins(coords | {dim: np.arange(n) for dim, n in self.hidden_sizes.items()})


class Parameters(dict[str, np.ndarray]):
    """The parameters of a `model` by name, as ``float64`` arrays with their declared dims.

    A draw from a user's model may also hold what is `varying` over one panel. That is any of
    `VARYING`, which then takes the place of its average, and an `OFFSET` to every state's mean.
    """

    def __init__(
        self,
        model: Model,
        values: Mapping[str, np.ndarray],
        varying: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        super().__init__(values)
        self.model, self.family, self.terms = model, model.family, model.terms
        self.varying = dict(varying or {})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, dict(self), self.varying)

    @property
    def n_states(self) -> int:
        """The number of states."""
        return self.model.n_states

    @property
    def unpaired(self) -> "Parameters":
        """Themselves. This and `paired` let the `Pairs` of a model with classes stand for it."""
        return self

    def paired(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return the `values` of a parameter as they are."""
        return values

    def updated(self, values: Mapping[str, np.ndarray]) -> "Parameters":
        """Return them with some other `values`."""
        return Parameters(self.model, {**self, **values}, self.varying)

    def of_units(self, units: np.ndarray | slice) -> "Parameters":
        """Return them for some units of their panel."""
        if not self.varying:
            return self
        own = {name: x[units] if len(x) > 1 else x for name, x in self.varying.items()}
        return Parameters(self.model, self, own)

    def means_at(self, units: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the (occasion or 1, state, row, col) means with any offset, but without terms."""

        def at_occasions(values: np.ndarray) -> np.ndarray:
            n_units, n_times = values.shape[:2]
            return values[units if n_units > 1 else [0], times if n_times > 1 else [0]]

        means = at_occasions(self.varying["mean"]) if "mean" in self.varying else self["mean"][None]
        if OFFSET in self.varying:
            return means + at_occasions(self.varying[OFFSET])[:, None]
        return means

    def reordered(self, order: np.ndarray) -> "Parameters":
        """Return those of the states in `order`, with state ``order[k]`` renumbered as k."""
        values, varying = (
            {n: x if n == OFFSET else DECLARED[n].reordered(x, order) for n, x in each.items()}
            for each in (self, self.varying)
        )
        return Parameters(self.model._replace(n_states=len(order)), values, varying)

    def with_classes_in(self, order: np.ndarray) -> "Parameters":
        """Return them with class ``order[g]`` renumbered as g."""
        return self.updated({p.name: self[p.name][order] for p in self.model.classes.parameters})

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
        numbers = {dim: pd.Index(np.arange(n)) for dim, n in self.model.hidden_sizes.items()}
        labels = with_twins(numbers | {ROW: rows, COL: cols})
        coords = {dim: index.rename(dim) for dim, index in labels.items()}
        return xr.Dataset(variables, coords | self.terms.coords())

    def _probs(self, target: str, regressors: np.ndarray) -> np.ndarray:
        if (probs := self.varying.get(target)) is None:
            probs = self[target].reshape((1,) * (regressors.ndim - 1) + self[target].shape)
        elif probs.ndim - self[target].ndim == regressors.ndim:  # These are those of one step.
            probs = probs[:, 0]
        term = self.terms.of_distribution(target)
        return term.probs(self | {target: probs}, regressors) if term else probs
