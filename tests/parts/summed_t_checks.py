"""Run by `test_parts.py`, in a copy of the package that has `summed_t.py` among its families."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.models import hide, random_params
from tests.oracles import scipy_log_likelihood
from tests.results.known import fit_at

PARTS = xr.DataArray(
    np.random.default_rng(0).uniform(0.6, 2, (2, 2, 3)), dims=("state", "row", "col")
)
TRUTH = random_params().assign(parts_of_nu=PARTS)


def as_t(params):
    return params.assign(nu=params["parts_of_nu"].sum(["row", "col"])).drop_vars("parts_of_nu")


@pytest.fixture(scope="module")
def fit():
    y = hide(mv.simulate(TRUTH, 40, 6, random_seed=0)["y"], 0.1)
    return mv.fit(y, 2, emission="summed_t", init=TRUTH)


def test_it_draws_and_fits_as_the_t(fit):
    drawn = (mv.simulate(params, 5, 4, random_seed=0)["y"] for params in (TRUTH, as_t(TRUTH)))
    assert_allclose(*drawn)
    assert_allclose(fit.score(), scipy_log_likelihood(fit.y, as_t(fit.params)))
    assert_allclose(np.sort(fit.params["parts_of_nu"], None), np.sort(PARTS, None))
    assert fit.n_parameters == mv.fit(fit.y, 2, init=TRUTH).n_parameters + PARTS.size
    assert mv.fit(fit.y, 3, "EII-II", emission="summed_t", random_seed=0).status == "converged"


def test_its_results_are_the_ts(fit):
    t = fit_at(as_t(fit.params), fit.y)
    for name, arguments in {"residuals": (), "impute": (), "forecast": (2,)}.items():
        xr.testing.assert_allclose(*(getattr(each, name)(*arguments) for each in (fit, t)))
    assert_allclose(fit.check()["statistic"], t.check()["statistic"])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_is_saved_printed_and_resampled(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(mv.load(tmp_path / "fit.nc").params, fit.params)
    assert "summed_t" in repr(fit)
    table = fit.summary(mv.bootstrap(fit, 10, random_seed=0, progressbar=False))
    assert table.index.str.startswith("parts_of_nu").sum() == PARTS.size


def test_pymc_has_its_density_and_its_draws(fit):
    law = mv.MatrixNormalHMM.dist(**fit.params, n_times=6)
    assert_allclose(pm.logp(law, fit.y.to_numpy()).eval(), fit.score())
    t = mv.MatrixNormalHMM.dist(**as_t(fit.params), n_times=6)
    assert_allclose(pm.draw(law, random_seed=0), pm.draw(t, random_seed=0))
    model = mv.build_model(fit.y, 2, emission="summed_t")
    assert np.isfinite(model.compile_logp()(model.initial_point()))
