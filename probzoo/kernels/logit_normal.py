"""The distribution of p = logistic(N(loc, scale^2))."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.nn import sigmoid
from jax.scipy.special import erfc
from jaxtyping import Float

Values = Float[Array, "*shape"]

_NODES = 65
_WIDE = 1.5  # the scale at which the two quadratures are equally good, to 1e-8


class Moments(NamedTuple):
    mean: Values
    variance: Values
    slope: Values  # E[p (1 - p)], the derivative of the mean in `loc`


def logit_normal_moments(loc: Values, scale: Values) -> Moments:
    """By the trapezoid rule, over whichever of the normal and the logistic is the narrower.

    At a large scale the logistic looks like a step, which defeats Gauss-Hermite. But E[p] is also
    E[Phi((loc - L) / scale)] for a logistic variable L, and that integrand is then smooth.
    """
    loc, scale = jnp.broadcast_arrays(loc, scale)
    grid = jnp.linspace(-1, 1, _NODES, dtype=jnp.result_type(loc, scale, float))
    sign = jnp.where(loc > 0, -1, 1)  # the mean of the rarer outcome keeps its digits
    low, spread = (sign * loc)[..., None], scale[..., None]

    normal = jnp.exp(-((9 * grid) ** 2) / 2)
    normal, p = normal / normal.sum(), sigmoid(low + spread * 9 * grid)
    narrow_mean = p @ normal
    narrow = narrow_mean, (p - narrow_mean[..., None]) ** 2 @ normal, (p * (1 - p)) @ normal

    logistic = sigmoid(24 * grid) * sigmoid(-24 * grid)
    logistic, spread = logistic / logistic.sum(), jnp.maximum(spread, _WIDE)
    z = (low - 24 * grid) / (spread * math.sqrt(2))
    wide_mean, slope = erfc(-z) @ logistic / 2, (jnp.exp(-z * z) / spread) @ logistic / math.sqrt(2 * math.pi)
    wide = wide_mean, jnp.maximum(wide_mean * (1 - wide_mean) - slope, 0), slope

    mean, variance, slope = (jnp.where(scale < _WIDE, *pair) for pair in zip(narrow, wide, strict=True))
    return Moments(jnp.where(loc > 0, 1 - mean, mean), variance, slope)
