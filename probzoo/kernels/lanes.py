"""Lanes and chunks, the two ways in which work is batched.

A *lane* is one of several independent problems, such as restarts, chains or sequences, that one compiled
call advances in step. A *chunk* is a run of consecutive rows or times that is handled in one piece.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from probzoo.core.running.scope import on_cpu


def over_lanes(function: Callable[..., Any], *arrays: Any) -> Any:
    """`vmap(function)(*arrays)`, for functions that factor or solve.

    On a CPU it is a compiled loop. JAX's batched LAPACK calls wait for the thread pool that they run on,
    so two at once can hang, and a loop is as fast.
    """
    if on_cpu():
        return lax.map(lambda lane: function(*lane), arrays)
    return jax.vmap(function)(*arrays)
