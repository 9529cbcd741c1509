"""`build_model`: the posterior that ECM maximises, under a prior that can be drawn from."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON
from tests.models import random_panel, random_params
from tests.objective import log_posterior

PRIOR = mv.Prior(2, 3, mean=0.5, mean_weight=0.3, volume_shape=3, volume_scale=2, shape_weight=2)

# Each of the 14 structures of the rows once, and so each of the 7 of the columns twice.
COVERING = [mv.STRUCTURES[7 * n + (3 * n + 1) % 7] for n in range(14)]
CASES = [
    *(
        pytest.param(code, "normal", 2, (3, 3), marks=() if code in COVERING else pytest.mark.slow)
        for code in mv.STRUCTURES
    ),
    ("VEV-EE", "t", 3, (2, 4)),
    ("EVE-VV", "contaminated", 2, (3, 2)),
    ("VVE-EV", "normal", 1, (2, 3)),
    ("VVV-VV", "normal", 2, (1, 1)),
]


def test_the_subset_covers_all_21_parts():
    assert len({part for code in COVERING for part in code.split("-")}) == 21


@pytest.mark.parametrize(("structure", "emission", "n_states", "shape"), CASES, ids=str)
@pytest.mark.slow  # The consistency suite ties the graph to ECM too.
def test_the_density_is_ecm_objective_and_is_flat_at_its_mode(structure, emission, n_states, shape):
    truth = {"n_states": n_states, "n_rows": shape[0], "n_cols": shape[1], "emission": emission}
    y, init = random_panel(missing=0.1, **truth), random_params(**truth)
    fit = mv.fit(
        y, n_states, structure, emission=emission, prior=PRIOR, init=init, tol=0, max_iter=500
    )
    model = mv.build_model(y, n_states, structure, emission=emission, prior=PRIOR)
    logp, values = model.logp(jacobian=False), model.value_vars
    params = model.replace_rvs_by_values([model[name] for name in fit.params])
    function = pytensor.function(values, [logp, *params, *pt.grad(logp, values)], mode=PYTHON)

    def at(point):
        logp, *rest = function(*point)
        params = fit.params.copy(data=dict(zip(fit.params, rest, strict=False)))
        return logp - log_posterior(y, params, structure, PRIOR), params, rest[len(params) :]

    forward = [model.rvs_to_transforms[rv] for rv in model.free_RVs]
    mode = pytensor.function(
        [],
        [
            chart.forward(pt.as_tensor(fit.params[rv.name].to_numpy()), *rv.owner.inputs)
            for rv, chart in zip(model.free_RVs, forward, strict=True)
        ],
        mode=PYTHON,
    )()
    constant, params, gradients = at(mode)
    for name in fit.params:
        assert_allclose(params[name], fit.params[name], atol=1e-9, err_msg=name)
    assert max(abs(gradient).max() for gradient in gradients) < 1e-4
    rng = np.random.default_rng(0)
    for _ in range(3):
        elsewhere, _, gradients = at([x + 0.5 * rng.normal(size=x.shape) for x in mode])
        assert_allclose(elsewhere, constant, atol=1e-7)
        assert max(abs(gradient).max() for gradient in gradients) > 1


def prior_draws(structure, emission="normal", n_draws=2000):
    model = mv.build_model(np.zeros((1, 1, 3, 4)), 2, structure, emission=emission, prior=PRIOR)
    variables = {rv.name: rv for rv in model.free_RVs}
    # One large batch is much quicker in Python than many draws.
    batches = {
        name: pm.distributions.shape_utils.change_dist_size(variables[name], n_draws, expand=True)
        for name in variables
    }
    return dict(
        zip(
            batches,
            pm.draw(list(batches.values()), random_seed=0, mode="FAST_COMPILE"),
            strict=True,
        )
    )


def scipy_shapes(letters, size, n_draws=2000):
    rng, alpha = np.random.default_rng(1), (size - 1) / 2 + PRIOR.shape_weight
    if letters in ("EE", "VV"):
        cov = np.linalg.inv(stats.wishart(2 * alpha, np.eye(size)).rvs(n_draws, rng))
    else:
        axes = np.eye(size) if letters[1] == "I" else stats.ortho_group(size).rvs(n_draws, rng)
        cov = axes / rng.dirichlet(np.full(size, alpha), (n_draws, 1)) @ axes.mT
    return cov / np.linalg.det(cov)[:, None, None] ** (1 / size)


@pytest.mark.parametrize("structure", ["VEV-VV", "EVE-EE", "VVI-EV"])
def test_covariances_are_drawn_from_the_documented_prior(structure):
    draws = prior_draws(structure)
    volume = np.linalg.det(draws["row_cov"]) ** (1 / 3)
    assert stats.kstest(volume[:, 1], stats.invgamma(3, scale=2).cdf).pvalue > 1e-3
    assert np.allclose(*volume.T) == (structure[0] == "E")
    sides = {
        structure[1:3]: draws["row_cov"] / volume[..., None, None],
        structure[4:]: draws["col_cov"],
    }
    for letters, shapes in sides.items():
        expected = scipy_shapes(letters, shapes.shape[-1])
        for i, j in [(0, 0), (-1, -1), (0, 1), (0, -1)]:
            assert stats.ks_2samp(shapes[:, 1, i, j], expected[:, i, j]).pvalue > 1e-4
        eigenvalues = np.sort(np.linalg.eigvalsh(shapes)).swapaxes(0, 1)
        assert np.allclose(*eigenvalues) == (letters[0] == "E")
        assert np.allclose(shapes[:, 0] @ shapes[:, 1], shapes[:, 1] @ shapes[:, 0]) == (
            letters[1] != "V"
        )


def test_tails_are_drawn_from_the_documented_prior():
    draws = prior_draws("EII-II", "t", 300) | prior_draws("EII-II", "contaminated", 300)
    for name, law, ends in [
        ("nu", stats.gamma(2, scale=10), [2.01, 100]),
        ("typical_prob", stats.beta(10, 2), [0.5, 1]),
        ("inflation", stats.invgamma(2, scale=15), [1, np.inf]),
    ]:
        low, high = law.cdf(ends)
        assert (
            stats.kstest((law.cdf(draws[name].ravel()) - low) / (high - low), "uniform").pvalue
            > 1e-3
        )


def test_prior_predictive_draws_have_the_labels_and_the_spread_of_the_prior():
    y = random_panel(0, 3, 2, 0.1).assign_coords(row=["F", "M"], time=[2019, 2020])
    with mv.build_model(y, 2, "VVV-II", emission="contaminated", prior=PRIOR):
        idata = pm.sample_prior_predictive(
            100, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
        )
    assert idata.prior_predictive["y"].shape == (1, 100, *y.shape)
    assert_array_equal(idata.prior["row_cov"]["row_aux"], ["F", "M"])
    assert_array_equal(idata.observed_data["y"], y)
    mean, row_cov = (idata.prior[name].to_numpy() for name in ("mean", "row_cov"))
    white = np.linalg.solve(np.linalg.cholesky(row_cov / PRIOR.mean_weight), mean - PRIOR.mean)
    assert stats.kstest(white.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n_states": 0}, ValueError, "at least 1"),
        ({"structure": "VEV-E"}, ValueError, "nearest codes"),
        ({"emission": "student"}, ValueError, "must be one of"),
        ({"prior": "flat"}, TypeError, "must be None or a Prior"),
        ({"y": np.full((2, 2, 2, 2), np.nan)}, ValueError, "missing"),
    ],
)
def test_bad_arguments_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        mv.build_model(**{"y": random_panel(), "n_states": 2} | change)
