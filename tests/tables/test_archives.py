"""Zips of several files, and compressed files that would not fit in memory."""

import bz2
import gzip
import lzma
import subprocess
import sys
import tracemalloc

import openpyxl
import pandas as pd
import pytest

from tests.tables.samples import (
    as_workbook,
    assert_is_panel,
    long_frame,
    long_text,
    read,
    saved,
    zipped,
)

TEXT = long_text()
BOOK = as_workbook([list(long_frame()), *long_frame().to_numpy().tolist()])
METADATA = {
    "meta/provinces.csv": "province,région,ISO3\nNA,Sud,x\n",
    "readme.txt": 'A "made-up table, 2004\n',
    "empty.txt": "",
    "licence.pdf": bytes(range(256)) * 4,
    "__MACOSX/._rates.csv": bytes(99),
}


@pytest.mark.parametrize(
    "table", [TEXT, gzip.compress(TEXT.encode()), BOOK, long_frame().to_parquet()], ids=range(4)
)
def test_the_table_is_found_among_metadata(table):
    assert_is_panel(read(zipped(**METADATA, rates=table)))


@pytest.mark.parametrize("sheet", ["new.csv", "2004/new.csv", 1])
def test_one_of_several_tables_must_be_chosen(sheet):
    content = zipped(**{"old.csv": TEXT.replace(".5", ""), "2004/new.csv": TEXT})
    with pytest.raises(ValueError, match=r"sheet='old\.csv'"):
        read(content)
    assert_is_panel(read(content, sheet=sheet))


@pytest.mark.parametrize("sheet", ["data", 1])
def test_a_sheet_of_a_zipped_workbook(sheet):
    assert_is_panel(read(zipped(book=BOOK), sheet=sheet))


def test_a_table_that_cannot_be_read_is_named():
    broken = {"part 2.csv.gz": gzip.compress(TEXT.encode())[:-20]}
    with pytest.warns(UserWarning, match=r"left out: 'part 2\.csv\.gz'.*cut off"):
        assert_is_panel(read(zipped(rates=TEXT, **broken)))
    with pytest.raises(ValueError, match=r"(?s)no readable table.*part 2\.csv\.gz: .*cut off"):
        read(zipped(**METADATA, **broken))


def test_a_table_in_a_code_page_is_named():
    with pytest.warns(UserWarning, match=r"left out: 'old\.csv'.*not valid utf-8.*sheet="):
        assert_is_panel(read(zipped(rates=TEXT, **{"old.csv": TEXT.encode("cp1252")})))


def test_a_wrong_name_is_matched_with_the_table_and_not_the_metadata():
    with pytest.raises(ValueError, match="Did you mean 'rate'"):
        read(zipped(**METADATA, rates=TEXT), value="rates")


MEGABYTE = b"A,2001,F,5,1.25\n" * 62_500


def refusal(content, monkeypatch):
    """Return the error for a file with 1 GB free, and the most memory used on the way."""
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", "1")
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=r"only 1\.0 GB is available") as error:
            read(content)
        return str(error.value), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_stream_is_refused_long_before_its_end(module, monkeypatch):
    message, peak = refusal(module.compress(MEGABYTE) * 20_000, monkeypatch)
    assert float(message.split("expands to about ")[1].split(" GB")[0]) == pytest.approx(
        20, rel=0.1
    )
    assert peak < 150e6


@pytest.mark.parametrize("name", ["rates.csv", "xl/workbook.xml"])
def test_a_zip_is_refused_by_the_size_that_it_states(name, monkeypatch):
    message, peak = refusal(zipped(**{name: MEGABYTE * 130}), monkeypatch)
    assert "expands to 130.0 MB" in message
    assert peak < 1e6


def test_a_zip_that_understates_its_size_is_damaged():
    size = len(MEGABYTE).to_bytes(4, "little")
    with pytest.raises(ValueError, match="damaged"):
        read(zipped(rates=MEGABYTE).replace(size, (99).to_bytes(4, "little")))


def test_other_small_files_of_many_cells_are_refused(monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(list(long_frame()))
    book.active["Z1000000"] = "stray"
    assert "1,000,000 rows" in refusal(saved(book), monkeypatch)[0]
    zeros = pd.DataFrame(0, range(100_000), list(map(str, range(250))), "int8").to_parquet()
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", "0.1")
    with pytest.raises(MemoryError, match=r"at least 25\.0 MB"):
        read(zeros)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_a_limit_on_the_address_space_counts(tmp_path):
    (path := tmp_path / "rates.gz").write_bytes(gzip.compress(MEGABYTE) * 300)
    program = f"""
import psutil, pm_mvhmm
process = psutil.Process()
process.rlimit(psutil.RLIMIT_AS, [process.memory_info().vms + 10**9] * 2)
pm_mvhmm.read_panel({str(path)!r})
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "MemoryError: The file expands to about" in result.stderr


def test_metadata_without_numbers_is_no_table_under_a_named_header():
    content = zipped(meta="province,Region,Notes\nA,North,\n", rates="province,2001,2002\nA,1,2\n")
    assert read(content, header="year", row=None, col=None).values.ravel().tolist() == [1, 2]
