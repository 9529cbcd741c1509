"""The part of a structure that governs the rows' covariances, or the columns'."""

from typing import NamedTuple

from pm_mvhmm.structures import EQUAL, IDENTITY, VARYING, Structure


class Side(NamedTuple):
    """Sizes and letters of a (state, size, size) stack. Columns have the volume `IDENTITY`."""

    n_states: int
    size: int
    volume: int
    shape: int
    orientation: int

    def copies(self, letter: int) -> int:
        """Count the distinct values of a part with this letter."""
        return {IDENTITY: 0, EQUAL: 1, VARYING: self.n_states}[letter]

    @property
    def is_wishart(self) -> bool:
        """Whether shape and orientation go together, as one matrix of determinant 1."""
        return self.shape == self.orientation != IDENTITY

    @property
    def is_rotated(self) -> bool:
        """Whether there is an orientation that is shared otherwise than the shape is."""
        return self.orientation not in (IDENTITY, self.shape)

    @property
    def is_ordered(self) -> bool:
        """Whether the states turn one shape, whose variances can then be put in order."""
        return self.is_rotated and self.shape == EQUAL


def sides_of(structure: Structure, n_states: int, n_rows: int, n_cols: int) -> tuple[Side, Side]:
    """Return the rows' side and the columns'."""
    volume, *letters = structure.simplest_equivalent(n_states, n_rows, n_cols)
    rows = Side(n_states, n_rows, volume, *letters[:2])
    return rows, Side(n_states, n_cols, IDENTITY, *letters[2:])
