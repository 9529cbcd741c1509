"""The default prior follows the scale of each row and column in PyMC, as it does in ECM."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import two_states

SCALES = np.outer([1e-6, 1e6], [1e6, 1e-6, 1])


def cell_sds(params):
    return np.sqrt(np.einsum("...pp,...rr->...pr", params["row_cov"], params["col_cov"]))


def test_the_priors_draws_are_those_of_the_plain_panel_rescaled():
    y, sds = two_states(n_units=10), []
    for panel in (y, y * SCALES):
        model = mv.build_model(panel, 2, "VVI-VV")
        names = ["row_cov", "col_cov"]
        drawn = pm.draw([model[n] for n in names], 20, random_seed=0, mode="FAST_COMPILE")
        sds.append(cell_sds(dict(zip(names, drawn, strict=True))))
    assert_allclose(sds[1] / SCALES, sds[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("structure", "terms"),
    [("VVV-VI", {"lags": 1}), ("EEI-EE", {"lags": 1, "lag_form": "matrix"})],
    ids=str,
)
def test_find_map_climbs_to_ecms_mode(structure, terms):
    y = two_states(memory=0.5, n_units=15) * SCALES
    mode = mv.fit(y, 2, structure, prior=mv.Prior(), random_seed=0, **terms).params
    with mv.build_model(y, 2, structure, **terms) as model:
        start = {name: values + 0.1 for name, values in model.initial_point().items()}
        keyword = "start" if pm.__version__.startswith("5.") else "initvals"
        found = pm.find_MAP(**{keyword: start}, progressbar=False)
    assert_allclose(cell_sds(found), cell_sds(mode), rtol=2e-3)
    assert_allclose(found["mean"] / SCALES, mode["mean"] / SCALES, atol=2e-3)
