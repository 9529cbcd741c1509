"""The table of a fit's estimates, with standard errors and intervals from its draws."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_mvhmm.model.covariance.eigen import volumes
from pm_mvhmm.model.covariance.structures import IDENTITY, VARYING, Side, parse_structure
from pm_mvhmm.model.declarations import Parameter
from pm_mvhmm.model.logit import part as logit
from pm_mvhmm.model.parameters import coords_of, declared_with
from pm_mvhmm.model.regression.part import entry_numbers
from pm_mvhmm.panel.alignment import label_texts
from pm_mvhmm.panel.dims import STATE
from pm_mvhmm.results.record import FitRecord

_LEFT_OUT = -1


class _Block(NamedTuple):
    """An array of quantities, of which the table has the distinct ones."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray  # (1 + draw, ...) the estimate, and then the draws
    numbers: np.ndarray  # the same for the copies of a shared quantity, or `_LEFT_OUT`
    correction: np.ndarray | float = 1.0  # the factor on a bootstrap's interval

    def entries(self, labels: Mapping[str, list[str]]) -> Iterator[tuple[str, np.ndarray, float]]:
        """Yield each one's name, values and correction. ArviZ's names lose any shared dims."""
        numbers, places = np.unique(self.numbers, return_index=True)
        corrections = np.broadcast_to(self.correction, self.numbers.shape)
        for place in np.sort(places[numbers != _LEFT_OUT]):
            at = np.unravel_index(place, self.numbers.shape)
            own = [labels[d][at[n]] for n, d in enumerate(self.dims) if not self._is_shared(at, n)]
            name = f"{self.name}[{', '.join(own)}]" if own else self.name
            yield name, self.values[:, *at], float(corrections[at])

    def _is_shared(self, at: tuple[Any, ...], axis: int) -> bool:
        line = self.numbers[*at[:axis], :, *at[axis + 1 :]]
        return len(line) > 1 and bool((line == self.numbers[at]).all())


def estimates_table(
    fit: FitRecord, draws: Mapping[str, np.ndarray], level: float, are_refits: bool
) -> pd.DataFrame:
    """Summarise (draw, ...) `draws`, whose states are numbered as in `fit`."""
    values = {name: np.concatenate([x[None], draws[name]]) for name, x in fit._arrays.items()}
    # Only Σ ⊗ Ψ is identified, and draws from a model of the user's may split it otherwise.
    scale = volumes(values["col_cov"][1:])[..., None, None]
    values["row_cov"][1:] *= scale
    values["col_cov"][1:] /= scale
    coords = coords_of(fit._y, fit._estimate.model, fit._settings.design)
    labels = {dim: label_texts(pd.Index(x, tupleize_cols=False)) for dim, x in coords.items()}
    blocks = list(_blocks(fit, values))
    entries = [entry for block in blocks for entry in block.entries(labels)]
    if len({name for name, *_ in entries}) < len(entries):  # Commas in labels ran them together.
        quoted = {dim: [_quoted(text) for text in texts] for dim, texts in labels.items()}
        entries = [entry for block in blocks for entry in block.entries(quoted)]
    names, columns, corrections = zip(*entries, strict=True)
    estimate, drawn = np.transpose(columns)[0], np.transpose(columns)[1:]
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
    if are_refits:
        lower, upper = lower * corrections, upper * corrections
    # Scaled first, since the square of a variance can overflow.
    size = abs(drawn).max(axis=0, initial=np.finfo(float).tiny)
    se = size * (drawn / size).std(axis=0, ddof=1)
    table = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
    return pd.DataFrame(table, pd.Index(names, name="parameter"))


def _quoted(label: str) -> str:
    return repr(label) if {*label} & {*",'\""} else label


def _blocks(fit: FitRecord, values: Mapping[str, np.ndarray]) -> Iterator[_Block]:
    model, shape = fit._estimate.model, (fit.n_states, fit._y.shape[2], fit._y.shape[3])
    structure = parse_structure(model.structure).simplest_equivalent(*shape)
    sides = dict(zip(("row_cov", "col_cov"), structure.sides(*shape), strict=True))
    for parameter in declared_with(fit._arrays.family, model.terms):
        name, dims = parameter.name, parameter.dims
        if not model.n_free([parameter], *shape[1:]):
            continue
        if name in sides:
            yield from _covariance_blocks(parameter, values[name], sides[name])
            continue
        numbers = entry_numbers(name, model.terms, values[name].shape[1:])
        if parameter in logit.PARAMETERS:
            numbers[~logit.free_slopes(parameter, model.terms, fit._arrays)] = _LEFT_OUT
        elif name in fit._estimate.zeros:
            is_allowed = ~fit._estimate.zeros[name]
            numbers[~is_allowed | (is_allowed.sum(axis=-1, keepdims=True) == 1)] = _LEFT_OUT
        yield _Block(name, dims, values[name], numbers)


def _covariance_blocks(parameter: Parameter, cov: np.ndarray, side: Side) -> Iterator[_Block]:
    """Give one side's matrices, with their volume apart if it is shared otherwise than they are."""
    name, varies = parameter.name, VARYING in (side.shape, side.orientation)
    states = np.arange(side.n_states)
    if side.volume != IDENTITY and (side.shape == IDENTITY or varies != (side.volume == VARYING)):
        volume, numbers = volumes(cov), states * (side.volume == VARYING)
        yield _Block("volume", (STATE,), volume, numbers, _bias_correction(volume))
        name, cov = f"{name}/volume", cov / volume[..., None, None]
    if side.shape != IDENTITY:
        pairs = np.arange(side.size**2).reshape(side.size, -1)
        is_free = pairs == pairs.T if side.orientation == IDENTITY else pairs <= pairs.T
        numbers = pairs + varies * pairs.size * states[:, None, None]
        of_sd = np.sqrt(_bias_correction(cov.diagonal(axis1=2, axis2=3)))
        correction = of_sd[:, :, None] * of_sd[:, None]
        yield _Block(name, parameter.dims, cov, np.where(is_free, numbers, _LEFT_OUT), correction)


def _bias_correction(variances: np.ndarray) -> np.ndarray:
    """Return the factors that centre refits on the truth, from (1 + draw, ...) `variances`.

    An estimated variance is too low, and its refits are lower again by about the same ratio. So
    their quantiles carry the bias twice.
    """
    return np.exp(2 * np.log(variances[0] / variances[1:]).mean(axis=0))
