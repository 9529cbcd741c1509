"""The 98 covariance structures: their codes, parameter counts and nesting order."""

from collections.abc import Iterable
from difflib import get_close_matches
from fnmatch import fnmatchcase
from functools import cache
from typing import Final, NamedTuple

IDENTITY: Final = 0
EQUAL: Final = 1
VARYING: Final = 2
_LETTERS: Final = "IEV"

_SIDES: Final = ("II", "EI", "VI", "EE", "VE", "EV", "VV")

#: The 98 codes: volume, shape and orientation of Σ, then shape and orientation of Ψ.
STRUCTURES: Final[tuple[str, ...]] = tuple(
    f"{volume}{rows}-{cols}" for rows in _SIDES for volume in "EV" for cols in _SIDES
)


class Side(NamedTuple):
    """The structure of the rows' covariances, or of the columns', whose volume is `IDENTITY`."""

    n_states: int
    size: int
    volume: int
    shape: int
    orientation: int

    def copies(self, letter: int) -> int:
        """Count the distinct values of a part with this letter."""
        return {IDENTITY: 0, EQUAL: 1, VARYING: self.n_states}[letter]

    @property
    def n_parameters(self) -> int:
        """The number of free parameters in all the states' covariances."""
        return sum(self.copies(letter) * size for letter, size in self.part_sizes())

    def part_sizes(self) -> Iterable[tuple[int, int]]:
        """Pair each letter with the number of free parameters in one copy of its part."""
        n_angles = self.size * (self.size - 1) // 2
        return (self.volume, 1), (self.shape, self.size - 1), (self.orientation, n_angles)

    @property
    def is_wishart(self) -> bool:
        """Whether shape and orientation go together, as one matrix of determinant 1."""
        return self.shape == self.orientation != IDENTITY

    @property
    def is_rotated(self) -> bool:
        """Whether there is an orientation that is shared otherwise than the shape is."""
        return self.orientation not in (IDENTITY, self.shape)

    @property
    def follows_scales(self) -> bool:
        """Whether the covariances keep this structure when each row, or column, is rescaled."""
        return self.shape != IDENTITY and not self.is_rotated

    @property
    def is_ordered(self) -> bool:
        """Whether the states turn one shape, whose variances can then be put in order."""
        return self.is_rotated and self.shape == EQUAL


class Structure(NamedTuple):
    """Five letters, each `IDENTITY`, `EQUAL` (shared by the states) or `VARYING` (by state)."""

    volume: int
    row_shape: int
    row_orientation: int
    col_shape: int
    col_orientation: int

    @property
    def code(self) -> str:
        """The letters as text, such as ``"VEV-EE"``."""
        letters = "".join(_LETTERS[letter] for letter in self)
        return f"{letters[:3]}-{letters[3:]}"

    def is_nested_in(self, other: "Structure") -> bool:
        """Whether `other` can take every covariance that this structure can."""
        return all(mine <= theirs for mine, theirs in zip(self, other, strict=True))

    def simplest_equivalent(self, n_states: int, n_rows: int, n_cols: int) -> "Structure":
        """Return the one code that stands for all that name this model at these sizes."""
        volume, *sides = (min(letter, EQUAL) if n_states == 1 else letter for letter in self)
        rows = sides[:2] if n_rows > 1 else (IDENTITY, IDENTITY)
        cols = sides[2:] if n_cols > 1 else (IDENTITY, IDENTITY)
        return Structure(volume, *rows, *cols)

    def sides(self, n_states: int, n_rows: int, n_cols: int) -> tuple[Side, Side]:
        """Return the rows' side and the columns'."""
        rows = Side(n_states, n_rows, self.volume, self.row_shape, self.row_orientation)
        return rows, Side(n_states, n_cols, IDENTITY, self.col_shape, self.col_orientation)


def parse_structure(code: str) -> Structure:
    """Turn a code such as ``"VEV-EE"``, in either letter case, into its five letters."""
    if not isinstance(code, str):
        raise TypeError(f"A structure is a code such as 'VEV-EE', not {code!r}.")
    return _parse(code.strip().upper())


@cache
def _parse(code: str) -> Structure:
    if code not in STRUCTURES:
        raise ValueError(f"Unknown structure {code!r}. {_suggestions(code)}")
    return Structure(*(_LETTERS.index(letter) for letter in code.replace("-", "")))


def expand_structures(patterns: str | Iterable[str]) -> list[str]:
    """List the codes that ``"all"``, a code, a pattern or several of them name, each once."""
    chosen: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not isinstance(pattern, str):
            raise TypeError(f"A structure is a code such as 'VEV-EE', not {pattern!r}.")
        wanted = pattern.strip().upper()
        matches = [code for code in STRUCTURES if wanted == "ALL" or fnmatchcase(code, wanted)]
        if not matches:
            raise ValueError(f"No structure matches {pattern!r}. {_suggestions(wanted)}")
        chosen.update(matches)
    if not chosen:
        raise ValueError("`structures` is empty. Pass 'all', codes, or patterns such as 'V??-EE'.")
    return [code for code in STRUCTURES if code in chosen]


def _suggestions(text: str) -> str:
    nearest = get_close_matches(text, STRUCTURES, n=len(STRUCTURES), cutoff=0)
    nearest.sort(key=lambda code: _mismatches(code, text))
    return f"The nearest codes are {', '.join(nearest[:3])}; `STRUCTURES` lists all 98."


def _mismatches(code: str, text: str) -> int:
    letters = "".join(filter(str.isalpha, text))
    return sum(a != b for a, b in zip(code.replace("-", ""), letters, strict=False))
