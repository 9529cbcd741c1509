"""The regressors of the chain, laid out for the kernels."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pm_mvhmm.compiled.lanes import WIDTH
from pm_mvhmm.compiled.matrices import aligned
from pm_mvhmm.markov.layout import table_length, table_positions
from pm_mvhmm.model.chain import INITIAL, TRANSITION, ChainData, Distribution
from pm_mvhmm.model.design import Regressors, for_units
from pm_mvhmm.model.parameters import Model


class ChainPatterns(NamedTuple):
    """The chain's standardised regressors, laid out as in `ChainData`."""

    by_unit: bool  # whether the moves' vary so
    by_time: bool
    tables: Mapping[str, np.ndarray]  # (regressor, pattern) for `initial` and for `transition`

    @classmethod
    def of(cls, regressors: Regressors, units: np.ndarray, n_times: int) -> "ChainPatterns":
        """Lay them out for some `units`, and their first `n_times`."""
        initial, moves = (for_units(x, units) for x in (regressors.initial, regressors.transition))
        moves = moves[:, 1:n_times] if moves.shape[1] > 1 and n_times > 1 else moves[:, :1]
        by_unit, by_time = len(moves) > 1, moves.shape[1] > 1
        n_lanes = len(units) if by_unit else min(WIDTH, len(units))
        tables = {
            INITIAL.name: _table(initial, len(units)),
            TRANSITION.name: _table(moves, n_lanes),
        }
        return cls(by_unit, by_time, tables)

    def for_run(self, model: Model, prior_sd: Mapping[str, np.ndarray]) -> ChainData:
        """Return them as the kernels take them, with room for one run's weights."""
        distributions = []
        for target, n_rows in ((INITIAL.name, 1), (TRANSITION.name, model.n_states)):
            term, table = model.terms.of_distribution(target), self.tables[target]
            is_shared = np.array([False, *(term.is_shared if term else ())], np.int64)
            ridge = float(prior_sd[term.slope.name] ** -2) if term and prior_sd else 0.0
            distributions.append(
                Distribution(table, is_shared, ridge, aligned(n_rows, table.shape[1]))
            )
        return ChainData(self.by_unit, self.by_time, *distributions)


_NO_PATTERNS = Distribution(np.empty((0, 0)), np.zeros(1, np.int64), 0.0, np.empty((0, 0)))
#: What the kernels take for a chain without terms.
CONSTANT_CHAIN = ChainData(False, False, _NO_PATTERNS, _NO_PATTERNS)


def _table(values: np.ndarray, n_units: int) -> np.ndarray:
    _, n_times, n_columns = values.shape
    table = aligned(1 + n_columns, table_length(n_units * n_times))
    table[0], table[1:] = 1, 0
    table[1:].T[table_positions(n_units, n_times)] = values
    return table
