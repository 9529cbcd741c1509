"""The models of a search, and which of them are next to each other."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np

from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.parameters import Model

#: Very different structures that get many random starts. The others start from their results.
SEED_STRUCTURES = ("EII-II", "VVI-VI", "EEE-EE", "VEE-EE", "VVV-VV")


@lru_cache(maxsize=4096)
def simplest(model: Model, shape: tuple[int, int]) -> Model:
    """Return the one model that stands for all that differ from it in name only."""
    structure = parse_structure(model.structure).simplest_equivalent(model.n_states, *shape)
    return model._replace(structure=structure.code)


class Grid:
    """Distinct models, with the nesting order among those of one family and number of states."""

    def __init__(self, models: Iterable[Model], shape: tuple[int, int]) -> None:
        self.models = list(dict.fromkeys(models))
        self.levels: dict[tuple[int, str], list[Model]] = defaultdict(list)
        for model in self.models:
            self.levels[model.n_states, model.emission].append(model)
        #: For each model: those nested in it, and those one step up or down the nesting order.
        self.nested: dict[Model, list[Model]] = {}
        self.adjacent: dict[Model, list[Model]] = {}
        for level in self.levels.values():
            below, adjacent = _order(tuple(model.structure for model in level))
            for place, model in enumerate(level):
                self.nested[model] = [level[other] for other in below[place]]
                self.adjacent[model] = [level[other] for other in adjacent[place]]
        #: For each model: its structure with one state fewer, and one more, where the grid has it.
        self.fewer = {model: self._resized(model, -1, shape) for model in self.models}
        self.more = {model: self._resized(model, +1, shape) for model in self.models}

    def _resized(self, model: Model, change: int, shape: tuple[int, int]) -> list[Model]:
        other = simplest(model._replace(n_states=model.n_states + change), shape)
        return [other] if other in self.nested else []


@cache
def _order(codes: tuple[str, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    structures = [parse_structure(code) for code in codes]
    contains = np.array([[b != a and b.is_nested_in(a) for b in structures] for a in structures])
    directly = contains & ~(contains @ contains)
    return list(map(np.flatnonzero, contains)), list(map(np.flatnonzero, directly | directly.T))
