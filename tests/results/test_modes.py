"""The modes that a posterior's draws lie about."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.model.priors import scale_prior
from pm_mvhmm.results.modes import find_modes, warn_of_other_modes


def test_each_mode_has_its_height_and_its_share():
    # Two states for three levels: either the lower two are merged, or the upper two.
    rng = np.random.default_rng(0)
    y = rng.normal(size=(30, 6, 2, 2)) + np.repeat([0, 3, 6.2], 10)[:, None, None, None]
    first = mv.fit(y, 2, "EII-II", prior=mv.Prior(), random_seed=0)
    start = first.params.assign(mean=6.2 - first.params["mean"])
    second = mv.fit(y, 2, "EII-II", prior=mv.Prior(), init=start)
    draws = xr.concat([first.params] * 3 + [second.params], "draw").expand_dims("chain")
    draws["mean"] = draws["mean"] + rng.normal(0, 0.05, draws["mean"].shape)

    fitted = first._fitted
    modes = find_modes(fitted, draws, fitted.params, scale_prior(mv.Prior(), fitted.scored))
    assert_allclose(modes["share"], [0.75, 0.25])
    assert_allclose(modes["log_posterior"], [first.trace[-1], second.trace[-1]], atol=1e-3)
    assert_allclose(modes["mean"][1], second.params["mean"], atol=1e-3)
    gap = first.trace[-1] - second.trace[-1]
    with pytest.warns(UserWarning, match=rf"2 modes.* 75% .* is {gap:.1f} lower holds 25\.0%"):
        warn_of_other_modes(modes, is_own_model=False)
