"""A coordinate read as groups of units."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm.panel.groups import occasion_groups, unit_groups


def panel(**coords):
    labels = {"unit": list("dcba"), "time": [2001, 2002]}
    return xr.DataArray(np.zeros((4, 2, 1, 1)), labels | coords, ("unit", "time", "row", "col"))


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (["s", "n", "s", "e"], ["e", "n", "s"]),
        ([10, 9, 10, 2], [2, 9, 10]),
        ([True, False, True, True], [False, True]),
        (np.array(["x", 1, "x", 2.5], object), [1, 2.5, "x"]),
        (pd.Categorical(["lo", "hi", "lo", "hi"], ["lo", "unused", "hi"]), ["lo", "hi"]),
        (pd.Categorical([1, 3, 2, 1], [3, 2, 1]), [3, 2, 1]),
        (pd.to_datetime(["2002", "2001", "2002", "2002"]), list(pd.to_datetime(["2001", "2002"]))),
    ],
)
def test_groups_are_in_order(values, labels):
    codes, found = unit_groups(panel(g=("unit", values)), "g", "cluster")
    assert list(found) == labels
    assert list(found[codes]) == list(values)


def test_each_unit_may_be_its_own_group():
    for y, labels in ((panel(), list("dcba")), (panel().drop_vars("unit"), [0, 1, 2, 3])):
        codes, found = unit_groups(y, "unit", "cluster")
        assert (list(codes), list(found)) == ([0, 1, 2, 3], labels)


def test_a_units_group_may_be_stored_by_time():
    values = np.array([["n", "s", None, "n"], ["n", "", "e", "n"]], object)
    codes, labels = unit_groups(panel(g=(("time", "unit"), values)), "g", "cluster")
    assert list(labels[codes]) == ["n", "s", "e", "n"]


def test_a_group_that_changes():
    y = panel(g=(("unit", "time"), [[1, 1], [2, 1], [1, np.nan], [2, 2]]))
    with pytest.raises(ValueError, match=r"`cluster` needs one group.* unit 'c': it is 2.0, 1.0"):
        unit_groups(y, "g", "cluster")
    codes, _ = occasion_groups(y, "g", "by", y["g"].notnull().to_numpy())
    assert codes.tolist() == [[0, 0], [1, 0], [0, -1], [1, 1]]
    with pytest.raises(ValueError, match="missing at unit 'b', time 2002, so `by`"):
        occasion_groups(y, "g", "by", np.ones((4, 2), bool))


@pytest.mark.parametrize(
    "values", [[1, 2, np.nan, 1], ["n", "s", " ", "n"], pd.Categorical(["n", "s", None, "n"])]
)
def test_a_missing_group_names_the_unit(values):
    y = panel(g=("unit", values))
    with pytest.raises(ValueError, match="'g' is missing at unit 'b', so `cluster`"):
        unit_groups(y, "g", "cluster")
    with pytest.raises(ValueError, match="'g' is missing at unit 'b', so `by`"):
        occasion_groups(y, "g", "by", np.ones((4, 2), bool))


def test_what_is_no_coordinate_by_unit():
    y = panel(country=("unit", list("xxyy")))
    with pytest.raises(ValueError, match=r"no coordinate 'county' for `by`.* mean 'country'"):
        unit_groups(y, "county", "by")
    with pytest.raises(ValueError, match=r"by unit, but 'time' has the dims \('time',\)"):
        unit_groups(y, "time", "by")
    with pytest.raises(TypeError, match="`by` must be the name of a coordinate"):
        unit_groups(y, y["country"], "by")
