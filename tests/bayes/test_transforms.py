"""Each transform's inverse, gradient and Jacobian, against finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pm_mvhmm.bayes.ops.covariances import WINDING_VARIANCE
from pm_mvhmm.bayes.parts.chain import SimplexTransform
from pm_mvhmm.bayes.parts.covariance import CovarianceTransform
from pm_mvhmm.bayes.parts.logit import log_odds_transform
from pm_mvhmm.bayes.parts.mean import mean_transform
from pm_mvhmm.bayes.parts.regression import slope_transform
from pm_mvhmm.model.covariance.structures import Side
from tests.bayes.graphs import PYTHON, arrays_of, assert_matches_finite_differences, with_gradients

COUNTS = np.array([3.0, 8.0])
SIDES = [
    f"{volume}{rest}" for volume in "IEV" for rest in ("II", "EI", "VI", "EE", "VE", "EV", "VV")
][1:]


def compiled(transform, shape):
    """Return functions of flat coordinates: the value, the log-Jacobian, and the round trip."""
    x = pt.dvector()
    value = transform.backward(x.reshape(shape))
    outputs = (
        value,
        transform.log_jac_det(x.reshape(shape)).sum(),
        transform.forward(value).ravel(),
    )
    return [
        pytensor.function([x], output, mode=PYTHON, on_unused_input="ignore") for output in outputs
    ]


def log_volume_element(features, x):
    steps = 1e-6 * np.eye(len(x))
    slopes = np.array([features(x + step) - features(x - step) for step in steps]) / 2e-6
    return np.linalg.slogdet(slopes @ slopes.T)[1] / 2


def test_the_transforms_of_probabilities_and_means():
    params = arrays_of(n_states=3)
    counts = np.array([3.0, 8.0, 0.0])
    for transform, shape, n_free in [
        (SimplexTransform(params["transition"], counts), (3, 2), 2),
        (mean_transform(params, counts + 1), (3, 2, 3), 3),
    ]:
        value, log_jacobian, round_trip = compiled(transform, shape)
        x = np.random.default_rng(0).normal(size=np.prod(shape))
        assert_allclose(round_trip(x), x)
        expected = log_volume_element(lambda x, f=value, n=n_free: f(x)[..., :n].ravel(), x)
        assert_allclose(log_jacobian(x), expected, rtol=1e-6)


def test_the_transforms_of_slopes_keep_their_constraints_in_any_units():
    rng, units = np.random.default_rng(0), np.array([1e-9, 1e9])
    x, root = rng.normal(size=2), rng.normal(size=(2, 2))
    information = root @ root.T

    numbers = np.array([[0, 1], [0, 1]])  # Two states share two slopes.
    by_state = np.array([information / np.outer(units, units)] * 2)
    shared = slope_transform(units[numbers], by_state, units[numbers], numbers)
    value, log_jacobian, round_trip = compiled(shared, (2,))
    assert (value(x)[0] == value(x)[1]).all()
    assert_allclose(round_trip(x), x)
    assert_allclose(log_jacobian(x), log_volume_element(lambda x: value(x)[0] / units, x))

    basis = np.stack([np.zeros((2, 2)), np.diag(units)], axis=1)  # State 0 is the reference.
    free = log_odds_transform(np.zeros((2, 2)), basis, information)
    value, log_jacobian, round_trip = compiled(free, (2,))
    assert (value(x)[:, 0] == 0).all()
    assert_allclose(round_trip(x), x)
    assert_allclose(log_jacobian(x), log_volume_element(lambda x: value(x)[:, 1] / units, x))


def transform_of(letters):
    side = Side(2, 4, *("IEV".index(letter) for letter in letters))
    rng = np.random.default_rng(0)
    plain = CovarianceTransform(side, np.tile(np.eye(4), (2, 1, 1)), np.zeros(2))
    reference = compiled(plain, (-1,))[0](rng.normal(size=plain.n_coordinates))
    return CovarianceTransform(side, reference, COUNTS), reference


def invariant_features(side, cov, near):
    """Return numbers whose volume element at `near` is that of the prior's base measure."""
    volume, near_volume = (np.linalg.det(stack)[:, None, None] ** 0.25 for stack in (cov, near))
    shape, near = cov / volume, near / near_volume
    if side.is_wishart:
        whitener = np.linalg.inv(np.linalg.cholesky(near))
        return np.append(volume, whitener @ shape @ whitener.mT)
    variances, axes = np.linalg.eigh(shape)
    turn = np.linalg.eigh(near)[1].mT @ axes
    turn *= np.sign(np.diagonal(turn, axis1=1, axis2=2))[:, None]
    return np.concatenate([volume.ravel(), np.log(variances).ravel(), turn.ravel()])


@pytest.mark.parametrize("letters", SIDES)
def test_the_transform_of_covariances(letters):
    transform, reference = transform_of(letters)
    value, log_jacobian, round_trip = compiled(transform, (-1,))
    assert_allclose(value(transform.coordinates(reference)), reference, atol=1e-10)

    def both(x):
        return pt.concatenate([transform.backward(x).ravel(), transform.log_jac_det(x)[None]])

    gaps, function = [], with_gradients(both, {"x": np.zeros(transform.n_coordinates)})
    for x in np.random.default_rng(1).normal(size=(3, transform.n_coordinates)):
        assert_matches_finite_differences(function, {"x": x})
        cov = value(x)
        assert_allclose(value(round_trip(x)), cov, atol=1e-10)
        gap = log_jacobian(x) - log_volume_element(
            lambda x, cov=cov: invariant_features(transform.side, value(x), cov), x
        )
        if transform.side.is_rotated:  # Less the weights of the angles that wind.
            copy, i, j = np.nonzero(transform.scale.mT)
            gap -= stats.norm(0, np.pi).logpdf(transform.scale[copy, j, i] * x[-len(i) :]) @ (
                j == i + 1
            )
        gaps.append(gap)
    assert_allclose(gaps, gaps[0], atol=1e-5)


def test_the_weights_of_a_winding_angle_wrap_to_a_uniform_density():
    turns = np.linspace(0, np.pi, 50)[:, None] + np.pi * np.arange(-20, 20)
    weights = stats.norm(0, np.sqrt(WINDING_VARIANCE)).pdf(turns)
    assert_allclose(weights.sum(axis=1), 1 / np.pi, rtol=6e-9)
