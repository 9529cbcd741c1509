"""The likelihood with lags and covariates in plain NumPy, and SciPy's search of it.

Nothing here comes from the package. Regressors are not centred, and a shared slope is held once.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, log_softmax, logsumexp

SLOPE_DIMS = ("state", "row", "col")


def lagged_matrices(values, lags):
    """Return what precedes each time after the first `lags`, (unit, time, lag, row, col)."""
    n_times = values.shape[1]
    return values[:, np.arange(lags, n_times)[:, None] - np.arange(1, lags + 1)]


def covariate_values(y, name):
    return y[name].broadcast_like(y).transpose(*y.dims).to_numpy()


def lag_terms(free, past):
    """Return what the matrices `past` add to the mean, (unit, time, state, row, col)."""
    if "lag_slope" in free:
        return np.einsum("klpr,itlpr->itkpr", free["lag_slope"], past)
    if "row_lag" in free:
        slopes = np.einsum("klpq,klrs->lqskpr", free["row_lag"], free["col_lag"])
        return np.tensordot(past, slopes, 3)
    return 0.0


def free_parameters(params, slope_dims):
    """Rewrite a fit's parameters so that any real values are valid, and nothing is centred."""
    free = {name: np.log(params[name].to_numpy()) for name in ("initial", "transition")}
    for name in ("row_cov", "col_cov"):
        free[name] = np.linalg.cholesky(params[name].to_numpy())
    if "nu" in params:
        free["nu"] = np.log(params["nu"].to_numpy())
    for name in ("lag_slope", "row_lag", "col_lag"):
        if name in params:
            free[name] = params[name].to_numpy()
    free["intercept"] = params["mean"].to_numpy().copy()
    if "lag" in params.dims:
        free["intercept"] -= lag_terms(free, params["lag_centre"].to_numpy()[None, None])[0, 0]
    for name, dims in slope_dims.items():
        slope = params["slope"].sel(covariate=name)
        free["intercept"] -= (slope * slope["covariate_centre"]).to_numpy()
        free[name] = slope.isel({dim: [0] for dim in SLOPE_DIMS if dim not in dims}).to_numpy()
    return free


class PlainLikelihood:
    """The partial likelihood of the panel `y`, as a function of `free_parameters`."""

    def __init__(self, y, lags, lag_form, covariates):
        self.now, past = y.to_numpy()[:, lags:], lagged_matrices(y.to_numpy(), lags)
        own = {name: covariate_values(y, name)[:, lags:] for name in covariates}
        axes = (2, 3, 4) if lag_form == "matrix" else 2
        lacking = np.isnan(self.now) | np.isnan(past).any(axis=axes, keepdims=True)[:, :, 0]
        for values in own.values():
            lacking |= np.isnan(values)
        self.scored = ~lacking.reshape(*lacking.shape[:2], -1)
        patterns, which = np.unique(np.vstack(self.scored), axis=0, return_inverse=True)
        self.patterns, self.pattern_at = patterns, which.reshape(lacking.shape[:2])
        self.past = np.nan_to_num(past)
        self.covariates = {name: np.nan_to_num(values) for name, values in own.items()}

    def __call__(self, free):
        log_emission = self.log_emission(free)
        log_transition = log_softmax(free["transition"], axis=1)
        forward = log_softmax(free["initial"]) + log_emission[:, 0]
        for step in log_emission.swapaxes(0, 1)[1:]:
            forward = np.logaddexp.reduce(forward[:, :, None] + log_transition, axis=1) + step
        return logsumexp(forward, axis=1).sum()

    def log_emission(self, free):
        mean = free["intercept"] + lag_terms(free, self.past)
        for name, values in self.covariates.items():
            mean = mean + free[name] * values[:, :, None]
        errors = (self.now[:, :, None] - mean).reshape(*mean.shape[:3], -1)
        errors = np.where(self.scored[:, :, None], errors, 0.0)

        roots = np.einsum("kpq,krs->kprqs", free["row_cov"], free["col_cov"])
        roots = roots.reshape(len(roots), errors.shape[-1], -1)
        # A cell that is not scored gets an error of 0 and a variance of 1, and so drops out.
        both = self.patterns[:, None, :, None] & self.patterns[:, None, None, :]
        covariances = np.where(both, roots @ roots.mT, np.eye(roots.shape[1]))
        factors = np.linalg.cholesky(covariances)
        log_det = 2 * np.log(factors.diagonal(axis1=2, axis2=3)).sum(axis=2)[self.pattern_at]
        white = np.einsum("itkab,itkb->itka", np.linalg.inv(factors)[self.pattern_at], errors)
        distance = np.einsum("itka,itka->itk", white, white)
        size = self.scored.sum(axis=2, keepdims=True)
        if "nu" not in free:
            return -(size * np.log(2 * np.pi) + log_det + distance) / 2
        nu = np.exp(free["nu"])
        constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size * np.log(nu * np.pi) / 2
        return constant - log_det / 2 - (nu + size) * np.log1p(distance / nu) / 2


def maximise(likelihood, start):
    """Return the highest value that BFGS reaches from `start`, with every entry free."""
    ends = np.cumsum([values.size for values in start.values()])[:-1]

    def loss(vector):
        parts = zip(start.items(), np.split(vector, ends), strict=True)
        return -likelihood({name: part.reshape(old.shape) for (name, old), part in parts})

    vector = np.concatenate([values.ravel() for values in start.values()])
    return -minimize(loss, vector, method="BFGS", options={"gtol": 1e-3}).fun
