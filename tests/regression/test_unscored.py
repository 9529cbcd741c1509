"""A matrix that is observed, but lacks its lag, is told apart from a missing one."""

import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.colors import to_rgba

import pm_mvhmm as mv
from tests.models import two_states
from tests.plots.looks import legend_of

pytestmark = pytest.mark.filterwarnings("ignore:.* observed cells are left out")


@pytest.fixture(scope="module")
def fit():
    y = two_states(n_units=10)
    y[0, 3], y[1, 3, 0, 0] = np.nan, np.nan
    return mv.fit(y, 2, "EII-II", lags=1, random_seed=0)


def test_tables_count_both(fit):
    for table in (fit.to_dataframe().set_index(["unit", "time"]), fit.outliers().to_dataframe()):
        counts = table.loc[[(0, 3), (0, 4), (1, 4), (2, 4)]]
        assert counts["n_observed"].tolist() == [0, 6, 6, 6]
        assert counts["n_scored"].tolist() == [0, 0, 5, 6]


def keys_of(ax):
    return {text: to_rgba(patch.get_facecolor()) for text, patch in legend_of(ax).items()}


def test_plots_have_a_colour_for_each(fit):
    ax = mv.plot_states(fit, sort=False)
    keys, (image,) = keys_of(ax), ax.images
    missing, unscored = map(tuple, image.to_rgba(image.get_array())[0, 2:4])
    assert (missing, unscored) == (keys["No data"], keys["Not scored"])
    assert missing != unscored

    geopandas = pytest.importorskip("geopandas")
    shapes = geopandas.GeoSeries.from_xy(range(10), [0] * 10).buffer(0.4)
    (ax,) = mv.plot_map(fit, shapes, times=4)
    assert list(keys_of(ax)) == ["State 0", "State 1", "Not scored"]
    assert tuple(ax.collections[0].get_facecolor()[0]) == unscored
    plt.close("all")
