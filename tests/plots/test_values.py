"""Each plot shows the numbers that it says it does."""

from itertools import product

import numpy as np
import pytest
from matplotlib import colormaps
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pm_mvhmm as mv
from tests.plots.looks import (
    bounds_of,
    colour_at,
    ends_of,
    heading_of,
    legend_of,
    mean_of,
    ticks_of,
)
from tests.results.known import fit_at, scalar_params, series, true_fit

COLOURS = colormaps["viridis"]([0.76, 0.38, 0.0])


def test_states_have_their_colour_beside_their_own_labels(fit):
    ax = mv.plot_states(fit)
    ax.figure.canvas.draw()
    units, times, states = ticks_of(ax.yaxis), ticks_of(ax.xaxis), fit.decode()
    assert sorted(units.values()) == sorted(fit.y["unit"].values)
    assert len(times) >= 5
    for (row, unit), (col, time) in product(units.items(), times.items()):
        place = {"unit": unit, "time": int(time)}
        expected = 1 if fit.y.sel(place).isnull().all() else COLOURS[states.sel(place).item()]
        assert_allclose(colour_at(ax, col, row), expected, atol=0.005)
    assert list(legend_of(ax)) == ["State 0", "State 1", "State 2", "No data"]


def test_units_are_sorted_by_commonest_then_average_state():
    paths = np.array([[np.nan] * 3, [2, 2, 2], [0, 2, 0], [1, 1, 0], [0, 0, 0], [0, 0, 2]])
    params = scalar_params([1 / 3] * 3, np.full((3, 3), 1 / 3), [0, 10, 20])
    fit = fit_at(params, 10 * paths[..., None, None])
    for sort, order in ((True, [4, 5, 2, 3, 1, 0]), (False, range(6))):
        shown = mv.plot_states(fit, sort=sort).images[0].get_array()
        assert_array_equal(shown.astype(float).filled(np.nan), paths[order])


def test_new_data_is_aligned_by_label(fit):
    y = fit.y.isel(unit=[4, 1], col=[2, 0, 1]).transpose("col", "time", "row", "unit")
    shown = mv.plot_states(fit, y, sort=False).images[0].get_array()
    assert_array_equal(shown, fit.decode()[[4, 1]])


def test_means_and_their_intervals(fit, posterior):
    axes = mv.plot_means(fit, posterior=posterior, prob=0.8)
    bounds = bounds_of(posterior["posterior"]["mean"], 0.8)
    assert [ax.get_title() for ax in axes] == ["women", "men"]
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert "80% interval" in legend_of(axes)
    for (row, ax), k in product(enumerate(axes), range(3)):
        assert_allclose(ax.lines[k].get_ydata(), mean_of(posterior["posterior"]["mean"])[k, row])
        assert_array_equal(ax.lines[k].get_color(), COLOURS[k])
        assert_allclose(ends_of(ax.collections[k]), bounds[:, k, row])


def test_means_of_some_cells(fit):
    (ax,) = mv.plot_means(fit, rows="men", cols=["$35+", "<25"])
    expected = fit.params["mean"].sel(row="men", col=["$35+", "<25"])
    assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    assert (ax.get_title(), ticks_of(ax.xaxis)) == ("men", {0: "$35+", 1: "<25"})


def test_means_run_along_the_longer_side():
    fit = true_fit(n_rows=4, n_cols=1)
    (ax,) = mv.plot_means(fit)
    assert_array_equal([line.get_ydata() for line in ax.lines], fit.params["mean"][..., 0])


def test_transitions_run_from_rows_to_columns(fit, posterior):
    ax = mv.plot_transitions(fit, posterior=posterior)
    values, (low, high) = (
        mean_of(posterior["posterior"]["transition"]),
        bounds_of(posterior["posterior"]["transition"]),
    )
    assert_allclose(ax.images[0].get_array(), values)
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("From state", "To state")
    texts = {text.get_position()[::-1]: text.get_text() for text in ax.texts}
    assert texts == {
        at: f"{values[at]:.2f}\n[{low[at]:.2f}, {high[at]:.2f}]" for at in np.ndindex(3, 3)
    }
    ax.figure.canvas.draw()
    for (row, col), (bound, way) in product(np.ndindex(3, 3), ((low, -0.42), (high, 0.42))):
        expected = ax.images[0].to_rgba(bound[row, col])
        assert_allclose(colour_at(ax, col + way, row - way), expected, atol=0.01)
    assert_array_equal([patch.get_facecolor() for patch in ax.patches[::2]], COLOURS[:3])


def test_covariances_and_intervals_on_the_fits_scale(fit, posterior):
    axes = mv.plot_covariances(fit, posterior=posterior)
    draws = posterior["posterior"]
    volume = draws["col_cov"][..., 0, 0].copy(data=np.linalg.det(draws["col_cov"]) ** (1 / 3))
    volume = volume.reset_coords(drop=True)
    scaled = {"row_cov": draws["row_cov"] * volume, "col_cov": draws["col_cov"] / volume}
    for panels, name in zip(axes, scaled, strict=True):
        assert len({ax.images[0].get_clim() for ax in panels}) == 1
        for k, ax in enumerate(panels):
            assert_allclose(ax.images[0].get_array(), mean_of(scaled[name])[k])
            assert_allclose(ax.collections[0].get_array(), bounds_of(scaled[name])[:, k].ravel())
            assert_array_equal(ax.spines["top"].get_edgecolor(), COLOURS[k])


def test_correlations(fit):
    shown = mv.plot_covariances(fit, correlation=True)[1, 2].images[0]
    cov = fit.params["col_cov"].values[2]
    assert_allclose(shown.get_array(), cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal())))
    assert_allclose(shown.get_clim(), (-1, 1))


def test_switches(fit):
    ax, switches = mv.plot_switches(fit), fit.switches()
    assert [bar.get_height() for bar in ax.patches] == list(switches["decoded"])
    assert_array_equal(ax.lines[0].get_ydata(), switches["expected"])
    assert ax.xaxis.get_major_formatter()(0) == "2005"


def test_switches_of_a_long_series():
    fit = true_fit(n_units=3, n_times=500)
    (bars,) = mv.plot_switches(fit).patches
    assert_array_equal(bars.get_data().values, fit.switches()["decoded"])


def test_switch_intervals_are_binomial_when_the_data_say_nothing():
    params = scalar_params([0.5, 0.5], [[0.7, 0.3], [0.3, 0.7]], [0, 0])
    y = np.zeros((200, 3, 1, 1))
    y[100:, 2] = np.nan
    ax = mv.plot_switches(fit_at(params, y), posterior=params.expand_dims(chain=1, draw=600))
    expected = stats.binom.ppf([[0.05], [0.95]], [200, 100], 0.3)
    assert_allclose(ends_of(ax.collections[0]), expected, atol=2)


@pytest.mark.parametrize("bayesian", [False, True])
def test_forecast(fit, posterior, bayesian):
    options = {"posterior": posterior if bayesian else None}
    cells = {"row": ["men"], "col": ["$35+", "<25"]}
    axes = mv.plot_forecast(
        fit, 3, unit="Forlì 7", rows="men", cols=cells["col"], history=6, prob=0.5, **options
    )
    forecast = fit.forecast(3, quantiles=[0.25, 0.5, 0.75], **options)["quantiles"]
    assert axes.shape == (1, 2)
    assert heading_of(axes) == "Forlì 7"
    for ax, col in zip(axes[0], cells["col"], strict=True):
        place = {"unit": "Forlì 7", "row": "men", "col": col}
        (past, median), band = ax.lines, ax.patches[0].get_data()
        assert ax.get_title() == f"men, {col}"
        assert_array_equal(past.get_ydata(), fit.y.sel(place)[-6:])
        assert_allclose([band.baseline, median.get_ydata(), band.values], forecast.sel(place))
        assert [ax.xaxis.get_major_formatter()(x) for x in (5, *median.get_xdata())] == [
            "2013",
            "+1",
            "+2",
            "+3",
        ]
        assert_array_equal(ax.collections[0].get_facecolor(), COLOURS[fit.decode()[7, -6:]])


def test_the_default_forecast_is_of_a_unit_with_data():
    fit = true_fit(n_rows=1, n_cols=1)
    y = fit.y
    y[:3, 0] = np.nan
    assert heading_of(mv.plot_forecast(fit, y=y)) == "3"


def test_residuals(fit):
    (matrices, by_time), (cells, lags) = mv.plot_residuals(fit)
    residuals = fit.residuals()
    seen = residuals["matrix"].notnull().values
    values, n = residuals["matrix"].values[seen], seen.sum()
    assert_array_equal(matrices.lines[0].get_ydata(), np.sort(values))
    assert_allclose(stats.norm.cdf(matrices.lines[0].get_xdata()), (np.arange(n) + 0.5) / n)
    highest = matrices.collections[0].get_paths()[0].vertices[:, 1].max()
    assert stats.norm.cdf(highest) ** n == pytest.approx(0.95)

    points = by_time.collections[0]
    assert_array_equal(points.get_offsets()[:, 1], values)
    assert_array_equal(points.get_offsets()[:, 0].round(), np.nonzero(seen)[1])
    assert_array_equal(points.get_facecolor(), COLOURS[fit.decode().values[seen]])

    cell = residuals["cell"][:, :, 1, 0]
    assert_array_equal(cells.lines[3].get_ydata(), np.sort(cell.values[cell.notnull()]))
    expected = [(cell * cell.shift(time=lag)).mean() for lag in range(1, 10)]
    assert_allclose(lags.lines[3].get_ydata(), expected)


def test_a_large_quantile_plot_keeps_its_tails():
    values = np.random.default_rng(0).normal(size=20_000)
    fit = fit_at(scalar_params([1.0], [[1.0]], [0]), series(values))
    shown = mv.plot_residuals(fit)[1, 0].lines[0].get_ydata()
    tails = np.r_[:50, -50:0]
    assert len(shown) <= 2000
    assert_allclose(shown[tails], np.sort(values)[tails])


@pytest.mark.parametrize("n_states", [1, 10, 14])
def test_each_state_has_a_colour_of_its_own_in_all_plots(n_states):
    fit = true_fit(n_states=n_states)
    ax = mv.plot_states(fit)
    colours = [key.get_facecolor() for key in legend_of(ax).values()]
    assert len(set(colours)) == n_states
    assert_array_equal(ax.images[0].to_rgba(np.arange(n_states)), colours)
    assert_array_equal([line.get_color() for line in mv.plot_means(fit)[0].lines], colours)
