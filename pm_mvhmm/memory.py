"""Refuse work that cannot fit in memory, before the operating system ends the process."""

from functools import cache
from pathlib import Path

import psutil

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")

# The limit, the usage and the reclaimable part of that usage, in cgroups version 2 and 1.
_VERSION_2 = ("memory.max", "memory.current", "inactive_file")
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")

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
            f"{work} needs about {_format_size(n_bytes)} of memory, "
            f"but only {_format_size(available)} is available. {remedy}".rstrip()
        )


def available_memory() -> int:
    """Return the bytes that this process may still allocate, within any container's limit."""
    rooms = [_room_in_cgroup(folder, files) for folder, files in _limited_cgroups()]
    return min([psutil.virtual_memory().available, *(r for r in rooms if r is not None)])


@cache
def _limited_cgroups() -> list[tuple[Path, tuple[str, str, str]]]:
    """Find this process's control groups, and their ancestors, that can limit memory."""
    try:
        entries = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return []
    found = []
    for _, controllers, path in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        files = _VERSION_1 if controllers else _VERSION_2
        group = Path(path.lstrip("/"))
        folders = [_CGROUP_ROOT / controllers / level for level in (group, *group.parents)]
        found += [(folder, files) for folder in folders if (folder / files[0]).exists()]
    return found


def _room_in_cgroup(folder: Path, files: tuple[str, str, str]) -> int | None:
    """Return the bytes left under one group's limit, or None if it sets no readable limit."""
    limit_file, usage_file, reclaimable = files
    try:
        limit = int((folder / limit_file).read_text())
        usage = int((folder / usage_file).read_text())
        stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except (OSError, ValueError):  # The limit reads "max" when there is none.
        return None
    return max(limit - usage + int(stats.get(reclaimable, 0)), 0)


def _format_size(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if n_bytes < 1000:
            return f"{n_bytes:.1f} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:,.1f} TB"
