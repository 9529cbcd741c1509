import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.plots.looks import colour_at, legend_of, squares
from tests.results.known import fit_at, true_fit


def expected_colour(fit, axes, unit, time):
    place = {"unit": unit, "time": time}
    blank = unit not in fit.y["unit"] or fit.y.sel(place).isnull().all()
    name = "No data" if blank else f"State {fit.decode().sel(place).item()}"
    return legend_of(axes)[name].get_facecolor()


def test_shapes_are_matched_by_label_and_not_by_position(fit):
    names = [*fit.y["unit"].values[::-1], "Elsewhere", "Forlì 3"]
    shapes = squares(names).rename_axis("name").reset_index().sample(frac=1, random_state=0)
    axes = mv.plot_map(fit, shapes, [2013, "2007"], on="name")
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in axes] == ["2013", "2007"]
    for ax, time in zip(axes, (2013, 2007), strict=True):
        for at, name in enumerate(names):
            shown = colour_at(ax, at % 5 + 0.5, at // 5 + 0.5)
            assert_allclose(shown, expected_colour(fit, axes, name, time), atol=0.005)


def test_points_lines_and_shapes_in_several_parts(fit):
    shapes = squares(fit.y["unit"].values).geometry
    shapely = pytest.importorskip("shapely")
    shapes.iloc[0] = shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(6, 0, 7, 1)])
    shapes.iloc[1] = shapely.Point(1.5, 0.5)
    shapes.iloc[2] = shapely.LineString([(2.1, 0.5), (2.9, 0.5)])
    shapes.iloc[3] = None
    with pytest.warns(UserWarning, match="no shape: 'Forlì 3'"):
        axes = mv.plot_map(fit, shapes, 2004)
    axes[0].figure.canvas.draw()
    for at, x in ((0, 0.5), (0, 6.5), (1, 1.5), (2, 2.5), (4, 4.5)):
        expected = expected_colour(fit, axes, f"Forlì {at}", 2004)
        assert_allclose(colour_at(axes[0], x, 0.5), expected, atol=0.005)


def test_dates_and_numbers_may_be_given_as_text():
    plain = true_fit(n_units=3, n_times=2)
    fit = fit_at(plain.params, plain.y.assign_coords(time=pd.date_range("2020-01-31", periods=2)))
    _, given = plt.subplots(1, 2, sharex=True, sharey=True)
    times = ["2020-02-01", fit.y["time"].values[0]]
    axes = mv.plot_map(fit, squares(["0", "1", "2"]), times, ax=given)
    axes[0].figure.canvas.draw()
    assert [ax.get_title() for ax in given] == ["2020-02-01", "2020-01-31"]
    assert "No data" not in legend_of(axes)


def test_errors_say_what_to_pass(fit):
    shapes = squares(fit.y["unit"].values).rename_axis("name").reset_index()
    with pytest.raises(ValueError, match=r"No shape matches a unit.* Try on='name'"):
        mv.plot_map(fit, shapes)
    with pytest.raises(ValueError, match=r"no column 'Name'.* Did you mean 'name'"):
        mv.plot_map(fit, shapes, on="Name")
    with pytest.raises(ValueError, match="no time 1999"):
        mv.plot_map(fit, shapes, np.array([2004, 1999]), on="name")
    with pytest.raises(TypeError, match="must be a GeoDataFrame"):
        mv.plot_map(fit, pd.DataFrame(shapes))
    assert plt.get_fignums() == []
