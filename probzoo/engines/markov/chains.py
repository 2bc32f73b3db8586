"""The hidden chain: how its probabilities follow from parameters, their updates, and paths drawn from it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.core.checks import jax_key, probabilities, whole_number
from probzoo.core.padding import bucket, pad
from probzoo.core.sequences import MAX_POINTS
from probzoo.engines.markov.emission import Parameters, Statistics
from probzoo.inference.sweeps import Position, accept
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY
from probzoo.kernels.markov import sample_chain, stationary_distribution

Rows = Float[np.ndarray, "sets rows states"]

_STEP_LENGTHS = np.append(0.5 ** np.arange(8), 0)[:, None, None, None]  # a line search by halving


@dataclass(frozen=True)
class Chain(ABC):
    """A chain's parameters are rows of probabilities. Its methods take batches, like an emission's."""

    @abstractmethod
    def rows(self, by_move: np.ndarray, by_start: np.ndarray) -> Rows:
        """The free rows of a transition matrix and an initial distribution, or of their counts."""

    @abstractmethod
    def probabilities(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The transition matrix and the initial distribution."""

    @abstractmethod
    def draw(self, key: Array, position: Position) -> Position:
        """A Gibbs step for `transition` and `initial`, given `moves` and `firsts`, under flat priors."""

    def size(self, states: int) -> int:
        """The entries in all rows."""
        return self.rows(np.empty((1, states, states)), np.empty((1, states))).size

    def update(self, transition: np.ndarray, moves: np.ndarray, firsts: np.ndarray) -> Rows:
        """The M-step."""
        return as_probabilities(self.rows(moves, firsts))

    def score(self, parameters: Parameters, statistics: Statistics) -> Rows:
        """The gradient of the log-likelihood in the log odds: by Fisher's identity, counts less expected."""
        counts = self.rows(statistics.moves, statistics.firsts)
        return counts - counts.sum(-1, keepdims=True) * self.rows(parameters.transition, parameters.initial)


class FreeStart(Chain):
    """Sequences start from a distribution of their own."""

    def rows(self, by_move: np.ndarray, by_start: np.ndarray) -> Rows:
        return np.concatenate([by_move, by_start[:, None]], axis=1)

    def probabilities(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return rows[:, :-1], rows[:, -1]

    def draw(self, key: Array, position: Position) -> Position:
        rows = _dirichlet(key, jnp.vstack([position["moves"], position["firsts"]]))
        return {"transition": rows[:-1], "initial": rows[-1]}


class StationaryStart(Chain):
    """Sequences start from the stationary distribution."""

    def rows(self, by_move: np.ndarray, by_start: np.ndarray) -> Rows:
        return by_move

    def probabilities(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return rows, stationary_start(rows)

    def draw(self, key: Array, position: Position) -> Position:
        """Propose the rows from Dirichlet(1 + moves); Metropolis corrects for the first states."""
        proposal_key, accept_key = jax.random.split(key)
        transition = _dirichlet(proposal_key, position["moves"])
        initial = jnp.maximum(stationary_distribution(transition), MIN_PROBABILITY)
        accepted = accept(accept_key, position["firsts"] @ jnp.log(initial / position["initial"]))
        proposal = {"transition": transition, "initial": initial}
        return {name: jnp.where(accepted, new, position[name]) for name, new in proposal.items()}

    def update(self, transition: np.ndarray, moves: np.ndarray, firsts: np.ndarray) -> Rows:
        return update_stationary_chain(transition, moves, firsts)

    def score(self, parameters: Parameters, statistics: Statistics) -> Rows:
        by_starts = parameters.transition * stationary_gradient(parameters.transition, statistics.firsts)
        return super().score(parameters, statistics) + by_starts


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
    `stationary_gradient`. Solving that for P is nearly exact unless the starts outweigh the moves;
    a search along the way to it covers the rest.
    """
    slope = stationary_gradient(transition, firsts)
    leaving = counts.sum(-1, keepdims=True)
    target = (counts + transition * np.maximum(slope, 0) + 1e-300) / (leaving + np.maximum(-slope, 0) + 1e-12)
    candidates = as_probabilities(transition * (as_probabilities(target) / transition) ** _STEP_LENGTHS)
    candidates = np.concatenate([candidates, as_probabilities(counts)[None]])
    q = (counts * np.log(candidates)).sum((-2, -1)) + (firsts * np.log(stationary_start(candidates))).sum(-1)
    return candidates[q.argmax(0), np.arange(len(transition))]


def stationary_gradient(transition: np.ndarray, firsts: np.ndarray) -> np.ndarray:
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


def _dirichlet(key: Array, counts: Array) -> Array:
    gammas = jax.random.gamma(key, 1 + counts, dtype=counts.dtype)
    return jnp.maximum(gammas / gammas.sum(-1, keepdims=True), MIN_PROBABILITY)
