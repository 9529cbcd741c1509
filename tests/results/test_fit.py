import json
import pickle
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pm_mvhmm import Prior
from pm_mvhmm.model.parameters import DECLARED
from pm_mvhmm.results import evaluation
from tests.models import DATA, EMISSIONS, random_panel, random_params, reference_panel
from tests.oracles import enumerated_posterior, scipy_log_densities, scipy_log_likelihood
from tests.results.known import SETTINGS, fit_at, labelled_fit, scalar_params, series, true_fit

R_FITS = json.loads((DATA / "fourwayhmm_parameters.json").read_text())
PANEL_METHODS = (
    "score", "state_probs", "decode", "predictive_score", "residuals", "impute", "outliers",
    "switches",
)  # fmt: skip


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0.0, 0.4])
def test_states_agree_with_enumeration(emission, missing):
    fit = true_fit(1, 6, 5, missing, n_states=3, emission=emission, spread=0.5)
    chain = fit.params["initial"].values, fit.params["transition"].values
    score, smoothed, path = fit.score(), fit.state_probs(), fit.decode()
    filtered, predicted = fit.state_probs(kind="filtered"), fit.state_probs(kind="predicted")
    for unit, table in enumerate(scipy_log_densities(fit.y, fit.params)):
        expected = enumerated_posterior(table, *chain)
        assert_allclose(score[unit], expected[0], rtol=1e-12)
        assert_allclose(smoothed[unit], expected[1], atol=1e-12)
        assert_array_equal(path[unit], expected[2])
        for t in range(5):
            so_far = table[: t + 1].copy()
            assert_allclose(filtered[unit, t], enumerated_posterior(so_far, *chain)[1][t])
            so_far[t] = 0
            assert_allclose(predicted[unit, t], enumerated_posterior(so_far, *chain)[1][t])


@pytest.mark.parametrize("r", R_FITS, ids=lambda r: f"{r['panel']}-{r['structure']}")
def test_log_likelihood_agrees_with_r(r):
    params = xr.Dataset({name: (DECLARED[name].dims, r[name]) for name in random_params()})
    fit = fit_at(params, reference_panel(r["panel"]), structure=r["structure"])
    assert fit.score().sum() == pytest.approx(r["log_likelihood"], abs=1e-6, rel=0)


def test_criteria_count_the_occasions_with_an_observed_cell():
    y = random_panel(n_units=4, n_times=5)
    y[0, :2] = y[1, 0, 0] = np.nan
    fit = fit_at(random_params(), y, log_likelihood=-100.0)
    assert fit.n_parameters == 1 + 2 + 12 + 6 + 10
    assert fit.bic == pytest.approx(200 + 31 * np.log(18))
    assert (fit.aic, fit.icl, fit.n_iter) == (262, fit.bic + 7, 3)


def test_padding_a_series_changes_nothing():
    # State 1 persists, so a path that ran on through the padding would rather end in it.
    params = scalar_params([0.5, 0.5], [[0.5, 0.5], [0.01, 0.99]], [0, 1])
    short, padded = series([-1, 0.2]), series([-1, 0.2, *[np.nan] * 8])
    fit = fit_at(params, short)
    assert_array_equal(fit.decode(), [[0, 0]])
    assert_array_equal(fit.decode(padded), [[0, 0] + [1] * 8])
    assert_allclose(fit.score(padded), fit.score())
    assert_allclose(fit.state_probs(padded)[:, :2], fit.state_probs())


def test_a_state_that_underflows_can_still_explain_the_series():
    params = scalar_params([0.5, 0.5], np.eye(2), [0, 5])
    fit = fit_at(params, series([0] * 100 + [5] * 300))
    assert_allclose(fit.state_probs()[..., 1], 1)
    assert_allclose(fit.score(), scipy_log_likelihood(fit.y, params))
    assert_allclose(fit.predictive_score().sum("time"), fit.score())
    assert_allclose(fit.residuals()["cell"][0, -1], 0, atol=1e-12)
    assert_allclose(fit.switches()["expected"], 0, atol=1e-12)


@pytest.mark.parametrize("method", PANEL_METHODS)
def test_new_data_are_aligned_by_label(method):
    fit = labelled_fit(missing=0.2)
    shuffled = fit.y.isel(row=[1, 0], col=[2, 0, 1]).transpose("col", "time", "row", "unit")
    xr.testing.assert_identical(getattr(fit, method)(shuffled), getattr(fit, method)())
    with pytest.raises(ValueError, match="does not know: 'boys'"):
        getattr(fit, method)(fit.y.assign_coords(row=["women", "boys"]))


def test_new_data_may_be_a_plain_array_of_another_size():
    fit, new = labelled_fit(), random_panel(5, n_units=3, n_times=4).values
    assert_allclose(fit.score(new), scipy_log_likelihood(new, fit.params))
    assert fit.impute(new).indexes["row"].tolist() == ["women", "men"]


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("ones", ["n_units", "n_times", "n_states", "n_rows", "n_cols"])
def test_every_method_takes_a_size_of_one(ones, emission):
    fit = true_fit(**{"n_units": 3, "n_times": 3, ones: 1}, emission=emission)
    results = [getattr(fit, method)() for method in PANEL_METHODS]
    results += [fit.forecast(2), fit.decomposition(), fit.stationary_distribution()]
    for result in results:
        is_empty = ones == "n_times" and "decoded" in getattr(result, "data_vars", ())  # no switch
        assert (0 in result.sizes.values()) == is_empty
        arrays = result.values() if isinstance(result, xr.Dataset) else [result]
        assert all(np.isfinite(array).all() for array in arrays)
    assert_allclose(fit.score(), scipy_log_likelihood(fit.y, fit.params))


def test_results_do_not_depend_on_batching(monkeypatch):
    fit = true_fit(n_units=7, n_times=4, missing=0.3, emission="contaminated")
    calls = [getattr(fit, method) for method in PANEL_METHODS] + [lambda: fit.forecast(2)]
    whole = [call() for call in calls]
    monkeypatch.setattr(evaluation.batches, "__defaults__", (1,))
    monkeypatch.setattr("pm_mvhmm.results.forecast.mixtures._BATCH_FLOATS", 1)
    for call, expected in zip(calls, whole, strict=True):
        xr.testing.assert_allclose(call(), expected, rtol=1e-7)


def test_values_that_overflow_are_named():
    fit = labelled_fit()
    y = fit.y
    y[2, 1] = 1e200
    with pytest.raises(ValueError, match="unit 'Forlì 2', time 2005"):
        fit.state_probs(y)


def test_an_unknown_kind_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"smoothed.*filtered"):
        true_fit().state_probs(kind="smooth")


def test_dataframe_has_a_row_for_each_occasion():
    fit = labelled_fit(missing=0.3)
    y = fit.y.assign_coords(region=("unit", ["north", "south"] * 10))
    frame = fit.to_dataframe(y)
    assert list(frame) == ["unit", "time", "region", "state", "n_observed", "prob_0", "prob_1"]
    row, place = frame.iloc[13], {"unit": "Forlì 1", "time": 2007}
    assert (row["unit"], row["time"], row["region"]) == ("Forlì 1", 2007, "south")
    assert row["n_observed"] == y.sel(place).count()
    assert_array_equal(frame["state"], fit.decode().values.ravel())
    filtered = fit.to_dataframe(kind="filtered")[["prob_0", "prob_1"]]
    assert_array_equal(filtered, fit.state_probs(kind="filtered").values.reshape(-1, 2))


@pytest.mark.parametrize("stacked", [False, True])
def test_a_coordinate_called_state_gives_way(stacked):
    plain = true_fit(n_units=4)
    y = plain.y.assign_coords(state=("unit", list("AABB")), county=("unit", list("wxyz")))
    fit = fit_at(plain.params, y.set_index(unit=["state", "county"]) if stacked else y)
    assert_array_equal(fit.state_probs()["state"], [0, 1])
    assert_array_equal(fit.score()["state"], list("AABB"))
    assert_array_equal(fit.to_dataframe()["state"], plain.decode().values.ravel())
    assert fit.forecast(1).sizes["state"] == 2


def test_stacked_labels_become_columns():
    plain = true_fit(n_units=4, n_times=2)
    units = pd.MultiIndex.from_product([["IT", "FR"], [1, 2]], names=["country", "number"])
    y = plain.y.drop_vars("unit").assign_coords(
        xr.Coordinates.from_pandas_multiindex(units, "unit")
    )
    frame = plain.to_dataframe(y)
    assert frame["country"].tolist() == ["IT"] * 4 + ["FR"] * 4
    assert_array_equal(frame["prob_0"], plain.to_dataframe()["prob_0"])


def scribble(result):
    dataset = result if isinstance(result, xr.Dataset) else result.to_dataset(name="result")
    for variable in dataset.variables.values():
        if variable.values.flags.writeable:
            variable.values[...] = 0
        variable.attrs["scribbled"] = True


def test_changing_a_result_leaves_the_fit_alone():
    def build():
        known = labelled_fit(missing=0.1)
        y = known.y.assign_coords(area=("unit", np.arange(20.0)))
        prior = Prior(mean=y.mean(["unit", "time"]))
        return fit_at(known.params, y, replace(SETTINGS, prior=prior))

    fit, untouched = build(), build()
    for result in (fit.y, fit.params, fit.prior.mean, fit.forecast(1), fit.decomposition()):
        scribble(result)
    for method in PANEL_METHODS:
        scribble(getattr(fit, method)())
    fit.to_arviz().observed_data["y"].values[...] = fit.trace[...] = 0
    with pytest.raises(AttributeError):
        fit.n_states = 3
    xr.testing.assert_identical(fit.y, untouched.y)
    xr.testing.assert_identical(fit.params, untouched.params)
    assert_array_equal(fit.trace, untouched.trace)
    assert fit.prior == untouched.prior


def test_a_fit_pickles():
    fit = labelled_fit(emission="t")
    copy = pickle.loads(pickle.dumps(fit))
    xr.testing.assert_identical(copy.state_probs(), fit.state_probs())
    assert repr(copy) == repr(fit)


def test_arviz_takes_a_fit():
    fit = labelled_fit()
    idata = fit.to_arviz()
    assert_array_equal(az.extract(idata, var_names="mean").squeeze(), fit.params["mean"])
    assert idata.log_likelihood["y"].dims == ("chain", "draw", "unit")
    assert_array_equal(idata.log_likelihood["y"][0, 0], fit.score())
    xr.testing.assert_equal(idata.observed_data["y"], fit.y)
    assert (idata.attrs["structure"], idata.attrs["bic"]) == ("VVV-VV", fit.bic)


def test_arviz_takes_a_panel_with_coordinates_that_it_also_names():
    known = true_fit(n_units=2)
    shops = known.y.assign_coords(y=("unit", [45.1, 41.9]), chain=("unit", ["a", "b"]))
    terms = fit_at(known.params, shops).to_arviz().log_likelihood["y"]
    assert_array_equal(terms.sel(chain=0, draw=0), known.score())


def test_printing_is_short_and_says_what_matters():
    fit = labelled_fit(missing=0.1, emission="t")
    text = repr(fit)
    for part in ("2 states, VVV-VV, t", f"BIC {fit.bic:.2f}", "cells missing", "4 of 6 starts"):
        assert part in text
    assert len(text.splitlines()) < 12
    assert max(map(len, text.splitlines())) <= 80
    assert "Not converged" in repr(fit_at(fit.params, fit.y, status="max_iter"))


def test_printing_tells_close_means_apart():
    text = repr(fit_at(scalar_params([1, 0], np.eye(2), [1e8, 1e8 + 2]), series([1e8])))
    assert "100000002" in text


def test_a_label_in_a_reason_stays_text_in_a_notebook():
    fit = fit_at(random_params(), random_panel(), status="degenerate", reason="Row '<b>' is fixed.")
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()
    assert fit.bic == fit.aic == fit.icl == np.inf
