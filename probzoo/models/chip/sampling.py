"""Tuning the proposal, and running the chains."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from probzoo.core.checks import jax_key
from probzoo.core.padding import bucket, pad
from probzoo.inference.chains import run_chains
from probzoo.kernels.regions import Sums
from probzoo.models.chip.probes import REGION_PRIOR, Probes
from probzoo.models.chip.updates import Target, propose_at, sampler

if TYPE_CHECKING:
    from probzoo.models.chip.model import BoundRegions

_AFRESH_UP_TO = 128  # probes
_ROUNDS = 12
_LEAST_ROOM = 32
_KEEP = ("starts", "stops", "heights", "variances", "baseline", "variance", "proposed")

Draws = dict[str, np.ndarray]


def run(
    model: "BoundRegions",
    probes: Probes,
    rng: np.random.Generator,
    digest: Callable[[Draws], Draws],
    chains: int,
    **options: Any,
) -> Draws:
    """Every chain starts with regions, a baseline and a variance of its own."""
    target, baseline, variance, room = _tuned(model, probes, rng)
    jitters = rng.normal(size=(chains, 2)) * min(3 / np.sqrt(len(probes)), 0.5)
    positions = [_empty(room, baseline + shift, variance * np.exp(log)) for shift, log in jitters]
    return run_chains(sampler, target, positions, jax_key(rng), keep=_KEEP, digest=digest, **options)


def _tuned(
    model: "BoundRegions", probes: Probes, rng: np.random.Generator
) -> tuple[Target, float, float, int]:
    """Move the proposal to where short runs go, until they stay. It affects the mixing and not the answer."""
    afresh, w, y = len(probes) <= _AFRESH_UP_TO, probes.weights, probes.values
    size = _AFRESH_UP_TO // (4 if 4 * len(y) <= _AFRESH_UP_TO else 1) if afresh else bucket(len(y))
    running = Sums(
        *(np.append(0, pad(own, size, 0).cumsum()) for own in (np.ones_like(w), w, w * y, w * y**2))
    )
    prior = REGION_PRIOR if model.variances == "region" else None
    arrays = jax.device_put((running, pad(probes.origins, size, len(y)), np.int32(len(y)), probes.heights))
    baseline, variance, count = 0.0, 1.0, np.sqrt(model.rate * len(y))
    room = _room_for(len(y) / 400)
    for _ in range(_ROUNDS):
        target = Target(*arrays, np.log(model.rate), np.log(model.rate / (count + 1)), prior, None)  # type: ignore[call-arg]
        if not afresh:
            target = target._replace(proposal=propose_at(target, np.float64(baseline), np.float64(variance)))
        position = [_empty(room, baseline, variance)]
        drawn = run_chains(
            sampler, target, position, jax_key(rng), keep=_KEEP, warmup=5, draws=20, progress=False
        )
        proposed, old = drawn["proposed"].mean(), (baseline, np.log(variance))
        baseline, variance = np.median(drawn["baseline"]), np.median(drawn["variance"])
        near = np.abs(np.subtract(old, (baseline, np.log(variance)))).max() < 0.01 + 2 / np.sqrt(len(y))
        if _room_for(proposed) > room:
            room = _room_for(proposed)
        elif near and abs(proposed - count) < 1 + np.sqrt(count) / 2:
            break
        # Where regions are doubtful their number is inverse to `count`, and where sure it ignores it.
        count = (proposed + 1) ** 0.7 * (count + 1) ** 0.3 - 1
    return target, baseline, variance, room


def _room_for(regions: float) -> int:
    """Ten standard deviations above a Poisson count, as a power of two."""
    return max(_LEAST_ROOM, 1 << int(regions + 10 * np.sqrt(regions) + 10).bit_length())


def _empty(room: int, baseline: float, variance: float) -> dict[str, Any]:
    lists = {name: np.zeros(room, np.int32) for name in ("starts", "stops")}
    lists |= {name: np.ones(room) for name in ("heights", "variances")}  # type: ignore[misc]
    return {
        **lists,
        "baseline": np.float64(baseline),
        "variance": np.float64(variance),
        "proposed": np.int32(-1),
    }
