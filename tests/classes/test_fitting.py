"""Fitting classes: the iteration, the search, what cannot stand, and what is kept."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pm_mvhmm as mv
from pm_mvhmm.ecm.classes import blocks
from tests.classes.known import listed, truth
from tests.models import DATA, hide, simulate_with_covariates, with_logits, with_regression
from tests.oracles import in_each_class, scipy_log_likelihood

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* observed cells are left out", "ignore:.* known states come before"
)

PARAMS = truth(apart=1.5)


@pytest.fixture(scope="module")
def y():
    return mv.simulate(PARAMS, 60, 8, random_seed=0)["y"]


@pytest.fixture(scope="module")
def fit(y):
    return mv.fit(y, 2, n_classes=2, init=PARAMS)


def test_one_state_is_a_mixture_of_units():
    params = truth(0, 1, 2, shape=(1, 1))
    y = mv.simulate(params, 80, 4, random_seed=0)["y"]
    values = y.values[..., 0]

    def minus_log_likelihood(x):
        by_class = stats.norm.logpdf(values, x[:2], np.exp(x[2:4])).sum(axis=1)
        return -special.logsumexp(by_class + special.log_softmax([0, x[4]]), axis=1).sum()

    best = optimize.minimize(minus_log_likelihood, [values.mean() - 1, values.mean() + 1, 0, 0, 0])
    fit = mv.fit(y, 1, n_classes=2, random_seed=0, tol=1e-12)
    assert fit.n_parameters == 5
    assert_allclose(fit.log_likelihood, -best.fun, atol=1e-6)
    means = (fit.params["mean"] + fit.params["class_level"]).values.ravel()
    assert_allclose(means, np.sort(best.x[:2]), atol=1e-3)


def test_the_effects_average_zero_and_are_in_order(fit):
    params = fit.params
    assert_allclose(params["class_level"].dot(params["class_prob"]), 0, atol=1e-12)
    assert_allclose(np.log(params["class_scale"]).dot(params["class_prob"]), 0, atol=1e-12)
    assert (params["class_level"].sum(["row", "col"]).diff("unit_class") > 0).all()
    assert "2 classes" in repr(fit)


def test_icl_counts_the_entropy_of_classes_and_paths():
    params = truth(apart=0.4, spread=0.7)
    fit = mv.fit(
        mv.simulate(params, 30, 4, random_seed=0)["y"],
        2,
        n_classes=2,
        init=params,
        tol=0,
        max_iter=2,
    )
    entropy = sum(stats.entropy(special.softmax(j).ravel()) for _, j in listed(fit.y, fit.params))
    assert_allclose(fit.icl - fit.bic, 2 * entropy)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((2, 2), {"emission": "t", "lags": 1, "known_states": "known", "weights": "weight"}),
        ((2, 2), {"transition_covariates": ["income"], "initial_covariates": ["region"]}),
        ((2, 1), {"transition_covariates": ["cycle"], "prior": mv.Prior()}),
        ((12, 9), {"prior": mv.Prior()}),
    ],
)
@pytest.mark.filterwarnings("ignore")  # One step from far off leaves much to warn of.
def test_blocks_of_units_add_up_to_the_panel(shape, options, monkeypatch):
    params = truth(shape=shape, apart=0.3, spread=0.4)
    params = with_logits(
        params, 0, *(options.get(f"{n}_covariates", ()) for n in ("transition", "initial"))
    )
    drawn = simulate_with_covariates(with_regression(params, lags=options.get("lags", 0)), 53, 5, 0)
    y = hide(drawn["y"], 0.02).assign_coords(
        known=hide(drawn["state"], 0.8).variable, weight=("unit", np.linspace(0.5, 2, 53))
    )
    # These means are so far off that their step takes a further round of sums.
    far = params.assign(mean=params["mean"] + 5000, row_cov=params["row_cov"] * 1e10)
    for start, n_iter in ((params, 6), (far.drop_vars("class_scale"), 1)):
        fits, limits = [], {"init": start, "tol": 0, "max_iter": n_iter}
        for size in (10**6, 10):
            monkeypatch.setattr(blocks, "_OCCASIONS", size)
            monkeypatch.setattr(blocks, "_LARGE_OCCASIONS", size)
            fits.append(mv.fit(y, 2, "VEI-EI", n_classes=2, **limits, **options))
        assert_allclose(fits[0].trace, fits[1].trace, rtol=1e-9)
        assert_allclose(fits[0].icl, fits[1].icl, rtol=1e-9)
        xr.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-6, atol=1e-8)


def test_frequency_weights_are_repeated_units(y):
    counts = np.resize([1, 3, 0], len(y))
    options = {"n_classes": 2, "init": PARAMS, "prior": mv.Prior()}
    weighted = mv.fit(
        y.assign_coords(n=("unit", counts)), 2, weights="n", weight_kind="frequency", **options
    )
    repeated = mv.fit(y.values.repeat(counts, axis=0), 2, **options)
    xr.testing.assert_allclose(weighted.params, repeated.params, atol=1e-6)


def test_a_start_without_classes_finds_them(y, fit):
    plain = mv.fit(y, 2, init=PARAMS.drop_dims("unit_class"))
    assert_allclose(mv.fit(y, 2, n_classes=2, init=plain.params).bic, fit.bic, atol=1e-3)


@pytest.fixture(scope="module")
def selection(y):
    return mv.select(y, [1, 2, 3], "VVV-VV", n_classes=[1, 2, 3], random_seed=0, progressbar=False)


def test_a_selection_finds_the_states_and_the_classes(selection, fit):
    assert (selection.best.n_states, selection.best.n_classes) == (2, 2)
    assert_allclose(selection.best.bic, fit.bic, atol=1e-3)
    table = selection.table.query("status == 'converged'")
    gains = table.pivot(index="n_classes", columns="n_states", values="log_likelihood").diff()
    assert gains.min(axis=None) > -0.01
    assert selection.get(2, "VVV-VV", n_classes=1).n_classes == 1
    with pytest.raises(ValueError, match=r"several numbers of classes.*`n_classes`"):
        selection.get(2, "VVV-VV")


def test_a_selection_of_classes_is_saved_whole(selection, tmp_path):
    selection.save(tmp_path / "selection.nc")
    loaded = mv.load(tmp_path / "selection.nc")
    assert loaded.table.equals(selection.table)
    for n in (1, 2, 3):
        params = (each.get(2, "VVV-VV", n_classes=n).params for each in (loaded, selection))
        xr.testing.assert_identical(*params)


def test_the_sample_file_with_classes_opens():
    selection = mv.load(DATA / "format_5_classes.nc")
    assert sorted(selection.table["n_classes"]) == [1, 2, 3]
    for n_classes in (1, 2, 3):
        fit = selection.get(2, "EII-II", n_classes=n_classes)
        terms = [w + scipy_log_likelihood(fit.y, own) for w, own in in_each_class(fit.params)]
        assert_allclose(special.logsumexp(terms, axis=0).sum(), fit.log_likelihood)


def test_a_selection_warns_at_the_edge_of_its_classes(y):
    with pytest.warns(UserWarning, match=r"2 classes, the most .* widen `n_classes`"):
        mv.select(
            y, 2, "EEI-II", n_classes=[1, 2], search="paper", progressbar=False, random_seed=0
        )


@pytest.mark.parametrize("options", [{}, {"prior": mv.Prior()}, {"emission": "t"}])
def test_a_class_on_a_constant_unit_is_degenerate_and_names_it(y, options):
    y = y.assign_coords(unit=[f"u{at}" for at in range(len(y))]).copy()
    y[7] = y[7, 0]
    start = PARAMS.copy(deep=True)
    start["class_level"][0] = y[7, 0].values - start["mean"][0].values
    start["class_scale"][0] = 0.01
    with pytest.warns(UserWarning, match=r"degenerate.*closes in on unit 'u7'"):
        assert mv.fit(y, 2, n_classes=2, init=start, **options).bic == np.inf


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", ["seen once", "short, with a lag", "half constant, t"])
def test_a_prior_lets_no_class_win_by_fitting_one_unit_exactly(case, seed):
    shape, options = (20, 4 if "short" in case else 8, 2, 2), {"prior": mv.Prior()}
    noise = np.random.default_rng(seed).normal(size=shape)
    if case == "seen once":
        noise[0, 1:] = np.nan
    elif "lag" in case:
        options["lags"] = 1
    else:
        noise[0, :5], options["emission"] = 0, "t"
    n_states = 1 if "constant" in case else [1, 2]  # A second state would hold the repeats.
    best = mv.select(noise, n_states, "VVV-VV", n_classes=[1, 2], random_seed=0, **options).best
    assert (best.n_states, best.n_classes) == (1, 1)


@pytest.mark.parametrize("prior", [None, mv.Prior()])
def test_one_very_quiet_unit_can_be_a_class(prior):
    noise = np.random.default_rng(0).normal(size=(20, 12, 2, 2))
    noise[3] /= 100
    fit = mv.fit(noise, 1, n_classes=2, prior=prior, random_seed=0)
    assert fit.status == "converged"
    assert 0.5e4 < fit.params["class_scale"].max() / fit.params["class_scale"].min() < 2e4


@pytest.mark.parametrize("prior", [None, mv.Prior()])
def test_an_empty_class_is_degenerate(y, prior):
    start = PARAMS.assign(class_level=PARAMS["class_level"] * [[[0]], [[40]]])
    with pytest.warns(UserWarning, match=r"degenerate.*class.*without any unit.*fewer classes"):
        fit = mv.fit(y, 2, n_classes=2, init=start, prior=prior, tol=0, max_iter=1)
    assert fit.status == "degenerate"


def test_states_that_no_unit_leaves_cannot_be_told_from_classes():
    params = PARAMS.assign(transition=PARAMS["transition"].copy(data=np.eye(2)))
    y = mv.simulate(params, 60, 8, random_seed=0)["y"]
    with pytest.warns(UserWarning, match=r"No unit changes its state.*cannot be told apart"):
        mv.fit(y, 2, n_classes=2, init=PARAMS)


def test_equal_classes_are_reported(y):
    start = PARAMS.assign(class_level=0 * PARAMS["class_level"], class_scale=("unit_class", [1, 1]))
    with pytest.warns(UserWarning, match="Classes 0 and 1 are all but the same"):
        mv.fit(y, 2, n_classes=2, init=start)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_classes": 0}, "`n_classes` must be at least 1"),
        ({"n_classes": 2, "class_effects": []}, "`class_effects` must be one or both"),
        ({"n_classes": 2, "class_effects": ["mean"]}, "`class_effects` must be one or both"),
        ({"n_classes": 61}, "61 classes need as many observed units"),
        ({"n_classes": 3, "init": PARAMS}, "`init` has 2 classes, but `n_classes` is 3"),
        ({"n_classes": 2, "class_effects": "level", "init": PARAMS}, "`init` has `class_scale`"),
        ({"n_classes": 2, "init": PARAMS.drop_vars("class_prob")}, "lack `class_prob`"),
        ({"n_classes": 2, "init": PARAMS.assign(class_scale=-PARAMS["class_scale"])}, "above 0"),
    ],
)
def test_bad_arguments_are_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        mv.fit(y, 2, **options)


@pytest.mark.parametrize("kind", ["units", "parametric"])
def test_a_bootstrap_has_intervals_for_the_classes(fit, kind):
    draws = mv.bootstrap(fit, 60, kind=kind, random_seed=0, progressbar=False)
    table = fit.summary(draws).filter(like="class_", axis=0)
    assert len(table) == 2 + 2 * 4 + 2
    assert_allclose(table["se"].iloc[0], np.sqrt(fit.params["class_prob"].prod() / 60), rtol=0.3)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()

    swapped = draws.posterior["class_prob"].draw % 2 == 1
    group = xr.Dataset(
        {name: draws.posterior[name] for name in fit.params}, attrs=draws.posterior.attrs
    )
    other = group.isel(unit_class=[1, 0]).assign_coords(unit_class=[0, 1])
    mixed = group.where(~swapped, other).assign_attrs(group.attrs)
    xr.testing.assert_allclose(mv.relabel(mixed, fit), group)
    assert fit.summary(mixed).equals(fit.summary(group))
    xr.testing.assert_allclose(*(fit.class_probs(posterior=each) for each in (mixed, group)))


def test_the_ratio_test_takes_classes(y, fit):
    options = {"search": "paper", "random_seed": 0}
    smaller, larger = (mv.fit(y, 2, "EEI-II", n_classes=n, **options) for n in (1, 2))
    found = mv.likelihood_ratio_test(smaller, larger, 4, random_seed=0, progressbar=False)
    assert found.p_value == 1 / 5
    with pytest.raises(ValueError, match="it has 2 classes, against 1"):
        mv.likelihood_ratio_test(larger, smaller, 4)


def test_the_check_finds_what_classes_mend(y, fit):
    plain = mv.fit(y, 2, init=PARAMS.drop_dims("unit_class")).check().loc["unit_differences"]
    assert not plain["passed"]
    assert plain["advice"].startswith("Try n_classes=2 or more: units differ lastingly in level")
    assert fit.check().loc["unit_differences", "passed"]
    levels = mv.fit(y, 2, n_classes=2, class_effects="level", init=PARAMS.drop_vars("class_scale"))
    assert "class_effects=['level', 'scale']" in levels.check().loc["unit_differences", "advice"]
