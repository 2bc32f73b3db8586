"""Sparsity penalties on a size x >= 0. Each gives its value and its slope; local linear
approximation (Zou and Li, "One-step sparse estimates in nonconcave penalized likelihood models", 2008)
turns the slope into the weight of a lasso problem.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

Sizes = Float[Array | np.ndarray, "*shape"]
Strength = Float[Array | np.ndarray, "*#shape"] | float
Values = Float[Array, "*shape"]
Penalty = Callable[[Sizes, Strength], tuple[Values, Values]]

_SCAD_REACH = 3.7  # the value that Fan and Li recommend


def scad(size: Sizes, strength: Strength) -> tuple[Values, Values]:
    """p'(x) = s up to x = s, then falls linearly to zero at x = 3.7 s.

    Fan and Li, "Variable selection via nonconcave penalized likelihood and its oracle properties", 2001.
    """
    excess = jnp.clip(size - strength, 0, (_SCAD_REACH - 1) * strength)
    slope = jnp.subtract(strength, excess / (_SCAD_REACH - 1))
    return strength * jnp.minimum(size, strength) + excess * (strength + slope) / 2, slope


def lasso(size: Sizes, strength: Strength) -> tuple[Values, Values]:
    """p(x) = s x."""
    return jnp.multiply(strength, size), jnp.broadcast_to(strength, size.shape)


PENALTIES: dict[str, Penalty] = {"scad": scad, "lasso": lasso}
