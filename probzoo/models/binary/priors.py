"""Weak priors. Binary outcomes say little, and without these the lengths and the scales can run off."""

import math

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

LENGTH_SPREAD = 1.5  # of the logarithm
SCALE_UNIT = 2.0  # about the logistic's own standard deviation


def usual_length(inputs: int) -> float:
    """The median, in ranges of an input. Distances grow as the root of the number of inputs."""
    return 0.4 * math.sqrt(inputs)


def scale_freedom(terms: int) -> int:
    """The degrees of freedom of the half-Student prior that the exact posterior puts on Z's scale.

    A rough Z and all coefficients can grow together at no cost in fit, and the coefficients' vague prior
    rewards that by scale^terms. Laplace's approximation discounts that region, so a fit makes do with one.
    """
    return terms + 3


def log_prior(logs: Float[Array, "parameters"], inputs: int, freedom: int = 1) -> Float[Array, ""]:
    """The density of the logarithms of the lengths and the scales, up to a constant.

    Z's scale has the density (1 + (scale / SCALE_UNIT)^2)^(-(freedom + 1) / 2), and U's is half-Cauchy.
    """
    lengths, scales = logs[:inputs] - math.log(usual_length(inputs)), logs[inputs:] - math.log(SCALE_UNIT)
    tails = jnp.logaddexp(scales, -scales).sum() + (freedom - 1) * jnp.logaddexp(0, 2 * scales[0]) / 2
    return -((lengths / LENGTH_SPREAD) ** 2).sum() / 2 - tails
