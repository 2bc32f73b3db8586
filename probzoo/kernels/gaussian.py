"""Gaussian emissions."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def gaussian_log_likelihoods(
    y: Float[Array, "*rest time"], means: Float[Array, "states"], scales: Float[Array, "states"]
) -> Float[Array, "*rest states time"]:
    """log N(y_t | mean_k, scale_k^2), and zero, with a zero gradient, where y_t is NaN."""
    missing = jnp.isnan(y)
    # The barrier stops XLA from repeating these for every state and time inside one fused loop.
    filled, observed, precisions, log_norms = lax.optimization_barrier(
        (jnp.where(missing, means[0], y), 1 - missing.astype(means.dtype), 1 / scales, jnp.log(scales))
    )
    z = (filled[..., None, :] - means[:, None]) * precisions[:, None]
    return (-0.5 * z * z - (log_norms[:, None] + 0.5 * math.log(2 * math.pi))) * observed[..., None, :]
