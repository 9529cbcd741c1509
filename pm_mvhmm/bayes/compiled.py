"""A fit's own posterior for `sample`: one vector of coordinates, whitened by the mode's curvature.

The posterior is that of `bayes.model`. NUTS needs fewer steps here, and there is next to nothing to
compile.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pm_mvhmm.bayes.layout import Layout
from pm_mvhmm.bayes.ops.log_density import LogDensity, Posterior, log_density, values_of
from pm_mvhmm.bayes.parameters import recipes
from pm_mvhmm.bayes.parts.variables import Free, as_float
from pm_mvhmm.bayes.reference import ReferencePoint
from pm_mvhmm.compiled.matrices import padded
from pm_mvhmm.compiled.records import flattened
from pm_mvhmm.ecm.problem import prepare
from pm_mvhmm.ecm.run import specification
from pm_mvhmm.ecm.search.grid import simplest
from pm_mvhmm.model.constraints import stationary_of
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.panel.dims import DRAW_DIMS

COORDINATES = "coordinates"

_MOST_COORDINATES = 600  # Beyond this, the product with the whitener costs more than it saves.
_STEP = 1e-3  # for the curvature, in the transforms' rough standard deviations
# The curvature at one point can be near 0, or negative, where the posterior is not that wide.
_LEAST_CURVATURE = 0.1


class CompiledPosterior:
    """The posterior around a `reference` point, which is at the origin of its coordinates.

    Attributes
    ----------
    size : int
        The number of coordinates.
    whitener : ndarray of shape (coordinate, coordinate), or empty
        The transforms' coordinates are this times the sampler's.
    """

    def __init__(self, reference: ReferencePoint) -> None:
        at, model = reference.at, reference.params.model
        self._model = model
        problem = prepare(at.y, reference.prior, None, at.regressors, [model])
        self._layout = layout = Layout(problem, at.params)
        for name, recipe in recipes(reference).items():
            if isinstance(recipe, Free):
                recipe.transform.lay_out(layout, name)
        self.size, self._op = layout.n_coordinates, LogDensity(problem, model)
        (self._addresses,) = self._op.local_inputs().values()

        spec = specification(problem, simplest(model, problem.shape), np.empty((0, 0)))
        self.whitener = np.empty((0, 0))
        posterior = Posterior(self.whitener, layout.transforms(), layout.units, spec)
        self._constants = flattened(posterior)
        hessian = self._hessian() if self.size <= _MOST_COORDINATES else np.nan
        if np.isfinite(hessian).all():  # A degenerate fit may have none.
            self.whitener, room = _inverse_root(-hessian), padded(1, self.size)[0]
            room[:, : self.size] = self.whitener
            self._constants = flattened(posterior._replace(whitener=room))

    def __call__(self, coordinates: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log-density of the sampler's coordinates, and its gradient."""
        value, gradient = log_density(coordinates, self._constants, self._addresses)
        return value[0], gradient

    def model(self) -> pm.Model:
        """Return a model whose one variable is `COORDINATES`."""
        with pm.Model(model=None) as built:
            constants = pytensor.shared(self._constants, "constants", borrow=True)
            coordinates = pm.Flat(COORDINATES, shape=self.size)
            pm.Potential("posterior", as_float(self._op(coordinates, constants)[0]))
        return built

    def parameters(self, draws: xr.Dataset) -> xr.Dataset:
        """Turn draws of `COORDINATES` into draws of the parameters."""
        coordinates = np.ascontiguousarray(draws[COORDINATES].transpose(*DRAW_DIMS, ...), float)
        values = np.empty((*coordinates.shape[:2], len(self._layout.shifts)))
        for at in np.ndindex(values.shape[:2]):
            values[at] = self._layout.shifts + values_of(coordinates[at], self._constants)
        found = {p.name: values[..., self._layout.places[p.name]] for p in self._model.parameters}
        if self._model.constraints.is_stationary:
            found["initial"] = stationary_of(found["transition"])
        variables = {name: ((*DRAW_DIMS, *DECLARED[name].dims), x) for name, x in found.items()}
        return xr.Dataset(variables, {dim: draws[dim] for dim in DRAW_DIMS}, draws.attrs)

    def _hessian(self) -> Any:
        """Return that at the origin, by differences of the gradient."""
        ahead, behind = (
            np.array([self(step)[1] for step in length * np.eye(self.size)])
            for length in (_STEP, -_STEP)
        )
        slopes = (ahead - behind) / (2 * _STEP)
        return (slopes + slopes.T) / 2


def _inverse_root(curvature: Any) -> np.ndarray:
    """Return the symmetric root, which turns the axes least."""
    values, axes = np.linalg.eigh(curvature)
    return axes / np.sqrt(np.maximum(abs(values), _LEAST_CURVATURE)) @ axes.T
