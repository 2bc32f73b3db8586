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

from probzoo.core.checks import whole_number
from probzoo.engines.genomics.loci import Loci
from probzoo.kernels import bcmix
from probzoo.kernels.markov import sample_chain, stationary_distribution
from probzoo.kernels.segments import Conditional
from probzoo.models.segmentation.parameters import SHAPE_RATE, SPREAD_PRIOR, Hyperparameters, prior_moves
from probzoo.models.segmentation.passes import Budget
from probzoo.models.segmentation.track import Track, as_placed

if TYPE_CHECKING:
    from probzoo.models.segmentation.model import Segmentation

_WIDE = 3.0


class Segmented(dist.Distribution):
    """Observations at the loci `of_rows`. The states and the segments' parameters are summed out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.real_vector
    pytree_data_fields = ("law", "of_rows", "firsts")
    pytree_aux_fields = ("slots",)

    def __init__(self, law: bcmix.Law, of_rows: Array, firsts: Array, slots: int) -> None:
        self.law, self.of_rows, self.firsts, self.slots = law, of_rows, firsts, slots
        super().__init__(event_shape=of_rows.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(key: Array) -> Array:
            path_key, variance_key, mean_key, noise_key = jax.random.split(key, 4)
            path = sample_chain(path_key, self.law.initial, self.law.transition, self.firsts)
            center, count, shape, scale = (own[path] for own in self.law.prior)
            sds = jnp.sqrt(scale / jax.random.gamma(variance_key, shape))
            means = center + sds / jnp.sqrt(count) * jax.random.normal(mean_key, path.shape)
            changes = self.firsts | (path != jnp.roll(path, 1))
            starts = lax.cummax(changes * jnp.arange(len(path)))[self.of_rows]
            return means[starts] + sds[starts] * jax.random.normal(noise_key, starts.shape)

        return jax.vmap(draw)(jax.random.split(key, int(np.prod(sample_shape)))).reshape(*sample_shape, -1)

    def log_prob(self, value: Array) -> Array:
        def by_locus(values: Array) -> Array:
            return jax.ops.segment_sum(values, self.of_rows, len(self.firsts))

        def single(y: Array) -> Array:
            counts = by_locus(jnp.ones_like(y))
            averages = by_locus(y) / jnp.maximum(counts, 1)
            steps = bcmix.Steps(counts, averages, by_locus((y - averages[self.of_rows]) ** 2), self.firsts)
            last, _ = bcmix.run_filter(self.law, bcmix.empty_filter(self.law, self.slots), steps)
            return jax.nn.logsumexp(last.log_totals)

        return jnp.vectorize(single, signature="(t)->()")(value)


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "Segmentation") -> Callable[..., None]:
    def segmentation(
        y: Any = None, positions: Any = None, chromosomes: Any = None, length: int = 100
    ) -> None:
        """A site for each hyperparameter that is not held, and `y`. The chromosomes are pooled.

        The arguments are those of `fit`, and set the priors' units; missing values are left out of the site,
        and none is clipped. Without `y`, `length` points are drawn.
        """
        if y is None:
            loci = Loci.counted(np.array([whole_number("length", length, 1)]))
            observed, of_rows, center, width, unit = None, loci.of_rows, 0.0, 1.0, 1.0
        else:
            data, loci = as_placed(y, positions, chromosomes, model.normalise)
            known, track = ~np.isnan(data.values), Track.of(data.values, loci, guard_ties=False)
            observed, of_rows = jnp.asarray(data.values[known]), loci.of_rows[known]
            center, unit, width = track.center, track.unit, max(float(np.nanstd(data.values)), track.unit)
        states = model.states
        priors = Hyperparameters(
            dist.Normal(center, _WIDE * width).expand([states]),
            dist.InverseGamma(SPREAD_PRIOR, SPREAD_PRIOR).expand([states]),
            dist.TransformedDistribution(
                dist.Exponential(SHAPE_RATE).expand([states]),
                dist.transforms.AffineTransform(1.0, 1.0, dist.constraints.positive),
            ),
            dist.LogNormal(2 * np.log(unit), _WIDE).expand([states]),
            dist.Dirichlet(jnp.asarray(prior_moves(states))),
        )
        held = {name: getattr(model, name) for name in priors._fields}
        held["transition"] = ((1.0,),) if states == 1 else held["transition"]
        hyper = Hyperparameters(
            *(
                numpyro.sample(name, prior.to_event(1)) if held[name] is None else jnp.array(held[name])
                for name, prior in priors._asdict().items()
            )
        )
        transition = jnp.maximum(hyper.transition, 1e-15)
        initial = jnp.maximum(stationary_distribution(transition), 1e-15)
        prior = Conditional(hyper.centers, 1 / hyper.spreads, hyper.shapes, hyper.scales)
        exact, budget = model.method == "exact", Budget.of(model.components, model.newest, len(loci))
        law = bcmix.Law(prior, initial, transition, 0 if exact else budget.newest)
        slots = int(loci.lengths.max()) if exact else budget.components + 1
        numpyro.sample(
            "y", Segmented(law, jnp.asarray(of_rows), jnp.asarray(loci.breaks()), slots), obs=observed
        )

    return segmentation
