"""The point at which a model starts, and on which its sampler's coordinates are centred."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pm_mvhmm.ecm.estimate import DEGENERATE
from pm_mvhmm.fitting import find_mode
from pm_mvhmm.model.chain import concentrations
from pm_mvhmm.model.classes.part import CLASS_PROB, centred
from pm_mvhmm.model.covariance.part import shape_centre
from pm_mvhmm.model.covariance.structures import parse_structure
from pm_mvhmm.model.design import Regressors
from pm_mvhmm.model.parameters import Model, Parameters
from pm_mvhmm.model.priors import Prior, ScaledPrior, cell_moments, scale_prior
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.panel.marks import weights_of
from pm_mvhmm.results.evaluation import Evaluation
from pm_mvhmm.results.fitted import Fitted
from pm_mvhmm.results.matching import matched, some_regressors
from pm_mvhmm.support.messages import warn

# On a model of `build_model`, jitter starts the chains up to about this many posterior standard
# deviations from the mode: far enough apart for R-hat to be a test.
_SPREAD = 3

# With the default prior, jitter then spreads the means about as widely as the data.
_COUNT_WITHOUT_A_FIT = 0.1


class ReferencePoint(NamedTuple):
    """A posterior, with parameters inside their ranges. Those have no effect on it."""

    at: Evaluation  # of the parameters, on the scored panel
    prior: ScaledPrior
    counts: np.ndarray  # (state,) the matrices that each is taken to hold, which set the scales

    @property
    def params(self) -> Parameters:
        """The parameters."""
        return self.at.params

    @property
    def n_units(self) -> float:
        """The weight of all the units."""
        return float(weights_of(self.at.y).sum())


def reference_of(fit: Fitted, prior: Prior | None) -> ReferencePoint:
    """Return the point at the mode of `fit`, under `prior`, or else its own or the default."""
    y, regressors, mode = fit.scored, fit.regressors, fit.params
    chosen = (fit.settings.prior or Prior()) if prior is None else prior
    scaled = scale_prior(chosen, y)
    # Climb from a fit to another objective, whose states may even have collapsed.
    if chosen != fit.settings.prior:
        if fit.estimate.status == DEGENERATE:
            warn(
                "The fit is degenerate, so the posterior under a prior may lie far from it. "
                f"{fit.estimate.reason}"
            )
        found = find_mode(y, regressors, fit.model, scaled, init=mode) or mode
        # A user's priors refer to the fit's numbers, and ECM sorts the states afresh.
        (mode,), _ = matched([found], mode, some_regressors(fit.evaluate()))
    return _reference_at(Evaluation(y, mode, regressors), scaled)


def find_reference(
    y: xr.DataArray, regressors: Regressors, model: Model, prior: ScaledPrior
) -> ReferencePoint:
    """Return the point at ECM's mode under the scaled `prior`, or else at the prior's centre."""
    varies = cell_moments(y.to_numpy())[1].any()  # ECM refuses a constant panel.
    if varies and (mode := find_mode(y, regressors, model, prior)):
        found = _reference_at(Evaluation(y, mode, regressors), prior)
        return found._replace(counts=found.counts / _SPREAD**2)
    centre = Evaluation(y, _centre_of_prior(prior, model), regressors)
    return ReferencePoint(centre, prior, np.full(model.n_states, _COUNT_WITHOUT_A_FIT))


def _reference_at(mode: Evaluation, prior: ScaledPrior) -> ReferencePoint:
    observed = mode.y.notnull().mean(PANEL_DIMS[2:]).to_numpy()
    observed = observed * (weights := weights_of(mode.y))[:, None]
    counts = np.einsum("utk,ut->k", mode.smooth()[1], observed)
    inside = _inside_ranges(mode.params, prior, weights.sum(), counts)
    return ReferencePoint(Evaluation(mode.y, inside, mode.regressors), prior, counts)


def _inside_ranges(
    params: Parameters, prior: Prior, n_units: float, counts: np.ndarray
) -> Parameters:
    """Move what may lie at the end of its range, where its coordinate would be infinite."""
    inside = params.updated({})
    for name, a in concentrations(prior, params.n_states).items():
        # With covariates a mode may be far smaller. The prior keeps it from 0, unless it is flat.
        if params.terms.of_distribution(name) and prior.concentration > 1:
            continue
        # Half a count is less than the default prior adds, so its mode stays where it is.
        totals = (n_units if name == "initial" else counts) + a.sum(axis=-1)
        probs = np.maximum(params[name], 0.5 / totals[..., None])
        inside[name] = probs / probs.sum(axis=-1, keepdims=True)
    if params.model.classes:
        probs = np.maximum(
            params[CLASS_PROB.name],
            0.5 / (n_units + params.model.classes.size * prior.concentration),
        )
        inside.update(centred(inside | {CLASS_PROB.name: probs / probs.sum()}))
    for parameter in params.family.parameters:
        inside[parameter.name] = np.clip(params[parameter.name], *parameter.interior)
    return _obeying(inside)


def _obeying(params: Parameters) -> Parameters:
    constraints = params.model.constraints
    is_binding = constraints.allowed_moves or constraints.is_stationary
    return params.updated(constraints.obeyed_by(params)) if is_binding else params


def _centre_of_prior(prior: ScaledPrior, model: Model) -> Parameters:
    (n_rows, n_cols), (n_states, code, _, terms, *_) = prior.mean.shape, model
    sizes = n_states, n_rows, n_cols
    rows, cols = parse_structure(code).simplest_equivalent(*sizes).sides(*sizes)
    volume = prior.volume_scale / prior.volume_shape
    one_state = {
        "initial": 1 / n_states,
        "transition": np.full(n_states, 1 / n_states),
        "mean": prior.mean,
        "row_cov": volume * np.diag(shape_centre(prior.row_variances, rows)),
        "col_cov": np.diag(shape_centre(prior.col_variances, cols)),
    }
    centre = {name: np.array([value] * n_states) for name, value in one_state.items()}
    for term in terms:
        centre |= term.nearest({}, sizes)
    given = {p.name: p.prior_centre for p in model.family.parameters if p.prior_centre is not None}
    centre |= model.family.filled(given, sizes) | model.classes.alike(sizes[1:])
    return _obeying(Parameters(model, centre))
