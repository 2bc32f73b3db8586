"""Wu's four samplers, run as he ran them: from random starts, at equal numbers of evaluations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from probzoo.core.running.jobs import thread_map
from probzoo.inference import Partition, Proposal, metropolis, pop_samc
from probzoo.inference.subsets import Space

NAMES = ("Pop-SAMC, crossover", "Pop-SAMC", "SAMC", "Metropolis")


class Settings(NamedTuple):
    evaluations: int
    walkers: int
    population_gain: float
    single_gain: float
    crossover_rate: float
    warmup: int = 0  # for Metropolis


def estimates(
    log_density: Callable[[Any], Any],
    proposal: Any,
    partition: Partition,
    start: Callable[[jax.Array], Any],
    settings: Settings,
    runs: int,
    **crossover: Any,
) -> dict[str, np.ndarray]:
    """For each sampler, a row of region probabilities from each run. `runs` is even."""
    target = log_density, proposal, partition
    evaluations, walkers, gain, single_gain, rate, warmup = settings
    plans = (
        (pop_samc(*target, gain=gain, crossover_rate=rate, **crossover), walkers, 0),
        (pop_samc(*target, gain=gain), walkers, 0),
        (pop_samc(*target, gain=single_gain), 1, 0),
        (metropolis(*target), 1, warmup),
    )
    results = {}
    for number, (name, (sampler, count, skipped)) in enumerate(zip(NAMES, plans, strict=True)):

        def run(
            key: jax.Array, sampler: Any = sampler, count: int = count, skipped: int = skipped
        ) -> jax.Array:
            start_key, key = jax.random.split(key)
            state = sampler.init(jax.vmap(start)(jax.random.split(start_key, count)))
            if skipped:
                state = sampler.run(key, state, skipped)._replace(visits=state.visits)
            return sampler.probabilities(sampler.run(key, state, evaluations // count - skipped))

        # Single walkers are batched, to share the cost of a step.
        keys = jax.random.split(jax.random.key(number), (2, runs // 2) if count == 1 else (runs, 1))
        results[name] = np.concatenate(thread_map(jax.jit(jax.vmap(run)), list(keys)))
        print(name, "done", flush=True)
    return results


def subset_crossover(space: Space, items: int) -> Proposal:
    """Swap the members past a random item. Children come sorted, which both models' moves allow."""

    def cross(uniform: jax.Array, pair: Any) -> tuple[Any, float]:
        members, early = pair.members, pair.members < items * uniform
        children = jnp.hstack([jnp.where(early, members, items), jnp.where(early, items, members)[::-1]])
        return jax.vmap(space.at)(children.sort()[:, : members.shape[1]]), 0.0

    return Proposal(jax.random.uniform, cross)


def summarised(results: dict[str, np.ndarray], truth: np.ndarray) -> dict[str, Any]:
    """In per cent: the mean, the spread between runs, and the length of each run's vector of errors."""
    return {
        "runs": len(results[NAMES[0]]),
        "truth": (100 * truth).round(5).tolist(),
        "samplers": {
            name: {
                "mean": (100 * rows.mean(0)).round(5).tolist(),
                "sd": (100 * rows.std(0, ddof=1)).round(5).tolist(),
                "errors": np.sort(100 * np.linalg.norm(rows - truth, axis=1)).round(3).tolist(),
            }
            for name, rows in results.items()
        },
    }


def cells(result: dict[str, Any], region: int) -> list[str]:
    """The truth, then each sampler's mean (spread)."""
    found = result["samplers"].values()
    return [
        f"{result['truth'][region]:.2f}",
        *(f"{s['mean'][region]:.2f} ({s['sd'][region]:.2f})" for s in found),
    ]


def error_row(result: dict[str, Any]) -> list[str]:
    errors = (found["errors"] for found in result["samplers"].values())
    return ["Error: median (worst)", "", *(f"**{np.median(runs):.2f}** ({max(runs):.1f})" for runs in errors)]
