"""Fits with classes at given parameters, and their answers by listing classes and paths."""

import numpy as np
from scipy.special import logsumexp

import pm_mvhmm as mv
from pm_mvhmm.ecm.estimate import CONVERGED, Estimate, Settings
from pm_mvhmm.model.datasets import as_start
from tests.models import random_params, with_classes
from tests.oracles import enumerate_paths, in_each_class, plain_models


def truth(seed=0, n_states=2, n_classes=2, apart=1.0, shape=(2, 2), **model):
    effects = model.pop("class_effects", ("level", "scale"))
    params = random_params(seed, n_states, *shape, **model)
    return with_classes(params, seed, n_classes, effects, apart)


def fit_at(y, params, **options):
    """Return a fit whose estimate is `params`, which must be centred as the fit's would be."""
    sizes = {"n_states": params.sizes["state"], "n_classes": params.sizes["unit_class"]}
    fitted = mv.fit(y, **sizes, **options, init=params, tol=0, max_iter=1)._fitted
    values = as_start(params, fitted.y, fitted.model)
    estimate = Estimate(fitted.model, CONVERGED, "", values, 0.0, 0.0, np.zeros(1), 1, 1)
    return mv.Fit(y, estimate, Settings(None, "init", 0.0, 1, None, fitted.design))


def listed(y, params, **options):
    """Yield each unit's paths, (path, time), and their joint log-probabilities, (class, path)."""
    by_class = [
        [(log_prob, *enumerate_paths(*unit)) for unit in plain_models(y, own, **options)]
        for log_prob, own in in_each_class(params)
    ]
    for unit in zip(*by_class, strict=True):
        yield unit[0][1], np.array([log_prob + joint for log_prob, _, joint in unit])


def pair_probs(paths, joint):
    """Return p(class, state | the series), (time, class, state)."""
    weights = np.exp(joint - logsumexp(joint))
    return np.einsum("gp,ptk->tgk", weights, np.eye(paths.max() + 1)[paths])
