"""Ways to divide a sample space into regions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer
from jaxtyping import PyTree

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError


class Partition(NamedTuple):
    """`region_of(position, log_density)` numbers the regions from 0 to `size` - 1.

    A move to any other number is rejected, which restricts the target to those regions.
    """

    size: int
    region_of: Callable[[PyTree, Array], Any]


def energy_bands(edges: Any) -> Partition:
    """Region i holds edges[i - 1] <= -log density < edges[i]. The first and the last are open-ended."""
    if not isinstance(edges, Tracer):
        edges = float_array("edges", edges)
        if edges.ndim != 1 or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
            raise InputError("edges must be a list of increasing numbers.")
    return Partition(len(edges) + 1, lambda _, log_density: jnp.sum(-log_density >= jnp.array(edges)))
