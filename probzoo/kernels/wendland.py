"""Wendland's compactly supported functions."""

import numpy as np
from jaxtyping import Float


def wendland(u: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """(1 - u)^9 (7 + 63 u + 237 u^2 + 453 u^3 + 384 u^4) / 7 for a distance u up to 1, and zero past it.

    It is the one with k = 4 on a line, and has eight derivatives.
    """
    u = u.clip(0, 1)
    cube = (1 - u) * (1 - u) * (1 - u)
    return cube * cube * cube * (1 + u * (9 + u * (237 / 7 + u * (453 / 7 + u * (384 / 7)))))
