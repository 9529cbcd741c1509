"""Whether more matrices are far from their state than the family allows.

This is Geary's test, for several cells: heavy tails make the average length of the residuals small
beside their average square. Unlike a kurtosis, it is near normal in small samples.
"""

from collections.abc import Iterable
from typing import Final

import numpy as np
from scipy import special

from pm_mvhmm.model.families import EMISSIONS
from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.checks.standardised import StateResiduals, evened, mean_length, squares
from pm_mvhmm.results.evaluation import Evaluation, count_cells

_FAR: Final = 0.01  # the probability of a distance that the advice counts


def check_tails(fitted: Evaluation, states: Iterable[StateResiduals]) -> Finding:
    """Test for tails that are heavier than the fitted family's."""
    n_cells = count_cells(fitted.y)
    terms, n_far, n_matrices = np.zeros(n_cells.size), 0.0, np.count_nonzero(n_cells)
    for state, _ in evened(fitted, states):
        distance, sizes = squares(state.white), state.n_observed
        terms[state.occasions] += state.weights * geary_terms(distance, sizes)
        n_far += state.weights @ (special.chdtrc(sizes, distance) < _FAR)
    # Under the model a term's variance is at most 1. More than that is itself from heavy tails.
    z = terms.sum() / np.sqrt(np.minimum(terms @ terms, n_matrices)) if terms.any() else 0.0
    other = next(
        (name for name in EMISSIONS[1:] if name != fitted.params.family.name), EMISSIONS[-1]
    )
    return Finding.of(
        standard_errors(special.log_ndtr(-z)),
        f'Try emission="{other}": the residuals are more uneven in size than this family allows. '
        f"{n_far / n_matrices:.1%} of the matrices are as far from their state as {_FAR:.0%} "
        "should be. Look at outliers() too.",
    )


def geary_terms(distance: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
    """Return terms with mean 0 and variance 1, and no correlation with a chi-squared `distance`.

    So an error in the state's volume does not move them.
    """
    length = mean_length(n_cells)
    slope = length / (2 * n_cells)
    variance = n_cells - length * (length + slope)
    return (length + slope * (distance - n_cells) - np.sqrt(distance)) / np.sqrt(variance)
