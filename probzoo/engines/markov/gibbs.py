"""Gibbs sampling: the whole path given the parameters, then each parameter given the path."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.checks import jax_key
from probzoo.engines.markov.blocks import FIRST, Block, Kind
from probzoo.engines.markov.chains import Chain
from probzoo.engines.markov.emission import Emission, Parameters
from probzoo.engines.markov.priors import Priors
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.hmm_chunks import outer_sum, sample_chunks, to_lanes


class Target(NamedTuple):
    data: Any  # in the form that the emission's updates take
    priors: Priors


def run_gibbs(
    emission: Emission,
    chain: Chain,
    target: Target,
    starts: Sequence[Position],
    rng: np.random.Generator,
    **schedule: Any,
) -> dict[str, np.ndarray]:
    """Draws of all that a start holds, with the axes (chain, draw, ...)."""
    sweep = _Sweep(type(emission), chain)
    return run_chains(sweep, jax.device_put(target), starts, jax_key(rng), keep=tuple(starts[0]), **schedule)


@dataclass(frozen=True)
class _Sweep:
    """Equal sweeps share their compiled code."""

    kind: Kind
    chain: Chain

    def __call__(self, target: Target) -> Sampler:
        sweep = gibbs([*self.kind.gibbs_updates(target), self.chain.draw])

        def step(key: Array, state: Any) -> tuple[Any, None]:
            position = sweep.step(key, state)[0].position  # a path's sums last for one sweep only
            return sweep.init({name: position[name] for name in state.position}), None

        return Sampler(sweep.init, step)


def draw_path(key: Array, kind: Kind, parameters: Parameters, block: Block) -> dict[str, Array]:
    """Forward filtering and backward sampling. It keeps `firsts`, `moves`, and each lane's `sums`."""
    chunks = block.chunks(kind, parameters)
    steps, states, _ = chunks.likelihoods.shape
    path = sample_chunks(key, chunks)
    now, before = (
        (to_lanes(own, steps)[:, None] == jnp.arange(states)[:, None]).astype(block.y.dtype)
        for own in (path, jnp.roll(path, 1))
    )
    return {
        "firsts": (now * block.marked(FIRST)[:, None]).sum((0, 2)),
        "moves": outer_sum(before, now * (1 - chunks.starts[:, None])),
        "sums": block.sums(kind, parameters, now),
    }


def draw_scales(key: Array, priors: Priors, old: Array, counts: Array, squares: Array) -> Array:
    """Propose scale^2 = S / chi^2(n - 1), the conditional under a flat prior, and correct by Metropolis.

    With n < 2 that has no distribution, so the prior is the proposal.
    """
    # On repeated values S is zero, and a proposal has to aim at the floor instead.
    aim = jnp.maximum(squares, counts * priors.least_scale**2)
    chi_key, prior_key, accept_key = jax.random.split(key, 3)
    chi_squares = 2 * jax.random.gamma(chi_key, jnp.maximum(counts - 1, 1) / 2, dtype=old.dtype)
    widest = jnp.arctan(priors.width / priors.typical_scale)
    angles = jax.random.uniform(prior_key, old.shape, old.dtype, 0, widest)
    new = jnp.where(counts >= 2, jnp.sqrt(aim / chi_squares), priors.typical_scale * jnp.tan(angles))

    def log_weight(scales: Array) -> Array:
        """The log of target over proposal."""
        log_prior = -jnp.log1p((scales / priors.typical_scale) ** 2)
        log_likelihood = -counts * jnp.log(scales) - squares / (2 * scales**2)
        return jnp.where(counts >= 2, log_prior + (aim - squares) / (2 * scales**2), log_likelihood)

    allowed = (new >= priors.least_scale) & (new <= priors.width)
    return jnp.where(allowed & accept(accept_key, log_weight(new) - log_weight(old)), new, old)


def scattered(scales: np.ndarray, priors: Priors, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Shifts of the levels, and scales, for a start far enough out that R-hat can tell if the chains meet.

    A fifth of a scale is several standard errors on all but short data, and seldom swaps two states.
    """
    shifts, stretches = 0.2 * rng.standard_normal((2, len(scales)))
    return shifts * scales, np.clip(scales * np.exp(stretches), priors.least_scale, priors.width)


def relabelled(draws: Parameters, costs: np.ndarray) -> Parameters:
    """Each draw under its cheapest labelling. Calling its state j "k" costs costs[chain, draw, k, j]."""
    cheapest = [scipy.optimize.linear_sum_assignment(own)[1] for own in costs.reshape(-1, *costs.shape[2:])]
    orders, (chain, draw) = np.reshape(cheapest, costs.shape[:-1]), np.indices(costs.shape[:2])[..., None]
    by_row = jax.tree.map(lambda own: own[chain, draw, orders] if own.ndim > 2 else own, draws)
    return by_row._replace(transition=np.take_along_axis(by_row.transition, orders[:, :, None], -1))
