"""A part plugs in: it can be taken out of a copy of the package, and a new one can be put in."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.models import SHARED_DATA
from tests.parts.removable import PARTS

ROOT = Path(__file__).parents[2]
COPIED = ("pm_mvhmm", "tests", "docs", "examples", "benchmarks")


def copy_of_the_project(folder):
    copy = folder / "project"
    for name in COPIED:
        ignored = shutil.ignore_patterns("__pycache__", "_build")
        shutil.copytree(ROOT / name, copy / name, ignore=ignored)
    for name in ("README.md", "pyproject.toml"):
        shutil.copy(ROOT / name, copy)
    if SHARED_DATA.exists():
        (folder / "shared").symlink_to(SHARED_DATA.parent)
    return copy


def python_in(copy, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(copy)} | variables
    environment = {name: x for name, x in environment.items() if not name.startswith("PYTEST_")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=copy, env=environment, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stdout[-20_000:] + done.stderr[-5_000:]
    return done.stdout


def without(name, folder):
    copy, part = copy_of_the_project(folder), PARTS[name]
    for path in (copy / "pm_mvhmm" / file for file in part.files):
        (shutil.rmtree if path.is_dir() else Path.unlink)(path)
    for file, registering in part.registered.items():
        path = copy / "pm_mvhmm" / file
        lines = path.read_text("utf-8").splitlines()
        assert [lines.count(line) for line in registering] == [1] * len(registering)
        path.write_text("".join(f"{line}\n" for line in lines if line not in registering), "utf-8")
    return copy


IMPORT_ALL = """
import importlib, pkgutil, pm_mvhmm
for module in pkgutil.walk_packages(pm_mvhmm.__path__, "pm_mvhmm."):
    if not module.name.endswith("__main__"):
        importlib.import_module(module.name)
print(pm_mvhmm.__file__)
"""


@pytest.mark.parametrize("name", PARTS)
def test_only_its_own_files_and_a_few_registering_lines_import_a_part(name):
    part, package = PARTS[name], ROOT / "pm_mvhmm"
    modules = "|".join(file.removesuffix(".py").replace("/", r"\.") for file in part.files)
    importers = {
        path.relative_to(package).as_posix()
        for path in package.rglob("*.py")
        if re.search(rf"\bpm_mvhmm\.({modules})\b", path.read_text("utf-8"))
    }
    others = {path for path in importers if not path.startswith(tuple(part.files))}
    assert others == set(part.registered)
    assert len(others) <= 5


@pytest.mark.slow
@pytest.mark.parametrize("name", PARTS)
def test_without_a_part_every_test_that_does_not_use_it_passes(name, tmp_path):
    copy = without(name, tmp_path)
    assert python_in(copy, "-c", IMPORT_ALL).startswith(str(copy))
    options = [
        "-p",
        "tests.parts.without",
        "--ignore",
        "tests/parts",
        "-q",
        "--tb=short",
        "-rsf",
        "--disable-warnings",
    ]
    options += ["--numprocesses", "auto", "--maxprocesses", "4", "--dist", "loadfile"]
    report = python_in(copy, "-m", "pytest", *options, PART_REMOVED=name)
    print(report)
    summary = report.splitlines()[-1]
    passed, skipped = (
        int(re.search(rf"(\d+) {word}", summary)[1]) for word in ("passed", "skipped")
    )
    assert passed > 2 * skipped


@pytest.mark.slow
def test_a_new_family_with_a_matrix_for_a_parameter_needs_only_its_file(tmp_path):
    copy = copy_of_the_project(tmp_path)
    families = copy / "pm_mvhmm" / "model" / "families"
    shutil.copy(Path(__file__).with_name("summed_t.py"), families)
    registry = (families / "__init__.py").read_text("utf-8")
    line = "from pm_mvhmm.model.families.summed_t import FAMILY as SUMMED\n"
    registry = registry.replace("_ALL: Final = (", f"{line}_ALL: Final = (")
    (families / "__init__.py").write_text(registry.replace("STUDENT,", "STUDENT, SUMMED,"), "utf-8")
    assert " passed" in python_in(copy, "-m", "pytest", "-q", "tests/parts/summed_t_checks.py")
