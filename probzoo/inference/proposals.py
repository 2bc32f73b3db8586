"""Moves for Metropolis-Hastings, on any pytree of arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PRNGKeyArray, PyTree

from probzoo.core.errors import InputError


class Proposal(NamedTuple):
    """A proposal whose random numbers do not depend on the position, so that many can be drawn at once.

    Attributes:
        draw: `draw(key)` gives the noise.
        apply: `apply(noise, x)` gives y and log q(x | y) - log q(y | x), plus the log Jacobian of a
            reversible jump. A plain function of `(key, x)` serves as a proposal too, but runs slower.

    Example:
        >>> from jax.random import rademacher
        >>> pz.inference.Proposal(rademacher, lambda sign, x: (x + sign, 0.0)).apply(-1, 5)
        (4, 0.0)
    """

    draw: Callable[[PRNGKeyArray], Any]
    apply: Callable[[Any, PyTree], tuple[PyTree, Any]]


def as_proposal(proposal: Proposal | Callable[..., Any]) -> Proposal:
    return proposal if isinstance(proposal, Proposal) else Proposal(lambda key: key, proposal)


def random_walk(step_sizes: PyTree) -> Proposal:
    """y = x + step_sizes * N(0, 1), where `step_sizes` has the structure and the shapes of a position.

    Args:
        step_sizes: The standard deviation of the step in each coordinate.

    Returns:
        A symmetric `Proposal`.
    """

    def draw(key: PRNGKeyArray) -> PyTree:
        sizes, structure = jax.tree.flatten(step_sizes)
        keys = jax.random.split(key, len(sizes)) if len(sizes) > 1 else [key]
        steps = [
            size * jax.random.normal(key, jnp.shape(size)) for key, size in zip(keys, sizes, strict=True)
        ]
        return jax.tree.unflatten(structure, steps)

    return Proposal(draw, shift)


def shift(steps: PyTree, position: PyTree) -> tuple[PyTree, float]:
    """y = x + steps, for steps whose law is symmetric."""

    def add(leaf: Array, step: Array) -> Array:
        # A broadcast step would move all coordinates together, and so never leave a line.
        if jnp.shape(step) != leaf.shape:
            raise InputError(f"step_sizes has shape {jnp.shape(step)} where the position has {leaf.shape}.")
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            raise InputError(f"A random walk needs a position of floats, not {leaf.dtype}.")
        return leaf + step.astype(leaf.dtype)

    return jax.tree.map(add, position, steps), 0.0


def _swap_tails(uniform: Array, pair: PyTree) -> tuple[PyTree, float]:
    leaves, structure = jax.tree.flatten(pair)
    cut = 1 + jnp.floor(uniform * (sum(leaf[0].size for leaf in leaves) - 1))
    swapped = []
    for leaf in leaves:
        in_tail = jnp.arange(leaf[0].size).reshape(leaf.shape[1:]) >= cut
        swapped.append(jnp.where(in_tail, leaf[::-1], leaf))
        cut -= leaf[0].size
    return jax.tree.unflatten(structure, swapped), 0.0


# Lay each of two stacked positions out in a row, cut both at one random place, and swap the tails.
ONE_POINT_CROSSOVER = Proposal(jax.random.uniform, _swap_tails)
