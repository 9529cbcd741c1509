from types import SimpleNamespace

import pytest

from pm_mvhmm import memory

GB = 10**9


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Stand in for a machine with 8 GB free, and return a function that writes its files."""
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(available=8 * GB))

    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}\n")

    memory._limited_cgroups.cache_clear()
    yield write
    memory._limited_cgroups.cache_clear()


def version_2(folder, limit, usage, reclaimable=0):
    return {
        f"{folder}/memory.max": limit,
        f"{folder}/memory.current": usage,
        f"{folder}/memory.stat": f"anon 1\ninactive_file {reclaimable}",
    }


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 8),
        ({"own": "0::/", **version_2(".", "max", GB)}, 8),
        ({"own": "0::/", **version_2(".", 100 * GB, GB)}, 8),
        ({"own": "0::/", **version_2(".", 4 * GB, 3 * GB, reclaimable=GB)}, 2),
        ({"own": "0::/", **version_2(".", GB, 2 * GB)}, 0),
        ({"own": "0::/a/b", **version_2("a", 4 * GB, GB), **version_2("a/b", "max", GB)}, 3),
        (
            {
                "own": "5:cpu,cpuacct:/job\n4:memory:/job",
                "memory/job/memory.limit_in_bytes": 5 * GB,
                "memory/job/memory.usage_in_bytes": 2 * GB,
                "memory/job/memory.stat": f"total_inactive_file {GB}",
            },
            4,
        ),
    ],
    ids=["no cgroups", "no limit", "loose", "cache", "overdrawn", "ancestor", "version 1"],
)
def test_the_tightest_limit_counts(system, files, expected):
    system(files)
    assert memory.available_memory() == expected * GB


@pytest.mark.usefixtures("system")
def test_a_refusal_gives_both_sizes_and_the_remedy():
    memory.require_memory(8 * GB, "Fitting")
    with pytest.raises(MemoryError, match=r"^Fitting needs about 2\.5 TB.* 8\.0 GB .*Try less\.$"):
        memory.require_memory(2500 * GB, "Fitting", "Try less.")


def test_the_real_machine_has_some_memory_but_not_an_exabyte():
    memory.require_memory(20e6, "Fitting")
    with pytest.raises(MemoryError):
        memory.require_memory(1e18, "Fitting")
