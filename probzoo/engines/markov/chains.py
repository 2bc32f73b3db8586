"""The hidden chain: its probabilities, their M-step, and paths drawn from it."""

from typing import Any

import jax
import numpy as np

from probzoo.core.checks import jax_key, probabilities, whole_number
from probzoo.core.padding import bucket, pad
from probzoo.core.sequences import MAX_POINTS
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY
from probzoo.kernels.markov import sample_chain, stationary_distribution

_STEP_LENGTHS = np.append(0.5 ** np.arange(8), 0)[:, None, None, None]


def as_probabilities(weights: np.ndarray) -> np.ndarray:
    """Normalise the last axis, keeping every entry positive as the chunked kernels need."""
    weights = weights + 1e-300
    probs = np.maximum(weights / weights.sum(-1, keepdims=True), MIN_PROBABILITY)
    return probs / probs.sum(-1, keepdims=True)


def stationary_start(transition: np.ndarray) -> np.ndarray:
    return as_probabilities(stationary_distribution(transition))


def update_stationary_chain(transition: np.ndarray, counts: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Raise Q = sum_ij counts_ij log P_ij + sum_k firsts_k log pi_k(P), which has no closed-form maximum.

    At the maximum, P_ij (n_i + d-_ij) = n_ij + P_ij d+_ij, where d+ and d- are the two signs of
    `stationary_pull`. Solving that for P is nearly exact unless the starts outweigh the moves;
    a search along the way to it covers the rest.
    """
    pull = stationary_pull(transition, firsts)
    leaving = counts.sum(-1, keepdims=True)
    target = (counts + transition * np.maximum(pull, 0) + 1e-300) / (leaving + np.maximum(-pull, 0) + 1e-12)
    candidates = as_probabilities(transition * (as_probabilities(target) / transition) ** _STEP_LENGTHS)
    candidates = np.concatenate([candidates, as_probabilities(counts)[None]])
    q = (counts * np.log(candidates)).sum((-2, -1)) + (firsts * np.log(stationary_start(candidates))).sum(-1)
    return candidates[q.argmax(0), np.arange(len(transition))]


def stationary_pull(transition: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The derivative of sum_k firsts_k log pi_k in P_ij, centred so that sum_j P_ij d_ij = 0.

    From d pi = pi dP (I - P + 1 pi)^-1.
    """
    stationary = stationary_start(transition)
    system = np.eye(transition.shape[-1]) - transition + stationary[..., None, :]
    potentials = np.linalg.solve(system, (firsts / stationary)[..., None])
    return stationary[..., None] * (potentials.mT - transition @ potentials)


def checked_chain(states: int, transition: Any, initial: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Fill in what is None: a 95% chance to stay, and a stationary start."""
    if transition is None:
        transition = np.where(np.eye(states), 0.95, 0.05 / (states - 1)) if states > 1 else [[1.0]]
    transition = probabilities("transition", transition, (states, states))
    if initial is None:
        # The nudge shares the start among the closed classes of a chain that has several.
        initial = stationary_distribution(transition + 1e-14)
    return transition, probabilities("initial", initial, (states,))


def checked_lengths(length: Any) -> np.ndarray:
    lengths = [whole_number("length", n, 1) for n in (length if np.ndim(length) else [length])]
    whole_number("The total length", sum(lengths), 1, MAX_POINTS)
    return np.array(lengths)


def draw_paths(
    initial: np.ndarray, transition: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A path of each length, end to end."""
    total = int(lengths.sum())
    starts = np.zeros(total, bool)
    starts[np.cumsum(lengths) - lengths] = True
    chain = sample_chain(jax_key(rng), initial, transition, pad(starts, bucket(total), True))
    return np.array(jax.device_get(chain)[:total])
