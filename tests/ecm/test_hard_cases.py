"""Small panels of the kinds that break mixture and hidden Markov libraries."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pm_mvhmm as mv
from tests.models import EMISSIONS, random_panel, random_params
from tests.oracles import scipy_log_likelihood

SOUND = ["converged", "max_iter"]
BOTH_PRIORS = pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["ML", "MAP"])

pytestmark = pytest.mark.filterwarnings("ignore:The best model has")


def select(y, n_states, structures="all", **options):
    return mv.select(y, n_states, structures, random_seed=0, progressbar=False, **options)


def noise(seed=0, shape=(20, 10, 2, 3)):
    return np.random.default_rng(seed).normal(size=shape)


@BOTH_PRIORS
@pytest.mark.parametrize(
    ("shift", "scale"), [(1e8, 1), (0, 1e-8), (0, 1e8), (0, 1e-140), (0, 1e140)]
)
def test_the_units_of_the_data_change_nothing(shift, scale, prior):
    y = random_panel()
    plain, moved = (mv.fit(data, 2, prior=prior, random_seed=0) for data in (y, shift + scale * y))
    assert moved.status == "converged"
    np.testing.assert_array_equal(moved.decode(), plain.decode())
    np.testing.assert_allclose(
        (moved.params["mean"] - shift) / scale, plain.params["mean"], atol=1e-4
    )
    np.testing.assert_allclose(
        moved.params["row_cov"] / scale**2, plain.params["row_cov"], atol=1e-3
    )
    expected = plain.log_likelihood - y.size * np.log(scale)
    assert moved.log_likelihood == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_variances_beyond_floats_are_refused(scale):
    with pytest.raises(ValueError, match="Rescale"):
        mv.fit(scale * random_panel(), 2)


@pytest.mark.parametrize("dtype", [np.float32, np.int32])
def test_other_number_types_give_the_same_fit(dtype):
    y = (100 * random_panel()).astype(dtype)
    fit, as_floats = (mv.fit(data, 2, random_seed=0) for data in (y, y.astype(float)))
    xr.testing.assert_identical(fit.params, as_floats.params)


@pytest.mark.parametrize("search", ["thorough", "paper"])
@pytest.mark.parametrize("gap", [1e6, 1e9])
def test_states_far_apart_have_accurate_covariances(gap, search):
    y = noise()
    near = y.copy()
    y[10:] += gap
    near[10:] = y[10:] - gap
    fit = mv.fit(y, 2, search=search, random_seed=0)
    for state, half in enumerate([near[:10], near[10:]]):
        alone = mv.fit(half, 1).params
        for name in ("row_cov", "col_cov"):
            np.testing.assert_allclose(fit.params[name][state], alone[name][0], atol=1e-4)


@BOTH_PRIORS
def test_an_outlier_at_the_last_time_leaves_valid_transitions(prior):
    y = random_panel()
    y[0, -1] += 100
    selection = select(y, 3, ["EII-II", "EEE-EE", "VVV-VV"], prior=prior)
    for row in selection.table.itertuples():
        transition = selection.get(3, row.structure).params["transition"].values
        assert (transition >= 0).all()
        np.testing.assert_allclose(transition.sum(axis=1), 1)
    assert selection.best.status == "converged"


def test_a_collapsed_fit_is_marked_and_cannot_win():
    y = noise()
    y[:3] = 3 + y[0, 0]
    start = mv.fit(y, 2, "EII-II", random_seed=0).params
    with pytest.warns(UserWarning, match="degenerate.*singular.*share their covariances"):
        collapsed = mv.fit(y, 2, "VII-II", init=start)
    assert (collapsed.status, collapsed.bic) == ("degenerate", np.inf)

    selection = select(y, [1, 2, 3], "??[IV]-[IV][IV]")
    assert "degenerate" in set(selection.table["status"])
    assert np.linalg.eigvalsh(selection.best.params["row_cov"]).min() > 0.05


def test_a_prior_keeps_every_covariance_positive_definite():
    y = noise()
    y[:3] = 3 + y[0, 0]
    with pytest.warns(UserWarning, match="Only the prior"):
        selection = select(y, 3, prior=mv.Prior(), search="paper")
    assert set(selection.table["status"]) == {"converged"}
    for structure in mv.STRUCTURES:
        assert np.linalg.eigvalsh(selection.get(3, structure).params["row_cov"]).min() > 1e-5


def test_a_prior_allows_three_states_on_nine_matrices():
    selection = select(noise(shape=(3, 3, 2, 3)), 3, prior=mv.Prior())
    assert set(selection.table["status"]) == {"converged"}


def labelled(values):
    coords = {"row": ["men", "women", "total"], "col": ["young", "old"]}
    return xr.DataArray(values, coords, ("unit", "time", "row", "col"))


@pytest.mark.parametrize("search", ["thorough", "paper"])
def test_a_constant_row_is_named(search):
    y = labelled(random_panel(n_rows=3, n_cols=2).values)
    y[:, :, 1] = 7.0
    table = select(y, 2, search=search).table
    spherical = table["structure"].str[1] == "I"
    assert table["status"][spherical].isin(SOUND).all()
    assert table["reason"][~spherical].str.contains("row 'women' is constant").all()
    with pytest.raises(ValueError, match="row 'women' is constant"):
        mv.fit(y, 2, search=search)


def test_a_constant_cell_is_named_wherever_it_matters():
    # One cell of a 3×2 matrix is too little for any structure to collapse on. Two of a column are.
    y = labelled(random_panel(n_rows=3, n_cols=2).values)
    y[:, :, 1, 0] = 7.0
    assert select(y, 2).table["status"].isin(SOUND).all()
    y[:, :, 2, 0] = 7.0
    table = select(y, 2).table
    sound, spherical = table["status"].isin(SOUND), table["structure"].str.contains("II")
    assert sound[spherical].all()
    assert not sound[~spherical].any()
    assert table["reason"][~sound].str.contains("row 'women', col 'young' is constant").all()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_total_is_named(dtype):
    y = labelled(random_panel(n_rows=3, n_cols=2).values)
    y[:, :, 2] = y[:, :, 0] + y[:, :, 1]
    table = select(y.astype(dtype), 2).table
    diagonal = table["structure"].str[2] == "I"
    assert table["status"][diagonal].isin(SOUND).all()
    assert table["reason"][~diagonal].str.contains("'women', 'total' are linearly dependent").all()


def test_a_constant_panel_is_refused():
    with pytest.raises(ValueError, match="constant"):
        mv.fit(np.ones((5, 4, 2, 3)), 1)


@pytest.mark.parametrize("n_states", [1, 2])
def test_too_few_matrices_are_refused_with_a_remedy(n_states):
    with pytest.raises(ValueError, match=r"Too few observations.*10×2.*Prior\(\)"):
        mv.fit(noise(shape=(2, 2, 10, 2)), n_states)


@BOTH_PRIORS
def test_more_states_than_observations_are_refused(prior):
    y = noise(shape=(2, 2, 2, 3))
    with pytest.raises(ValueError, match=r"5 states.*has 4.*fewer states"):
        mv.fit(y, 5, "EII-II", prior=prior)
    table = select(y, [1, 5], "EII-II", prior=prior).table
    assert table["status"].tolist() == ["converged", "failed"]


@pytest.mark.parametrize("search", ["thorough", "paper"])
def test_running_out_of_iterations_is_said(search):
    with pytest.warns(UserWarning, match="max_iter=2"):
        fit = mv.fit(random_panel(), 2, max_iter=2, search=search, random_seed=0)
    assert (fit.status, fit.n_iter) == ("max_iter", 2)


@pytest.mark.parametrize("options", [{"search": "paper"}, {}, {"init": random_params()}])
def test_no_tolerance_means_exactly_max_iter(options):
    fit = mv.fit(random_panel(), 2, tol=0, max_iter=70, random_seed=0, **options)
    assert (fit.status, fit.n_iter, len(fit.trace)) == ("max_iter", 70, 70)


@pytest.mark.parametrize("emission", EMISSIONS)
def test_on_pure_noise_the_result_belongs_to_its_parameters(emission):
    y = noise()
    with warnings.catch_warnings(action="ignore"):
        fit = mv.fit(y, 4, emission=emission, max_iter=60, random_seed=0)
    assert fit.log_likelihood == pytest.approx(scipy_log_likelihood(y, fit.params).sum(), abs=1e-7)
    assert fit.trace[-1] == pytest.approx(fit.log_likelihood, abs=1e-9)
    assert (np.diff(fit.params["mean"].mean(["row", "col"])) > 0).all()


def test_all_codes_are_one_model_for_scalars_in_one_state():
    y = noise(shape=(20, 10, 1, 1))
    table = select(y, 1).table
    assert len(table) == 98
    assert table["bic"].nunique() == table["log_likelihood"].nunique() == 1
    assert table["log_likelihood"][0] == pytest.approx(
        stats.norm(y.mean(), y.std()).logpdf(y).sum()
    )


@pytest.mark.parametrize("shape", [(200, 1, 2, 3), (1, 200, 2, 3), (20, 10, 1, 3), (20, 10, 3, 1)])
def test_axes_of_length_one(shape):
    n_units, n_times, n_rows, n_cols = shape
    truth = random_params(n_rows=n_rows, n_cols=n_cols)
    y = mv.simulate(truth, n_units, n_times, random_seed=0)["y"]
    fit = mv.fit(y, 2, random_seed=0)
    assert fit.log_likelihood == pytest.approx(scipy_log_likelihood(y, fit.params).sum())
    assert fit.log_likelihood > scipy_log_likelihood(y, truth).sum()


def test_large_matrices():
    model = {"n_rows": 40, "n_cols": 40, "spread": 0.2}
    y = random_panel(0, 6, 5, **model)
    fit = mv.fit(y, 2, init=random_params(**model), tol=0, max_iter=2)
    np.testing.assert_allclose(fit.state_probs().sum("state"), 1)
    assert fit.log_likelihood == pytest.approx(float(fit.score().sum()))


def test_trailing_missing_times_and_empty_units_change_nothing():
    y = random_panel().values
    y[:5, 4:] = y[5, 1:] = np.nan
    padded = np.pad(y, [(0, 3), (0, 4), (0, 0), (0, 0)], constant_values=np.nan)
    fit, same = (mv.fit(data, 2, init=random_params()) for data in (y, padded))
    xr.testing.assert_allclose(fit.params, same.params)
    assert fit.bic == pytest.approx(same.bic)
    assert fit.log_likelihood == pytest.approx(scipy_log_likelihood(y, fit.params).sum())
