"""Every result averages over a unit's classes, given just the data that it may use."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pm_mvhmm as mv
from pm_mvhmm.results import evaluation
from pm_mvhmm.results.chain import expected_moves
from tests.classes.known import fit_at, listed, pair_probs, truth
from tests.models import hide, simulate_with_covariates, with_logits, with_regression
from tests.oracles import in_each_class, scipy_log_densities

pytestmark = pytest.mark.filterwarnings(
    "ignore:.* observed cells are left out", "ignore:.*degenerate", "ignore:No unit "
)

# So alike that few units are sure of their class.
PARAMS = truth(1, 3, 2, apart=0.4, spread=0.6)


@pytest.fixture(scope="module")
def fit():
    return fit_at(hide(mv.simulate(PARAMS, 40, 4, random_seed=0)["y"], 0.2), PARAMS)


@pytest.fixture(scope="module")
def units(fit):
    return list(listed(fit.y, PARAMS))


def pair_moments(params):
    """Return the mean and the covariance of each pair's cells, as (class, state, ...)."""
    models = [own for _, own in in_each_class(params)]
    means = np.array([own["mean"].to_numpy().reshape(own.sizes["state"], -1) for own in models])
    covs = [list(map(np.kron, own["row_cov"].values, own["col_cov"].values)) for own in models]
    return means, np.array(covs)


def predicted_pairs(y, t):
    """Return p(class, state at t | the times before), (unit, class, state)."""
    past = y[:, : t + 1].copy()
    past[:, t] = np.nan
    return np.array([pair_probs(*unit)[t] for unit in listed(past, PARAMS)])


def test_probabilities_are_sums_over_classes_and_paths(fit, units):
    pairs = np.array([pair_probs(*unit) for unit in units])
    assert_allclose(fit.state_probs(), pairs.sum(axis=2), atol=1e-12)
    assert_allclose(fit.class_probs(), pairs[:, 0].sum(axis=2), atol=1e-12)
    assert fit.class_probs().dims == ("unit", "unit_class")
    assert_array_equal(
        fit.to_dataframe()["unit_class"][::4], pairs[:, 0].sum(axis=2).argmax(axis=1)
    )


def test_the_filter_knows_the_class_only_from_the_past(fit):
    scores = []
    for t in range(4):
        so_far = list(listed(fit.y[:, : t + 1], PARAMS))
        filtered = [pair_probs(*unit)[t].sum(axis=0) for unit in so_far]
        assert_allclose(fit.state_probs(kind="filtered")[:, t], filtered, atol=1e-12)
        predicted = predicted_pairs(fit.y, t).sum(axis=1)
        assert_allclose(fit.state_probs(kind="predicted")[:, t], predicted, atol=1e-12)
        scores.append([special.logsumexp(joint) for _, joint in so_far])
    assert_allclose(fit.predictive_score().cumsum("time").T, scores)


def test_the_decoded_path_is_the_best_with_the_class_summed_out():
    params = truth(2, 2, 3, apart=0.8, spread=0.5, shape=(1, 1))
    fit = fit_at(mv.simulate(params, 150, 7, random_seed=0)["y"], params)
    units = list(listed(fit.y, params))
    best = np.array([paths[special.logsumexp(joint, axis=0).argmax()] for paths, joint in units])
    assert_array_equal(fit.decode(), best)
    with_best_class = [paths[joint.max(axis=0).argmax()] for paths, joint in units]
    assert (best != with_best_class).any()


def test_switches_are_counted_over_classes(fit, units):
    changes = [special.softmax(joint).sum(axis=0) @ (np.diff(paths) != 0) for paths, joint in units]
    is_seen = fit.y.notnull().any(["row", "col"]).to_numpy()
    expected = (changes * (is_seen[:, 1:] & is_seen[:, :-1])).sum(axis=0)
    assert_allclose(fit.switches()["expected"], expected)


def test_a_forecast_mixes_the_pairs(fit, units):
    (means, covs), found = pair_moments(PARAMS), fit.forecast(2, quantiles=[0.1])
    moves = np.linalg.matrix_power(PARAMS["transition"].to_numpy(), 2)
    probs = np.array([pair_probs(*unit)[-1] @ moves for unit in units])
    assert_allclose(found["state_probs"][:, 1], probs.sum(axis=1))
    assert_allclose(
        found["mean"][:, 1].values.reshape(40, -1), np.einsum("ugk,gkc->uc", probs, means)
    )
    low = found["quantiles"].values[0, :, 1, 0, 0, None, None]
    below = stats.norm.cdf(low, means[..., 0], np.sqrt(covs[..., 0, 0]))
    assert_allclose((probs * below).sum(axis=(1, 2)), 0.1, atol=1e-8)


def test_a_residual_is_placed_in_the_forecast_from_the_past(fit):
    (means, covs), values = pair_moments(PARAMS), fit.y.values[:, 2, 0, 0, None, None]
    below = stats.norm.cdf(values, means[..., 0], np.sqrt(covs[..., 0, 0]))
    expected = stats.norm.ppf((predicted_pairs(fit.y, 2) * below).sum(axis=(1, 2)))
    assert_allclose(fit.residuals()["cell"][:, 2, 0, 0], expected, atol=1e-8)


def test_imputations_and_outliers_mix_the_pairs(fit, units):
    (means, covs), imputed, outliers = pair_moments(PARAMS), fit.impute(), fit.outliers()
    for unit, t in np.ndindex(8, 4):
        cells, probs = fit.y.values[unit, t].ravel(), pair_probs(*units[unit])[t]
        seen = ~np.isnan(cells)
        errors = (cells - means)[..., seen, None]
        solved = np.linalg.solve(covs[..., seen, :][..., seen], errors)
        filled = means + (covs[..., seen] @ solved)[..., 0]
        assert_allclose(imputed["mean"].values[unit, t].ravel(), np.tensordot(probs, filled, 2))
        state = int(outliers["state"][unit, t])
        distance = np.average((errors * solved).sum(axis=(2, 3))[:, state], weights=probs[:, state])
        assert_allclose(outliers["distance"][unit, t], distance)


def test_gaps_in_lags_are_filled_over_the_classes():
    """With one state, a series in one class is one normal vector."""
    params = with_regression(truth(3, 1, 2, apart=1.5, shape=(1, 1)), lags=1)
    y = mv.simulate(params, 30, 6, random_seed=0)["y"]
    y[:, 3] = np.nan
    fit, values = fit_at(y, params, lags=1), y.values[..., 0, 0]
    slope, found, log_joint = params["lag_slope"].item(), [], []
    powers = np.tril(slope ** np.subtract.outer(range(5), range(5)).astype(float))
    for log_prob, own in in_each_class(params):
        mean = own["mean"].item() * powers.sum(axis=1) + values[:, :1] * slope * powers[:, 0]
        cov, seen = own["row_cov"].item() * powers @ powers.T, [0, 1, 3, 4]
        errors, of_seen = (values[:, 1:] - mean)[:, seen], cov[np.ix_(seen, seen)]
        found.append(mean[:, 2] + errors @ np.linalg.solve(of_seen, cov[seen, 2]))
        log_joint.append(log_prob + stats.multivariate_normal.logpdf(errors, cov=of_seen))
    expected = (special.softmax(log_joint, axis=0) * found).sum(axis=0)
    imputed = fit.impute().isel(time=3, row=0, col=0)
    assert abs((imputed["mean"] - expected) / imputed["sd"]).max() < 0.05


def test_a_first_matrix_is_imputed_from_its_class():
    """Given its class, a series is one normal vector. Its first value tells nothing more."""
    params = with_regression(truth(3, 1, 2, apart=3.0, shape=(1, 1)), lags=1)
    y = mv.simulate(params, 40, 4, random_seed=0)["y"]
    y[:10, :2] = np.nan
    fit, slope = fit_at(y, params, lags=1), params["lag_slope"].item()
    first, found, log_joint = fit._fitted.first_matrices, [], []
    weights = fit.class_probs() * xr.ones_like(y).where(y.notnull(), 0)
    starts = y.weighted(weights).mean(["unit", "time", "row", "col"]).values
    powers = np.tril(slope ** np.subtract.outer(range(4), range(4)).astype(float))
    for start, (log_prob, own) in zip(starts, in_each_class(params), strict=True):
        mean = powers @ [start, *3 * [own["mean"].item()]]
        cov = powers * [1 / first.precision.item(), *3 * [own["row_cov"].item()]] @ powers.T
        errors = y.values[:10, 2:, 0, 0] - mean[2:]
        found.append(mean[0] + errors @ np.linalg.solve(cov[2:, 2:], cov[2:, 0]))
        log_joint.append(log_prob + stats.multivariate_normal.logpdf(errors, cov=cov[2:, 2:]))
    expected = (special.softmax(log_joint, axis=0) * found).sum(axis=0)
    imputed = fit.impute().isel(unit=slice(10), time=0, row=0, col=0)
    assert abs((imputed["mean"] - expected) / imputed["sd"]).max() < 0.1
    assert np.ptp(expected) > imputed["sd"].min()


def test_new_units_and_batches_of_them_get_their_own_answers(monkeypatch):
    options = {"transition_covariates": ["income"], "covariates": ["cycle"], "chain_start": "entry"}
    params = with_logits(with_regression(PARAMS, covariates=["cycle"]), 0, ["income"])
    y = simulate_with_covariates(params, 12, 4, 0)["y"]
    y[::2, 0] = np.nan
    fit = fit_at(y, params, **options)
    calls = [fit.class_probs, fit.state_probs, fit.predictive_score, fit.decode]
    whole = [call() for call in calls]
    expected = [pair_probs(*unit)[0].sum(axis=1) for unit in listed(y, params, **options)]
    assert_allclose(whole[0], expected)
    moves = expected_moves(fit._fitted.evaluate())
    assert_allclose(moves.sum(), 12 * 3 - 6)
    monkeypatch.setattr(evaluation.batches, "__defaults__", (100,))
    assert_allclose(expected_moves(fit._fitted.evaluate()), moves)
    for call, own in zip(calls, whole, strict=True):
        xr.testing.assert_allclose(call(), own)
        xr.testing.assert_allclose(call(y[5:7]), own[5:7])


def test_a_simulation_has_its_classes():
    drawn = mv.simulate(PARAMS, 4000, 2, random_seed=0)
    assert_allclose(np.bincount(drawn["unit_class"]) / 4000, PARAMS["class_prob"], atol=0.03)
    for g, (_, own) in enumerate(in_each_class(PARAMS)):
        units = drawn.isel(unit=(drawn["unit_class"] == g).to_numpy())
        table = scipy_log_densities(units["y"], own)
        found = np.take_along_axis(table, units["state"].values[..., None], 2)
        peaks = scipy_log_densities(own["mean"].values[None], own)[0].diagonal()
        distances = 2 * (peaks[units["state"].values] - found[..., 0])
        assert stats.kstest(distances.ravel(), stats.chi2(4).cdf).pvalue > 1e-3


def test_one_class_is_the_plain_model(fit):
    one, plain = (
        mv.fit(fit.y, 2, "EII-II", search="paper", random_seed=0, **given)
        for given in ({"n_classes": 1, "class_effects": "scale"}, {})
    )
    xr.testing.assert_identical(one.params, plain.params)
    assert one.n_classes == 1
    assert_allclose(one.class_probs(), np.ones((40, 1)))


def test_shares_are_grouped_by_the_likeliest_class(fit):
    y = fit.y.assign_coords(kind=fit.class_probs().argmax("unit_class").variable)
    assert_allclose(fit.state_shares(by="unit_class"), fit.state_shares(y, by="kind"))
