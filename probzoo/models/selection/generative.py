"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln

from probzoo.core.errors import InputError
from probzoo.core.regression import as_matrix, as_regression
from probzoo.kernels.subset_regression import Enumeration
from probzoo.models.selection.problem import MAX_INPUTS, PRIOR_REACH, SCALE, Problem, Standardised, varies

if TYPE_CHECKING:
    from probzoo.models.selection.model import VariableSelection


class SubsetMixture(dist.Distribution):
    """y ~ N(level, scale^2 (I + g P_M)), where P_M projects on the inputs in M, and M is summed out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("inputs", "level", "scale", "g", "most")

    def __init__(self, inputs: Array, level: Array, scale: Array, g: float, most: int) -> None:
        self.inputs, self.level, self.scale, self.g, self.most = inputs, level, scale, g, most
        super().__init__(event_shape=inputs.shape[:1], validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            size_key, order_key, noise_key = jax.random.split(key, 3)
            size = jax.random.randint(size_key, (), 0, self.most + 1)
            chosen = self.inputs * (jax.random.permutation(order_key, self.inputs.shape[1]) < size)
            signal, noise = jax.random.normal(noise_key, (2, *self.event_shape))
            return self.level + self.scale * (
                jnp.sqrt(self.g) * chosen @ jnp.linalg.lstsq(chosen, signal)[0] + noise
            )

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        rows, count = self.inputs.shape
        if count > MAX_INPUTS:
            raise InputError(
                f"The NumPyro density sums over all subsets, and so takes up to {MAX_INPUTS} inputs."
            )
        sizes = jnp.bitwise_count(jnp.arange(2**count)).astype(self.inputs.dtype)

        @jax.jit
        def single(y: Array) -> Array:
            length = jnp.linalg.norm(y - y.mean())
            gram, correlations = self.inputs.T @ self.inputs, (y - y.mean()) @ self.inputs / length
            unexplained, independent, _ = Enumeration.of(gram, correlations)
            log_priors = jnp.where(
                independent & (sizes <= self.most), betaln(sizes + 1, count - sizes + 1), -jnp.inf
            )
            scatter = (
                length**2 * (1 + self.g * unexplained) / (1 + self.g) + rows * (y.mean() - self.level) ** 2
            )
            terms = (
                jax.nn.log_softmax(log_priors) - sizes / 2 * jnp.log1p(self.g) - scatter / (2 * self.scale**2)
            )
            return jax.nn.logsumexp(terms) - rows / 2 * jnp.log(2 * jnp.pi * self.scale**2)

        return jnp.vectorize(single, signature="(t)->()")(value)


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "VariableSelection") -> Callable[..., None]:
    def variable_selection(X: Any, y: Any = None) -> None:
        """The sites `level`, which is the response at the inputs' means, `scale` and `y`.

        The subset and its coefficients are summed out. `X` and `y` are what `fit` takes.
        """
        if y is None:
            inputs, observed, center, unit = as_matrix(X), None, 0.0, 1.0
        else:
            Problem.check(data := as_regression(X, y))
            inputs, observed = data.inputs, jnp.asarray(data.response)
            center, unit = data.response.mean(), data.response.std()
        g, most = model._prior_for(inputs)
        standard = jnp.asarray(Standardised.of(inputs[:, varies(inputs)]).values)
        scale, reach = SCALE.sample(center, unit), PRIOR_REACH * unit
        if model.intercept == "flat":
            level = numpyro.sample("level", dist.Uniform(center - reach, center + reach))
        else:
            level = numpyro.sample("level", dist.Normal(0, scale * np.sqrt(g / len(inputs))))
        mixture = SubsetMixture(standard, jnp.asarray(level), jnp.asarray(scale), g, most)
        numpyro.sample("y", mixture, obs=observed)

    return variable_selection
