"""A time that is split over columns."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import SAVERS, as_text, read

QUARTERS = list(pd.period_range("2003Q3", periods=4, freq="Q"))
MONTHS = list(pd.period_range("2003-11", periods=4, freq="M"))
WEEKS = list(pd.period_range("2003-12-15", periods=4, freq="W"))
YEARS = [2003, 2003, 2004, 2004]


def read_parts(heading, periods, years=YEARS, save=as_text, **options):
    records = zip(periods, years, range(len(years)), strict=True)
    source = save([[heading, "year", "rate"], *reversed(list(records))])
    y = read(source, unit=None, row=None, col=None, time=["year", heading], **options)
    return y[0, :, 0, 0]


@pytest.mark.parametrize(
    ("heading", "periods", "expected"),
    [
        ("Quarter", [3, 4, 1, 2], QUARTERS),
        ("period", [3, 4, 1, 2], QUARTERS),
        ("period", [3.0, 4.0, 1.0, 2.0], QUARTERS),
        ("period", ["Q3", "Q4", "Q1", "Q2"], QUARTERS),
        ("period", ["Q03", "Q04", "Q01", "Q02"], QUARTERS),
        ("period", ["III", "IV", "I", "II"], QUARTERS),
        ("period", ["3rd quarter", "4th quarter", "1st quarter", "2nd quarter"], QUARTERS),
        ("Zeit", ["3. Quartal", "4. Quartal", "1. Quartal", "2. Quartal"], QUARTERS),
        ("period", ["2003Q3", "2003Q4", "2004Q1", "2004Q2"], QUARTERS),
        ("mm", [11, 12, 1, 2], MONTHS),
        ("MONTH", ["11", "12", "01", "02"], MONTHS),
        ("period", ["M11", "M12", "M01", "M02"], MONTHS),
        ("period", ["Nov", "DEC", "january", "Feb."], MONTHS),
        ("period", ["November", "Dezember", "Januar", "Februar"], MONTHS),
        ("period", ["nov.", "déc.", "janv.", "févr."], MONTHS),
        ("period", ["nov", "dic", "gen", "feb"], MONTHS),
        ("period", ["11月", "12月", "1月", "2月¹"], MONTHS),
        ("분기", [3, 4, 1, 2], QUARTERS),
        ("week_number", [51, 52, 1, 2], WEEKS),
        ("period", [51, 52, 1, 2], WEEKS),
        ("period", ["KW 51", "KW 52", "KW 1", "KW 2"], WEEKS),
        ("half", [1, 2, 1, 2], ["2003-S1", "2003-S2", "2004-S1", "2004-S2"]),
    ],
)
def test_any_usual_period(heading, periods, expected):
    series = read_parts(heading, periods)
    assert list(series.get_index("time")) == expected
    assert_array_equal(series, range(4))


@pytest.mark.parametrize("way", SAVERS)
def test_any_way_of_saving(way):
    assert list(read_parts("week", [51, 52, 1, 2], save=SAVERS[way]).get_index("time")) == WEEKS


@pytest.mark.parametrize("form", ["{}.0", "{:,}", "{}*"])
def test_years_as_a_spreadsheet_writes_them(form):
    series = read_parts("week", [51, 52, 1, 2], [form.format(year) for year in YEARS])
    assert list(series.get_index("time")) == WEEKS


def test_the_heading_counts_before_the_numbers():
    series = read_parts("month", [1, 2, 3, 4], [2003] * 4)
    assert list(series.get_index("time")) == list(pd.period_range("2003-01", periods=4, freq="M"))


def test_a_skipped_week_53_is_a_missing_occasion():
    with pytest.warns(UserWarning, match="2020-12-28.*missing occasion"):
        assert read_parts("week", [51, 52, 1, 2], [2020, 2020, 2021, 2021]).size == 5


@pytest.mark.parametrize(
    ("heading", "periods", "cause"),
    [
        ("week", [52, 53, 1, 2], "Week 53 of 2003 is not in the ISO calendar"),
        ("week", [51, 52, 0, 1], "Week 0 of 2004"),
        ("period", [9, 13, 1, 2], "does not say"),
    ],
)
def test_periods_of_no_known_calendar_are_put_in_order(heading, periods, cause):
    with pytest.warns(UserWarning, match=cause):
        assert_array_equal(read_parts(heading, periods), range(4))


@pytest.mark.parametrize(
    ("periods", "years", "message"),
    [
        (["M11", "M12", "M13", "M01"], YEARS, r"'M13' \(line 3.*where="),
        (["Nov", "Dec", "Annual", "Jan"], YEARS, r"'Annual' \(line 3.*where="),
        (["Nov", "Dec", "Q1", "Jan"], YEARS, r"'Q1' \(line 3"),
        (["Q3", "Q4", "Total", "Q1"], YEARS, r"'Total' \(line 3.*where="),
        (["Q3", "Q4", "M01", "M02"], YEARS, "mixes kinds"),
        (["Q3", "Q4", "", "Q2"], YEARS, "no label at line 3"),
        (["Q3", "Q4", "Q1", "Q1"], YEARS, r"\('2004', 'Q1'\) at line 2 and at line 3"),
        (YEARS, [3, 4, 1, 2], "not a year. Name the year's column first"),
    ],
)
def test_what_is_no_period_is_located(periods, years, message):
    with pytest.raises(ValueError, match=message):
        read_parts("period", periods, years)


def test_where_leaves_out_a_yearly_average():
    options = {"where": {"period": lambda period: period != "M13"}}
    assert read_parts("period", ["M12", "M13", "M01", "M02"], **options).size == 3


def test_year_month_and_day():
    text = "y,m,d,rate\n2004,3,1,3\n2004,2,28,1\n2004,2,29,2\n"
    y = read(text, unit=None, row=None, col=None, time=["y", "m", "d"])
    assert list(y.get_index("time")) == list(pd.date_range("2004-02-28", periods=3))
    assert y.values.ravel().tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match=r"'30' \(line 4\) in 'd' is not a day of its month"):
        read(text.replace("29", "30"), unit=None, row=None, col=None, time=["y", "m", "d"])


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("province,2003,,2004,\n,Q3,Q4,Q1,Q2\nA,0,1,2,3\n", ["year", "period"]),
        ("province,year,Q1,Q2,Q3,Q4\nA,2003,,,0,1\nA,2004,2,3,,\n", ["period"]),
    ],
)
def test_either_part_may_be_in_the_header(text, header):
    y = read(text, row=None, col=None, time=["year", "period"], header=header).dropna("time")
    assert (list(y.get_index("time")), y.values.ravel().tolist()) == (QUARTERS, [0, 1, 2, 3])


def read_weeks(n_weeks, save=as_text, blank="", **options):
    """Read a column for each of 53 weeks. `n_weeks` says how many of each year's have values."""
    rows, count = [["province", "year", *range(1, 54)]], 0
    for year, n in n_weeks.items():
        rows.append(["A", year, *range(count, count + n), *[blank] * (53 - n)])
        count += n
    options |= {"header": "week", "time": ["year", "week"], "row": None, "col": None}
    return read(save(rows), **options)[0, :, 0, 0]


@pytest.mark.parametrize("way", ["commas", "semicolons", "workbook"])
@pytest.mark.parametrize("blank", ["", "..", "-"])
def test_an_empty_week_53_in_a_year_of_52_is_no_occasion(way, blank):
    series = read_weeks({2019: 52, 2020: 53, 2021: 52}, SAVERS[way], blank, na_values="-")
    assert series.get_index("time").equals(pd.period_range("2018-12-31", periods=157, freq="W"))
    assert_array_equal(series, range(157))


def test_an_empty_week_53_in_a_long_table_is_no_occasion():
    text = "year,week,rate,x\n2003,51,0,5\n2003,52,1,6\n2003,53,,\n2004,1,2,7\n2004,2,3,8\n"
    y = read(text, unit=None, row=None, col=None, time=["year", "week"], covariates="x")
    assert (list(y.get_index("time")), y.values.ravel().tolist()) == (WEEKS, [0, 1, 2, 3])
    assert y.x.values.tolist() == [5, 6, 7, 8]


def test_an_empty_week_53_in_another_calendar_is_no_occasion():
    with pytest.warns(UserWarning, match="Week 53 of 2014 is not in the ISO calendar"):
        assert_array_equal(read_weeks({2014: 53, 2015: 52, 2016: 52}), range(157))


def test_an_empty_30_february_is_no_occasion():
    rows = [["year", "month", *range(1, 32)], [2003, 2, *range(28), "", "", ""]]
    text = as_text([*rows, [2003, 3, *range(28, 59)]])
    y = read(text, header="day", time=["year", "month", "day"], unit=None, row=None, col=None)
    assert list(y.get_index("time")) == list(pd.date_range("2003-02-01", "2003-03-31"))
    assert_array_equal(y.values.ravel(), range(59))


@pytest.mark.parametrize(
    ("heading", "periods", "years", "skipped"),
    [
        ("week", [52, 53, 2, 3], YEARS, "2004, week 1"),
        ("period", [5, 6, 8, 9], [2003] * 4, "2003, period 7"),
    ],
)
def test_a_skipped_period_of_no_known_calendar_is_added(heading, periods, years, skipped):
    with pytest.warns(UserWarning, match=f"as labels|'{skipped}'.*missing occasion"):
        series = read_parts(heading, periods, years)
    assert_array_equal(series, [0, 1, np.nan, 2, 3])
    assert series.time[2] == skipped


def test_a_table_of_nothing_but_an_empty_week_53_is_refused():
    with pytest.raises(ValueError, match="No record has a value"):
        read("year,week,rate\n2019,53,NA", unit=None, row=None, col=None, time=["year", "week"])
