"""Codes for missing values are refused, and real values that look like them are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import pm_mvhmm as mv
from pm_mvhmm.panel import checks
from tests.models import SHARED_DATA, two_states

ONE_CELL = [(3, 2, 1, 0), (7, 5, 1, 0), (20, 0, 1, 0)]
THREE_CELLS = [(3, 2, 1, 0), (7, 5, 0, 1), (20, 0, 1, 2)]


def spoilt(values, places=ONE_CELL, y=None):
    y = two_states() + 10 if y is None else y.copy()
    y.values[*np.transpose(places)] = values
    return y


@pytest.mark.parametrize("places", [ONE_CELL, THREE_CELLS], ids=["one cell", "three cells"])
@pytest.mark.parametrize("fill", [-999, -99, 9999, -77.5])
def test_a_repeated_value_far_from_the_others_is_named(fill, places):
    y = spoilt(fill, places)
    with pytest.raises(ValueError, match=rf"y is {fill} at unit \d+, time \d.*\(3 such in all\)"):
        mv.select(y, [1, 2, 3], "EII-II", progressbar=False)
    assert mv.fit(y.where(~y.isin([fill])), 2, "EII-II").params["mean"].min() > 9


@pytest.mark.parametrize(
    ("y", "named"),
    [
        (spoilt([-99, -98, -99]), "-99"),
        (spoilt([-999, 9999, -99]), "-999"),
        (spoilt(-999, ONE_CELL[:1]), "-999"),
        (np.log(spoilt(9999)), "9.21"),
        (spoilt(99, y=two_states().round().clip(1, 5)), "99"),
        (two_states().where(two_states()["time"] > 7, -999), "-999"),
        (
            spoilt([-9, -8, -7, -1] * 2, [(u, 0, 0, 0) for u in range(8)], two_states() + 1e3),
            "-9 or -8 or -7 or -1",
        ),
    ],
    ids=[
        "two codes",
        "both ends",
        "once",
        "after a log",
        "among scores",
        "most values",
        "a survey's",
    ],
)
def test_other_kinds_of_fill_are_refused(y, named):
    with pytest.raises(ValueError, match=f"y is {named}.*fill value"):
        mv.fit(y, 2)


def test_every_way_in_refuses_them():
    y = two_states() + 10
    fit = mv.fit(y, 2, "EII-II", lags=1, random_seed=0)
    history = spoilt(-999, [(0, 11, 0, 0)], y)[:1, -2:]
    assert fit.outliers(history)["outlier"].all()
    for call in (
        lambda: fit.forecast(1, history),
        lambda: mv.posterior_state_probs(fit.to_arviz(), history),
        lambda: mv.build_model(spoilt(-999), 2),
    ):
        with pytest.raises(ValueError, match="y is -999 at"):
            call()


@pytest.mark.parametrize("argument", ["covariates", "transition_covariates"])
def test_a_code_in_a_covariate_is_refused_but_a_dose_of_0_is_not(argument):
    y = two_states()
    x = 100 + np.random.default_rng(1).normal(size=40)
    is_odd = np.arange(40) % 4 == 1
    with pytest.raises(ValueError, match="'x' is -999 at unit 1, far from"):
        mv.fit(y.assign_coords(x=("unit", np.where(is_odd, -999, x))), 2, **{argument: "x"})
    dosed = y.assign_coords(x=("unit", np.where(is_odd, 0, x)))
    fit = mv.fit(dosed, 2, "EII-II", **{argument: "x"}, random_seed=0)
    assert fit.status == "converged"
    with pytest.raises(ValueError, match="'x' is -9999 at unit 0"):
        fit.score(dosed[:1].assign_coords(x=("unit", [-9999])))
    with pytest.raises(ValueError, match="'x' is -9999, far from"):
        fit.forecast(1, covariates={"x": -9999})


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_states_a_million_standard_deviations_apart_still_fit(decimals):
    fit = mv.fit(two_states(apart=1e6).round(decimals), 2, "EII-II", random_seed=0)
    assert fit.status == "converged"
    assert_allclose(fit.params["mean"].mean(["row", "col"]), [0, 1e6], atol=0.2)
    assert_allclose(fit.params["row_cov"][:, 0, 0], 1, rtol=0.15)


def test_outliers_and_heavy_tailed_counts_are_no_fill():
    rng = np.random.default_rng(0)
    lone = two_states()
    lone[0, -1] = 100
    counts = (rng.zipf(2.5, (200, 12, 2, 3)), rng.poisson(0.02, (200, 12, 2, 3)))
    counts[1][0, 0, 0, 0] = counts[1][1, 0, 1, 1] = 9
    for y in (lone, rng.standard_cauchy((200, 12, 2, 3)).round(), *counts):
        assert checks.as_fittable_panel(y).shape == y.shape


@pytest.mark.skipif(not SHARED_DATA.exists(), reason="other people's data")
@pytest.mark.filterwarnings("ignore")
def test_no_real_panel_is_refused():
    paths = [path for path in SHARED_DATA.glob("*.csv") if "truth" not in path.name]
    assert len(paths) >= 13
    for path in paths:
        y = mv.read_panel(path, unit=0, time=1, row=2, col=3, value=4)
        clipped = logit((y / 100).clip(1e-4, 1 - 1e-4))
        for each in (y, np.log(y), np.log1p(y), y**0.5, logit(y / 100), clipped, y.diff("time")):
            each = each.where(np.isfinite(each))
            if each.count(["unit", "time"]).all() and (each is not clipped or y.min() >= 0):
                assert checks.as_fittable_panel(each).shape == each.shape
