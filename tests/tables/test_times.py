import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import PANEL, SAVERS, assert_is_panel, long_frame, read, read_series

QUARTERS = pd.period_range("2003Q3", periods=4, freq="Q")
MONTHS = pd.period_range("2003-09", periods=6, freq="M")
DATES = pd.date_range("2003-11-30", periods=4, freq="ME")


def written(times, *formats):
    return [(list(times.strftime(form)), times) for form in formats]


def as_typed(*texts):
    return list(texts), list(texts)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (list(map(str, range(1, 11))), range(1, 11)),
        (["2001.0", "2002", "2003*"], [2001, 2002, 2003]),
        (["2003.5", "2003.75", "2004"], [2003.5, 2003.75, 2004]),
        *written(QUARTERS, "%YQ%q", "%Y-Q%q", "%Yq%q", "Q%q %Y", "T%q-%Y", "%Y.%q", "%Y%q"),
        ([f"{month.year}.{month.month}" for month in MONTHS], MONTHS),
        (["1,999", "2,000", "2,001"], [1999, 2000, 2001]),
        (["1\u00a0999", "2\u00a0000"], [1999, 2000]),
        *written(MONTHS, "%Y-%m", "%YM%m", "%Y%m", "%Y.%m", "%m/%Y", "%m.%Y", "%m%Y", "%b %Y"),
        *written(DATES, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d%m%Y"),
        *written(DATES, "%d %B %Y", "%b %d, %Y", "%d%b%Y", "%Y-%m-%dT00:00:00+01:00"),
        (["2003-W52", "2004-W01"], pd.period_range("2003-12-22", periods=2, freq="W")),
        (["2014年", "２０１５年度", "2016년", "2017 г.", "2018¹"], range(2014, 2019)),
        *written(QUARTERS, "%Y年第%q季度", "%Y年第%q四半期", "%Y년 %q분기", "%YQ%q²"),
        ([f"{month.year}年{month.month}月" for month in MONTHS], MONTHS),
        *written(MONTHS, "%Y년 %m월", "%Y%m¹"),
        *written(DATES, "%Y年%m月%d日", "%Y년 %m월 %d일"),
        as_typed("2003年下半年", "2004年上半年", "2004年下半年"),
        as_typed("2003-S2", "2004-S1", "2004-S2"),
        as_typed("1995-2000", "2000-2005", "2005-2010"),
        as_typed("2010/11", "2011/12", "2012/13"),
        as_typed("wave 9", "wave 10", "wave 11"),
    ],
    ids=lambda times: str(times[0]),
)
def test_times_are_chronological_whatever_the_order_of_the_records(texts, expected):
    for order in (range(len(texts))[::-1], np.random.default_rng(0).permutation(len(texts))):
        series = read_series([texts[i] for i in order], list(order))
        assert list(series.get_index("time")) == list(expected)
        assert_array_equal(series, range(len(texts)))


def test_day_and_month_that_cannot_be_told_apart():
    texts = ["01/01/2003", "01/02/2003", "01/03/2003"]
    with pytest.raises(ValueError, match=r"'01/02/2003'.*dayfirst="):
        read_series(texts)
    assert list(read_series(texts, dayfirst=True).time.dt.month) == [1, 2, 3]
    assert list(read_series(texts, dayfirst=False).time.dt.day) == [1, 2, 3]


def test_a_guessed_century_is_announced():
    with pytest.warns(UserWarning, match="between 1969 and 2068"):
        assert_array_equal(read_series(["Jan-00", "Dec-99"]), [1, 0])


@pytest.mark.parametrize(
    ("texts", "skipped"),
    [
        (["2001", "2002", "2004", "2005"], "2003"),
        (["1990", "1995", "2005", "2010"], "2000"),
        (["2003Q2", "2003Q3", "2004Q1", "2004Q2"], "2003Q4"),
        (["2003-01-31", "2003-02-28", "2003-04-30", "2003-05-31"], "2003-03-31"),
        (["2003-01-02", "2003-01-03", "2003-01-07", "2003-01-08"], "2003-01-06"),
        (["1950-1955", "1955-1960", "1965-1970", "1970-1975"], "1960-1965"),
        (["t1", "t2", "t4", "t5"], "t3"),
    ],
)
def test_a_time_absent_from_a_regular_series_is_a_missing_occasion(texts, skipped):
    with pytest.warns(UserWarning, match=f"time '{skipped}'.*missing occasion"):
        assert_array_equal(read_series(texts), [0, 1, np.nan, 2, 3])


@pytest.mark.parametrize(
    "texts", [[2000, 2002, 2005], [1, 2, 3, 10**9], [0.1, 0.25, 0.77], [0, 7, 14, 28, 90]]
)
def test_uneven_times_are_kept_with_a_warning(texts):
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert list(read_series(texts).time) == texts


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["2003", "2003-Q1", "2004"], r"mix years.*'2003', '2004'.*quarters \('2003-Q1'\)"),
        (["2003", "spring", "2004"], r"'spring' \(line 3\)"),
        (["2003-02-27", "2003-02-30"], r"'2003-02-30' \(line 3\)"),
        (["31/01/2003", "02/28/2003"], "one order of day and month"),
        (["2003", "", "2004"], "no label at line 3"),
        (["2003", "2003.0"], "at line 2 and at line 3"),
    ],
)
def test_times_with_no_one_order_are_refused(texts, message):
    with pytest.raises(ValueError, match=message):
        read_series(texts)


@pytest.mark.parametrize(
    "times",
    [
        pd.period_range("2003Q1", periods=3, freq="Q-MAR"),
        pd.date_range("2003-01-01 08:00", periods=3, freq="h"),
        pd.to_timedelta([0, 7, 14], unit="D"),
        pd.CategoricalIndex(["pre", "during", "after"], ["pre", "during", "after"], ordered=True),
    ],
    ids=lambda times: type(times).__name__,
)
def test_a_dataframe_keeps_its_own_kind_of_time(times):
    frame = long_frame()[::-1]
    y = read(frame.assign(year=times[frame["year"].to_numpy() - 2001]))
    assert list(y.get_index("time")) == list(times)
    assert_is_panel(y.assign_coords(time=PANEL.time))


def read_frame(times):
    frame = pd.DataFrame({"year": times, "rate": range(len(times))})
    return read(frame, unit=None, row=None, col=None)[0, :, 0, 0]


def read_wide(times, save=SAVERS["commas"]):
    rows = [["province", *times], ["A", *range(len(times))]]
    return read(save(rows), row=None, col=None)[0, :, 0, 0]


@pytest.mark.parametrize("way", SAVERS)
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["2015年", "2016年"], [2015, 2016]),
        (["2015년", "2016년"], [2015, 2016]),
        (["2003年9月", "2003年10月"], MONTHS[:2]),
    ],
)
def test_headings_with_the_signs_of_east_asia(times, expected, way):
    series = read_wide(times, SAVERS[way])
    assert (list(series.get_index("time")), series.values.tolist()) == (list(expected), [0, 1])


SHORT_YEARS = [
    ["98", "99", "00", "01"],
    [98, 99, 0, 1],
    [99, 0],
    [80, 90, 0, 10],
    [92, 95, 99, 2, 7],
    [*range(70, 100), *range(21)],
    [99.3, 99.4, 0.1, 0.2],
    ["FY98", "FY99", "FY00"],
    ["9911", "9912", "0001"],
    [993, 994, 1, 2],
    [9910, 9911, 9912, 1, 2],
    [9812, 9912, 12, 112],
    [9951, 9952, 1, 2],
    [99364, 99365, 1, 2],
    [991230, 991231, 101, 102],
    ["Nov-68", "Dec-68", "Jan-69"],
]


@pytest.mark.parametrize("times", SHORT_YEARS, ids=lambda times: repr(times[0]))
def test_years_of_two_digits_across_a_century_are_refused(times):
    for reader in (read_series, read_frame):
        with pytest.raises(ValueError, match=r"two digits.*four digits.*ordered Categorical"):
            reader(times)
    assert_array_equal(read_frame(pd.Categorical(times, times, ordered=True)), range(len(times)))


def test_headings_of_two_digits_across_a_century_are_refused():
    with pytest.raises(ValueError, match=r"'98' \(line 2, column '98'\) may come before"):
        read_wide(["98", "99", "00", "01"])


@pytest.mark.parametrize("times", [range(100), range(0, 100, 10), range(90, 100), [0, 60]], ids=str)
def test_other_numbers_below_100_are_in_order(times):
    assert list(read_frame(times).time) == list(times)


@pytest.mark.parametrize("times", [[1, 7, 30, 990], [1, 251, 501, 991]], ids=str)
def test_larger_numbers_that_only_end_like_a_century_are_in_order(times):
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert list(read_frame(times).time) == times


def packed(base, lengths):
    return [base * year + n for year, length in lengths.items() for n in range(1, length + 1)]


PACKED = {
    "quarters": packed(10, {97: 4, 98: 4, 99: 4}),
    "months": packed(100, {19: 12, 20: 12}),
    "months from 2000": packed(100, {0: 12, 1: 12}),
    "weeks": packed(100, {2019: 52, 2020: 53, 2021: 52}),
    "weeks after a point": [n / 100 for n in packed(100, {2017: 52, 2018: 52})],
    "days": packed(1000, {2019: 365, 2020: 366, 2021: 10}),
}


@pytest.mark.parametrize("reader", [read_series, read_frame])
@pytest.mark.parametrize("times", PACKED.values(), ids=PACKED)
def test_a_number_that_packs_a_year_and_its_part_runs_on_into_the_next_year(times, reader):
    assert list(reader(times).time) == times
    new_year = int(np.diff(times).argmax()) + 1
    for skipped in (2, new_year, new_year + 1):
        with pytest.warns(UserWarning, match=f"time '{times[skipped]}'. Each"):
            series = reader(times[:skipped] + times[skipped + 1 :])
        assert list(series.time) == times
        assert_array_equal(np.flatnonzero(series.isnull()), [skipped])


@pytest.mark.parametrize("reader", [read_series, read_frame])
@pytest.mark.parametrize(
    "times",
    [
        [981, 982, 983, 991, 992, 993, 994],
        [981, 982, 983, 984, 992, 993, 994],
        [971, 972, 973, 981, 982, 983, 991, 992, 993, 994],
        [971, 972, 973, 974, 991, 992, 993, 994],
    ],
    ids=str,
)
def test_short_quarters_with_a_gap_at_every_new_year_are_read_as_long_ones_are(times, reader):
    with pytest.warns(UserWarning, match="missing occasion"):
        short, long = reader(times), reader([19000 + time for time in times])
    assert list(short.time) == [time for time in PACKED["quarters"] if time >= times[0]]
    assert_array_equal(short, long)


@pytest.mark.parametrize("century", [0, 19000])
def test_quarters_without_any_fourth_gain_no_occasion(century):
    times = [century + time for time in (981, 982, 983, 991, 992, 993)]
    with pytest.warns(UserWarning, match="not evenly spaced"):
        assert list(read_frame(times).time) == times


@pytest.mark.parametrize("counter", [range(981, 995), range(104, 174, 10), range(104, 140, 9)])
def test_a_counter_of_three_digits_gets_only_its_own_skipped_time(counter):
    with pytest.warns(UserWarning, match=f"time '{counter[2]}'. Each"):
        assert list(read_frame([*counter[:2], *counter[3:]]).time) == list(counter)


@pytest.mark.parametrize("first", [1, 2001])
def test_days_or_years_that_only_look_packed_get_their_skipped_times(first):
    times = [first + n for n in (0, 1, 2, 3, 10, 11, 12, 13)]
    with pytest.warns(UserWarning, match="missing occasion"):
        assert list(read_frame(times).time) == list(range(first, first + 14))


@pytest.mark.parametrize("reader", [read_series, read_frame, read_wide])
@pytest.mark.parametrize(
    "dates",
    [
        pd.date_range("2019-11-01", periods=8, freq="MS"),
        pd.date_range("2014-07-01", periods=8, freq="MS"),  # From 41821, which is not April 1821.
        pd.date_range("2019-11-30", periods=8, freq="ME"),
        pd.date_range("2019-11-01 12:00", periods=8, freq="MS"),
        pd.date_range("2019-01-01", periods=8, freq="QS"),
        pd.date_range("2011-01-01", periods=8, freq="YS"),
        pd.bdate_range("2019-11-04", periods=8),
    ],
    ids=lambda dates: dates.freqstr,
)
def test_serial_numbers_give_the_occasions_of_their_dates(dates, reader):
    serials = ((dates - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)).tolist()
    assert list(reader(serials).get_index("time")) == list(dates)
    with pytest.warns(UserWarning, match=f"time '{dates[2].date()}.*missing occasion"):
        series = reader(serials[:2] + serials[3:])
    assert list(series.get_index("time")) == list(dates)
    assert_array_equal(series, [0, 1, np.nan, 2, 3, 4, 5, 6])


@pytest.mark.parametrize("times", [range(41900, 41920), range(40000, 40100, 10)], ids=str)
def test_evenly_spaced_numbers_are_no_dates(times):
    assert list(read_series(times).time) == list(times)


def test_a_wave_that_an_ordered_categorical_skips_is_a_missing_occasion():
    waves = [f"Wave {n}" for n in (1, 2, 4, 5)]
    with pytest.warns(UserWarning, match="'Wave 3'.*missing occasion"):
        series = read_frame(pd.Categorical(waves, waves, ordered=True))
    assert_array_equal(series, [0, 1, np.nan, 2, 3])
    assert list(read_frame(pd.Categorical(waves, waves[::-1], ordered=True)).time) == waves[::-1]


def test_weeks_as_stata_exports_them_skip_no_week_53():
    series = read_series(["2020w51", "2020w52", "2021w1", "2021w2"])
    assert list(series.get_index("time").strftime("%m-%d")) == ["12-16", "12-23", "01-01", "01-08"]
