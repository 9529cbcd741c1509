"""Every entry point matches labels by one rule."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.bayes.graphs import PYTHON
from tests.models import random_panel, random_params
from tests.results.known import fit_at

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y, PARAMS = random_panel(spread=0.5), random_params(spread=0.5)
ONE_STEP = {"tol": 0, "max_iter": 1}
SAME, SHUFFLED = [0, 1, 2], [2, 0, 1]


def named(labelled, labels):
    """Give the columns these labels, or none."""
    dims = [dim for dim in ("col", "col_aux") if dim in labelled.dims]
    bare = labelled.drop_vars(dims)
    return bare if labels is None else bare.assign_coords({dim: (dim, labels) for dim in dims})


def one_draw(params):
    return params.expand_dims(chain=[0], draw=[0])


def fit_of(params):
    return fit_at(PARAMS, named(Y, params.indexes.get("col")))


def by_init(params, y):
    return mv.fit(y, 2, init=params, **ONE_STEP).log_likelihood


def by_prior(params, y):
    prior = mv.Prior(mean=params["mean"][0], mean_weight=50)
    return mv.fit(y, 1, prior=prior, search="paper", n_jobs=1, random_seed=0).log_likelihood


def by_score(params, y):
    return fit_of(params).score(y)


def by_plot(params, y):
    return mv.plot_switches(fit_of(params), y, ax=Figure().subplots()).lines[0].get_ydata()


def by_forecast(params, y):
    forecast = fit_at(PARAMS, y).forecast(1, quantiles=(), posterior=one_draw(params))
    return np.sort(forecast["state_probs"])  # Its states are matched to those of `PARAMS`.


def by_posterior(params, y):
    return mv.posterior_state_probs(one_draw(params), y)


def by_distribution(params, y):
    with pm.Model() as model:
        mv.MatrixNormalHMM("y", **params, observed=y)
    return pytensor.function([], model.logp(sum=False), mode=PYTHON)()[0]


ENTRIES = [by_init, by_prior, by_score, by_plot, by_forecast, by_posterior, by_distribution]
TEXT, AGES = ["young", "middle", "old"], pd.interval_range(0, 3)
QUARTERS = pd.period_range("2003Q1", periods=3, freq="Q")


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("of_params", "of_y", "order"),
    [
        (TEXT, ["old", "young", "middle"], SHUFFLED),
        ([0, 1, 2], [2, 0, 1], SHUFFLED),
        ([0, 1, 2], ["2", "0", "1"], SHUFFLED),
        (QUARTERS.astype(str), QUARTERS[SHUFFLED], SHUFFLED),
        ([0, 1, 2], TEXT, SAME),
        (TEXT, [0, 1, 2], SAME),
        ([0, 1, 2], [30, 20, 10], SAME),
        (AGES, [0, 1, 2], SAME),
        ([0, 1, 2], AGES, SAME),
        (None, TEXT, SAME),
        (TEXT, None, SAME),
    ],
    ids=range(11),
)
def test_labels_are_matched_by_label_or_else_by_position(entry, of_params, of_y, order):
    found = entry(named(PARAMS, of_params), named(Y.isel(col=order), of_y))
    assert_allclose(found, entry(PARAMS, Y), rtol=1e-7)


@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 0, 1]])
@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if entry is not by_forecast])
def test_data_without_labels_are_matched_by_position_to_any_numbers(entry, labels):
    for y in (named(Y, None), Y.to_numpy()):
        assert_allclose(entry(named(PARAMS, labels), y), entry(PARAMS, Y), rtol=1e-7)


@pytest.mark.parametrize("labels", [[1, 2, 3], [2, 0, 1]])
@pytest.mark.parametrize("entry", [entry for entry in ENTRIES if entry not in (by_score, by_plot)])
def test_parameters_without_labels_are_matched_by_position_to_any_numbers(entry, labels):
    assert_allclose(entry(named(PARAMS, None), named(Y, labels)), entry(PARAMS, Y), rtol=1e-7)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("of_params", "of_y", "unknown"),
    [
        ([0, 1, 2], [1, 2, 3], "3"),
        ([1, 2, 3], [0, 1, 2], "0"),
        ([0, 1, 2], ["1", "2", "3"], "'3'"),
        (TEXT, ["young", "middle", "aged"], "'aged'"),
        (TEXT, ["a", "b", "c"], "'a', 'b', 'c'"),
    ],
)
def test_other_labels_are_never_positions(entry, of_params, of_y, unknown):
    with pytest.raises(ValueError, match=f"col labels that .* does not know: {unknown}. It has"):
        entry(named(PARAMS, of_params), named(Y, of_y))


@pytest.mark.parametrize("entry", [by_distribution, by_posterior])
@pytest.mark.parametrize("units", [[1, 2, 3, 4], ["1", "2", "3", "4"], [2, 3, 4], ["a", "b"]])
def test_units_that_count_from_zero_do_not_stand_for_others(entry, units):
    params = PARAMS.assign(mean=PARAMS["mean"] + xr.DataArray(np.arange(4.0), {"unit": range(4)}))
    with pytest.raises(ValueError, match="unit labels that `mean` does not know"):
        entry(params, Y[: len(units)].assign_coords(unit=units))


@pytest.mark.parametrize("entry", [by_init, by_forecast, by_posterior, by_distribution])
@pytest.mark.parametrize("second", [None, [0, 1, 2], ["to young", "to middle", "to old"]])
def test_the_second_axis_of_a_covariance_follows_the_first(entry, second):
    params = named(PARAMS, None).assign_coords(col=TEXT)
    params = params if second is None else params.assign_coords(col_aux=second)
    assert_allclose(entry(params, named(Y, TEXT).isel(col=SHUFFLED)), entry(PARAMS, Y))


@pytest.mark.parametrize(
    "entry",
    [by_init, by_forecast, by_posterior, by_distribution, lambda p, _: mv.simulate(p, 2, 2)],
)
def test_the_two_axes_of_a_matrix_may_not_partly_overlap(entry):
    with pytest.raises(ValueError, match="state labels that the dim 'next_state' does not know: 0"):
        entry(PARAMS.assign_coords(next_state=[1, 2]), Y)


def test_a_second_axis_that_cannot_follow_the_first_is_refused():
    params = named(PARAMS, TEXT).rename(col_aux="other")
    with pytest.raises(ValueError, match="`col_cov` is not positive definite and symmetric"):
        by_forecast(params, named(Y, TEXT).isel(col=SHUFFLED))


def test_a_label_that_recurs_is_named():
    with pytest.raises(ValueError, match="'old' recurs"):
        by_init(named(PARAMS, ["young", "old", "old"]), named(Y, TEXT))


def test_two_labelled_arguments_are_matched_to_each_other_past_a_numbered_one():
    y, shuffled = named(Y, TEXT), named(PARAMS, TEXT).isel(col=SHUFFLED, col_aux=SHUFFLED)
    states = ["low", "high"]
    chain = PARAMS.assign_coords(state=states, next_state=states)
    params = {
        **PARAMS,
        "col_cov": shuffled["col_cov"],
        "initial": chain["initial"],
        "transition": chain["transition"][::-1, ::-1],
    }
    assert_allclose(by_distribution(params, y), by_distribution(PARAMS, Y))
    fit = fit_at(PARAMS, Y.to_numpy())
    assert_allclose(fit.forecast(1, y, posterior=one_draw(shuffled))["sd"], fit.forecast(1)["sd"])


def test_the_states_of_a_posterior_are_matched_to_the_fits():
    assert_allclose(by_forecast(PARAMS.isel(state=[1, 0]), Y), by_forecast(PARAMS, Y))
    from_one = PARAMS.assign_coords(state=[1, 2], next_state=[1, 2])
    assert_allclose(by_forecast(from_one, Y), by_forecast(PARAMS, Y))


def test_results_keep_the_labels_of_new_data_where_the_fit_has_none():
    fit, y = mv.fit(Y.to_numpy(), 2, init=PARAMS, **ONE_STEP), named(Y, TEXT)
    assert fit.y.indexes["col"].tolist() == [0, 1, 2]
    xr.testing.assert_equal(fit.impute(y)["mean"], y)


def test_a_prior_that_was_matched_by_position_stays_so_on_the_fitted_panel():
    prior = mv.Prior(mean=named(PARAMS, SHUFFLED)["mean"][0], mean_weight=50)
    fit = mv.fit(Y.to_numpy(), 2, prior=prior, init=PARAMS, **ONE_STEP)
    for same in (fit.prior, mv.Prior(mean=prior.mean.to_numpy(), mean_weight=50)):
        again = mv.fit(fit.y, 2, prior=same, init=PARAMS, **ONE_STEP)
        assert_array_equal(again.params["mean"], fit.params["mean"])


def test_coords_that_partly_overlap_the_units_get_a_warning():
    y = Y[:4].assign_coords(unit=[1, 2, 3, 4])
    with (
        pm.Model(coords=dict(Y[:4].indexes)),
        pytest.warns(UserWarning, match="0, 1, 2, 3 against 1, 2, 3, 4.*mislabelled"),
    ):
        mv.MatrixNormalHMM("y", **PARAMS, observed=y, dims=y.dims)
