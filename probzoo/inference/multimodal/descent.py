"""The first part of the pilot run: reach the nearest mode, and learn the scale of each coordinate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from probzoo.core.errors import InputError
from probzoo.inference.multimodal.target import Target
from probzoo.inference.population import SAMCState, metropolis
from probzoo.inference.proposals import Proposal

SWEEPS = 200
_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension
_WIDEST = 1e25


def descend(target: Target, key: PRNGKeyArray) -> tuple[Any, np.ndarray]:
    """Metropolis on one coordinate at a time. Give the walkers, and each one's step in each coordinate.

    log step += rate * (accepted - 0.44), so any scale is reached within some tens of sweeps.
    """
    dimensions = target.starts.shape[1]

    def move(carry: tuple[SAMCState, Array], number: Array) -> tuple[tuple[SAMCState, Array], None]:
        (state, log_steps), (sweep, coordinate) = carry, divmod(number, dimensions)

        def apply(normal: Array, walker: tuple[Array, Array]) -> tuple[tuple[Array, Array], float]:
            position, step = walker
            return (position.at[coordinate].add(step * normal), step), 0.0

        sampler = metropolis(lambda walker: target.log_density(walker[0]), Proposal(jax.random.normal, apply))
        state = state._replace(position=(state.position, jnp.exp(log_steps[:, coordinate])))
        state, info = sampler.step(jax.random.fold_in(key, number), state)
        rate = jnp.where(sweep < 0.75 * SWEEPS, 1.0, 0.2)
        log_steps = log_steps.at[:, coordinate].add(rate * (info.is_accepted - _BEST_ACCEPTANCE))
        return (state._replace(position=state.position[0]), log_steps), None

    @jax.jit
    def run(starts: Array) -> tuple[SAMCState, Array]:
        state = metropolis(target.log_density, lambda key, x: (x, 0.0)).init(starts)
        return lax.scan(move, (state, jnp.zeros_like(starts)), jnp.arange(SWEEPS * dimensions))[0]

    state, log_steps = jax.device_get(run(target.starts))
    if (unbounded := np.median(log_steps, axis=0) > np.log(_WIDEST)).any():
        name = target.coordinates[unbounded.argmax()]
        raise InputError(
            f"The density does not fall off along {name}. Give it a proper prior, or rescale it."
        )
    return state, np.exp(log_steps)
