"""Hamiltonian Monte Carlo for a density that is nearly standard normal."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from probzoo.inference.sweeps import accept

Vector = Float[Array, "size"]
# A trajectory turns by 0.5 to 2.2 radians, around the quarter turn that makes a normal's draws independent.
_STEPS, _ANGLES = 4, (0.12, 0.55)


def split_hamiltonian(
    key: PRNGKeyArray, remainder: Callable[[Vector], tuple[Float[Array, ""], Any]], start: Vector
) -> tuple[Vector, Any]:
    """One move for N(x | 0, I) exp(remainder(x)[0]). It gives the new x, and remainder(x)[1].

    The normal part is an exact rotation, so the step need not shrink as the dimension grows, and a random one
    needs no tuning. Shahbaba, Lan, Johnson and Neal, "Split Hamiltonian Monte Carlo", 2014.
    BlackJAX's HMC takes this integrator, but drops remainder(x)[1], and `BinaryGP` then samples 11% slower.
    """
    keys, evaluate = jax.random.split(key, 3), jax.value_and_grad(remainder, has_aux=True)
    angle = jax.random.uniform(keys[0], (), start.dtype, *_ANGLES)
    cos, sin = jnp.cos(angle), jnp.sin(angle)

    def step(_: Array, state: Any) -> Any:
        x, momentum, (_, slope) = state
        momentum += angle / 2 * slope
        x, momentum = x * cos + momentum * sin, momentum * cos - x * sin
        found = evaluate(x)
        return x, momentum + angle / 2 * found[1], found

    def log_density(state: Any) -> Array:
        return state[2][0][0] - (state[0] @ state[0] + state[1] @ state[1]) / 2

    first = start, jax.random.normal(keys[1], start.shape, start.dtype), evaluate(start)
    last = lax.fori_loop(0, _STEPS, step, first)
    taken = accept(keys[2], log_density(last) - log_density(first))
    x, _, ((_, extra), _) = jax.tree.map(lambda new, old: jnp.where(taken, new, old), last, first)
    return x, extra
