"""Imports point one way, and the public surface is deliberate."""

import ast
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pm_mvhmm as mv

PACKAGE = Path(mv.__file__).parent
# From the bottom up. A part imports only from itself and from the layers before its own.
LAYERS = [
    {"support"},
    {"compiled"},
    {"markov", "emissions", "panel"},
    {"model", "tables"},
    {"ecm"},
    {"results"},
    {"fitting", "bootstrapping", "likelihood_ratio", "example"},
    {"bayes"},
    {"plots"},
    {"__init__"},
    {"command"},
    {"__main__"},
]
LEVELS = {part: level for level, parts in enumerate(LAYERS) for part in parts}
ONLY_IMPORTERS = {"pymc": {"bayes"}, "pytensor": {"bayes"}, "matplotlib": {"plots", "command"}}


def imported_names(path):
    """Yield each dotted name that a file imports anywhere, as a list."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def file_of(names):
    """Return the file that holds a dotted name of the package."""
    stem = PACKAGE.joinpath(*names[1:])
    files = [path for path in (stem / "__init__.py", Path(f"{stem}.py")) if path in IMPORTS]
    return files[0] if files else file_of(names[:-1])


def part_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts[0]


IMPORTS = {path: list(imported_names(path)) for path in PACKAGE.rglob("*.py")}
GRAPH = {
    path: {file_of(names) for names in imported if names[0] == "pm_mvhmm"}
    for path, imported in IMPORTS.items()
}


def test_every_part_has_a_layer():
    assert set(map(part_of, IMPORTS)) == set(LEVELS)


def test_a_part_imports_only_from_lower_layers():
    for path, imported in GRAPH.items():
        for part in set(map(part_of, imported)) - {part_of(path)}:
            assert LEVELS[part] < LEVELS[part_of(path)], f"{path} imports {part}"


def test_no_files_import_each_other_in_a_circle():
    assert set(TopologicalSorter(GRAPH).static_order()) == set(GRAPH)  # A circle raises an error.


def test_heavy_libraries_stay_in_their_layers():
    for path, imported in IMPORTS.items():
        for top, *_ in imported:
            if top in ONLY_IMPORTERS:
                assert part_of(path) in ONLY_IMPORTERS[top], f"{path} imports {top}"


def test_the_command_fits_and_draws_through_the_public_api():
    allowed = {"__init__", "command", "support", "tables", "panel"}  # The last three, for text.
    for path, imported in GRAPH.items():
        if part_of(path) == "command":
            assert set(map(part_of, imported)) <= allowed, path


def test_no_private_name_is_imported():
    for path, imported in IMPORTS.items():
        for names in imported:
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
