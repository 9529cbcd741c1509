"""Nickell's bias: a lag is too low where covariates fit each unit's level from a short series.

It does not shrink with more units, and a unit that is drawn twice has it just as much. So no
resample shows it.
"""

import math
from typing import Final

import numpy as np

from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.intervals.leverage import Sample, leverage
from pm_mvhmm.results.projection import Projection

_HARMLESS: Final = 0.5  # standard errors, with which a 95% interval still covers 92% of the time
_NEARLY_ONE: Final = 0.99


def nickell_bias(model: Evaluation, sample: Sample, root: float) -> float:
    """Return that of lags whose largest `root` this is, in standard errors; 0 if it is harmless."""
    if not model.params.terms.exogenous:
        return 0.0
    projection = Projection.of_mean(model, model.smooth()[1] * sample.weights[:, None, None])
    n_levels = leverage(projection, sample).n_lasting - 1  # Every model has a constant.
    lengths, root = np.count_nonzero(count_cells(model.y), axis=1), min(root, _NEARLY_ONE)
    # Each level biases the lag by (1 + root) / n, and its standard error is √((1 − root²) / n).
    ratio = min((1 + root) / (1 - root), lengths.mean(where=lengths > 0))
    bias = float(n_levels * np.sqrt(ratio * _n_sharing(model) / lengths.sum()))
    return bias if bias > _HARMLESS else 0.0


def _n_sharing(model: Evaluation) -> int:
    """Count the cells that share a lag's slope. They shrink its error, but not its bias."""
    past = model.params.terms.past
    if past is None:
        return 1
    if past.n_bilinear:  # The norm of C is fixed, so the bias is in A, which the columns share.
        return model.y.shape[3]
    sizes = dict(zip((ROW, COL), model.y.shape[2:], strict=True))
    return math.prod(size for dim, size in sizes.items() if dim not in past.slope_dims[0])
