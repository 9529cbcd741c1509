"""Covariates on the chain against statsmodels, SciPy's optimiser and R's results."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import softmax
from statsmodels.discrete.discrete_model import MNLogit

import pm_mvhmm as mv
from tests.logit.known import KINDS, OPTIONS, panel, showing, truth
from tests.models import hide, random_covariates, simulate_with_covariates
from tests.oracles import plain_chain, plain_forward, scipy_log_densities, scipy_log_likelihood
from tests.r_fits import R_FITS, arguments_of, name_of, panel_of, parameters_of
from tests.results.known import fit_at


@pytest.mark.parametrize("reference", R_FITS, ids=name_of)
def test_each_fit_of_lmest_and_depmixs4_is_reproduced_and_found(reference):
    y, theirs = panel_of(reference), reference["log_likelihood"]
    params, arguments = parameters_of(reference, y), arguments_of(reference)
    assert float(fit_at(params, y).score().sum()) == pytest.approx(theirs, abs=1e-6)
    # ECM centres their parameters, and finds itself at a maximum.
    step = mv.fit(y, **arguments, init=params, tol=0, max_iter=1)
    assert -1e-6 < step.log_likelihood - theirs < 1e-3
    # The default tolerance stops at a gain of 1e-5 on 1,200 matrices, too soon to compare to 1e-6.
    fit = mv.fit(y, **arguments, tol=1e-12, **OPTIONS)
    assert fit.log_likelihood > theirs - 1e-6
    assert (fit.n_parameters, fit.status, fit.reason) == (
        reference["n_parameters"],
        "converged",
        "",
    )


def test_with_visible_states_each_row_is_a_multinomial_logit():
    drawn = simulate_with_covariates(truth(), 300, 6, 0)
    states, x = drawn["state"].to_numpy(), drawn["income"].to_numpy()
    named = {"transition_covariates": ["x"], "initial_covariates": ["x"]}
    params = mv.fit(showing(states, x=x), 3, "EII-II", **named, tol=1e-14, **OPTIONS).params

    def logit(outcomes, values):
        design = np.column_stack([np.ones(len(values)), values])
        return np.pad(MNLogit(outcomes, design).fit(disp=False).params, [(0, 0), (1, 0)])

    intercepts, slopes = logit(states[:, 0], x[:, 0] - x[:, 0].mean())
    assert_allclose(params["initial"], softmax(intercepts), atol=1e-7)
    assert_allclose(params["initial_slope"][0], slopes, atol=1e-7)
    for j in range(3):
        left = states[:, :-1] == j
        intercepts, slopes = logit(states[:, 1:][left], x[:, 1:][left] - x[:, 1:].mean())
        assert_allclose(params["transition"][j], softmax(intercepts), atol=1e-7)
        assert_allclose(params["transition_slope"][0, j], slopes - slopes[j], atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_general_optimiser_gains_nothing(kind):
    y = hide(panel(truth(KINDS[kind], spread=3.0), 90, 7), 0.1)
    y[::4, 4:] = np.nan
    fit = mv.fit(y, 3, **KINDS[kind], tol=1e-12, **OPTIONS)
    params, table = fit.params, scipy_log_densities(y, fit.params)
    names = [name for name in params if name.startswith(("initial", "transition"))]
    edges = np.cumsum([params[name].size for name in names])

    def loss(steps):
        moved = {}
        for name, step in zip(names, np.split(steps, edges), strict=False):
            step = step.reshape(params[name].shape)
            if name == "transition_slope" and kind == "entering":
                step = step[:, :1]
            moved[name] = params[name] + step if "slope" in name else params[name] * np.exp(step)
        return -plain_forward(table, *plain_chain(y, params.assign(moved))).sum()

    start = np.zeros(edges[-1])
    assert -loss(start) == pytest.approx(fit.log_likelihood, abs=1e-8)
    best = optimize.minimize(loss, start, method="BFGS", options={"maxiter": 3})
    assert loss(start) - best.fun < 1e-6


LAYOUTS = [*product(["income", "cycle", "size"], [(4, 40), (17, 6), (18, 6), (50, 3)])]
LAYOUTS += [("income", (1, 300)), ("cycle", (1, 300)), ("income", (50, 2))]


@pytest.mark.parametrize(("named", "shape"), LAYOUTS, ids=str)
def test_every_layout_of_blocks_has_the_textbook_likelihood(named, shape):
    start = truth({"transition_covariates": [named]})
    y = panel(truth({}), *shape)
    covariates = random_covariates(0, *shape, (2, 1))
    y = y.assign_coords(covariates).assign_coords(size=("unit", np.sin(np.arange(shape[0]))))
    y[1:2] = y[2::5, shape[1] // 2 :] = np.nan  # A unit without data is left out of the blocks.
    fit = mv.fit(
        y, 3, transition_covariates=[named], init=start, prior=mv.Prior(), tol=0, max_iter=4
    )
    assert_allclose(fit.log_likelihood, scipy_log_likelihood(y, fit.params).sum(), rtol=1e-11)


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["no prior", "prior"])
def test_a_covariates_units_and_origin_do_not_matter(prior):
    reference = next(each for each in R_FITS if each["n_parameters"] == 39)
    y, arguments = panel_of(reference), arguments_of(reference) | OPTIONS | {"prior": prior}
    fit = mv.fit(y, **arguments)
    for factor, shift in [(1e6, 0), (1e-6, 0), (1, 1e6)]:
        other = mv.fit(y.assign_coords(x=y["x"] * factor + shift), **arguments)
        assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4), factor
        assert other.status == "converged"
        slopes = (each.params["transition_slope"].to_numpy()[0] for each in (other, fit))
        assert_allclose(factor * next(slopes), next(slopes), atol=1e-3)


def test_a_large_panel_is_explored_in_windows_that_keep_their_covariates():
    params = truth(n_states=2, spread=2.0)
    y = panel(params, 300, 70)
    named = {"transition_covariates": ["income", "region"], "initial_covariates": ["income"]}
    best = mv.fit(y, 2, **named, init=params).log_likelihood
    assert mv.fit(y, 2, **named, **OPTIONS).log_likelihood == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("n_states", "theirs", "count"), [(2, -4916.660, 20), (3, -4694.293, 40)])
def test_a_real_panel_agrees_with_depmixs4(n_states, theirs, count):
    """Its figures are the best of four random starts, with depmixS4 1.5-1."""
    y = panel_of({"panel": "produc"})
    named = {"transition_covariates": ["x", "z"], "initial_covariates": ["x"]}
    fit = mv.fit(y, n_states, "VVI-II", **named, **OPTIONS)
    assert (fit.log_likelihood, fit.n_parameters) == (pytest.approx(theirs, abs=0.005), count)
