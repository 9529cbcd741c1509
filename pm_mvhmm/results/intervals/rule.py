"""The one rule by which the table and the plots turn a fit's draws into intervals.

A posterior's point is its mean, and its intervals are its quantiles. A bootstrap's allow for the
bias of variances and of lags, for few units, clusters or times, and for moves that are rare.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.classes.part import CLASS_LEVEL, CLASS_PROB, CLASS_SCALE, centred
from pm_mvhmm.model.covariance.eigen import correlations
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.families import FAMILY_PARAMETERS
from pm_mvhmm.model.mean import MEAN
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.term import ChainTerm, MeanTerm, PastTerm
from pm_mvhmm.results.averages import in_one_form
from pm_mvhmm.results.draws import matched_draws, posterior_group
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.intervals import ends
from pm_mvhmm.results.intervals.ends import CORRELATION, LINEAR, LOGARITHM, PROBABILITY, Interval
from pm_mvhmm.results.intervals.evidence import ChainEvidence, Evidence
from pm_mvhmm.results.intervals.leverage import Support
from pm_mvhmm.results.matching import stacked
from pm_mvhmm.results.resampling.scheme import Scheme
from pm_mvhmm.support.messages import show_some, warn

_ROUNDING = 1e-9  # beside an estimate


class Intervals:
    """Those of `fit` at one `level`, from its `draws`. `y` is as for `matched_draws`.

    Without draws, each interval has no width. The methods that take `values` want a quantity at
    the estimate and then at each draw, (1 + draw, ...).

    Attributes
    ----------
    models : list of Parameters
        The estimate, and then each draw, with its states matched.
    is_posterior : bool
        Whether the draws are a posterior's. The estimate is then not used.
    values : dict of ndarray
        Each parameter of those, (1 + draw, ...).
    """

    def __init__(
        self, fit: Fitted, draws: Any, level: float, y: xr.DataArray | None = None
    ) -> None:
        self.level, self.has_draws, self._fit = level, draws is not None, fit
        self.models = [fit.params, *(matched_draws(fit, draws, y) if self.has_draws else [])]
        self.values = centred(in_one_form(stacked(self.models), fit.model.terms))
        for name, estimate in fit.params.items():  # It is in that form, but for rounding.
            self.values[name][0] = estimate
        self._scheme = Scheme.from_attrs(posterior_group(draws).attrs if self.has_draws else {})
        self.is_posterior = self.has_draws and not self._scheme.kind
        if self.has_draws:
            self._evidence.require_unbiased_lags()

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._fit, self._scheme)

    @cached_property
    def _chain(self) -> ChainEvidence:
        return ChainEvidence(self._fit, self._scheme)

    @property
    def behind_the_point(self) -> list[Parameters]:
        """The models whose average is the point that is shown: a posterior's draws, or the fit."""
        return self.models[1:] if self.is_posterior else self.models[:1]

    def of_parameter(self, parameter: Parameter) -> Interval:
        """Return those of any parameter but a covariance."""
        values = self.values[parameter.name]
        if not self._scheme.kind:
            return self._plain(values)
        if parameter in chain.PARAMETERS:
            evidence = self._chain.of_probabilities(parameter.name)
            return self._of_probabilities(values, parameter.name, *evidence)
        if parameter is CLASS_PROB:  # A unit has one class, as it has one first state.
            evidence = self._chain.of_probabilities(chain.INITIAL.name)
            return self._of_probabilities(values, parameter.name, *evidence)
        if parameter in (CLASS_LEVEL, CLASS_SCALE):
            support = self._evidence.of_classes().with_axes(values.ndim - 2)
            scale = LOGARITHM if parameter is CLASS_SCALE else LINEAR
            return ends.refitted_interval(values, self.level, support, scale)
        if parameter is MEAN:
            support = self._evidence.of_means(ends.sd_of(values[1:]))
            return ends.refitted_interval(values, self.level, support)
        term = self._fit.model.terms.owner_of(parameter.name)
        if isinstance(term, ChainTerm):
            return ends.refitted_interval(values, self.level, self._chain.of_slopes(term))
        if isinstance(term, MeanTerm):
            return self._of_slopes(term, values)
        return self._of_family(parameter, values)

    def of_covariance(self, values: np.ndarray, has_volume: bool) -> Interval:
        """Return those of (1 + draw, state, size, size) covariances, or of their shapes alone."""
        if not self._scheme.kind:
            return self._plain(values)
        support, variances = self._of_states(values), values.diagonal(axis1=2, axis2=3)
        bias = ends.bias_of(variances, LOGARITHM)
        shift = np.log(self._evidence.unseen_variance) * has_volume - bias
        own = ends.refitted_interval(variances, self.level, support.at(..., 0), LOGARITHM, shift)
        # A covariance is biased as its two standard deviations are.
        of_estimate, of_refits = (np.exp(_pairs(each) / 2) for each in (shift, shift - bias))
        corrected = np.concatenate([values[:1], values[1:] * of_refits])
        shift = values[0] * (of_estimate - 1)
        pairs = ends.refitted_interval(corrected, self.level, support, LINEAR, shift)
        pairs = pairs._replace(se=pairs.se / of_refits)
        is_diagonal = np.eye(values.shape[2], dtype=bool)
        return Interval(
            *(np.where(is_diagonal, x[..., None], y) for x, y in zip(own, pairs, strict=True))
        )

    def of_correlation(self, cov: np.ndarray) -> Interval:
        """Return those of the correlations in (1 + draw, state, size, size) covariances."""
        values = correlations(cov)
        if not self._scheme.kind:
            return self._plain(values)
        return ends.refitted_interval(values, self.level, self._of_states(values), CORRELATION)

    def of_moves(self, values: np.ndarray, is_chosen: Any = True) -> Interval:
        """Return those of (1 + draw, ..., state, next_state) probabilities.

        They stand for the panel's moves, or for those of a (unit or 1, step or 1) mask.
        """
        if not self._scheme.kind:
            return self._plain(values)
        return self._of_probabilities(
            values, "transition", *self._chain.of_average_moves(is_chosen)
        )

    def of_counts(self, drawn: np.ndarray) -> np.ndarray:
        """Return the two ends for a count in the panel itself, from the paths of each (draw, ...).

        It is no parameter, and the paths bring most of its uncertainty. So nothing is corrected.
        """
        return np.quantile(drawn, ends.tails_of(self.level), 0, method="inverted_cdf")

    def explain(self, interval: Interval, names: Sequence[str] | str) -> None:
        """Warn of any entry that has no interval, or that lies outside its own.

        `names` are those of the entries, or one for them all.
        """
        estimate, _, lower, upper = map(np.ravel, interval)
        slack, noun = _ROUNDING * abs(estimate), self._scheme.noun

        def some(is_marked: np.ndarray) -> str:
            if isinstance(names, str):
                return f"{is_marked.sum():,} of the {names}"
            return show_some(np.array(names)[is_marked].tolist(), 3)

        if (is_lacking := np.isnan(lower)).any():
            warn(
                f"There is no standard error or interval for {some(is_lacking)}: each rests on too "
                f"few {noun}s or moves, as the slope of a level that one {noun} holds does. To "
                "have these too, join levels, or fit fewer states or covariates."
            )
        if (is_outside := (estimate + slack < lower) | (estimate - slack > upper)).any():
            cause = (
                "The estimate is biased, as variances and lags are where the series are short, and "
                "the interval corrects for that."
                if self._scheme.kind
                else "The estimate is the posterior's mean, which a long tail or a second mode can "
                "move beyond its quantiles."
            )
            warn(f"The estimate lies outside its interval for {some(is_outside)}. {cause}")

    def _plain(self, values: np.ndarray) -> Interval:
        if not self.has_draws:
            return ends.plain_interval(values[[0, 0]], self.level)
        found = ends.plain_interval(values, self.level)
        return found._replace(estimate=values[1:].mean(axis=0)) if self.is_posterior else found

    def _of_states(self, values: np.ndarray) -> Support:
        """Return the support of (1 + draw, state, ...) `values`, which the states may share."""
        are_alike = np.allclose(values, values[:, :1], _ROUNDING, _ROUNDING * abs(values).max())
        return self._evidence.of_states(are_alike).with_axes(values.ndim - 2)

    def _of_slopes(self, term: MeanTerm, values: np.ndarray) -> Interval:
        is_past = isinstance(term, PastTerm)
        support = self._of_states(values) if is_past else self._evidence.of_slopes(term)
        # A lag is too low in a short series, and passes that on to any slope. Its error is skewed
        # one way and its standard error the other, so neither tail of the refits is the right one.
        shift = -ends.bias_of(values) if self._fit.model.terms.past else 0.0
        return ends.refitted_interval(values, self.level, support, LINEAR, shift, is_past)

    def _of_family(self, parameter: Parameter, values: np.ndarray) -> Interval:
        least, most = FAMILY_PARAMETERS[parameter.name].bounds
        scale = LOGARITHM if least >= 0 else LINEAR
        found = ends.refitted_interval(values, self.level, self._of_states(values), scale)
        # Refits pile up at a bound, and moving their quantiles would take an end away from it.
        plain = self._plain(values)
        return found._replace(
            lower=np.maximum(np.minimum(found.lower, plain.lower), least),
            upper=np.minimum(np.maximum(found.upper, plain.upper), most),
        )

    def _of_probabilities(
        self, values: np.ndarray, name: str, support: Support, chances: np.ndarray
    ) -> Interval:
        """Return those of the probabilities `name`, given each row's `support` and `chances`."""
        if values.ndim == 2:  # `initial` has one row, and no axis for it.
            support, chances = support.at(0), chances[0]
        found = ends.refitted_interval(values, self.level, support, PROBABILITY)
        found, is_fixed = (
            ends.with_rare_outcomes(found, self.level, chances),
            self._fit.is_fixed(name),
        )
        fixed = Interval(values[0], np.zeros(()), values[0], values[0])
        return Interval(*(np.where(is_fixed, *pair) for pair in zip(fixed, found, strict=True)))


def _pairs(values: np.ndarray) -> np.ndarray:
    return values[..., None] + values[..., None, :]
