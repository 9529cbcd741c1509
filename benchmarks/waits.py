"""Every wait that a user feels.

Run it from the root of a clone. Name some rows to measure only those:

    python -m benchmarks.waits --pymc5 .venv-3.11/bin/python --regions eurostat.csv
    python -m benchmarks.waits --rows "first fit" grid --beside HEAD~1

Each figure comes from a new process. The caches are the benchmark's own, and start empty.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from itertools import product
from pathlib import Path
from typing import NamedTuple

import pandas as pd

ROOT = Path(__file__).parents[1]

_FIT = "import pm_mvhmm as mv; y = mv.load_example(); mv.fit({}, 7, 'VEV-EE', random_seed=0{})"
_WITH_X = "y.assign_coords(x=y.mean(y.dims[2:]).roll({y.dims[0]: 1}))"


class Row(NamedTuple):
    """A probe of `benchmarks.probes` with its arguments, or code whose whole process is timed."""

    probe: tuple[str, ...] = ()
    code: str = ""
    python: str = sys.executable
    empty_cache: str = ""  # "numba" or "pytensor"


def _rows(pymc5: str | None, regions: Path | None, istat: Path | None) -> dict[str, Row]:
    rows = {"first fit": Row(code=_FIT.format("y", ""), empty_cache="numba")}
    rows["later fit"] = Row(code=_FIT.format("y", ""))
    for name, terms in (
        ("a lag and a covariate", ", lags=1, covariates=['x']"),
        ("a covariate on the chain", ", transition_covariates=['x']"),
    ):
        code = _FIT.format(_WITH_X, terms)
        rows[f"first fit with {name}"] = Row(code=code, empty_cache="numba")
    for suffix, python in (("", sys.executable), (" on PyMC 5", pymc5)):
        if python:
            rows[f"gradient{suffix}"] = Row(("gradient",), python=python)
            for model, sampler in product(("plain", "t", "chain"), ("nutpie", "pymc")):
                rows[f"sample {model} by {sampler}{suffix}"] = Row(
                    ("sample", sampler, model), python=python, empty_cache="pytensor"
                )
    rows |= {name: Row((name,)) for name in ("grid", "large", "missing", "iteration")}
    rows["cell lag"] = Row(("cell_lag",))
    rows["200 levels"] = Row(("levels", "state", "row", "col"))
    rows["200 levels that the states share"] = Row(("levels", "row", "col"))
    rows["forecast of long series"] = Row(("forecast", "20", "300", "1", "6"))
    rows["forecast of short series"] = Row(("forecast", "22", "12", "3", "4"))
    rows["impute"] = Row(("impute",))
    if regions:
        rows["select on the regions"] = Row(("lags", str(regions.resolve()), "4"))
        rows["replicate"] = Row(("replicate", str(regions.resolve())))
    if istat:
        rows["select on ISTAT"] = Row(("lags", str(istat.resolve()), "6"))
    return rows


def _measure(row: Row, folder: Path) -> dict[str, float]:
    """Run `row` once, with any copy of the package that `folder` has.

    Unless a cache is to be empty, kernels are compiled first, in `folder`.
    """

    def run(*arguments: str) -> str:
        command = [row.python, "-P", *arguments]
        return subprocess.check_output(command, env=environment, text=True)

    with tempfile.TemporaryDirectory() as empty:
        caches = {name: folder / name for name in ("numba", "pytensor")}
        caches[row.empty_cache] = Path(empty)
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)]),
            "NUMBA_CACHE_DIR": str(caches["numba"]),
            "PYTENSOR_FLAGS": f"base_compiledir={caches['pytensor']}",
        }
        if row.empty_cache == "pytensor":  # Compile our kernels, with another cache for PyTensor.
            flags = environment["PYTENSOR_FLAGS"]
            environment["PYTENSOR_FLAGS"] = f"base_compiledir={folder / 'pytensor'}"
            run("-m", "benchmarks.probes", "kernels", row.probe[-1])
            environment["PYTENSOR_FLAGS"] = flags
        if row.probe:
            return json.loads(run("-m", "benchmarks.probes", *row.probe).splitlines()[-1])
        if not row.empty_cache:
            run("-c", row.code)
        start = time.perf_counter()
        run("-c", row.code)
        return {"s": time.perf_counter() - start}


def _check_out(commit: str, folder: Path) -> None:
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit, "pm_mvhmm"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def main() -> None:
    """Print each row's figures."""
    parser = argparse.ArgumentParser(description="The waits that a user feels.")
    parser.add_argument("--pymc5", help="the Python of an environment with PyMC 5")
    parser.add_argument("--regions", type=Path, help="the CSV of Eurostat's regions")
    parser.add_argument("--istat", type=Path, help="the CSV of ISTAT's provinces")
    parser.add_argument("--rows", nargs="+", help="how their names begin; all by default")
    parser.add_argument("--rounds", type=int, default=1, help="how many to take the median of")
    parser.add_argument("--beside", help="a commit to measure too, in turns with this tree")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as other:
        folders = {"here": Path(ours)}
        if options.beside:
            folders[options.beside] = Path(other)
            _check_out(options.beside, Path(other))
        for name, row in _rows(options.pymc5, options.regions, options.istat).items():
            if name.startswith(tuple(options.rows or [""])):
                rounds = [
                    pd.DataFrame({key: _measure(row, folder) for key, folder in folders.items()})
                    for _ in range(options.rounds)
                ]
                table = pd.concat(rounds).groupby(level=0, sort=False).median()
                if options.beside:
                    table["ratio"] = table[options.beside] / table["here"]
                print(f"{name}\n{table.round(3).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
