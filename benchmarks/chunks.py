"""A simulated panel in Zarr, fitted and decoded by two Dask workers with 1 GB each.

Run it once for each size, since the peak memory is that of the whole process:

    python -m benchmarks.chunks --gigabytes 4.3
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array
import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

import pm_mvhmm as mv
from benchmarks.terms import simulated
from pm_mvhmm.ecm.chunks.sums import Passes

_SERIES = 16, 2, 3  # times, rows and columns
_UNITS_IN_A_CHUNK = 40_000
_N_STATES = 3


def _chunk(block_id: tuple[int, ...]) -> np.ndarray:
    return simulated((_UNITS_IN_A_CHUNK, *_SERIES), _N_STATES, seed=block_id[0]).to_numpy()


def _write_panel(gigabytes: float, store: Path) -> xr.DataArray:
    n_chunks = round(gigabytes * 1e9 / (8 * _UNITS_IN_A_CHUNK * np.prod(_SERIES)))
    chunks = (_UNITS_IN_A_CHUNK,) * n_chunks, *((size,) for size in _SERIES)
    values = dask.array.map_blocks(_chunk, chunks=chunks, meta=np.empty((0,) * 4))
    xr.Dataset({"y": (("unit", "time", "row", "col"), values)}).to_zarr(store, consolidated=False)
    return xr.open_zarr(store, consolidated=False)["y"]


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def _bytes_sent() -> int:
    """Count all that has crossed the loopback interface, Dask's own messages included."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def _measure(y: xr.DataArray, states: Path) -> None:
    passes, take_pass = [], Passes.__call__

    def timed(*arguments: Any) -> Any:
        start, sent = time.perf_counter(), _bytes_sent()
        sums = take_pass(*arguments)
        passes.append((time.perf_counter() - start, _bytes_sent() - sent))
        return sums

    start = time.perf_counter()
    with mock.patch.object(Passes, "__call__", timed):
        fit = mv.fit(y, _N_STATES, "VVV-VV", random_seed=0)
    fitted = time.perf_counter()
    fit.decode().to_dataset(name="state").to_zarr(states, consolidated=False)
    seconds, sent = np.median(passes, axis=0)
    print(f"{len(y):,} units, {y.nbytes / 1e9:.2f} GB in {len(y.chunks[0])} chunks: {fit.status}")
    print(f"Fitted in {fitted - start:.0f} s, and decoded in {time.perf_counter() - fitted:.0f} s")
    print(f"{len(passes)} passes of {seconds:.1f} s, in each of which {sent / 1e3:.0f} kB travel")
    error = abs(fit.params["mean"].to_numpy() - 2.0 * np.arange(_N_STATES)[:, None, None]).max()
    print(f"The means are within {error:.4f} of the truth")


def main() -> None:
    """Print the times, the traffic and the peak memory."""
    parser = argparse.ArgumentParser(description="A panel that is larger than memory.")
    parser.add_argument("--gigabytes", type=float, default=4.3)
    gigabytes = parser.parse_args().gigabytes
    small = simulated((50, *_SERIES), _N_STATES).chunk(unit=25)
    mv.fit(small, _N_STATES).decode().compute()  # Compiles, or loads, the kernels.
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(host="127.0.0.1", memory_limit="1GB", **options) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        _measure(_write_panel(gigabytes, Path(folder, "y.zarr")), Path(folder, "states.zarr"))
        of_workers = max(client.run(_peak_megabytes).values())
        print(f"Peak memory: {_peak_megabytes():.0f} MB here, and {of_workers:.0f} MB on a worker")
        print(f"Workers that were restarted: {len(workers - set(client.nthreads()))}")


if __name__ == "__main__":
    main()
