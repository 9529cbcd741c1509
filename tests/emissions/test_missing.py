"""The index of missing cells, and their conditional distribution, against plain NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pm_mvhmm.emissions.missing import conditional_variances
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.density import densities
from tests.models import random_params


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
@pytest.mark.parametrize(("count", "shape"), [(3, (2, 3)), (256, (2, 2)), (600, (3, 4))], ids=str)
def test_missing_cells_are_grouped_and_conditioned(count, shape, share):
    rng, params = np.random.default_rng(0), read_parameters(random_params(0, 2, *shape))
    y, mean = rng.normal(size=(count, *shape)), rng.normal(size=(count, 2, *shape))
    y[rng.random(y.shape) < share], y[1, 0, 0], y[1, 1, 1] = np.nan, np.nan, 0
    found, flat = densities(y, mean, params), y.reshape(count, -1)
    lacking, missing = np.isnan(flat) & ~np.isnan(flat).all(axis=1)[:, None], found.cells.missing

    assert_array_equal((missing.occasion, missing.cell), np.nonzero(lacking))
    assert_array_equal(np.sort(missing.incomplete), np.flatnonzero(lacking.any(axis=1)))
    groups = np.split(lacking[missing.incomplete], missing.pattern_start[1:-1])
    assert all((group == group[0]).all() for group in groups)
    assert len(groups) == len(np.unique(lacking[missing.incomplete], axis=0))

    variances = conditional_variances(found.cells, found.conditionals)
    for k, cov in enumerate(map(np.kron, params["row_cov"], params["col_cov"])):
        for n in missing.incomplete:
            hidden, centre, own = lacking[n], mean[n, k].ravel(), missing.occasion == n
            slopes = cov[hidden][:, ~hidden] @ np.linalg.inv(cov[~hidden][:, ~hidden])
            expected = centre[hidden] + slopes @ (flat[n] - centre)[~hidden]
            assert_allclose(found.conditionals.mean[k, own], expected, atol=1e-10)
            left = cov[hidden][:, hidden] - slopes @ cov[~hidden][:, hidden]
            assert_allclose(variances[k, own], left.diagonal())
