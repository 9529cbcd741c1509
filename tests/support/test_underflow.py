"""A user's `np.errstate(all="raise")` changes no result: a probability may round to 0."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_equal

import pm_mvhmm as mv
from pm_mvhmm.support.versions import arviz_groups
from tests.models import EMISSIONS, hide, random_params
from tests.plots.looks import PLOTS, WITH_INTERVALS, plot
from tests.results.known import SETTINGS, estimate_at
from tests.results.test_fit import PANEL_METHODS

QUICK = {"n_jobs": 1, "random_seed": 0}


@cache
def selection_of(emission):
    """Return states at distances that put their densities on both sides of the smallest float."""
    params = random_params(n_states=3, emission=emission, spread=7)
    params["transition"][2], params["initial"][:] = [1e-200, 0, 1], [0.5, 0.5, 1e-200]
    params["transition"][0] = [0.6, 0.4, 1e-200]
    y = hide(mv.simulate(params, 12, 6, random_seed=0)["y"], 0.1)
    y[0, 0] += 60
    return mv.Selection(y, [estimate_at(params)], SETTINGS, "bic")


def draws(fit):
    return fit.params.expand_dims(chain=1, draw=2)


def drawn(draw):
    figure = Figure()
    draw(ax=figure.subplots())
    return [line.get_xydata() for ax in figure.axes for line in ax.lines]


def plotted(name):
    def call(fit):
        options = {"posterior": draws(fit)} if name in WITH_INTERVALS else {}
        return drawn(lambda ax: plot(name, fit, ax=ax, **options))

    return call


def reloaded(fit):
    fit.save("fit.nc")
    return mv.load("fit.nc").params


METHODS = (
    *PANEL_METHODS, "to_dataframe", "stationary_distribution", "dwell_times", "decomposition",
    "__repr__", "_repr_html_",
)  # fmt: skip
CALLS = {
    **{name: lambda fit, name=name: getattr(fit, name)() for name in METHODS},
    **{f"plot_{name}": plotted(name) for name in PLOTS},
    "plot_selection": lambda fit: drawn(
        lambda ax: mv.plot_selection(selection_of(fit.emission), ax=ax)
    ),
    "filtered": lambda fit: fit.state_probs(kind="filtered"),
    "predicted": lambda fit: fit.state_probs(kind="predicted"),
    "forecast": lambda fit: fit.forecast(3),
    "posterior forecast": lambda fit: fit.forecast(3, posterior=draws(fit)),
    "to_arviz": lambda fit: arviz_groups(fit.to_arviz())["log_likelihood"],
    "save": reloaded,
    "selection": lambda fit: repr(selection_of(fit.emission)),
    "simulate": lambda fit: mv.simulate(fit.params, 5, 5, random_seed=0),
    "read_panel": lambda fit: mv.read_panel(fit.y.to_dataframe("value")),
    "load_example": lambda _: mv.load_example(),
    "posterior_state_probs": lambda fit: mv.posterior_state_probs(draws(fit), fit.y),
    "sample_states": lambda fit: mv.sample_states(draws(fit), fit.y, random_seed=0),
    "build_model": lambda fit: str(mv.build_model(fit.y, 3, emission=fit.emission).free_RVs),
    "init": lambda fit: mv.fit(fit.y, 3, emission=fit.emission, init=fit.params).trace,
    "fit": lambda fit: (
        mv.fit(fit.y, 3, "VEV-EE", emission=fit.emission, prior=mv.Prior(), **QUICK).params
    ),
    "select": lambda fit: (
        mv.select(fit.y, [2, 3], "?EE-EE", emission=fit.emission, progressbar=False, **QUICK).table
    ),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("name", CALLS)
def test_raising_on_floating_point_errors_changes_no_result(name, emission, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = selection_of(emission).best
    expected = CALLS[name](fit)
    with np.errstate(all="raise"):
        found = CALLS[name](fit)
        assert set(np.geterr().values()) == {"raise"}
    if isinstance(expected, xr.DataArray | xr.Dataset) or hasattr(expected, "columns"):
        assert found.equals(expected)
    else:
        assert_equal(found, expected)
