"""Whole chains over the classes, of the compiled posterior and of a user's model."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from tests.classes.known import truth


@pytest.mark.slow
@pytest.mark.parametrize("is_own", [False, True])
def test_nuts_mixes_over_classes(is_own):
    params = truth(n_classes=3, apart=2.0)
    y = mv.simulate(params, 40, 6, random_seed=0)["y"]
    fit = mv.fit(y, 2, "VVI-EE", n_classes=3, prior=mv.Prior(), init=params)
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit)
    idata = mv.sample(
        fit, model=model if is_own else None, chains=2, random_seed=0, progressbar=False
    )
    assert max(az.rhat(idata)[name].max() for name in ("class_prob", "class_level", "mean")) < 1.02
    assert not idata.sample_stats["diverging"].any()
    table = fit.summary(idata).filter(like="class_prob", axis=0)
    counts = 1.5 + fit.class_probs().sum("unit").to_numpy()
    assert_allclose(table["se"], np.sqrt(stats.dirichlet(counts).var()), rtol=0.15)
    assert_allclose(mv.posterior_state_probs(idata), fit.state_probs(posterior=idata), atol=1e-9)
