"""The tiled products of large matrices, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pm_mvhmm as mv
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.density import densities
from pm_mvhmm.results.evaluation import Evaluation
from tests.models import hide, random_params

SHAPES = [(11, 10), (9, 13), (1, 101), (34, 31)]


@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_densities_are_those_of_the_observed_cells(shape, missing):
    rng, params = np.random.default_rng(0), read_parameters(random_params(0, 2, *shape))
    y, mean = rng.normal(size=(170, *shape)), rng.normal(size=(170, 2, *shape))
    y[rng.random(y.shape) < missing], y[3] = np.nan, np.nan
    found = densities(y, mean, params).log_density
    assert (found[3] == 0).all()
    for n, k in [(0, 0), (17, 1), (169, 1)]:
        seen, cov = ~np.isnan(y[n].ravel()), np.kron(params["row_cov"][k], params["col_cov"][k])
        normal = stats.multivariate_normal(mean[n, k].ravel()[seen], cov[seen][:, seen])
        assert_allclose(found[n, k], normal.logpdf(y[n].ravel()[seen]), rtol=1e-9)


def plain_update(y, probs, params):
    """Return one state's Σ ⊗ Ψ after an iteration, from the moments of whole vectors."""
    (n_rows, n_cols), flat = y.shape[1:], y.reshape(len(y), -1).copy()
    mean, cov = params["mean"].ravel(), np.kron(params["row_cov"], params["col_cov"])
    second = np.zeros(cov.shape)
    for values, prob in zip(flat, probs, strict=True):
        if (gap := np.isnan(values)).any():
            slopes = np.linalg.solve(cov[~gap][:, ~gap], cov[~gap][:, gap]).T
            values[gap] = mean[gap] + slopes @ (values - mean)[~gap]
            second[np.ix_(gap, gap)] += prob * (cov[gap][:, gap] - slopes @ cov[~gap][:, gap])
    flat -= np.average(flat, axis=0, weights=probs)
    second = (second + flat.T * probs @ flat).reshape(n_rows, n_cols, n_rows, n_cols) / probs.sum()
    rows = np.einsum("prqs,rs->pq", second, np.linalg.inv(params["col_cov"])) / n_cols
    cols = np.einsum("prqs,pq->rs", second, np.linalg.inv(rows))
    return np.kron(rows, cols / np.linalg.det(cols) ** (1 / n_cols))


@pytest.mark.filterwarnings("ignore:.*(converge|max_iter)")
@pytest.mark.parametrize("missing", [0, 0.05])
@pytest.mark.parametrize("shape", SHAPES[:2], ids=str)
@pytest.mark.parametrize("is_certain", [True, False])
def test_an_iteration_updates_the_covariances_by_both_scatters(shape, missing, is_certain):
    params = random_params(0, 2, *shape, spread=5.0 if is_certain else 0.05)
    params["mean"][1] += 0.1 - (params["mean"][1].mean() - params["mean"][0].mean())  # in order
    for name in () if is_certain else ("row_cov", "col_cov"):
        params[name][1] = params[name][0]
    y = hide(mv.simulate(params, 19, 9, random_seed=0)["y"], missing)
    fit = mv.fit(y, 2, "VVV-VV", init=params, max_iter=1)
    matrices = y.to_numpy().reshape(-1, *shape)
    probs = Evaluation(y, read_parameters(params)).smooth()[1].reshape(-1, 2)
    assert (probs == 0).any() == is_certain
    for k in range(2):
        own = {name: params[name][k].to_numpy() for name in ("mean", "row_cov", "col_cov")}
        found = np.kron(*(fit.params[name][k].to_numpy() for name in ("row_cov", "col_cov")))
        assert_allclose(found, plain_update(matrices, probs[:, k], own), atol=1e-9)
