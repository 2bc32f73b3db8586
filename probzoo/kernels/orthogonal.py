"""Correlations whose paths are orthogonal to a linear trend on the unit box.

Plumlee and Joseph, "Orthogonal Gaussian process models", 2018.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.kernels.correlations import REACH, Correlation

AnyArray = Array | np.ndarray
_NODES = 24  # to a panel. The tests hold the paths orthogonal to 2e-6 with them


def trend_part(
    correlation: Correlation, x: Float[AnyArray, "n inputs"], lengths: Float[AnyArray, "inputs"]
) -> Float[Array, "n inputs+1"]:
    """B such that r*(x, x') = r(x, x') - B(x) B(x)' is the orthogonal correlation.

    B(x) = H^-1/2 h(x), with h(x) the integral of r(x, s) g(s), H that of r g g', and g = (1, s - 1/2).
    By symmetry H is diagonal, and each entry is a product of integrals over one input.
    """
    below, above = _moments(correlation, x, lengths), _moments(correlation, 1 - x, lengths)
    level = below[0] + above[0]
    slope = (x - 0.5) * level + above[1] - below[1]
    whole = _moments(correlation, jnp.ones_like(lengths), lengths)
    level = level / jnp.sqrt(2 * (whole[0] - whole[1]))
    slope = slope / jnp.sqrt((whole[0] - 3 * whole[1] + 2 * whole[3]) / 6)
    sloped = np.eye(len(lengths) + 1, len(lengths), -1, dtype=bool)
    return jnp.where(sloped, slope[:, None], level[:, None]).prod(-1)


def _moments(
    correlation: Correlation, ends: Float[AnyArray, "*rest inputs"], lengths: Float[AnyArray, "inputs"]
) -> list[Float[Array, "*rest inputs"]]:
    """The integrals of u^j c(|u| / length) from 0 to `ends`, for j from 0 to 3.

    Gauss-Legendre on two panels, which meet at the cubic spline's knot.
    """
    nodes, weights = (part.astype(ends.dtype) for part in np.polynomial.legendre.leggauss(_NODES))
    reach = REACH[correlation.family] * lengths
    middle, last = (jnp.clip(ends, -limit, limit)[..., None] for limit in (reach / 2, reach))
    u = jnp.concatenate([middle * (nodes + 1) / 2, middle + (last - middle) * (nodes + 1) / 2], -1)
    mass = jnp.concatenate([middle * weights, (last - middle) * weights], -1) / 2
    mass = mass * correlation._along(jnp.abs(u) / lengths[:, None])
    return [(mass * u**j).sum(-1) for j in range(4)]
