"""How the command's flags read the forms that tables come in. All the numbers are made up."""

import os
import pickle
import shlex
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pm_mvhmm as mv
from pm_mvhmm.command import analysis
from pm_mvhmm.command.messages import with_flags
from pm_mvhmm.command.options import parse_options
from pm_mvhmm.tables.names import NotInTableError

TABLES = Path(__file__).parents[1] / "data" / "tables"
RATES = """province,year,sex,age,rate
"Korea, Rep.",2001,F,young,1
"Korea, Rep.",2001,M,young,2
"Korea, Rep.",2001,Total,young,3
Japan,2001,F,young,4
Japan,2001,M,young,5
Japan,2001,Total,young,6
EU27,2001,F,young,7
"""


@pytest.fixture(autouse=True)
def rates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rates.csv").write_text(RATES)


def words(line):
    return [str(TABLES / w) if (TABLES / w).is_file() else w for w in shlex.split(line)]


def read(line):
    return analysis.read(parse_options(["--transform", "none", *words(line)]))


def error_of(line, capsys):
    with pytest.raises(SystemExit) as stop:
        analysis.main(words(line))
    assert stop.value.code == 1
    errors = capsys.readouterr().err
    assert errors.count("error: ") == 1
    return errors


@pytest.mark.filterwarnings("ignore:.*(intervals dropped|carried down)")
@pytest.mark.parametrize(
    ("line", "shape", "first"),
    [
        ("variables_as_columns.csv --unit state --value theft fraud", (2, 2, 1, 2), [10.5, 2.1]),
        ("year_and_week.csv --unit country --time Year Week", (1, 4, 1, 1), [0.5, 0.6, 0.7, 0.8]),
        ("two_header_rows.csv --header land sex --unit land --time 0 --col 1", (2,) * 4, [21, 11]),
        ("year_over_sex_intervals.csv --header year sex --unit Country", (2, 2, 2, 1), [7, 3]),
        ("value_with_interval.csv --unit country", (1, 2, 1, 1), [61, 61.5]),
        ("label_only_on_first_line.csv --row 0 --col Type", (1, 2, 2, 2), [1010.5, 1009.5]),
        ("table_with_metadata.zip --unit 'Country Code'", (2, 2, 1, 1), [1.5, 2.5]),
        ("panel.dta --unit state --value theft", (2, 2, 1, 1), [10.5, 11.5]),
        ("sdmx_empty_time_column.csv --time TIME_PERIOD --value 6", (1, 2, 1, 1), [10, 11]),
    ],
)
def test_the_forms_of_exports(line, shape, first):
    y = read(line).y
    assert y.shape == shape
    assert y.values.ravel()[: len(first)].tolist() == first


def test_a_merged_heading_is_refused_and_then_read_as_the_error_advises(capsys):
    line = "months_under_merged_heading.xlsx --unit Land --col Alter"
    assert "as in --header year sex" in error_of(f"{line} --time Jahr --value Monate", capsys)
    with pytest.warns(UserWarning, match="not evenly spaced"):
        y = read(f"{line} --header heading month --time Jahr month").y
    assert list(y.get_index("time").month[:3]) == [1, 2, 3]


def test_covariates_are_not_transformed():
    flags = "--unit state --value theft fraud --covariates jobless --transform log"
    y = read(f"variables_as_columns.csv {flags}").y
    np.testing.assert_allclose(y[0, 0, 0], np.log([10.5, 2.1]))
    assert y["jobless"].values.tolist() == [[4, 4.5], [6, 6.5]]


@pytest.mark.parametrize(
    "line",
    [
        "--value rate rates.csv",
        "--time year rates.csv",
        "--time year rates.csv --value rate",
        "--val rate --co age --se 0 --st 1 10 rates.csv",
        "--value rate --lags 0 1 rates.csv",
        "--value rate -- rates.csv",
    ],
)
def test_the_file_may_come_anywhere(line):
    assert read(line).y.identical(read("rates.csv").y)


def test_two_files_after_flags_are_refused(capsys):
    with pytest.raises(SystemExit):
        read("--value rate rates.csv --time year panel.dta")
    assert "are each a file" in capsys.readouterr().err


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_is_read_although_the_defaults_do_not_apply():
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=["year,rate\n1,5\n"], daemon=True).start()
    assert read("pipe").y.item() == 5


def test_what_replaces_a_default_is_reported():
    assert read("rates.csv").notes == []
    Path("plain.csv").write_text("unit,Time,sex,Value\nA,1,F,5\nA,1,M,6\n")
    panel = read("plain.csv")
    assert panel.y.values.tolist() == [[[[5], [6]]]]
    assert panel.notes[0].startswith("Read as with --unit unit --time time --no-col --value value,")


def test_a_default_gives_way_whatever_the_readers_words(monkeypatch):
    read_panel = mv.read_panel

    def reworded(*source, **arguments):
        try:
            return read_panel(*source, **arguments)
        except NotInTableError as error:
            raise NotInTableError("Other words.", error.argument) from error

    monkeypatch.setattr(mv, "read_panel", reworded)
    Path("plain.csv").write_text("time,value\n1,5\n")
    assert read("plain.csv").y.item() == 5


def test_the_readers_error_keeps_its_cause_between_processes():
    with pytest.raises(ValueError, match="There is no column 'region' for unit=") as caught:
        mv.read_panel("rates.csv", unit="region")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.argument, str(copy)) == ("unit", str(caught.value))


def test_a_default_gives_way_to_a_flag():
    assert read("rates.csv --col sex").y.sel(unit="Japan").values.tolist() == [[[4, 5, 6]]]
    assert list(read("rates.csv --no-row --where sex=M").y.row) == [0]


def test_no_default_hides_a_column_under_another_name(capsys):
    Path("other.csv").write_text(RATES.replace("sex", "gender"))
    errors = error_of("other.csv", capsys)
    assert "They differ in 'gender' ('F', 'M', 'Total'). Keep one level with --where" in errors
    assert "Read as with --no-row" in errors


def test_a_record_is_not_taken_for_the_header_of_a_default(capsys):
    Path("wide.csv").write_text("code,2001,2002\nCHL,1,2\nCOL,3,4\nCRI,5,6\n")
    errors = error_of("wide.csv", capsys)
    assert "They differ in 'code' ('CHL', 'COL', 'CRI')" in errors
    assert errors.endswith("name their column with --unit.\n")
    assert read("wide.csv --unit code").y.values.ravel().tolist() == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("flags", "values"),
    [
        ("--where sex=F,M", [7, 4, 5, 1, 2]),
        ("--where sex=F --where SEX=M", [7, 4, 5, 1, 2]),
        ("--exclude sex=Total --exclude 'province=EU*'", [4, 5, 1, 2]),
        ("""--where 'province="Korea, Rep.", Japan' --where 2=M""", [5, 2]),
        ("--where 'sex=?' --exclude sex=F", [5, 2]),
    ],
)
def test_choosing_records(flags, values):
    assert read(f"rates.csv {flags}").y.to_series().dropna().tolist() == values


def test_what_is_left_out_is_reported():
    notes = read("rates.csv --exclude sex=Total").notes
    assert notes == ["Kept 2 of 3 levels of 'sex', without 'Total'"]


def test_the_flags_of_a_text_files_format():
    text = "province\tyear\trate\nForlì\t01/02/2003\t1.234\nForlì\t01/03/2003\t-9\n"
    Path("rates.txt").write_text(text, encoding="cp850")
    flags = "--sep tab --decimal , --thousands . --encoding cp850 --dayfirst --na-values -9"
    y = read(f"rates.txt {flags}").y.sel(unit="Forlì")
    np.testing.assert_array_equal(y.squeeze(), [1234, np.nan])
    assert list(y.get_index("time").month) == [2, 3]


def test_a_file_that_is_not_utf_8_needs_its_encoding(capsys):
    Path("czech.csv").write_text(RATES.replace("Japan", "Plzeň"), encoding="cp1250")
    assert "such as --encoding cp1252" in error_of("czech.csv", capsys)
    assert read("czech.csv --encoding cp1250").y.sel(unit="Plzeň").sum() == 15


def test_a_sheets_name_comes_before_its_position():
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("1", "2"):
            pd.DataFrame({"year": [2001], "rate": [int(name)]}).to_excel(book, sheet_name=name)
    assert [read(f"book.xlsx --sheet {n}").y.item() for n in range(3)] == [1, 1, 2]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rates.csv --row sx", "There is no column 'sx' for --row."),
        ("rates.csv --exclude sex=Totl", "'Totl' in column 'sex', whose levels are 'F', 'M'"),
        ("rates.csv --where 'province=Korea, Rep.'", "has a comma in double quotes"),
        ("rates.csv --where sex=F --exclude sex=F", "--where leaves no records"),
        ("rates.csv --lags 1", "With --lags 1, scoring a series takes 2 times"),
        ("rates.csv --output rates.csv", "rates.csv: File exists"),
        ("sdmx_empty_time_column.csv --value OBS_VALUE", "Did you mean --time TIME_PERIOD?"),
    ],
)
def test_bad_input_is_explained_in_flags(line, cause, capsys):
    assert cause in error_of(line, capsys)


@pytest.mark.parametrize(("message", "shown"), [("It needs 9 GB.", "9 GB"), ("", "not enough")])
def test_a_lack_of_memory_is_an_error(message, shown, monkeypatch, capsys):
    def refuse(*_, **__):
        raise MemoryError(message)

    monkeypatch.setattr(mv, "read_panel", refuse)
    assert shown in error_of("rates.csv", capsys)


def test_proportions_under_the_logit_are_pointed_out(capsys):
    read("year_and_week.csv --time Year Week --transform logit")
    assert "as per cent, but all are below 1" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "reworded"),
    [
        ("pass row=None if", "pass --no-row if"),
        ("dayfirst=True or dayfirst=False.", "--dayfirst or --no-dayfirst."),
        ("pass na_values=['n. a.'].", "pass --na-values 'n. a.'."),
        ("the header's rows with header=.", "the header's rows with --header."),
        ("the label 'time=3' for time[1]=.", "the label 'time=3' for --time."),
        ("use y.reindex(time=...).", "use y.reindex(time=...)."),
        ("as in covariates={name: []}", "as in covariates={name: []}"),
    ],
)
def test_arguments_become_flags(message, reworded):
    assert with_flags(message) == reworded
