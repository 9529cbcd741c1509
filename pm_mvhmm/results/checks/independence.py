"""Whether the residuals of different units are alike: of all units, or of those in one cluster."""

import math
from typing import Final

import numpy as np

from pm_mvhmm.results.checks.finding import Finding, standard_errors
from pm_mvhmm.results.evaluation import Evaluation, count_cells
from pm_mvhmm.results.resampling.scheme import clusters_of
from pm_mvhmm.results.shocks.moves import MoveScores
from pm_mvhmm.results.shocks.process import Changes, Shock, log_p_of_sharing, over_pairs, whitening
from pm_mvhmm.results.shocks.values import Residuals

_NEGLIGIBLE: Final = 1e-3
_BY_DEFAULT: Final = (
    "Take intervals from bootstrap(fit), which allows for it, unlike `sample` and the parametric "
    "kind."
)

_Tests = list[tuple[float, str]]  # the log p-value of each, and its advice


def check_independence(fitted: Evaluation, cluster: str | None) -> Finding:
    """Test for shocks that all units share, and for a shock or a level that a `cluster` does."""
    clusters = clusters_of(fitted.panel, cluster)
    sizes = np.bincount(clusters[count_cells(fitted.y).any(axis=1)])
    if sizes.sum() < 2:
        return Finding.not_applicable("there is only one unit")
    if np.count_nonzero(sizes) == 1:
        raise ValueError(
            f"All units have the same {cluster!r}, so there are no clusters to compare."
        )
    residuals, scores = Residuals.of(fitted), MoveScores.of(fitted)
    # A cluster's faults come first, since the bootstrap allows for them only if it is told.
    tests = _of_clusters(residuals, scores, clusters, str(cluster)) if sizes.max() > 1 else []
    tests += _of_values(residuals, clusters) + _of_moves(scores, clusters)
    if not tests:
        return Finding.not_applicable(
            "the units share no two times, or the covariates give each time a mean of its own"
        )
    found = [Finding.of(standard_errors(p + math.log(len(tests))), text) for p, text in tests]
    advice = next((each.advice for each in found if not each.passed), "")
    return Finding(max(each.statistic for each in found), advice)


def _of_values(residuals: Residuals, clusters: np.ndarray) -> _Tests:
    changes = residuals.changes().of_clusters(clusters)
    n_units = residuals.probs.any(axis=(2, 3)).sum(axis=0)
    if not changes.can_show_a_shock or n_units.max() < 2:
        return []
    share = _shared_part(residuals.within, residuals.probs, np.zeros(len(clusters), int))
    advice = (
        f"All units share a shock at each time, worth about {_per_cent(share)} of the variance of "
        f"their changes. {_BY_DEFAULT} Or add an indicator of each time to `covariates`."
    )
    return [(changes.log_p(), advice)]


def _of_moves(scores: MoveScores | None, clusters: np.ndarray) -> _Tests:
    if not (scores and scores.changes.can_show_a_shock):
        return []
    shock = Shock.of(scores.changes, clusters)
    sd = np.linalg.norm(shock.loadings, axis=0).max() if shock else 0.0
    advice = (
        "All units share a shock to their moves at each time, with a standard deviation of up to "
        f"{sd:.2g} in the log-odds. {_BY_DEFAULT}"
    )
    return [(scores.changes.of_clusters(clusters).log_p(), advice)]


def _of_clusters(
    residuals: Residuals, scores: MoveScores | None, clusters: np.ndarray, name: str
) -> _Tests:
    is_scored, within, tests = residuals.probs.any(axis=2), residuals.within.sum(axis=2), []
    n_units = is_scored.sum(axis=0)
    own = within - within.sum(axis=0) / np.maximum(n_units, 1) * is_scored
    changes = Changes.of(own, n_units, residuals.patterns[:, :0])
    if changes.df > 1:
        share = _per_cent(_shared_part(own, is_scored, clusters))
        text = f"a shock at each time, worth about {share} of the variance of their changes"
        tests.append((changes.log_p(clusters), text))
    # Indicators of the units leave levels that are only rounding error.
    if (levels := residuals.levels[:, 0]).std() > _NEGLIGIBLE * residuals.values.std():
        share = _per_cent(_shared_part(levels, is_scored.any(axis=1, keepdims=True), clusters))
        text = f"a lasting level, worth about {share} of the variance between units"
        tests.append((_log_p_of_levels(levels, clusters), text))
    if scores:
        tests.append((scores.changes.log_p(clusters), "the times at which they change state"))
        tests.append((_log_p_of_levels(scores.totals, clusters), "a readiness to change state"))
    remedy = f"Take intervals from bootstrap(fit, cluster={name!r}), which allows for it."
    return [(log_p, f"The units of one {name!r} share {text}. {remedy}") for log_p, text in tests]


def _log_p_of_levels(levels: np.ndarray, clusters: np.ndarray) -> float:
    white = levels @ whitening(levels)[0]
    return log_p_of_sharing(white, white.shape[-1], clusters)


def _shared_part(values: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> float:
    """Return the correlation of two units of one group, from (unit, ...) weighted `values`."""
    squares, products = np.vdot(values, values), over_pairs(values, groups)
    n_pairs = over_pairs(weights.astype(float), groups)
    return float(products / n_pairs * weights.sum() / squares) if n_pairs and squares else 0.0


def _per_cent(share: float) -> str:
    return f"{100 * share:.{int(share < 0.01)}f}%"
