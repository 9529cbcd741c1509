"""`sample`, and what ArviZ and PyMC can do with its result."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_mvhmm as mv
from pm_mvhmm.bayes.sampling import model_at
from pm_mvhmm.model.datasets import read_parameters
from pm_mvhmm.model.families.student import NU
from pm_mvhmm.model.zeros import mark_as_estimated
from pm_mvhmm.support.versions import arviz_groups
from tests.models import hide, random_panel, random_params, reference_panel
from tests.oracles import scipy_log_likelihood

pytestmark = [
    pytest.mark.filterwarnings("error:Numba will use object mode"),
    pytest.mark.filterwarnings("ignore:invalid value encountered:RuntimeWarning"),
]

SHORT = {"draws": 60, "tune": 40, "chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}


@pytest.fixture(scope="module")
def fit():
    """A maximum-likelihood fit with zeros in its chain, missing cells and awkward labels."""
    params = random_params()
    params["initial"][:], params["transition"][:] = [1, 0], [[0.7, 0.3], [0, 1]]
    y = hide(mv.simulate(params, 20, 10, random_seed=0)["y"], 0.1)
    fitted = mv.fit(y, 2, "VEV-EE", init=params)
    assert (fitted.params["transition"] == 0).any()
    labels = {
        "unit": [f"Forlì {n}" for n in range(20)],
        "time": pd.period_range("2001Q1", periods=10, freq="Q"),
        "row": ["F", "M"],
        "col": pd.interval_range(0, 3),
    }
    init = fitted.params.drop_vars(["row", "col", "row_aux", "col_aux"])
    mark_as_estimated(init)  # Zeros that are fixed cannot be sampled.
    found = mv.fit(y.assign_coords(labels), 2, "VEV-EE", init=init)
    assert (found.params["transition"] == 0).any()
    return found


@pytest.fixture(scope="module")
def idata(fit):
    return mv.sample(fit, **SHORT)


def assert_near_the_fit(idata, fit):
    for name in ("mean", "row_cov", "col_cov"):
        draws = idata.posterior[name].to_numpy()
        gap = abs(draws.mean(axis=(0, 1)) - fit.params[name].to_numpy())
        assert (gap <= 1.5 * draws.std(axis=(0, 1)) + 1e-6).all(), name
    # Draws that ignored the data would be wide enough to pass the check above.
    assert idata.posterior["mean"].std(["chain", "draw"]).max() < fit.y.std() / 4


def test_the_posterior_has_the_variables_and_labels_of_the_fit(idata, fit):
    assert {name: v.dims[2:] for name, v in idata.posterior.data_vars.items()} == {
        name: v.dims for name, v in fit.params.items()
    }
    assert_array_equal(idata.posterior["row_aux"], ["F", "M"])
    assert_array_equal(idata.observed_data["y"], fit.y)
    assert_near_the_fit(idata, fit)
    assert (idata.posterior["transition"] > 0).all()
    assert "mean[1, M, (0, 1]]" in az.summary(idata).index


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_the_likelihood_has_one_term_for_each_unit(idata, fit):
    by_unit = idata.log_likelihood["y"]
    assert_array_equal(by_unit["unit"], fit.y["unit"])
    draw = arviz_groups(idata)["posterior"].isel(chain=1, draw=7)
    assert_allclose(by_unit[1, 7], scipy_log_likelihood(fit.y, draw))
    assert az.loo(idata).n_data_points == 20
    assert len(az.compare({"one": idata, "same": idata})) == 2


def test_it_saves_to_netcdf(idata, tmp_path):
    idata.to_netcdf(tmp_path / "posterior.nc")
    loaded = arviz_groups(az.from_netcdf(tmp_path / "posterior.nc"))
    for name, group in arviz_groups(idata).items():
        xr.testing.assert_equal(loaded[name], group)


def test_it_goes_back_into_the_model(idata, fit):
    with mv.build_model(fit.y, 2, "VEV-EE"):
        replicas = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
        again = pm.compute_log_likelihood(idata, extend_inferencedata=False, progressbar=False)
    replicas = replicas.posterior_predictive["y"].to_numpy()
    assert_allclose(replicas.mean(axis=(0, 1, 2, 3)), fit.y.mean(["unit", "time"]), atol=0.3)
    assert_allclose(replicas.std(axis=(0, 1, 2, 3)), fit.y.std(["unit", "time"]), rtol=0.2)
    assert_allclose(again["y"], idata.log_likelihood["y"])
    for y in (None, fit.y.isel(col=[2, 0, 1])):
        assert (
            abs(mv.posterior_state_probs(idata, y).to_numpy() - fit.state_probs().to_numpy()).mean()
            < 0.02
        )


def test_an_interrupted_run_keeps_the_draws_that_all_its_chains_have(idata, fit, monkeypatch):
    groups = arviz_groups(idata)
    posterior = groups["posterior"].drop_vars(["row", "col", "row_aux", "col_aux"])
    reached = xr.DataArray([50, 30, 0], dims="chain")
    groups = {"posterior": posterior, "sample_stats": groups["sample_stats"][["lp"]]}
    padded = {
        name: group.reindex(chain=range(3)).where(group["draw"] < reached)
        for name, group in groups.items()
    }
    monkeypatch.setattr(pm, "sample", lambda **_: xr.DataTree.from_dict(padded))
    kept = mv.sample(fit, compute_convergence_checks=False)
    assert_allclose(kept.log_likelihood["y"], idata.log_likelihood["y"][:, :30])


def test_chains_with_swapped_labels_are_aligned_on_whole_matrices():
    params = random_params()
    params["mean"][0], params["mean"][1] = 0, 5
    params["mean"][1, 0, 0], params["transition"][:] = 0, [[0.9, 0.1], [0.4, 0.6]]
    fit = mv.fit(mv.simulate(params, 20, 10, random_seed=0)["y"], 2, "EII-II", init=params)
    start = {name: fit.params[name].to_numpy() for name in ("mean", "transition")}
    swapped = {"mean": start["mean"][::-1], "transition": start["transition"][::-1, ::-1]}
    idata = mv.sample(fit, **SHORT, initvals=[start, swapped], var_names=["mean", "transition"])
    assert list(idata.posterior.data_vars) == ["mean", "transition"]
    assert az.summary(idata, round_to=3)["r_hat"].max() < 1.15
    for chain in range(2):
        assert_allclose(
            idata.posterior["transition"][chain].mean("draw"), start["transition"], atol=0.05
        )


@pytest.mark.parametrize("spread", [0, 2])
def test_relabelling_undoes_any_permutation_of_every_parameter(spread):
    params = random_params(n_states=4, emission="contaminated", spread=spread)
    y = mv.simulate(params, 100, 10, random_seed=0)["y"]
    fit = mv.fit(y, 4, emission="contaminated", prior=mv.Prior(), init=params)
    params, arrays, rng = fit.params, read_parameters(fit.params), np.random.default_rng(0)
    labels = params.get_index("row"), params.get_index("col")
    draws = [arrays.reordered(rng.permutation(4)).to_dataset(*labels) for _ in range(12)]
    aligned = mv.relabel(xr.concat(draws, "draw").expand_dims("chain"), fit)
    for name in params:
        assert_array_equal(aligned[name][0], np.stack([params[name]] * 12))


def test_the_sampler_sees_the_same_density_in_any_units():
    y, gradients = random_panel(), []
    for panel in (y, 1e8 + y, 1e-8 * y, 1e8 * y):
        model = model_at(mv.fit(panel, 2, "VVV-VV", search="paper", random_seed=0)._fitted)
        point = {name: value + 1 for name, value in model.initial_point().items()}
        gradients.append(model.compile_dlogp()(point))
    assert_allclose(gradients[1:], [gradients[0]] * 3, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize(
    ("n_states", "structure", "emission", "float_type"),
    [(2, "EVE-EV", "t", "float32"), (1, "VVV-II", "contaminated", "float64")],
)
def test_chains_start_inside_the_ranges_when_the_fit_is_at_their_ends(
    n_states, structure, emission, float_type
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        fit = mv.fit(
            random_panel(), n_states, structure, emission=emission, search="paper", random_seed=0
        )
    if emission == "t":
        assert fit.params["nu"].max() == pytest.approx(NU.bounds[1])
    with pytensor.config.change_flags(floatX=float_type):
        model = model_at(fit._fitted)
        point = model.initial_point()
        assert {value.dtype.name for value in point.values()} == {float_type}
        assert abs(model.compile_dlogp()(point)).max() < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [({"var_names": ["means"]}, "'means'"), ({"return_inferencedata": False}, "bare trace")],
)
def test_bad_options_are_refused_before_sampling(fit, options, message):
    with pytest.raises(ValueError, match=message):
        mv.sample(fit, **options)
    with pytest.raises(TypeError, match=r"selection\.best"):
        mv.sample(fit.params)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"nuts_sampler": "pymc", "mp_ctx": "spawn", "cores": 2},
        {"nuts_sampler": "nutpie"},
        {"nuts_sampler": "numpyro"},
    ],
    ids=lambda options: options["nuts_sampler"],
)
def test_every_sampler_works_on_its_compiled_backend(fit, options, tmp_path):
    with pytensor.config.change_flags(mode="FAST_RUN"):
        idata = mv.sample(fit, **SHORT | {"draws": 300, "tune": 300} | options)
    assert_near_the_fit(idata, fit)
    assert az.summary(idata, round_to=3)["r_hat"].max() < 1.05
    idata.to_netcdf(tmp_path / "posterior.nc")


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["EII-II", "VEV-EE", "VVE-VE", "EEV-EV", "VVV-VV"])
def test_it_converges_on_the_istat_panel(structure):
    fit = mv.fit(reference_panel("istat_unemployment"), 3, structure, random_seed=0)
    with pytensor.config.change_flags(mode="FAST_RUN"):
        idata = mv.sample(fit, draws=1000, chains=4, random_seed=0, progressbar=False)
    summary = az.summary(idata, round_to=8).query("sd > 0")
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 400
    assert idata.sample_stats["diverging"].mean() <= 0.001


@pytest.mark.slow
def test_the_contaminated_family_is_sampled_with_missing_cells():
    y = random_panel(missing=0.1, emission="contaminated")
    fit = mv.fit(y, 2, "VII-II", emission="contaminated", search="paper", random_seed=0)
    posterior = mv.sample(fit, **SHORT).posterior
    assert (posterior["typical_prob"] > 0.5).all()
    assert (posterior["inflation"].std(["chain", "draw"]) > 0).all()
    assert abs(posterior["mean"].mean(["chain", "draw"]) - fit.params["mean"]).max() < 0.5
