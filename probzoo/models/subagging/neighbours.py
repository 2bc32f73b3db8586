"""Kriging of the trend's residuals: from all runs if they are few, or else from each point's nearest."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs, condition, krige_pointwise
from probzoo.kernels.lanes import over_lanes
from probzoo.models.emulation.batches import in_chunks, padded_runs
from probzoo.models.emulation.likelihood import conditioned, pointwise

_ALL_UP_TO, _NEIGHBOURS = 4000, 192

# From points to their mean, and their variance over scale^2.
Predictor = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def residual_predictor(
    correlation: Correlation, unit: np.ndarray, residuals: np.ndarray, logs: np.ndarray
) -> Predictor:
    lengths, nugget = np.exp(logs[:-1]), np.exp(logs[-1])
    if len(unit) <= _ALL_UP_TO:
        runs = padded_runs(unit, np.ones((len(unit), 1)), residuals)
        dense = partial(
            pointwise, correlation, runs, conditioned(correlation, runs, lengths, nugget), lengths
        )
        return lambda points: in_chunks(dense, 256, points, np.ones((len(points), 1)))
    tree = scipy.spatial.KDTree(unit / lengths)
    norm = 1 if correlation.family in ("exponential", "spherical") else 2  # in which near means correlated

    def local(points: np.ndarray) -> tuple[Array, Array]:
        _, rows = tree.query(points, _NEIGHBOURS, p=norm)
        return _krige(correlation, tree.data[rows] - points[:, None], residuals[rows], nugget)

    return lambda points: in_chunks(local, 32, points / lengths)


@partial(jax.jit, static_argnums=0)
def _krige(correlation: Correlation, offsets: Array, residuals: Array, nugget: Array) -> tuple[Array, Array]:
    def at_origin(near: Array, values: Array) -> tuple[Array, Array]:
        ones, lengths = jnp.ones((len(near), 1), near.dtype), jnp.ones_like(near[0])
        fitted = condition(correlation(near, near, lengths), Runs(near, ones, values, ones[:, 0]), nugget)
        mean, share = krige_pointwise(fitted, correlation(near, 0 * near[:1], lengths), ones[:1])
        return mean[0], share[0]

    return over_lanes(at_origin, offsets, residuals)
