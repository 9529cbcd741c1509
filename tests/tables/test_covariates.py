"""Covariates: their dims, their types and their errors."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.tables.samples import PANEL, assert_is_panel, long_frame, read, saved, wide_frame
from tests.tables.test_variables import AGES, spread
from tests.tables.test_workbook import workbook

NAN = np.nan
POVERTY = np.arange(9).reshape(3, 3) + 0.5
SAVES = [
    lambda frame: frame.sample(frac=1, random_state=0),
    lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    lambda frame: frame.to_csv(index=False),
    lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
    lambda frame: frame.to_parquet(),
    lambda frame: saved(workbook(data=frame)),
]


def assert_coordinate(y, name, dims, expected, dtype=np.float64):
    assert y[name].dims == dims
    assert y[name].dtype == dtype
    found, expected = y[name].values, np.array(expected, dtype)
    np.testing.assert_array_equal(pd.isna(found), pd.isna(expected), strict=True)
    np.testing.assert_array_equal(found[pd.notna(found)], expected[pd.notna(expected)], strict=True)


def read_x(fields, frame=None, **options):
    """Read the long sample, which has 12 records for a unit and 4 for each of its times."""
    frame = long_frame() if frame is None else frame
    return read(frame.assign(x=fields), covariates="x", **options)


def read_by_time(fields, **options):
    text = "year;rate;x\n" + "".join(f"{t};1;{field}\n" for t, field in enumerate(fields))
    return read(text, unit=None, row=None, col=None, covariates="x", **options)


@pytest.mark.parametrize("dims", [d for n in range(5) for d in combinations(PANEL.dims, n)])
def test_a_covariate_has_the_fewest_dims_that_hold_it(dims):
    expected = np.random.default_rng(0).normal(size=[PANEL.sizes[dim] for dim in dims])
    fields = xr.Variable(dims, expected).set_dims(PANEL.sizes).values.ravel()
    y = read_x(fields)
    assert_coordinate(y, "x", dims, expected)
    assert_is_panel(y.drop_vars("x"))


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize(
    ("frame", "options"),
    [(long_frame(), {}), (wide_frame(), {}), (spread("age"), {"col": None, "value": AGES[::-1]})],
)
def test_each_type_is_read_from_each_form_and_source(save, frame, options):
    frame = frame.rename(columns=str).assign(
        Region=frame.province.map({"Forlì": "north", "NA": None, "Reggio, Calabria": " south"}),
        x1=frame.sex.map({"F": 60.5, "M": 65.0}),
        coast=frame.province != "Forlì",
    )
    y = read(save(frame), covariates=["region", "x1", "coast"], **options)
    assert_coordinate(y, "region", ("unit",), ["north", None, "south"], object)
    assert_coordinate(y, "x1", ("row",), [60.5, 65])
    assert_coordinate(y, "coast", ("unit",), [False, True, True], bool)
    assert_is_panel(y.reset_coords(drop=True))


@pytest.mark.parametrize("is_padded", [False, True])
def test_absent_records_and_padding_say_nothing_about_dims(is_padded):
    frame = long_frame().assign(region=np.repeat(list("nss"), 12), x=POVERTY.repeat(4))
    frame.loc[4:8, ["rate", "region", "x"]] = None
    y = read(frame if is_padded else frame.dropna(), covariates=["region", "x"])
    assert_coordinate(y, "region", ("unit",), list("nss"), object)
    assert_coordinate(y, "x", ("unit", "time"), np.where(POVERTY == 1.5, NAN, POVERTY))


def test_a_value_written_once_holds_for_its_unit_and_time():
    fields = np.full(36, NAN)
    fields[::4] = POVERTY.ravel()
    assert_coordinate(read_x(fields), "x", ("unit", "time"), POVERTY)


def test_a_stray_blank_is_filled_from_its_unit_and_time_with_a_warning():
    fields = POVERTY.repeat(4)
    fields[5] = NAN
    with pytest.warns(UserWarning, match="covariate 'x' is missing at position 5.*row or col"):
        assert_coordinate(read_x(fields), "x", ("unit", "time"), POVERTY)


@pytest.mark.parametrize(
    "expected",
    [
        [[1, 2, 3], [1, NAN, 3], [1, 2, 3]],
        [[1, NAN, NAN], [2, NAN, NAN], [3, NAN, NAN]],
        [[1, 1, 1], [1, 1, 1], [1, 1, NAN]],
    ],
)
def test_a_blank_is_never_filled_from_another_unit_or_time(expected):
    assert_coordinate(read_x(np.repeat(expected, 4)), "x", ("unit", "time"), expected)


def test_a_blank_stays_in_a_covariate_that_varies_within_the_matrix():
    expected = np.arange(18.0).reshape(3, 3, 2)
    expected[1, 1, 0] = NAN
    assert_coordinate(read_x(expected.repeat(2)), "x", ("unit", "time", "row"), expected)


def test_only_the_records_kept_count():
    y = read_x(np.tile(["1", "1", "?", "2"], 9), where={"sex": "F"})
    assert_coordinate(y, "x", (), 1)


def test_an_added_time_has_missing_covariates():
    frame = pd.DataFrame({"year": [1, 2, 3, 5], "rate": 1, "x": [True, False, True, True]})
    with pytest.warns(UserWarning, match="4"):
        y = read(frame, unit=None, row=None, col=None, covariates="x")
    assert_coordinate(y, "x", ("time",), [1, 0, 1, NAN, 1])


@pytest.mark.parametrize(
    ("fields", "expected", "dtype"),
    [
        (["1,5", "1.234", "NA", "-99", "?"], [1.5, 1234, NAN, NAN, NAN], float),
        (["none", "full", "", ":", "-99"], ["none", "full", None, None, None], object),
        (["TRUE", "false"], [True, False], bool),
        (["True", "False", "NA"], [1, 0, NAN], float),
        (["T", "F"], ["T", "F"], object),
        (["A\u00a0b", "A  b", "A+", "A-"], ["A b", "A b", "A+", "A-"], object),
    ],
)
def test_the_fields_decide_the_type(fields, expected, dtype):
    assert_coordinate(read_by_time(fields, na_values=[-99, "?"]), "x", ("time",), expected, dtype)


def test_a_covariate_in_doubt_takes_the_decimal_mark_of_the_values():
    y = read("year;rate;x\n1;2,5;1.234\n", unit=None, row=None, col=None, covariates="x")
    assert_coordinate(y, "x", (), 1234)


def test_doubtful_text_is_pointed_out():
    with pytest.warns(UserWarning, match="'x' has both 'North' and 'north'"):
        read_by_time(["North", "north"])
    with pytest.warns(UserWarning, match="'x' is mostly words.*'0' at line 2"):
        y = read_by_time(["0", "1-4", "5+"])
    assert_coordinate(y, "x", ("time",), ["0", "1-4", "5+"], object)
    with pytest.warns(UserWarning, match="'x' has 'NA' at line 3"):
        read_by_time(["EU", "NA"])
    assert_coordinate(read_by_time(["EU", "NA"], na_values="NA"), "x", ("time",), ["EU", None], "O")


@pytest.mark.parametrize("save", [lambda frame: frame, lambda frame: frame.to_parquet()])
def test_a_categorical_keeps_its_order_on_one_dim(save):
    fields = pd.Categorical(np.repeat(["NA", None, "low"], 12), ["unused", "low", "NA"])
    x = read(save(long_frame().assign(x=fields)), covariates="x").x
    assert x.dims == ("unit",)
    assert list(x.dtype.categories) == ["low", "NA"]
    assert list(x.data.codes) == [1, -1, 0]


def test_a_categorical_on_other_dims_is_text():
    y = read_x(pd.Categorical(np.eye(3, dtype=int).repeat(4)))
    assert_coordinate(y, "x", ("unit", "time"), np.where(np.eye(3), "1", "0"), object)
    assert_coordinate(read_x(pd.Categorical([7] * 36)), "x", (), "7", object)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (["1", "1", "1", "high"], r"'high' \(line 5, covariate 'x'\) is not a number"),
        (["0", "1", "-", "-", "-"], r"'-' \(line 4, covariate 'x'\)"),
        ([*range(2000), "high"], r"'high' \(line 2002, covariate 'x'\)"),
        (["5%", "6%"], r"'5%' \(line 2, covariate 'x'\)"),
        (["1", "-inf"], "covariate 'x' is infinite at line 3"),
        (["", "NA"], "covariate 'x' is missing on every record"),
    ],
)
def test_faulty_fields_are_refused(fields, message):
    with pytest.raises(ValueError, match=message):
        read_by_time(fields)


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ("povrety", "no column 'povrety' for covariates=.*Did you mean 'poverty'"),
        ("sex", "'sex' is given as both row= and covariates="),
        ("rate", "'rate' is given as both value= and covariates="),
        (["poverty", "Poverty"], "'poverty' is given twice"),
        ("time", "cannot be called 'time'"),
        ("state", "cannot be called 'state'.*'State'"),
    ],
)
def test_faulty_names_are_refused(covariates, message):
    with pytest.raises(ValueError, match=message):
        read(long_frame().assign(poverty=1, time=1, state=1), covariates=covariates)


def test_with_times_as_columns_a_covariate_belongs_to_its_line():
    with pytest.raises(ValueError, match="'2003' holds the values of one time"):
        read(wide_frame(), covariates=2003)
    with pytest.raises(ValueError, match=r"'\?' \(position 11, covariate 'x'\)"):
        read_x([*range(11), "?"], wide_frame())


def test_repeats_that_disagree_name_the_covariate():
    with pytest.raises(ValueError, match=r"(?s)position 71.*differ in 'x' \('1', '2'\)"):
        read_x([1] * 71 + [2], pd.concat([long_frame()] * 2))


@pytest.mark.parametrize(("line", "n_fields"), [("3,1", 2), ("3,1,2,5,", 5)])
def test_a_line_whose_covariate_may_have_slid_is_refused(line, n_fields):
    text = f"year,rate,x,note\n1,1,1,\n{line}\n2,1,1,\n"
    with pytest.raises(ValueError, match=f"line 3 has {n_fields}"):
        read(text, unit=None, row=None, col=None, covariates="x")
