"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln

from probzoo.core.checks import whole_number
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.segments import Conditional
from probzoo.models.changepoint.series import Series, as_series

_USUAL_LIMIT = 20
_FLAT_WIDTH = 100  # in ranges of the data


class Segmented(dist.Distribution):
    """A series whose segment j has means[j] and scales[j]. The changes are summed out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("means", "scales", "count_logits")

    def __init__(self, means: Array, scales: Array, count_logits: Array, length: int) -> None:
        self.means, self.scales, self.count_logits = means, scales, count_logits
        super().__init__(event_shape=(length,), validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            count_key, place_key, noise_key = jax.random.split(key, 3)
            count = jax.random.categorical(count_key, self.count_logits)
            segment = jnp.append(
                0, jnp.cumsum(jax.random.permutation(place_key, self.event_shape[0] - 1) < count)
            )
            return self.means[segment] + self.scales[segment] * jax.random.normal(noise_key, segment.shape)

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        """log sum_k P(k) / C(n - 1, k) f_n(k), where f_t(j) = (f_{t-1}(j) + f_{t-1}(j - 1)) p(y_t | j)."""
        n, counts = self.event_shape[0], jnp.arange(len(self.means))
        log_sets = gammaln(n) - gammaln(counts + 1) - gammaln(n - counts)
        impossible = -1e30  # finite, so that gradients are too

        def step(totals: Array, log_likelihoods: Array) -> tuple[Array, None]:
            return jnp.logaddexp(totals, jnp.append(impossible, totals[:-1])) + log_likelihoods, None

        def single(y: Array) -> Array:
            log_likelihoods = gaussian_log_likelihoods(y, self.means, self.scales).T
            totals, _ = lax.scan(
                step, jnp.where(counts == 0, log_likelihoods[0], impossible), log_likelihoods[1:]
            )
            return jax.nn.logsumexp(jax.nn.log_softmax(self.count_logits) - log_sets + totals)

        return jnp.vectorize(single, signature="(t)->()")(value)


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(prior: str, max_changes: int | None, expected_changes: float) -> Callable[..., None]:
    def changepoint(y: Any = None, length: int = 100) -> None:
        """The sites `means`, `variances` and `y`, for up to `max_changes` changes, or else 20.

        `y` is what `fit` takes, and sets the prior's units; its missing values are left out. Without it,
        `length` points are drawn. Segments past the last change keep their prior.
        """
        if y is None:
            observed, length, width = None, whole_number("length", length, 1), 10.0
            hyper = (
                Conditional(0.0, 1 / 16, 1.0, 1.0)
                if prior == "conjugate"
                else Conditional(0.0, 0.0, 0.0, 0.5)
            )
        else:
            values = as_series(y).values
            series = Series.of(values, prior, expected_changes)
            observed, length = jnp.asarray(values[series.rows]), len(series)
            hyper = series.prior._replace(center=series.center, scale=series.prior.scale * series.unit**2)
            width = _FLAT_WIDTH * max(float(np.ptp(series.values)), 1)
        counts = jnp.arange(min(_USUAL_LIMIT if max_changes is None else max_changes, length - 1) + 1)
        count_logits = counts * np.log(expected_changes) - gammaln(counts + 1)
        with numpyro.plate("segment", len(counts)):
            shape = hyper.shape if prior == "conjugate" else hyper.shape + 0.5
            scales = jnp.sqrt(numpyro.sample("variances", dist.InverseGamma(shape, hyper.scale)))
            if prior == "conjugate":
                means = numpyro.sample("means", dist.Normal(hyper.center, scales / np.sqrt(hyper.count)))
            else:  # a density of one over this width is a uniform prior, and that many times the odds
                means = numpyro.sample(
                    "means", dist.Uniform(hyper.center - width / 2, hyper.center + width / 2)
                )
                count_logits += counts * np.log(width)
        numpyro.sample("y", Segmented(jnp.asarray(means), scales, count_logits, length), obs=observed)

    return changepoint
