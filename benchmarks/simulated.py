"""Simulated panels for the studies of intervals and of checks: right ones, and wrong ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import toeplitz

import pm_mvhmm as mv

PANEL_DIMS = ("unit", "time", "row", "col")


@dataclass(frozen=True)
class Scenario:
    """How to draw a panel. The fields from `autocorrelation` on are faults that the fit lacks."""

    n_units: int = 100
    n_times: int = 12
    shape: tuple[int, int] = (2, 3)
    n_states: int = 2
    distance: float = 5.0  # Mahalanobis, between neighbouring states
    staying: float = 0.85
    missing: float = 0.0  # the share of cells
    emission: str = "normal"
    lag_slope: float = 0.0
    slope: float = 0.0  # of the covariate "x", by unit and time
    log_odds: float = 0.0  # of the same, on every move
    x_is_by_time: bool = False  # so that all units share it
    structure: str = "VVV-VV"  # that is fitted. The truth is VEE-EE.
    unit_indicators: bool = False  # that are fitted, with slopes that the states share
    n_classes: int = 1  # of equal shares
    class_distance: float = 1.5  # Mahalanobis, between neighbouring levels; 0 if they have none
    class_ratio: float = 2.0  # of neighbouring scales; 1 if they have none

    autocorrelation: float = 0.0
    unit_levels: float = 0.0  # their standard deviation, in those of the residuals
    unit_spread: float = 1.0  # the factor on the standard deviations of every other unit
    degrees_of_freedom: float = np.inf
    inseparable: float = 0.0  # the correlation of the rows, whose sign alternates by column
    later_staying: float | None = None  # in the second half
    shock: float = 0.0  # the share of each cell's variance that all units share at a time
    shock_is_one_number: bool = False  # for all the cells
    shock_persistence: float = 0.0
    move_shock: float = 0.0  # its standard deviation, in the log-odds of moving up, and down
    n_clusters: int = 1  # of the coordinate "country", each with a `shock` of its own

    @property
    def params(self) -> xr.Dataset:
        """The true parameters, for regressors at 0."""
        k, (row_cov, col_cov) = self.n_states, (toeplitz(0.5 ** np.arange(n)) for n in self.shape)
        col_cov /= np.linalg.det(col_cov) ** (1 / len(col_cov))
        step = self.distance / np.sqrt(np.linalg.inv(row_cov).sum() * np.linalg.inv(col_cov).sum())
        ones, volumes = np.ones((k, *self.shape)), np.linspace(0.8, 1.2, k)[:, None, None]
        variables: dict[str, Any] = {
            "initial": ("state", np.full(k, 1 / k)),
            "transition": (("state", "next_state"), self._moves(self.staying)),
            "mean": (("state", "row", "col"), step * np.arange(k)[:, None, None] * ones),
            "row_cov": (("state", "row", "row_aux"), volumes * row_cov),
            "col_cov": (("state", "col", "col_aux"), np.tile(col_cov, (k, 1, 1))),
        }
        family = {"t": {"nu": 5.0}, "contaminated": {"typical_prob": 0.9, "inflation": 9.0}}
        variables |= {n: ("state", [x] * k) for n, x in family.get(self.emission, {}).items()}
        params = xr.Dataset(variables)
        if self.n_classes > 1:
            params = params.assign(self._classes(row_cov, col_cov))
        if self.lag_slope:
            params["lag_slope"] = self.lag_slope * xr.ones_like(params["mean"]).expand_dims(lag=[1])
        if self.slope:
            params["slope"] = self.slope * xr.ones_like(params["mean"]).expand_dims(covariate=["x"])
        if self.log_odds:
            slopes = params["transition"].copy(data=self.log_odds * (1 - np.eye(k)))
            params["transition_slope"] = slopes.expand_dims(transition_covariate=["x"])
        return params

    @property
    def class_effects(self) -> list[str]:
        """What the classes change."""
        return ["level"] * (self.class_distance > 0) + ["scale"] * (self.class_ratio != 1)

    def _classes(self, row_cov: np.ndarray, col_cov: np.ndarray) -> dict[str, Any]:
        """Return their parameters. The levels differ only in the first cell."""
        steps, first = np.arange(self.n_classes) - (self.n_classes - 1) / 2, np.zeros(self.shape)
        first[0, 0] = (np.linalg.inv(row_cov)[0, 0] * np.linalg.inv(col_cov)[0, 0]) ** -0.5
        effects = {
            "level": (
                ("unit_class", "row", "col"),
                np.multiply.outer(self.class_distance * steps, first),
            ),
            "scale": ("unit_class", self.class_ratio**steps),
        }
        shares = {"class_prob": ("unit_class", np.full(self.n_classes, 1 / self.n_classes))}
        return shares | {f"class_{name}": effects[name] for name in self.class_effects}

    def draw(self, seed: int) -> xr.DataArray:
        """Return a panel, with the covariate "x"."""
        rng, size = np.random.default_rng([seed, 1]), (self.n_units, self.n_times)
        params, x = self.params, xr.Dataset({"x": (PANEL_DIMS[:2], rng.normal(size=size))})
        if self.x_is_by_time:
            x["x"] = x["x"][0]
        params, shocks = self._with_shocks(params, np.random.default_rng([seed, 2]))
        if self.later_staying is not None:
            moves = self._moves(self.later_staying) / self._moves(self.staying)
            slopes = params["transition"].copy(data=np.log(moves))
            params["transition_slope"] = slopes.expand_dims(transition_covariate=["late"])
            x["late"] = "time", 1.0 * (np.arange(self.n_times) >= self.n_times // 2)
        drawn = mv.simulate(params, *size, covariates=x.assign(shocks), random_seed=rng)
        mean = params["mean"].to_numpy()[drawn["state"]]
        y = drawn["y"].copy(data=mean + self._spoilt(drawn["y"].to_numpy() - mean, rng))
        y = y.where(rng.random(y.shape) >= self.missing).drop_vars(shocks)
        y = y.assign_coords(x=x["x"].variable)
        if self.n_clusters > 1:
            y = y.assign_coords(country=("unit", self._countries))
        return y.assign_coords(id=y["unit"].astype(str)) if self.unit_indicators else y

    def fit(self, seed: int) -> mv.Fit:
        """Fit a panel by the default search."""
        covariates = {"x": ["state", "row", "col"]} if self.slope else {}
        return mv.fit(
            self.draw(seed),
            self.n_states,
            self.structure,
            emission=self.emission,
            n_classes=self.n_classes,
            class_effects=self.class_effects,
            lags=int(self.lag_slope != 0),
            covariates=covariates | ({"id": ["row", "col"]} if self.unit_indicators else {}),
            transition_covariates=["x"] * (self.log_odds != 0),
            n_jobs=1,
            random_seed=seed,
        )

    @property
    def _countries(self) -> np.ndarray:
        return np.arange(self.n_units) % self.n_clusters

    def _with_shocks(
        self, params: xr.Dataset, rng: np.random.Generator
    ) -> tuple[xr.Dataset, dict[str, Any]]:
        """Add the shocks as covariates, so that they pass through any lag. Return their values."""
        values: dict[str, Any] = {}
        if self.shock:
            cells = (1, 1) if self.shock_is_one_number else self.shape
            shocks = _autoregression(
                rng.normal(size=(self.n_clusters, self.n_times, *cells)), self.shock_persistence
            )
            variance = params["row_cov"][:, 0, 0].mean() * params["col_cov"][0, 0, 0]
            shocks *= np.sqrt(variance.item() * self.shock / (1 - self.shock))
            shape = (self.n_units, self.n_times, *self.shape)
            values["shock"] = PANEL_DIMS, np.broadcast_to(shocks[self._countries], shape)
            ones = xr.ones_like(params["mean"]).expand_dims(covariate=["shock"])
            params = params.merge({"slope": ones}, join="outer", compat="no_conflicts")
        if self.move_shock:
            values |= {name: ("time", rng.normal(size=self.n_times)) for name in ("up", "down")}
            up = np.triu(np.full((self.n_states,) * 2, self.move_shock), 1)
            coords = {"transition_covariate": ["up", "down"]}
            slopes = xr.DataArray([up, up.T], coords, (*coords, "state", "next_state"))
            params = params.merge({"transition_slope": slopes}, join="outer", compat="no_conflicts")
        return params, values

    def _moves(self, staying: float) -> np.ndarray:
        leaving = (1 - staying) / max(self.n_states - 1, 1)
        moves = np.where(np.eye(self.n_states), staying, leaving)
        return moves / moves.sum(axis=1, keepdims=True)

    def _spoilt(self, errors: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        errors = errors * np.resize([1, self.unit_spread], len(errors))[:, None, None, None]
        errors = _autoregression(errors, self.autocorrelation)
        if np.isfinite(df := self.degrees_of_freedom):
            errors *= np.sqrt(df / rng.chisquare(df, errors.shape[:2]))[..., None, None]
        if self.inseparable:
            errors = rng.normal(size=errors.shape)
            rho = self.inseparable * (-1) ** np.arange(self.shape[1])
            errors[:, :, 1] = rho * errors[:, :, 0] + np.sqrt(1 - rho**2) * errors[:, :, 1]
        return errors + self.unit_levels * rng.normal(size=(self.n_units, 1, *self.shape))


def _autoregression(values: np.ndarray, rho: float) -> np.ndarray:
    """Give (series, time, ...) `values` this autocorrelation, in place, and keep their variance."""
    for t in range(1, values.shape[1]):
        values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
    return values
