"""Autoregressive emissions. `weights` holds each state's intercept, and then its coefficient of each lag."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

Series = Float[Array, "*rest 1 time"]
ByState = Float[Array, "*rest states time"]

_FEW_TERMS = 4  # up to here, a Gram matrix is too small for a matrix product to pay


def residuals(weights: Float[Array, "states terms #time"], y: Series, lags: Sequence[Series]) -> ByState:
    """e_tk = y_t - weights_k0 - sum_j weights_kj y_{t-j}."""
    errors = y - weights[:, 0]
    for term, lag in enumerate(lags, 1):
        errors -= weights[:, term] * lag
    return errors


def gram_triangle(
    probs: Float[Array, "steps states lanes"], z: Sequence[Float[Array, "steps #states lanes"]]
) -> Float[Array, "triangle states lanes"]:
    """The upper triangle of sum_t probs_tk z_t z_t', row by row."""
    if len(z) <= _FEW_TERMS:
        return jnp.stack([(probs * a * b).sum(0) for a, b in combinations_with_replacement(z, 2)])
    stacked = jnp.stack(jnp.broadcast_arrays(*z))
    return jnp.einsum("itkl,jtkl->ijkl", stacked * probs, stacked)[jnp.triu_indices(len(z))]


@jax.jit
def recurrence(
    coefficients: Float[Array, "time order"], shocks: Float[Array, "time"], given: Bool[Array, "time"]
) -> Float[Array, "time"]:
    """y_t = shocks_t + sum_j coefficients_tj y_{t-j}, or just shocks_t where it is `given`."""

    def step(lags: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        y = row[1] + jnp.where(row[2], 0, (row[0] * lags).sum())
        return jnp.append(y, lags)[:-1], y

    return jax.lax.scan(step, jnp.zeros_like(coefficients[0]), (coefficients, shocks, given))[1]
