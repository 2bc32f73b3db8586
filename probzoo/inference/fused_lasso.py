"""The group fused lasso on a chain of points."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_MAX_SWEEPS = 2000  # a cap. Sweeps needed grow as the square of the points, of which there are a few dozen


def fuse_chain(
    targets: Float[Array, "points dims"], weights: Float[Array, "points"], penalties: Float[Array, "links"]
) -> Float[Array, "points dims"]:
    """Minimise sum_k weights_k |x_k - targets_k|^2 / 2 + sum_k penalties_k |x_{k+1} - x_k|.

    Block coordinate ascent on the dual: the variable of link k has a size of at most penalties_k, and the
    link closes when less will do. Even and odd links share no point, so each half updates at once.
    """
    variances = 1 / weights[:, None]
    even = (jnp.arange(len(penalties)) % 2 == 0)[:, None]

    def positions(duals: Array) -> Array:
        return targets + variances * jnp.diff(duals, axis=0, prepend=0, append=0)

    def update(duals: Array, links: Array) -> Array:
        closing = duals + jnp.diff(positions(duals), axis=0) / (variances[1:] + variances[:-1])
        size = jnp.linalg.norm(closing, axis=1, keepdims=True)
        return jnp.where(
            links, closing * jnp.where(size > penalties[:, None], penalties[:, None] / size, 1), duals
        )

    def sweep(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        duals, _, count = carry
        updated = update(update(duals, even), ~even)
        return updated, jnp.abs(positions(updated) - positions(duals)).max(), count + 1

    precision = jnp.finfo(targets.dtype).eps ** 0.6
    start = (jnp.zeros_like(targets[1:]), jnp.array(jnp.inf, targets.dtype), 0)
    duals, _, _ = lax.while_loop(lambda c: (c[1] > precision) & (c[2] < _MAX_SWEEPS), sweep, start)
    return positions(duals)
