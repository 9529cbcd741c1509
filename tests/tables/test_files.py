"""One table, saved in many ways, is one panel."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
from functools import partial

import numpy as np
import pandas as pd
import pytest

from pm_mvhmm.tables import read_panel
from tests.tables.samples import (
    PANEL,
    assert_is_panel,
    long_frame,
    long_text,
    read,
    wide_frame,
    zipped,
)

TEXT = long_text()
HEADER, BODY = TEXT.split("\n", 1)
LINES = TEXT.splitlines(keepends=True)


SAVED = {
    "plain": TEXT,
    "semicolons and decimal commas": long_text(sep=";", decimal=","),
    "quoted decimal commas": long_text(decimal=","),
    "tabs": long_text(sep="\t"),
    "bars": long_text(sep="|"),
    "spaces": long_text(sep=" "),
    "space after separator": long_text(sep="|", quoting=csv.QUOTE_ALL).replace("|", ", "),
    "all quoted": long_text(quoting=csv.QUOTE_ALL),
    "exponents": long_text(float_format="%.6E"),
    "Excel's hint": "sep=;\n" + long_text(sep=";"),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "crcrlf": TEXT.replace("\n", "\r\r\n"),
    "no final newline": TEXT.rstrip(),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "header case and spaces": " Province ,YEAR,Sex , age,Rate\n" + BODY,
    "other column order": long_frame().iloc[:, ::-1].to_csv(),
    "row names of R": HEADER + "\n" + long_frame().to_csv(header=False),
    "title": 'Rates, by province\n"Made up\nfor tests",,\n\n' + TEXT,
    "row of units": HEADER + "\n,,,,per cent\n" + BODY,
    "empty rows": "".join([*LINES[:5], "\n", ",,,,\n", "  \n", *LINES[5:], "\n\n"]),
    "footnotes": TEXT + "\nSource: made up, 2004\n* provisional,,,,\n",
    "two files joined": "".join([*LINES[:9], "\ufeff" + LINES[0], *LINES[9:]]),
    "a stray zero byte": TEXT.replace("province", "province\x00"),
    "decomposed accents": unicodedata.normalize("NFD", TEXT),
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16")},
    "utf-16, high byte first": f"\ufeff{TEXT}".encode("utf-16-be"),
    "gzip": gzip.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(rates=TEXT),
    "Parquet": long_frame().to_parquet(),
    "times as columns": wide_frame().to_csv(index=False),
    "times as columns, with notes": f"Rates\n{wide_frame().to_csv(index=False)}\nMade up\n",
}


@pytest.mark.parametrize("way", SAVED)
def test_any_usual_way_of_saving_gives_the_same_panel(way):
    assert_is_panel(read(SAVED[way]))


def test_a_space_in_a_heading_matches_an_underscore():
    assert_is_panel(read(TEXT.replace("rate", "Obs Value", 1), value="OBS_VALUE"))


def test_a_file_of_several_blocks_is_read_to_the_last_bit():
    values = np.random.default_rng(0).normal(size=(500, 20, 2, 3))
    index = pd.MultiIndex.from_product(map(range, values.shape), names=PANEL.dims)
    text = pd.DataFrame({"value": values.ravel()}, index).sample(frac=1, random_state=0).to_csv()
    np.testing.assert_array_equal(read_panel(io.StringIO(text)), values)


@pytest.mark.parametrize("ending", ["1.5,2", "x"])
def test_lines_are_counted_across_blocks_and_empty_lines(ending):
    records = "".join(f"{'u' * 100}{i},1,a,b,1.5\n\n" for i in range(11_000))
    with pytest.raises(ValueError, match="line 22003"):
        read(f"Title\n{HEADER}\n{records}v,1,a,b,{ending}\nv,2,a,b,1.5\n")


def test_paths_and_open_files_are_read_whatever_their_names(tmp_path):
    path = tmp_path / "tassi più.XLS"
    path.write_text(TEXT, encoding="utf-8")
    assert_is_panel(read(path))
    with path.open(encoding="utf-8") as file:
        assert_is_panel(read(file))
    assert read(path).name == "rate"


@pytest.mark.parametrize(
    ("encoding", "label"),
    [
        ("cp1252", "Forlì"),
        ("cp1250", "Plzeň, Třebíč"),
        ("cp1254", "Şanlıurfa"),
        ("cp1251", "Московская область"),
        ("cp1253", "Κεντρική Μακεδονία"),
        ("cp932", "北海道さっぽろ市"),
    ],
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda text: zipped(rates=text)])
def test_a_code_page_is_never_guessed(encoding, label, pack):
    content = pack(TEXT.replace("Forlì", f'"{label}"').encode(encoding))
    with pytest.raises(ValueError, match=f"on line 2, near.*encoding=.*{encoding}"):
        read(content)
    y = read(content, encoding=encoding)
    np.testing.assert_array_equal(y.sel(unit=label), PANEL.sel(unit="Forlì"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "utf-32-be"])
@pytest.mark.parametrize("label", ["Forlì", "Forli"])
def test_other_forms_of_unicode_must_be_named(encoding, label):
    content = TEXT.replace("Forlì", label).encode(encoding)
    with pytest.raises(ValueError, match=r"line \d.*encoding="):
        read(content)
    np.testing.assert_array_equal(read(content, encoding=encoding), PANEL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no records"),
        (TEXT.replace("3.0", "3,0", 1), "line 4 has 6.*quotes"),
        (TEXT.replace("Forlì,2001,M,", "Forlì,2001,", 1), "line 4 has 4"),
        (TEXT[: TEXT.rindex(",")], "line 37 has 4.*cut off"),
        (TEXT.replace("Forlì,2001,M", '"Forlì,2001,M', 1), "quotation mark on line 4"),
        (TEXT.encode().replace(b"NA", b"N\xff", 1), "not valid utf-8 on line 14"),
        (gzip.compress(TEXT.encode())[:-20], "cut off"),
        (long_frame().to_parquet()[:-20], "cut off"),
        (zipped(a=TEXT, b=TEXT), "'a', 'b'"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), r"old \.xls"),
        (bytes(range(256)) * 4, "not text"),
    ],
    ids=range(12),
)
def test_a_broken_file_is_refused_with_its_cause(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sep": ";;"}, ValueError, "one character"),
        ({"encoding": "klingon"}, ValueError, "not known"),
        ({"decimal": ";"}, ValueError, "decimal must be"),
        ({"decimal": ",", "thousands": ","}, ValueError, "both"),
        ({"sheet": 0}, ValueError, "for workbooks"),
        ({"where": "sex == 'F'"}, TypeError, "must be a dict"),
        ({"row": ["sex", "age"]}, TypeError, "one column"),
        ({"row": "age"}, ValueError, "both row= and col="),
        ({"unit": "provence"}, ValueError, "Did you mean 'province'"),
        ({"value": "rates"}, ValueError, "Did you mean 'rate'"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_cause(options, error, message):
    with pytest.raises(error, match=message):
        read(TEXT, **options)


def test_what_is_not_a_source_is_refused(tmp_path):
    with pytest.raises(ValueError, match="StringIO"):
        read_panel(TEXT)
    with pytest.raises(TypeError, match="not list"):
        read_panel([1, 2])
    with pytest.raises(FileNotFoundError):
        read_panel(tmp_path / "absent.csv")


@pytest.mark.parametrize("sep", [",", ", ", " ", "  "])
def test_fields_and_lines_are_those_of_pythons_csv(sep):
    rng = np.random.default_rng(0)
    pieces = ["a", " b", ", c", ' ""d""', "\nf"]
    units = [f'"u{n}{"".join(rng.permutation(pieces)[:3])}"' for n in range(300)]
    records = [sep.join([unit, "1", "F", "5", str(n)]) for n, unit in enumerate(units)]
    text = "\n".join([sep.join(HEADER.split(",")), *records])
    reader = csv.reader(io.StringIO(text), delimiter=sep[0], skipinitialspace=True)
    assert list(read(text).unit) == [row[0] for row in reader][1:]
    with pytest.raises(ValueError, match=rf"\(line {reader.line_num + 1}\)"):
        read(text + "\n" + sep.join(["v", "1", "F", "5", "x"]))


@pytest.mark.parametrize("limit", [2**17, 2**30], ids=["usual", "raised by another library"])
def test_a_quotation_mark_left_open_in_a_large_file_is_located(limit, request):
    request.addfinalizer(partial(csv.field_size_limit, csv.field_size_limit(limit)))
    with pytest.raises(ValueError, match=r"line 302.*quotation mark|quotation mark on line 302"):
        read(HEADER + "\n" + LINES[1] * 300 + '"' + LINES[1] * 100_000)
