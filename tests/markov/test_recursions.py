import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

from pm_mvhmm import markov
from tests.oracles import enumerate_paths, enumerated_posterior, plain_forward


def random_problem(seed, n_units, n_times, n_states, *, own_chains=False, spread=2.0, zeros=False):
    rng = np.random.default_rng(seed)
    chains, steps = (n_units, n_times - 1) if own_chains else (1, 1)
    initial = rng.dirichlet(np.ones(n_states), chains)
    transition = rng.dirichlet(np.ones(n_states), (chains, steps, n_states))
    if zeros:
        initial[:, 1:], transition = 0, np.triu(transition)
        initial[:, 0] = 1
        transition /= transition.sum(axis=-1, keepdims=True)
    return rng.normal(0, spread, (n_units, n_times, n_states)), initial, transition


def filtered_probs(problem):
    return np.exp(markov.log_filter(*problem)[0])


def unit_of(problem, unit):
    table, initial, transition = problem
    return table[unit], initial[unit % len(initial)], transition[unit % len(transition)]


@pytest.mark.parametrize("sizes", [(1, 5, 3), (16, 4, 2), (19, 4, 3), (3, 1, 3), (35, 3, 1)])
@pytest.mark.parametrize("own_chains", [False, True])
@pytest.mark.parametrize(("spread", "zeros"), [(2, False), (2, True), (100, True), (900, True)])
def test_recursions_agree_with_enumeration(sizes, own_chains, spread, zeros):
    problem = random_problem(1, *sizes, own_chains=own_chains, spread=spread, zeros=zeros)
    log_likelihood, smoothed, _, _ = markov.forward_backward(*problem)
    filtered, paths = filtered_probs(problem), markov.viterbi(*problem)
    _, log_evidence = markov.log_filter(*problem)
    for unit in range(sizes[0]):
        table, initial, transition = unit_of(problem, unit)
        expected = enumerated_posterior(table, initial, transition)
        assert_allclose(log_likelihood[unit], expected[0], rtol=1e-12)
        assert_allclose(smoothed[unit], expected[1], atol=1e-11)
        assert_array_equal(paths[unit], expected[2])
        for t in range(sizes[1]):
            so_far = enumerated_posterior(table[: t + 1], initial, transition[:t])
            assert_allclose(filtered[unit, t], so_far[1][-1], atol=1e-11)
            assert_allclose(log_evidence[unit, : t + 1].sum(), so_far[0], rtol=1e-12)


@pytest.mark.parametrize("own_chains", [False, True])
@pytest.mark.parametrize(("spread", "zeros"), [(2, False), (2, True), (60, True), (150, True)])
def test_derivatives_agree_with_enumeration_even_at_zeros(own_chains, spread, zeros):
    problem = random_problem(2, 18, 3, 3, own_chains=own_chains, spread=spread, zeros=zeros)
    log_likelihood, _, d_initial, d_transition = markov.forward_backward(*problem)
    for unit in range(18):
        table, initial, transition = unit_of(problem, unit)

        def ratio(first, steps, table=table, unit=unit):
            log_ratio = logsumexp(enumerate_paths(table, first, steps)[1]) - log_likelihood[unit]
            return np.exp(min(log_ratio, np.log(1e300)))

        # The likelihood is linear in `initial`, and in each step's matrix.
        expected = [ratio(first, transition) for first in np.eye(3)]
        assert_allclose(d_initial[unit], expected, rtol=1e-10, atol=1e-25)
        by_step = np.zeros((2, 3, 3))
        for step, j, k in np.ndindex(2, 3, 3):
            steps = np.broadcast_to(transition, (2, 3, 3)).copy()
            steps[step] = np.outer(np.eye(3)[j], np.eye(3)[k])
            by_step[step, j, k] = ratio(initial, steps)
        expected = by_step if own_chains else by_step.sum(axis=0, keepdims=True)
        assert_allclose(d_transition[unit], expected, rtol=1e-10, atol=1e-25)


def test_a_state_that_underflows_can_still_win():
    series = np.random.default_rng(0).normal(np.repeat([0, 2], [100, 300])[:, None], 1, (400, 6))
    table = np.stack([stats.norm(mean).logpdf(series).sum(axis=1) for mean in (0, 2)], axis=-1)
    problem = table[None], np.full((1, 2), 0.5), np.eye(2)[None, None]
    log_likelihood, smoothed, _, _ = markov.forward_backward(*problem)
    assert_allclose(log_likelihood, np.log(0.5) + table[:, 1].sum())
    assert_allclose(smoothed[0, :, 1], 1)
    assert_allclose(filtered_probs(problem)[0, [99, -1], 1], [0, 1], atol=1e-12)


def test_a_long_series_keeps_probabilities_that_sum_to_one():
    table, initial, transition = problem = random_problem(3, 1, 20_000, 3)
    log_likelihood, smoothed, _, _ = markov.forward_backward(*problem)
    assert_allclose(log_likelihood, plain_forward(table, initial[0], transition[0, 0]))
    assert_allclose(smoothed.sum(axis=-1), 1, rtol=1e-11)
    assert_allclose(filtered_probs(problem).sum(axis=-1), 1, rtol=1e-11)


def test_an_impossible_or_undefined_unit_spoils_no_other():
    table, initial, transition = problem = random_problem(4, 4, 5, 2)
    expected = markov.forward_backward(*problem)
    table[1, 2], table[2, 3, 1] = -np.inf, np.nan
    results = markov.forward_backward(table, initial, transition)
    assert results[0][1] == -np.inf
    assert np.isnan(results[0][2])
    for result, before in zip(results, expected, strict=True):
        assert_array_equal(result[[0, 3]], before[[0, 3]])
    assert not any(derivative[1].any() for derivative in results[1:])


def test_sampled_paths_follow_the_enumerated_posterior():
    table, initial, transition = problem = random_problem(5, 1, 3, 3, own_chains=True, spread=0.5)
    uniforms = np.random.default_rng(0).random((20_000, 3))
    draws = markov.sample_paths(np.repeat(table, 20_000, axis=0), initial, transition, uniforms)
    _, joint = enumerate_paths(*unit_of(problem, 0))
    counts = np.bincount(draws @ [9, 3, 1], minlength=27)
    assert stats.chisquare(counts, 20_000 * np.exp(joint - logsumexp(joint))).pvalue > 0.001
