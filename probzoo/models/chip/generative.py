"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.special import gammaln

from probzoo.core.checks import whole_number
from probzoo.engines.genomics.replicates import as_replicates
from probzoo.kernels import regions
from probzoo.kernels.regions import Levels, Sums
from probzoo.kernels.special import NEVER
from probzoo.models.chip.probes import BACKGROUND_PRIOR, LEAST_PROBES, Probes, grid

if TYPE_CHECKING:
    from probzoo.models.chip.model import BoundRegions

_CELLS, _VARIANCES = 64, 20
_FLAT = 100  # in units of the noise


class Bound(dist.Distribution):
    """Differences with their regions summed out, and the regions' heights integrated out on a grid."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("levels", "weights", "firsts", "log_priors")

    def __init__(self, levels: Levels, weights: Array, firsts: Array, log_priors: Array) -> None:
        """Entry K of `log_priors` is that of one set of K regions, but for a constant."""
        self.levels, self.weights, self.firsts, self.log_priors = levels, weights, firsts, log_priors
        super().__init__(event_shape=weights.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        _, choices = self._completions()

        def step(state: Any, own: Any) -> tuple[Any, Any]:
            (count, bound), (odds, first, noise) = state, own
            inside = noise < odds[count, (bound & ~first).astype(int)]
            count += inside & ~(bound & ~first)
            return (count, inside), (count, inside)

        def draw(key: Array) -> Array:
            keys, levels = jax.random.split(key, 3), self.levels
            inputs = choices, self.firsts, jax.random.logistic(keys[0], self.event_shape)
            _, (region, inside) = lax.scan(step, (jnp.array(0), jnp.array(False)), inputs)
            level = jax.random.categorical(keys[1], levels.log_priors, shape=self.log_priors.shape)[region]
            sds = jnp.sqrt(jnp.where(inside, levels.variances[level], levels.variance) / self.weights)
            return jnp.where(inside, levels.means[level], levels.baseline) + sds * jax.random.normal(
                keys[2], sds.shape
            )

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        levels, weights = self.levels, self.weights

        def step(old: tuple[Array, Array, Array], own: tuple[Sums, Array]) -> tuple[Any, None]:
            return regions.advance(levels, old, *own, lambda totals: jnp.append(NEVER, totals[:-1])), None

        def single(y: Array) -> Array:
            none = jnp.full_like(self.log_priors, NEVER).at[0].set(0)
            start = none, none, jnp.full((len(none), len(levels.means)), NEVER, none.dtype)
            (_, totals, _), _ = lax.scan(
                step, start, (Sums(jnp.ones_like(y), weights, weights * y, weights * y**2), self.firsts)
            )
            background = dist.Normal(levels.baseline, jnp.sqrt(levels.variance / weights)).log_prob(y).sum()
            return background + jax.nn.logsumexp(totals + self.log_priors)

        return jnp.vectorize(single, signature="(t)->()")(value) - self._completions()[0]

    def _completions(self) -> tuple[Array, Array]:
        """The prior's log normaliser, and each probe's log odds to be bound, by count and open region."""

        def step(later: Array, first: Array) -> tuple[Array, Array]:
            bound = jnp.stack([jnp.append(later[1:, 1], NEVER), later[:, 1]], 1)
            own = jnp.logaddexp(bound, later[:, :1])
            return jnp.where(first, own[:, :1], own), bound - later[:, :1]

        totals, odds = lax.scan(step, jnp.stack([self.log_priors] * 2, 1), self.firsts, reverse=True)
        return totals[0, 0], odds


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "BoundRegions") -> Callable[..., None]:
    def bound_regions(
        treatment: Any = None,
        control: Any = None,
        positions: Any = None,
        chromosomes: Any = None,
        length: int = 100,
        max_regions: int = 20,
    ) -> None:
        """The sites `baseline`, `variance` and `y`, which is treatment less control in genome order.

        The data are those of `fit`, and set the priors' units. Without them, `length` probes are drawn.
        """
        if treatment is None:
            rows, least = np.arange(whole_number("length", length, 1)), model.min_height or 2.0
            probes = Probes(
                rows, 0.0 * rows, np.ones(length), 0 * rows, 0.0, 1.0, np.array([least, 4 * least])
            )
        else:
            probes = Probes.of(
                model,
                *as_replicates(treatment, control, positions, chromosomes, model.normalise, LEAST_PROBES),
            )
        unit, (shape, scale) = probes.unit, BACKGROUND_PRIOR
        baseline = numpyro.sample("baseline", dist.Normal(probes.center, _FLAT * unit))
        variance = numpyro.sample("variance", dist.InverseGamma(shape, scale * unit**2))
        levels = grid(
            baseline,
            variance,
            unit * probes.heights,
            _CELLS,
            _VARIANCES * (model.variances == "region"),
            unit,
        )
        counts = jnp.arange(whole_number("max_regions", max_regions, 1) + 1.0)
        firsts = jnp.asarray(probes.origins == np.arange(len(probes)))
        differences = Bound(
            levels, jnp.asarray(probes.weights), firsts, counts * np.log(model.rate) - gammaln(counts + 1)
        )
        numpyro.sample(
            "y",
            differences,
            obs=None if treatment is None else jnp.asarray(probes.center + unit * probes.values),
        )

    return bound_regions
