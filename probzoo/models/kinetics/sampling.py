"""Metropolis on the few parameters, with the states summed out.

The posterior is nearly normal, so most proposals are fresh draws from a t distribution fitted to it. That
mixes far faster than drawing paths, on which the rates depend heavily when bonds are hard to see.

Where the two scales may be equal, either state may be the bound one, and the posterior has a mode for each.
So a chain is let across that border, and its draws are relabelled afterwards.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.inference.adaptive import StudentT, run_adaptive
from probzoo.kernels.hmm_chunks import smooth_chunks
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.priors import log_prior
from probzoo.models.switching.lanes import Tile
from probzoo.models.switching.panel import Panel

_WIDEST = 2.0  # standard deviations of the first proposal, in any coordinate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Target:
    tiles: Tile
    order: int = field(metadata={"static": True})

    def log_density(self, point: Float[Array, "size"]) -> Float[Array, ""]:
        return log_posterior(self.tiles, point, self.order)


def sample_posterior(
    panel: Panel,
    estimate: Kinetics,
    root: np.ndarray,
    rng: np.random.Generator,
    *,
    chains: int,
    **options: Any,
) -> np.ndarray:
    """Draws in the coordinates of `Kinetics.pack`."""
    target = _Target(jax.device_put(panel.stacked()), panel.order)
    center = estimate._replace(
        scales=np.minimum(estimate.scales, estimate.scales[0] * np.r_[1, [0.99] * estimate.types])
    ).pack(panel.order)
    root = root / np.maximum(np.abs(root).max(0) / _WIDEST, 1)
    starts = center + 2 * rng.standard_normal((chains, len(center))) @ root.T
    return run_adaptive(target, StudentT.of(center, root), starts, rng, **options)["point"]


@partial(jax.jit, static_argnums=2)
def log_posterior(tiles: Tile, point: Float[Array, "size"], order: int) -> Float[Array, ""]:
    kinetics = Kinetics.unpack(point, order)
    parameters, no_effects = kinetics.regression(order), jnp.zeros_like(tiles.first[0])
    by_tile = jax.lax.map(
        lambda tile: smooth_chunks(tile.chunks(parameters, no_effects)[0]).log_likelihood, tiles
    )
    return by_tile.sum() + log_prior(kinetics.quieter_bound(), order)
