"""Running a sampler on several chains."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from probzoo.core.progress import progress_bar
from probzoo.core.threads import thread_map
from probzoo.inference.sweeps import Sampler

# Steps in one compiled call. Between calls the bar moves and Ctrl-C is heard.
_BLOCK = 25


def run_chains(
    build: Callable[[Any], Sampler],
    data: Any,
    positions: Sequence[Mapping[str, Any]],
    key: PRNGKeyArray,
    *,
    keep: tuple[str, ...],
    warmup: int,
    draws: int,
    progress: bool | None,
    digest: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]] = lambda block: block,
) -> dict[str, np.ndarray]:
    """Run a chain from each position, and return the entries in `keep` with the axes (chain, draw, ...).

    `build(data)` makes the sampler inside the compiled code, so new data of the same shape compile nothing.
    `digest` sees each block of draws, and returns what is to be kept of it.
    """
    keys = list(jax.random.split(key, len(positions)))
    states = [build(data).init(position) for position in positions]
    kept = []

    def advance(job: tuple[int, int]) -> tuple[Any, dict[str, Array]]:
        chain, first = job
        return _run_block(build, keep, data, keys[chain], states[chain], first)

    with progress_bar("Sampling", warmup + draws, progress) as bar:
        for first in range(0, warmup + draws, _BLOCK):
            outcomes = thread_map(advance, [(chain, first) for chain in range(len(states))])
            states = [state for state, _ in outcomes]
            wanted = slice(max(warmup - first, 0), warmup + draws - first)
            kept.append(
                digest({name: np.array([own[name] for _, own in outcomes])[:, wanted] for name in keep})
            )
            bar.update(min(_BLOCK, wanted.stop))
    return {name: np.concatenate([block[name] for block in kept], axis=1) for name in kept[0]}


@partial(jax.jit, static_argnums=(0, 1))
def _run_block(
    build: Callable[[Any], Sampler], keep: tuple[str, ...], data: Any, key: Array, state: Any, first: int
) -> tuple[Any, dict[str, Array]]:
    sampler = build(data)

    def step(state: Any, number: Array) -> tuple[Any, dict[str, Array]]:
        state, _ = sampler.step(jax.random.fold_in(key, number), state)
        return state, {name: state.position[name] for name in keep}

    return lax.scan(step, state, first + jax.numpy.arange(_BLOCK))
