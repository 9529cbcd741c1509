"""The rule that turns draws into intervals, against textbook intervals, and in every plot."""

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from benchmarks.coverage import STUDIES, covered
from benchmarks.simulated import Scenario
from pm_mvhmm.panel.dims import PANEL_DIMS
from pm_mvhmm.results.intervals.leverage import Sample, leverage
from pm_mvhmm.results.projection import Projection
from tests.advice.following import warned
from tests.plots.looks import ends_of
from tests.resampling.test_bootstrap import KINDS, bootstrap, plain_fit
from tests.resampling.test_levels import NO_ERROR, panel

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_leverage_gives_the_degrees_of_freedom_of_one_and_of_two_samples():
    is_second = 1.0 * (np.arange(12) < 6)[:, None, None]
    found = leverage(
        Projection(np.ones((12, 5, 1)), is_second - 0.5, [False]), Sample.plain(np.arange(12) // 2)
    )
    assert_allclose([found.seen[0], found.df[0]], [[2 / 3] * 2, [4, 4]], rtol=1e-6)
    assert_allclose(found.by_time, [[1, 0]], atol=1e-6)
    alone = leverage(Projection(np.ones((8, 3, 1))), Sample.plain(np.arange(8)))
    assert_allclose([alone.seen.item(), alone.df.item()], [7 / 8, 7], rtol=1e-6)


def test_leverage_is_that_of_the_whole_hat_matrix():
    rng, clusters = np.random.default_rng(0), np.array([2, 0, 1, 2, 0, 2, 3])
    weights, x = rng.dirichlet([1, 1], (7, 4)), rng.normal(size=(7, 4, 2))
    found = leverage(Projection(weights, x, [True, False]), Sample.plain(clusters))
    own = np.eye(2) * np.ones((7, 4, 1, 1))
    shared = np.broadcast_to(x[..., None, 1:], (7, 4, 2, 1))
    design = np.concatenate([own, own * x[..., None, :1], shared], -1) * np.sqrt(weights)[..., None]
    influence = np.linalg.pinv(design.reshape(-1, 5))
    rest = np.eye(56) - design.reshape(-1, 5) @ influence
    rest *= np.equal.outer(*[clusters.repeat(8)] * 2)
    seen = np.diag(influence @ rest @ influence.T) / (influence**2).sum(axis=1)
    assert_allclose(found.seen, seen[[[0, 2, 4], [1, 3, 4]]], rtol=1e-6)


@pytest.mark.parametrize("n_units", [5, 8, 40])
def test_with_few_units_a_mean_has_students_interval(n_units):
    y = panel(n_units)
    fit, means = mv.fit(y, 1), y.mean(["time", "row", "col"]).values
    _, _, lower, upper = fit.summary(bootstrap(fit, 600)).loc["mean[0, 0, 0]"]
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    assert upper - lower == pytest.approx(expected.high - expected.low, rel=0.12)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("prior", [None, mv.Prior()], ids=["no prior", "prior"])
def test_a_move_that_never_occurs_may_have_three_over_its_chances(kind, prior):
    y = Scenario(30, 8, staying=1.0, distance=10.0).draw(0)
    fit = mv.fit(y, 2, "EII-II", prior=prior, random_seed=0)
    draws, chances = bootstrap(fit, 100, kind=kind), (fit.decode()[:, 1:] == 0).sum()
    if prior is None:
        with warned("no move from state 0 to state 1.*from `summary`"):
            fit.transition_probs(posterior=draws)
    table = fit.summary(draws)
    _, se, lower, upper = table.loc["transition[0, 1]"]
    assert lower == 0
    assert 2.9 < upper * chances < 3.7
    assert se > 0.5 / chances
    assert_allclose(table.loc["transition[0, 0]", ["upper", "lower"]], [1, 1 - upper])


def test_a_lag_in_a_short_series_is_corrected_by_about_kendalls_bias():
    fits = [Scenario(1, 25, (1, 1), n_states=1, lag_slope=0.5).fit(seed) for seed in range(6)]
    rows = [fit.summary(bootstrap(fit, 150, kind="parametric")).iloc[-1] for fit in fits]
    estimate, _, lower, upper = np.mean(rows, axis=0)
    assert (lower + upper) / 2 - estimate == pytest.approx((1 + 3 * estimate) / 24, rel=0.3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_lag_beside_unit_indicators_is_refused_until_one_of_them_goes(kind):
    y = Scenario(20, 8, (1, 1), n_states=1, lag_slope=0.8, unit_indicators=True).draw(0)
    fit = mv.fit(y, 1, lags=1, covariates=["id"])
    with warned("Nickell's bias"):
        draws = bootstrap(fit, 4, kind=kind)
    for refused in (
        fit.summary,
        lambda: fit.summary(draws),
        lambda: mv.plot_slopes(fit, posterior=draws),
    ):
        with pytest.raises(ValueError, match=r"Nickell's bias.*without the lags"):
            refused()
    assert len(mv.plot_slopes(fit, terms="lag 1")) == 1

    with_lag, with_levels = mv.fit(y, 1, lags=1), mv.fit(y, 1, covariates=["id"])
    assert with_lag.summary(bootstrap(with_lag, 20)).notna().all(axis=None)
    assert fit.params["lag_slope"].item() < 0.6 < with_lag.params["lag_slope"].item()
    with warned(NO_ERROR):
        assert with_levels.summary(bootstrap(with_levels, 10))["se"]["mean[0, 0, 0]"] > 0


def test_long_series_may_have_both_lags_and_indicators():
    fit = Scenario(6, 300, (1, 1), n_states=1, lag_slope=0.5, unit_indicators=True).fit(0)
    with warned(NO_ERROR):
        se = fit.summary(bootstrap(fit, 100))["se"].iloc[-1]
    assert se == pytest.approx(np.sqrt((1 - 0.5**2) / (6 * 299)), rel=0.7)  # It has 5 degrees.


def test_an_interval_that_excludes_its_estimate_says_why():
    fit = mv.fit(panel(60, 3), 1, covariates=["id"])
    draws = bootstrap(fit, 100)
    with warned(r"outside its interval for 'volume\[0\]'. The estimate is biased"):
        estimate, _, lower, upper = fit.summary(draws).loc["volume[0]"]
    assert estimate < lower
    assert np.sqrt(lower * upper) == pytest.approx(estimate * 3 / 2, rel=0.06)

    posterior = xr.Dataset(bootstrap(plain_fit()).posterior.data_vars)
    long_tailed = posterior["mean"] + 1e3 * (posterior["draw"] == 0)
    with warned("outside its interval for 'mean.* and 9 more.*the posterior's"):
        plain_fit().summary(posterior.assign(mean=long_tailed), level=0.8)


def test_the_plots_show_the_intervals_of_the_table():
    fit = Scenario(10, 15, staying=0.97, slope=0.5, lag_slope=0.5).fit(0)
    draws = bootstrap(fit, 60)
    table = fit.summary(draws, level=0.9)

    def ends(name, *shape):
        rows = table.filter(regex=rf"^{name}\[", axis=0)
        return rows[["lower", "upper"]].to_numpy().T.reshape(2, *shape)

    axes = [*mv.plot_means(fit, posterior=draws), *mv.plot_slopes(fit, posterior=draws)]
    by_row = [
        ends(name, 2, 2, 3)[:, :, row] for name in ("mean", "slope", "lag_slope") for row in (0, 1)
    ]
    for ax, expected in zip(axes, by_row, strict=True):
        assert_allclose([ends_of(each) for each in ax.collections], expected.swapaxes(0, 1))

    corners = mv.plot_transitions(fit, posterior=draws).collections[0].get_array()
    assert_allclose(corners.reshape(2, 2, 2), ends("transition", 2, 2))
    axes = mv.plot_covariances(fit, posterior=draws, correlation=False)
    for k in (0, 1):
        corners = axes[0, k].collections[0].get_array().reshape(2, 4)
        assert_allclose(corners[:, [0, 1, 3]], ends("row_cov", 2, 3)[:, k])


def test_a_plot_leaves_out_what_the_table_does():
    y = Scenario(20, 30, (1, 1), staying=0.6).draw(0)
    y = y.assign_coords(kind=("unit", ["z"] + ["a"] * 10 + ["b"] * 9))
    terms = {"covariates": ["kind"], "transition_covariates": ["kind"]}
    fit = mv.fit(y, 2, **terms, prior=mv.Prior(), random_seed=0)
    draws = bootstrap(fit)
    with warned("for 2 of the slopes"):
        axes = mv.plot_slopes(fit, posterior=draws)
    assert [len(ax.collections[0].get_segments()[0]) for ax in axes] == [2, 0]
    with warned("for 4 of the probabilities"):
        mv.plot_transitions(fit, covariate="kind", posterior=draws)[0].figure.canvas.draw()


def test_a_state_that_one_unit_holds_has_no_intervals_in_a_plot_either():
    values = np.random.default_rng(0).normal(size=(20, 30, 2, 2))
    values[0] += 20
    fit = mv.fit(xr.DataArray(values, dims=PANEL_DIMS), 2, prior=mv.Prior(), random_seed=0)
    with warned("State 1 rests on about 1 unit"):
        draws = bootstrap(fit)
    for plot in (mv.plot_means, mv.plot_covariances, mv.plot_transitions):
        with warned(NO_ERROR):
            np.ravel(plot(fit, posterior=draws))[0].figure.canvas.draw()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "least"),
    [
        ("shock", 90),
        ("shock-lag", 90),
        ("shock-moves", 88),
        ("clusters", 90),
        ("series", 87),
        ("few-units", 92),
    ],
)
def test_intervals_cover(study, least):
    panels = [covered(*STUDIES[study], 100, seed)["covered"] for seed in range(100)]
    for name in panels[0]:
        shares = [each[name] for each in panels]
        assert np.mean(shares) + 2 * stats.sem(shares) >= least, name


def test_a_prior_gives_no_interval_to_the_slope_of_a_move_that_never_occurs():
    scenario = Scenario(40, 8, distance=10.0, log_odds=0.1)
    params = scenario.params
    params["transition"][1] = [0, 1]
    x = {"x": scenario.draw(0)["x"].variable}
    y = mv.simulate(params, 40, 8, covariates=x, random_seed=0)["y"]
    fit = mv.fit(y, 2, "EII-II", transition_covariates=["x"], prior=mv.Prior(), random_seed=0)
    with warned(NO_ERROR + " units or moves"):
        table = fit.summary(bootstrap(fit, 20))
    assert table.index[table["se"].isna()].tolist() == ["transition_slope[x, 1, 0]"]


def test_the_interval_of_nu_reaches_the_bound_at_which_refits_pile_up():
    fits = [mv.fit(Scenario(30, 6, n_states=1).draw(seed), 1, emission="t") for seed in range(6)]
    piled_up = 0
    for fit in fits:
        draws = bootstrap(fit)
        if (draws.posterior["nu"] == 100).mean() > 0.1:
            piled_up += 1
            assert fit.summary(draws)["upper"]["nu[0]"] == pytest.approx(100)
    assert piled_up >= 3
