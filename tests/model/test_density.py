import numpy as np
import pytest

from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.density import densities
from tests.models import EMISSIONS, random_panel, random_params
from tests.oracles import scipy_log_densities


@pytest.mark.parametrize("emission", EMISSIONS)
@pytest.mark.parametrize("missing", [0.0, 0.3, 0.8])
@pytest.mark.parametrize(("n_rows", "n_cols"), [(2, 3), (1, 1), (1, 4), (3, 1), (4, 3)])
def test_densities_are_scipys_marginals(emission, missing, n_rows, n_cols):
    model = {"n_states": 3, "n_rows": n_rows, "n_cols": n_cols, "emission": emission}
    params = random_params(**model)
    y = random_panel(n_units=29, n_times=10, missing=missing, **model).to_numpy()
    arrays = read_parameters(params)
    found = densities(y.reshape(-1, n_rows, n_cols), arrays["mean"][None], arrays).log_density
    expected = scipy_log_densities(y, params).reshape(-1, 3)
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)
