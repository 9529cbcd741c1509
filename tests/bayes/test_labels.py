"""Labelled arguments give the answer of the same arguments in one order, or an error."""

import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON, evaluate
from tests.models import random_panel, random_params
from tests.oracles import scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS, COLS = ["men", "women"], ["young", "middle", "old"]
# As many units as times, so that no check of shapes can tell the two apart.
Y = random_panel(0, 3, 3, 0.1, spread=0.5).assign_coords(
    unit=list("abc"), time=[2001, 2002, 2003], row=ROWS, col=COLS
)
PARAMS = random_params(emission="t", spread=0.5).assign_coords(
    row=ROWS, row_aux=ROWS, col=COLS, col_aux=COLS
)
EXPECTED = scipy_log_likelihood(Y, PARAMS)
BY_UNIT, BY_TIME = (xr.DataArray([-1.0, 0, 2], {dim: Y[dim]}) for dim in ("unit", "time"))


def flipped(labelled, *dims):
    return labelled.isel(dict.fromkeys(dims, slice(None, None, -1)))


def model_of(observed, params, coords=None, **options):
    with pm.Model(coords=coords) as model:
        mv.MatrixNormalHMM("y", **params, observed=observed, **options)
    return model


def logp_of(*arguments, **options):
    return pytensor.function([], model_of(*arguments, **options).logp(sum=False), mode=PYTHON)()[0]


def one_draw(params):
    return params.expand_dims(chain=[0], draw=[0])


@pytest.mark.parametrize("dim", PARAMS.dims)
def test_any_dim_of_the_parameters_may_come_in_another_order(dim):
    assert_allclose(logp_of(Y, flipped(PARAMS, dim)), EXPECTED)
    for name in [name for name in PARAMS if dim in PARAMS[name].dims]:
        assert_allclose(logp_of(Y, {**PARAMS, name: flipped(PARAMS[name], dim)}), EXPECTED)


def test_a_bare_distribution_follows_the_order_of_its_mean():
    mixed = {**flipped(PARAMS, "state", "row", "col_aux"), "mean": PARAMS["mean"]}
    logp = pm.logp(mv.MatrixNormalHMM.dist(**mixed, n_times=3), Y.to_numpy())
    assert_allclose(evaluate(logp), EXPECTED)


def test_units_and_times_are_matched_by_label():
    params = {**PARAMS, "mean": flipped(PARAMS["mean"] + BY_UNIT + BY_TIME, "unit", "time")}
    y = Y + BY_UNIT + BY_TIME
    assert_allclose(logp_of(y, params, time_varying="mean"), EXPECTED)
    assert_allclose(logp_of(y[1:], params, time_varying="mean"), EXPECTED[1:])
    with pytest.raises(ValueError, match="time labels that `mean` does not know: 2004"):
        logp_of(y.assign_coords(time=y.time + 1), params, time_varying="mean")


def test_a_parameter_by_unit_alone_is_shared_by_the_states():
    nu = xr.DataArray([4.0, 9.0], {"unit": Y.unit[:2]})  # As many units as states.
    expected = [
        scipy_log_likelihood(Y, PARAMS.assign(nu=xr.full_like(PARAMS["nu"], own)))[unit]
        for unit, own in enumerate(nu.to_numpy())
    ]
    assert_allclose(logp_of(Y[:2], {**PARAMS, "nu": nu}), expected)


def test_times_and_units_are_never_taken_for_each_other():
    with pytest.raises(ValueError, match="Pass time_varying='mean'"):
        model_of(Y, {**PARAMS, "mean": PARAMS["mean"] + BY_TIME})
    with pytest.raises(ValueError, match="have no times"):
        model_of(Y, {**PARAMS, "mean": PARAMS["mean"] + BY_UNIT}, time_varying="mean")
    y = Y.transpose("time", ...)
    with pytest.raises(ValueError, match="`dims` must be in the order"):
        model_of(y, PARAMS, dict(y.indexes), dims=y.dims)


@pytest.mark.parametrize("observed", [Y, flipped(Y, "col")])
def test_the_data_stay_under_the_models_labels(observed):
    labelled = flipped(Y, "col")
    model = model_of(observed, PARAMS, dict(labelled.indexes), dims=Y.dims)
    assert_array_equal(model.rvs_to_values[model["y"]].data, labelled)
    assert_allclose(logp_of(observed, PARAMS, dict(labelled.indexes), dims=Y.dims), EXPECTED)


def test_coords_in_another_order_than_the_units_get_a_warning():
    with pytest.warns(UserWarning, match="along unit will be mislabelled"):
        model_of(Y, PARAMS, dict(flipped(Y, "unit").indexes), dims=Y.dims)


@pytest.mark.parametrize("ids", [[2, 1, 0], [3, 2, 1]])
def test_a_posterior_is_matched_to_numbered_units_by_label(ids):
    expected = mv.posterior_state_probs(one_draw(PARAMS), Y)
    posterior = one_draw(PARAMS.assign(mean=PARAMS["mean"] + BY_UNIT)).assign_coords(unit=ids)
    y = (Y + BY_UNIT).assign_coords(unit=ids)
    assert_allclose(mv.posterior_state_probs(posterior, y.sortby("unit")), expected[::-1])
    assert_allclose(mv.posterior_state_probs(posterior, y.to_numpy()), expected)


def test_a_posterior_is_matched_to_the_times_by_label():
    posterior, y = one_draw(PARAMS.assign(mean=PARAMS["mean"] + BY_TIME)), Y + BY_TIME
    expected = mv.posterior_state_probs(one_draw(PARAMS), Y[:, 1:])
    assert_allclose(mv.posterior_state_probs(posterior, y[:, 1:]), expected)
    with pytest.raises(ValueError, match="does not know: 2004"):
        mv.posterior_state_probs(posterior, y.assign_coords(time=y.time + 1))


def test_a_posterior_may_have_its_states_reordered_on_one_axis():
    posterior = one_draw(PARAMS)
    swapped = flipped(posterior, "state")
    assert_allclose(
        mv.posterior_state_probs(swapped, Y), mv.posterior_state_probs(posterior, Y)[..., ::-1]
    )
    fit = mv.fit(random_panel().assign_coords(row=ROWS, col=COLS), 2, emission="t", init=PARAMS)
    xr.testing.assert_allclose(*(fit.forecast(2, posterior=each) for each in (swapped, posterior)))


def test_replicas_use_the_draws_though_their_labels_became_text():
    cols = pd.period_range("2003Q1", periods=3, freq="Q")
    y = random_panel().assign_coords(col=cols)
    params = random_params().assign_coords(col=cols.astype(str), col_aux=cols.astype(str))
    posterior = one_draw(params.assign(mean=params["mean"] + 1000))
    with mv.build_model(y, 2):
        replicas = pm.sample_posterior_predictive(posterior, random_seed=0, progressbar=False)
    assert_allclose(replicas.posterior_predictive["y"] - y, 1000, atol=30)
    assert (replicas.posterior_predictive["y"] - y).size == y.size
