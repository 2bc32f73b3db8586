"""Long loops with small bodies."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

# XLA ends the process if it cannot follow the hint, so a newer JAX goes without until it has been tried.
_NEWEST_TRIED = (0, 12)


def as_one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(*arguments)`, which a CPU compiles whole, and not operation by operation.

    That spares a small scan its cost for each call. XLA does it unasked only for loops over a few bytes.
    It is a hint, with no effect on the result. The loop must not sort, scatter, hold another loop, lie
    inside one, or be differentiated.
    """
    if jax.__version_info__[:2] > _NEWEST_TRIED:
        return loop(*arguments)

    def hinted(*arguments: Any) -> Any:
        outputs, structure = jax.tree.flatten(jax.jit(loop)(*arguments))
        marked = [set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false") for out in outputs]
        return jax.tree.unflatten(structure, marked)

    return lax.platform_dependent(*arguments, cpu=hinted, default=loop)
