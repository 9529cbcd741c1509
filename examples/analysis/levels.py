"""Turn --where and --exclude into the functions that `read_panel` takes in ``where``."""

import re
from dataclasses import dataclass, field

from examples.analysis.messages import InputError
from pm_mvhmm.panel.text import plain_text
from pm_mvhmm.support.messages import counted, show_some, suggest
from pm_mvhmm.tables.names import name_key

Conditions = list[tuple[str, list[str]]] | None


@dataclass
class LevelFilter:
    """Chooses among one column's levels, and records each decision so that it can be reported."""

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
        return f"{kept} of {self.column!r}" + f", without {show_some(left_out, 4)}" * bool(left_out)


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
