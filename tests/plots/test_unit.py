"""A unit's series, above the probabilities of its states."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from tests.logit.known import known_fit
from tests.plots.looks import drawn_texts, heading_of, legend_of, scattered_posterior, ticks_of
from tests.results.known import fit_at, scalar_params, series


def strip_of(ax):
    """Return the strip under `ax`, and its (time, state) probabilities."""
    (strip,) = ax.child_axes
    bands = [patch.get_data() for patch in strip.patches]
    assert_allclose([b.baseline for b in bands[1:]], [b.values for b in bands[:-1]], atol=1e-12)
    return strip, np.transpose([band.values - band.baseline for band in bands])


def test_without_steps_it_is_the_series_and_its_smoothed_states(fit):
    axes = mv.plot_unit(fit, "Forlì 2")
    assert (axes.shape, heading_of(axes)) == ((2, 3), "Forlì 2")
    assert_array_equal(
        [[ax.lines[0].get_ydata() for ax in line] for line in axes], fit.y[2].transpose(..., "time")
    )
    assert not any(ax.child_axes for ax in axes[0])
    for ax in axes[1]:
        assert_allclose(strip_of(ax)[1], fit.state_probs()[2], atol=1e-12)
    assert list(legend_of(axes)) == ["State 0", "State 1", "State 2"]


def test_the_strip_goes_on_by_the_transition_matrix():
    transition = np.array([[0.9, 0.1], [0.2, 0.8]])
    fit = fit_at(scalar_params([0.5, 0.5], transition, [0, 20]), series([0, 0, 0, 20]))
    strip, probs = strip_of(mv.plot_unit(fit, steps=2, history=3).item())
    ahead = [transition[1], transition[1] @ transition]
    assert_allclose(probs, [[1, 0], [1, 0], [0, 1], *ahead], atol=1e-12)
    shown = [text for text in drawn_texts(strip.figure) if text in strip.texts]
    assert [(t.get_position()[0], t.get_text()) for t in shown] == [
        (0.5, "0"),
        (2, "1"),
        (3.5, "1"),
    ]
    assert ticks_of(strip.xaxis) == {0: "1", 1: "2", 2: "3", 3: "+1", 4: "+2"}


def test_lags_covariates_and_draws():
    fit = known_fit({"transition_covariates": ["income"]}, lags=1, covariates=["income"])
    posterior, y = scattered_posterior(fit, 4), fit.y[[3]]
    options = {"posterior": posterior, "covariates": {"income": [0.5, -1]}}
    ax = mv.plot_unit(fit, 3, steps=2, rows=1, **options).item()
    forecast, probs = fit.forecast(2, y, **options), strip_of(ax)[1]
    draws = posterior["posterior"].to_dataset()
    each = [fit_at(draws.isel(chain=c, draw=d), y).state_probs()[0] for c, d in np.ndindex(2, 2)]
    assert_allclose(
        probs, [[0, 0, 0], *np.mean(each, axis=0), *forecast["state_probs"][0]], atol=1e-12
    )
    assert_allclose(ax.lines[1].get_ydata(), forecast["quantiles"][1, 0, :, 1, 0])
    assert np.ptp(ax.collections[0].get_facecolor()[0, :3]) == 0  # grey


def test_bad_arguments(fit):
    with pytest.raises(ValueError, match="`steps` must be at least 0"):
        mv.plot_unit(fit, steps=-1)
    with pytest.raises(ValueError, match="pass `steps` too"):
        mv.plot_unit(fit, covariates={"income": 1})
    assert plt.get_fignums() == []
