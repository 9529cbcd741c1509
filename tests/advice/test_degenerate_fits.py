"""Each remedy that a degenerate fit names gives a sound one, on simulated noise of sd 1."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from benchmarks.dirty_data import standard_deviations
from tests.advice.following import warned
from tests.models import two_states
from tests.short_chains import SHORT, without_compiling  # noqa: F401

DROP = r"y\.drop_sel\(row=\.\.\.\) or y\.drop_sel\(col=\.\.\.\)"
SHARE = "if it is real, fit normal states that share their covariances, as in 'EEE-EE'"


def fit(y, n_states=2, structure="VVV-VV", **options):
    return mv.fit(y, n_states, structure, random_seed=0, n_jobs=1, **options)


def select(y, n_states, structure):
    return mv.select(y, n_states, structure, random_seed=0, n_jobs=1, progressbar=False)


def assert_measures_the_noise(found, sd=1.0, rtol=0.25):
    assert found.status == "converged"
    assert_allclose(standard_deviations(found), sd, rtol=rtol)


def with_fill(y, share=0.1):
    """Put -4, which is too near the rest to be refused, in the whole of some matrices."""
    is_kept = np.random.default_rng(1).random((*y.shape[:2], 1, 1)) > share
    return y.where(np.broadcast_to(is_kept, y.shape), -4.0)


def with_outlier():
    y = two_states()
    y[0, 0] += 1000
    return y


@pytest.mark.parametrize(
    ("structure", "prior", "symptom"),
    [
        ("VII-II", None, "is degenerate"),
        ("VII-II", mv.Prior(), "Only the prior keeps a variance"),
        ("EII-II", None, "may only hold a fill value"),
    ],
)
def test_a_fill_value_is_made_nan(structure, prior, symptom):
    y = with_fill(two_states())
    with warned(f"{symptom}.* is -4 in .*make it NaN, with y.where"):
        fit(y, 3, structure, prior=prior)
    cured = fit(y.where(y != -4), 3, structure, prior=prior)
    assert cured.status == "converged"
    assert cured.params["mean"].min() > -3


def test_a_state_of_a_real_repeated_value_stands():
    y = with_fill(two_states())
    with warned("may only hold a fill value.*if it is real, the fit stands"):
        found = fit(y, 3, "EII-II")
    assert_measures_the_noise(found)
    assert_allclose(found.params["mean"].mean(["row", "col"]), [-4, 0, 3], atol=0.1)


@pytest.mark.parametrize(
    ("prior", "symptom"), [(None, "is degenerate"), (mv.Prior(), "Only the prior")]
)
def test_states_share_their_covariances_under_a_real_cap(prior, symptom):
    y = two_states().clip(max=2.0)
    with warned(f"{symptom}.* is 2 in .*{SHARE}"):
        fit(y, 3, prior=prior)
    # A state still gathers the capped matrices, but the others now measure its covariance.
    with warned("if it is real, the fit stands"):
        cured = fit(y, 3, "EEE-EE", prior=prior)
    assert cured.status == "converged"
    assert standard_deviations(cured).min() > 0.3


def test_a_heavy_tailed_peak_on_a_repeated_value_goes_either_way():
    y = with_fill(two_states(apart=0), share=0.6)
    with warned(f"No model could be fitted soundly.* is -4 in .*make it NaN.*{SHARE}"):
        mv.select(y, 1, "EII-II", emission="t", random_seed=0, progressbar=False)
    assert_measures_the_noise(fit(y.where(y != -4), 1, "EII-II", emission="t"))
    assert_measures_the_noise(fit(y, 1, "EEE-EE"), y.std(["unit", "time"]).mean())


def test_a_cell_that_only_marks_the_state_is_left_out():
    y = two_states()[..., :2].copy()
    y[..., 0, 0] = (two_states(apart=1) - two_states(apart=0))[..., 0, 0].round()
    with warned(f"row 0, col 0 is [01] in .*if it is real, leave out its row or column.*{DROP}"):
        fit(y, 2, "EEE-EE")
    for smaller in (y.drop_sel(row=0), y.drop_sel(col=0)):
        assert_measures_the_noise(fit(smaller, 2, "EEE-EE"))


def test_values_that_were_carried_forward_are_made_nan():
    y = two_states(memory=0.5)
    for t in range(2, y.sizes["time"], 3):
        y[::2, t] = y[::2, t - 1].to_numpy()
    with warned("is degenerate.*repeats its last value.*make it NaN"):
        fit(y, 3, "VII-II", lags=1)
    with warned("left out for a missing lag") as messages:
        cured = fit(y.where(y != y.shift(time=1)), 3, "VII-II", lags=1)
    assert (cured.status, len(messages)) == ("converged", 1)
    assert standard_deviations(cured).min() > 0.3


@pytest.mark.parametrize(
    ("cells", "values", "fault", "drops"),
    [
        (np.s_[..., 0, :], lambda y: 7, "row 0 is constant", [{"row": 0}]),
        (np.s_[..., 0], lambda y: 7, "col 0 is constant", [{"col": 0}]),
        (np.s_[..., 0, 0], lambda y: 7, "row 0, col 0 is constant", [{"row": 0}, {"col": 0}]),
        (np.s_[..., 1], lambda y: 2 * y[..., 0], "cols 0, 1 are linearly dependent", [{"col": 1}]),
    ],
    ids=["row", "col", "cell", "multiple"],
)
def test_a_row_or_column_that_says_nothing_is_left_out(cells, values, fault, drops):
    y = two_states()[..., :2].copy()
    y[cells] = values(y.to_numpy())
    with pytest.raises((UserWarning, ValueError), match=f"{fault}.*such a row or column.*{DROP}"):
        fit(y)
    for labels in drops:
        assert_measures_the_noise(fit(y.drop_sel(labels)))


def test_a_cell_that_another_determines_is_left_out():
    y = two_states()[..., :2].copy()
    y[..., 0, 0] = y[..., 1, 0].to_numpy()
    with warned(f"wider than the data.*If other cells determine one.*{DROP}"):
        fit(y, 2, "EEE-EE")
    for smaller in (y.drop_sel(row=0), y.drop_sel(col=0)):
        assert_measures_the_noise(fit(smaller, 2, "EEE-EE"))


def test_a_cell_in_other_units_is_put_on_the_common_scale():
    y = np.exp(two_states() / 10) * [[1, 1, 1], [1, 1e6, 1]]
    with warned(r"cannot follow the scale of the cell at row 1, col 1.*by logarithms or with y /"):
        fit(y)
    assert_measures_the_noise(fit(np.log(y)), 0.1)
    assert_measures_the_noise(fit(y / y.std(["unit", "time"])), 0.55, rtol=0.35)


def test_logarithms_are_not_advised_for_negative_values():
    with warned(r"cannot follow the scale.*on one scale, with y / y\.std"):
        fit(two_states() * [[1, 1, 1], [1, 1e6, 1]])


def test_a_state_on_an_outlier_gives_way_to_heavy_tails():
    y = with_outlier()
    with warned("is degenerate.*If the panel has outliers, try emission='t' with fewer states"):
        fit(y, 3)
    assert_measures_the_noise(fit(y, 2, emission="t"))


def test_a_model_that_asks_too_much_of_a_small_panel_has_three_remedies():
    y = two_states(n_units=5, n_times=4)
    with warned(r"is degenerate.*try prior=Prior\(\), a simpler structure or fewer states\.$"):
        fit(y, 4)
    assert fit(y, 4, prior=mv.Prior()).status == "converged"
    assert_measures_the_noise(fit(y, 4, "EII-II"))
    assert_measures_the_noise(fit(y, 2), rtol=0.7)


def test_one_state_is_not_told_to_become_fewer():
    y = two_states(n_units=1, n_times=2)
    with pytest.raises(ValueError, match=r"Too few.*Try prior=Prior\(\) or a simpler structure\.$"):
        fit(y, 1)
    assert fit(y, 1, prior=mv.Prior()).status == fit(y, 1, "EII-II").status == "converged"


@pytest.mark.parametrize(
    ("apart", "setting", "symptom"),
    [
        (3, {"volume_scale": 1e6}, "is degenerate"),
        (3, {"mean": 1e4}, "is degenerate"),
        (1000, {"volume_scale": 1e6}, "The prior, and not the data"),
        (100, {"mean": 3000}, "The prior, and not the data"),
        (1000, {"mean_weight": 1}, "The prior, and not the data"),
    ],
    ids=str,
)
def test_a_prior_on_the_wrong_scale_is_left_to_follow_the_data(apart, setting, symptom):
    y, (name,) = two_states(apart=apart), setting
    with warned(f"{symptom}.*Leave the prior's .*`{name}`.* at their defaults"):
        fit(y, 2, "EII-II", prior=mv.Prior(**setting))
    assert_measures_the_noise(fit(y, 2, "EII-II", prior=mv.Prior()))


def test_a_default_prior_that_widens_a_distant_state_gets_less_weight():
    y = with_outlier()
    with warned("The prior, and not the data.*a far smaller `mean_weight`"):
        fit(y, 3, prior=mv.Prior())
    assert_measures_the_noise(fit(y, 3, prior=mv.Prior(mean_weight=1e-6)), rtol=0.6)


def test_sampling_a_degenerate_fit_repeats_its_remedy():
    y = with_fill(two_states(n_units=10, n_times=6), share=0.3)
    with warned("is degenerate"):
        found = fit(y, 3, "VII-II")
    with warned("the posterior under a prior.*make it NaN"):
        mv.sample(found, random_seed=0, **SHORT | {"draws": 2, "tune": 2})


def test_the_table_says_what_keeps_more_states_from_being_fitted():
    y = with_fill(two_states())
    with warned("the most that could be fitted soundly.*`reason` in the table for those with more"):
        table = select(y, [1, 2, 3], "VII-II").table
    assert "make it NaN" in table.set_index("n_states")["reason"][3]
    assert_measures_the_noise(select(y.where(y != -4), [1, 2, 3], "VII-II").best)


def test_the_table_says_what_keeps_fewer_states_from_being_fitted():
    y = two_states(apart=0) + [[1000], [3]] * (two_states(apart=1) - two_states(apart=0))
    with warned("the fewest that could be fitted soundly.*`reason` .* those with fewer"):
        table = select(y, [1, 2, 3], "EII-II").table
    assert "cannot follow the scale" in table.set_index("n_states")["reason"][1]
