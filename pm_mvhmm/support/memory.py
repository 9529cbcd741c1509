"""Refuse work that cannot fit in memory, before the operating system ends the process."""

import math
import os
from pathlib import Path

import psutil

_OVERRIDE = "PM_MVHMM_MEMORY_GB"

# Asking the system costs more than a small fit, and the interpreter alone is larger than this.
_ALWAYS_AVAILABLE = 16e6

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")

# For versions 2 and 1 of Linux's control groups: the files with the limit and the usage, and the
# entries of memory.stat that the kernel frees on demand. Shared memory is in none of those, since
# it cannot be dropped.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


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
    return min([psutil.virtual_memory().available, *_cgroup_rooms(), *_ulimit_rooms()])


def _cgroup_rooms() -> list[int]:
    """Return the free or reclaimable bytes under each limit of a container or batch job."""
    rooms = []
    for folder in _cgroup_folders():
        for limit_file, usage_file, reclaimable in _MEMORY_FILES:
            limit, usage = _read(folder / limit_file), _read(folder / usage_file)
            # The limit reads "max" when there is none.
            if limit.isdecimal() and usage.isdecimal():
                held = _held(folder, int(usage), reclaimable)
                rooms.append(max(int(limit) - held, 0))
    return rooms


def _held(folder: Path, usage: int, reclaimable: tuple[str, ...]) -> int:
    """Return the part of a group's usage that is known not to be reclaimable."""
    stats = dict(line.split() for line in _read(folder / "memory.stat").splitlines())
    return max(usage - sum(int(stats.get(name, 0)) for name in reclaimable), 0) if stats else 0


def _cgroup_folders() -> list[Path]:
    """List this process's control groups that may limit its memory, with their ancestors."""
    folders = []
    for line in _read(_OWN_GROUPS).splitlines():
        _, names, path = line.split(":", 2)
        if names and "memory" not in names.split(","):
            continue
        # Version 2 names no controllers, and has a single tree. Version 1 has a tree for each
        # set of controllers, usually with a link to it under each one's name.
        tree = _CGROUPS / names if os.path.isdir(_CGROUPS / names) else _CGROUPS / "memory"
        levels = path.strip("/").split("/")
        # A container may be told its path on the host, but see only the tree from its own group.
        while levels and not os.path.isdir(tree / levels[0]):
            del levels[0]
        folders += [tree.joinpath(*levels[:depth]) for depth in range(len(levels) + 1)]
    return folders


def _read(path: Path) -> str:
    """Return a file's text, or nothing if this system lacks the file or hides it."""
    try:
        return path.read_text(errors="surrogateescape").strip()
    except OSError:
        return ""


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
