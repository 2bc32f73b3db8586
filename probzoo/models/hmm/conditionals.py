"""Draws of the scales and of the Markov chain, given a path's counts."""

import jax
import jax.numpy as jnp
from jax import Array

from probzoo.inference.sweeps import Position, accept
from probzoo.kernels.hmm_chunks import MIN_PROBABILITY
from probzoo.kernels.markov import stationary_distribution
from probzoo.models.hmm.priors import Prior


def draw_scales(prior: Prior, key: Array, old: Array, counts: Array, squares: Array) -> Array:
    """Propose scale^2 = S / chi^2(n - 1), the conditional under a flat prior, and correct by Metropolis.

    With n < 2 that has no distribution, so the prior is the proposal.
    """
    # On repeated values S is zero, and a proposal has to aim at the floor instead.
    aim = jnp.maximum(squares, counts * prior.least_scale**2)
    chi_key, prior_key, accept_key = jax.random.split(key, 3)
    from_data = jnp.sqrt(
        aim / (2 * jax.random.gamma(chi_key, jnp.maximum(counts - 1, 1) / 2, dtype=old.dtype))
    )
    widest = jnp.arctan(prior.greatest_scale / prior.typical_scale)
    from_prior = prior.typical_scale * jnp.tan(jax.random.uniform(prior_key, old.shape, old.dtype, 0, widest))
    new = jnp.where(counts >= 2, from_data, from_prior)

    def log_weight(scales: Array) -> Array:
        """The log of target over proposal."""
        log_prior = -jnp.log1p((scales / prior.typical_scale) ** 2)
        log_likelihood = -counts * jnp.log(scales) - squares / (2 * scales**2)
        return jnp.where(counts >= 2, log_prior + (aim - squares) / (2 * scales**2), log_likelihood)

    allowed = (new >= prior.least_scale) & (new <= prior.greatest_scale)
    return jnp.where(allowed & accept(accept_key, log_weight(new) - log_weight(old)), new, old)


def draw_stationary_chain(key: Array, position: Position) -> Position:
    """Propose the rows from Dirichlet(1 + moves); Metropolis corrects for the stationary first states."""
    proposal_key, accept_key = jax.random.split(key)
    transition = _dirichlet(proposal_key, position["moves"])
    initial = jnp.maximum(stationary_distribution(transition), MIN_PROBABILITY)
    accepted = accept(accept_key, position["firsts"] @ jnp.log(initial / position["initial"]))
    return {
        "transition": jnp.where(accepted, transition, position["transition"]),
        "initial": jnp.where(accepted, initial, position["initial"]),
    }


def draw_free_chain(key: Array, position: Position) -> Position:
    rows = _dirichlet(key, jnp.vstack([position["moves"], position["firsts"]]))
    return {"transition": rows[:-1], "initial": rows[-1]}


def _dirichlet(key: Array, counts: Array) -> Array:
    gammas = jax.random.gamma(key, 1 + counts, dtype=counts.dtype)
    return jnp.maximum(gammas / gammas.sum(-1, keepdims=True), MIN_PROBABILITY)
