from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare

from probzoo.kernels import backward_sample, forward, forward_backward, viterbi
from probzoo.kernels import hmm_chunks as chunked
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.markov import sample_chain, stationary_distribution
from tests.oracles import enumerate_paths, stationary


def problem(seed, length=6, states=3, zeros=False, gaps=False, ragged=False, contrast=1.0):
    rng = np.random.default_rng(seed)
    rows = rng.dirichlet(np.ones(states), states + 1)
    if zeros:
        rows *= (rng.random(rows.shape) < 0.5) | (rows == rows.max(1, keepdims=True))
        rows /= rows.sum(1, keepdims=True)
    log_likelihoods = contrast * rng.standard_normal((length, states))
    log_likelihoods[gaps & (rng.random(length) < 0.3)] = np.nan
    starts = (np.arange(length) == 0) | (ragged & (rng.random(length) < 0.3))
    return rows[0], rows[1:], log_likelihoods, starts


def as_chunks(initial, transition, log_likelihoods, starts, steps):
    by_state = jnp.stack([chunked.to_lanes(column, steps) for column in np.nan_to_num(log_likelihoods).T], 1)
    return chunked.make_chunks(
        jnp.array(initial), jnp.array(transition), by_state, chunked.to_lanes(starts, steps)
    )


@pytest.mark.parametrize("parallel", [False, True])
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.booleans(), st.sampled_from([1.0, 2000.0]))
def test_recursions_equal_enumeration(parallel, seed, zeros, gaps, ragged, contrast):
    arguments = problem(seed, zeros=zeros, gaps=gaps, ragged=ragged, contrast=contrast)
    exact = enumerate_paths(*arguments)
    with jax.enable_x64(True):
        filtered, smoothed, path = (
            own(*arguments, parallel=parallel) for own in (forward, forward_backward, viterbi)
        )
    np.testing.assert_allclose([filtered.log_likelihood, smoothed.log_likelihood], exact.log_likelihood)
    np.testing.assert_allclose(smoothed.probs, exact.state_probs, atol=1e-10)
    np.testing.assert_allclose(smoothed.transition_counts, exact.transition_counts, atol=1e-10)
    so_far = enumerate_paths(*arguments[:2], arguments[2][:4], arguments[3][:4])
    np.testing.assert_allclose(filtered.probs[3], so_far.state_probs[-1], atol=1e-10)
    chosen = (exact.paths == np.asarray(path)).all(1)
    np.testing.assert_allclose(exact.path_probs[chosen], exact.path_probs.max())


@given(st.integers(0, 999), st.booleans(), st.booleans(), st.sampled_from([1.0, 2000.0]))
def test_long_chains_in_parallel_equal_the_plain_recursions(seed, zeros, ragged, contrast):
    arguments = problem(seed, 700, zeros=zeros, ragged=ragged, contrast=contrast)
    with jax.enable_x64(True):
        for kernel in (forward, forward_backward, viterbi, partial(backward_sample, jax.random.key(seed))):
            both = (jax.tree.leaves(kernel(*arguments, parallel=flag)) for flag in (True, False))
            for left, right in zip(*both, strict=True):
                np.testing.assert_allclose(left, right, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_a_glitch_cannot_trap_a_one_way_chain():
    transition = np.array([[0.9, 0.1], [0.0, 1.0]])
    log_likelihoods = np.array([[0, -900.0], [-1000, 0], [0, -900], [0, -900]])
    exact = enumerate_paths(np.array([1.0, 0]), transition, log_likelihoods)
    smoothed = forward_backward(np.array([1.0, 0]), transition, log_likelihoods)
    np.testing.assert_allclose(smoothed.log_likelihood, exact.log_likelihood)
    np.testing.assert_allclose(smoothed.probs[:, 0], 1)


def test_impossible_data_give_minus_infinity_and_no_nan():
    smoothed = forward_backward(jnp.array([1.0, 0]), jnp.eye(2), jnp.array([[0, 0], [-jnp.inf, 0], [0, 0]]))
    assert smoothed.log_likelihood == -np.inf
    assert not np.isnan(smoothed.probs).any()


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("seed", range(4))
def test_gradients_are_the_expected_counts(seed):
    initial, transition, log_likelihoods, starts = problem(seed, zeros=True, gaps=True, ragged=True)
    exact = enumerate_paths(initial, transition, log_likelihoods, starts)
    gradients = jax.grad(lambda *a: forward(*a, starts).log_likelihood, (0, 1, 2))(
        initial, transition, log_likelihoods
    )
    np.testing.assert_allclose(gradients[0] * initial, exact.state_probs[starts].sum(0), atol=1e-12)
    np.testing.assert_allclose(gradients[1] * transition, exact.transition_counts, atol=1e-12)
    np.testing.assert_allclose(gradients[2], exact.state_probs * ~np.isnan(log_likelihoods), atol=1e-12)


def test_missing_values_leave_the_gaussian_gradient_finite():
    def total(means, y):
        return gaussian_log_likelihoods(y, means, jnp.ones(2)).sum()

    gradient = jax.grad(total)(jnp.array([0.0, 1.0]), jnp.array([3.0, jnp.nan]))
    np.testing.assert_allclose(gradient, [3, 2])


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("in_chunks", [False, True])
def test_sampled_paths_have_the_exact_distribution(in_chunks):
    *arguments, _ = problem(3, length=4, zeros=not in_chunks, gaps=True)
    arguments.append(np.array([True, False, False, True]))
    exact, keys = enumerate_paths(*arguments), jax.random.split(jax.random.key(0), 40_000)
    chunks = as_chunks(*arguments, steps=2)
    draw = (
        (lambda key: chunked.sample_chunks(key, chunks))
        if in_chunks
        else lambda k: backward_sample(k, *arguments)
    )
    counts = np.bincount(np.asarray(jax.vmap(draw)(keys)) @ 3 ** np.arange(3, -1, -1), minlength=81)
    assert not counts[exact.path_probs == 0].any()
    expected = exact.path_probs * len(keys)
    common = expected > 5
    assert (
        chisquare(counts[common], expected[common] * counts[common].sum() / expected[common].sum()).pvalue
        > 1e-4
    )


@pytest.mark.usefixtures("x64")
def test_long_paths_follow_the_evidence_at_every_step():
    """Enumeration is too short to notice an index that wraps around."""
    initial, transition, log_likelihoods, starts = problem(0, length=70_000, contrast=1e9)
    arguments = initial, transition, log_likelihoods, starts
    np.testing.assert_array_equal(viterbi(*arguments), log_likelihoods.argmax(1))
    np.testing.assert_array_equal(backward_sample(jax.random.key(0), *arguments), log_likelihoods.argmax(1))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("states", "contrast"), [(1, 1), (2, 0.1), (3, 2000), (6, 1)])
def test_chunks_equal_the_sequential_recursion(states, contrast):
    initial, transition, log_likelihoods, starts = problem(1, 96, states, gaps=True, contrast=contrast)
    starts[[5, 6, 40]] = True
    transition = np.where(transition < 0.1, chunked.MIN_PROBABILITY, transition)
    transition /= transition.sum(1, keepdims=True)
    plain = forward_backward(initial, transition, log_likelihoods, starts)
    fast = jax.jit(chunked.smooth_chunks)(as_chunks(initial, transition, log_likelihoods, starts, steps=8))
    np.testing.assert_allclose(fast.log_likelihood, plain.log_likelihood)
    np.testing.assert_allclose(chunked.from_lanes(fast.probs), plain.probs, atol=1e-10)
    np.testing.assert_allclose(fast.transition_counts, plain.transition_counts, atol=1e-9)
    for left_out in (0, 6, 7, 8, 50, 95):
        rest = np.where(np.arange(96)[:, None] == left_out, np.nan, log_likelihoods)
        expected = plain.log_likelihood - forward(initial, transition, rest, starts).log_likelihood
        np.testing.assert_allclose(chunked.from_lanes(fast.log_held_out)[left_out], expected, atol=1e-8)


def test_kernels_keep_float32_and_can_be_batched():
    problems = [problem(seed, ragged=True) for seed in range(3)]
    initial, transition, log_likelihoods, starts = (np.stack(part) for part in zip(*problems, strict=True))
    with jax.enable_x64(True):
        singles = [array.astype(np.float32) for array in (initial, transition, log_likelihoods)]
        smoothed = jax.vmap(forward_backward)(*singles, starts)
    assert {leaf.dtype for leaf in smoothed} == {np.dtype("float32")}
    np.testing.assert_allclose(smoothed.probs, [enumerate_paths(*p).state_probs for p in problems], atol=1e-5)


@pytest.mark.usefixtures("x64")
def test_stationary_distribution():
    transition = problem(0, states=4)[1]
    np.testing.assert_allclose(stationary_distribution(transition), stationary(transition))
    np.testing.assert_allclose(stationary_distribution(jnp.array(transition)), stationary(transition))
    nearly_apart = np.array([[1 - 1e-15, 1e-15], [3e-15, 1 - 3e-15]])
    np.testing.assert_allclose(stationary_distribution(nearly_apart), [0.75, 0.25])


def test_simulated_chain_has_the_given_moves():
    initial, transition, _, _ = problem(2, zeros=True)
    starts = np.arange(100_000) % 10 == 0
    path = np.asarray(sample_chain(jax.random.key(0), initial, transition, starts))
    moves = np.bincount((3 * path[:-1] + path[1:])[~starts[1:]], minlength=9).reshape(3, 3)
    counts, probs = (
        np.vstack([moves, np.bincount(path[starts], minlength=3)]),
        np.vstack([transition, initial]),
    )
    totals = counts.sum(1, keepdims=True)
    assert (np.abs(counts - totals * probs) <= 4.5 * np.sqrt(totals * probs * (1 - probs)) + 1e-6).all()
