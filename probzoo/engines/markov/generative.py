"""The Markov models' observations as one NumPyro distribution."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from probzoo.core.checks import whole_number
from probzoo.core.errors import InputError
from probzoo.core.sequences import as_sequences
from probzoo.kernels.autoregression import recurrence, residuals
from probzoo.kernels.gaussian import normal_log_densities
from probzoo.kernels.hmm import forward
from probzoo.kernels.markov import sample_chain, stationary_distribution


class SwitchingSeries(dist.Distribution):
    """Series laid end to end, with the states summed out. NaN is missing.

    y_t - baseline_t follows an autoregression, of order zero for an HMM, with `effects` added to its
    intercept. The first few values of each series are `given`. By default the start is stationary.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = (
        "weights",
        "scales",
        "transition",
        "starts",
        "initial",
        "given",
        "effects",
        "baseline",
    )

    def __init__(
        self,
        weights: Any,
        scales: Any,
        transition: Any,
        starts: Any,
        initial: Any = None,
        given: Any = 0.0,
        effects: Any = 0.0,
        baseline: Any = 0.0,
    ) -> None:
        self.weights, self.scales, self.transition = map(jnp.asarray, (weights, scales, transition))
        self.initial = stationary_distribution(self.transition) if initial is None else initial
        self.starts, self.given, self.effects, self.baseline = jnp.asarray(starts), given, effects, baseline
        super().__init__(event_shape=self.starts.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        leading, given = self._leading(), jnp.nan_to_num(self.given - self.baseline)

        def draw(key: Array) -> Array:
            path_key, noise_key = jax.random.split(key)
            path = sample_chain(path_key, self.initial, self.transition, self.starts)
            noise = self.scales[path] * jax.random.normal(noise_key, path.shape)
            shocks = jnp.where(leading, given, self.weights[path, 0] + self.effects + noise)
            return self.baseline + recurrence(self.weights[path, 1:], shocks, leading)

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        def single(y: Array) -> Array:
            columns = jnp.stack([jnp.roll(y - self.baseline, lag) for lag in range(self.weights.shape[1])])
            used = ~jnp.isnan(columns).any(0) & ~self._leading()
            y, *lags = jnp.where(used, columns, 0)[:, None]
            errors = residuals(self.weights[..., None], y - self.effects, lags)
            log_densities = jnp.where(used, normal_log_densities(errors, self.scales[:, None]), 0)
            return forward(self.initial, self.transition, log_densities.T, self.starts).log_likelihood

        return jnp.vectorize(single, signature="(t)->()")(value)

    def _leading(self) -> Array:
        """True at the values that are only lags."""
        leading = jnp.zeros_like(self.starts)
        for lag in range(self.weights.shape[1] - 1):
            leading |= jnp.pad(self.starts, (lag, 0))[: len(leading)]
        return leading


def laid_out(y: Any, bounds: Any, length: int, count: int = 1) -> tuple[Any, Array, int, Any]:
    """The values end to end, where each sequence starts, how many there are, and the range for the priors."""
    parts = list(y) if isinstance(y, list | tuple) else [y]
    if y is None:
        length, count = whole_number("length", length, 1), whole_number("subjects", count, 1)
        return (
            None,
            jnp.arange(length * count) % length == 0,
            count,
            (-3.0, 3.0) if bounds is None else bounds,
        )
    if parts and all(isinstance(part, jax.Array) and part.ndim == 1 for part in parts):  # perhaps under jit
        starts = jnp.concatenate([jnp.arange(len(part)) == 0 for part in parts])
        y, count = jnp.concatenate(parts), len(parts)
    else:
        data = as_sequences(y)
        if np.nanmin(data.values) == np.nanmax(data.values):
            raise InputError("y is constant, so it gives the priors no range.")
        y, starts, count = jnp.asarray(data.values), jnp.asarray(data.starts), len(data.lengths)
    return y, starts, count, (jnp.nanmin(y), jnp.nanmax(y)) if bounds is None else bounds
