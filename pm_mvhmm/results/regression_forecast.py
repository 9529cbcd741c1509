"""Forecasts from a mean with lags or covariates, which differs from unit to unit.

With one set of parameters, a step whose regressors are all known is an exact mixture over the
states. Any other step is summarised from simulated paths.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Final

import numpy as np
import xarray as xr

from pm_mvhmm.model import chain
from pm_mvhmm.model.covariance.part import draw_residuals
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.model.regression import part as regression
from pm_mvhmm.model.regression.terms import Terms
from pm_mvhmm.panel.covariates import future_panel
from pm_mvhmm.panel.design import Design, Regressors
from pm_mvhmm.results import components, gaps
from pm_mvhmm.results.evaluation import Evaluation, batches
from pm_mvhmm.results.quantiles import Scalars, mixture_moments, separate_quantiles

_N_PAIRS: Final = 2048  # of paths for each unit, whose noise is equal and opposite
_MOST_DRAWS: Final = 512
_BATCH_FLOATS: Final = 2**25


@dataclass(frozen=True)
class Outlook:
    """What some units' forecast is made from."""

    y: xr.DataArray  # their history
    design: Design  # which conditions on just the model's lags
    first: gaps.FirstMatrices | None  # None without lags
    covariates: tuple[np.ndarray, ...]  # centred; each broadcasts to (unit, step, row, col)
    steps: int

    @classmethod
    def of(
        cls,
        y: xr.DataArray,
        fitted: xr.DataArray,
        design: Design,
        terms: Terms,
        steps: int,
        covariates: Any,
    ) -> "Outlook":
        """Check the history `y` and the future `covariates`, for a model of the `fitted` panel."""
        if y.shape[1] < terms.lags:
            raise ValueError(
                f"A forecast needs the last {terms.lags} times, but y has {y.shape[1]}."
            )
        # The chain starts where it did in the fit, but no cell is left out for other models' sake.
        y = y[:, design.lags - terms.lags :] if y.shape[1] > design.lags else y
        design = design.for_model(terms.lags, terms.matrix_lags > 0)
        future = future_panel(y, design.names, steps, covariates)
        first = gaps.FirstMatrices.like(fitted, terms.lags) if terms.lags else None
        return cls(y, design, first, design.covariates_of(future), steps)

    def of_units(self, units: np.ndarray | slice) -> "Outlook":
        """Return the same for some of the units."""
        covariates = tuple(x[units] if len(x) > 1 else x for x in self.covariates)
        return replace(self, y=self.y[units], covariates=covariates)

    @cached_property
    def recent(self) -> np.ndarray:
        """The last matrices, the latest first, (unit, lag, row, col)."""
        return self.y.to_numpy()[:, ::-1][:, : self.design.lags]

    @cached_property
    def has_gap(self) -> np.ndarray:
        """Whether each unit's last matrix, or one of its lags, lacks a cell."""
        window = self.y.to_numpy()[:, -1 - self.design.lags :]
        return np.isnan(window).any(axis=(1, 2, 3)) & (self.design.lags > 0)

    def next_state_probs(self, params: Parameters) -> np.ndarray:
        """Return the probabilities of the first state ahead, (unit, state)."""
        if self.y.shape[1] == self.design.lags:
            return np.tile(params["initial"], (len(self.y), 1))
        scored, regressors = self._scored
        return Evaluation(scored, params, regressors).smooth()[1][:, -1] @ params["transition"]

    def levels(self, params: Parameters, step: int) -> np.ndarray:
        """Return each state's mean at a step, but for the lags, (unit, state, row, col)."""
        shape, units = (len(self.y), self.steps, *self.y.shape[2:]), np.arange(len(self.y))
        covariates, _ = Regressors(self.covariates).at(shape, units * self.steps + step)
        means = params["mean"] + regression.effect(params, covariates, None)
        return np.broadcast_to(means, (len(units), *params["mean"].shape))

    @cached_property
    def _scored(self) -> tuple[xr.DataArray, Regressors]:
        return self.design.apply(self.y)


def look_ahead(
    outlook: Outlook, draws: Sequence[Parameters], levels: np.ndarray, random_seed: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (unit, step, state) probabilities, and (summary, unit, step, cell) summaries.

    These are the mean, the standard deviation, and then the quantiles at `levels`.
    """
    draws, rng = draws[:: math.ceil(len(draws) / _MOST_DRAWS)], np.random.default_rng(random_seed)
    gaps.warn_of_missing_covariates(outlook.y, outlook.design, outlook.has_gap)
    (n_units, _, *shape), n_lags, steps = outlook.y.shape, outlook.design.lags, outlook.steps
    probs = np.empty((n_units, steps, draws[0].n_states))
    summaries = np.empty((2 + len(levels), n_units, steps, math.prod(shape)))
    for has_gap in (False, True):
        n_exact = 0 if has_gap or draws[1:] else 1 if n_lags else steps
        floats = 16 * math.prod(shape) * (len(levels) + 1) * draws[0].n_states
        if n_exact < steps:
            floats += 4 * _N_PAIRS * ((2 * n_lags + 4) * math.prod(shape) + steps)
        floats += has_gap * gaps.floats_for(outlook.y, draws[0])
        units = np.flatnonzero(outlook.has_gap == has_gap)
        for batch in (units[each] for each in batches(len(units), floats, _BATCH_FLOATS)):
            part = outlook.of_units(batch)
            n_pairs = math.ceil(_N_PAIRS / len(draws))
            origins = [_origins(part, draw, n_pairs, rng) for draw in draws]
            by_draw = zip(draws, origins, strict=True)
            ahead = (
                chain.probs_ahead(p.mean(axis=1), d["transition"], steps) for d, (p, _) in by_draw
            )
            probs[batch] = sum(ahead) / len(draws)
            if n_exact < steps:
                paths = [
                    _paths(part, d, *o, n_pairs, rng) for d, o in zip(draws, origins, strict=True)
                ]
                for step, values in enumerate(zip(*paths, strict=True)):
                    summaries[:, batch, step] = _summarise(np.concatenate(values, axis=3), levels)
            for step in range(n_exact):
                summaries[:, batch, step] = _exact(part, draws[0], step, probs[batch, step], levels)
    return probs, summaries


def _exact(
    outlook: Outlook, params: Parameters, step: int, probs: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the (summary, unit, cell) summaries of the mixture over the states."""
    parts, means = components.components_of(params), outlook.levels(params, step)
    if outlook.design.lags:
        means = means + regression.effect(params, None, outlook.recent - outlook.design.lag_centre)
    weights, summaries = probs[:, parts.state] * parts.share, []
    centres = means.reshape(*means.shape[:2], -1)[:, parts.state]
    for cell, scale in enumerate(components.cell_scales(parts, params).T):
        scalars = Scalars(centres[..., cell], scale, parts.nu)
        summaries += [
            [*mixture_moments(weights, scalars), *separate_quantiles(weights, scalars, levels)]
        ]
    return np.stack(summaries, axis=-1)


def _origins(
    outlook: Outlook, params: Parameters, n_paths: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return where paths start: their first state's probabilities, and their last matrices.

    Both have the axes (unit, path or 1) first. Either all the units have a gap, or none has.
    """
    if outlook.first is None or not outlook.has_gap.any():
        return outlook.next_state_probs(params)[:, None], outlook.recent[:, None]
    n_sweeps, recent = min(n_paths, gaps.N_SWEEPS), outlook.recent[:, ::-1]
    is_missing, probs, drawn = np.isnan(recent).reshape(len(recent), 1, -1), [], []
    for state, found in gaps.sweeps(
        outlook.y, params, outlook.design, outlook.first, n_sweeps, rng
    ):
        roots = np.linalg.cholesky(found.last_cov + ~is_missing * np.eye(is_missing.shape[2]))
        noise = rng.standard_normal((len(recent), -(-n_paths // n_sweeps), len(roots[0])))
        drawn.append(found.last_mean[:, None] + noise @ roots.mT)
        probs.append(params["transition"][state][:, None].repeat(noise.shape[1], axis=1))
    filled = np.concatenate(drawn, axis=1).reshape(len(recent), -1, *recent.shape[1:])
    filled = np.where(np.isnan(recent[:, None]), outlook.first.mean + filled, recent[:, None])
    return np.concatenate(probs, axis=1), filled[:, :, ::-1]


def _paths(
    outlook: Outlook,
    params: Parameters,
    probs: np.ndarray,
    recent: np.ndarray,
    n_pairs: int,
    rng: np.random.Generator,
) -> Iterator[np.ndarray]:
    """Yield each step's values, (kind, sign, unit, path, row, col).

    The first kind has the family's noise. In a family with heavy tails, a second has normal noise
    of the same variance, since that gives the same mean and variance with far less error.
    """
    n_units, n_pairs = len(probs), max(n_pairs, probs.shape[1])
    first = np.broadcast_to(probs, (n_units, n_pairs, params.n_states)).reshape(-1, params.n_states)
    paths = chain.draw_states(params, (len(first), outlook.steps), rng, first)
    inflation = components.mean_inflations(params)
    shape = (1 + bool(params.family.names), 2, n_units, n_pairs)

    def innovations(step: int, states: np.ndarray) -> np.ndarray:
        factors = [params.family.draw_inflations(params, states, rng), inflation[states]]
        noise = np.sqrt(factors[: shape[0]])[..., None, None] * draw_residuals(params, states, rng)
        level = outlook.levels(params, step)[np.arange(n_units)[:, None], states]
        return np.stack([level + noise, level - noise], axis=1)

    by_step = paths.T.reshape(-1, n_units, n_pairs)
    steps = ((np.broadcast_to(s, shape), innovations(i, s)) for i, s in enumerate(by_step))
    recent = np.broadcast_to(recent, shape + recent.shape[2:])
    return regression.with_lags(params, outlook.design.lag_centre, recent, steps)


def _summarise(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the (summary, unit, cell) summaries of what `_paths` yields."""
    values = values.reshape(*values.shape[:4], -1)
    mean, quantiles = values[-1].mean(axis=(0, 2)), np.quantile(values[0], levels, axis=(0, 2))
    return np.array([mean, values[-1].std(axis=(0, 2)), *quantiles])
