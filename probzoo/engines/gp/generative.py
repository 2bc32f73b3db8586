"""A Gaussian process with a trend, as NumPyro sites."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from probzoo.engines.gp.box import Box
from probzoo.engines.gp.likelihood import MAX_NUGGET
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import least_nugget

_REACH = 1e6  # of the priors that stand in for flat ones, in standard deviations of the response


def gaussian_process(
    correlation: Correlation,
    box: Box,
    unit: np.ndarray,
    y: np.ndarray | None,
    units: tuple[float, float],
    max_length: float,
    nugget: float | None,
) -> None:
    """The sites `trend`, `scale`, `lengths`, `y`, and `nugget` unless it is given.

    `units` are the response's mean and standard deviation. `trend` is in those units, on the unit box.
    """
    (center, spread), basis, points = units, jnp.asarray(box.basis(unit)), jnp.asarray(unit)
    trend = numpyro.sample("trend", dist.Normal(jnp.zeros(basis.shape[1]), _REACH).to_event(1))
    scale = numpyro.sample("scale", dist.LogUniform(spread / _REACH, spread * _REACH))
    lengths = numpyro.sample("lengths", dist.Uniform(0, max_length * box.width).to_event(1))
    least = least_nugget(len(unit), points.dtype)
    added: Array | float
    if nugget is None:
        added = jnp.asarray(numpyro.sample("nugget", dist.LogUniform(least, MAX_NUGGET)))
    else:
        added = max(nugget, least)
    root = jnp.linalg.cholesky(
        correlation(points, points, jnp.asarray(lengths / box.width)) + added * jnp.eye(len(unit))
    )
    surface = dist.MultivariateNormal(center + spread * (basis @ trend), scale_tril=scale * root)
    numpyro.sample("y", surface, obs=None if y is None else jnp.asarray(y))
