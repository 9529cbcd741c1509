import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pm_mvhmm import STRUCTURES
from pm_mvhmm.results import Selection
from tests.models import random_panel, random_params
from tests.results.known import SETTINGS, estimate_at, failure, mixed_selection


def test_sound_models_come_first_then_degenerate_then_failed():
    table = mixed_selection().table
    assert list(table) == [
        "n_states", "structure", "emission", "log_likelihood", "n_parameters", "bic", "aic", "icl",
        "n_iter", "status", "n_starts", "n_starts_at_best", "reason",
    ]  # fmt: skip
    assert table["status"].tolist() == [
        "converged",
        "max_iter",
        "converged",
        "degenerate",
        "failed",
    ]
    assert table["bic"][:3].is_monotonic_increasing
    assert table["log_likelihood"].idxmax() == 3
    assert (table.loc[3, ["bic", "aic", "icl"]] == np.inf).all()
    assert table.loc[4, ["log_likelihood", "bic", "aic", "icl"]].isna().all()


def test_each_row_describes_its_fit():
    selection = mixed_selection()
    for row in selection.table[:4].to_dict("records"):
        fit = selection.get(row["n_states"], row["structure"].lower(), row["emission"])
        assert {name: getattr(fit, name) for name in row} == row
    assert selection.best.bic == selection.table["bic"].min()


@pytest.mark.parametrize(
    ("criterion", "winner"), [("bic", "EEI-II"), ("aic", "VVV-VV"), ("icl", "EII-II")]
)
def test_the_criterion_picks_the_winner(criterion, winner):
    params = random_params()
    estimates = [
        estimate_at(params, "EII-II", -100.0),
        replace(estimate_at(params, "EEI-II", -95.0), entropy=20.0),
        estimate_at(params, "VVV-VV", -75.0),
    ]
    assert Selection(random_panel(), estimates, SETTINGS, criterion).best.structure == winner


def test_ties_go_to_fewer_parameters_and_then_to_the_order_of_the_codes():
    params, y = random_params(n_states=1, n_rows=1, n_cols=1), random_panel(n_rows=1, n_cols=1)
    estimates = [estimate_at(params, code) for code in reversed(STRUCTURES)]
    assert tuple(Selection(y, estimates, SETTINGS, "bic").table["structure"]) == STRUCTURES
    tied = [
        estimate_at(random_params(), "EII-VV", -92.0),
        estimate_at(random_params(), "VII-II", -101.0),
    ]
    table = Selection(random_panel(), tied, SETTINGS, "aic").table
    assert table["aic"].nunique() == 1
    assert table["structure"][0] == "VII-II"


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ((9, "VVV-VV"), "could not be fitted. Too few matrices in 'Forlì'"),
        ((2, "VVV-VV"), "several families.*'normal', 't'"),
        ((4, "VVV-VV"), "no VVV-VV model with n_states=4. It has n_states 1, 2, 3, 9"),
        ((2, "VVV-VV", "contaminated"), "no contaminated VVV-VV"),
        ((2, "VVV-VX"), "nearest codes"),
    ],
)
def test_get_says_why_it_has_no_fit(model, message):
    with pytest.raises(ValueError, match=message):
        mixed_selection().get(*model)


def test_there_is_no_best_when_nothing_is_sound():
    collapsed = estimate_at(random_params(), status="degenerate", reason="State 1 <collapsed>.")
    selection = Selection(random_panel(), [failure(3, "EII-II", "x"), collapsed], SETTINGS, "bic")
    with pytest.raises(ValueError, match=r"No model is sound.*State 1 <collapsed>"):
        _ = selection.best
    assert "No model is sound" in repr(selection)
    assert "&lt;collapsed&gt;" in selection._repr_html_()


def test_the_table_is_a_copy_and_a_selection_pickles():
    selection = mixed_selection()
    table = selection.table
    table.loc[:, "bic"] = 0.0
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(selection)).table, mixed_selection().table
    )


def test_printing_shows_the_leaders_and_counts_the_rest():
    estimates = [estimate_at(random_params(), code) for code in STRUCTURES]
    text = repr(Selection(random_panel(), [*estimates, failure(3, "EII-II", "x")], SETTINGS, "icl"))
    assert "99 models by maximum likelihood, ranked by ICL" in text
    assert "98 converged, 1 failed" in text
    assert len(text.splitlines()) == 10


def test_arviz_gets_the_best_fit_and_the_table(tmp_path):
    selection = mixed_selection()
    idata = selection.to_arviz()
    assert idata.selection["structure"].values.tolist() == selection.table["structure"].tolist()
    np.testing.assert_array_equal(idata.posterior["mean"][0, 0], selection.best.params["mean"])
    idata.to_netcdf(str(tmp_path / "idata.nc"), engine="h5netcdf")
    written = xr.load_dataset(tmp_path / "idata.nc", group="selection", engine="h5netcdf")
    assert written["reason"].values.tolist() == selection.table["reason"].tolist()
