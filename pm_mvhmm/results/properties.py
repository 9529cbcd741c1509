"""What a fit says without looking at a panel again: what was asked for, and what was found."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import CONVERGED, MAX_ITER, SEPARATED, Estimate, Settings
from pm_mvhmm.model.classes.part import EFFECTS
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.priors import Prior, as_matched
from pm_mvhmm.panel.alignment import with_own_labels
from pm_mvhmm.panel.dims import COL, ROW, STATE
from pm_mvhmm.results import chain
from pm_mvhmm.results.decomposition import decompose
from pm_mvhmm.results.display import Summary, describe_classes, describe_data, state_table
from pm_mvhmm.results.fitted import Chunked, Fitted
from pm_mvhmm.results.labelling import labelled_array
from pm_mvhmm.support.messages import counted


class Result(ABC):
    """The panel and the settings behind a result. Whatever can be changed is given as a copy."""

    def __init__(self, y: xr.DataArray, settings: Settings, chunked: Chunked | None) -> None:
        numbers = {dim: np.arange(y.sizes[dim]) for dim in (ROW, COL) if dim not in y.coords}
        self._y = with_own_labels(y).assign_coords(numbers)
        self._settings = replace(settings, prior=as_matched(settings.prior, y))
        self._chunked = chunked

    @property
    def y(self) -> xr.DataArray:
        """The fitted panel, (unit, time, row, col). One that is backed by Dask stays so."""
        if self._chunked is None:
            return with_own_labels(self._y.copy())
        if self._chunked.y is None:
            raise ValueError(
                "The fitted panel was backed by Dask, so the saved file does not hold it. Open it "
                "again, and pass it as `y`, as in fit.decode(y)."
            )
        return self._chunked.y.assign_coords(
            {
                dim: self._y.coords[dim].variable
                for dim in (ROW, COL)
                if dim not in self._chunked.y.coords
            }
        )

    @property
    def prior(self) -> Prior | None:
        """The prior as it was given, or None for maximum likelihood."""
        # Building a Prior copies its mean.
        return None if self._settings.prior is None else replace(self._settings.prior)

    @property
    def search(self) -> str:
        """How starts were chosen: ``"thorough"``, ``"paper"``, or ``"init"`` if one was given."""
        return self._settings.search

    @property
    def tol(self) -> float:
        """The tolerance of the stopping rule."""
        return self._settings.tol

    @property
    def max_iter(self) -> int:
        """The most iterations that a run could take."""
        return self._settings.max_iter

    @property
    def random_seed(self) -> int | None:
        """The seed that repeats this result, or None if nothing was random."""
        return self._settings.random_seed

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


class FitProperties(Result):
    """One model's estimate, read-only."""

    def __init__(
        self,
        y: xr.DataArray,
        estimate: Estimate,
        settings: Settings,
        chunked: Chunked | None = None,
    ) -> None:
        super().__init__(y, settings, chunked)
        self._fitted, self._estimate = Fitted(self._y, estimate, self._settings, chunked), estimate

    @property
    def params(self) -> xr.Dataset:
        """The parameters, with the panel's labels.

        They are `initial` (state), `transition` (state, next_state), `mean` (state, row, col),
        `row_cov` (state, row, row_aux) and `col_cov` (state, col, col_aux). The t family adds `nu`
        (state), and the contaminated one `typical_prob` and `inflation` (state).

        Classes add `class_prob` (unit_class), and `class_level` (unit_class, row, col) and
        `class_scale` (unit_class) as far as they have those effects. Weighted by `class_prob`, the
        levels average 0, and so do the logarithms of the scales.

        Covariates add `slope` (state, covariate, row, col), in which a shared slope is repeated.
        Lags add `lag_slope` (state, lag, row, col), or in the matrix form `row_lag` (state, lag,
        row, row_aux) and `col_lag` (state, lag, col, col_aux). These multiply the regressors less
        their averages, which are the coordinates `covariate_centre` and `lag_centre`.

        Covariates on the chain add `transition_slope` (transition_covariate, state, next_state),
        in log-odds against staying, and `initial_slope` (initial_covariate, state), in log-odds
        against state 0. `transition` and `initial` then hold at the averages, which are
        `transition_covariate_centre` and `initial_covariate_centre`. If any of these slopes is
        no estimate, `reason` is repeated in the attribute ``"warning"``.
        """
        return self._fitted.labelled_params()

    @property
    def n_states(self) -> int:
        """The number of hidden states."""
        return self._estimate.model.n_states

    @property
    def structure(self) -> str:
        """The code of the covariance structure, such as ``"VEV-EE"``."""
        return self._estimate.model.structure

    @property
    def emission(self) -> str:
        """The family: ``"normal"``, ``"t"`` or ``"contaminated"``."""
        return self._estimate.model.emission

    @property
    def n_classes(self) -> int:
        """The number of latent classes of units."""
        return self._estimate.model.classes.size

    @property
    def class_effects(self) -> list[str]:
        """What a class changes: ``"level"``, ``"scale"`` or both. Without classes, both."""
        return list(self._estimate.model.classes.effects or EFFECTS)

    @property
    def lags(self) -> int:
        """The number of earlier matrices in the mean."""
        return self._argument("lags", 0)

    @property
    def lag_form(self) -> str:
        """How they enter: ``"cell"`` or ``"matrix"``. It is ``"cell"`` without lags."""
        return self._argument("lag_form", "cell")

    @property
    def lag_dims(self) -> list[str]:
        """The dims that a lag's slope varies over: all three, unless cell lags share it."""
        return self._argument("lag_dims", [STATE, ROW, COL])

    @property
    def covariates(self) -> dict[str, list[str]]:
        """Each covariate in the mean, and the dims that its slope varies over."""
        return self._argument("covariates", {})

    @property
    def transition_covariates(self) -> dict[str, list[str]]:
        """Each covariate of the moves, and the dims that its effect varies over."""
        return self._argument("transition_covariates", {})

    @property
    def initial_covariates(self) -> list[str]:
        """The covariates of the first state."""
        return self._argument("initial_covariates", [])

    @property
    def allowed_moves(self) -> str | np.ndarray | None:
        """The word or the (state, next_state) mask that was given, or None if all are allowed."""
        moves = self._estimate.model.constraints.allowed_moves
        return np.array(moves) if isinstance(moves, tuple) else moves

    @property
    def known_states(self) -> str | None:
        """The coordinate that holds the states that are known."""
        return self._estimate.model.constraints.known_states

    @property
    def chain_start(self) -> str:
        """``"panel"``, ``"entry"`` or ``"stationary"``."""
        return self._estimate.model.constraints.chain_start

    @property
    def weights(self) -> str | None:
        """The coordinate that holds the units' weights."""
        return self._estimate.model.constraints.weights

    @property
    def weight_kind(self) -> str:
        """``"sampling"`` or ``"frequency"``."""
        return self._estimate.model.constraints.weight_kind

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the scored cells at `params`, with any weights but no prior."""
        return float(self._estimate.log_likelihood)

    @property
    def n_parameters(self) -> int:
        """The number of free parameters."""
        return self._fitted.n_parameters

    @property
    def bic(self) -> float:
        """−2 log L + m log n, for n occasions with a scored cell; +inf if degenerate."""
        return self._fitted.criteria.bic

    @property
    def aic(self) -> float:
        """−2 log L + 2m; +inf if degenerate."""
        return self._fitted.criteria.aic

    @property
    def icl(self) -> float:
        """BIC plus twice the entropy of the hidden paths and classes; +inf if degenerate."""
        return self._fitted.criteria.icl

    @property
    def trace(self) -> np.ndarray:
        """The objective after each iteration of the winning run, (iteration,)."""
        return np.array(self._estimate.trace)

    @property
    def n_iter(self) -> int:
        """The number of iterations of the winning run."""
        return len(self._estimate.trace)

    @property
    def status(self) -> str:
        """``"converged"``, ``"max_iter"``, ``"degenerate"`` or ``"separated"``.

        A separated fit has converged in its likelihood, but the data do not bound a slope of its
        chain. `reason` names it.
        """
        return self._estimate.status

    @property
    def reason(self) -> str:
        """Why the fit is degenerate, or which slopes of its chain are no estimates; else empty."""
        return self._estimate.reason

    @property
    def n_starts(self) -> int:
        """The number of runs that were tried."""
        return self._estimate.n_starts

    @property
    def n_starts_at_best(self) -> int:
        """The number of runs that reached this optimum."""
        return self._estimate.n_starts_at_best

    def stationary_distribution(self) -> xr.DataArray:
        """Return the share of time spent in each state in the long run, (state,).

        A reducible chain has many stationary distributions: this is the one `initial` leads to.
        With covariates, the chain is the average over the fitted panel's own units and moves.
        """
        shares = chain.long_run_distribution(**self._fitted.average_chain)
        return labelled_array(self._y, "stationary", (STATE,), shares)

    def dwell_times(self) -> xr.DataArray:
        """Return the expected number of times that a stay lasts, (state,); inf if it never ends.

        With covariates, the chain is the average over the fitted panel's own moves.
        """
        times = chain.dwell_times(self._fitted.average_chain["transition"])
        return labelled_array(self._y, "dwell_time", (STATE,), times)

    def decomposition(self) -> xr.Dataset:
        """Split the covariances into volume λ, shapes Δ and orientations Γ.

        Returns
        -------
        xarray.Dataset
            `volume` (state), `row_shape` (state, row_axis) and `row_orientation` (state, row,
            row_axis), such that `row_cov` is λ Γ diag(Δ) Γ′; and `col_shape` and `col_orientation`,
            likewise but without λ. Each shape has a product of 1. Where the code's orientation is
            I, the axes are the rows or columns themselves. Otherwise the longest comes first,
            judged over all the states if they share their axes.
        """
        return decompose(self._y, self._fitted.params, parse_structure(self.structure))

    def _argument(self, name: str, default: Any) -> Any:
        """Return an argument of `fit` that asks for one of its terms."""
        return self._estimate.model.terms.arguments.get(name, default)

    def _summary(self) -> Summary:
        iterations = counted(self.n_iter, "iteration")
        outcomes = {
            CONVERGED: f"Converged in {iterations}",
            SEPARATED: f"Separated: the likelihood settled in {iterations}",
            MAX_ITER: f"Not converged: stopped by max_iter after {iterations}",
        }
        outcome = outcomes.get(self.status, f"Degenerate: {self.reason}")
        if self.status in outcomes and self.n_starts > 1:
            outcome += f"; {self.n_starts_at_best:,} of {self.n_starts:,} starts reached this fit"
        fitted = self._fitted
        lines = [
            *describe_data(self._y, fitted.extent, fitted.design),
            *fitted.model.constraints.summary_lines,
            *describe_classes(fitted.params),
            f"Log-likelihood {self.log_likelihood:.2f}, {counted(self.n_parameters, 'parameter')}",
            f"BIC {self.bic:.2f}, AIC {self.aic:.2f}, ICL {self.icl:.2f}",
            outcome,
        ]
        if self.reason and self.status in outcomes:
            lines.append(self.reason)
        parts = [
            counted(self.n_states, "state"),
            *fitted.model.classes.words,
            self.structure,
            self.emission,
        ]
        title = f"Fit: {', '.join(parts + fitted.model.terms.words)}, by {self._settings.method}"
        if self._chunked and fitted.model.terms.of_chain:
            lines.append("The chain is shown at the average covariates")
            return Summary(title, lines, state_table(fitted.params))
        return Summary(title, lines, state_table(fitted.params.updated(fitted.average_chain)))
