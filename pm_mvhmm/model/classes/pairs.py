"""A model with classes, as one without them whose states are the pairs of a class and a state.

No move leads from one class to another. So whatever is exact for states, such as a filter or a
forecast, averages over a unit's classes exactly. The first class's pairs come first.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pm_mvhmm.model.chain import INITIAL, TRANSITION
from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE, ONE_CLASS
from pm_mvhmm.model.declarations import take_states
from pm_mvhmm.model.parameters import DECLARED, OFFSET, Parameters


def by_pair(name: str, values: Any, classes: Mapping[str, Any], sizes: tuple[int, int]) -> Any:
    """Return a parameter for the pairs of so many classes and states. It keeps any leading axes.

    `classes` holds the classes' parameters. This serves both NumPy and PyTensor.
    """
    unit_class, state = np.divmod(np.arange(sizes[0] * sizes[1]), sizes[1])
    values = take_states(values, DECLARED[name].dims, state)
    if name == INITIAL.name:
        return values * classes[CLASS_PROB.name].take(unit_class, -1)
    if name == TRANSITION.name:
        return values * (unit_class[:, None] == unit_class)
    if name == "mean" and CLASS_LEVEL.name in classes:
        return values + classes[CLASS_LEVEL.name].take(unit_class, 0)
    if name == "row_cov" and CLASS_SCALE.name in classes:
        return values * classes[CLASS_SCALE.name].take(unit_class, 0)[:, None, None]
    return values


class Pairs(Parameters):
    """The parameters of the pairs of a model with classes."""

    def __init__(self, params: Parameters) -> None:
        self._unpaired, self._sizes = params, (params.model.classes.size, params.n_states)
        model = params.model._replace(n_states=self._sizes[0] * self._sizes[1], classes=ONE_CLASS)
        super().__init__(
            model,
            {p.name: self.paired(p.name, params[p.name]) for p in model.parameters},
            {n: x if n == OFFSET else self.paired(n, x) for n, x in params.varying.items()},
        )

    @property
    def unpaired(self) -> Parameters:
        """Those of the model itself."""
        return self._unpaired

    def paired(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return some of the model's `values` of a parameter, for the pairs."""
        return by_pair(name, values, self._unpaired, self._sizes)

    def of_units(self, units: np.ndarray | slice) -> Parameters:
        """Return them for some units of their panel."""
        return Pairs(self._unpaired.of_units(units)) if self.varying else self

    def _probs(self, target: str, regressors: np.ndarray) -> np.ndarray:
        return self.paired(target, self._unpaired._probs(target, regressors))


def pairs_of(params: Parameters) -> Parameters:
    """Return the parameters of the pairs. Without classes, those are the states."""
    return Pairs(params) if params.model.classes else params


def by_class(table: np.ndarray, n_states: int) -> np.ndarray:
    """Split the last axis of a `table` of pairs into (unit_class, state)."""
    return table.reshape(*table.shape[:-1], table.shape[-1] // n_states, n_states)
