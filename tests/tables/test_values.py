from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.tables.samples import long_frame, long_text, read, read_series


def read_values(cells, **options):
    return read_series(range(len(cells)), cells, **options).values


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["12,5", "-0,25", ",5", "3"], [12.5, -0.25, 0.5, 3]),
        ([" 1.5 ", "+2", ".5", "5.", "1E-3", "1e+3"], [1.5, 2, 0.5, 5, 0.001, 1000]),
        (["1,234", "12.5"], [1234, 12.5]),
        (["1,234", "12,5"], [1.234, 12.5]),
        (["1.234", "12,5"], [1234, 12.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234,5", "1 234,5", "1\u202f234,5"], [1234.5] * 3),
        (["1'234.5", "−2.5", "１２．５"], [1234.5, -2.5, 12.5]),
    ],
)
def test_numbers_in_either_convention(cells, expected):
    assert_array_equal(read_values(cells), expected)


@pytest.mark.parametrize("mark", [":", "..", ": u", ": @C", "", " ", ".", "NA", "NaN", "#N/A"])
def test_marks_for_missing(mark):
    assert_array_equal(read_values([mark, "12,5", mark]), [np.nan, 12.5, np.nan])


def test_flags_are_dropped_and_counted():
    with pytest.warns(UserWarning, match="'b' on 2, 'ep' on 1"):
        values = read_values(["9.4 b", "9.4 b", "7 (ep)", "8.7 "])
    assert_array_equal(values, [9.4, 9.4, 7, 8.7])


@pytest.mark.parametrize(
    "text", ["about 3", "12%", "<0.5", "-", "5 kg", "3 m", "10²", "(3.5)", "3.5-", "1,23,4", "1_0"]
)
@pytest.mark.parametrize("position", [0, 1, 2])
def test_other_text_is_an_error_that_shows_the_line(text, position):
    cells = ["1.5", "2.5"]
    cells.insert(position, text)
    with pytest.raises(ValueError, match=rf"\(line {position + 2}\) is not a number") as error:
        read_values(cells)
    assert f"na_values=[{text!r}]" in str(error.value)


@pytest.mark.parametrize(
    ("cells", "sep"),
    [
        (["1,234", "5,678"], "\t"),
        (['"1,234"', "987"], ","),
        (["1.234", "5.678"], ";"),
        (["1.234", "987"], "\t"),
        (["1.234", "2,5", "2.5"], "\t"),
    ],
)
def test_an_ambiguous_mark_is_an_error_that_names_the_argument(cells, sep):
    with pytest.raises(ValueError, match=r"line 2.*decimal="):
        read_values(cells, sep=sep)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"decimal": ","}, 1.234), ({"decimal": "."}, 1234), ({"thousands": ","}, 1234)],
)
def test_an_argument_settles_the_mark(options, expected):
    assert_array_equal(read_values(["1,234"], **options), [expected])


def test_three_decimals_are_decimals_in_silence_only_between_commas():
    assert_array_equal(read_values(["1.234", "5.678"], sep=","), [1.234, 5.678])
    with pytest.warns(UserWarning, match="read as a decimal point"):
        assert_array_equal(read_values(["1.234", "5.678"]), [1.234, 5.678])
    with pytest.warns(UserWarning, match="read as a decimal point"):
        assert_array_equal(read_values(["1.234", "987"], sep=","), [1.234, 987])


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("-", {"na_values": "-"}),
        ("-99,0", {"na_values": [-99]}),
        ("-99,9", {"na_values": -99.9, "decimal": ","}),
        ("-99,9", {"na_values": "-99,9"}),
        ("9.999", {"na_values": ["x", "9.999"]}),
    ],
)
def test_declared_marks_for_missing(cell, options):
    assert_array_equal(read_values(["1,5", cell], **options), [1.5, np.nan])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([1.5, np.nan, -99.9], dtype="float32"),
        pd.Series([1.5, None, -99.9], dtype="Float64"),
        pd.Series([1.5, None, -99.9], dtype="float64[pyarrow]"),
        pd.Series([1.5, None, -99.9], dtype="category"),
        pd.Series(["1.5", None, "-99.9"], dtype="category"),
        pd.Series(["1.5", None, "-99.9"], dtype="string[python]"),
        pd.Series([Decimal("1.5"), pd.NA, "-99.9"]),
    ],
    ids=lambda column: str(column.dtype),
)
def test_any_dtype_of_values(column):
    y = read(long_frame()[:3].assign(rate=column), na_values=-99.9)
    assert_array_equal(y.values.ravel()[:3], [1.5, np.nan, np.nan])


@pytest.mark.parametrize("text", ["inf", "-Infinity", "1e999"])
def test_an_infinite_value_is_located(text):
    with pytest.raises(ValueError, match="unit 'Forlì', time 2001, row 'M', col '5-14'"):
        read(long_text().replace("3.0", text, 1))


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("61.5 [60.1-62.3]", 61.5),
        ("61,5 [60,1 – 62,3]", 61.5),
        ("-1.5 (-2.5, -0.5)", -1.5),
        ("61.5 (95% CI: 60 to 62)", 61.5),
        ("1 200 [1 000-1 500]", 1200),
        ("0.1[<0.1;0.2]", 0.1),
        ("61.5 ± 1.2", 61.5),
        ("61.5 (±1.2)", 61.5),
        ('"61.5\n(60.1‑62.3)"', 61.5),
    ],
)
def test_intervals_are_dropped_aloud(cell, expected):
    with pytest.warns(UserWarning, match=r"\(2 in all\).*\(line 3\).*intervals dropped"):
        assert_array_equal(read_values(["7", cell, cell]), [7, expected, expected])


@pytest.mark.parametrize(
    "cell", ["[60.1-62.3]", "60.1-62.3", "<0.1 [0-0.2]", "61.5 (2)", "2003 (rev. 1-3)"]
)
def test_an_interval_without_a_number_is_no_value(cell):
    with pytest.raises(ValueError, match="not a number"):
        read_values(["7.5", cell, "8.5"])


@pytest.mark.parametrize("mark", ["²", " ¹²", "ᵃ", "⁽³⁾", "¹)", "¹,²", "₂"])
def test_a_footnotes_mark_is_a_flag(mark):
    with pytest.warns(UserWarning, match="carry flags.* on 1"):
        assert_array_equal(read_values([f"987{mark}", "1.5", f"..{mark}"]), [987, 1.5, np.nan])


@pytest.mark.parametrize("cell", ["²987", "9²87", "1.5×10³", "²"])
def test_any_other_superscript_is_refused(cell):
    with pytest.raises(ValueError, match=r"line 3\) is not a number"):
        read_values(["7.5", cell, "8.5"])
