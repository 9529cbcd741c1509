"""Time and memory of `read_panel`: against pandas, at ten times the rows, and for files too large.

Each reading runs in a process of its own. The memory is its peak above what the imports take, as
Linux reports it.
"""

import bz2
import gzip
import lzma
import re
import resource
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pm_mvhmm as mv

LABELS = ["unit", "time", "row", "col"]
HEADER = ["time", "row"]
CAP = 2 * 10**9  # The memory left to a process that is given a file too large.
BLOCK = b"unit,2001,F,5,1\n" * 4_000_000


def _long(n_units: int) -> pd.DataFrame:
    levels = [[f"u{i}" for i in range(n_units)], range(2000, 2020), ["F", "M"], list("abcde")]
    index = pd.MultiIndex.from_product(levels, names=LABELS)
    values = np.random.default_rng(0).normal(50, 10, len(index)).round(2)
    return pd.DataFrame({"value": values}, index).reset_index()


def _written_once(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(unit=table["unit"].mask(table["unit"].duplicated(), ""))


def _with_intervals(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(value=[f"{x} [{x - 1:.2f}-{x + 1:.2f}]" for x in table["value"]])


def _quarters(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(time=table["time"] // 4 + 1500, quarter=table["time"] % 4 + 1)


def _spread(table: pd.DataFrame) -> pd.DataFrame:
    return table.pivot(index=["unit", "col"], columns=HEADER, values="value")


# Each has its suffix, how it is made, the arguments that read it, and its smaller number of units.
FORMS: dict[str, tuple[str, Callable, dict[str, Any], int]] = {
    "long CSV": ("csv", pd.DataFrame, {}, 1000),
    "gzip": ("csv.gz", pd.DataFrame, {}, 1000),
    "two header rows": ("csv", _spread, {"header": HEADER}, 1000),
    "labels written once": ("csv", _written_once, {}, 1000),
    "year and quarter": ("csv", _quarters, {"time": ["time", "quarter"]}, 1000),
    "intervals": ("csv", _with_intervals, {}, 1000),
    "Stata": ("dta", pd.DataFrame, {}, 1000),
    "workbook": ("xlsx", pd.DataFrame, {}, 50),
}
PANDAS = {".dta": ("to_stata", pd.read_stata), ".xlsx": ("to_excel", pd.read_excel)}


def _status(name: str) -> int:
    """Read a size in bytes from the kernel's account of this process."""
    return 1024 * int(re.findall(rf"{name}:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def _measure(read: Callable, path: Path, options: dict[str, Any]) -> tuple[float, int]:
    warnings.simplefilter("ignore")
    before, seconds = _status("VmRSS"), []
    for repeat in range(3):
        start = time.perf_counter()
        read(path, **options)
        seconds.append(time.perf_counter() - start)
        if not repeat:
            peak = _status("VmHWM")
    return min(seconds), peak - before


def _refuse(path: Path) -> str:
    resource.setrlimit(resource.RLIMIT_AS, (_status("VmSize") + CAP,) * 2)
    start = time.perf_counter()
    try:
        mv.read_panel(path)
    except MemoryError as error:
        return f"{time.perf_counter() - start:.2f} s: {str(error).partition(' (')[0]}"
    raise AssertionError(f"{path} was read")


def _alone(function: Callable, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def scaling(folder: Path) -> pd.DataFrame:
    """Read each form at two sizes, and the larger with pandas too, which makes no panel of it."""
    rows = {}
    for name, (suffix, reshape, options, n_units) in FORMS.items():
        path, figures = folder / f"table.{suffix}", []
        write, peer = PANDAS.get(path.suffix, ("to_csv", pd.read_csv))
        for size in (n_units, 10 * n_units):
            getattr(reshape(_long(size)), write)(path)
            figures.append(_alone(_measure, mv.read_panel, path, options))
        (small_time, small_memory), (seconds, memory) = figures
        rows[name] = {
            "values": 2000 * n_units,
            "s": seconds,
            "MB": memory / 1e6,
            "time, 10×": seconds / small_time,
            "memory, 10×": memory / small_memory,
            "times pandas'": seconds / _alone(_measure, peer, path, {})[0],
        }
    return pd.DataFrame(rows).T


def refusals(folder: Path) -> None:
    """Offer files that expand to 6.4 GB."""
    with gzip.open(folder / "large.gz", "wb", compresslevel=6) as stream:
        stream.writelines([BLOCK] * 100)
    with (
        zipfile.ZipFile(folder / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive,
        archive.open("large.csv", "w", force_zip64=True) as member,
    ):
        member.writelines([BLOCK] * 100)
    (folder / "large.bz2").write_bytes(bz2.compress(BLOCK[: len(BLOCK) // 10]) * 1000)
    (folder / "large.xz").write_bytes(lzma.compress(BLOCK) * 100)
    for path in sorted(folder.glob("large.*")):
        print(path.name, _alone(_refuse, path))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        print(scaling(Path(name)).round(2).to_string())
        refusals(Path(name))
