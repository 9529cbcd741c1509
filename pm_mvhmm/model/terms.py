"""Which terms a mean and a chain have, and how their slopes are shared."""

import math
from collections.abc import Iterable
from typing import Final, NamedTuple

import numpy as np

from pm_mvhmm.panel.design import Design
from pm_mvhmm.panel.dims import COL, NEXT_STATE, ROW, STATE
from pm_mvhmm.support.messages import counted

CELL: Final = "cell"
MATRIX: Final = "matrix"
LAG_FORMS: Final = (CELL, MATRIX)

#: The dims that a slope may vary over.
SLOPE_DIMS: Final = (STATE, ROW, COL)
SlopeDims = tuple[tuple[str, ...], ...]  # those of each of several terms, in that order

#: Those of an effect on every move, and of one on entering each state.
EVERY_MOVE: Final = (STATE, NEXT_STATE)
ENTERING: Final = (NEXT_STATE,)


class Terms(NamedTuple):
    """The terms of a mean and of a chain, besides their constants."""

    lags: int = 0
    lag_form: str = CELL  # always that, without lags
    slope_dims: SlopeDims = ()  # of each covariate's column
    transition_dims: SlopeDims = ()  # likewise, for the moves
    n_initial: int = 0  # columns for the first state

    @property
    def has_regression(self) -> bool:
        """Whether the mean has lags or covariates."""
        return bool(self.lags or self.slope_dims)

    @property
    def has_logits(self) -> bool:
        """Whether the chain has covariates."""
        return bool(self.transition_dims or self.n_initial)

    def of_mean(self) -> "Terms":
        """Return the same mean, with a constant chain."""
        return Terms(self.lags, self.lag_form, self.slope_dims)

    @property
    def matrix_lags(self) -> int:
        """The number of lags that enter as A X C′."""
        return self.lags if self.lag_form == MATRIX else 0

    @property
    def lag_dims(self) -> SlopeDims:
        """The dims of the slope of each lag that enters cell by cell."""
        return (SLOPE_DIMS,) * (self.lags - self.matrix_lags)

    @property
    def cellwise_dims(self) -> SlopeDims:
        """The dims of each term that enters cell by cell: the covariates, and then any lags."""
        return self.slope_dims + self.lag_dims

    def with_lags(self, lags: int, lag_form: str) -> "Terms":
        """Return the same covariates with other lags."""
        return self._replace(lags=lags, lag_form=lag_form if lags else CELL)

    def narrowed(self, design: Design) -> Design:
        """Return `design` with a rule that leaves out no more cells than these terms must.

        The chain may then run through times at which the fit did not need its covariates.
        """
        return design._replace(
            lags=self.lags,
            needs_whole=self.matrix_lags > 0,
            lag_centre=design.lag_centre[: self.lags],
            chain=tuple(each._replace(is_required=False) for each in design.chain),
        )

    def smaller(self) -> list["Terms"]:
        """List the terms nested in these: with ever fewer lags, a constant chain, and none."""
        fewer = [self.with_lags(lags, self.lag_form) for lags in reversed(range(self.lags))]
        return list(dict.fromkeys([self, *fewer, self.of_mean(), NO_TERMS]))[1:]

    def lags_in_words(self) -> str:
        """Describe the lags, as in ``"2 matrix lags"``."""
        return counted(self.lags, f"{self.lag_form} lag") if self.lags else "no lags"


#: Those of the paper's model.
NO_TERMS: Final = Terms()


def slope_numbers(slope_dims: SlopeDims, sizes: Iterable[int]) -> np.ndarray:
    """Return a number from 0 for each distinct slope, (state, term, row, col), at these `sizes`."""
    (n_states, *shape), count = sizes, 0
    numbers = np.empty((n_states, len(slope_dims), *shape), np.int64)
    for term, dims in enumerate(slope_dims):
        own = [
            n if dim in dims else 1 for dim, n in zip(SLOPE_DIMS, (n_states, *shape), strict=True)
        ]
        numbers[:, term] = np.arange(count, count := count + math.prod(own)).reshape(own)
    return numbers
