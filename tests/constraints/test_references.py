"""Fits of a simulated panel by hmmTMB, depmixS4 and LMest."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import DATA, as_dataset, reference_panel

FITS = {each["name"]: each for each in json.loads((DATA / "constrained_fits.json").read_text())}
BEST = [name for name in FITS if "local" not in name]


@cache
def panel():
    y = reference_panel("sim_chain")
    known = pd.read_csv(DATA / "sim_chain_known.csv").set_index(["unit", "time"])["state"]
    weights = pd.read_csv(DATA / "sim_chain_weights.csv").set_index("unit")
    return y.assign_coords(known=known.to_xarray().reindex_like(y), **weights.to_xarray())


def options_of(reference):
    allowed = np.ones((3, 3), bool)
    allowed[*np.array(reference["forbidden"], int).reshape(-1, 2).T] = False
    return {
        "structure": reference["structure"],
        "allowed_moves": allowed,
        "known_states": "known" if reference["known_states"] else None,
        "chain_start": "stationary" if reference["stationary"] else "panel",
        "weights": reference["weights"],
        "weight_kind": "frequency",
    }


@pytest.mark.parametrize("name", FITS)
def test_the_likelihood_at_their_estimate(name):
    reference = FITS[name]
    given = dict(reference["params"])
    covs = {"row_cov": given.pop("cov"), "col_cov": np.ones((3, 1, 1))}
    start = as_dataset(**given | {"mean": np.array(given["mean"])[..., None]}, **covs)
    fit = mv.fit(panel(), 3, **options_of(reference), init=start, tol=0, max_iter=1)
    assert_allclose(fit.log_likelihood, reference["log_likelihood"], rtol=0, atol=1e-6)
    assert fit.n_parameters == reference["n_parameters"]


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 10))]
)
@pytest.mark.parametrize("name", BEST)
def test_the_search_reaches_their_optimum(name, seed):
    reference = FITS[name]
    fit = mv.fit(panel(), 3, **options_of(reference), random_seed=seed)
    assert_allclose(fit.log_likelihood, reference["log_likelihood"], rtol=0, atol=0.01)
    if name in ("known", "forbidden"):  # The numbers then have a meaning.
        assert_allclose(fit.params["mean"][1, :, 0], reference["params"]["mean"][1], atol=0.01)
