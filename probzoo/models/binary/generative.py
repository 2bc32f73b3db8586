"""The binary Gaussian process as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

from probzoo.core.checks import whole_number
from probzoo.core.outcomes import as_outcomes
from probzoo.core.regression import as_matrix
from probzoo.engines.gp.latent import LatentGP, Terms, next_lags
from probzoo.kernels.latent_process import Process


class BinarySeries(dist.Distribution):
    """Outcomes by run and time, each Bernoulli with log-odds that depend on those before it."""

    support = dist.constraints.independent(dist.constraints.boolean, 2)
    pytree_data_fields = ("coefficients", "values")
    pytree_aux_fields = ("gp",)

    def __init__(self, gp: LatentGP, coefficients: Array, values: Array) -> None:
        self.gp, self.coefficients, self.values = gp, coefficients, values
        super().__init__(event_shape=values.shape[::-1])

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        noise = jax.random.logistic(key, (len(self.values), *sample_shape, self.values.shape[1]))
        return self._scan(noise, lambda eta, own: (own < eta).astype(eta.dtype))[1]

    def log_prob(self, value: Any) -> Array:
        eta, _ = self._scan(jnp.moveaxis(jnp.asarray(value, self.values.dtype), -1, 0), lambda _, own: own)
        return jax.nn.log_sigmoid((2 * value - 1) * eta).sum((-2, -1))

    def _scan(self, given: Array, outcome: Callable[[Array, Array], Array]) -> tuple[Array, ...]:
        terms, basis, midpoint = self.gp.terms, jnp.asarray(self.gp.basis), self.gp.midpoint

        def step(lags: Array, now: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            eta = terms.features(basis, lags, midpoint) @ self.coefficients + now[0]
            y = outcome(eta, now[1])
            return next_lags(lags, y), (eta, y)

        both = lax.scan(step, jnp.zeros((*given.shape[1:], terms.lags)), (self.values, given))[1]
        return tuple(jnp.moveaxis(part, 0, -1) for part in both)


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(process: Process, terms: Terms) -> Callable[..., None]:
    def binary_gp(X: Any, Y: Any = None, times: int = 1) -> None:
        """The sites `trend`, `lengths`, `scale`, `constant_scale`, their processes' white noise, and `y`.

        `trend` holds the coefficients for inputs scaled to [-1/2, 1/2].
        """
        data = None if Y is None else as_outcomes(X, Y)
        if data is None:
            gp = LatentGP(process, terms, as_matrix(X), whole_number("times", times, 1))
        else:
            gp = LatentGP(process, terms, data.inputs, data.response.shape[1])
        trend, _, root, white = gp.sites()
        series = BinarySeries(gp, trend, (white @ root.T)[:, gp.settings])
        numpyro.sample("y", series, obs=None if data is None else jnp.asarray(data.response))

    return binary_gp
