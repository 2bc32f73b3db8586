"""Kriging at many points, each from runs of its own."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs, condition, krige_pointwise
from probzoo.kernels.lanes import over_lanes


class Nearby(NamedTuple):
    mean: Float[Array, "points"]
    share: Float[Array, "points"]  # the variance over scale^2
    scatter: Float[Array, "points"]
    log_likelihood: Float[Array, "points"]  # restricted


@partial(jax.jit, static_argnums=0)
def krige_nearby(
    correlation: Correlation,
    offsets: Float[Array, "points n inputs"],
    values: Float[Array, "points n"],
    nugget: Float[Array, ""],
) -> Nearby:
    """With a constant trend. `offsets` are the runs less their point, in lengths."""

    def at_origin(near: Array, own: Array) -> Nearby:
        ones, lengths = jnp.ones((len(near), 1), near.dtype), jnp.ones_like(near[0])
        fitted = condition(correlation(near, near, lengths), Runs(near, ones, own, ones[:, 0]), nugget)
        mean, share = krige_pointwise(fitted, correlation(near, 0 * near[:1], lengths), ones[:1])
        return Nearby(mean[0], share[0], fitted.scatter, fitted.log_likelihood(ones.sum(), True))

    return over_lanes(at_origin, offsets, values)
