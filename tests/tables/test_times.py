import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import PANEL, assert_is_panel, long_frame, read, read_series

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


@pytest.mark.parametrize("texts", [[2000, 2002, 2005], [1, 2, 3, 10**9], [0.1, 0.25, 0.77]])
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
