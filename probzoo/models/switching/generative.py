"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from probzoo.kernels.autoregression import log_likelihoods, residuals
from probzoo.kernels.hmm import forward
from probzoo.kernels.markov import sample_chain, stationary_distribution
from probzoo.models.hmm.generative import laid_out
from probzoo.models.switching.parameters import free_weights
from probzoo.models.switching.priors import Priors
from probzoo.models.switching.problem import rounding_scale
from probzoo.models.switching.simulation import recurrence


class SwitchingSeries(dist.Distribution):
    """Series laid end to end, with the states summed out, given the first few values of each.

    y_t - baseline_t follows the autoregression, with `effects` added to its intercept. NaN is missing.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("weights", "scales", "transition", "starts", "given", "effects", "baseline")

    def __init__(
        self,
        weights: Any,
        scales: Any,
        transition: Any,
        starts: Any,
        given: Any,
        effects: Any = 0.0,
        baseline: Any = 0.0,
    ) -> None:
        self.weights, self.scales, self.transition = map(jnp.asarray, (weights, scales, transition))
        self.starts, self.given, self.effects, self.baseline = jnp.asarray(starts), given, effects, baseline
        super().__init__(event_shape=self.starts.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        leading, given = self._leading(), jnp.nan_to_num(self.given - self.baseline)

        def draw(key: Array) -> Array:
            path_key, noise_key = jax.random.split(key)
            path = sample_chain(
                path_key, stationary_distribution(self.transition), self.transition, self.starts
            )
            noise = self.scales[path] * jax.random.normal(noise_key, path.shape)
            shocks = jnp.where(leading, given, self.weights[path, 0] + self.effects + noise)
            return self.baseline + recurrence(self.weights[path, 1:], shocks, leading)

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        def single(y: Array) -> Array:
            y -= self.baseline
            lags = (jnp.roll(y, lag) for lag in range(1, self.weights.shape[1]))
            columns = jnp.stack([jnp.where(self._leading(), jnp.nan, y - self.effects), *lags])
            terms = log_likelihoods(residuals(columns, self.weights[..., None]), self.scales[:, None])
            initial = stationary_distribution(self.transition)
            return forward(initial, self.transition, terms.T, self.starts).log_likelihood

        return jnp.vectorize(single, signature="(t)->()")(value)

    def _leading(self) -> Array:
        """True at the values that are only lags."""
        rows = jnp.arange(len(self.starts))
        return rows - jax.lax.cummax(rows * self.starts) < self.weights.shape[1] - 1


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(orders: tuple[int, ...]) -> Callable[..., None]:
    states, free = len(orders), free_weights(orders)[:, 1:]

    def switching_ar(
        y: Any = None, length: int = 100, subjects: int = 1, bounds: tuple[float, float] | None = None
    ) -> None:
        """Sites: `coefficients`, `intercepts`, `scales`, `transition`, `effect_scale`, `effects` and `y`.

        `y` is what `fit` takes; without it, `subjects` series of `length` points are drawn. `bounds` is the
        range that sets the priors: by default that of `y`, or (-3, 3). Coefficients beyond a state's order
        have no effect. States of one order are exchangeable, so sort each draw.
        """
        values, starts, count = laid_out(y, length, subjects)
        if bounds is None:
            bounds = (-3.0, 3.0) if values is None else (jnp.nanmin(values), jnp.nanmax(values))  # type: ignore[assignment]
        priors = Priors.spanning(*bounds, 0 if values is None else rounding_scale(values, jnp))  # type: ignore[misc, call-arg]
        prior, coefficients, effects = priors.scales, jnp.zeros(free.shape), jnp.zeros(())
        with numpyro.plate("state", states):
            if free.size:
                coefficients = free * numpyro.sample(
                    "coefficients", dist.Normal().expand(free.shape).to_event(1)
                )
            level = priors.middle * (1 - coefficients.sum(1))
            intercepts = numpyro.sample("intercepts", dist.Normal(level, priors.width))
            scales = numpyro.sample(
                "scales",
                dist.TruncatedCauchy(
                    0, prior.typical_scale, low=prior.least_scale, high=prior.greatest_scale
                ),
            )
            uniform = dist.Dirichlet(jnp.ones(states))
            transition = numpyro.sample("transition", uniform) if states > 1 else jnp.ones((1, 1))
        if count > 1:
            effect_scale = numpyro.sample("effect_scale", dist.HalfCauchy(prior.typical_scale))
            with numpyro.plate("subject", count):
                effects = jnp.asarray(numpyro.sample("effects", dist.Normal(0, effect_scale)))[
                    jnp.cumsum(starts) - 1
                ]
        given = priors.middle if values is None else jnp.where(jnp.isnan(values), priors.middle, values)
        weights = jnp.column_stack([intercepts, coefficients])
        numpyro.sample("y", SwitchingSeries(weights, scales, transition, starts, given, effects), obs=values)

    return switching_ar
