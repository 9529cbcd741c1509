"""Values in the data's own units."""

import math

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import pm_mvhmm as mv
from tests.plots.looks import (
    bounds_of,
    ends_of,
    faults,
    figure_of,
    mean_of,
    plot,
    scattered_posterior,
)
from tests.results.known import fit_at, scalar_params, series

WITH_VALUES = ("means", "forecast", "unit")


@pytest.mark.parametrize("sign", [1, -1])
def test_means_have_the_quantiles_of_the_transformed_draws(fit, sign):
    def per_cent(x):
        return 100 * expit(sign * x)

    posterior = scattered_posterior(fit, 42)  # The bounds are then draws, not between two.
    axes = mv.plot_means(fit, posterior=posterior, prob=21 / 41, transform=per_cent)
    bounds = bounds_of(per_cent(posterior["posterior"]["mean"]), 21 / 41)
    centre = mean_of(posterior["posterior"]["mean"])
    for row, k in np.ndindex(2, 3):
        assert_allclose(axes[row].lines[k].get_ydata(), per_cent(centre[k, row]))
        assert_allclose(ends_of(axes[row].collections[k]), bounds[:, k, row])
    assert axes[0].get_ylabel() == "Median"


@pytest.mark.parametrize("name", ["forecast", "unit"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_normal_forecast_becomes_lognormal(name, sign):
    fit = fit_at(scalar_params([1.0], [[1.0]], [2]), series([1, np.nan, 3]))
    ax = plot(name, fit, steps=1, transform=lambda x: np.exp(sign * x), label="$5 to $6").item()
    (past, median), band = ax.lines, ax.patches[0].get_data()
    assert_allclose(past.get_ydata(), np.exp(sign * np.array([1, np.nan, 3])))
    expected = stats.lognorm(1, scale=np.exp(sign * 2)).ppf([[0.05], [0.5], [0.95]])
    assert_allclose([band.baseline, median.get_ydata(), band.values], expected, rtol=1e-6)
    assert (ax.get_ylabel(), ax.yaxis.label.get_parse_math()) == ("$5 to $6", False)


@pytest.mark.parametrize("name", WITH_VALUES)
def test_a_log_scale_afterwards(name):
    params = scalar_params([0.5, 0.5], np.full((2, 2), 0.5), [-5.4, -3.2])
    fit = fit_at(params.assign(row_cov=params["row_cov"] / 100), series([-5.5, -3.1, -5.3]))
    _, ax = plt.subplots(figsize=(3.4, 1.9), layout="constrained")
    plot(name, fit, transform=np.exp, ax=ax).item().set_yscale("log")
    assert faults(figure_of(ax)) == []
    assert 1e-3 < ax.get_ylim()[0] < np.exp(-5.4) < np.exp(-3.2) < ax.get_ylim()[1] < 0.1


def test_a_transform_cannot_change_the_fit(fit):
    before = fit.params["mean"]
    mv.plot_means(fit, transform=lambda x: np.exp(x, out=x))
    assert_array_equal(fit.params["mean"], before)


@pytest.mark.parametrize("name", WITH_VALUES)
@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"transform": "exp"}, TypeError, "must be a function"),
        ({"transform": math.exp}, TypeError, "must take a NumPy array"),
        ({"transform": np.log}, ValueError, "gives nan at -"),
        ({"transform": np.ma.log}, ValueError, "gives nan at -"),
        ({"transform": lambda x: np.exp(1e4 * x)}, ValueError, "gives inf at"),
        ({"transform": np.mean}, ValueError, r"for each value.* shape \(\)"),
        ({"transform": np.emath.sqrt}, ValueError, "a real number"),
        ({"transform": np.square}, ValueError, "must be monotone"),
        ({"label": 100}, TypeError, "`label` must be text"),
    ],
)
def test_a_bad_transform_leaves_no_figure(fit, name, options, error, message):
    with pytest.raises(error, match=message):
        plot(name, fit, **options)
    assert plt.get_fignums() == []
