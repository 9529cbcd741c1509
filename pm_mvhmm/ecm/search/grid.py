"""The models of a search, and which of them are next to each other."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cache, lru_cache

import numpy as np

from pm_mvhmm.model.classes.part import ONE_CLASS
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.term_set import Terms

#: Very different structures that get many random starts. The others start from their results.
SEED_STRUCTURES = ("EII-II", "VVI-VI", "EEE-EE", "VEE-EE", "VVV-VV")


def simplest(model: Model, shape: tuple[int, int]) -> Model:
    """Return the one model that stands for all that differ from it in name only."""
    code = _simplest_code(model.structure, model.n_states, shape)
    return model if code == model.structure else model._replace(structure=code)


@lru_cache(maxsize=4096)
def _simplest_code(code: str, n_states: int, shape: tuple[int, int]) -> str:
    return parse_structure(code).simplest_equivalent(n_states, *shape).code


def level_of(model: Model) -> Model:
    """Return what the models that differ only in their structure have in common."""
    return model._replace(structure="")


def as_normal(model: Model) -> Model:
    """Return the model of the normal family that `model` contains, as far as its bounds allow."""
    return model._replace(emission="normal")


def sources_of_classes(model: Model) -> list[Model]:
    """List the models whose units may show the classes: with none, and with a state for one."""
    fewer = model.classes.resized(model.classes.size - 1)
    as_state = model._replace(n_states=model.n_states + 1, classes=fewer)
    return [model._replace(classes=ONE_CLASS), as_state]


class Grid:
    """Distinct models, with the nesting order among those of one family and number of states."""

    def __init__(self, models: Iterable[Model], shape: tuple[int, int]) -> None:
        self.models = list(dict.fromkeys(models))
        self.levels: dict[Model, list[Model]] = defaultdict(list)
        for model in self.models:
            self.levels[level_of(model)].append(model)
        #: For each model: those nested in it, and those one step up or down the nesting order.
        self.nested: dict[Model, list[Model]] = {}
        self.adjacent: dict[Model, list[Model]] = {}
        for level in self.levels.values():
            below, adjacent = _order(tuple(model.structure for model in level))
            for place, model in enumerate(level):
                self.nested[model] = [level[other] for other in below[place]]
                self.adjacent[model] = [level[other] for other in adjacent[place]]
        for model in self.models:
            if model.terms:
                self._join_other_terms(model, shape)
            if model.constraints.orders_the_states and model.unordered in self.nested:
                self.adjacent[model].append(model.unordered)
            if model.classes:
                self.adjacent[model] += self._present(sources_of_classes(model), shape)
        #: For each model: its structure with one state or class fewer, and one more, if it is here.
        self.fewer = {model: self._resized(model, -1, shape) for model in self.models}
        self.more = {model: self._resized(model, +1, shape) for model in self.models}
        #: For each heavy-tailed model: the same with normal states, where the grid has it.
        self.normal = {
            model: [other] if (other := as_normal(model)) != model and other in self.nested else []
            for model in self.models
        }

    def _join_other_terms(self, model: Model, shape: tuple[int, int]) -> None:
        """Add the models with fewer terms, and with a term in another form, as neighbours."""
        terms = model.terms
        smaller = [model._replace(terms=each) for each in terms.smaller()]
        smaller = [other for other in smaller if other in self.nested]
        with_constant_chain = [each for each in smaller[1:] if each.terms == Terms(terms.of_mean)]
        for other in smaller[:1] + with_constant_chain:
            self.adjacent[model].append(other)
            self.adjacent[other].append(model)
        self.nested[model] += smaller
        for term in terms:
            for form, is_contained in term.alternatives(shape):
                if (other := model._replace(terms=terms.replacing(term, form))) in self.nested:
                    self.adjacent[model].append(other)
                    if is_contained:
                        self.nested[model].append(other)

    def _resized(self, model: Model, change: int, shape: tuple[int, int]) -> list[Model]:
        others = [model._replace(n_states=model.n_states + change)]
        if classes := model.classes:
            others.append(model._replace(classes=classes.resized(classes.size + change)))
        return self._present(others, shape)

    def _present(self, models: list[Model], shape: tuple[int, int]) -> list[Model]:
        return [other for model in models if (other := simplest(model, shape)) in self.nested]


@cache
def _order(codes: tuple[str, ...]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    structures = [parse_structure(code) for code in codes]
    contains = np.array([[b != a and b.is_nested_in(a) for b in structures] for a in structures])
    directly = contains & ~(contains @ contains)
    return list(map(np.flatnonzero, contains)), list(map(np.flatnonzero, directly | directly.T))
