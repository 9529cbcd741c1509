"""The log-density of `MatrixNormalHMM`, and its gradient."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import pm_mvhmm as mv
from tests.bayes.graphs import (
    PYTHON,
    arrays_of,
    assert_matches_finite_differences,
    evaluate,
    hard_cases,
    hmm_logp,
    with_gradients,
)
from tests.models import EMISSIONS, random_panel
from tests.oracles import enumerated_posterior, plain_forward, scipy_log_densities


def table_of(y, params):
    """Return SciPy's log-densities, for parameters as plain arrays."""
    dims = {name: ("state", f"{name}_1", f"{name}_2")[: np.ndim(v)] for name, v in params.items()}
    return scipy_log_densities(y, xr.Dataset({name: (dims[name], v) for name, v in params.items()}))


def enumerated(table, initial, transition):
    return enumerated_posterior(table, initial, transition)[0]


@pytest.mark.parametrize(
    "sizes",
    [
        (3, 3, 3, 3, 3),
        (6, 5, 2, 3, 4),
        (4, 1, 2, 2, 3),
        (1, 4, 2, 2, 3),
        (4, 3, 1, 2, 3),
        (4, 3, 2, 1, 3),
        (4, 3, 2, 2, 1),
        (2, 2, 2, 40, 40),
    ],
    ids=str,
)
def test_logp_matches_enumeration_over_scipy_matrix_normals(sizes):
    n_units, n_times, n_states, n_rows, n_cols = sizes
    params = arrays_of(n_states=n_states, n_rows=n_rows, n_cols=n_cols, spread=0.5)
    y = np.random.default_rng(1).normal(size=(n_units, n_times, n_rows, n_cols))
    states = zip(params["mean"], params["row_cov"], params["col_cov"], strict=True)
    laws = [stats.matrix_normal(*state) for state in states]
    table = np.array([[[law.logpdf(matrix) for law in laws] for matrix in series] for series in y])
    expected = [enumerated(own, params["initial"], params["transition"]) for own in table]
    values = {"y": y, **params}
    function = with_gradients(hmm_logp, values)
    assert_allclose(function(**values)[0], expected, rtol=1e-11)
    assert_matches_finite_differences(function, values)


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0, 0.3, 0.8])
def test_every_family_marginalises_missing_cells(emission, missing):
    model = {"emission": emission, "n_rows": 3, "spread": 0.5}
    params, y = arrays_of(**model), random_panel(0, 37, 4, missing, **model).to_numpy()
    y[1], y[2, 0], y[3, 2:] = np.nan, np.nan, np.nan
    expected = [
        enumerated(own, params["initial"], params["transition"]) for own in table_of(y, params)
    ]
    values = {"y": y, **params}
    function = with_gradients(hmm_logp, values)
    assert_allclose(function(**values)[0], expected, rtol=1e-11, atol=1e-13)
    assert_matches_finite_differences(function, values)


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize(
    ("by_unit", "by_time"),
    [
        ("all", ()),
        ("all", ("mean", "transition")),
        ((), ("mean", "transition")),
        (("mean",), ()),
        (("col_cov",), ("mean",)),
    ],
    ids=str,
)
@pytest.mark.parametrize("size", [(3, 3), (5, 4)], ids=str)
def test_parameters_by_unit_and_by_time_match_a_loop(emission, by_unit, by_time, size):
    (n_units, n_times), model = (
        size,
        {"emission": emission, "n_states": 3, "n_rows": 3, "spread": 0.5},
    )
    grid = [[arrays_of(seed=9 * u + t, **model) for t in range(n_times)] for u in range(n_units)]
    y = random_panel(0, *size, 0.2, **model).to_numpy()
    by_unit = grid[0][0] if by_unit == "all" else by_unit

    def own(name, unit, time):
        return grid[unit * (name in by_unit)][time * (name in by_time)][name]

    expected, values = [], {"y": y}
    for u in range(n_units):
        occasions = [{name: own(name, u, t) for name in grid[0][0]} for t in range(n_times)]
        table = np.array([table_of(y[[u]][:, [t]], occasions[t])[0, 0] for t in range(n_times)])
        steps = np.array([occasion["transition"] for occasion in occasions[:-1]])
        expected.append(enumerated(table, occasions[0]["initial"], steps))
    for name in grid[0][0]:
        times = range(n_times - (name == "transition"))
        full = np.array([[own(name, u, t) for t in times] for u in range(n_units)])
        values[name] = full[
            slice(None) if name in by_unit else 0, slice(None) if name in by_time else 0
        ]
    function = with_gradients(partial(hmm_logp, time_varying=by_time), values)
    assert_allclose(function(**values)[0], expected, rtol=1e-11)
    assert_matches_finite_differences(function, values)


@pytest.mark.parametrize(("size", "shape"), [((61, 5), (12, 9)), ((70, 4), (2, 3))], ids=str)
@pytest.mark.parametrize("by_time", [(), ("mean",)], ids=str)
def test_large_matrices_and_many_occasions_with_missing_cells(size, shape, by_time):
    model = {"emission": "t", "n_rows": shape[0], "n_cols": shape[1], "spread": 0.1}
    params, y = arrays_of(**model), random_panel(0, *size, 0.1, **model).to_numpy()
    shift = np.random.default_rng(0).normal(size=(size[1], *shape)) * bool(by_time)
    chain = params["initial"], params["transition"]
    values = {"y": y + shift, **params}
    if by_time:
        values["mean"] = params["mean"] + shift[:, None]
    function = with_gradients(partial(hmm_logp, time_varying=by_time), values)
    assert_allclose(function(**values)[0], plain_forward(table_of(y, params), *chain), rtol=1e-11)
    assert_matches_finite_differences(function, values)


def test_the_gradient_keeps_its_digits_when_both_covariances_are_nearly_singular():
    plain = arrays_of(n_rows=3) | {"y": np.random.default_rng(0).normal(size=(50, 6, 3, 3))}
    plain["row_cov"] = plain["col_cov"] = np.array([np.eye(3)] * 2)
    root = np.linalg.cholesky((1 - 1e-7) * np.ones((3, 3)) + 1e-7 * np.eye(3))
    mixed = {name: root @ plain[name] @ root.T for name in ("y", "mean", "row_cov", "col_cov")}
    function = with_gradients(hmm_logp, plain)
    expected, found = function(**plain)[1], function(**plain | mixed)[1]
    for name in ("row_cov", "col_cov"):
        size = abs(expected[name]).max()
        assert_allclose(root.T @ found[name] @ root, expected[name], atol=1e-5 * size)


def test_a_missing_cell_needs_no_mean():
    params, y = arrays_of(), random_panel(missing=0.2).to_numpy()
    y[0, 1] = np.nan
    values = params | {"y": y, "mean": params["mean"] + 0 * y[:, :, None]}
    logp, gradients = with_gradients(partial(hmm_logp, time_varying="mean"), values)(**values)
    assert_allclose(logp, evaluate(hmm_logp(y, **params)))
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())


def test_covariances_and_nu_may_be_shared_by_the_states():
    params, y = arrays_of(emission="t"), random_panel().to_numpy()
    shared = {name: params[name][0] for name in ("row_cov", "col_cov", "nu")}
    repeated = {name: np.stack([value] * 2) for name, value in shared.items()}
    values = {"y": y, **params, **shared}
    function = with_gradients(hmm_logp, values)
    assert_allclose(function(**values)[0], evaluate(hmm_logp(y, **params | repeated)))
    assert_matches_finite_differences(function, values)


@pytest.mark.parametrize(("name", "values"), hard_cases().items(), ids=list(hard_cases()))
def test_hard_cases_have_the_log_space_answer_and_its_gradient(name, values):
    y, *_ = values.values()
    table = table_of(y, {name: value for name, value in values.items() if name != "y"})
    function = with_gradients(hmm_logp, values)
    logp, _ = function(**values)
    assert_allclose(logp, plain_forward(table, values["initial"], values["transition"]), rtol=1e-11)
    assert_matches_finite_differences(function, values)
    if name == "forced into the wrong state":
        assert_allclose(logp, table[..., 0].sum(axis=1))
    if name == "late evidence":
        assert_allclose(logp, table[..., 1].sum(axis=1) + np.log(0.5))


def test_padding_with_nan_changes_nothing():
    params = hard_cases()["padded"]
    y = params.pop("y")
    separate = [evaluate(hmm_logp(own[:n], **params)) for own, n in zip(y, (1, 4, 10), strict=True)]
    assert_allclose(evaluate(hmm_logp(y, **params)), separate, rtol=1e-12)


@pytest.mark.parametrize("outlier", [0, 1e4])
def test_a_contaminated_normal_without_contamination_is_normal(outlier):
    values = {"y": random_panel().to_numpy() + outlier, **arrays_of()}
    mixture = {"typical_prob": np.ones(2), "inflation": np.full(2, 9.0)}
    logp, gradients = with_gradients(hmm_logp, values | mixture)(**values | mixture)
    assert_allclose(logp, evaluate(hmm_logp(**values)))
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())


INVALID = [
    {"row_cov": np.array([[1.0, 2], [2, 1]])},
    {"row_cov": np.array([[1.0, 0], [0.5, 1]])},
    {"col_cov": np.zeros((3, 3))},
    {"col_cov": np.full((3, 3), np.nan)},
    {"initial": np.array([0.5, 0.6])},
    {"initial": np.array([1.5, -0.5])},
    {"transition": np.array([[0.5, 0.5], [0.2, 0.7]])},
    {"nu": np.array([3.0, 0])},
    {"typical_prob": np.array(1.1), "inflation": np.array(2.0)},
    {"inflation": np.array(0.5), "typical_prob": np.array(0.9)},
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("change", INVALID, ids=lambda change: next(iter(change)))
def test_invalid_parameters_raise_from_logp_and_are_impossible_in_a_model(change):
    y, (name, value) = random_panel(missing=0.1).to_numpy(), next(iter(change.items()))
    with pytest.raises(ParameterValueError, match=name):
        evaluate(hmm_logp(y, **arrays_of() | change))
    with pm.Model() as model:
        free = {name: pm.Flat(name, shape=value.shape)}
        mv.MatrixNormalHMM("y", **arrays_of() | change | free, observed=y)
    assert model.compile_logp(mode="FAST_COMPILE")({name: value}) == -np.inf


@pytest.mark.parametrize("emission", EMISSIONS)
def test_float32_agrees_with_float64(emission):
    values = {"y": random_panel(missing=0.1).to_numpy(), **arrays_of(emission=emission)}
    logp, gradients = with_gradients(hmm_logp, values)(**values)
    with pytensor.config.change_flags(floatX="float32"):
        single = {name: value.astype("float32") for name, value in values.items()}
        single_logp, single_gradients = with_gradients(hmm_logp, single, PYTHON)(**single)
    assert single_logp.dtype == "float32"
    assert_allclose(single_logp, logp, rtol=1e-5)
    for name, gradient in gradients.items():
        assert_allclose(single_gradients[name], gradient, atol=1e-4 * abs(gradient).max())
