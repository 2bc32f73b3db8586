"""The priors, which the NumPyro function and the sampler share. Positions are in units of the noise."""

import math

import jax.numpy as jnp
from jax import Array

from probzoo.models.kinetics.parameters import Kinetics

LOG_RATE = (math.log(0.005), 3.0)  # the mean and sd of a rate's logarithm, per frame
LOG_SCALE_SD = 1.5
SHIFT_SD = 10.0
DRIFT_SD = 30.0


def log_prior(kinetics: Kinetics, order: int) -> Array:
    """Up to a constant, in the coordinates of `Kinetics.pack`.

    A bond's scale is uniform below the unbound one, and correlations are uniform. The baseline is flat.
    """
    means, scales, correlations, on, off = kinetics
    normals = [
        (jnp.log(jnp.append(on, off)) - LOG_RATE[0]) / LOG_RATE[1],
        jnp.log(scales[:1]) / LOG_SCALE_SD,
        (means[1:] - means[0]) / SHIFT_SD,
    ]
    ratios = scales[1:] / scales[0]
    jacobians = (
        jnp.where(ratios < 1, jnp.log(ratios), -jnp.inf).sum() + order * jnp.log1p(-(correlations**2)).sum()
    )
    return jacobians - (jnp.concatenate(normals) ** 2).sum() / 2
