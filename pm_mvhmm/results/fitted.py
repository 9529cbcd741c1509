"""The one record of a fitted model, which `Fit`, the plots and the samplers all read."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import Criteria, Estimate, Settings
from pm_mvhmm.model.design import Regressors, warn_of_cells_left_out
from pm_mvhmm.model.extent import Extent
from pm_mvhmm.model.zeros import mark_as_estimated
from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.panel.checks import align_matrices
from pm_mvhmm.panel.dims import COL, ROW
from pm_mvhmm.panel.new_data import refuse_fills, require_labels, with_fitted_order
from pm_mvhmm.results.chain import Occupancy
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.gaps.first_matrices import FirstMatrices


class Chunked(NamedTuple):
    """A fitted panel that is backed by Dask, of which a result holds only a sample."""

    extent: Extent
    y: xr.DataArray | None = None  # A file does not keep it.
    slab: xr.DataArray | None = None  # On a worker, the units that stand for it.


class Fitted:
    """An estimate, with the panel `y` and the settings behind it. None of it is a copy.

    If the panel is `chunked`, `y` is given as its sample. That is then the `reference`, which shows
    the labels and what values are like, and whatever asks for the panel itself is refused.
    """

    def __init__(
        self,
        y: xr.DataArray,
        estimate: Estimate,
        settings: Settings,
        chunked: Chunked | None = None,
    ) -> None:
        if estimate.params is None:
            n_states, structure, emission, *_ = estimate.model
            raise ValueError(
                f"The {emission} {structure} model with n_states={n_states} could not be fitted. "
                f"{estimate.reason}"
            )
        self.params, self.model, self.design = estimate.params, estimate.model, settings.design
        self.estimate, self.settings, self.chunked = estimate, settings, chunked
        self.reference = self._marked(y)

    @property
    def y(self) -> xr.DataArray:
        """The fitted panel, with its marks."""
        self.require_in_memory()
        return self.reference

    def require_in_memory(self) -> None:
        """Refuse work that needs the whole panel at once."""
        if self.chunked:
            raise ValueError(
                "This needs the fitted panel in memory, and that is backed by Dask. Where a panel "
                "can be passed, pass some units, as in y=y.isel(unit=slice(10_000)).compute(). "
                "Otherwise fit the same model to those, with init=fit.params, and use that fit."
            )

    def _marked(self, y: xr.DataArray) -> xr.DataArray:
        return self.model.constraints.marked(y, self.model.n_states)

    @property
    def scored(self) -> xr.DataArray:
        """The times of `y` that are scored, with NaN in any cell that is not."""
        self.require_in_memory()
        return self._applied[0]

    @property
    def regressors(self) -> Regressors:
        """Those of the scored panel."""
        self.require_in_memory()
        return self._applied[1]

    @cached_property
    def _applied(self) -> tuple[xr.DataArray, Regressors]:
        return self.design.apply(self.reference)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self.estimate.n_parameters(*self.reference.shape[2:])

    @cached_property
    def extent(self) -> Extent:
        """What the panel holds."""
        if self.chunked:
            return self.chunked.extent
        return Extent.of(self.y, self.scored, self.model.constraints)

    @cached_property
    def criteria(self) -> Criteria:
        """BIC, AIC and ICL."""
        return self.estimate.criteria(self.n_parameters, self.extent.n_matrices)

    def labelled_params(self) -> xr.Dataset:
        """Return a copy of the parameters, with the panel's labels."""
        params = self.params.to_dataset(
            *(self.reference.get_index(d).to_flat_index() for d in (ROW, COL))
        )
        if not self.estimate.zeros:
            mark_as_estimated(params)
        if self.estimate.reason and self.model.terms.of_chain:
            params.attrs["warning"] = self.estimate.reason
        return with_own_labels(params.copy(deep=True))

    def panel(self, y: Any, may_have_fills: bool = False) -> xr.DataArray:
        """Check a user's `y`, and put it in the form of the fitted panel, which None stands for."""
        if y is None:
            slab = self.chunked and self.chunked.slab
            return self.y if slab is None else self._marked(slab)
        rows, cols = self.reference.get_index(ROW), self.reference.get_index(COL)
        panel = align_matrices(with_fitted_order(y, self.reference), rows, cols)
        require_labels(y, self.reference, self.design.terms.names)
        if not may_have_fills:
            refuse_fills(panel, self.reference, self.design.terms.names)
        return self._marked(panel)

    def evaluate(self, y: Any = None, may_have_fills: bool = False) -> Evaluation:
        """Apply the model to a user's `y`, and say which of its cells cannot be scored."""
        panel = self.panel(y, may_have_fills)
        model = self.applied_to(panel)
        if y is not None:
            warn_of_cells_left_out(panel, model.y)
        return model

    def applied_to(self, panel: xr.DataArray) -> Evaluation:
        """Do the same in silence, for a `panel` that is already in the form of the fitted one."""
        scored, regressors = self._applied if panel is self.reference else self.design.apply(panel)
        return Evaluation(scored, self.params, regressors, panel)

    @cached_property
    def occupancy(self) -> Occupancy:
        """Where the panel's own units start and move."""
        return Occupancy.of(
            self.applied_to(self.y if self.model.terms.of_chain else self.reference)
        )

    @cached_property
    def first_matrices(self) -> FirstMatrices:
        """The distribution of the matrices that lags condition on."""
        return FirstMatrices.of(self.applied_to(self.reference))

    @cached_property
    def average_chain(self) -> dict[str, np.ndarray]:
        """`initial` and `transition`, averaged over those."""
        return {
            "initial": self.occupancy.initial(self.params),
            "transition": self.occupancy.transition(self.params),
        }

    def is_fixed(self, name: str) -> np.ndarray:
        """Mark the entries of `initial` or `transition` that are not estimated, but 0 or 1."""
        is_allowed = ~self.estimate.zeros.get(name, np.zeros(self.params[name].shape, bool))
        if name == "transition":
            is_allowed &= self.model.allowed
        return ~is_allowed | (is_allowed.sum(axis=-1, keepdims=True) == 1)
