"""Lags and covariates against least squares, statsmodels, SciPy's optimiser and R's results."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import logit, softmax
from statsmodels.regression.linear_model import GLS, OLS
from statsmodels.tsa.vector_ar.var_model import VAR

import pm_mvhmm as mv
from pm_mvhmm.model.parameters import Parameters
from pm_mvhmm.results.evaluation import Evaluation
from tests.models import DATA, hide, random_params, reference_panel
from tests.regression.plain_likelihood import (
    SLOPE_DIMS,
    PlainLikelihood,
    covariate_values,
    free_parameters,
    lagged_matrices,
    maximise,
)

OPTIONS = {"n_jobs": 1, "random_seed": 0}
TO_THE_LIMIT = {"tol": 0, "max_iter": 200, "search": "paper", **OPTIONS}
R_FITS = json.loads((DATA / "covariate_fits.json").read_text())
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


def labelled(y, names, **arrays):
    """Return uncentred parameters, with a slope for each of the covariates `names`."""
    arrays = Parameters({name: np.array(x, float) for name, x in arrays.items() if np.size(x)})
    params = arrays.to_dataset(y.get_index("row"), y.get_index("col"))
    return params.assign_coords(covariate=names) if names else params


def log_likelihood_at(params, y, **varying):
    arrays = Parameters.from_dataset(params)
    scored, regressors = arrays.design_in(params).apply(y)
    return Evaluation(scored, arrays, regressors, **varying).smooth()[0].sum()


def panel_of(reference):
    if reference["panel"] == "speed":
        return reference_panel("speed")
    columns = {name: name for name in ("unit", "time", "row", "col", "value")}
    return mv.read_panel(DATA / f"{reference['panel']}.csv", **columns, covariates=["x", "z"])


def parameters_of(reference, y):
    """Translate a fit of LMest or depmixS4. A chain that has covariates becomes a uniform one."""
    theirs, n_states = reference["params"], reference["n_states"]
    names = [name for name in reference["mean_design"] if name in ("x", "z")]
    mean, slope, lag = np.split(np.array(theirs["coef"]), [1, 1 + len(names)], axis=2)
    uniform = np.full((n_states, n_states), 1 / n_states)
    return labelled(
        y,
        names,
        initial=theirs.get("initial", uniform[0]),
        transition=theirs.get("transition", uniform),
        mean=mean,
        slope=slope.mT[..., None],
        row_cov=theirs["cov"],
        col_cov=np.ones((n_states, 1, 1)),
        **({"row_lag": lag[:, None], "col_lag": np.ones((n_states, 1, 1, 1))} if lag.size else {}),
    )


CONSTANT_CHAINS = {
    f"{each['package'].split()[0]} on {each['panel']}": each
    for each in R_FITS
    if each["panel"] != "sim_chain" and each["initial_design"] == each["transition_design"] == ["1"]
}


@pytest.mark.parametrize("reference", CONSTANT_CHAINS.values(), ids=CONSTANT_CHAINS)
def test_covariates_in_the_mean_agree_with_r(reference):
    y, theirs = panel_of(reference), reference["log_likelihood"]
    error = log_likelihood_at(parameters_of(reference, y), y) - theirs
    dims = ["row", "col"] if reference["slopes_shared"] else SLOPE_DIMS
    covariates = dict.fromkeys(reference["mean_design"][1:], dims)
    # The default tolerance stops at a gain of 1e-5 on 1,200 matrices, too soon to compare to 1e-6.
    model = reference["n_states"], reference["structure"]
    fit = mv.fit(y, *model, covariates=covariates, tol=1e-12, **OPTIONS)
    assert abs(error) < 1e-6
    assert fit.log_likelihood > theirs - 1e-6
    assert fit.n_parameters == reference["n_parameters"]


def test_lags_agree_with_depmixs4_given_its_chain():
    (reference,) = (each for each in R_FITS if "lag_y1" in each["mean_design"])
    y, theirs = panel_of(reference), reference["params"]
    x, z = (covariate_values(y, name)[:, 1:, 0, 0] for name in ("x", "z"))
    design = np.stack([np.ones(x.shape), x, z], axis=-1)
    initial = softmax(np.einsum("kc,ic->ik", theirs["initial_coef"], design[:, 0]), axis=-1)
    moves = softmax(np.einsum("jkc,itc->itjk", theirs["transition_coef"], design[:, 1:]), axis=-1)
    ours = log_likelihood_at(parameters_of(reference, y), y, initial=initial, transition=moves)
    assert ours == pytest.approx(reference["log_likelihood"], abs=1e-6)

    # Their chain has a slope on each of 2 covariates for its 2 + 3 × 2 free probabilities.
    fit = mv.fit(y, 3, "VVV-II", lags=1, lag_form="matrix", covariates=["x", "z"], **OPTIONS)
    assert fit.n_parameters + 2 * (2 + 3 * 2) == reference["n_parameters"]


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
    params = labelled(provinces, ["M", "F"], mean=coef[:, 0], slope=coef[:, 1:], **theirs)
    error = log_likelihood_at(params, provinces) - reference["log_likelihood"]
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
