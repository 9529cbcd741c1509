"""The units in which ECM sees the rows and the columns of a panel.

Starts are made by comparing cells, which misleads where those are on different scales. So a side is
put on one scale where that leaves every model as it is. The search is then the same in any units.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.parameters import Model
from pm_mvhmm.model.priors import relative_variances, typical_variance
from pm_mvhmm.model.term import slope_dims_in
from pm_mvhmm.panel.dims import COL, ROW

# Within this ratio of variances, the raw values make starts that are as good.
_ALIKE = 1e4


class Scales(NamedTuple):
    """The standard deviations by which a panel is divided, and those that it keeps."""

    overall: float
    rows: np.ndarray  # (row,) with a product of 1
    cols: np.ndarray  # (col,) likewise
    start_shapes: tuple[np.ndarray, np.ndarray]  # the relative variances left in the two sides

    @classmethod
    def of(cls, variances: np.ndarray, models: Sequence[Model], has_prior: bool) -> "Scales":
        """Choose them for `models`, from the (row, col) `variances` of the panel."""
        units, shapes = [], []
        for dim, relative in zip((ROW, COL), relative_variances(variances), strict=True):
            ones = np.ones(len(relative))
            if not has_prior and relative.max() < _ALIKE * relative.min():
                relative = ones
            is_free = models and all(_is_invariant(m, dim, variances.shape) for m in models)
            units.append(np.sqrt(relative) if is_free else ones)
            shapes.append(ones if is_free else relative)
        return cls(
            math.sqrt(typical_variance(variances)), units[0], units[1], (shapes[0], shapes[1])
        )

    @property
    def cells(self) -> np.ndarray:
        """The unit of each cell, (row, col)."""
        return self.overall * np.outer(self.rows, self.cols)

    @property
    def row_cov(self) -> np.ndarray:
        """The unit of each entry of Σ."""
        return self.overall**2 * np.outer(self.rows, self.rows)

    @property
    def col_cov(self) -> np.ndarray:
        """The unit of each entry of Ψ."""
        return np.outer(self.cols, self.cols)


def _is_invariant(model: Model, dim: str, shape: tuple[int, ...]) -> bool:
    """Whether `model` can follow any rescaling of the rows, or of the columns."""
    sizes = model.n_states, shape[0], shape[1]
    rows, cols = parse_structure(model.structure).simplest_equivalent(*sizes).sides(*sizes)
    side = rows if dim == ROW else cols
    return side.follows_scales and all(dim in dims for dims in slope_dims_in(model.terms.of_mean))
