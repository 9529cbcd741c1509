"""The regressors that a panel gives a model, and the cells that can be scored with them.

The first times are conditioned on. After them, a cell is scored only where its regressors are
observed. Any other cell counts as missing, so the likelihood is a partial one.
"""

from collections.abc import Iterable, Mapping
from itertools import product
from typing import Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.constraints import (
    NO_CONSTRAINTS,
    Constraints,
    count_unused_states,
    warn_of_unused_states,
)
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.slopes import SLOPE_DIMS, earlier_matrices
from pm_mvhmm.model.term import Series, Term
from pm_mvhmm.model.term_set import NO_TERMS, Terms, names_in
from pm_mvhmm.model.terms import KINDS
from pm_mvhmm.panel.covariates import covariate_values, is_missing, refuse_fill_codes
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.panel.marks import without_the_weightless
from pm_mvhmm.support.memory import require_memory
from pm_mvhmm.support.messages import name_place, show, warn

#: The regressors of a chain that has none, (unit or 1, time or 1, column).
NO_VALUES: Final = np.zeros((1, 1, 0))


class Regressors(NamedTuple):
    """The `values` of some terms on one panel."""

    of_mean: Mapping[str, Series] = {}  # by the terms' names
    initial: np.ndarray = NO_VALUES  # (unit or 1, 1, column)
    transition: np.ndarray = NO_VALUES  # (unit or 1, time or 1, column) of the move into each time

    def of_term(self, term: Term) -> Any:
        """Return those of one term."""
        return self.of_mean[term.name] if term.target == "mean" else getattr(self, term.target)

    def with_term(self, term: Term, values: Any) -> "Regressors":
        """Return them with other `values` for one term."""
        if term.target == "mean":
            return self._replace(of_mean={**self.of_mean, term.name: values})
        return self._replace(**{term.target: values})

    def series(self, terms: Iterable[Term]) -> Series:
        """Join those of some terms of the mean, without any that only larger models have."""
        return tuple(x for term in terms for x in self.of_mean[term.name][: term.size])

    @property
    def n_series(self) -> int:
        """The number of the mean's regressors."""
        return sum(map(len, self.of_mean.values()))

    @property
    def by_step(self) -> np.ndarray:
        """Those of the moves between the times, (unit or 1, step or 1, column)."""
        return self.transition[:, 1:] if self.transition.shape[1] > 1 else self.transition

    def of_units(self, units: np.ndarray | slice, times: slice = slice(None)) -> "Regressors":
        """Return those of some units, which may repeat. The first state's ignore `times`."""

        def part(values: np.ndarray) -> np.ndarray:
            return for_units(values[:, times] if values.shape[1] > 1 else values, units)

        of_mean = {name: tuple(map(part, series)) for name, series in self.of_mean.items()}
        return Regressors(of_mean, part(self.initial), part(self.transition))

    def at(self, shape: tuple[int, ...], occasions: np.ndarray) -> dict[str, np.ndarray]:
        """Return `of_mean` as (occasion, regressor, row, col), for a panel of this `shape`."""
        where, stacks = np.divmod(occasions, shape[1]), {}
        for name, series in self.of_mean.items():
            stacks[name] = np.empty((len(occasions), len(series), *shape[2:]))
            for regressor, values in enumerate(series):
                stacks[name][:, regressor] = np.broadcast_to(values, shape)[where]
        return stacks


NO_REGRESSORS: Final = Regressors()


class Design(NamedTuple):
    """How any panel is turned into regressors and scored cells. A selection's models share one."""

    terms: Terms = NO_TERMS  # the largest of each kind
    reach: int = 0  # the number of times that are conditioned on
    needs_whole: bool = False  # whether a cell needs whole earlier matrices, or just its own past
    needs_chain: bool = True  # whether the chain's regressors must be there where it is scored

    @classmethod
    def of(cls, terms: Terms, needs_chain: bool = True) -> "Design":
        """Return the one that leaves out no more cells than these terms must."""
        needs_whole = terms.past is not None and terms.past.needs_whole
        return cls(terms, terms.reach, needs_whole, needs_chain)

    def apply(self, y: xr.DataArray) -> tuple[xr.DataArray, Regressors]:
        """Return the scored times of `y`, NaN where a cell is not scored, and their regressors."""
        if not (self.terms or self.reach):
            return y, NO_REGRESSORS
        later, scored, regressors = y[:, self.reach :], self.scored_cells(y), NO_REGRESSORS
        for term in self.terms.of_mean:
            regressors = regressors.with_term(term, term.values(y, scored))
        for each in self.terms.of_chain:
            regressors = regressors.with_term(each, each.values(y, scored, self.needs_chain))
        return later.copy(deep=False, data=np.where(scored, later, np.nan)), regressors

    def scored_cells(self, y: xr.DataArray) -> np.ndarray:
        """Mask the cells that are scored, at the times that are not conditioned on."""
        self.require_times(y.shape[1])
        require_memory((2 + self.reach) * y.nbytes, "The regressors of this panel")
        later = y[:, self.reach :]
        unscored = np.isnan(later.to_numpy())
        for name in names_in(self.terms.of_mean):
            unscored |= is_missing(covariate_values(later, name))
        for lacking in map(np.isnan, earlier_matrices(y.to_numpy(), later.shape[1], self.reach)):
            unscored |= lacking.any(axis=(2, 3), keepdims=True) if self.needs_whole else lacking
        return ~unscored

    def require_times(self, n_times: int, what: str = "y") -> None:
        """Check that series of this length have a time after those that are conditioned on."""
        if n_times <= self.reach:
            raise ValueError(
                f"With lags={self.reach}, scoring a series takes {self.reach + 1} times or more, "
                f"but {what} has {n_times}."
            )

    def require_chain(self, y: xr.DataArray) -> None:
        """Check that `y` has the chain's regressors wherever its likelihood needs them."""
        if self.terms.of_chain and y.shape[1] > self.reach:
            self.apply(y)

    def choices_of(self, terms: Terms) -> dict[str, Any]:
        """Return the arguments that tell one model's `terms` from the others of its selection."""
        own = terms.arguments
        choices = (each for term in self.terms for each in term.choices.items())
        return {name: own.get(name, choice.default) for name, choice in choices}

    def attrs(self) -> dict[str, int]:
        """Return the rule for scoring cells, as attributes of a posterior or a file."""
        rule = {"conditioned_times": self.reach, "needs_whole_lags": int(self.needs_whole)}
        return rule if self.reach else {}

    def with_attrs(self, attrs: Mapping[str, Any]) -> "Design":
        """Take the rule that `attrs` wrote, if there is one."""
        reach = int(attrs.get("conditioned_times", self.reach))
        needs_whole = bool(attrs.get("needs_whole_lags", self.needs_whole))
        return self._replace(reach=reach, needs_whole=needs_whole)


#: That of a model without regressors, under which every observed cell is scored.
NO_DESIGN: Final = Design()


class Specified(NamedTuple):
    """The terms that were asked for, and the cells that all of them can score."""

    terms: list[Terms]  # of each model
    design: Design
    scored: xr.DataArray
    regressors: Regressors
    constraints: Constraints
    panel: xr.DataArray  # the whole, with its marks


def specify(y: xr.DataArray, sizes: list[int], several: Any = None, **arguments: Any) -> Specified:
    """Check the `arguments` for terms and constraints, against `y` and these numbers of states.

    For a selection, `several` turns a value and its argument's name into a list of choices.
    """
    asked = terms_asked_for(arguments, several)
    found = specify_with(y, asked, Constraints.asked_for(y, sizes, arguments), max(sizes))
    warn_of_cells_left_out(found.panel, found.scored)
    warn_of_unused_states(count_unused_states(found.panel, found.scored, found.constraints))
    return found


def terms_asked_for(arguments: Mapping[str, Any], several: Any) -> list[Terms]:
    """List those of each model, as `specify` reads them. The last are the largest."""
    arguments = dict(arguments)
    for name in (name for kind in KINDS for name in kind.choices):
        arguments[name] = several(arguments[name], name) if several else [arguments[name]]
    return [Terms.of(each) for each in product(*(kind.asked_for(arguments) for kind in KINDS))]


def specify_with(
    y: xr.DataArray, asked: list[Terms], constraints: Constraints, n_states: int
) -> Specified:
    """Do the rest of `specify`, for up to `n_states`, but give no count of what is left out."""
    refuse_fill_codes(y, asked[-1].names)
    y = constraints.marked(y, n_states)
    terms = fitted_to(y, asked)
    design = Design.of(terms[-1])
    _require_weight_everywhere(y, asked[-1], terms[-1])
    for term in design.terms:
        term.require_compatible(constraints, n_states)
        _require_distinct_labels(term)
    scored, regressors = design.apply(y)
    for term in design.terms:
        others = [each for each in design.terms.of_mean if each is not term]
        # In A X C′, too, each cell has a slope on its own entry of X.
        dims = tuple(
            d for each in others for d in each.slope_dims + (SLOPE_DIMS,) * each.n_bilinear
        )
        term.require_estimable(scored, regressors.of_term(term), regressors.series(others), dims)
    constraints = constraints.fitted_to(y, scored, n_states)
    return Specified(terms, design, scored, regressors, constraints, y)


def fitted_to(y: xr.DataArray, asked: list[Terms]) -> list[Terms]:
    """Give the terms of some models their columns and centres, on the cells of the last."""
    design = Design.of(asked[-1])
    if not design.terms:
        return asked
    scored = design.scored_cells(y)
    _require_every_cell(y, scored, design)
    distinct = dict.fromkeys(term for terms in asked for term in terms)
    fitted = {term: term.fitted_to(y, scored) for term in distinct}
    return [Terms(fitted[term] for term in terms) for terms in asked]


def for_units(values: np.ndarray, units: slice | np.ndarray) -> np.ndarray:
    """Return the part of (unit or 1, ...) `values` that belongs to some units."""
    return values[units] if len(values) > 1 else values


def warn_of_cells_left_out(y: xr.DataArray, scored: xr.DataArray) -> None:
    """Say how many cells of `y` are not in `scored` for want of a regressor."""
    if scored is not y:
        warn_of_extent(Extent.of(y, scored, NO_CONSTRAINTS))


def warn_of_extent(extent: Extent) -> None:
    """Do the same from the counts."""
    if count := extent.left_out:
        warn(
            f"{count} are left out for a missing lag or covariate. The likelihood is a partial "
            "one, of the rest: compare it only with others on the same cells."
        )


def _require_weight_everywhere(y: xr.DataArray, asked: Terms, terms: Terms) -> None:
    """Refuse a cell, or a level of a covariate, that only units of weight 0 have."""
    if (counted := without_the_weightless(y)) is y:
        return
    remedy = "so it has no estimate. Leave those units out of the panel, or give one a weight."
    if len(never := np.argwhere(counted.isnull().all(y.dims[:2]).to_numpy())):
        place = name_place(y[0, 0], never[0])
        raise ValueError(f"Only units of weight 0 have the cell at {place}, {remedy}")
    for term, own in zip(terms, fitted_to(counted, [asked])[0], strict=True):
        if lost := [column.name for column in term.columns if column not in own.columns]:
            raise ValueError(f"Only units of weight 0 have a level of {lost[0]!r}, {remedy}")


def _require_distinct_labels(term: Term) -> None:
    if not (labels := pd.Index(term.labels)).is_unique:
        raise ValueError(
            f"Two slopes would both be labelled {labels[labels.duplicated()][0]!r}. Rename the "
            "covariate that has '=' in its name."
        )


def _require_every_cell(y: xr.DataArray, scored: np.ndarray, design: Design) -> None:
    if not len(never := np.argwhere(~scored.any(axis=(0, 1)))):
        return
    needs = [f"its past at lags={design.reach}"] if design.reach else []
    needs += [f"the covariate {name!r}" for name in names_in(design.terms.of_mean)]
    remedy = "Use fewer lags or covariates"
    if design.needs_whole:
        remedy += ", or lag_form='cell', which does not need whole matrices"
    row, col = (y.get_index(dim)[at] for dim, at in zip((ROW, COL), never[0], strict=True))
    raise ValueError(
        f"The cell at row {show(row)}, col {show(col)} is never observed together with "
        f"{' and '.join(needs)}, so it cannot be scored. {remedy}."
    )
