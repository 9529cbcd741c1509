"""Read the user's file as the flags describe it, and put its values on the scale to be fitted."""

import argparse
import io
import re
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import xarray as xr

import pm_mvhmm as mv
from pm_mvhmm.command.messages import InputError, tell
from pm_mvhmm.command.options import FILE_FORMAT, OPTIONAL_DIMS, PAPER_COLUMNS
from pm_mvhmm.command.transforms import TRANSFORMS
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import counted, show_some, suggest
from pm_mvhmm.tables.names import NotInTableError, name_key

Conditions = list[tuple[str, list[str]]] | None


class Panel(NamedTuple):
    """The values to fit, what they are in their own units, and notes on how they were read."""

    y: xr.DataArray
    source: str
    own_name: str
    notes: list[str]


@dataclass
class LevelFilter:
    """One column's --where and --exclude, as a function for `read_panel`'s ``where``.

    It records each decision, so that it can be reported.
    """

    column: str
    where: list[str] = field(default_factory=list)
    exclude: list[str] = field(default_factory=list)
    is_kept: dict[str, bool] = field(default_factory=dict)

    def __call__(self, level: object) -> bool:
        """Say whether to keep a level."""
        text = plain_text(level)
        is_wanted = not self.where or any(_matches(p, text) for p in self.where)
        self.is_kept[text] = is_wanted and not any(_matches(p, text) for p in self.exclude)
        return self.is_kept[text]

    def require_matches(self) -> None:
        """Refuse a level that the column lacks, or a mistyped total would stay in the panel."""
        levels = sorted(self.is_kept)  # There are none if reading stopped before this filter.
        for flag, patterns in (("--where", self.where), ("--exclude", self.exclude)):
            for pattern in patterns:
                if levels and not any(_matches(pattern, level) for level in levels):
                    has_comma = any("," in level and pattern in level for level in levels)
                    raise InputError(
                        f"{flag} names {pattern!r} in column {self.column!r}, whose levels are "
                        f"{show_some(levels, limit=12)}.{suggest(pattern, levels)}"
                        + " Put a level that has a comma in double quotes."
                        * has_comma
                    )

    def describe(self) -> str:
        """Say what was left out."""
        left_out = [level for level, is_kept in self.is_kept.items() if not is_kept]
        n_levels = len(self.is_kept)
        kept = f"Kept {n_levels - len(left_out):,} of {counted(n_levels, 'level')}"
        without = f", without {show_some(left_out, 4)}" if left_out else ""
        return f"{kept} of {self.column!r}{without}"


def level_filters(where: Conditions, exclude: Conditions) -> list[LevelFilter]:
    """Make one filter for each column, from all the flags that name it."""
    filters: dict[str, LevelFilter] = {}
    for kind, conditions in (("where", where), ("exclude", exclude)):
        for column, levels in conditions or []:
            chosen = filters.setdefault(name_key(column), LevelFilter(column))
            getattr(chosen, kind).extend(map(plain_text, levels))
    return list(filters.values())


def _matches(pattern: str, level: str) -> bool:
    # Unlike in fnmatch, brackets are plain, since labels such as "[15-24]" have them.
    expression = re.escape(pattern).replace(r"\?", ".").replace(r"\*", ".*")
    return bool(re.fullmatch(expression, level, re.DOTALL))


def read(options: argparse.Namespace) -> Panel:
    """Return the panel of the file, or without one the simulated panel."""
    transform = TRANSFORMS[options.transform]
    if options.file is None:
        source = "Simulated unemployment in imaginary provinces"
        return Panel(mv.load_example(), source, transform.own_name.format("rate"), [])
    filters = level_filters(options.where, options.exclude)
    y, columns = _read_file(options, filters)
    _check_domain(y, options.transform, columns)
    value = columns["value"]
    name = {str: value, int: f"column {value}", list: "value"}[type(value)]
    return Panel(
        transform.forward(y).rename(transform.fitted_name.format(name)),
        options.file.name,
        transform.own_name.format(name),
        _describe_defaults(options, columns) + [each.describe() for each in filters],
    )


def _read_file(
    options: argparse.Namespace, filters: list[LevelFilter]
) -> tuple[xr.DataArray, dict[str, Any]]:
    """Read with each argument's first candidate that the file has, and return those too.

    Reading with no unit, row or col cannot merge records: if the table has such a column under
    another name, its records repeat, which `read_panel` refuses.
    """
    candidates = _candidates(options)
    fixed = {name: getattr(options, name) for name in ("header", "covariates", *FILE_FORMAT)}
    fixed["where"] = {_as_column(each.column): each for each in filters}
    piped = options.file.read_bytes() if options.file.is_fifo() else None  # It reads only once.
    while True:
        chosen = _first_candidates(candidates, options)
        try:
            y = mv.read_panel(
                options.file if piped is None else io.BytesIO(piped), **fixed | chosen
            )
        except ValueError as error:
            lacking = error.argument if isinstance(error, NotInTableError) else ""
            if len(candidates.get(lacking, [])) > 1:
                del candidates[lacking][0]
                continue
            chosen |= {role: name for role, name in PAPER_COLUMNS.items() if role == lacking}
            for note in _describe_defaults(options, chosen):
                error.add_note(note)
            if options.unit is None and chosen["unit"] is None:
                error.add_note("If the table has several units, name their column with --unit.")
            raise
        finally:  # A mistyped level is the cause of whatever else went wrong.
            for each in filters:
                each.require_matches()
        return y, chosen


def _candidates(options: argparse.Namespace) -> dict[str, list[Any]]:
    """List what each argument may be, in order. A column that the user names has no alternative."""
    given = {role: getattr(options, role) for role in PAPER_COLUMNS}
    named = [given[dim] for dim in OPTIONAL_DIMS if given[dim]]
    for words in (options.time, options.value, options.covariates):
        named += words or []
    taken = set(map(name_key, named))
    candidates = {}
    for role, default in PAPER_COLUMNS.items():
        if given[role] is not None:
            candidates[role] = [_as_argument(role, given[role])]
        elif role in OPTIONAL_DIMS:
            candidates[role] = [*(name for name in (default, role) if name not in taken), None]
        else:
            candidates[role] = [role] if default in taken else [default, role]
    if options.header and options.value is None:
        candidates["value"] = ["value"]  # Any other name would pick out some of the columns.
    if options.sheet is not None:  # Sheets are often named 1, 2, 3, so a name comes first.
        candidates["sheet"] = [options.sheet, _as_column(options.sheet)]
    return candidates


def _first_candidates(
    candidates: dict[str, list[Any]], options: argparse.Namespace
) -> dict[str, Any]:
    chosen = {name: each[0] for name, each in candidates.items()}
    if chosen["unit"] is None:
        # With no unit to mark the header, the record of a country coded COL would pass for it.
        guessed = [dim for dim in ("row", "col") if getattr(options, dim) is None]
        chosen |= {dim: None for dim in guessed if chosen[dim] == dim}
    return chosen


def _as_argument(role: str, given: str | list[str] | Literal[False]) -> Any:
    if given is False:
        return None
    words = [given] if isinstance(given, str) else given
    if len(words) == 1:
        return _as_column(words[0])
    return words if role == "value" else list(map(_as_column, words))


def _as_column(word: str) -> str | int:
    """Make digits a number, which `read_panel` takes for a position unless it is a heading."""
    return int(word) if re.fullmatch(r"0|[1-9][0-9]*", word) else word


def _describe_defaults(options: argparse.Namespace, columns: dict[str, Any]) -> list[str]:
    """Say what took the place of the paper's columns, as the flags that would say the same."""
    # Beside variables, `read_panel` needs no column for these. Under a header, none is the value.
    unsettled = {"row": "row", "col": "col"} if isinstance(columns["value"], list) else {}
    unsettled |= {"value": "value"} if options.header else {}
    flags = [
        f"--no-{role}" if columns[role] is None else f"--{role} {columns[role]}"
        for role, default in PAPER_COLUMNS.items()
        if getattr(options, role) is None
        and columns[role] not in (default, unsettled.get(role, ""))
    ]
    if not flags:
        return []
    return [f"Read as with {' '.join(flags)}, since the default columns do not apply"]


def _check_domain(y: xr.DataArray, transform: str, columns: dict[str, Any]) -> None:
    low, high = TRANSFORMS[transform].domain
    outside = y.where((y <= low) | (y >= high)).to_series().dropna()
    if len(outside):
        place = ", ".join(
            f"{columns[dim] if isinstance(columns[dim], str) else dim}={label}"
            for dim, label in zip(map(str, y.dims), outside.index[0], strict=True)
            if dim == "time" or y.sizes[dim] > 1
        )
        raise InputError(
            f"--transform {transform} needs values strictly between {low} and {high}, but the "
            f"file has {outside.iloc[0]:g} at {place} ({len(outside):,} such in all). Choose "
            "another --transform, or treat such values as missing with --na-values."
        )
    if transform == "logit" and y.max() < 1:
        tell("--transform logit takes the values as per cent, but all are below 1.", "warning")
