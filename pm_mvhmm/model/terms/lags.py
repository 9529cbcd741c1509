"""Lags: the panel's earlier matrices in each state's mean.

In the *cell* form each cell is regressed on its own past. In the *matrix* form an earlier matrix X
adds A X C′, so that the rows act on each other, and the columns too.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Final

import numpy as np
import pandas as pd
import xarray as xr

from pm_mvhmm.model.declarations import Parameter, Sizes
from pm_mvhmm.model.priors import Prior, cell_moments, positive_variances, relative_variances
from pm_mvhmm.model.slopes import SLOPE_DIMS, averages, dims_among, earlier_matrices, slope_numbers
from pm_mvhmm.model.term import Arrays, Choice, PastTerm, Series
from pm_mvhmm.panel.alignment import find_labels, labels_of
from pm_mvhmm.panel.dims import COL, COL_AUX, ROW, ROW_AUX, STATE
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.support.arguments import one_of, whole_number
from pm_mvhmm.support.messages import counted, show_some

LAG: Final = "lag"
CELL: Final = "cell"
MATRIX: Final = "matrix"

LAG_SLOPE: Final = Parameter("lag_slope", (STATE, LAG, ROW, COL))
ROW_LAG: Final = Parameter("row_lag", (STATE, LAG, ROW, ROW_AUX))
COL_LAG: Final = Parameter("col_lag", (STATE, LAG, COL, COL_AUX))


@dataclass(frozen=True)
class Lags(PastTerm):
    """What the two forms share."""

    name = "lags"
    dim = LAG
    declared = (LAG_SLOPE, ROW_LAG, COL_LAG)
    choices: ClassVar = {
        "lags": Choice(0, "numbers of lags"),
        "lag_form": Choice(CELL, "forms of lags"),
    }
    form: ClassVar[str]

    count: int = 0
    # Those that a slope varies over in the cell form. The matrix form keeps them for its `variant`.
    cell_dims: tuple[str, ...] = SLOPE_DIMS

    @classmethod
    def asked_for(cls, arguments: Mapping[str, Any]) -> list[Any]:
        """Combine each number of lags with each form."""
        counts = sorted({whole_number(each, "lags", least=0) for each in arguments["lags"]})
        forms = sorted({one_of(each, "lag_form", (*_FORMS,)) for each in arguments["lag_form"]})
        if (dims := dims_among(arguments["lag_dims"], SLOPE_DIMS)) is None:
            raise ValueError(
                f"`lag_dims` may have any of {list(SLOPE_DIMS)}, or none, as [], but not "
                f"{arguments['lag_dims']!r}."
            )
        if dims != SLOPE_DIMS and CELL not in forms:
            raise ValueError(
                "`lag_dims` shares the slopes of lag_form='cell'. In the matrix form, each state "
                "has its own lags. Leave out one of the two arguments."
            )
        return list(dict.fromkeys(Lags.of(n, form, dims) for form in forms for n in counts))

    @classmethod
    def chosen(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Check `lags` and `lag_form`, either of which may be None."""
        count, form, found = arguments["lags"], arguments["lag_form"], {}
        if count is not None:
            found["lags"] = whole_number(count, "lags", least=0)
        if form is not None:
            one_of(form, "lag_form", (*_FORMS,))
        # Without lags, both forms are one model.
        return found if form is None or count == 0 else found | {"lag_form": form}

    @staticmethod
    def of(count: int, form: str, cell_dims: tuple[str, ...] = SLOPE_DIMS) -> Any:
        """Return so many lags in this form, without centres, or None for none."""
        if not count:
            return None
        slope_dims = (cell_dims,) * count if form == CELL else ()
        return _FORMS[form](slope_dims=slope_dims, count=count, cell_dims=cell_dims)

    def variant(self, choices: Mapping[str, Any]) -> Any:
        """Return the first so many lags, in either form."""
        other = Lags.of(choices["lags"], choices["lag_form"], self.cell_dims)
        return None if other is None else replace(other, centre=self.centre[: other.count])

    def fitted_to(self, y: xr.DataArray, scored: np.ndarray) -> Any:
        """Centre each lag on its average."""
        past = earlier_matrices(y.to_numpy(), scored.shape[1], self.count)
        return replace(self, centre=averages(past, scored, weights_of(y)))

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments of `fit` that ask for it."""
        dims = self.cell_dims if self.form == CELL else SLOPE_DIMS
        return {"lags": self.count, "lag_form": self.form, "lag_dims": list(dims)}

    @property
    def size(self) -> int:
        """The number of lags."""
        return self.count

    @property
    def labels(self) -> list[str]:
        """What plots call each lag."""
        return [f"lag {lag + 1}" for lag in range(self.count)]

    def carried_over(self, params: Arrays, other: Any) -> dict[str, np.ndarray]:
        """Move the mean to the centres of the `other` lags."""
        if other is None or other.count < self.count:
            wanted = other.count if other else 0
            raise ValueError(f"`init` has {counted(self.count, 'lag')}, but `lags` is {wanted}.")
        shift = other.centre[: self.count] - self.centre
        return {"mean": self.shifted(params, shift)}

    def smaller(self) -> list[Any]:
        """List ever fewer lags."""
        fewer = reversed(range(self.count))
        return [self.variant({"lags": count, "lag_form": self.form}) for count in fewer]

    def alternatives(self, shape: tuple[int, int]) -> list[tuple[Any, bool]]:
        """Return the other form. For one row or column, the cell form is a diagonal matrix form."""
        is_matrix = self.form == MATRIX
        other = self.variant({"lags": self.count, "lag_form": CELL if is_matrix else MATRIX})
        return [(other, is_matrix and 1 in shape)]

    def largest_roots(self, params: Arrays) -> np.ndarray:
        """Return the factor by which a departure from each state's level grows in a step."""
        matrices = self.matrices(params)
        n_states, n_cells = matrices.shape[:2]
        companion = np.tile(np.eye(self.count * n_cells, k=-n_cells), (n_states, 1, 1))
        companion[:, :n_cells] = matrices.reshape(n_states, n_cells, -1)
        return abs(np.linalg.eigvals(companion)).max(axis=1)

    def run_forward(
        self,
        params: Arrays,
        recent: np.ndarray,
        steps: Iterable[tuple[np.ndarray, np.ndarray]],
        held: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Yield each step's matrices, with the lags of those before it added."""
        matrices, n_cells = self.matrices(params), self.centre[0].size
        past, values = recent.reshape(1, -1, self.centre.size), np.empty(0)
        for step, (states, rest) in enumerate(steps):
            if step:
                older = past[..., :-n_cells]
                past = np.dstack([values, np.broadcast_to(older, (len(values), *older.shape[1:]))])
            centred, effect = past - self.centre.ravel(), np.empty((*past.shape[:2], n_cells))
            for k, matrix in enumerate(matrices.reshape(len(matrices), n_cells, -1)):
                own = np.flatnonzero(states == k)
                effect[:, own] = centred.take(own, axis=1) @ matrix.T
            values = rest.reshape(-1, *effect.shape[1:]) + effect
            if held is not None:
                given = held[step].reshape(values.shape)
                np.copyto(values, given, where=~np.isnan(given))
            yield values.reshape(rest.shape)

    @classmethod
    def words_for(cls, choices: Mapping[str, Any]) -> str:
        """Describe the lags, as in ``"2 matrix lags"``."""
        count = choices["lags"]
        return counted(count, f"{choices['lag_form']} lag") if count else "no lags"

    @property
    def summary_lines(self) -> list[str]:
        """What any cell lags are shared by."""
        nouns = {STATE: "states", ROW: "rows", COL: "columns"}
        sharing = [noun for dim, noun in nouns.items() if dim not in self.cell_dims]
        return [f"Cell lags are shared by: {', '.join(sharing)}"] if sharing else []

    def state_facts(self, params: Arrays) -> dict[str, np.ndarray]:
        """Return each state's largest root."""
        return {"largest_root": self.largest_roots(params)}

    def coords(self) -> dict[str, Any]:
        """Count the lags from 1."""
        return {LAG: np.arange(1, self.count + 1)} | self._centre_coords()

    @classmethod
    def in_dataset(cls, params: xr.Dataset) -> Any:
        """Tell the form from the names of the parameters."""
        given = [each.name for each in cls.declared if each.name in params]
        if not given:
            return None
        if LAG_SLOPE.name in given and len(given) > 1:
            raise ValueError(
                f"The parameters have {given}, but lags take only one of the two forms."
            )
        return Lags.of(params.sizes.get(LAG, 1), CELL if LAG_SLOPE.name in given else MATRIX)

    @classmethod
    def in_standard_order(cls, params: xr.Dataset) -> xr.Dataset:
        """Put the lags in the order of their labels."""
        has_lags = any(each.name in params for each in cls.declared)
        if not has_lags or (lags := labels_of(params, LAG)) is None:
            return params
        positions = find_labels(pd.RangeIndex(1, len(lags) + 1), lags)
        if (positions < 0).any():
            raise ValueError(
                f"The lags are labelled {show_some(lags)}, but must count from 1 without a gap. To "
                "leave a lag out, give it slopes of 0, as with .reindex(lag=..., fill_value=0)."
            )
        return params.isel({LAG: positions})

    def saved(self) -> dict[str, Any]:
        """Return what a file keeps of it."""
        return self.arguments | {"lag_dims": self.cell_dims}

    @classmethod
    def restored(cls, saved: Mapping[str, Any], centre: np.ndarray) -> Any:
        """Invert `saved`."""
        dims = tuple(saved.get("lag_dims", SLOPE_DIMS))
        return replace(Lags.of(saved["lags"], saved["lag_form"], dims), centre=centre)

    def _padded(self, given: np.ndarray, without_effect: np.ndarray) -> np.ndarray:
        """Return a (state, lag, ...) parameter of other lags, cut or extended to these."""
        values = np.broadcast_to(without_effect, (len(given), self.count, *given.shape[2:])).copy()
        values[:, : given.shape[1]] = given[:, : self.count]
        return values


@dataclass(frozen=True)
class CellLags(Lags):
    """Each cell on its own past."""

    form = CELL
    needs_whole = False

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The slopes."""

        def n_free(sizes: Sizes) -> int:
            return int(slope_numbers(self.slope_dims, sizes[:3]).max()) + 1

        return (LAG_SLOPE._replace(n_free=n_free),)

    def matrices(self, params: Arrays) -> np.ndarray:
        """Return it as a vector autoregression, (state, cell, lag, cell)."""
        slopes = params[LAG_SLOPE.name]
        slopes = slopes.reshape(len(slopes), 1, self.count, -1)
        return np.eye(slopes.shape[3])[:, None] * slopes

    def nearest(self, given: Arrays, sizes: Sequence[int]) -> dict[str, np.ndarray]:
        """Take slopes as they are, and of the matrix form, the effect of each cell's own past."""
        if ROW_LAG.name in given:
            slopes = np.einsum("klpp,klrr->klpr", given[ROW_LAG.name], given[COL_LAG.name])
        else:
            slopes = given.get(LAG_SLOPE.name, np.zeros((sizes[0], 0, *sizes[1:])))
        return {LAG_SLOPE.name: self._padded(slopes, np.zeros(()))}

    def divisors(
        self, y: xr.DataArray, values: Series, cell_units: np.ndarray
    ) -> tuple[Series, dict[str, np.ndarray]]:
        """Put the lags in the panel's units, which leaves the slopes as they are."""
        return (cell_units,) * len(values), {LAG_SLOPE.name: np.ones(())}

    def prior_sd(self, prior: Prior, y: xr.DataArray, values: Series) -> dict[str, np.ndarray]:
        """Return the same for every slope."""
        return {LAG_SLOPE.name: np.array(prior.lag_scale)}


@dataclass(frozen=True)
class MatrixLags(Lags):
    """A X C′ for each earlier X. Only A ⊗ C is identified, so the norm of C is fixed."""

    form = MATRIX
    needs_whole = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The A and the C."""
        return (
            ROW_LAG._replace(n_free=lambda s: s.n_states * self.count * s.n_rows**2),
            COL_LAG._replace(n_free=lambda s: s.n_states * self.count * (s.n_cols**2 - 1)),
        )

    def entry_numbers(self, name: str, params: Arrays) -> np.ndarray:
        """Give every entry a number of its own."""
        return np.arange(params[name].size).reshape(params[name].shape)

    def effect(self, params: Mapping[str, Any], values: Any) -> Any:
        """Return what (occasion, lag, row, col) `values` add, (occasion, state, row, col)."""
        # One product of large matrices is much faster than many of small ones.
        n_states, (n_occasions, _, n_rows, n_cols) = params[ROW_LAG.name].shape[0], values.shape
        size = self.count * n_rows * n_cols
        weights = _kronecker(params).reshape((n_states * n_rows * n_cols, size))
        product = values[:, : self.count].reshape((n_occasions, size)) @ weights.T
        return product.reshape((n_occasions, n_states, n_rows, n_cols))

    def matrices(self, params: Arrays) -> np.ndarray:
        """Return it as a vector autoregression, (state, cell, lag, cell)."""
        n_states, n_cells = len(params["mean"]), params["mean"][0].size
        return _kronecker(params).reshape(n_states, n_cells, self.count, n_cells)

    def nearest(self, given: Arrays, sizes: Sequence[int]) -> dict[str, np.ndarray]:
        """Take an A and C as they are, and for cell lags, the nearest that are diagonal."""
        n_states, n_rows, n_cols = sizes
        if LAG_SLOPE.name in given:
            left, lengths, right = np.linalg.svd(given[LAG_SLOPE.name])
            diagonals = left[..., 0] * lengths[..., :1], right[..., 0, :]
            rows, cols = (x[..., None] * np.eye(x.shape[-1]) for x in diagonals)
            given = self.normalised({ROW_LAG.name: rows, COL_LAG.name: cols})
        rows = given.get(ROW_LAG.name, np.zeros((n_states, 0, n_rows, n_rows)))
        cols = given.get(COL_LAG.name, np.zeros((n_states, 0, n_cols, n_cols)))
        return {
            ROW_LAG.name: self._padded(rows, np.zeros(())),
            COL_LAG.name: self._padded(cols, np.eye(n_cols)),
        }

    def normalised(self, params: Arrays) -> dict[str, np.ndarray]:
        """Rescale each A and C so that C has the norm of the identity, and no negative trace."""
        rows, cols = params[ROW_LAG.name], params[COL_LAG.name]
        norm = np.linalg.norm(cols, axis=(-2, -1)) / np.sqrt(cols.shape[-1])
        factor = np.where(np.trace(cols, axis1=-2, axis2=-1) < 0, -norm, norm)[..., None, None]
        identity = np.broadcast_to(np.eye(cols.shape[-1]), cols.shape).copy()
        return {
            ROW_LAG.name: rows * factor,
            COL_LAG.name: np.divide(cols, factor, out=identity, where=factor != 0),
        }

    def divisors(
        self, y: xr.DataArray, values: Series, cell_units: np.ndarray
    ) -> tuple[Series, dict[str, np.ndarray]]:
        """Put the lags in the panel's units. An entry of A or C then takes the ratio of two."""
        rows, cols = cell_units[:, 0], cell_units[0]
        units = {ROW_LAG.name: rows[:, None] / rows, COL_LAG.name: cols[:, None] / cols}
        return (cell_units,) * len(values), units

    def prior_sd(self, prior: Prior, y: xr.DataArray, values: Series) -> dict[str, np.ndarray]:
        """Return a and c of the one prior on A ⊗ C, whose log-density is −½ ‖A/a‖² ‖C/c‖²."""
        variances = positive_variances(cell_moments(y.to_numpy(), weights_of(y))[1])
        row_sd, col_sd = map(np.sqrt, relative_variances(variances))
        return {
            ROW_LAG.name: prior.lag_scale * row_sd[:, None] / row_sd,
            COL_LAG.name: np.sqrt(len(col_sd)) * col_sd[:, None] / col_sd,
        }


_FORMS: Final[dict[str, Any]] = {CELL: CellLags, MATRIX: MatrixLags}


def _kronecker(params: Mapping[str, Any]) -> Any:
    """Return each A ⊗ C, as (state, row, col, lag, row_aux, col_aux)."""
    rows, cols = (params[each.name].swapaxes(1, 2) for each in (ROW_LAG, COL_LAG))
    return rows[:, :, None, :, :, None] * cols[:, None, :, :, None, :]
