"""The states given a posterior, against enumeration."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import softmax

import pm_mvhmm as mv
from pm_mvhmm.support.versions import arviz_container
from tests.models import EMISSIONS, random_panel, random_params
from tests.oracles import enumerate_paths, enumerated_posterior, scipy_log_densities

Y = random_panel(0, 2, 3, 0.2, spread=0.3).assign_coords(unit=["b", "a"])


def container(draws, **groups):
    posterior = xr.concat(draws, "draw").expand_dims("chain")
    groups = {"posterior": posterior, "observed_data": Y.to_dataset(name="y")} | groups
    return arviz_container(xr.DataTree.from_dict(groups))


def chain_of(params, unit):
    return (
        scipy_log_densities(Y, params)[unit],
        params["initial"].values,
        params["transition"].values,
    )


@pytest.mark.parametrize("emission", EMISSIONS)
def test_probabilities_are_averaged_over_the_draws(emission):
    draws = [random_params(seed, emission=emission, spread=0.3) for seed in range(3)]
    for draw in draws:  # A wide state and a narrow one, so that the draws agree on their numbers.
        draw["row_cov"][1] *= 10
    probs = mv.posterior_state_probs(container(draws))
    expected = [[enumerated_posterior(*chain_of(draw, u))[1] for u in range(2)] for draw in draws]
    assert probs.dims == ("unit", "time", "state")
    assert_array_equal(probs["unit"], ["b", "a"])
    assert_allclose(probs, np.mean(expected, axis=0))


def test_paths_are_joint_draws():
    params = random_params(spread=0.3)
    idata = container([params] * 1000)
    paths = mv.sample_states(idata, random_seed=0)
    assert paths.dims == ("chain", "draw", "unit", "time")
    assert_array_equal(paths, mv.sample_states(idata, Y.to_numpy(), random_seed=0))
    for unit in range(2):
        counts = np.bincount(paths[0, :, unit].to_numpy() @ [4, 2, 1], minlength=8)
        probs = softmax(enumerate_paths(*chain_of(params, unit))[1])
        assert (
            min(stats.binomtest(n, 1000, p).pvalue for n, p in zip(counts, probs, strict=True))
            > 1e-4
        )


def test_the_chain_and_the_means_may_vary_by_unit_and_time():
    params, rng = random_params(spread=0.3), np.random.default_rng(0)
    initial, transition = rng.dirichlet([1, 1], 2), rng.dirichlet([1, 1], (2, 2, 2))
    shift = rng.normal(size=(3, 2))
    varying = params.assign(
        initial=(("unit", "state"), initial),
        transition=(("unit", "step", "state", "next_state"), transition),
        mean=params["mean"] + xr.DataArray(shift, dims=("time", "state")),
    ).assign_coords(unit=["b", "a"])
    tables = [scipy_log_densities(Y - shift[:, k, None, None], params)[..., k] for k in range(2)]
    expected = [
        enumerated_posterior(*own)[1]
        for own in zip(np.stack(tables, -1), initial, transition, strict=True)
    ]
    assert_allclose(mv.posterior_state_probs(container([varying])), expected)
    assert_allclose(
        mv.posterior_state_probs(container([varying]), Y.isel(unit=[1, 0])), expected[::-1]
    )
    with pytest.raises(ValueError, match="do not fit a panel of 2 units and 2 times"):
        mv.posterior_state_probs(container([varying]), Y[:, :2])
    with pytest.raises(ValueError, match="does not know: 'c'"):
        mv.posterior_state_probs(container([varying]), Y.assign_coords(unit=["a", "c"]))


@pytest.mark.parametrize("function", [mv.posterior_state_probs, mv.sample_states])
def test_what_is_lacking_is_named(function):
    params = random_params()
    with pytest.raises(TypeError, match="posterior group"):
        function(params)
    with pytest.raises(ValueError, match="lacks 'col_cov'"):
        function(container([params.drop_vars("col_cov")]))
    with pytest.raises(ValueError, match="needs `mean`"):
        function(container([params.rename(mean="mu")]))
    with pytest.raises(ValueError, match="pass the panel as `y`"):
        function(container([params], observed_data=Y.to_dataset(name="rates")))
