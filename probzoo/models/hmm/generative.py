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

from probzoo.core.checks import whole_number
from probzoo.core.errors import InputError
from probzoo.core.sequences import as_sequences
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.hmm import forward
from probzoo.kernels.markov import sample_chain, stationary_distribution
from probzoo.models.hmm.priors import Prior


class GaussianHMM(dist.Distribution):
    """Sequences laid end to end, with the states summed out. NaN is a missing observation."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("means", "scales", "transition", "initial", "starts")

    def __init__(self, means: Array, scales: Array, transition: Array, initial: Array, starts: Array) -> None:
        self.means, self.scales, self.transition, self.initial = means, scales, transition, initial
        self.starts = starts
        super().__init__(event_shape=starts.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            path_key, noise_key = jax.random.split(key)
            path = sample_chain(path_key, self.initial, self.transition, self.starts)
            return self.means[path] + self.scales[path] * jax.random.normal(noise_key, path.shape)

        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(draw)(keys).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        def single(y: Array) -> Array:
            log_likelihoods = gaussian_log_likelihoods(y, self.means, self.scales).T
            return forward(self.initial, self.transition, log_likelihoods, self.starts).log_likelihood

        return jnp.vectorize(single, signature="(t)->()")(value)


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(states: int, stationary: bool) -> Callable[..., None]:
    def hmm(y: Any = None, length: int = 100, bounds: tuple[float, float] | None = None) -> None:
        """A Gaussian HMM with the sites `means`, `scales`, `transition` and `y`.

        `y` is what `fit` takes; without it, one sequence of `length` points is drawn. `bounds` is the range
        that sets the priors: by default that of `y`, or (-3, 3). States are exchangeable, so sort each draw.
        """
        values, starts, _ = laid_out(y, length)
        if bounds is None:
            bounds = (-3.0, 3.0) if values is None else (jnp.nanmin(values), jnp.nanmax(values))  # type: ignore[assignment]
        prior = Prior.spanning(*bounds)  # type: ignore[misc]
        uniform = dist.Dirichlet(jnp.ones(states))
        with numpyro.plate("state", states):
            means = numpyro.sample("means", dist.Uniform(prior.least_mean, prior.greatest_mean))
            scales = numpyro.sample(
                "scales",
                dist.TruncatedCauchy(
                    0, prior.typical_scale, low=prior.least_scale, high=prior.greatest_scale
                ),
            )
            transition = numpyro.sample("transition", uniform) if states > 1 else jnp.ones((1, 1))
        if stationary or states == 1:
            initial = stationary_distribution(jnp.asarray(transition))
        else:
            initial = numpyro.sample("initial", uniform)
        parameters = map(jnp.asarray, (means, scales, transition, initial, starts))
        numpyro.sample("y", GaussianHMM(*parameters), obs=values)

    return hmm


def laid_out(y: Any, length: int, count: int = 1) -> tuple[Array | None, Array, int]:
    """The values end to end, where each sequence starts, and how many there are."""
    if y is None:
        length, count = whole_number("length", length, 1), whole_number("subjects", count, 1)
        return None, jnp.arange(length * count) % length == 0, count
    parts = list(y) if isinstance(y, list | tuple) else [y]
    if parts and all(isinstance(part, jax.Array) and part.ndim == 1 for part in parts):  # perhaps under jit
        starts = jnp.concatenate([jnp.arange(len(part)) == 0 for part in parts])
        return jnp.concatenate(parts), starts, len(parts)
    data = as_sequences(y)
    if np.nanmin(data.values) == np.nanmax(data.values):
        raise InputError("y is constant, so it gives the priors no range.")
    return jnp.asarray(data.values), jnp.asarray(data.starts), len(data.lengths)
