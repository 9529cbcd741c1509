"""From records to a panel: labels, layouts and `where=`."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

from tests.tables.samples import (
    PANEL,
    as_text,
    as_workbook,
    assert_is_panel,
    long_frame,
    long_text,
    read,
    wide_frame,
)

BULK = (
    "sex,geo\\time\t2002 \t2001 \n"
    "F,XA\t9.5 b\t: \nF,XA1\t1.5 \t2.5 \nM,XA\t: u\t4.5 \nT,XA\t7.0 \t8.0 \n"
)


def units_of(labels):
    frame = pd.DataFrame({"province": labels, "year": 2001, "rate": range(len(labels))})
    y = read(frame.to_csv(index=False), row=None, col=None)
    assert [labels[int(i)] for i in y.values.ravel()] == list(y.unit.values)
    return list(y.unit.values)


@pytest.mark.parametrize(
    "labels",
    [
        ["001", "01", "1", "002", "010"],
        ["N/A", "NA", "nan", "None", "NULL", "TRUE"],
        ["0", "1-4", "5-9", "10-14", "100+"],
        ["-10", "-2", "0.25", "0.5", "3"],
        ["A", "a", "Évora", "Faro", "u2", "U10"],
    ],
)
def test_labels_are_kept_as_typed_in_natural_order(labels):
    rng = np.random.default_rng(0)
    for _ in range(3):
        assert units_of(rng.permutation(labels).tolist()) == labels


@pytest.mark.parametrize(
    "reshape",
    [
        lambda frame: frame.sample(frac=1, random_state=0),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.set_index(["province", "year"]),
        lambda frame: frame.set_index(["province", "year", "sex", "age"])["rate"],
        lambda frame: frame.pivot(index=["province", "sex", "age"], columns="year"),
        lambda frame: pd.concat([frame[:5], frame[5:].reset_index(drop=True)]),
    ],
)
def test_a_dataframe_in_any_form_is_read_and_left_alone(reshape):
    frame = reshape(long_frame())
    before = frame.copy()
    assert_is_panel(read(frame))
    assert frame.equals(before)


def test_a_dataframe_keeps_its_integers_and_its_own_order():
    frame = long_frame().assign(province=np.repeat([2, 10, 30], 12))
    frame["sex"] = pd.Categorical(frame["sex"], ["T", "M", "F"], ordered=True)
    assert_is_panel(read(frame), PANEL.assign_coords(unit=[2, 10, 30]).sel(row=["M", "F"]))


def test_absent_records_are_missing():
    expected = PANEL.copy()
    expected[0, 0, 0, 1] = expected[2, 2] = np.nan
    assert_is_panel(read(long_frame().drop([1, 32, 33, 34, 35])), expected)


def test_a_label_that_pandas_took_for_missing_is_explained():
    with pytest.raises(ValueError, match=r"position 12.*keep_default_na"):
        read(long_frame().replace({"province": {"NA": None}}))


def test_a_repeated_key_is_shown_with_what_tells_it_apart():
    frame = pd.concat([long_frame().assign(source="a"), long_frame()[:1].assign(source="b")])
    message = r"(?s)'Forlì', '2001', 'F', '5-14'\) at line 2 and at line 38.*'source' \('a', 'b'\)"
    with pytest.raises(ValueError, match=message):
        read(frame.to_csv(index=False))
    assert_is_panel(read(frame, where={"source": "a"}))


def test_a_wrong_column_is_named_before_the_panel_is_allocated():
    n = np.arange(5000)
    frame = pd.DataFrame({"province": n, "year": n, "id": n, "age": n % 100, "rate": 1.0})
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match="row='id' has 5,000"):
            read(frame, row="id")
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_an_almost_empty_panel_is_pointed_out():
    frame = long_frame().assign(id=range(36), code=range(36))
    with pytest.warns(UserWarning, match="almost empty.*row='id' has 36"):
        read(frame, row="id", col="code")


@pytest.mark.parametrize("frame", [long_frame, wide_frame])
@pytest.mark.parametrize("years", [[2003, "2002"], range(2002, 2004), lambda y: int(y) > 2001])
def test_where_takes_levels_or_a_function(frame, years):
    y = read(frame().to_csv(index=False), where={"YEAR": years, "sex": "M"})
    assert_is_panel(y, PANEL.sel(time=[2002, 2003], row=["M"]))


def test_what_where_leaves_out_is_not_interpreted():
    text = long_text() + "NA,2003-Q1,F,5-14,secret\n"
    assert_is_panel(read(text, where={"year": str.isdigit}))


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"province": "Forli"}, "Did you mean 'Forlì'"),
        ({"sexe": "F"}, "Did you mean 'sex'"),
        ({"sex": []}, "leaves no records"),
        ({"year": lambda year: year > 2001}, r"int\(level\)"),
    ],
)
def test_where_that_cannot_be_met_is_refused(where, message):
    with pytest.raises(ValueError, match=message):
        read(long_text(), where=where)


@pytest.mark.parametrize("heading", ["X{}", "rate_{}", "{0} [YR{0}]", "{} "])
def test_decorated_headings_are_times(heading):
    frame = wide_frame().rename(columns={year: heading.format(year) for year in range(2001, 2004)})
    assert_is_panel(read(frame.assign(note="none").to_csv(index=False)))


def test_a_packed_first_column_is_unpacked():
    with pytest.warns(UserWarning, match="'b' on 1"):
        y = read(BULK, unit="geo", col=None, where={"sex": ["F", "M"], "geo": "XA"})
    assert list(y.time) == [2001, 2002]
    np.testing.assert_array_equal(y[0, :, :, 0], [[np.nan, 4.5], [9.5, np.nan]])


def test_a_bad_value_under_a_time_is_located():
    with pytest.raises(ValueError, match="line 3, column '2001'"):
        read(BULK.replace("2.5", "?"), unit="geo", col=None)


def test_times_that_span_two_columns_are_not_half_read():
    with pytest.raises(ValueError, match="column 3 has numbers and no heading"):
        read("province,2001,,2002,\n,F,M,F,M\nA,1,2,3,4\nB,5,6,7,8\n", row=None, col=None)


def test_a_second_table_with_other_times_is_not_taken_for_records():
    with pytest.raises(ValueError, match=r"second table.*line 3"):
        read("province,2001,2002\nA,1,2\nprovince,2003,2004\nB,3,4\n", row=None, col=None)


def test_a_last_row_of_faulty_values_is_not_taken_for_a_footnote():
    with pytest.raises(ValueError, match=r"'1%' \(line 5"):
        read("province,2001,2002\nA,1,2\nB,3,4\n\nC,1%,2%\n", row=None, col=None)


def test_numbered_headings_do_not_hide_a_wrong_name():
    frame = long_frame().assign(ETA1="x", SEX1="y")
    with pytest.raises(ValueError, match="Did you mean 'year'"):
        read(frame, time="years", value="rates")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (long_text() + "Total,,,,805.5\n", 38),
        (long_frame().to_csv() + "Total,,,,,805.5\n", 38),
        (long_text().replace("\n", "\nTotale,,,,805.5\n", 1), 2),
        (wide_frame().to_csv(index=False) + "Grand total,,,1,2,3\n", 14),
    ],
    ids=range(4),
)
def test_a_total_at_the_edge_is_left_out_aloud(text, line):
    with pytest.warns(UserWarning, match=f"line {line} were taken for a total"):
        assert_is_panel(read(text))


@pytest.mark.parametrize("last", ["Totana,2001,,4", "B,2001,,4", "B,,Total,4"])
def test_a_last_record_that_lacks_a_label_is_no_total(last):
    with pytest.raises(ValueError, match="no label at line 5"):
        read(f"province,year,sex,rate\nA,2001,F,1\nA,2001,Total,2\nB,2001,F,3\n{last}", col=None)


UNITS = [["province", 2001, 2002], ["Prince Edward Island", 1, 2], ["Quebec", 3, 4]]


@pytest.mark.parametrize("save", [as_text, as_workbook])
@pytest.mark.parametrize("position", [1, 3])
@pytest.mark.parametrize("note", ["Data are provisional", "Made up by the office, in thousands."])
def test_an_unmarked_note_is_no_unit(note, position, save):
    rows = [*UNITS[:position], [note, "", ""], *UNITS[position:]]
    with pytest.warns(UserWarning, match=f"{note}.*taken for a note"):
        y = read(save(rows), row=None, col=None)
    assert y.values.ravel().tolist() == [1, 2, 3, 4]


def test_a_note_that_ends_in_a_year_is_no_record():
    with pytest.warns(UserWarning, match="line 4.*taken for a note"):
        y = read("province,year,rate\nA,2001,1\nB,2001,2\nLast updated, 2021,", row=None, col=None)
    assert y.values.ravel().tolist() == [1, 2]


def test_a_last_unit_of_several_empty_records_is_kept():
    last = "Other areas of the country"
    y = read(long_text() + f"{last},2001,F,5-14,\n{last},2002,F,5-14,\n")
    assert y.sel(unit=last).isnull().all()


@pytest.mark.parametrize("last", ["Office for National Statistics", "Eurostat 2021"])
def test_a_last_line_that_may_be_a_note_or_a_unit_is_refused(last):
    text, options = as_text([*UNITS, [last, "", ""]]), {"row": None, "col": None}
    with pytest.raises(ValueError, match=rf"'{last}' \(line 4\) has no values.*where=.*NA"):
        read(text, **options)
    assert read(text, where={"province": lambda x: x != last}, **options).sizes["unit"] == 2
    assert last in read(as_text([*UNITS, [last, "NA", ""]]), **options).unit


@pytest.mark.parametrize("last", ["Yukon", "Newfoundland and Labrador"])
def test_a_last_unit_with_nothing_observed_is_kept(last):
    y = read(as_text([*UNITS, [last, "", ""]]), row=None, col=None)
    assert y.sel(unit=last).isnull().all()


@pytest.mark.parametrize(
    "save", [lambda frame: frame, pd.DataFrame.to_csv, pd.DataFrame.to_parquet]
)
@pytest.mark.parametrize(
    ("frame", "empty", "options"),
    [
        (long_frame, ["year", "rate"], {}),
        (long_frame, ["year", "rate"], {"unit": None, "row": None, "col": None}),
        (long_frame, ["rate"], {}),
        (wide_frame, ["2001", "2002", "2003"], {}),
    ],
)
def test_empty_columns_are_named(frame, empty, options, save):
    source = save(frame().rename(columns=str).assign(**dict.fromkeys(empty, np.nan)))
    with pytest.raises(ValueError, match=f"are empty: {', '.join(map(repr, empty))}.*'province'"):
        read(source, **options)
