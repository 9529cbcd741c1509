"""Lags and covariates against least squares, statsmodels, SciPy's optimiser and R's results."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import logit
from statsmodels.regression.linear_model import GLS, OLS
from statsmodels.tsa.vector_ar.var_model import VAR

import pm_mvhmm as mv
from tests.models import DATA, hide, random_params, reference_panel
from tests.r_fits import labelled
from tests.regression.plain_likelihood import (
    SLOPE_DIMS,
    PlainLikelihood,
    covariate_values,
    free_parameters,
    lagged_matrices,
    maximise,
)
from tests.results.known import fit_at

OPTIONS = {"n_jobs": 1, "random_seed": 0}
TO_THE_LIMIT = {"tol": 0, "max_iter": 200, "search": "paper", **OPTIONS}
MVHMRM_FITS = json.loads((DATA / "mvhmrm_parameters.json").read_text())


def simulated(n_units, n_times, lags=1, lag_form="cell", **model):
    """Draw a panel with lags, a covariate `x` that its cells share, and one `w` for each cell."""
    rng, params = np.random.default_rng(0), random_params(**model)
    n_states, n_rows, n_cols = params["mean"].shape
    slopes = rng.normal(size=(n_states, 2, n_rows, n_cols))
    params["slope"] = ("state", "covariate", "row", "col"), slopes
    if lag_form == "cell":
        own = rng.uniform(0.1, 0.7, (n_states, lags, n_rows, n_cols)) / lags
        params["lag_slope"] = ("state", "lag", "row", "col"), own
    else:
        for dim, size in (("row", n_rows), ("col", n_cols)):
            factor = 0.7 * np.eye(size) + rng.uniform(-0.2, 0.2, (n_states, lags, size, size))
            params[f"{dim}_lag"] = ("state", "lag", dim, f"{dim}_aux"), factor / np.sqrt(lags)
    covariates = xr.Dataset(
        {
            "x": (("unit", "time"), rng.normal(3, 1, (n_units, n_times))),
            "w": (("unit", "time", "row", "col"), rng.random((n_units, n_times, n_rows, n_cols))),
        }
    )
    params = params.assign_coords(covariate=["x", "w"])
    return mv.simulate(params, n_units, n_times, covariates=covariates, random_seed=rng)["y"]


def stacked_regression(y, lags, slope_dims):
    """Return vec(y), occasion by occasion, and its design: intercepts, cell lags, then slopes."""
    past, (n_rows, n_cols) = lagged_matrices(y.to_numpy(), lags), y.shape[2:]
    terms = [(np.ones(y[:, lags:].shape), SLOPE_DIMS)]
    terms += [(past[:, :, lag], SLOPE_DIMS) for lag in range(lags)]
    terms += [(covariate_values(y, name)[:, lags:], dims) for name, dims in slope_dims.items()]
    blocks = []
    for values, dims in terms:
        rows, cols = (
            np.eye(size) if dim in dims else np.ones((size, 1))
            for dim, size in (("row", n_rows), ("col", n_cols))
        )
        blocks.append(np.vstack(values.reshape(-1, n_rows * n_cols, 1) * np.kron(rows, cols)))
    return y[:, lags:].to_numpy().ravel(), np.hstack(blocks)


def stacked_coefficients(fit, slope_dims):
    free = free_parameters(fit.params, slope_dims)
    names = ["intercept", *["lag_slope"] * bool(fit.lags), *slope_dims]
    return np.concatenate([free[name].ravel() for name in names])


def kronecker_covariance(errors):
    """Return the matrix normal's maximum-likelihood Σ ⊗ Ψ, by the flip-flop algorithm."""
    (_, n_rows, n_cols), cols = errors.shape, np.eye(errors.shape[2])
    for _ in range(30):
        rows = (errors @ np.linalg.inv(cols) @ errors.mT).mean(axis=0) / n_cols
        cols = (errors.mT @ np.linalg.inv(rows) @ errors).mean(axis=0) / n_rows
    return np.kron(rows, cols)


MEANS = {
    "covariates": (0, {"x": SLOPE_DIMS, "w": SLOPE_DIMS}),
    "lags": (2, {}),
    "both": (1, {"x": SLOPE_DIMS, "w": SLOPE_DIMS}),
    "shared": (1, {"x": ["row"], "w": []}),
}


@pytest.mark.parametrize(("lags", "slope_dims"), MEANS.values(), ids=MEANS)
def test_one_spherical_state_is_ordinary_least_squares(lags, slope_dims):
    y = simulated(10, 8, n_states=1)
    fit = mv.fit(y, 1, "EII-II", lags=lags, covariates=slope_dims, **OPTIONS)
    ols = OLS(*stacked_regression(y, lags, slope_dims)).fit()
    assert_allclose(stacked_coefficients(fit, slope_dims), ols.params, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(ols.llf, abs=1e-8)
    assert fit.n_parameters == len(ols.params) + 1


@pytest.mark.parametrize(("lags", "slope_dims"), MEANS.values(), ids=MEANS)
def test_one_state_is_iterated_generalised_least_squares(lags, slope_dims):
    y = simulated(8, 8, n_states=1)
    fit = mv.fit(y, 1, lags=lags, covariates=slope_dims, **TO_THE_LIMIT)
    response, design = stacked_regression(y, lags, slope_dims)
    gls = OLS(response, design).fit()
    for _ in range(25):
        errors = gls.resid.reshape(-1, *y.shape[2:])
        covariance = kronecker_covariance(errors)
        gls = GLS(response, design, np.kron(np.eye(len(errors)), covariance)).fit()
    assert_allclose(stacked_coefficients(fit, slope_dims), gls.params, atol=1e-8)
    ours = np.kron(*(fit.params[name].to_numpy()[0] for name in ("row_cov", "col_cov")))
    assert_allclose(ours, covariance, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(gls.llf, abs=1e-8)


@pytest.mark.parametrize("names", [[], ["x"]], ids=["alone", "with a covariate"])
@pytest.mark.parametrize("lags", [1, 2])
def test_the_matrix_form_with_one_column_is_a_vector_autoregression(lags, names):
    y = simulated(1, 120, lags, "matrix", n_states=1, n_rows=3, n_cols=1)
    fit = mv.fit(y, 1, lags=lags, lag_form="matrix", covariates=names, **OPTIONS)
    series, x, future = y.to_numpy()[0, :, :, 0], y["x"].to_numpy()[0], np.arange(4.0)
    var = VAR(series, exog=x if names else None).fit(lags)

    free = free_parameters(fit.params, dict.fromkeys(names, SLOPE_DIMS))
    assert_allclose((free["row_lag"] * free["col_lag"])[0], var.coefs, atol=1e-8)
    others = np.hstack([free[name][0] for name in ("intercept", *names)])
    assert_allclose(others, var.coefs_exog, atol=1e-8)
    assert_allclose(fit.params["row_cov"][0], var.sigma_u_mle, atol=1e-8)
    assert fit.log_likelihood == pytest.approx(var.llf, abs=1e-8)
    assert fit.n_parameters == var.params.size + 6

    # Paths are simulated in antithetic pairs, so with one state their mean is exact at any step.
    ours = fit.forecast(4, covariates={"x": future} if names else None)
    theirs = var.forecast(series[-lags:], 4, future[:, None] if names else None)
    assert_allclose(ours["mean"][0, :, :, 0], theirs, atol=1e-8)


OWN, SHARED = {"x": SLOPE_DIMS}, {"x": ["row", "col"], "w": ["state"]}
OPTIMA = {
    "cell": ("cell", 1, OWN, 0.0, "normal"),
    "matrix": ("matrix", 1, OWN, 0.0, "normal"),
    "cell, two lags": ("cell", 2, OWN, 0.0, "normal"),
    "matrix, two lags": ("matrix", 2, OWN, 0.0, "normal"),
    "cell, shared": ("cell", 1, SHARED, 0.0, "normal"),
    "matrix, shared": ("matrix", 1, SHARED, 0.0, "normal"),
    "cell, missing": ("cell", 1, OWN, 0.1, "normal"),
    "matrix, missing": ("matrix", 1, OWN, 0.05, "normal"),
    "cell, shared, missing, t": ("cell", 1, SHARED, 0.1, "t"),
    "matrix, shared, missing, t": ("matrix", 1, SHARED, 0.05, "t"),
}


@pytest.mark.filterwarnings("ignore:.* left out for a missing lag")
@pytest.mark.parametrize("case", OPTIMA)
def test_a_general_optimiser_gains_nothing(case):
    form, lags, slope_dims, missing, emission = OPTIMA[case]
    y = hide(simulated(40, 8, lags, form, emission=emission), missing)
    model = {"lags": lags, "lag_form": form, "covariates": slope_dims}
    fit = mv.fit(y, 2, emission=emission, **model, **OPTIONS)
    likelihood, ours = PlainLikelihood(y, **model), free_parameters(fit.params, slope_dims)
    assert likelihood(ours) == pytest.approx(fit.log_likelihood, abs=1e-8)
    gain = maximise(likelihood, ours) - fit.log_likelihood
    assert gain < 1e-4


def test_the_optimiser_finds_what_a_run_that_is_cut_short_leaves():
    y, model = simulated(40, 8), {"lags": 1, "lag_form": "cell", "covariates": OWN}
    best = mv.fit(y, 2, **model, **OPTIONS)
    start = best.params.assign(lag_slope=0 * best.params["lag_slope"])
    short = mv.fit(y, 2, **model, init=start, tol=0, max_iter=2)
    assert short.log_likelihood < best.log_likelihood - 1e-3
    found = maximise(PlainLikelihood(y, **model), free_parameters(short.params, OWN))
    assert found == pytest.approx(best.log_likelihood, abs=1e-4)


@pytest.fixture(scope="module")
def provinces():
    """Return logit unemployment, with each sex's logit participation as a covariate."""
    x = logit(reference_panel("istat_participation") / 100)
    by_sex = {sex: x.sel(row=sex, drop=True) for sex in ("M", "F")}
    return reference_panel("istat_unemployment").sel(row=["M", "F"]).assign_coords(by_sex)


@pytest.mark.parametrize("reference", MVHMRM_FITS, ids=lambda each: each["structure"])
def test_the_likelihood_of_the_matrix_regression_is_reproduced(reference, provinces):
    theirs = dict(reference["params"])
    coef = np.array(theirs.pop("coef")).mT[..., None].repeat(provinces.sizes["col"], axis=-1)
    params = labelled(
        provinces, {"covariate": ["M", "F"]}, mean=coef[:, 0], slope=coef[:, 1:], **theirs
    )
    error = fit_at(params, provinces).score().sum() - reference["log_likelihood"]
    assert abs(error) < 1e-6


@pytest.mark.filterwarnings("ignore:.*the most that were tried")
def test_every_fit_of_the_matrix_regression_is_beaten(provinces):
    theirs = pd.read_csv(DATA / "mvhmrm.csv", index_col=["n_states", "structure"])
    selection = mv.select(
        provinces,
        *map(list, theirs.index.levels),
        covariates={sex: ["state", "row"] for sex in ("M", "F")},
        progressbar=False,
        **OPTIONS,
    )
    ours = selection.table.set_index(theirs.index.names).loc[theirs.index]
    margins = ours["log_likelihood"] - theirs["log_likelihood"]
    assert len(ours) == 48
    assert (ours["status"] == "converged").all()
    assert (margins > 0).all(), margins.nsmallest()
    # Each state has an intercept for each of 8 cells, where theirs has one for each of 2 rows.
    extra = ours["n_parameters"] - theirs["n_parameters"]
    assert (extra == 6 * theirs.index.get_level_values("n_states")).all()
