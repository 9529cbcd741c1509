"""The memory that a container allows."""

from types import SimpleNamespace

import pytest

from pm_mvhmm.support import memory

GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand in for a machine with 8 GB free. Return a function that writes files."""
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=8 * GB))
    monkeypatch.delenv("PM_MVHMM_MEMORY_GB", raising=False)

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    return write


def stat_file(entries):
    return "\n".join(f"{name} {size}" for name, size in {"pgfault": 1, **entries}.items())


def version_2(folder, limit, usage, **stats):
    return {
        f"{folder}/memory.max": limit,
        f"{folder}/memory.current": usage,
        f"{folder}/memory.stat": stat_file(stats),
    }


def version_1(folder, limit, usage, **stats):
    return {
        f"{folder}/memory.limit_in_bytes": limit,
        f"{folder}/memory.usage_in_bytes": usage,
        f"{folder}/memory.stat": stat_file(stats),
    }


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"own": "0::/", **version_2(".", "max", GB)}, 8),
        ({"own": "0::/", **version_2(".", 100 * GB, GB)}, 8),
        ({"own": "0::/", **version_2(".", 4 * GB, 3 * GB, inactive_file=GB)}, 2),
        ({"own": "0::/", **version_2(".", GB, 2 * GB)}, 0),
        ({"own": "0::/a/b", **version_2("a", 4 * GB, GB), **version_2("a/b", "max", GB)}, 3),
        (
            {
                "own": "5:cpu,cpuacct:/job\n4:memory:/job",
                **version_1("memory/job", 5 * GB, 2 * GB, total_inactive_file=GB),
            },
            4,
        ),
        ({"own": "4:memory:/docker/abc/job", **version_1("memory/job", 5 * GB, 2 * GB)}, 3),
    ],
    ids=["no cgroups", "no limit", "loose", "cache", "overdrawn", "ancestor", "version 1", "inner"],
)
def test_the_tightest_limit_counts(system, files, expected):
    system(files)
    assert memory.available_memory() == expected * GB


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        (version_2(".", 4 * GB, 4 * GB, active_file=2 * GB, inactive_file=GB), 3),
        (version_2(".", 4 * GB, 4 * GB, slab_reclaimable=GB, slab_unreclaimable=GB), 1),
        (version_2(".", 4 * GB, 4 * GB, file=3 * GB, shmem=2 * GB, active_file=GB), 1),
        (version_1("memory", 4 * GB, 4 * GB, active_file=GB, total_active_file=3 * GB), 3),
        ({"memory.max": 4 * GB, "memory.current": 4 * GB}, 4),
    ],
    ids=["page cache", "kernel caches", "not shared memory", "version 1", "no breakdown"],
)
def test_reclaimable_memory_is_available(system, files, expected):
    system({"own": "4:memory:/\n0::/", **files})
    memory.require_memory(GB / 2, "Fitting")
    assert memory.available_memory() == expected * GB


@pytest.mark.parametrize(("stated", "needed"), [("20.5", 20 * GB), ("inf", 1e18)])
@pytest.mark.usefixtures("system")
def test_a_refusal_names_the_override_that_lifts_it(stated, needed, monkeypatch):
    with pytest.raises(MemoryError, match="PM_MVHMM_MEMORY_GB"):
        memory.require_memory(needed, "Fitting")
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", stated)
    memory.require_memory(needed, "Fitting")


@pytest.mark.usefixtures("system")
def test_the_override_can_also_lower_the_limit(monkeypatch):
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", "0.5")
    with pytest.raises(MemoryError, match=r"only 500\.0 MB is available"):
        memory.require_memory(GB, "Fitting")


@pytest.mark.parametrize("stated", ["16GB", "0", "-1", "nan"])
def test_a_bad_override_is_named(stated, monkeypatch):
    monkeypatch.setenv("PM_MVHMM_MEMORY_GB", stated)
    with pytest.raises(ValueError, match=f"PM_MVHMM_MEMORY_GB must be a positive .* '{stated}'"):
        memory.require_memory(GB, "Fitting")


@pytest.mark.usefixtures("system")
def test_a_refusal_gives_both_sizes_and_the_remedy():
    memory.require_memory(8 * GB, "Fitting")
    with pytest.raises(MemoryError, match=r"^Fitting needs about 2\.5 TB.* 8\.0 GB .*Try less\.$"):
        memory.require_memory(2500 * GB, "Fitting", "Try less.")


def test_the_real_machine_has_some_memory_but_not_an_exabyte():
    memory.require_memory(20e6, "Fitting")
    with pytest.raises(MemoryError):
        memory.require_memory(1e18, "Fitting")
