"""Markov chains in their own right."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PRNGKeyArray

from probzoo.kernels.hmm import Initial, Path, Starts, Transition, draw_linked_states

AnyArray = TypeVar("AnyArray", np.ndarray, Array)


def stationary_distribution(transition: AnyArray) -> AnyArray:
    """Solve pi (I - P + 1) = 1, for NumPy or JAX arrays: (..., states, states) to (..., states)."""
    xp = np if isinstance(transition, np.ndarray) else jnp
    identity = xp.eye(transition.shape[-1], dtype=transition.dtype)
    moves = transition * (1 - identity)
    # 1 - P_ii is taken from the other entries, and the system rescaled, so that rare moves keep their digits.
    system = identity * moves.sum(-1, keepdims=True) - moves
    size = xp.maximum(moves.max((-2, -1), keepdims=True), xp.finfo(transition.dtype).tiny)
    solution = xp.linalg.solve((system / size + 1).mT, xp.ones_like(transition[..., :1]))[..., 0]
    solution = xp.maximum(solution, 0)
    return solution / solution.sum(-1, keepdims=True)


@jax.jit
def sample_chain(key: PRNGKeyArray, initial: Initial, transition: Transition, starts: Starts) -> Path:
    """Draw x_t from `initial` where a sequence starts, and otherwise from row x_{t-1} of `transition`."""
    weights = jnp.where(starts, initial[:, None, None], transition.T[..., None])
    return draw_linked_states(key, weights, reverse=False)
