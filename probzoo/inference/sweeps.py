"""Gibbs sweeps, as a BlackJAX-style pair of pure functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

Position = Mapping[str, Any]
Update = Callable[[PRNGKeyArray, Position], Position]


class Sampler(NamedTuple):
    """`init(position)` gives a state, and `step(key, state)` gives the next state and its diagnostics."""

    init: Callable[..., Any]
    step: Callable[[PRNGKeyArray, Any], tuple[Any, Any]]


class GibbsState(NamedTuple):
    position: dict[str, Any]


def gibbs(updates: Sequence[Update]) -> Sampler:
    """A sampler that applies each update in turn.

    Args:
        updates: `update(key, position)` takes a dict of arrays and returns a dict of the entries that it
            redraws. It must leave the target invariant.

    Returns:
        `init(position)` and `step(key, state)`, whose state has the `position`.
    """

    def init(position: Position, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        return GibbsState(dict(position))

    def step(key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, None]:
        position = state.position
        for update, update_key in zip(updates, jax.random.split(key, len(updates)), strict=True):
            position = {**position, **update(update_key, position)}
        return GibbsState(position), None

    return Sampler(init, step)


def accept(key: PRNGKeyArray, log_ratio: Float[Array, "*moves"]) -> Bool[Array, "*moves"]:
    """The Metropolis decision: True with probability min(1, ratio), and False for NaN."""
    return jnp.log(jax.random.uniform(key, log_ratio.shape, log_ratio.dtype)) < log_ratio
