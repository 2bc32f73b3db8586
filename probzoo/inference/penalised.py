"""Sparse coefficients under SCAD, for a log-likelihood that is quadratic in them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from probzoo.kernels.penalties import scad

Vector = Float[Array, "size"]
_MAX_SWEEPS, _LEAST_CHANGE = 500, 1e-6  # the change is in standard errors; the cap only ends a stall


def weighted_lasso(gram: Float[Array, "size size"], target: Vector, weights: Vector, start: Vector) -> Vector:
    """Minimise (z - target)' G (z - target) / 2 + sum_j weights_j |z_j|, for G with a unit diagonal."""

    def coordinate(j: int, z: Array) -> Array:
        alone = z[j] + gram[j] @ (target - z)
        return z.at[j].set(jnp.sign(alone) * jnp.maximum(jnp.abs(alone) - weights[j], 0))

    def sweep(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        return lax.fori_loop(0, len(target), coordinate, state[0]), state[0], state[2] + 1

    def moving(state: tuple[Array, Array, int]) -> Array:
        return (jnp.abs(state[0] - state[1]).max() > _LEAST_CHANGE) & (state[2] < _MAX_SWEEPS)

    return lax.while_loop(moving, sweep, (start, start + jnp.inf, 0))[0]


@partial(jax.jit, static_argnums=3)
def scad_path(
    gram: Float[Array, "size size"], target: Vector, strengths: Float[Array, "path"], steps: int
) -> Float[Array, "path size"]:
    """For each strength, `steps` of local linear approximation from the unpenalised `target`.

    One step is the one-step sparse estimate. Many reach a maximum of the penalised likelihood.
    """

    def solve(strength: Array) -> Array:
        return lax.fori_loop(
            0, steps, lambda _, z: weighted_lasso(gram, target, scad(jnp.abs(z), strength)[1], z), target
        )

    return jax.vmap(solve)(strengths)
