"""NumPyro distributions of whole series, with their segments summed out."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln

from probzoo.kernels import bcmix, regions
from probzoo.kernels.gaussian import gaussian_log_likelihoods
from probzoo.kernels.markov import sample_chain
from probzoo.kernels.special import NEVER


class _Series(dist.Distribution):
    """A subclass gives `_draw(key)` and `_log_density(y)` for one series."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        keys = jax.random.split(key, int(np.prod(sample_shape)))
        return jax.vmap(self._draw)(keys).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        return jnp.vectorize(self._log_density, signature="(t)->()")(value)


class OrderedSegments(_Series):
    """Segment j has means[j] and scales[j]. Given their number, the changes lie anywhere."""

    pytree_data_fields = ("means", "scales", "count_logits")

    def __init__(self, means: Array, scales: Array, count_logits: Array, length: int) -> None:
        self.means, self.scales, self.count_logits = means, scales, count_logits
        super().__init__(event_shape=(length,), validate_args=False)

    def _draw(self, key: Array) -> Array:
        count_key, place_key, noise_key = jax.random.split(key, 3)
        count = jax.random.categorical(count_key, self.count_logits)
        changes = jax.random.permutation(place_key, self.event_shape[0] - 1) < count
        segment = jnp.append(0, jnp.cumsum(changes))
        return self.means[segment] + self.scales[segment] * jax.random.normal(noise_key, segment.shape)

    def _log_density(self, y: Array) -> Array:
        """log sum_k P(k) / C(n - 1, k) f_n(k), where f_t(j) = (f_{t-1}(j) + f_{t-1}(j - 1)) p(y_t | j)."""

        def step(totals: Array, log_likelihoods: Array) -> tuple[Array, None]:
            return jnp.logaddexp(totals, _one_more(totals)) + log_likelihoods, None

        n, counts = self.event_shape[0], jnp.arange(len(self.means))
        log_sets = gammaln(n) - gammaln(counts + 1) - gammaln(n - counts)
        log_likelihoods = gaussian_log_likelihoods(y, self.means, self.scales).T
        totals, _ = lax.scan(step, jnp.where(counts == 0, log_likelihoods[0], NEVER), log_likelihoods[1:])
        return jax.nn.logsumexp(jax.nn.log_softmax(self.count_logits) - log_sets + totals)


class MarkovSegments(_Series):
    """Normal observations at the loci `of_rows`, with the segments' parameters integrated out by BCMIX."""

    pytree_data_fields = ("model", "of_rows", "firsts")
    pytree_aux_fields = ("slots",)

    def __init__(self, model: bcmix.Model, of_rows: Array, firsts: Array, slots: int) -> None:
        self.model, self.of_rows, self.firsts, self.slots = model, of_rows, firsts, slots
        super().__init__(event_shape=of_rows.shape, validate_args=False)

    def _draw(self, key: Array) -> Array:
        path_key, variance_key, mean_key, noise_key = jax.random.split(key, 4)
        path = sample_chain(path_key, self.model.initial, self.model.transition, self.firsts)
        center, count, shape, scale = self.model.prior.take(path)
        sds = jnp.sqrt(scale / jax.random.gamma(variance_key, shape))
        means = center + sds / jnp.sqrt(count) * jax.random.normal(mean_key, path.shape)
        changes = self.firsts | (path != jnp.roll(path, 1))
        starts = lax.cummax(changes * jnp.arange(len(path)))[self.of_rows]
        return means[starts] + sds[starts] * jax.random.normal(noise_key, starts.shape)

    def _log_density(self, y: Array) -> Array:
        def by_locus(values: Array) -> Array:
            return jax.ops.segment_sum(values, self.of_rows, len(self.firsts))

        counts, empty = by_locus(jnp.ones_like(y)), bcmix.empty_filter(self.model, self.slots)
        averages = by_locus(y) / jnp.maximum(counts, 1)
        statistics = counts, averages, by_locus((y - averages[self.of_rows]) ** 2)
        last, _ = bcmix.run_filter(self.model, empty, statistics, self.firsts, lambda *_: (), y.dtype)
        return jax.nn.logsumexp(last.log_totals)


class RaisedRegions(_Series):
    """Regions on a flat background, with their heights integrated out on a grid."""

    pytree_data_fields = ("levels", "weights", "firsts", "log_priors")

    def __init__(self, levels: regions.Levels, weights: Array, firsts: Array, log_priors: Array) -> None:
        """Entry K of `log_priors` is that of one set of K regions, but for a constant."""
        self.levels, self.weights, self.firsts, self.log_priors = levels, weights, firsts, log_priors
        super().__init__(event_shape=weights.shape, validate_args=False)

    def _draw(self, key: Array) -> Array:
        def step(state: Any, own: Any) -> tuple[Any, Any]:
            (count, bound), (odds, first, noise) = state, own
            inside = noise < odds[count, (bound & ~first).astype(int)]
            count += inside & ~(bound & ~first)
            return (count, inside), (count, inside)

        keys, levels = jax.random.split(key, 3), self.levels
        inputs = self._completions()[1], self.firsts, jax.random.logistic(keys[0], self.event_shape)
        _, (region, inside) = lax.scan(step, (jnp.array(0), jnp.array(False)), inputs)
        level = jax.random.categorical(keys[1], levels.log_priors, shape=self.log_priors.shape)[region]
        means = jnp.where(inside, levels.means[level], levels.baseline)
        sds = jnp.sqrt(jnp.where(inside, levels.variances[level], levels.variance) / self.weights)
        return means + sds * jax.random.normal(keys[2], sds.shape)

    def _log_density(self, y: Array) -> Array:
        def step(old: tuple[Array, Array, Array], own: tuple[regions.Sums, Array]) -> tuple[Any, None]:
            return regions.advance(levels, old, *own, _one_more), None

        levels, w, none = self.levels, self.weights, jnp.full_like(self.log_priors, NEVER).at[0].set(0)
        start = none, none, jnp.full((len(none), len(levels.means)), NEVER, none.dtype)
        probes = regions.Sums(jnp.ones_like(y), w, w * y, w * y**2)
        (_, totals, _), _ = lax.scan(step, start, (probes, self.firsts))
        background = dist.Normal(levels.baseline, jnp.sqrt(levels.variance / w)).log_prob(y).sum()
        return background + jax.nn.logsumexp(totals + self.log_priors) - self._completions()[0]

    def _completions(self) -> tuple[Array, Array]:
        """The prior's log normaliser, and each probe's log odds to be bound, by count and open region."""

        def step(later: Array, first: Array) -> tuple[Array, Array]:
            bound = jnp.stack([jnp.append(later[1:, 1], NEVER), later[:, 1]], 1)
            own = jnp.logaddexp(bound, later[:, :1])
            return jnp.where(first, own[:, :1], own), bound - later[:, :1]

        totals, odds = lax.scan(step, jnp.stack([self.log_priors] * 2, 1), self.firsts, reverse=True)
        return totals[0, 0], odds


def _one_more(by_count: Array) -> Array:
    """Log weights by the number of segments, once another has begun."""
    return jnp.append(NEVER, by_count[:-1])
