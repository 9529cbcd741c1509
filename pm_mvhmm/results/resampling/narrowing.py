"""The covariates that a resample cannot measure, such as a level that none of its units has.

There such a column is a linear function of the others. The refit leaves it out, and its slope stays
at the estimate's. So a missing level costs that level's slope, and no replicate.
"""

from collections.abc import Sequence
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.terms import Terms
from pm_mvhmm.panel.chain_covariates import NO_VALUES, ChainDesign
from pm_mvhmm.panel.covariates import any_within
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.panel.dims import CHAIN_DIMS, COVARIATE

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
        if not len(none := self.order):
            return Relation(none, none, np.empty((0, 0)), np.empty((1, 1, 0)))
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


def columns_of(is_scored: np.ndarray, regressors: Regressors, terms: Terms) -> list[Columns]:
    """Return those of the mean, of the first state and of the moves; none without covariates."""
    if not (terms.slope_dims or terms.has_logits):
        return []
    of_mean = np.zeros((1, 1, 1, 1, 0))
    if regressors.covariates:
        of_mean = np.stack(np.broadcast_arrays(*regressors.covariates), axis=-1)
    is_used = any_within(is_scored, (0, 0, *of_mean.shape[2:4]))
    found = [Columns(of_mean, is_used, terms.slope_dims)]
    of_chain = ([()] * terms.n_initial, terms.transition_dims)
    for dim, values, dims in zip(CHAIN_DIMS, regressors.of_chain, of_chain, strict=True):
        found.append(Columns(values[:, :, None, None], ChainDesign(dim).needed(is_scored), dims))
    return found


class Narrowing(NamedTuple):
    """A model without the columns that one resample has lost."""

    mean: Relation
    first_state: Relation
    moves: Relation

    @classmethod
    def of(cls, columns: list[Columns], counts: np.ndarray) -> "Narrowing | None":
        """Return that of a resample with these (unit,) `counts`, or None if nothing is lost."""
        relations = [each.relation(counts) for each in columns]
        return cls(*relations) if any(len(each.lost) for each in relations) else None

    def terms(self, terms: Terms) -> Terms:
        """Return the terms that are left."""
        return terms._replace(
            slope_dims=_some(terms.slope_dims, self.mean),
            n_initial=len(self.first_state.kept),
            transition_dims=_some(terms.transition_dims, self.moves),
        )

    def regressors(self, regressors: Regressors) -> Regressors:
        """Return their regressors."""
        pairs = zip(regressors.of_chain, (self.first_state, self.moves), strict=True)
        of_chain = (x[..., own.kept] if len(own.kept) else NO_VALUES for x, own in pairs)
        return Regressors(_some(regressors.covariates, self.mean), regressors.lagged, *of_chain)

    def design(self, design: Design) -> Design:
        """Return `design` with the names of the chain's columns that are left, for messages."""
        pairs = zip(design.chain, (self.first_state, self.moves), strict=True)
        return design._replace(
            chain=tuple(each._replace(columns=_some(each.columns, own)) for each, own in pairs)
        )

    def params(self, estimate: Parameters) -> Parameters:
        """Return the parameters that give the resample the same model as `estimate` does."""
        params = Parameters(estimate)
        for slope, relation in self._slopes(estimate):
            whole = _by_column(estimate[slope.name], slope)
            lost = whole[relation.lost]
            params |= _with_constants(params, slope, lost, relation)
            kept = whole[relation.kept] + np.tensordot(relation.factors, lost, 1)
            params[slope.name] = _by_column(kept, slope)
        return Parameters({name: values for name, values in params.items() if values.size})

    def widened(self, refit: Parameters, estimate: Parameters) -> Parameters:
        """Invert `params`, for a `refit` whose states are numbered as in `estimate`."""
        params = Parameters(refit)
        for slope, relation in self._slopes(estimate):
            whole = _by_column(estimate[slope.name], slope).copy()
            lost = whole[relation.lost]
            params |= _with_constants(params, slope, -lost, relation)
            if len(relation.kept):
                kept = _by_column(refit[slope.name], slope)
                whole[relation.kept] = kept - np.tensordot(relation.factors, lost, 1)
            params[slope.name] = _by_column(whole, slope)
        return params

    def _slopes(self, estimate: Parameters) -> list[tuple[Parameter, Relation]]:
        of_mean = [each for each in regression.PARAMETERS if COVARIATE in each.dims]
        pairs = zip((*of_mean, *logit.PARAMETERS), self, strict=True)
        return [(slope, relation) for slope, relation in pairs if slope.name in estimate]


def _by_column(values: np.ndarray, slope: Parameter) -> np.ndarray:
    """Put the axis of the columns first, or back in its place."""
    return values if slope in logit.PARAMETERS else values.swapaxes(0, 1)


def _with_constants(
    params: Parameters, slope: Parameter, lost: np.ndarray, relation: Relation
) -> dict[str, np.ndarray]:
    """Return the constants of one regression, with what the `lost` slopes add to them."""
    if slope in logit.PARAMETERS:
        probs = logit.probs_at(params | {slope.name: lost}, slope, relation.constants[0, 0])
        return {logit.ACTS_ON[slope]: probs}
    return {"mean": params["mean"] + np.einsum("...c,ck...->k...", relation.constants, lost)}


def _some(columns: Sequence, relation: Relation) -> tuple:
    return tuple(columns[at] for at in relation.kept)
