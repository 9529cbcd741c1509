"""The covariates that a resample cannot measure, such as a level that none of its units has.

There such a column is a linear function of the others. The refit leaves it out, and its slope stays
at the estimate's. So a missing level costs that level's slope, and no replicate.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.model.chain import occasions_read
from pm_mvhmm.model.design import NO_VALUES, Regressors
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import Term
from pm_mvhmm.model.term_set import Terms
from pm_mvhmm.panel.covariates import any_within

_RIDGE: Final = 1e-12  # It carries a Cholesky factor past a column that follows from the others.
_LOST: Final = 1e-6  # of the variance that the earlier columns leave unexplained in the whole panel


class Relation(NamedTuple):
    """The columns that are lost, each as `constants` plus `factors` times those that are kept."""

    kept: np.ndarray
    lost: np.ndarray
    factors: np.ndarray  # (kept, lost)
    constants: np.ndarray  # (row or 1, col or 1, lost)


class Columns:
    """One regression's (unit, time, row, col, column) covariates, and the mask of where they count.

    Of those in a relation, the one with the fewest `dims` to its slope is lost.
    """

    def __init__(self, values: np.ndarray, is_used: np.ndarray, dims: Sequence[tuple]) -> None:
        self.values, self.is_used = values, is_used
        self.order = np.argsort([-len(each) for each in dims], kind="stable")
        scatter = self._moments(np.ones(len(is_used)))[1]
        self.norms = np.sqrt(scatter.diagonal())
        self.unexplained = self._unexplained(scatter)

    def relation(self, counts: np.ndarray) -> Relation:
        """Find what is lost in a resample that has each unit so many times."""
        averages, scatter = self._moments(counts)
        is_lost = self._unexplained(scatter) < _LOST * self.unexplained
        kept, lost = np.flatnonzero(~is_lost), np.flatnonzero(is_lost)
        scaled = scatter[kept] / self.norms[kept, None] / self.norms
        factors = np.linalg.solve(scaled[:, kept], scaled[:, lost])
        factors *= self.norms[lost] / self.norms[kept, None]
        return Relation(kept, lost, factors, averages[..., lost] - averages[..., kept] @ factors)

    def _moments(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = (counts[:, None, None, None] * self.is_used)[..., None]
        if len(self.values) == 1:
            weights = weights.sum(axis=0, keepdims=True)
        totals = weights.sum(axis=(0, 1))
        averages = (weights * self.values).sum(axis=(0, 1)) / np.where(totals > 0, totals, 1)
        rows = ((self.values - averages) * np.sqrt(weights)).reshape(weights.size, -1)
        return averages, rows.T @ rows

    def _unexplained(self, scatter: np.ndarray) -> np.ndarray:
        scaled = (scatter / self.norms / self.norms[:, None])[np.ix_(self.order, self.order)]
        root = np.linalg.cholesky(scaled + _RIDGE * np.diag(1 + scaled.diagonal()))
        return root.diagonal()[self.order.argsort()] ** 2


def columns_of(y: xr.DataArray, regressors: Regressors, terms: Terms) -> dict[Term, Columns]:
    """Return those of each term that reads covariates, on the scored panel `y`."""
    found: dict[Term, Columns] = {}
    is_scored = y.notnull().to_numpy()
    for term in terms.exogenous:
        values = np.stack(np.broadcast_arrays(*regressors.of_term(term)), axis=-1)
        is_used = any_within(is_scored, (0, 0, *values.shape[2:4]))
        found[term] = Columns(values, is_used, term.slope_dims)
    for each in terms.of_chain:
        values = regressors.of_term(each)[:, :, None, None]
        found[each] = Columns(values, occasions_read(each.target, y), each.slope_dims)
    return found


class Narrowing(NamedTuple):
    """A model without the columns that one resample has lost."""

    relations: dict[Term, Relation]  # of the terms that have lost some

    @classmethod
    def of(cls, columns: dict[Term, Columns], counts: np.ndarray) -> "Narrowing | None":
        """Return that of a resample with these (unit,) `counts`, or None if nothing is lost."""
        relations = {term: each.relation(counts) for term, each in columns.items()}
        relations = {term: each for term, each in relations.items() if len(each.lost)}
        return cls(relations) if relations else None

    def regressors(self, regressors: Regressors) -> Regressors:
        """Return the regressors that are left."""
        for term, (kept, *_) in self.relations.items():
            values = regressors.of_term(term)
            if term.target == "mean":
                values = tuple(values[at] for at in kept)
            else:
                values = values[..., kept] if len(kept) else NO_VALUES
            regressors = regressors.with_term(term, values)
        return regressors

    def params(self, estimate: Parameters) -> Parameters:
        """Return the parameters that give the resample the same model as `estimate` does."""
        values, terms = dict(estimate), estimate.terms
        for term, relation in self.relations.items():
            whole = _slopes_by_column(estimate, term)
            lost = whole[relation.lost]
            values[term.target] = _with_constants(values, term, lost, relation)
            values |= _as_parameter(
                whole[relation.kept] + np.tensordot(relation.factors, lost, 1), term
            )
            terms = terms.replacing(
                term, term.keeping(relation.kept) if len(relation.kept) else None
            )
        model = estimate.model._replace(terms=terms)
        return Parameters(model, {each.name: values[each.name] for each in model.parameters})

    def widened(self, refit: Parameters, estimate: Parameters) -> Parameters:
        """Invert `params`, for a `refit` whose states are numbered as in `estimate`."""
        values = dict(refit)
        for term, relation in self.relations.items():
            whole = _slopes_by_column(estimate, term).copy()
            lost = whole[relation.lost]
            values[term.target] = _with_constants(values, term, -lost, relation)
            if len(relation.kept):
                kept = _slopes_by_column(refit, term)
                whole[relation.kept] = kept - np.tensordot(relation.factors, lost, 1)
            values |= _as_parameter(whole, term)
        return estimate.updated(values)


def _slopes_by_column(params: Parameters, term: Term) -> np.ndarray:
    """Return the slopes of `term`, with the axis of its columns first."""
    (slope,) = term.parameters
    return params[slope.name].swapaxes(0, slope.dims.index(term.dim))


def _as_parameter(by_column: np.ndarray, term: Term) -> dict[str, np.ndarray]:
    """Invert `_slopes_by_column`."""
    (slope,) = term.parameters
    return {slope.name: by_column.swapaxes(0, slope.dims.index(term.dim))}


def _with_constants(
    params: dict[str, np.ndarray], term: Term, lost: np.ndarray, relation: Relation
) -> np.ndarray:
    """Return the target of `term`, with what the `lost` slopes add to it."""
    shift = np.moveaxis(relation.constants, -1, 0)
    return term.keeping(relation.lost).shifted(params | _as_parameter(lost, term), shift)
