"""`plot_shares` draws what `state_shares` returns."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.plots.looks import ends_of, faults, legend_of
from tests.results.known import fit_at, true_fit


def grouped(fit):
    return fit.y.assign_coords(state=("unit", np.resize(["Ohio", "Iowa"], len(fit.y))))


def test_lines_and_bands_are_the_shares_of_each_group(fit, posterior):
    y = grouped(fit)
    axes = mv.plot_shares(fit, y, by="state", posterior=posterior, prob=0.8)
    drawn, group = fit.state_shares(y, by="state", posterior=posterior), posterior["posterior"]
    each = (group.to_dataset().isel(chain=c, draw=d) for c, d in np.ndindex(drawn.shape[:2]))
    shares = np.mean([fit_at(draw, fit.y).state_shares(y, by="state") for draw in each], axis=0)
    levels = [(1 - 0.8) / 2, (1 + 0.8) / 2]
    bounds = drawn.quantile(levels, ("chain", "draw"), method="inverted_cdf").to_numpy()
    assert [ax.get_title() for ax in axes] == ["state = Iowa", "state = Ohio"]
    assert list(legend_of(axes)) == ["State 0", "State 1", "State 2", "80% interval"]
    for group, ax in enumerate(axes):
        assert_allclose([line.get_ydata() for line in ax.lines], shares[group].T)
        for state, band in enumerate(ax.collections[::2]):
            x, heights = band.get_paths()[0].vertices.T
            ends = [(heights[x == t].min(), heights[x == t].max()) for t in np.unique(x)]
            assert_allclose(ends, bounds[:, group, :, state].T)


def test_a_time_between_two_gaps_is_still_shown(fit, posterior):
    y = fit.y
    y[:, [3, 5]] = np.nan
    with pytest.warns(UserWarning, match="No unit has a scored cell at time 2007"):
        ax = mv.plot_shares(fit, y, posterior=posterior, width=2)
    assert np.isnan(ax.lines[0].get_ydata()).nonzero()[0].tolist() == [3, 5]
    assert all(line.get_markevery()[4] for line in ax.lines)
    assert ends_of(ax.collections[1]).shape == (2, 1)
    assert faults(ax.figure) == []


def test_one_axes_for_each_group(fit):
    _, axes = plt.subplots(2)
    assert list(mv.plot_shares(fit, grouped(fit), by="state", ax=axes)) == list(axes)
    with pytest.raises(TypeError, match="one Matplotlib Axes"):
        mv.plot_shares(fit, ax=axes)


def test_nothing_or_too_much_leaves_no_figure(fit):
    with pytest.raises(ValueError, match="no shares to plot"):
        mv.plot_shares(fit, fit.y[-1:])
    with pytest.raises(ValueError, match=r"130 panels.* Merge groups"):
        mv.plot_shares(true_fit(n_units=130), by="unit")
    with pytest.raises(ValueError, match="no coordinate 'region'"):
        mv.plot_shares(fit, by="region")
    assert plt.get_fignums() == []
