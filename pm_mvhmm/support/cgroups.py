"""The limits that Linux's control groups put on this process, as in a container or a batch job."""

import math
import os
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")

# For versions 2 and 1: the files with the limit and the usage, and the entries of memory.stat
# that the kernel frees on demand. Shared memory is in none of those, since it cannot be dropped.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file", "slab_reclaimable")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def memory_rooms() -> list[int]:
    """Return the bytes that are free or reclaimable under each memory limit."""
    rooms = []
    for folder in _folders("memory"):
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


def cpu_quotas() -> list[int]:
    """Return each CPU quota as a number of cores, rounded up."""
    quotas = []
    for folder in _folders("cpu"):
        quota, period = _read(folder / "cpu.max").split() or (
            _read(folder / "cpu.cfs_quota_us"),
            _read(folder / "cpu.cfs_period_us"),
        )
        # The quota reads "max" or -1 when there is none.
        if quota.isdecimal() and period.isdecimal():
            quotas.append(math.ceil(int(quota) / int(period)))
    return quotas


def _folders(controller: str) -> list[Path]:
    """List this process's groups that may have `controller`, with their ancestors."""
    folders = []
    for line in _read(_OWN_GROUPS).splitlines():
        _, names, path = line.split(":", 2)
        if names and controller not in names.split(","):
            continue
        # Version 2 names no controllers, and has a single tree. Version 1 has a tree for each
        # set of controllers, usually with a link to it under each one's name.
        tree = _ROOT / names if os.path.isdir(_ROOT / names) else _ROOT / controller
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
