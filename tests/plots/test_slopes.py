"""The lags and slopes of the mean."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.logit.known import known_fit
from tests.models import random_params, simulate_with_covariates, with_regression
from tests.plots.looks import (
    bounds_of,
    ends_of,
    faults,
    legend_of,
    mean_of,
    scattered_posterior,
    ticks_of,
)
from tests.results.known import fit_at, with_labels

SHARING = {"income": ["state", "row", "col"], "share": ["col"], "cycle": []}


def simulated(**terms):
    params = with_regression(random_params(spread=4), **terms)
    return params, with_labels(simulate_with_covariates(params, 30, 8, 0)["y"])


@pytest.fixture(scope="module")
def fitted():
    terms = {"lags": 2, "covariates": SHARING}
    options = {"n_jobs": 1, "random_seed": 0}
    fit = mv.fit(simulated(**terms)[1], 2, "EEE-EE", search="paper", **terms, **options)
    draws = mv.bootstrap(fit, 10, progressbar=False, **options)
    del draws.posterior.attrs["bootstrap"]  # As a posterior's, their intervals are their quantiles.
    return fit, draws


def test_each_distinct_slope_is_shown_once_with_its_interval(fitted):
    fit, draws = fitted
    axes = mv.plot_slopes(fit, posterior=draws, prob=0.8)
    places = {
        "income: women": ("slope", {"covariate": "income", "row": "women"}),
        "income: men": ("slope", {"covariate": "income", "row": "men"}),
        "share": ("slope", {"covariate": "share", "row": "men", "state": [1]}),
        "cycle": ("slope", {"covariate": "cycle", "row": "men", "state": [1], "col": ["<25"]}),
        **{
            f"lag {lag}: {row}": ("lag_slope", {"lag": lag, "row": row})
            for lag in (1, 2)
            for row in ("women", "men")
        },
    }
    assert [ax.get_title() for ax in axes] == list(places)
    for ax, (name, place) in zip(axes, places.values(), strict=True):
        *lines, zero = ax.lines
        assert_allclose(
            [line.get_ydata() for line in lines], mean_of(draws.posterior[name].sel(place))
        )
        expected = bounds_of(draws.posterior[name].sel(place), 0.8)
        assert_allclose(np.stack(list(map(ends_of, ax.collections)), axis=1), expected)
        assert list(zero.get_ydata()) == [0, 0]
        assert ax.get_ylim()[0] < 0 < ax.get_ylim()[1]
    assert list(legend_of(axes)) == ["State 0", "State 1", "All states", "80% interval"]
    assert ticks_of(axes[3].xaxis) == {0: "All cells"}
    assert faults(axes[0].figure) == []


def test_terms_are_chosen_by_name(fitted):
    axes = mv.plot_slopes(fitted[0], terms=["cycle", "share"])
    assert [ax.get_title() for ax in axes] == ["cycle", "share"]
    assert list(legend_of(axes)) == ["All states"]
    with pytest.raises(ValueError, match=r"no term 'lag1'.* Did you mean 'lag 1'"):
        mv.plot_slopes(fitted[0], terms="lag1")


def test_means_with_lags_take_draws_and_a_transform(fitted):
    fit, draws = fitted
    ax = mv.plot_means(fit, posterior=draws, prob=7 / 9, transform=np.exp)[1]
    expected = np.exp(np.sort(draws.posterior["mean"][0, :, 1, 1], axis=0)[[1, -2]])
    assert_allclose(ends_of(ax.collections[1]), expected)


def test_the_matrix_form_whatever_the_scale_of_its_draws():
    fit = fit_at(*simulated(lags=1, lag_form="matrix"))
    draws = scattered_posterior(fit)["posterior"].to_dataset()
    draws["col_lag"] = fit.params["col_lag"].broadcast_like(draws["col_lag"])
    rescaled = draws.assign(row_lag=draws["row_lag"] / -3, col_lag=draws["col_lag"] * -3)
    axes = mv.plot_slopes(fit, posterior=rescaled)
    assert [ax.get_title() for ax in axes[1:3]] == ["lag 1: to row men", "lag 1: to column <25"]
    assert [ax.get_xlabel() for ax in axes] == ["From row"] * 2 + ["From column"] * 3
    for name, own in (("row_lag", axes[:2]), ("col_lag", axes[2:])):
        for to, ax in enumerate(own):
            assert_allclose(ax.lines[1].get_ydata(), mean_of(draws[name])[1, 0, to])
            assert_allclose(ends_of(ax.collections[1]), bounds_of(draws[name])[:, 1, 0, to])


@pytest.mark.parametrize("width", [None, 3.4])
def test_long_numbers_crowd_out_no_name(width):
    names = ["assault", "burglary", "homicide", "larceny", "motor", "robbery"]
    params = with_regression(random_params(n_rows=1, n_cols=6), covariates=["income", "cycle"])
    y = simulate_with_covariates(params, 3, 3, 0)["y"].assign_coords(col=names)
    axes = mv.plot_slopes(fit_at(params.assign(slope=params["slope"] / 100), y), width=width)
    assert faults(axes[0].figure) == []
    assert [list(ticks_of(ax.xaxis).values()) for ax in axes] == [names, names]


def test_a_fit_without_slopes(fit):
    with pytest.raises(
        ValueError, match=r"no slopes to plot: fit it with `lags` or `covariates`\.$"
    ):
        mv.plot_slopes(fit)
    with pytest.raises(ValueError, match="use plot_transitions"):
        mv.plot_slopes(known_fit())
    assert plt.get_fignums() == []
