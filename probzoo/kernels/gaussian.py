"""Gaussian emissions."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float


def normal_log_densities(
    errors: Float[Array, "*rest states time"], scales: Float[Array, "states #time"]
) -> Float[Array, "*rest states time"]:
    """log N(e_tk | 0, scale_k^2)."""
    # The barrier stops XLA from repeating these for every time inside one fused loop.
    precisions, log_norms = lax.optimization_barrier((1 / scales, jnp.log(scales)))
    z = errors * precisions
    return -0.5 * z * z - (log_norms + 0.5 * math.log(2 * math.pi))


def gaussian_log_likelihoods(
    y: Float[Array, "time"], means: Float[Array, "states"], scales: Float[Array, "states"]
) -> Float[Array, "states time"]:
    """log N(y_t | mean_k, scale_k^2), and zero, with a zero gradient, where y_t is NaN."""
    missing = jnp.isnan(y)
    return normal_log_densities(jnp.where(missing, means[0], y) - means[:, None], scales[:, None]) * ~missing
