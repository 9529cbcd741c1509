"""Rows, columns and cells on scales of their own."""

import warnings

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import hide, two_states

SCALES = {
    "unlike": np.outer([1e5, 1e-3], [1e3, 1, 1e-2]),
    "extreme": np.outer([1e-6, 1e6], [1e6, 1e-6, 1]),
}
FREE_SIDES = ["EI", "VI", "EE", "VV"]


def fit(y, structure="VVV-VV", n_states=2, **options):
    return mv.fit(y, n_states, structure, random_seed=0, **options)


def assert_same_forecast(plain, scaled, scales, tolerance=1e-3, **options):
    expected, found = plain.forecast(1, **options), scaled.forecast(1, **options)
    assert scaled.status == "converged"
    assert_allclose(found["sd"] / scales, expected["sd"], rtol=tolerance)
    assert abs((found["mean"] / scales - expected["mean"]) / expected["sd"]).max() < tolerance


@pytest.mark.parametrize("scales", SCALES.values(), ids=SCALES)
@pytest.mark.parametrize(
    ("structure", "terms"),
    [
        ("VVV-VV", {"lags": 1}),
        ("EVI-EE", {}),
        ("VEE-VI", {"lags": 1, "lag_form": "matrix"}),
        ("EEI-VV", {"emission": "t"}),
    ],
    ids=str,
)
def test_the_mode_follows_each_rows_and_columns_scale(structure, terms, scales):
    y = two_states(apart=1, memory=0.5)
    plain, scaled = (fit(each, structure, prior=mv.Prior(), **terms) for each in (y, y * scales))
    assert_same_forecast(plain, scaled, scales)
    assert scaled.state_probs().mean(["unit", "time"]).min() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("terms", [{}, {"lags": 1}, {"lags": 1, "lag_form": "matrix"}], ids=str)
@pytest.mark.parametrize("cols", ["II", "EV", "VE", *FREE_SIDES])
@pytest.mark.parametrize("rows", FREE_SIDES)
@pytest.mark.parametrize("volume", "EV")
def test_so_it_does_in_every_structure_that_allows_it(volume, rows, cols, terms):
    y, scales = two_states(apart=1, memory=0.5), SCALES["extreme"]
    scales = scales if cols in FREE_SIDES else scales[:, 2:]
    fits = (fit(x, f"{volume}{rows}-{cols}", prior=mv.Prior(), **terms) for x in (y, y * scales))
    assert_same_forecast(*fits, scales)


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["likelihood", "prior"])
def test_missing_cells_covariates_and_a_start_follow_the_scales_too(prior):
    y, scales = hide(two_states(), 0.1), SCALES["extreme"]
    y = y.assign_coords(x=(("unit", "time"), np.random.default_rng(1).normal(size=y.shape[:2])))
    options = {"covariates": ["x"], "prior": prior}
    plain, scaled = fit(y, **options), fit(y * scales, **options)
    assert_same_forecast(plain, scaled, scales, covariates={"x": 2})
    assert_allclose(scaled.log_likelihood, scaled.score().sum())
    again = fit(y * scales, init=scaled.params, tol=0, max_iter=1, **options)
    assert_allclose(again.log_likelihood, scaled.log_likelihood, atol=1e-2)


def test_one_side_follows_its_scales_beside_a_spherical_one():
    y, scales = two_states(apart=1, memory=0.5), SCALES["extreme"][:1] / 1e-6
    fits = (fit(each, "VII-VV", prior=mv.Prior(), lags=1) for each in (y, y * scales))
    assert_same_forecast(*fits, scales)


@pytest.mark.parametrize("structure", ["VVE-VE", "VEV-EV"])
def test_a_prior_that_turns_the_axes_empties_no_state(structure):
    y, scales = two_states(apart=1, memory=0.5), SCALES["unlike"]
    found = fit(y * scales, structure, prior=mv.Prior(), lags=1)
    assert found.status == "converged"
    assert_allclose(found.forecast(1)["sd"] / scales, 1.1, rtol=0.25)


@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["likelihood", "prior"])
def test_a_selection_keeps_the_structures_that_can_follow_the_scales(prior):
    y, scales = two_states(), SCALES["extreme"]
    codes = ["EII-II", "EEI-EI", "EEE-EE", "EEI-II"]
    selection = mv.select(y * scales, 2, codes, prior=prior, random_seed=0, progressbar=False)
    sound = selection.table.query("status == 'converged'")
    assert sound["structure"].tolist() == ["EEI-EI", "EEE-EE"]
    assert_same_forecast(fit(y, "EEI-EI", prior=prior), selection.best, scales)


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("VVV-VV", {}),
        ("EII-II", {}),
        ("EEI-EI", {"prior": mv.Prior()}),
        ("EEE-EE", {"emission": "t", "lags": 1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_one_cell_on_a_scale_of_its_own_is_degenerate_until_rescaled(structure, options, factor):
    y = two_states() * [[1, 1, 1], [1, factor, 1]]
    with pytest.warns(UserWarning, match=r"degenerate.*scale of the cell at row 1, col 1.*y\.std"):
        assert fit(y, structure, **options).status == "degenerate"
    with warnings.catch_warnings(action="error"):
        assert fit(y / y.std(["unit", "time"]), structure, **options).status == "converged"


@pytest.mark.parametrize("apart", [1e2, 1e4, 1e6, np.array([[1e6], [3]])], ids=str)
def test_the_default_prior_does_not_swamp_states_that_are_far_apart(apart):
    y = two_states(apart=0) + apart * (two_states(apart=1) - two_states(apart=0))
    with warnings.catch_warnings(action="error"):
        mode, estimate = fit(y, prior=mv.Prior()), fit(y)
    variances = [
        np.einsum("kpp,krr->kpr", f.params["row_cov"], f.params["col_cov"])
        for f in (mode, estimate)
    ]
    assert_allclose(*variances, rtol=0.06)
    xr.testing.assert_equal(mode.decode(), estimate.decode())


@pytest.mark.parametrize("times", ["shuffled", "one", "every other"])
def test_nor_does_it_where_changes_over_time_do_not_show_the_noise(times):
    y = two_states(apart=1e4).to_numpy()
    if times == "shuffled":
        y = np.random.default_rng(0).permutation(y.reshape(-1, 2, 3)).reshape(y.shape)
    elif times == "one":
        y = y.reshape(-1, 1, 2, 3)
    else:
        y[:, 1::2] = np.nan
    assert_allclose(fit(y, "EII-II", prior=mv.Prior()).params["row_cov"][:, 0, 0], 1, rtol=0.1)


def test_a_weight_of_the_users_stands_beside_a_cell_that_hardly_changes():
    y = two_states(n_units=10, n_times=6)
    y[..., 0, 0] = y[:, :1, 0, 0].to_numpy() + y[..., 0, 0] / 300
    own = mv.Prior(mean_weight=50, mean=y.mean(["unit", "time"]))
    modes = (fit(y, "EEI-EI", prior=prior).params for prior in (mv.Prior(mean_weight=50), own))
    xr.testing.assert_allclose(*modes, atol=1e-4)


def test_a_prior_that_sets_a_variance_is_pointed_out():
    y = two_states(apart=1e3)
    with pytest.warns(UserWarning, match="The prior, and not the data.*`volume_scale`"):
        fit(y, "EII-II", prior=mv.Prior(volume_scale=1e6))
    with warnings.catch_warnings(action="error"):
        fit(y, "EII-II", prior=mv.Prior(volume_scale=1))
