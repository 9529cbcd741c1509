"""The advice on searches, covariates and forecasts works on simulated panels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.advice.following import warned
from tests.logit.known import showing
from tests.models import two_states


def fit(y, n_states=2, **options):
    return mv.fit(y, n_states, "EII-II", random_seed=0, n_jobs=1, **options)


def select(y, n_states, **options):
    return mv.select(y, n_states, "EII-II", random_seed=0, n_jobs=1, progressbar=False, **options)


def normals(seed, shape=(60, 10)):
    return np.random.default_rng([seed, 9]).normal(size=shape)


def test_more_iterations_let_a_fit_and_a_selection_converge():
    y = two_states(apart=1)
    with warned("did not converge in max_iter=2 .* Raise `max_iter`"):
        early = fit(y, max_iter=2)
    assert fit(y, max_iter=500).log_likelihood > early.log_likelihood
    with warned("models did not converge .* Raise `max_iter`"):
        select(y, [1, 2, 3], max_iter=2)
    assert set(select(y, [1, 2, 3], max_iter=5000).table["status"]) == {"converged"}


@pytest.mark.parametrize(("n_states", "edge"), [([1, 2], "most"), ([3, 4], "fewest")])
def test_a_wider_range_holds_the_true_number_of_states(n_states, edge):
    with warned(f"the {edge} that were tried.*widen `n_states`"):
        select(two_states(), n_states)
    assert select(two_states(), [1, 2, 3, 4]).best.n_states == 2


def test_zeros_that_were_not_meant_are_freed():
    y = two_states()
    params = fit(y).params
    ruled_out = params["transition"].copy(data=[[0.9, 0.1], [0, 1]])
    with warned("has zeros in `transition`.*replace them by 1e-12, or fit without `init`"):
        fit(y, init=params.assign(transition=ruled_out))
    for cured in (fit(y, init=params.assign(transition=ruled_out.clip(1e-12))), fit(y)):
        assert_allclose(cured.params["transition"], [[0.85, 0.15], [0.15, 0.85]], atol=0.05)


def test_a_priors_mean_is_matched_by_label_once_its_dims_are_renamed():
    y = two_states()
    mean = xr.DataArray([[5.0] * 3, [-5.0] * 3], {"sex": [1, 0], "age": [0, 1, 2]})
    with warned("read by position.*rename them to 'row' and 'col'"):
        mv.Prior(mean=mean)
    prior = mv.Prior(mean=mean.rename(sex="row", age="col"), mean_weight=1e6, volume_scale=1)
    found = fit(y / 100 + mean.rename(sex="row", age="col"), 1, prior=prior)
    assert_allclose(found.params["mean"].sel(row=1), 5, atol=0.01)


def test_a_slope_that_one_state_cannot_measure_is_shared():
    is_high = np.broadcast_to(np.arange(60)[:, None] < 30, (60, 10))
    law = is_high & (np.arange(10) > 4)
    y = showing(is_high, law=law) + 2 * law[..., None, None]
    with warned(r"hardly varies within a state.*share the slope.*\['row', 'col'\]\}\.$"):
        fit(y, covariates=["law"])
    assert_allclose(fit(y, covariates={"law": ["row", "col"]}).params["slope"], 2, atol=0.3)


def driven(rule, n_states=2):
    """Return a panel whose next state is `rule` of the last, of x and z, and of a uniform draw."""
    x, z = normals(0), normals(1)
    states = np.random.default_rng(0).integers(n_states, size=x.shape)
    for t in range(1, x.shape[1]):
        states[:, t] = rule(states[:, t - 1], x[:, t], z[:, t], states[:, t])
    return showing(states, x=x, z=z)


# The rule, its covariates, the number of states, and whether effects on entering are measured.
UNMEASURED = {
    "one move": (lambda last, x, z, drawn: np.where(last == 0, x > 0, drawn), ["x"], 2, True),
    "a difference": (lambda last, x, z, drawn: np.where(last, drawn, x > z), ["x", "z"], 2, True),
    "never": (lambda last, x, z, drawn: np.where(last + drawn, drawn, 1), ["x", "z"], 3, True),
    "both": (lambda last, x, z, drawn: np.where(last == 0, x > 0, drawn), ["x", "z"], 3, True),
    "every move": (lambda last, x, z, drawn: x > 0, ["x"], 2, False),
}


@pytest.mark.parametrize("case", UNMEASURED)
def test_slopes_of_the_chain_get_only_the_remedies_that_work(case):
    rule, by_move, n_states, entering_works = UNMEASURED[case]
    y = driven(rule, n_states)
    with warned(r"slopes that cannot be estimated.*Pass prior=Prior\(\)") as messages:
        fit(y, n_states, transition_covariates=by_move)
    cured = fit(y, n_states, transition_covariates=by_move, prior=mv.Prior())
    assert abs(cured.params["transition_slope"]).max() < 15

    entering = {name: ["next_state"] for name in by_move}
    assert (f"transition_covariates={entering}" in messages[0]) == entering_works
    if entering_works:
        cured = fit(y, n_states, transition_covariates=entering)
        assert abs(cured.params["transition_slope"]).max() < 3
    else:
        with warned("slopes that cannot be estimated"):
            fit(y, n_states, transition_covariates=entering)


def test_a_prior_bounds_a_slope_on_the_first_state():
    y = driven(lambda last, x, z, drawn: drawn)
    y = y.assign_coords(first=("unit", (y[:, 0, 0, 0] > 10).to_numpy()))
    with warned(r"'first' on starting in state 1.* Pass prior=Prior\(\)\.$"):
        fit(y, initial_covariates=["first"])
    cured = fit(y, initial_covariates=["first"], prior=mv.Prior())
    assert 3 < cured.params["initial_slope"][0, 1] < 15


def test_a_covariate_with_extreme_values_is_corrected_or_logged():
    x = 3 * normals(0)
    y = showing(x > 3 * np.random.default_rng(0).logistic(size=x.shape), x=x)
    options = {"transition_covariates": {"x": ["next_state"]}}
    coded = y["x"].where((y["unit"] != 3) | (y["time"] != 4), 87654)
    for spoilt, mended in (
        (coded, coded.where(coded != 87654, 0)),
        (np.exp(y["x"]), np.log(np.exp(y["x"]))),
    ):
        with warned("far beyond its other values.*by a real value, or else take a log"):
            fit(y.assign_coords(x=spoilt.variable), **options)
        cured = fit(y.assign_coords(x=mended.variable), **options)
        assert_allclose(cured.params["transition_slope"][0, 0, 1], 1 / 3, atol=0.1)


def test_a_covariate_that_a_result_needs_is_filled_in():
    x = normals(0)
    complete = showing(np.zeros(x.shape), x=x) + 2 * x[..., None, None]
    found = fit(complete, 1, covariates=["x"])
    y = complete.copy(deep=True)
    y[0, -1] = y["x"][0, -1] = np.nan
    with warned("it is taken at its average.*Fill in the covariate"):
        found.impute(y)
    y["x"][0, -1] = 3
    assert_allclose(found.impute(y)["mean"][0, -1], 6, atol=0.3)


def test_a_covariate_that_the_chain_needs_is_filled_in():
    x = normals(0)
    y = showing(2 * x > np.random.default_rng(0).logistic(size=x.shape), x=x)
    found = fit(y, transition_covariates=["x"])
    y[0, -1] = y["x"][0, -1] = np.nan
    with warned("'x' is missing at unit 0, time 9.*Fill it in"):
        found.impute(y)
    y["x"][0, -1] = 4
    assert_allclose(found.impute(y)["mean"][0, -1], 20, atol=0.5)


def test_explosive_growth_is_forecast_from_its_logarithm():
    times = np.arange(30)
    logs = 0.1 * times + 0.01 * normals(0, (20, 30))
    y = xr.DataArray(np.exp(logs)[..., None, None], dims=("unit", "time", "row", "col"))
    with warned("are explosive.*differences, or a trend as a covariate, after taking logarithms"):
        fit(y, 1, lags=1).forecast(10)
    # Without the logarithm, the differences grow just as fast.
    with warned("are explosive"):
        fit(y.diff("time"), 1, lags=1).forecast(10)

    growth = fit(np.log(y).diff("time"), 1, lags=1).forecast(10)
    assert_allclose(growth["mean"][:, -1], 0.1, atol=0.01)
    trended = fit(np.log(y).assign_coords(trend=("time", times)), 1, lags=1, covariates=["trend"])
    level = trended.forecast(10, covariates={"trend": list(range(30, 40))})
    assert_allclose(level["mean"][:, -1], 3.9, atol=0.01)
