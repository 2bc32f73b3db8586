"""Weak priors. Binary outcomes say little, and without these the lengths and the scales can run off."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

LENGTH_SPREAD = 1.5  # of the logarithm
SCALE_MEDIAN = 2.0  # of a half-Cauchy, on the log-odds


def usual_length(inputs: int) -> float:
    """The median, in ranges of an input. Distances grow as the root of the number of inputs."""
    return 0.4 * math.sqrt(inputs)


def log_prior(logs: Float[Array, "parameters"], inputs: int) -> Float[Array, ""]:
    """The density of the logarithms of the lengths and the scales, up to a constant."""
    lengths, scales = logs[:inputs] - math.log(usual_length(inputs)), logs[inputs:] - math.log(SCALE_MEDIAN)
    return -((lengths / LENGTH_SPREAD) ** 2).sum() / 2 - jnp.logaddexp(scales, -scales).sum()
