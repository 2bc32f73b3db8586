"""Metropolis on the few parameters, with the states summed out.

The posterior is nearly normal, so most proposals are fresh draws from a t distribution fitted to it. That
mixes far faster than drawing paths, on which the rates depend heavily when bonds are hard to see.

Where the two scales may be equal, either state may be the bound one, and the posterior has a mode for each.
So a chain is let across that border, and its draws are relabelled afterwards.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.core.checks import jax_key
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.hmm_chunks import smooth_chunks
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.priors import log_prior
from probzoo.models.switching.lanes import Tile
from probzoo.models.switching.panel import Panel

_FREEDOM = 12
_LOCAL_SHARE = 0.15  # of the moves are small steps, which lead out of a tail that the t distribution misses
_WIDEST = 2.0  # standard deviations of the first proposal, in any coordinate


class _Target(NamedTuple):
    tiles: Tile
    center: Float[Array, "size"]
    root: Float[Array, "size size"]  # of the proposal's covariance


def sample_posterior(
    panel: Panel,
    estimate: Kinetics,
    root: np.ndarray,
    rng: np.random.Generator,
    *,
    draws: int,
    chains: int,
    warmup: int,
    progress: bool | None,
) -> np.ndarray:
    """Draws in the coordinates of `Kinetics.pack`. Only the warm-up refits the proposal."""
    tiles, order = jax.device_put(panel.stacked()), panel.order
    center = estimate._replace(
        scales=np.minimum(estimate.scales, estimate.scales[0] * np.r_[1, [0.99] * estimate.types])
    ).pack(order)
    root = root / np.maximum(np.abs(root).max(0) / _WIDEST, 1)

    def run(points: np.ndarray, count: int) -> np.ndarray:
        # A chain keeps its place in the proposal's own coordinates, in which that is a standard t.
        places = np.linalg.solve(root, (points - center).T).T
        densities = (np.asarray(log_posterior(tiles, point, order)) for point in points)
        positions = [
            {"place": place, "log_density": value} for place, value in zip(places, densities, strict=True)
        ]
        schedule: dict[str, Any] = {"keep": ("place",), "warmup": 0, "draws": count, "progress": progress}
        kept = run_chains(_SAMPLERS[order], _Target(tiles, center, root), positions, jax_key(rng), **schedule)  # type: ignore[arg-type]
        return center + kept["place"] @ root.T

    points = center + 2 * rng.standard_normal((chains, len(center))) @ root.T
    for count in (warmup // 2, warmup - warmup // 2) * (warmup > 1):
        visited = run(points, count)
        points, pool = visited[:, -1], visited[:, count // 5 :].reshape(-1, len(center))
        trust = len(pool) / (len(pool) + 40 * len(center))
        covariance = trust * np.cov(pool.T, ddof=0) + (1 - trust) * root @ root.T
        center, root = center + trust * (pool.mean(0) - center), np.linalg.cholesky(covariance)
    return run(points, draws)


def _sampler(target: _Target, order: int) -> Sampler:
    return gibbs([partial(_move, target, order)])


# By the order of the noise. Compiled code is reused only for the same function object.
_SAMPLERS = [partial(_sampler, order=order) for order in (0, 1)]


def _move(target: _Target, order: int, key: Array, position: Position) -> Position:
    """One Metropolis step: a fresh draw from the t distribution, or now and then a small step."""
    old, size = position["place"], len(target.center)
    noise_key, chi_key, kind_key, accept_key = jax.random.split(key, 4)
    noise = jax.random.normal(noise_key, old.shape, old.dtype)
    fresh = noise / jnp.sqrt((jax.random.normal(chi_key, (_FREEDOM,), old.dtype) ** 2).mean())
    local = jax.random.uniform(kind_key, dtype=old.dtype) < _LOCAL_SHARE
    new = jnp.where(local, old + noise * (1.5 / size**0.5), fresh)
    log_density = log_posterior(target.tiles, target.center + target.root @ new, order)

    def log_proposal(place: Array) -> Array:
        return -(_FREEDOM + size) / 2 * jnp.log1p(place @ place / _FREEDOM)

    correction = jnp.where(local, 0, log_proposal(old) - log_proposal(new))
    taken = accept(accept_key, log_density - position["log_density"] + correction)
    return {
        "place": jnp.where(taken, new, old),
        "log_density": jnp.where(taken, log_density, position["log_density"]),
    }


@partial(jax.jit, static_argnums=2)
def log_posterior(tiles: Tile, point: Float[Array, "size"], order: int) -> Float[Array, ""]:
    kinetics = Kinetics.unpack(point, order)
    parameters, no_effects = kinetics.regression(order), jnp.zeros_like(tiles.first[0])
    by_tile = jax.lax.map(
        lambda tile: smooth_chunks(tile.chunks(parameters, no_effects)[0]).log_likelihood, tiles
    )
    return by_tile.sum() + log_prior(kinetics.quieter_bound(), order)
