"""Imports point one way, and the public surface is deliberate."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pm_mvhmm as mv

PACKAGE = Path(mv.__file__).parent
LEVELS = {"markov": 1, "emissions": 1, "ecm": 2, "results": 3, "fitting": 4, "example": 4}
LEVELS |= {"bayes": 5, "plots": 6, "__init__": 7}
ONLY_IMPORTERS = {
    "pymc": {"bayes", "compat"},
    "pytensor": {"bayes", "compat"},
    "matplotlib": {"plots"},
}


def imports():
    """Yield each importing part of the package, its file, and the dotted name that it imports."""
    paths = list(PACKAGE.rglob("*.py"))
    assert {path.relative_to(PACKAGE).with_suffix("").parts[0] for path in paths} >= set(LEVELS)
    for path in paths:
        part = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                yield from ((part, path, (prefix + name.name).split(".")) for name in node.names)


def test_nothing_lower_imports_anything_higher():
    for part, path, (top, *rest) in imports():
        if top == "pm_mvhmm" and rest[:1] != [part]:
            assert rest, f"{path} imports the whole package"
            assert (PACKAGE / rest[0]).is_dir() or (PACKAGE / f"{rest[0]}.py").exists(), path
            theirs, mine = LEVELS.get(rest[0], 0), LEVELS.get(part, 0)
            assert theirs < mine or theirs == mine == 0, f"{path} imports {rest[0]}"


def test_heavy_libraries_stay_in_their_layers():
    for part, path, (top, *_) in imports():
        assert part in ONLY_IMPORTERS.get(top, {part}), f"{path} imports {top}"


def test_no_private_name_is_imported():
    for _, path, names in imports():
        assert not any(n.startswith("_") and not n.endswith("__") for n in names), (path, names)


def test_importing_the_package_loads_no_heavy_library():
    code = "import sys, pm_mvhmm; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "distributed", "jax"} & set(loaded)


@pytest.mark.parametrize("name", sorted(set(mv.__all__) - {"STRUCTURES"}))
def test_every_public_name_is_documented(name):
    public = getattr(mv, name)
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    assert name in re.findall(r":: (\w+)", page)
    if name in ("Fit", "Selection"):
        members = [member for member in dir(public) if not member.startswith("_")]
        assert [member for member in members if not inspect.getdoc(getattr(public, member))] == []
    else:
        assert "----" in inspect.getdoc(public)
