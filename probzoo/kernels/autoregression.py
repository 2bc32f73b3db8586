"""Autoregressive emissions. `columns` holds y_t, then y_{t-1}, y_{t-2}, ..., with NaN where one is missing.

`weights` holds each state's intercept and then its coefficients. The last axis of the parameters may have
length one.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

Columns = Float[Array, "terms *rest time"]
ByState = Float[Array, "*rest states time"]


class Residuals(NamedTuple):
    errors: ByState
    lags: Float[Array, "order *rest time"]  # zero where the observation is not used
    used: Float[Array, "*rest time"]  # 1 where the observation and all its lags are there, else 0


def residuals(columns: Columns, weights: Float[Array, "states terms #time"]) -> Residuals:
    """e_tk = y_t - weights_k0 - sum_j weights_kj y_{t-j}."""
    missing = jnp.isnan(reduce(jnp.add, jnp.unstack(columns)))
    # The barrier stops XLA from repeating these for every state inside one fused loop.
    filled, used = lax.optimization_barrier(
        (jnp.where(missing, 0, columns), 1 - missing.astype(weights.dtype))
    )
    errors = filled[0][..., None, :] - weights[:, 0]
    for lag in range(1, len(columns)):
        errors -= weights[:, lag] * filled[lag][..., None, :]
    return Residuals(errors, filled[1:], used)


def log_likelihoods(terms: Residuals, scales: Float[Array, "states #time"]) -> ByState:
    """log N(e_tk | 0, scale_k^2), and zero where the observation is not used."""
    precisions, log_norms = lax.optimization_barrier((1 / scales, jnp.log(scales)))
    z = terms.errors * precisions
    return (-0.5 * z * z - (log_norms + 0.5 * math.log(2 * math.pi))) * terms.used[..., None, :]
