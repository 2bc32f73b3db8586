"""Hidden Markov recursions for any emission, in log space, so that exact zeros are safe.

Ragged sequences are laid end to end and marked in `starts`, so nothing is padded.
A probability of exactly zero is a fixed part of the model: its gradient is zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Integer, PRNGKeyArray

from probzoo.core.running.scope import on_cpu
from probzoo.kernels import time_parallel

Initial = Float[Array, "states"]
Transition = Float[Array, "states states"]
ByState = Float[Array, "time states"]
Starts = Bool[Array, "time"]
Path = Int[Array, "time"]


class Filtered(NamedTuple):
    log_likelihood: Float[Array, ""]
    probs: ByState  # p(x_t | y up to t)


class Smoothed(NamedTuple):
    log_likelihood: Float[Array, ""]
    probs: ByState  # p(x_t | all y)
    transition_counts: Transition  # expected number of steps from i to j


@partial(jax.jit, static_argnames="parallel")
def forward(
    initial: Initial,
    transition: Transition,
    log_likelihoods: ByState,
    starts: Starts | None = None,
    *,
    parallel: bool | None = None,
) -> Filtered:
    """Filter: a_t(j) is proportional to p(y_t | j) * sum_i a_{t-1}(i) P_ij.

    Args:
        initial, transition: p(x_t = k) where a sequence starts, and p(x_t = j | x_{t-1} = i).
        log_likelihoods, starts: log p(y_t | x_t = k), NaN if missing, and True where a sequence begins.
        parallel: Whether to work in parallel over time. By default, all devices but a CPU do.

    Returns:
        `log_likelihood`, and `probs`, which holds p(x_t | y up to t).
    """
    log_evidence, log_filtered = _filter(*_prepare(initial, transition, log_likelihoods, starts), parallel)
    return Filtered(log_evidence.sum(), jnp.exp(log_filtered))


@partial(jax.jit, static_argnames="parallel")
def forward_backward(
    initial: Initial,
    transition: Transition,
    log_likelihoods: ByState,
    starts: Starts | None = None,
    *,
    parallel: bool | None = None,
) -> Smoothed:
    """Smooth: p(x_t = i, x_{t+1} = j | y) = p(x_{t+1} = j | y) * a_t(i) P_ij / sum_k a_t(k) P_kj.

    Args:
        initial, transition: p(x_t = k) where a sequence starts, and p(x_t = j | x_{t-1} = i).
        log_likelihoods, starts: log p(y_t | x_t = k), NaN if missing, and True where a sequence begins.
        parallel: Whether to work in parallel over time. By default, all devices but a CPU do.

    Returns:
        `log_likelihood`, `probs`, which holds p(x_t | all y), and the expected `transition_counts`.
    """
    log_initial, log_transition, log_likelihoods, starts = _prepare(
        initial, transition, log_likelihoods, starts
    )
    if in_parallel(parallel):
        # These are the derivatives of the log-likelihood, and those of a parallel filter are parallel too.
        value, (counts, probs) = jax.value_and_grad(
            lambda *logs: _filter(log_initial, logs[0], logs[1], starts, True)[0].sum(), (0, 1)
        )(log_transition, log_likelihoods)
        return Smoothed(value, jnp.maximum(probs, 0), jnp.maximum(counts, 0))
    log_evidence, log_filtered = _filter(log_initial, log_transition, log_likelihoods, starts, False)

    def step(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        (later, counts), (log_now, ends) = carry, row
        pairs = jnp.exp(_normalise(log_now[:, None] + log_transition)[1]) * later
        probs = jnp.where(ends, jnp.exp(log_now), pairs.sum(1))
        return (probs, counts + jnp.where(ends, 0, pairs)), probs

    nothing = (jnp.zeros_like(log_initial), jnp.zeros_like(log_transition))
    (_, counts), probs = lax.scan(step, nothing, (log_filtered, _ends(starts)), reverse=True)
    return Smoothed(log_evidence.sum(), probs, counts)


@partial(jax.jit, static_argnames="parallel")
def viterbi(
    initial: Initial,
    transition: Transition,
    log_likelihoods: ByState,
    starts: Starts | None = None,
    *,
    parallel: bool | None = None,
) -> Path:
    """The most probable path: d_t(j) = log p(y_t | j) + max_i (d_{t-1}(i) + log P_ij).

    Args:
        initial, transition: p(x_t = k) where a sequence starts, and p(x_t = j | x_{t-1} = i).
        log_likelihoods, starts: log p(y_t | x_t = k), NaN if missing, and True where a sequence begins.
        parallel: Whether to work in parallel over time. By default, all devices but a CPU do.

    Returns:
        The state at each time.
    """
    log_initial, log_transition, log_likelihoods, starts = _prepare(
        initial, transition, log_likelihoods, starts
    )

    def step(best: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        log_likelihood, start = row
        routes = (best - best.max())[:, None] + jnp.where(start, log_initial, log_transition)
        return routes.max(0) + log_likelihood, routes.argmax(0).astype(_pointer_type(len(best)))

    if in_parallel(parallel):
        best, pointers = time_parallel.scan_chain(
            step, partial(jnp.max, axis=0), log_initial, log_transition, log_likelihoods, starts
        )
    else:
        best, pointers = lax.scan(step, jnp.zeros_like(log_initial), (log_likelihoods, starts))
    return jnp.append(_follow(pointers, best.argmax(), True, parallel)[1:], best.argmax())


@partial(jax.jit, static_argnames="parallel")
def backward_sample(
    key: PRNGKeyArray,
    initial: Initial,
    transition: Transition,
    log_likelihoods: ByState,
    starts: Starts | None = None,
    *,
    parallel: bool | None = None,
) -> Path:
    """Draw a path from p(x | y): filter, then draw x_t in proportion to a_t(i) P_{i, x_{t+1}}.

    Args:
        key: A JAX random key.
        initial, transition: p(x_t = k) where a sequence starts, and p(x_t = j | x_{t-1} = i).
        log_likelihoods, starts: log p(y_t | x_t = k), NaN if missing, and True where a sequence begins.
        parallel: Whether to work in parallel over time. By default, all devices but a CPU do.

    Returns:
        The state at each time.
    """
    log_initial, log_transition, log_likelihoods, starts = _prepare(
        initial, transition, log_likelihoods, starts
    )
    _, log_filtered = _filter(log_initial, log_transition, log_likelihoods, starts, parallel)
    log_weights = log_filtered.T[:, None] + jnp.where(_ends(starts), 0, log_transition[..., None])
    return draw_linked_states(key, jnp.exp(_normalise(log_weights)[1]), reverse=True, parallel=parallel)


def draw_linked_states(
    key: PRNGKeyArray,
    weights: Float[Array, "states neighbour time"],
    reverse: bool,
    parallel: bool | None = None,
) -> Path:
    """Draw x_t in proportion to weights[:, x_{t-1}, t], or to weights[:, x_{t+1}, t] if `reverse`.

    The choice for every possible neighbour is made first, in parallel, so the scan only follows pointers.
    """
    cumulative = [weights[0]]
    for weight in weights[1:]:
        cumulative.append(cumulative[-1] + weight)
    threshold = jax.random.uniform(key, weights.shape[-1:], weights.dtype) * cumulative[-1]
    pointers = jnp.zeros(weights.shape[1:], _pointer_type(len(weights)))
    for partial_sum in cumulative[:-1]:
        pointers += partial_sum <= threshold
    return _follow(pointers.T, jnp.array(0), reverse, parallel)


def in_parallel(asked: bool | None = None) -> bool:
    return not on_cpu() if asked is None else asked


def _follow(
    pointers: Integer[Array, "time states"], state: Int[Array, ""], reverse: bool, parallel: bool | None
) -> Path:
    if in_parallel(parallel):
        return time_parallel.follow(pointers, state, reverse)

    def step(state: Array, row: Array) -> tuple[Array, Array]:
        # With an 8-bit index, XLA does the time index in 8 bits too, and the path repeats every 256 steps.
        state = row[state].astype(int)
        return state, state

    return lax.scan(step, state.astype(int), pointers, reverse=reverse)[1]


def _prepare(
    initial: Initial, transition: Transition, log_likelihoods: ByState, starts: Starts | None
) -> tuple[Initial, Transition, ByState, Starts]:
    dtype = jnp.result_type(initial, transition, log_likelihoods, float)
    starts = jnp.zeros(len(log_likelihoods), bool) if starts is None else starts.astype(bool)
    return (
        _log(initial.astype(dtype)),
        _log(transition.astype(dtype)),
        jnp.where(jnp.isnan(log_likelihoods), 0, log_likelihoods).astype(dtype),
        starts.at[0].set(True),
    )


def _filter(
    log_initial: Initial,
    log_transition: Transition,
    log_likelihoods: ByState,
    starts: Starts,
    parallel: bool | None,
) -> tuple[Float[Array, "time"], ByState]:
    def step(log_previous: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        log_likelihood, start = row
        log_predicted = jnp.where(start, log_initial, _normalise(log_previous[:, None] + log_transition)[0])
        log_evidence, log_filtered = _normalise(log_predicted + log_likelihood)
        return log_filtered, (log_evidence, log_filtered)

    if in_parallel(parallel):
        given = log_initial, log_transition, log_likelihoods, starts
        return time_parallel.scan_chain(step, lambda logs: _normalise(logs)[0], *given)[1]
    return lax.scan(step, log_initial, (log_likelihoods, starts))[1]


def _ends(starts: Starts) -> Starts:
    return jnp.roll(starts, -1)


def _pointer_type(states: int) -> type:
    return jnp.uint8 if states <= 256 else jnp.uint32


def _log(probs: Array) -> Array:
    """A logarithm whose gradient at zero is zero, not NaN."""
    return jnp.where(probs == 0, -jnp.inf, jnp.log(jnp.where(probs == 0, 1, probs)))


def _normalise(log_weights: Array) -> tuple[Array, Array]:
    """The log of the sum over the first axis, and the log shares. All -inf stays -inf, never NaN."""
    peak = lax.stop_gradient(log_weights.max(0))
    peak = jnp.where(jnp.isneginf(peak), 0, peak)
    log_total = _log(jnp.exp(log_weights - peak).sum(0)) + peak
    return log_total, log_weights - jnp.where(jnp.isneginf(log_total), 0, log_total)
