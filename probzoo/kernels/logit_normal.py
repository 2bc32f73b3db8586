"""The distribution of p = logistic(N(loc, scale^2))."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import erfc
from jaxtyping import ArrayLike, Float, Real

Values = Float[Array, "*shape"]

NODES = 65  # with which the mean is good to 1e-8 at any scale, as the tests hold
_CROSSOVER = 1.5  # the scale at which the two quadratures are equally good
_NORMAL_END, _LOGISTIC_END = 9, 24  # the tails beyond them hold 2e-19 and 8e-11


class Moments(NamedTuple):
    mean: Values
    variance: Values
    slope: Values  # E[p (1 - p)], the derivative of the mean in `loc`


def logit_normal_moments(loc: Real[ArrayLike, "*#shape"], scale: Real[ArrayLike, "*#shape"]) -> Moments:
    """By the trapezoid rule, over whichever of the normal and the logistic is the narrower.

    At a large scale the logistic looks like a step, which defeats Gauss-Hermite. But E[p] is also
    E[Phi((loc - L) / scale)] for a logistic variable L, and that integrand is then smooth.
    """
    loc, scale = jnp.broadcast_arrays(loc, scale)
    grid = jnp.linspace(-1, 1, NODES, dtype=jnp.result_type(loc, scale, float))
    sign = jnp.where(loc > 0, -1, 1)  # the mean of the rarer outcome keeps its digits
    low, sd = (sign * loc)[..., None], scale[..., None]

    normal = jnp.exp(-((_NORMAL_END * grid) ** 2) / 2)
    normal, p = normal / normal.sum(), sigmoid(low + sd * _NORMAL_END * grid)
    mean = p @ normal
    over_normal = mean, (p - mean[..., None]) ** 2 @ normal, (p * (1 - p)) @ normal

    logistic = sigmoid(_LOGISTIC_END * grid) * sigmoid(-_LOGISTIC_END * grid)
    logistic, sd = logistic / logistic.sum(), jnp.maximum(sd, _CROSSOVER)
    z = (low - _LOGISTIC_END * grid) / (sd * math.sqrt(2))
    mean, slope = erfc(-z) @ logistic / 2, (jnp.exp(-z * z) / sd) @ logistic / math.sqrt(2 * math.pi)
    over_logistic = mean, jnp.maximum(mean * (1 - mean) - slope, 0), slope

    pairs = zip(over_normal, over_logistic, strict=True)
    mean, variance, slope = (jnp.where(scale < _CROSSOVER, *pair) for pair in pairs)
    return Moments(jnp.where(loc > 0, 1 - mean, mean), variance, slope)
