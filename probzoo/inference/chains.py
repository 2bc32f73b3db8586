"""Running a sampler on several chains."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jaxtyping import PRNGKeyArray

from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import checkpointed_step
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.scope import to_host
from probzoo.inference.sweeps import Sampler

# Steps in one compiled call. More would save on calls; between them the bar moves and Ctrl-C is heard.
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
    keys, kept = list(jax.random.split(key, len(positions))), []
    states = [build(data).init(position) for position in positions]

    def advance(first: int, states: list[Any]) -> tuple[list[Any], list[np.ndarray]]:
        jobs = [(keep, own, state, first) for own, state in zip(keys, states, strict=True)]
        outcomes = map_jobs(_advance, jobs, build, data)
        wanted = slice(max(warmup - first, 0), warmup + draws - first)
        block = [to_host(np.array([own[name] for _, own in outcomes])[:, wanted]) for name in keep]
        return [state for state, _ in outcomes], block

    with progress_bar("Sampling", warmup + draws, progress) as bar:
        for first in range(0, warmup + draws, _BLOCK):
            states, block = checkpointed_step(partial(advance, first), states)
            kept.append(digest(dict(zip(keep, block, strict=True))))
            bar.update(min(_BLOCK, warmup + draws - first))
    return {name: np.concatenate([block[name] for block in kept], axis=1) for name in kept[0]}


def _advance(
    build: Callable[[Any], Sampler], data: Any, job: tuple[Any, ...]
) -> tuple[Any, dict[str, Array]]:
    keep, key, state, first = job
    return _run_block(build, keep, data, key, state, first)


@partial(jax.jit, static_argnums=(0, 1))
def _run_block(
    build: Callable[[Any], Sampler], keep: tuple[str, ...], data: Any, key: Array, state: Any, first: int
) -> tuple[Any, dict[str, Array]]:
    sampler = build(data)

    def step(state: Any, number: Array) -> tuple[Any, dict[str, Array]]:
        state, _ = sampler.step(jax.random.fold_in(key, number), state)
        return state, {name: state.position[name] for name in keep}

    return lax.scan(step, state, first + jax.numpy.arange(_BLOCK))
