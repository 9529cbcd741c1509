"""A chunked panel is fitted as it is in memory."""

import os
import signal
import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from pm_mvhmm.ecm.chunks.sums import Passes
from tests.chunks.panels import (  # noqa: F401
    EVERYTHING,
    N_TIMES,
    N_UNITS,
    _small_samples,
    drawn,
    in_chunks,
    quietly,
    twins,
)
from tests.oracles import scipy_log_likelihood

dask = pytest.importorskip("dask")

CHAIN = {"transition_covariates": ["income", "cycle"], "initial_covariates": ["region"]}
MODELS = {
    "plain": {},
    "everything": EVERYTHING,
    "matrix lags": {"lags": 2, "lag_form": "matrix", "emission": "contaminated"},
    "chain": CHAIN | {"emission": "t"},
    "classes": {"n_classes": 2, "lags": 1, "emission": "t", "initial_covariates": ["income"]},
    "sampling weights": {"weights": "w", "covariates": ["cycle"], "chain_start": "stationary"},
    "known states": {"known_states": "known", "weights": "w", "weight_kind": "frequency"},
    "entry": {"chain_start": "entry", "lags": 1, "transition_covariates": ["cycle"]},
}


def fit(y, model, **options):
    return quietly(mv.fit, y, 2, "VVE-EE", **{"random_seed": 0} | model | options)


def assert_same_fit(found, expected):
    assert found.status == expected.status == "converged"
    assert abs(found.log_likelihood - expected.log_likelihood) < 1e-6 * N_UNITS * N_TIMES
    assert_allclose([found.bic, found.icl], [expected.bic, expected.icl], atol=1.0)
    assert_allclose(
        found.bic + 2 * found.log_likelihood, expected.bic + 2 * expected.log_likelihood
    )
    for name, values in expected.params.variables.items():
        if values.dtype.kind == "f":  # A centre is exact.
            tolerance = 1e-10 if name in expected.params.coords else 0.01
            assert_allclose(found.params[name], values, tolerance, tolerance, err_msg=name)


@pytest.mark.parametrize("name", MODELS)
def test_a_chunked_fit_is_the_one_in_memory(name):
    y = drawn(MODELS[name])
    if name == "entry":
        y[::3, :3] = np.nan
    y[400:750] = np.nan  # More than a chunk tells nothing.
    y["known"][400:750] = np.nan
    found, expected = fit(in_chunks(y), MODELS[name]), fit(y, MODELS[name])
    assert len(found._y) < N_UNITS
    assert_same_fit(found, expected)
    assert repr(found).splitlines()[:2] == repr(expected).splitlines()[:2]


def test_its_likelihood_is_that_of_its_parameters():
    found, y = twins()
    assert_allclose(found.log_likelihood, scipy_log_likelihood(y, found.params).sum(), rtol=1e-10)


@pytest.mark.parametrize("model", [CHAIN, {"n_classes": 2, "covariates": ["income"]}], ids=str)
def test_a_prior_is_counted_once(model):
    y = drawn(model)
    prior = mv.Prior(concentration=60.0, volume_scale=0.5, mean=0.0, class_level_sd=10.0)
    assert_same_fit(fit(in_chunks(y), model, prior=prior), fit(y, model, prior=prior))


@pytest.mark.parametrize("model", [{}, {"lags": 1}], ids=str)
def test_iterations_from_a_start_are_the_same_for_large_matrices(model):
    y = drawn(model, 0.01, (11, 10), 120)
    options = {"init": fit(y, {}, search="paper").params, "tol": 0, "max_iter": 3}
    assert_allclose(fit(in_chunks(y, 50), model, **options).trace, fit(y, model, **options).trace)


def test_a_selection_ranks_as_in_memory_and_its_models_share_passes(monkeypatch):
    y, sizes, pass_over = drawn({"lags": 1}), [], Passes.__call__

    def counting(self, requests):
        sizes.append(len(requests))
        return pass_over(self, requests)

    monkeypatch.setattr(Passes, "__call__", counting)
    options = {"lags": [0, 1], "random_seed": 0, "progressbar": False}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found, expected = (mv.select(x, [1, 2], "V??-VV", **options) for x in (in_chunks(y), y))
    assert_allclose(found.table["bic"], expected.table["bic"], atol=0.05)
    assert len(sizes) < sum(sizes) / 4
    assert found.best.decode().chunks


def test_what_only_one_unit_has_is_found():
    y = drawn({"covariates": ["income"]}, missing=0.0)
    groups = np.array([f"g{at % 9}" for at in range(N_UNITS)], object)
    groups[[17, 888]] = "a", "z"
    y = y.assign_coords(group=("unit", groups), dose=("unit", 1.0 * (np.arange(N_UNITS) == 501)))
    model = {"covariates": {"income": ["state"], "group": ["row", "col"], "dose": []}}
    assert_same_fit(fit(in_chunks(y), model), fit(y, model))


def test_the_chunks_do_not_matter():
    found, y = twins()
    for other in (y.chunk(unit=333, time=2, row=1), in_chunks(y.transpose(..., "unit"), 900)):
        assert_allclose(fit(other, EVERYTHING).trace, found.trace, rtol=1e-11)


def test_a_bare_array_of_another_type_is_taken():
    y = drawn({}).to_numpy().astype(np.float32)
    assert_same_fit(fit(dask.array.from_array(y, (300, -1, -1, -1)), {}), fit(y, {}))


def test_its_warnings_count_the_whole_panel():
    y, messages = drawn({"lags": 1}), []
    for each in (y, in_chunks(y)):
        with pytest.warns(UserWarning, match="observed cells are left out") as caught:
            mv.fit(each, 1, lags=1)
        messages.append([str(warning.message) for warning in caught])
    assert messages[0] == messages[1]


@pytest.mark.parametrize(("value", "words"), [(np.inf, "y is inf at"), (-999, "y is -999 at")])
def test_a_bad_value_outside_the_sample_is_named(value, words):
    y = drawn({})
    unit = next(at for at in range(500, N_UNITS) if f"u{at}" not in twins()[0]._y["unit"])
    y[unit, 2, 1, 1] = value
    with pytest.raises(ValueError, match=f"{words} unit 'u{unit}', time 2"):
        mv.fit(in_chunks(y), 2)


def test_bad_requests_are_named():
    y = in_chunks(drawn({"covariates": ["income"]}))
    with pytest.raises(ValueError, match=r"no covariate 'incom'.*'income'"):
        mv.fit(y, 2, covariates=["incom"])
    with pytest.raises(ValueError, match="no coordinate 'v' for `weights`"):
        mv.fit(y, 2, weights="v")
    with pytest.raises(ValueError, match="No unit at any time has a value for"):
        mv.fit(y.where((y["row"] + y["col"]) > 0), 2)
    with pytest.raises(ValueError, match="Every value of y is missing"):
        mv.fit(y * np.nan, 2)
    with pytest.raises(ValueError, match="Store the panel in chunks of fewer units"):
        mv.fit(dask.array.zeros((10**8, 10, 2, 3), chunks=(-1, 1, 1, 1)), 2)


def test_a_failure_in_a_pass_ends_the_fit(monkeypatch):
    def failing(self, requests):
        raise OSError("The store is gone.")

    monkeypatch.setattr(Passes, "__call__", failing)
    with pytest.raises(OSError, match="The store is gone"):
        mv.select(in_chunks(drawn({})), [1, 2], "EII-II", progressbar=False)


def test_a_cluster_fits_a_store_and_survives_the_loss_of_a_worker(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    pytest.importorskip("zarr")
    expected, y = twins()
    with warnings.catch_warnings(action="ignore"):  # Zarr has no standard for text.
        in_chunks(y).to_dataset(name="y").to_zarr(tmp_path / "y.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "y.zarr", consolidated=False)["y"]
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    passes, pass_over = [], Passes.__call__

    def with_a_loss(self, requests):
        passes.append(self._kept is not None)
        if len(passes) == 3:
            os.kill(min(client.run(os.getpid).values()), signal.SIGTERM)
        return pass_over(self, requests)

    monkeypatch.setattr(Passes, "__call__", with_a_loss)
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        found = fit(stored, EVERYTHING)
        decoded = found.decode().compute()
    assert len(passes) > 3
    assert all(passes)
    assert_allclose(found.trace, expected.trace, rtol=1e-11)
    assert (decoded == quietly(expected.decode, y)).all()


@pytest.mark.filterwarnings("ignore:.* slopes that cannot be estimated")
@pytest.mark.parametrize("start", [-5.0, 30.0])
def test_a_steep_slope_on_a_rare_level_comes_back(start):
    y = drawn({}).assign_coords(rare=("unit", np.where(np.arange(N_UNITS) % 40, "no", "yes")))
    expected = fit(y, model := {"initial_covariates": ["rare"]})
    init = expected.params.copy(deep=True)
    init["initial_slope"][0, 1] = start
    for max_iter in (1, 2, 3):  # No step goes far beyond the estimate.
        found = fit(in_chunks(y), model, init=init, tol=0, max_iter=max_iter)
        assert np.sign(start) * found.params["initial_slope"][0, 1] > -4
    assert_same_fit(fit(in_chunks(y), model, init=init), expected)


def test_rare_covariates_that_share_their_first_unit_are_not_collinear():
    units = np.arange(N_UNITS)
    y = drawn({}).assign_coords(
        kind=("unit", np.where(np.isin(units, [2, 3, 4]), "rare", "usual")),
        dose=("unit", 1.0 * np.isin(units, [2, 12, 13])),
    )
    model = {"covariates": {"kind": [], "dose": []}}
    assert_same_fit(fit(in_chunks(y), model), fit(y, model))


def test_empty_chunks_and_chunked_coordinates_change_nothing():
    found, y = twins()
    with_empty = fit(in_chunks(y, (400, 0, 500)), EVERYTHING)
    assert_allclose(with_empty.trace, found.trace, rtol=1e-11)
    assert (with_empty.decode() == found.decode()).all()
    in_memory = y.assign_coords(income=y["income"].variable.chunk(unit=100))
    assert fit(in_memory, EVERYTHING).log_likelihood == fit(y, EVERYTHING).log_likelihood
    with pytest.raises(ValueError, match="does not know the size of y"):
        mv.fit(in_chunks(y).data[dask.array.ones(N_UNITS, dtype=bool, chunks=250)], 2)
