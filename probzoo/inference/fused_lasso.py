"""The group fused lasso on a chain of points."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

_MAX_SWEEPS = 2000


def fuse_chain(
    targets: Float[Array, "points dims"], weights: Float[Array, "points"], pulls: Float[Array, "links"]
) -> Float[Array, "points dims"]:
    """Minimise sum_k weights_k |x_k - targets_k|^2 / 2 + sum_k pulls_k |x_{k+1} - x_k|.

    Block coordinate ascent on the dual: link k carries a force of size at most pulls_k, and closes
    when less will do. Even and odd links share no point, so each half updates at once.
    """
    give = 1 / weights[:, None]
    even = (jnp.arange(len(pulls)) % 2 == 0)[:, None]

    def positions(forces: Array) -> Array:
        return targets + give * jnp.diff(forces, axis=0, prepend=0, append=0)

    def tighten(forces: Array, links: Array) -> Array:
        closing = forces + jnp.diff(positions(forces), axis=0) / (give[1:] + give[:-1])
        size = jnp.linalg.norm(closing, axis=1, keepdims=True)
        return jnp.where(links, closing * jnp.where(size > pulls[:, None], pulls[:, None] / size, 1), forces)

    def sweep(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        forces, _, count = carry
        tighter = tighten(tighten(forces, even), ~even)
        return tighter, jnp.abs(positions(tighter) - positions(forces)).max(), count + 1

    precision = jnp.finfo(targets.dtype).eps ** 0.6
    start = (jnp.zeros_like(targets[1:]), jnp.array(jnp.inf, targets.dtype), 0)
    forces, _, _ = lax.while_loop(lambda c: (c[1] > precision) & (c[2] < _MAX_SWEEPS), sweep, start)
    return positions(forces)
