"""Every result that reads a chain with covariates, against a sum over all paths."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import softmax

import pm_mvhmm as mv
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.results import evaluation
from tests.logit.known import BOTH, KINDS, OPTIONS, known_fit, panel, truth
from tests.models import DATA, random_covariates, simulate_with_covariates
from tests.oracles import enumerate_paths, plain_chain, scipy_log_densities, scipy_log_likelihood
from tests.results.known import fit_at


def all_paths(fit, y):
    """Yield each unit's paths, and their probabilities given its series."""
    for unit in zip(scipy_log_densities(y, fit.params), *plain_chain(y, fit.params), strict=True):
        paths, joint = enumerate_paths(*unit)
        yield paths, softmax(joint)


def enumerated_probs(fit, y):
    return np.array([np.tensordot(p, np.eye(3)[paths], 1) for paths, p in all_paths(fit, y)])


def hidden_from(y, time):
    return y.where(xr.DataArray(np.arange(y.sizes["time"]) < time, dims="time"))


def future_of(y, fit, first):
    """Return the covariates that change with time, from the time at position `first` on."""
    names = [name for name in fit.transition_covariates if "time" in y[name].dims]
    return {name: y[name][..., first:].drop_vars("time").rename(time="step") for name in names}


@pytest.fixture(params=KINDS)
def fit(request, monkeypatch):
    # Units are taken two at a time, as a large panel's would be in thousands.
    monkeypatch.setattr(evaluation.batches, "__defaults__", (110,))
    return known_fit(KINDS[request.param])


def test_states_paths_and_switches(fit):
    y, found = fit.y, list(all_paths(fit, fit.y))
    assert_allclose(fit.state_probs(), enumerated_probs(fit, y), atol=1e-12)
    assert_array_equal(fit.decode(), [paths[p.argmax()] for paths, p in found])
    expected = sum(p @ (np.diff(paths) != 0) for paths, p in found)
    assert_allclose(fit.switches()["expected"], expected)
    for kind, seen in (("filtered", 4), ("predicted", 3)):
        expected = enumerated_probs(fit, hidden_from(y, seen))[:, 3]
        assert_allclose(fit.state_probs(kind=kind)[:, 3], expected)
    assert_allclose(fit.predictive_score().sum("time"), scipy_log_likelihood(y, fit.params))


def test_transition_probs_are_those_of_the_move_into_each_time(fit):
    probs = fit.transition_probs()
    assert probs.dims == ("unit", "time", "state", "next_state")
    assert_array_equal(probs["time"], fit.y["time"])
    assert_allclose(probs[:, 1:], plain_chain(fit.y, fit.params)[1])
    xr.testing.assert_allclose(fit.transition_probs(fit.y[2:4, 2:]), probs[2:4, 2:])


def test_a_constant_chain_has_one_matrix_everywhere():
    fit = known_fit({}, lags=1)
    assert fit.transition_probs().shape == (5, 4, 3, 3)
    assert (fit.transition_probs() == fit.params["transition"]).all()


def test_a_forecast_takes_each_steps_covariates_for_the_move_into_it(fit):
    y = fit.y
    forecast = fit.forecast(3, y[:, :2], covariates=future_of(y, fit, 2))
    expected = enumerated_probs(fit, hidden_from(y, 2))[:, 2:]
    assert_allclose(forecast["state_probs"], expected)
    assert_allclose(forecast["mean"], np.tensordot(expected, fit.params["mean"], 1))
    assert_allclose(forecast["mean"], fit.impute(hidden_from(y, 2))["mean"][:, 2:])


def test_a_forecast_mixes_the_draws_of_a_posterior():
    fit = known_fit()
    draws = [fit.params, fit.params.assign(transition_slope=-fit.params["transition_slope"])]
    posterior, future = xr.concat(draws, "draw").expand_dims("chain"), {"income": [2.0, -1.0]}
    each = [fit_at(draw, fit.y).forecast(2, covariates=future)["state_probs"] for draw in draws]
    mixed = fit.forecast(2, covariates=future, posterior=posterior)["state_probs"]
    assert_allclose(mixed, sum(each) / 2)
    with pytest.raises(ValueError, match="'initial_slope', 'transition_slope', which this fit's"):
        known_fit({}).forecast(1, posterior=posterior)


@pytest.mark.parametrize("seen", [1, 3], ids=["before the chain starts", "later"])
def test_simulated_paths_follow_the_future_covariates(seen):
    fit = known_fit(n_times=6, lags=1, spread=3.0)
    y, params = fit.y, fit.params
    params["lag_slope"][:] = 0  # The states then tell the exact mean.
    fit = fit_at(params, y)
    forecast = fit.forecast(6 - seen, y[:, :seen], covariates=future_of(y, fit, seen))
    unseen = hidden_from(y, seen).copy()
    expected = enumerated_probs(fit, unseen)[:, seen - 1 :]
    assert_allclose(forecast["state_probs"], expected)
    error = (forecast["mean"] - np.tensordot(expected, params["mean"], 1)) / forecast["sd"]
    assert abs(error).max() < 4 / np.sqrt(2048)


def test_a_forecast_needs_only_the_covariates_of_its_moves():
    fit = known_fit(
        {"transition_covariates": ["cycle", "region"], "initial_covariates": ["income"]}
    )
    with pytest.raises(ValueError, match="needs values of 'cycle'"):
        fit.forecast(2)
    with pytest.raises(ValueError, match="'cycle' is missing at step 2"):
        fit.forecast(2, covariates={"cycle": [0, np.nan]})
    with pytest.raises(ValueError, match="'region' is 'west', a level that the fit never saw"):
        fit.forecast(2, covariates={"cycle": 0, "region": "west"})
    plain = fit.forecast(2, covariates={"cycle": 1})
    xr.testing.assert_identical(fit.forecast(2, covariates={"cycle": 1, "income": 5}), plain)


def test_a_forecast_says_when_it_steps_through_padding_at_the_average():
    fit = known_fit()
    y = fit.y
    y[1, 3:] = y["income"].values[1, 3:] = np.nan
    with pytest.warns(UserWarning, match="'income' is missing at unit 1, time 3, .* average"):
        forecast = fit.forecast(1, y, covariates={"income": 0})
    y["income"].values[1, 3:] = 0
    xr.testing.assert_allclose(forecast, fit.forecast(1, y, covariates={"income": 0}))


@pytest.mark.parametrize("lags", [0, 1])
def test_simulated_states_move_with_the_covariates_of_their_own_time(lags):
    params = truth(lags=lags)
    drawn = simulate_with_covariates(params, 6000, 4 + lags, 0)
    states, (initial, moves) = drawn["state"].to_numpy()[:, lags:], plain_chain(drawn["y"], params)
    probs = np.take_along_axis(moves, states[:, :-1, None, None], 2)[:, :, 0]
    probs = np.concatenate([initial[:, None], probs], axis=1)
    # Each outcome less its probability has a mean of 0, whatever the covariate.
    for weights in (1, drawn["income"].to_numpy()[:, lags:, None]):
        errors = (np.eye(3)[states] - probs) * weights
        assert abs(errors.mean(axis=0) / errors.std(axis=0)).max() < 4 / np.sqrt(6000)


def test_a_simulation_needs_each_covariate_only_where_it_is_read():
    params = truth({"transition_covariates": ["cycle"], "initial_covariates": ["income"]})
    given = random_covariates(0, 4, 3, (2, 1))
    given["cycle"][0] = given["income"][:, 1:] = np.nan
    assert mv.simulate(params, 4, 3, covariates=given)["y"].notnull().all()
    given["cycle"][2] = np.nan
    with pytest.raises(ValueError, match="'cycle' is missing at time 2"):
        mv.simulate(params, 4, 3, covariates=given)


@pytest.mark.parametrize("order", [[1, 2, 0], [2, 1, 0]], ids=str)
def test_renumbered_states_keep_their_references(order):
    fit = known_fit()
    params = read_parameters(fit.params).reordered(np.array(order))
    assert not params["initial_slope"][:, 0].any()
    assert not params["transition_slope"].diagonal(axis1=1, axis2=2).any()
    moved = fit.params.assign({name: (fit.params[name].dims, x) for name, x in params.items()})
    assert_allclose(fit_at(moved, fit.y).state_probs(), fit.state_probs()[..., order])


@pytest.mark.parametrize("prior", [None, mv.Prior(log_odds_scale=0.3)], ids=["no prior", "prior"])
def test_a_fit_does_not_depend_on_how_its_start_is_numbered(prior):
    named = BOTH | {
        "transition_covariates": {"income": "next_state", "cycle": ("state", "next_state")}
    }
    params = truth(named, spread=3.0)
    y, swapped = panel(params, 100, 6), params.isel(state=[2, 0, 1], next_state=[2, 0, 1])
    fits = [mv.fit(y, 3, **named, prior=prior, init=p, tol=1e-14) for p in (params, swapped)]
    xr.testing.assert_allclose(*(each.params for each in fits), atol=1e-5)
    entering = fits[1].params["transition_slope"].to_numpy()[0]
    assert_allclose(entering, entering[0] - entering[0][:, None], atol=1e-12)


def test_icl_has_the_entropy_of_the_paths():
    y = panel(truth(), 40, 4)
    fit = mv.fit(y, 3, **BOTH, prior=mv.Prior(), **OPTIONS)
    entropy = -sum(p @ np.log(p) for _, p in all_paths(fit, y))
    assert (fit.icl - fit.bic) / 2 == pytest.approx(entropy)


def test_the_sample_of_version_3_opens():
    selection = mv.load(DATA / "format_3_selection.nc")
    assert (len(selection.table), selection.prior) == (4, mv.Prior(log_odds_scale=1))
    for row in selection.table.itertuples():
        fit = selection.get(row.n_states, row.structure, lags=row.lags)
        assert fit.transition_covariates == {
            "income": ["next_state"],
            "region": ["state", "next_state"],
        }
        assert fit.initial_covariates == ["income"]
        expected = scipy_log_likelihood(fit.y[:, 1 - fit.lags :], fit.params)
        assert_allclose([fit.score().sum(), expected.sum()], row.log_likelihood)


def test_a_forecast_refuses_a_new_level_in_the_padding_and_warns_of_an_unknown_start():
    fit = known_fit()
    y = fit.y.assign_coords(region=fit.y["region"].broadcast_like(fit.y["income"]).copy().variable)
    y[1, 3:], y["region"].values[1, 3:] = np.nan, "East"
    assert np.isfinite(fit.score(y)).all()
    with pytest.raises(ValueError, match="'region' is 'East' at unit 1, time 3, a level"):
        fit.forecast(1, y, covariates={"income": 0, "region": "east"})
    fit = known_fit(KINDS["first state"])
    y = fit.y
    y[2] = y["income"].values[2] = np.nan
    with pytest.warns(UserWarning, match="'income' is missing at unit 2, time 0"):
        fit.forecast(1, y)


def test_a_fit_from_a_selection_imputes_times_at_which_it_had_no_covariates():
    y = panel(truth(n_states=2, spread=3.0), 30, 6)
    y["income"].values[:, 0] = np.nan
    options = {"lags": [0, 1], "prior": mv.Prior(), "progressbar": False}
    fit = mv.select(y, 2, "EII-II", **BOTH, **options, **OPTIONS).get(2, "EII-II", lags=0)
    with pytest.warns(UserWarning, match="'income' is missing at unit 0, time 0, .* average"):
        assert fit.impute()["mean"].notnull().all()
    y["income"].values[4, 3] = np.nan
    with pytest.raises(ValueError, match="'income' is missing at unit 4, time 3"):
        fit.impute(y)
