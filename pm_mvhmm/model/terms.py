"""Which terms a mean has, and what users may ask for."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, Final, NamedTuple

import numpy as np

from pm_mvhmm.panel.design import Design
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.support.messages import counted, show

CELL: Final = "cell"
MATRIX: Final = "matrix"
LAG_FORMS: Final = (CELL, MATRIX)

#: The dims that a slope may vary over.
SLOPE_DIMS: Final = (STATE, ROW, COL)
SlopeDims = tuple[tuple[str, ...], ...]  # those of each of several terms, in that order


class Terms(NamedTuple):
    """The terms of a mean besides its constant. Without lags, the form is `CELL`."""

    lags: int = 0
    lag_form: str = CELL
    slope_dims: SlopeDims = ()  # of each covariate's column

    @property
    def is_empty(self) -> bool:
        """Whether the mean is just a constant, as in the paper."""
        return not (self.lags or self.slope_dims)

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
        return Terms(lags, lag_form if lags else CELL, self.slope_dims)

    def narrowed(self, design: Design) -> Design:
        """Return `design` with a rule that leaves out no more cells than these terms must."""
        centre = design.lag_centre[: self.lags]
        return design._replace(lags=self.lags, needs_whole=self.matrix_lags > 0, lag_centre=centre)

    def smaller(self) -> list["Terms"]:
        """List the terms nested in these: with ever fewer lags, and then without covariates."""
        fewer = [self.with_lags(lags, self.lag_form) for lags in reversed(range(self.lags))]
        return fewer + [NO_TERMS] * bool(self.slope_dims)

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


def as_slope_dims(covariates: Any) -> dict[str, tuple[str, ...]]:
    """Check the argument `covariates`, and return the dims that each one's slope varies over."""
    if covariates is None or isinstance(covariates, str):
        covariates = [] if covariates is None else [covariates]
    holds_values = hasattr(covariates, "coords") or getattr(covariates, "ndim", 1) != 1
    names = list(covariates) if isinstance(covariates, Iterable) and not holds_values else [None]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            "`covariates` must be the names of coordinates of y, or a dict from each name to the "
            "dims that its slope varies over. Add the values to y with y.assign_coords."
        )
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"`covariates` names {show(repeated[0])} twice.")
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(map(str, names), SLOPE_DIMS)
    return {name: _checked_dims(name, dims) for name, dims in covariates.items()}


def _checked_dims(name: str, dims: Any) -> tuple[str, ...]:
    listed = list(dims) if isinstance(dims, list | tuple | set | frozenset) else [dims]
    if not all(isinstance(dim, str) and dim in SLOPE_DIMS for dim in listed):
        raise ValueError(
            f"The slope of the covariate {name!r} may vary over any of {list(SLOPE_DIMS)}, or over "
            f"none, as [], but not over {dims!r}."
        )
    return tuple(dim for dim in SLOPE_DIMS if dim in listed)
