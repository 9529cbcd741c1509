"""The checks that every model passes, whatever its chain, mean, covariance structure and family.

A new part joins with a line in `CASES`, and with its density in `tests/oracles.py`.
"""

from collections.abc import Callable
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats
from scipy.special import logsumexp, softmax

import pm_mvhmm as mv
from tests.bayes.graphs import assert_same_posterior
from tests.models import (
    EMISSIONS,
    hide,
    random_params,
    simulate_with_covariates,
    with_classes,
    with_logits,
    with_regression,
)
from tests.oracles import (
    enumerate_paths,
    in_each_class,
    plain_means,
    plain_models,
    plain_weights,
    stationary,
    told_log_likelihood,
)
from tests.short_chains import without_compiling  # noqa: F401 (a fixture)


class Case(NamedTuple):
    name: str
    shape: tuple[int, int]
    missing: float  # the share of cells that are hidden
    truth: Callable  # from the case and a seed to parameters that obey the structure
    options: dict  # keywords of both `fit` and `build_model`


def case(name, shape, missing, truth, structure, n_states=2, **options):
    return Case(name, shape, missing, truth, dict(options, structure=structure, n_states=n_states))


def truth_with(**variables):
    """Return a `Case.truth` with more variables: each a value for each state, or (dims, values)."""
    added = {name: v if isinstance(v, tuple) else ("state", v) for name, v in variables.items()}

    def truth(case, seed):
        params = structured_params(case, seed)
        for add, names in (
            (with_regression, TERMS),
            (with_logits, CHAIN_TERMS),
            (with_classes, CLASSES),
        ):
            params = add(params, seed, **{n: case.options[n] for n in names if n in case.options})
        if word := case.options.get("allowed_moves"):
            steps = params["next_state"] - params["state"]
            moves = params["transition"].where(
                steps >= 0 if word == "forward" else abs(steps) < 2, 0
            )
            params["transition"] = moves / moves.sum("next_state")
        if case.options.get("chain_start") == "stationary":
            params["initial"][:] = stationary(params["transition"].to_numpy())
        return params.assign(added)

    return truth


TERMS = ("lags", "lag_form", "lag_dims", "covariates")
CHAIN_TERMS = ("transition_covariates", "initial_covariates")
CLASSES = ("n_classes", "class_effects")
NORMAL = truth_with()
T = truth_with(nu=[4.0, 7.0])
MIXED = truth_with(typical_prob=[0.8, 0.9], inflation=[8.0, 12.0])
PRIOR = mv.Prior(stickiness=2)
FAMILY_TRUTHS = {"normal": NORMAL, "t": T, "contaminated": MIXED}
CELL = {"lags": 1, "covariates": ["income", "share"]}
MATRIX = {"lags": 1, "lag_form": "matrix", "covariates": {"income": ["row"], "share": ["state"]}}
SHARED = {"region": ["row", "col"], "cycle": [], "share": ["state", "col"]}
MOVES = {"transition_covariates": ["income", "cycle"], "initial_covariates": ["income"]}
ENTERING = {
    "transition_covariates": {"income": ["next_state"], "region": ["state", "next_state"]},
    "initial_covariates": ["region"],
}

TOLD = {"known_states": "known", "weights": "weight", "weight_kind": "frequency"}
STATIONARY = {"chain_start": "stationary", "allowed_moves": "adjacent"}
LEVELS = {"n_classes": 2, "class_effects": ["level"]}
SCALES = {"n_classes": 2, "class_effects": ["scale"]}

CASES = [
    case("normal", (3, 4), 0, NORMAL, "VVI-EE", n_states=3),
    case("normal-missing", (2, 3), 0.2, NORMAL, "EVI-VV", n_states=3),
    case("normal-prior", (4, 3), 0, NORMAL, "EVE-VE", prior=PRIOR),
    case("normal-missing-prior", (3, 2), 0.2, NORMAL, "VVV-EI", prior=PRIOR),
    case("t", (3, 3), 0, T, "VVE-EV", emission="t"),
    case("t-missing", (2, 3), 0.2, T, "EII-VV", emission="t"),
    case("t-prior", (3, 3), 0, T, "EVV-II", emission="t", prior=PRIOR),
    case("t-missing-prior", (2, 3), 0.2, T, "VEI-VE", emission="t", prior=PRIOR),
    case("cn", (3, 3), 0, MIXED, "EEV-VI", emission="contaminated"),
    case("cn-missing", (3, 2), 0.2, MIXED, "VEE-II", emission="contaminated"),
    case("cn-prior", (2, 4), 0, MIXED, "VII-EV", emission="contaminated", prior=PRIOR),
    case("cn-missing-prior", (2, 3), 0.2, MIXED, "EEI-EE", emission="contaminated", prior=PRIOR),
    case("scalar", (1, 1), 0, NORMAL, "VVV-VV"),
    case("large", (12, 9), 0, NORMAL, "VEV-VV"),
    case("large-missing", (12, 9), 0.02, T, "EEE-EV", emission="t"),
    case("slopes-missing", (2, 3), 0.2, NORMAL, "VEE-VV", covariates=SHARED),
    case("cell-lags", (2, 2), 0, NORMAL, "VVV-VV", lags=2),
    case("cell-t-missing-prior", (3, 2), 0.1, T, "EVE-EE", emission="t", prior=PRIOR, **CELL),
    case("matrix-cn-missing", (2, 2), 0.05, MIXED, "VEV-EE", emission="contaminated", **MATRIX),
    case("matrix-lags-prior", (2, 3), 0, NORMAL, "VVI-VE", prior=PRIOR, lags=2, lag_form="matrix"),
    case("lags-by-cell", (2, 3), 0.1, T, "VEV-EE", emission="t", lag_dims=["row", "col"], **CELL),
    case("lags-by-state", (2, 2), 0, NORMAL, "VVV-VV", prior=PRIOR, lags=2, lag_dims=["state"]),
    case("one-lag-moves", (2, 2), 0.1, NORMAL, "EEI-VE", lags=1, lag_dims=[], **ENTERING),
    case("vector-prior", (3, 1), 0, NORMAL, "VVV-VV", prior=PRIOR, **MATRIX),
    case("moves", (2, 2), 0, NORMAL, "VVV-VV", n_states=3, **MOVES),
    case("entering-prior", (2, 2), 0.2, NORMAL, "VEI-EE", n_states=3, prior=PRIOR, **ENTERING),
    case("moves-t-prior", (2, 2), 0.1, T, "EEE-VI", emission="t", prior=PRIOR, **MOVES, **CELL),
    case("entering-cn", (2, 2), 0, MIXED, "VII-EE", emission="contaminated", **ENTERING, **MATRIX),
    case("moves-by-time", (2, 1), 0.2, NORMAL, "EEI-II", transition_covariates=["cycle"]),
    case("moves-by-unit", (1, 2), 0, NORMAL, "VII-VV", transition_covariates=["region"]),
    case("first-state", (2, 1), 0, NORMAL, "VVI-II", initial_covariates=["income"]),
    case("forward", (2, 2), 0.1, NORMAL, "VEI-II", n_states=3, allowed_moves="forward", **ENTERING),
    case("known-t", (2, 2), 0.3, T, "EEI-VI", emission="t", known_states="known", weights="weight"),
    case("entry", (2, 1), 0, NORMAL, "VVI-II", chain_start="entry", lags=1, **MOVES, **TOLD),
    case("stationary-prior", (2, 1), 0.1, NORMAL, "VII-II", 3, prior=PRIOR, **STATIONARY, **TOLD),
    case("classes", (2, 3), 0.2, NORMAL, "VVV-VV", n_classes=3),
    case(
        "classes-t-prior", (2, 2), 0.1, T, "VEE-VI", emission="t", prior=PRIOR, n_classes=2, **CELL
    ),
    case(
        "levels-moves", (2, 2), 0, NORMAL, "EEI-II", chain_start="entry", **LEVELS, **MOVES, **TOLD
    ),
    case(
        "scales-cn", (2, 2), 0.1, MIXED, "EVI-EE", emission="contaminated", **SCALES, **STATIONARY
    ),
    case("classes-large", (12, 9), 0.02, NORMAL, "EEI-EI", prior=PRIOR, n_classes=2),
]


def every_structure(name, terms):
    """Yield a case for each structure. The families, missing cells and the prior take turns."""
    for at, code in enumerate(mv.STRUCTURES):
        emission, prior = EMISSIONS[at % 3], {"prior": PRIOR} if at % 5 < 2 else {}
        options = {"emission": emission, **prior, **terms}
        yield case(
            f"{name}-{code}", (2, 3), 0.04 * (at % 2), FAMILY_TRUTHS[emission], code, **options
        )


REGRESSIONS = [
    *every_structure("cell", CELL),
    *every_structure("shared", CELL | {"lag_dims": ["col"]}),
    *every_structure("matrix", MATRIX),
    *every_structure("moves", MOVES),
    *every_structure("entering", ENTERING | CELL),
    *every_structure("told", TOLD | {"allowed_moves": "forward", "chain_start": "entry"}),
    *every_structure("classes", {"n_classes": 2}),
]

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* observed cells are left out", "ignore:.* known states come before"
)

SEED = 0
N_TIMES = 5  # few enough to list every path
FALSE_ALARM = 1e-5  # the chance that a sound estimate falls outside one statistical bound
ROUNDING = 1e-12  # relative, in a sum over the panel


def structured_params(case, seed):
    """Return normal parameters with the case's structure, and states that overlap a little."""
    rng, n_states = np.random.default_rng([seed, 2]), case.options["n_states"]
    volume, *letters = case.options["structure"].replace("-", "")
    volumes = np.linspace(0.7, 1.4, n_states) if volume == "V" else np.full(n_states, 1.2)
    step = rng.normal(size=case.shape)
    step *= (3 + step.size**0.25) / np.linalg.norm(step)
    values = {
        "mean": rng.normal(size=case.shape) + np.multiply.outer(np.arange(n_states), step),
        "row_cov": volumes[:, None, None] * unit_covs(rng, n_states, case.shape[0], *letters[:2]),
        "col_cov": unit_covs(rng, n_states, case.shape[1], *letters[2:]),
    }
    params = random_params(seed, n_states, *case.shape)
    # States must last, or the panel could not tell the chain from independent draws.
    values["transition"] = (params["transition"].to_numpy() + np.eye(n_states)) / 2
    return params.assign({name: params[name].copy(data=value) for name, value in values.items()})


def unit_covs(rng, n_states, size, shape, orientation):
    """Return a covariance of determinant 1 for each state, as two letters of a code describe it."""

    def by_state(letter, identity, draw):
        shared = identity if letter == "I" else draw()
        return np.array([draw() if letter == "V" else shared for _ in range(n_states)])

    # Eigenvalues are kept apart, since the axes of equal ones cannot be estimated.
    ladder = np.arange(size) / size - (size - 1) / (2 * size)
    logs = by_state(shape, np.zeros(size), lambda: rng.uniform(1.5, 2.5) * rng.permutation(ladder))
    axes = by_state(
        orientation, np.eye(size), lambda: np.linalg.qr(rng.normal(size=(size, size))).Q
    )
    return axes * np.exp(logs)[:, None] @ axes.mT


def draw_panel(case, n_units, n_times, seed):
    """Return a panel with `n_times` after those that any lags condition on."""
    n_times += case.options.get("lags", 0)
    drawn = simulate_with_covariates(case.truth(case, SEED), n_units, n_times, seed)
    y, rng = hide(drawn["y"], case.missing, seed), np.random.default_rng([seed, 6])
    if "known_states" in case.options:
        y["known"] = hide(drawn["state"], 0.8, seed + 1).variable
    if "weights" in case.options:  # They vary so little that Wilks's theorem still holds.
        y["weight"] = "unit", rng.uniform(0.8, 1.2, n_units)
    if case.options.get("chain_start") == "entry":  # Every other unit comes two times late.
        whole = y.to_dataset(name="y").reset_coords(
            [n for n in ("income", "known") if n in y.coords]
        )
        whole = whole.where(y["unit"] % 2 == 0, whole.shift(time=2)).transpose(*y.dims)
        y = whole.set_coords([name for name in whole if name != "y"])["y"]
    return y


def enumerated_scores(y, params, options):
    """Return each unit's log-likelihood, as a sum of SciPy's densities over classes and paths."""
    by_class = [
        [
            log_prob + logsumexp(enumerate_paths(*unit)[1])
            for unit in plain_models(y, own, **options)
        ]
        for log_prob, own in in_each_class(params)
    ]
    return logsumexp(by_class, axis=0)


def in_order_of(reference, params):
    """Renumber the states of `params`, so that its means are nearest to those of `reference`."""
    means, target = params["mean"].to_numpy(), reference["mean"].to_numpy()
    orders = map(list, permutations(range(len(means))))
    order = min(orders, key=lambda order: np.square(means[order] - target).sum())
    return params.isel(state=order, next_state=order).assign_coords(reference.coords)


def centred_like(reference, params):
    """Return the same model as the uncentred `params`, about the centres of `reference`."""
    mean = params["mean"].to_numpy().copy()
    if "slope" in params:
        mean += (params["slope"] * reference["covariate_centre"]).sum("covariate").to_numpy()
    if "lag" in params.dims:
        past = np.pad(
            reference["lag_centre"].to_numpy()[None, ::-1], [(0, 0), (0, 1), (0, 0), (0, 0)]
        )
        mean += (
            plain_means(past, params.drop_vars("slope", errors="ignore"))[0, 0]
            - params["mean"].values
        )
    for name in ("initial", "transition"):
        if f"{name}_slope" in params:
            effect = params[f"{name}_slope"].dot(reference[f"{name}_covariate_centre"])
            log_odds = np.log(params[name]) + effect
            params = params.assign({name: log_odds.copy(data=softmax(log_odds, axis=-1))})
    return params.assign(mean=params["mean"].copy(data=mean)).assign_coords(reference.coords)


def model_of(fit):
    with pm.Model(coords=mv.coords(fit)) as model:
        mv.add_hmm(fit)
    return model


def assert_never_falls(trace):
    assert len(trace) > 1
    assert np.diff(trace).min() >= -ROUNDING * abs(trace[-1])


@pytest.fixture(
    scope="module",
    params=[*CASES, *(pytest.param(each, marks=pytest.mark.slow) for each in REGRESSIONS)],
    ids=lambda case: case.name,
)
def each(request):
    return request.param


@pytest.fixture(scope="module")
def fit(each):
    """The model as a user would fit it, by a search that knows nothing of the truth."""
    # The thorough search is slow on large matrices.
    n_units, search = (40, "paper") if np.prod(each.shape) > 100 else (300, "thorough")
    y = draw_panel(each, n_units, N_TIMES, SEED)
    return mv.fit(y, **each.options, search=search, n_jobs=1, random_seed=SEED)


@pytest.fixture(scope="module")
def new_panel(each):
    """A short panel that the fit has not seen. If it is incomplete, it lacks a whole matrix too."""
    # With lags a missing matrix costs the next one too, so some more are needed.
    y = draw_panel(each, 4, 3 + 2 * each.options.get("lags", 0) * bool(each.missing), SEED + 1)
    if each.missing:
        y[0, 1] = np.nan
    return y


def test_the_cases_cover_every_part():
    codes = [each.options["structure"] for each in CASES if min(each.shape) > 1]
    for side in (slice(3), slice(4, None)):
        assert {code[side] for code in codes} == {code[side] for code in mv.STRUCTURES}
    kinds = {
        (each.options.get("emission", "normal"), each.missing > 0, "prior" in each.options)
        for each in CASES
    }
    assert {family for family, *_ in kinds} >= set(EMISSIONS)
    assert {kind[1:] for kind in kinds} == set(product([False, True], repeat=2))


def test_the_log_likelihood_is_the_sum_over_all_paths(each, fit, new_panel):
    expected = enumerated_scores(fit.y, fit.params, each.options)
    assert_allclose(fit.log_likelihood, expected @ plain_weights(fit.y, **each.options), 1e-10)
    assert_allclose(fit.score(), expected, rtol=1e-10)
    assert_allclose(
        fit.score(new_panel), enumerated_scores(new_panel, fit.params, each.options), rtol=1e-10
    )


def test_the_objective_never_falls_on_the_way_to_convergence(fit):
    assert fit.status == "converged"
    assert_never_falls(fit.trace)


def test_the_objective_never_falls_from_a_poor_start(each, fit):
    start = each.truth(each, SEED + 1).assign_coords(fit.params.coords)
    start["mean"] = 0.1 * start["mean"] + 0.9 * fit.y.mean(["unit", "time"])
    first, last = (mv.fit(fit.y, **each.options, init=start, tol=0, max_iter=n) for n in (1, 25))
    assert len(last.trace) == 25
    assert_never_falls(last.trace)

    # The trace must be of the right function. A log-posterior is known only up to a constant.
    points = start, first.params, last.params
    if fit.prior is None:
        values = [told_log_likelihood(fit.y, params, **each.options) for params in points]
        assert_allclose(last.trace[[0, -1]], values[1:], rtol=1e-10)
    else:
        model = model_of(fit)
        logp = remove_value_transforms(model).compile_logp()
        values = [logp({v.name: p[v.name].to_numpy() for v in model.free_RVs}) for p in points]
        assert_allclose(last.trace[-1] - last.trace[0], values[2] - values[1], atol=1e-6)
    assert values[0] < values[1] < values[2]


def test_the_true_parameters_are_recovered(each, fit):
    """Errors are measured by the likelihood ratio, so the bounds narrow as the panel grows."""
    truth = centred_like(fit.params, each.truth(each, SEED))
    assert set(fit.params) == set(truth)
    estimate = in_order_of(truth, fit.params)
    peak = told_log_likelihood(fit.y, estimate, **each.options)

    def deviance(params):
        return 2 * (peak - told_log_likelihood(fit.y, params, **each.options))

    # By Wilks's theorem. Too small a deviance means that the fit stopped short of the maximum.
    law = stats.chi2(fit.n_parameters)
    assert law.ppf(FALSE_ALARM) < deviance(truth) < law.isf(FALSE_ALARM)

    # That sum could hide one wrong variable, so each is also put back to its true value alone.
    # The others stay fixed, and the factor of 2 allows for its correlation with them.
    for name, values in truth.items():
        bound = 2 * stats.chi2(values.size).isf(FALSE_ALARM)
        assert abs(deviance(estimate.assign({name: values}))) < bound, name


def test_the_parameter_count_is_the_number_of_unconstrained_coordinates(each, fit):
    # Building a model runs a search, which is quick on a few complete series.
    y = draw_panel(each._replace(missing=0), 6, N_TIMES, SEED)
    model = mv.build_model(y, **each.options)
    assert fit.n_parameters == sum(np.size(value) for value in model.initial_point().values())


def test_a_saved_fit_gives_the_same_answers(fit, new_panel, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = mv.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.params, fit.params)
    xr.testing.assert_identical(loaded.score(), fit.score())
    xr.testing.assert_identical(loaded.score(new_panel), fit.score(new_panel))
    names = fit.covariates | fit.transition_covariates
    future = {name: new_panel[name].isel(time=-1, missing_dims="ignore") for name in names}
    forecasts = (each.forecast(2, new_panel, covariates=future) for each in (loaded, fit))
    xr.testing.assert_identical(*forecasts)
    assert_array_equal(loaded.trace, fit.trace)
    for name in (
        "log_likelihood",
        "n_parameters",
        "bic",
        "structure",
        "emission",
        "prior",
        "reason",
    ):
        assert getattr(loaded, name) == getattr(fit, name), name
    for name in (*TERMS, *CHAIN_TERMS, *TOLD, *STATIONARY, *CLASSES):
        assert getattr(loaded, name) == getattr(fit, name), name


def test_pymc_has_the_same_density(each, fit):
    if not each.options.keys() & {*TERMS, *CHAIN_TERMS, *TOLD, *STATIONARY}:
        law = mv.MatrixNormalHMM.dist(**fit.params, n_times=N_TIMES)
        assert_allclose(pm.logp(law, fit.y.to_numpy()).eval(), fit.score(), rtol=1e-10)
        return
    model = remove_value_transforms(model_of(fit))
    point = {variable.name: fit.params[variable.name].to_numpy() for variable in model.free_RVs}
    expected = fit.score() * plain_weights(fit.y, **each.options)
    assert_allclose(model.compile_logp([model["y"]], sum=False)(point)[0], expected, rtol=1e-10)


def test_the_compiled_posterior_is_the_graphs(fit):
    """It is made of ECM's own objective, so this also ties that to the density of the graph."""
    assert_same_posterior(fit)


@pytest.mark.parametrize("regression", REGRESSIONS, ids=lambda case: case.name)
@pytest.mark.filterwarnings("ignore:.* slopes that cannot be estimated")  # on so few units
def test_every_structure_climbs_with_lags_and_covariates(regression):
    """A quick part of the checks above, all of which these cases take under ``-m slow``."""
    y, start = draw_panel(regression, 20, N_TIMES, SEED), regression.truth(regression, SEED + 1)
    fit = mv.fit(y, **regression.options, init=start, tol=0, max_iter=10)
    assert_never_falls(fit.trace)
    assert_allclose(
        fit.log_likelihood, told_log_likelihood(y, fit.params, **regression.options), rtol=1e-10
    )
