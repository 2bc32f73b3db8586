"""The Gibbs sampler: draw the path given the parameters, then each parameter given the path."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linear_sum_assignment

from probzoo.core.checks import jax_key
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, gibbs
from probzoo.kernels.hmm_chunks import from_lanes, sample_chunks
from probzoo.models.hmm.conditionals import draw_free_chain, draw_scales, draw_stationary_chain
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.priors import Prior
from probzoo.models.hmm.tiles import Tile, whole_tile
from probzoo.models.hmm.trace import Trace


def sample_posterior(
    trace: Trace,
    estimate: Parameters,
    counts: np.ndarray,
    stationary: bool,
    rng: np.random.Generator,
    *,
    chains: int,
    **schedule: Any,
) -> Parameters:
    """Draws in standard units with the axes (chain, draw, ...), labelled like `estimate`."""
    tile = whole_tile(trace)
    prior = Prior.spanning(np.nanmin(trace.values), np.nanmax(trace.values))
    positions = [_scattered(estimate, prior, rng)._asdict() for _ in range(chains)]
    build = _stationary_sampler if stationary else _free_start_sampler
    draws = run_chains(build, (tile, prior), positions, jax_key(rng), keep=Parameters._fields, **schedule)
    return align_labels(Parameters(**draws), estimate, counts)


def align_labels(draws: Parameters, pivot: Parameters, counts: np.ndarray) -> Parameters:
    """Give each draw the labelling that best explains the states of `pivot`.

    Calling state j of a draw "k" costs counts_k times the cross-entropy of pivot state k against it.
    Unlike sorting by mean, this also separates states that differ only in scale.
    """
    means, scales = draws.means[..., None, :], draws.scales[..., None, :]
    distances = pivot.scales[:, None] ** 2 + (pivot.means[:, None] - means) ** 2
    costs = (counts[:, None] + 1e-3) * (np.log(scales) + distances / (2 * scales**2))
    aligned = Parameters(*map(np.empty_like, draws))
    for draw in np.ndindex(costs.shape[:2]):
        relabelled = draws.take(draw).reordered(linear_sum_assignment(costs[draw])[1])
        for array, values in zip(aligned, relabelled, strict=True):
            array[draw] = values
    return aligned


def _scattered(estimate: Parameters, prior: Prior, rng: np.random.Generator) -> Parameters:
    """A start well away from the estimate, so that R-hat can tell whether the chains meet."""
    shifts, stretches = 0.2 * rng.standard_normal((2, len(estimate.means)))
    return estimate._replace(
        means=np.clip(estimate.means + shifts * estimate.scales, prior.least_mean, prior.greatest_mean),
        scales=np.clip(estimate.scales * np.exp(stretches), prior.least_scale, prior.greatest_scale),
    )


def _sampler(data: tuple[Tile, Prior], stationary: bool) -> Sampler:
    tile, prior = data
    sweep = gibbs(
        [
            partial(_draw_path, tile),
            partial(_draw_means, prior),
            partial(_draw_scales, prior),
            draw_stationary_chain if stationary else draw_free_chain,
        ]
    )

    def init(position: Position) -> Any:
        vectors = dict.fromkeys(
            ("counts", "averages", "scatters", "firsts"), np.zeros_like(position["means"])
        )
        return sweep.init({**position, **vectors, "moves": np.zeros_like(position["transition"])})

    return Sampler(init, sweep.step)


_stationary_sampler = partial(_sampler, stationary=True)
_free_start_sampler = partial(_sampler, stationary=False)


def _draw_path(tile: Tile, key: Array, position: Position) -> Position:
    """Draw the path, and keep only what the other updates need of it."""
    parameters = Parameters(*(position[name] for name in Parameters._fields))
    path = sample_chunks(key, tile.chunks(parameters))
    values = from_lanes(tile.values)
    member = (path == jnp.arange(len(parameters.means))[:, None]).astype(values.dtype)
    seen, values = member * ~jnp.isnan(values), jnp.nan_to_num(values)
    counts = seen.sum(1)
    averages = (seen * values).sum(1) / jnp.maximum(counts, 1)
    return {
        "counts": counts,
        "averages": averages,
        "scatters": (seen * (values - averages[:, None]) ** 2).sum(1),
        "firsts": (member * from_lanes(tile.starts_a_sequence)).sum(1),
        "moves": member[:, :-1] @ (member * from_lanes(tile.continues))[:, 1:].T,
    }


def _draw_means(prior: Prior, key: Array, position: Position) -> Position:
    """mean ~ N(average, scale^2 / n), cut to the prior's range; the prior itself if the state is empty."""
    counts, averages = position["counts"], position["averages"]
    low, high = prior.least_mean, prior.greatest_mean
    errors = position["scales"] / jnp.sqrt(jnp.maximum(counts, 1))
    normal_key, uniform_key = jax.random.split(key)
    bounds = (low - averages) / errors, (high - averages) / errors
    informed = averages + errors * jax.random.truncated_normal(normal_key, *bounds, dtype=errors.dtype)
    uninformed = jax.random.uniform(uniform_key, counts.shape, errors.dtype, low, high)
    return {"means": jnp.where(counts > 0, informed, uninformed)}


def _draw_scales(prior: Prior, key: Array, position: Position) -> Position:
    counts = position["counts"]
    squares = position["scatters"] + counts * (position["averages"] - position["means"]) ** 2
    return {"scales": draw_scales(prior, key, position["scales"], counts, squares)}
