"""The priors, which the NumPyro function and the Gibbs sampler share."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from probzoo.models.hmm.priors import Prior


class Priors(NamedTuple):
    """Coefficients are N(0, 1). What a state predicts after lags at `middle` is N(middle, width^2).

    Scales and the chain are as in the HMM, and the effect scale is half-Cauchy like the scales.
    """

    middle: Any
    width: Any
    scales: Prior

    @classmethod
    def spanning(cls, low: Any, high: Any, rounding: Any) -> Self:
        scales = Prior.spanning(low, high)
        return cls((low + high) / 2, high - low, scales._replace(least_scale=scales.least_scale + rounding))

    def on_weights(self, terms: int) -> tuple[Array, Array]:
        """The mean and the precision matrix of one state's intercept and coefficients."""
        is_lag = jnp.arange(terms) > 0
        level = jnp.where(is_lag, self.middle, 1) / self.width
        return jnp.where(is_lag, 0, self.middle), jnp.outer(level, level) + jnp.diag(is_lag)
