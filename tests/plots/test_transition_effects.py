"""The moves against a covariate: the values that are drawn, and whether they can be read."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.logit.known import known_fit
from tests.plots.looks import drawn_texts, faults, legend_of, scattered_posterior, ticks_of
from tests.results.known import fit_at


def at(fit, **covariates):
    """Return the transition matrix at these values."""
    return fit.transition_probs(fit.y[:1, :2].assign_coords(covariates)).to_numpy()[0, 1]


def averaged(fit, weights, **covariates):
    """Average it over the panel's moves, by the (unit, time, state) `weights` of their origins."""
    probs = fit.transition_probs(fit.y.assign_coords(covariates))
    return probs.weighted(weights.shift(time=1, fill_value=0)).mean(["unit", "time"]).to_numpy()


def test_curves_leave_the_other_covariates_at_their_own_values():
    fit = known_fit({"transition_covariates": ["income", "cycle"]})
    params = fit.params
    params["transition_covariate_centre"].values[:] = [0.3, -0.5]
    fit = fit_at(params, fit.y)
    posterior = scattered_posterior(fit)
    axes = mv.plot_transitions(fit, covariate="income", posterior=posterior, prob=0.5)
    x, moved = axes[0].lines[0].get_xdata(), fit.y["income"][:, 1:]
    assert_allclose(x[[0, -1]], [moved.min(), moved.max()])
    drawn = np.array([[line.get_ydata()[30] for line in ax.lines] for ax in axes])

    draws = posterior["posterior"].to_dataset()
    each = (draws.isel(chain=c, draw=d) for c, d in np.ndindex(2, 20))
    probs = [averaged(fit_at(draw, fit.y), fit.state_probs(), income=x[30]) for draw in each]
    assert_allclose(drawn, np.mean(probs, axis=0))
    probs = np.array(probs)[:, 1, 2]
    band = axes[1].collections[2].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == x[30], 1]), np.quantile(probs, [0.25, 0.75]))
    assert list(legend_of(axes)) == ["To state 0", "To state 1", "To state 2", "50% interval"]


def test_levels_are_points_with_their_names():
    fit = known_fit({"transition_covariates": ["region"]})
    axes = mv.plot_transitions(fit, covariate="region")
    assert not faults(axes[0].figure)
    assert ticks_of(axes[0].xaxis) == {0: "east", 1: "north", 2: "south"}
    for place, level in ticks_of(axes[0].xaxis).items():
        drawn = [[line.get_ydata()[place] for line in ax.lines] for ax in axes]
        assert_allclose(drawn, at(fit, region=level))


@pytest.mark.parametrize("n_states", [1, 2, 8])
def test_nothing_overlaps_and_a_name_stays_text(n_states):
    fit, name = known_fit({"transition_covariates": ["income"]}, n_states=n_states), r"$\frac$"
    fit = fit_at(fit.params.assign_coords(transition_covariate=[name]), fit.y.rename(income=name))
    figure = mv.plot_transitions(fit, covariate=name, posterior=scattered_posterior(fit))[0].figure
    assert not faults(figure)
    assert name in [text.get_text() for text in drawn_texts(figure)]


def test_an_unknown_covariate_leaves_no_figure():
    with pytest.raises(
        ValueError, match=r"no transition covariate 'incom'.* Did you mean 'income'"
    ):
        mv.plot_transitions(known_fit(), covariate="incom")
    assert plt.get_fignums() == []
