"""Refuse work that cannot fit in memory, before the operating system ends the process."""

import math
import os

import psutil

from pm_mvhmm.support import cgroups

_OVERRIDE = "PM_MVHMM_MEMORY_GB"

# Asking the system costs more than a small fit, and the interpreter alone is larger than this.
_ALWAYS_AVAILABLE = 16e6


def require_memory(n_bytes: float, work: str, remedy: str = "") -> None:
    """Check that `n_bytes` more bytes can be allocated.

    Parameters
    ----------
    n_bytes : float
        The size needed.
    work : str
        What needs it, as the subject of a sentence: ``"Fitting 7 states"``.
    remedy : str, optional
        A sentence that says what to try instead.

    Raises
    ------
    MemoryError
        With the size needed and the size available.
    """
    if n_bytes <= _ALWAYS_AVAILABLE:
        return
    available = available_memory()
    if n_bytes > available:
        raise MemoryError(
            f"{work} needs about {format_size(n_bytes)} of memory, "
            f"but only {format_size(available)} is available (to override that figure, set the "
            f"environment variable {_OVERRIDE} to a number of gigabytes). {remedy}".rstrip()
        )


def available_memory() -> float:
    """Return the bytes that this process may still allocate, within any limit set on it."""
    if stated := os.environ.get(_OVERRIDE):
        return _stated_bytes(stated)
    return min([psutil.virtual_memory().available, *cgroups.memory_rooms(), *_ulimit_rooms()])


def _ulimit_rooms() -> list[int]:
    """Return the room left under each of `ulimit -v` and `ulimit -d` that is set."""
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # Only Linux and FreeBSD enforce them.
        return []
    used = process.memory_info()
    sizes = {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}
    limits = {kind: process.rlimit(kind)[0] for kind in sizes}
    return [max(limits[k] - sizes[k], 0) for k in sizes if limits[k] != psutil.RLIM_INFINITY]


def _stated_bytes(text: str) -> float:
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(
            f"The environment variable {_OVERRIDE} must be a positive number of gigabytes, such "
            f"as 16, or inf for no limit. It is {text!r}."
        )
    return 1e9 * gigabytes


def format_size(n_bytes: float) -> str:
    """Write a number of bytes in the unit that suits it."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 1000:
            return f"{n_bytes:.1f} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"
