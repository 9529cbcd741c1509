"""What `transition_covariates` and `initial_covariates` accept, and how they refuse the rest."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pm_mvhmm as mv
from tests.logit.known import BOTH, OPTIONS, panel, truth

QUICK = {"structure": "EII-II", "search": "paper", "prior": mv.Prior(), **OPTIONS}
ARGUMENTS = ["transition_covariates", "initial_covariates"]


@pytest.fixture
def y():
    y = panel(truth(n_states=2, spread=3.0), 30, 6)
    return y.assign_coords(
        unit=[f"u{i}" for i in range(30)], time=2000 + np.arange(6), row=["f", "m"]
    )


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_a_covariate_that_varies_by_cell_is_refused_with_the_place(y, argument):
    by_cell = y["income"].broadcast_like(y).copy()
    same = mv.fit(y.assign_coords(income=by_cell.variable), 2, **{argument: "income"}, **QUICK)
    assert same.log_likelihood == mv.fit(y, 2, **{argument: "income"}, **QUICK).log_likelihood
    by_cell[4, :, 1] += 1
    place = "unit 'u4', time 2000, row 'm'"
    with pytest.raises(ValueError, match=f"'income' varies by row .* at {place}.* `{argument}`"):
        mv.fit(y.assign_coords(income=by_cell.variable), 2, **{argument: "income"})
    with pytest.raises(ValueError, match=r"'row' varies by row: .* at row 'm'"):
        mv.fit(y, 2, **{argument: "row"})


def test_a_missing_value_is_refused_only_where_it_is_needed(y):
    y[2, 4:] = y[3] = y[5, 2] = np.nan
    whole = mv.fit(y, 2, transition_covariates=["income"], **QUICK)
    income = y["income"].values
    income[:, 0] = income[2, 4:] = income[3] = np.nan
    padded = mv.fit(y, 2, transition_covariates=["income"], **QUICK)
    assert padded.log_likelihood == pytest.approx(whole.log_likelihood)
    assert_allclose(padded.transition_probs()[2, 5], padded.params["transition"])
    with pytest.raises(
        ValueError, match=r"'income' is missing at unit 'u0', time 2000, .* first state"
    ):
        mv.fit(y, 2, initial_covariates=["income"])
    assert mv.fit(y, 2, lags=1, initial_covariates=["income"], **QUICK).initial_covariates
    income[5, 2] = np.nan
    for call in (lambda: mv.fit(y, 2, transition_covariates=["income"]), lambda: padded.decode(y)):
        with pytest.raises(
            ValueError, match=r"'income' is missing at unit 'u5', time 2002, .* move"
        ):
            call()


@pytest.mark.parametrize("argument", ARGUMENTS)
@pytest.mark.parametrize(
    ("names", "error", "message"),
    [
        (["incme"], ValueError, "no covariate 'incme'.* Did you mean 'income'"),
        (["income", "income"], ValueError, "`{}` names 'income' twice"),
        (np.ones((30, 6)), TypeError, "`{}` must be the names of coordinates"),
        (["one"], ValueError, "'one' is constant: it is 1.0 at every"),
        (["nearly"], ValueError, "'nearly' of `{}` is constant, but for rounding"),
        (["income", "region", "twice"], ValueError, "'income', 'twice' of `{}` are collinear"),
        (["vast"], ValueError, "'vast' spans .* Rescale"),
    ],
)
def test_bad_covariates(y, argument, names, error, message):
    x = y["income"].variable
    y = y.assign_coords(one=1.0, twice=2 * x + 1, vast=1e200 * x, nearly=1 + 1e-15 * x)
    with pytest.raises(error, match=message.format(argument)):
        mv.fit(y, 2, **{argument: names})


def test_bad_dims_and_a_panel_without_moves(y):
    for dims in ([], ["state"], ["row"], None):
        with pytest.raises(ValueError, match=r"'income' takes .* \['next_state'\], for one on"):
            mv.fit(y, 2, transition_covariates={"income": dims})
    with pytest.raises(TypeError, match="`initial_covariates` must be a list of names"):
        mv.fit(y, 2, initial_covariates={"income": ["state"]})
    with pytest.raises(ValueError, match="no move for `transition_covariates`"):
        mv.fit(y[:, :1], 2, transition_covariates=["income"])


def test_the_parameters_are_labelled_centred_and_counted(y):
    moves = {"time": ["next_state"], "region": ["next_state", "state"]}
    fit = mv.fit(y, 3, transition_covariates=moves, initial_covariates="income", **QUICK)
    params = fit.params
    assert params["transition_slope"].dims == ("transition_covariate", "state", "next_state")
    assert params["initial_slope"].dims == ("initial_covariate", "state")
    assert list(params["transition_covariate"]) == ["time", "region=north", "region=south"]
    assert_allclose(params["transition_covariate_centre"], [2003, 1 / 3, 1 / 3])
    assert_allclose(params["initial_covariate_centre"], y["income"][:, 0].mean())
    assert fit.n_parameters - mv.fit(y, 3, **QUICK).n_parameters == 2 + 2 * 6 + 2
    assert "Initial covariates: income\nTransition covariates: time, region" in repr(fit)


def test_a_start_is_recentred_and_may_lack_slopes(y):
    plain = mv.fit(y, 2, "EII-II", **OPTIONS)
    options = {"structure": "EII-II", "tol": 0, "max_iter": 1}
    fit = mv.fit(y, 2, **BOTH, init=plain.params, **options)
    assert fit.log_likelihood > plain.log_likelihood

    def step(start):
        return mv.fit(y[10:], 2, **BOTH, init=start, **options).params

    uncentred = fit.params.drop_vars(["transition_covariate_centre", "initial_covariate_centre"])
    for name in ("initial", "transition"):
        effect = fit.params[f"{name}_slope"].dot(fit.params[f"{name}_covariate_centre"])
        odds = fit.params[name] * np.exp(-effect)
        uncentred[name] = odds / odds.sum(odds.dims[-1])
    xr.testing.assert_allclose(
        step(uncentred.isel(transition_covariate=[2, 0, 1])), step(fit.params)
    )
    with pytest.raises(ValueError, match="slopes for 'income', which `initial_covariates` lacks"):
        mv.fit(y, 2, init=fit.params)


@pytest.mark.filterwarnings("ignore:.*(the most that|cannot be estimated)")
def test_a_selection_is_repeatable_and_beats_the_constant_chain(y, tmp_path):
    grid = {"n_states": [1, 2], "structures": "?II-II", "lags": [0, 1], "progressbar": False}
    grid |= {"random_seed": 0}
    table = mv.select(y, **grid, **BOTH, n_jobs=1, checkpoint=tmp_path / "a").table
    assert table.equals(mv.select(y, **grid, **BOTH, n_jobs=2).table)
    assert table.equals(mv.select(y, **grid, **BOTH, checkpoint=tmp_path / "a").table)
    with pytest.raises(ValueError, match="with other covariates on the chain"):
        mv.select(
            y.assign_coords(income=y["income"] ** 3), **grid, **BOTH, checkpoint=tmp_path / "a"
        )
    both = table.merge(mv.select(y, **grid).table, on=["n_states", "structure", "lags"])
    gains = (both["log_likelihood_x"] - both["log_likelihood_y"]).groupby(both["n_states"])
    assert gains.max()[1] == pytest.approx(0, abs=1e-6)
    assert gains.min()[2] > 0


def test_a_value_that_decides_the_average_is_named_and_cannot_spoil_a_start(y):
    options = {"structure": "EII-II", "transition_covariates": ["income"], "prior": mv.Prior()}
    clean = mv.fit(y, 2, **options, **OPTIONS)
    with pytest.warns(UserWarning, match="too small for a float. So its `transition_slope` starts"):
        moved = mv.fit(y.assign_coords(income=y["income"] + 1e5), 2, **options, init=clean.params)
    assert moved.log_likelihood == pytest.approx(clean.log_likelihood, abs=1e-3)
    y["income"].values[3, 4] = 8765
    with pytest.warns(UserWarning, match="'income' is 8765 at unit 'u3', time 2004, far beyond"):
        mv.fit(y, 2, **options, **OPTIONS)
