"""Draws serve only the fit that they came from, and their states are matched wherever they go."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import DATA, two_states

Y = two_states()
READERS = {
    "summary": lambda fit, draws: fit.summary(draws).to_numpy(),
    "forecast": lambda fit, draws: fit.forecast(1, posterior=draws)["state_probs"],
    "means": lambda fit, draws: mv.plot_means(fit, posterior=draws)[0].get_ylim(),
    "transitions": lambda fit, draws: texts(mv.plot_transitions(fit, posterior=draws)),
    "covariances": lambda fit, draws: texts(mv.plot_covariances(fit, posterior=draws).flat[0]),
    "unit": lambda fit, draws: strip(mv.plot_unit(fit, posterior=draws, rows=0, cols=0)[0, 0]),
}


def texts(ax):
    return [hash(text.get_text()) for text in ax.texts]


def strip(ax):
    return ax.child_axes[0].patches[0].get_data().values


def fit_of(y=Y, structure="EEE-EE", **options):
    return mv.fit(y, 2, structure, **{"random_seed": 0} | options)


def draws_of(fit):
    return mv.bootstrap(fit, 10, random_seed=0, progressbar=False)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    return fit_of()


@pytest.fixture(scope="module")
def draws(fit):
    return draws_of(fit)


@pytest.mark.parametrize(
    "reader", [*READERS.values(), lambda f, d: mv.plot_switches(f, posterior=d)]
)
def test_every_reader_refuses_the_draws_of_another_panel(reader, draws):
    with pytest.raises(ValueError, match="another fit, with another panel"):
        reader(fit_of(Y + 3), draws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": Y[:30]}, "another panel"),
        ({"y": Y[:, ::-1].drop_vars("time")}, "a log-likelihood of"),
        ({"structure": "VVV-VV"}, "the model 'EEE-EE with 2 states, normal', and not 'VVV-VV"),
        ({"prior": mv.Prior(stickiness=100)}, "the method 'maximum likelihood'"),
    ],
    ids=["fewer units", "other order", "structure", "prior"],
)
def test_any_other_fit_is_told_apart(draws, options, message):
    for given in (draws, draws.posterior.isel(draw=slice(5))):
        with pytest.raises(ValueError, match=message):
            fit_of(**options).summary(given)


@pytest.mark.parametrize("argument", ["covariates", "transition_covariates"])
@pytest.mark.parametrize("factor", [0.5, -1])
def test_so_is_one_whose_covariate_is_in_other_units(argument, factor):
    x = xr.Variable("unit", np.tile([-1.0, 1], 20))
    one, other = (fit_of(Y.assign_coords(x=each), **{argument: "x"}) for each in (x, factor * x))
    with pytest.raises(ValueError, match="other values of a covariate"):
        other.summary(draws_of(one))


def test_draws_serve_their_fit_when_it_is_saved_or_found_again(fit, draws, tmp_path):
    fit.save(tmp_path / "fit.nc")
    draws.to_netcdf(tmp_path / "draws.nc")
    saved = az.from_netcdf(tmp_path / "draws.nc")
    for same in (mv.load(tmp_path / "fit.nc"), fit_of(Y * (1 + 1e-15), random_seed=1)):
        pd.testing.assert_frame_equal(same.summary(saved), fit.summary(draws), atol=1e-4)


def test_draws_that_name_no_fit_are_judged_by_what_they_hold():
    fit = mv.load(DATA / "format_2_fixed_zero.nc")
    draws = az.from_netcdf(DATA / "format_2_fixed_zero_draws.nc")
    assert_allclose(
        fit.summary(draws).loc["mean[0, 0, 0]", "se"],
        draws.posterior["mean"][0, :, 0, 0, 0].std(ddof=1),
    )
    assert fit.forecast(1, posterior=draws)["sd"].notnull().all()
    for structure in ("VVV-VV", "EEE-EE", "VEI-EE"):
        with pytest.raises(ValueError, match=f"the structure VEE-EE, and not {structure}"):
            fit_of(fit.y, structure, lags=1).summary(draws)
    shuffled = fit.y.copy(data=fit.y.to_numpy()[::-1])
    with pytest.raises(ValueError, match="another panel"):
        fit_of(shuffled, "VEE-EE", lags=1).summary(draws)


def in_two_chains(draws, swapped):
    """Return a posterior in which the chain `swapped` numbers its states in reverse."""
    own = xr.Dataset(draws.posterior.data_vars)
    reverse = own.isel(state=[1, 0], next_state=[1, 0]).assign_coords(own.coords)
    chains = [reverse if chain == swapped else own for chain in (0, 1)]
    return xr.concat(chains, "chain").assign_coords(chain=[0, 1])


@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_every_reader_matches_the_states(reader, draws, fit):
    assert_allclose(reader(fit, in_two_chains(draws, 1)), reader(fit, in_two_chains(draws, None)))


@pytest.mark.parametrize("swapped", [0, 1])
@pytest.mark.parametrize("by_unit", [False, True])
def test_so_do_those_that_have_no_fit(draws, swapped, by_unit):
    posterior = in_two_chains(draws, swapped)
    if by_unit:
        posterior["mean"] = posterior["mean"].expand_dims(unit=Y["unit"])
    assert_allclose(mv.posterior_state_probs(posterior, Y), mv.posterior_state_probs(draws))
    paths = mv.sample_states(posterior, Y, random_seed=0)
    assert (paths == (Y.mean(["row", "col"]) > 1.5)).mean() > 0.99


def test_draws_that_agree_keep_their_own_numbers(draws):
    reversed_throughout = in_two_chains(draws, 0).isel(chain=[0])
    expected = mv.posterior_state_probs(draws)[..., ::-1]
    assert_allclose(mv.posterior_state_probs(reversed_throughout, Y), expected)


def test_labels_with_commas_give_distinct_names():
    fit = fit_of(Y[..., :2].assign_coords(row=["a", "a, b"], col=["b, c", "c"]))
    table = fit.summary(draws_of(fit))
    assert table.index.is_unique
    estimates = table.loc[["mean[0, a, 'b, c']", "mean[0, 'a, b', c]"], "estimate"]
    assert_allclose(estimates, np.diag(fit.params["mean"][0]))
