"""Markdown tables, laid out like the paper's."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Any

from examples.simulation_study.scenarios import Scenario

_COLUMNS = list(product((1, 2), (5, 10, 15)))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table whose columns also line up in a terminal."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def grid(header: Sequence[str], cells: Mapping[tuple[Any, Scenario], str]) -> str:
    """Spread `cells`, keyed by a row's labels and a scenario, over the overlaps and lengths."""
    rows: dict[tuple[object, ...], dict[tuple[int, int], str]] = {}
    for (labels, scenario), text in cells.items():
        rows.setdefault(labels, {})[scenario.overlap, scenario.n_times] = text
    columns = [column for column in _COLUMNS if any(column in row for row in rows.values())]
    return table(
        [*header, *(f"Overlap {overlap}, T={n_times}" for overlap, n_times in columns)],
        ([*labels, *(row[column] for column in columns)] for labels, row in rows.items()),
    )
