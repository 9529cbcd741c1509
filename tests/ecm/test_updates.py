"""One iteration against the paper's formulas, and whole runs against the structure's definition."""

import numpy as np
import pytest
from scipy import optimize
from scipy.linalg import expm
from scipy.special import softmax

import pm_mvhmm as mv
from tests.ecm import paper_updates as paper
from tests.models import EMISSIONS, random_panel, random_params
from tests.objective import log_posterior
from tests.oracles import enumerate_paths, plain_forward, scipy_log_densities, scipy_log_likelihood

ROW_CODES = sorted({code[:3] for code in mv.STRUCTURES})
COL_CODES = sorted({code[4:] for code in mv.STRUCTURES})
MODEL = {"n_states": 3, "n_rows": 3, "n_cols": 4, "spread": 0.6}


def run(y, structure, start, n_iter, **options):
    return mv.fit(y, start.sizes["state"], structure, init=start, tol=0, max_iter=n_iter, **options)


def common_axes(covs):
    """Return the volumes, the shapes along the first state's axes, and those axes."""
    axes = np.linalg.eigh(covs[0])[1]
    return paper.root_det(covs), paper.diag(axes.T @ paper.unit_det(covs) @ axes), axes


def expectations(y, params):
    """Return the smoothed probabilities and the expected transitions, by enumeration."""
    initial, transition = params["initial"].values, params["transition"].values
    probs, moves = [], 0
    for log_emission in scipy_log_densities(y, params):
        paths, joint = enumerate_paths(log_emission, initial, transition)
        weights, visits = softmax(joint), np.eye(len(initial))[paths]
        probs.append(np.einsum("p,ptk->tk", weights, visits))
        moves += np.einsum("p,ptj,ptk->jk", weights, visits[:, :-1], visits[:, 1:])
    return np.array(probs), moves


@pytest.mark.parametrize(
    ("structure", "n_rows", "n_cols"),
    [
        *((f"{rows}-{COL_CODES[i % 7]}", 3, 4) for i, rows in enumerate(ROW_CODES)),
        ("VVV-VV", 12, 9),  # Large matrices have a route of their own to the scatter.
    ],
)
def test_an_iteration_is_the_papers(structure, n_rows, n_cols):
    model = {"n_states": 3, "n_rows": n_rows, "n_cols": n_cols, "spread": 2 / (n_rows + n_cols)}
    y = random_panel(1, 60, 3, **model)
    old = run(y, structure, random_params(1, **model), 2).params
    new = run(y, structure, old, 1).params

    probs, moves = expectations(y, old)
    sizes = probs.sum(axis=(0, 1))
    mean = np.einsum("itk,itpr->kpr", probs, y.values) / sizes[:, None, None]
    residuals = y.values[:, :, None] - mean
    weighted = probs[..., None, None] * residuals
    scatter = (weighted @ np.linalg.inv(old["col_cov"].values) @ residuals.mT).sum(axis=(0, 1))
    row_cov = paper.row_update(
        structure[:3], scatter, sizes, n_cols, *common_axes(old["row_cov"].values)
    )
    scatter = (weighted.mT @ np.linalg.inv(row_cov) @ residuals).sum(axis=(0, 1))
    col_cov = paper.col_update(structure[4:], scatter, *common_axes(old["col_cov"].values)[1:])

    order = np.argsort(mean.sum(axis=(1, 2)))
    expected = {
        "initial": probs[:, 0].mean(axis=0)[order],
        "transition": (moves / moves.sum(axis=1, keepdims=True))[np.ix_(order, order)],
        "mean": mean[order],
        "row_cov": np.broadcast_to(row_cov, old["row_cov"].shape)[order],
        "col_cov": np.broadcast_to(col_cov, old["col_cov"].shape)[order],
    }
    # A shared orientation has no closed form: both sides only approach it.
    tolerance = 1e-4 if "VE" in (structure[1:3], structure[4:]) else 1e-9
    for name, values in expected.items():
        np.testing.assert_allclose(new[name], values, atol=tolerance, err_msg=name)


def assert_obeys(covs, shape, orientation):
    shapes = paper.unit_det(covs)
    eigenvalues = np.linalg.eigvalsh(shapes)
    if shape == "I":
        np.testing.assert_allclose(eigenvalues, 1, atol=1e-9)
    else:
        assert np.allclose(eigenvalues, eigenvalues[0], atol=1e-9) == (shape == "E")
    assert np.allclose(shapes, paper.diag(shapes), atol=1e-9) == (orientation == "I")
    assert np.allclose(shapes @ shapes[0], shapes[0] @ shapes, atol=1e-9) == (orientation != "V")
    if shape == "E" and orientation != "V":
        np.testing.assert_allclose(shapes - shapes[0], 0, atol=1e-9)


@pytest.mark.parametrize("prior", [None, mv.Prior(stickiness=2)], ids=["ML", "MAP"])
@pytest.mark.parametrize(
    ("emission", "missing"), [("normal", 0.0), *((emission, 0.2) for emission in EMISSIONS)]
)
def test_the_objective_never_falls_and_covariances_obey_their_code(prior, emission, missing):
    y = random_panel(2, 25, 8, missing, emission=emission, **MODEL)
    start = random_params(2, emission=emission, **MODEL)
    for structure in mv.STRUCTURES:
        fit = mv.fit(y, 3, structure, emission=emission, prior=prior, init=start)
        assert fit.status == "converged", structure
        assert np.diff(fit.trace).min() > -1e-9, structure  # rounding error in a sum of thousands
        params = fit.params
        volumes = paper.root_det(params["row_cov"].values)
        assert np.allclose(volumes, volumes[0], atol=0, rtol=1e-9) == (structure[0] == "E")
        assert_obeys(params["row_cov"].values, *structure[1:3])
        assert_obeys(params["col_cov"].values, *structure[4:])
        np.testing.assert_allclose(np.linalg.det(params["col_cov"]), 1)
        exact = scipy_log_likelihood(y, params).sum()
        assert fit.log_likelihood == pytest.approx(exact, abs=1e-8), structure


@pytest.mark.parametrize("shape", [(2, 3), (12, 9)])
def test_the_mode_is_a_maximum_of_the_posterior(shape):
    model = {"n_rows": shape[0], "n_cols": shape[1]}
    y, prior = random_panel(4, 6, 5, **model), mv.Prior(mean=3.0, mean_weight=5.0)
    mode = mv.fit(y, 2, prior=prior, init=random_params(4, **model), tol=1e-12).params
    peak, rng = log_posterior(y, mode, "VVV-VV", prior), np.random.default_rng(0)
    for name in ("mean", "row_cov", "col_cov"):
        step = 1e-5 * rng.normal(size=mode[name].shape)
        step = step if name == "mean" else step + step.mT
        for sign in (1, -1):
            assert (
                log_posterior(y, mode.assign({name: mode[name] + sign * step}), "VVV-VV", prior)
                < peak
            )


class Neighbourhood:
    """Unconstrained coordinates around fitted parameters, within their structure."""

    def __init__(self, fit):
        self.params, self.structure, self.y = fit.params, fit.structure, fit.y.values
        self.base = {name: values.values for name, values in fit.params.items()}

    def _take(self, letter, size):
        copies = {"I": 0, "E": 1, "V": 2}[letter]
        part, self.rest = self.rest[: copies * size], self.rest[copies * size :]
        return np.broadcast_to(part.reshape(copies, size) if copies else 0.0, (2, size))

    def _side(self, covs, shape, orientation):
        size = covs.shape[1]
        axes = np.linalg.eigh(covs if orientation == "V" else covs[0])[1]
        axes = np.eye(size) if orientation == "I" else axes
        stretch, angles = self._take(shape, size), np.zeros(covs.shape)
        angles[:, *np.triu_indices(size, 1)] = self._take(orientation, size * (size - 1) // 2)
        stretch = np.exp(stretch - stretch.mean(axis=1, keepdims=True))
        turned = axes @ expm(angles - angles.mT)
        return turned @ (paper.diag(axes.mT @ covs @ axes) * stretch[:, None]) @ turned.mT

    def deviance(self, point):
        self.rest, base = point, self.base
        initial = softmax(np.log(base["initial"]) + self._take("V", 1)[:, 0])
        transition = softmax(np.log(base["transition"]) + self._take("V", 2), axis=1)
        mean = base["mean"] + self._take("V", 6).reshape(2, 2, 3)
        volume = np.exp(self._take(self.structure[0], 1))
        row_cov = paper.times(volume, self._side(base["row_cov"], *self.structure[1:3]))
        col_cov = self._side(base["col_cov"], *self.structure[4:])
        residuals = self.y[:, :, None] - mean
        white = np.linalg.inv(row_cov) @ residuals @ np.linalg.inv(col_cov)
        log_det = 3 * np.linalg.slogdet(2 * np.pi * row_cov)[1] + 2 * np.linalg.slogdet(col_cov)[1]
        log_emission = -((white * residuals).sum(axis=(3, 4)) + log_det) / 2
        return -plain_forward(log_emission, initial, transition).sum()


@pytest.mark.parametrize(
    "structure", ["EII-II", "VEI-VI", "EVE-EV", "VVE-VE", "VEV-EE", "EEV-EI", "VVV-VV"]
)
def test_a_generic_optimiser_finds_nothing_better(structure):
    y, start = random_panel(3, 40, 4, spread=0.7), random_params(3, spread=0.7)
    fit = mv.fit(y, 2, structure, init=start)
    around = Neighbourhood(fit)
    origin = np.zeros(40)  # Coordinates that the structure has no use for are ignored.
    assert -around.deviance(origin) == pytest.approx(fit.log_likelihood, abs=1e-8)
    best = optimize.minimize(around.deviance, origin, method="L-BFGS-B", options={"maxiter": 8})
    assert -best.fun < fit.log_likelihood + 1e-4

    early = run(y, structure, start, 1)
    best = optimize.minimize(Neighbourhood(early).deviance, origin, options={"maxiter": 1})
    assert -best.fun > early.log_likelihood + 1e-3
