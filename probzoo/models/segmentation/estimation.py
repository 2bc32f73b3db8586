"""EM for the hyperparameters that are not held, and their standard errors."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from probzoo.core.running.checkpoints import checkpointed
from probzoo.core.running.jobs import map_jobs, thread_map
from probzoo.inference.em import EMState, run_em
from probzoo.inference.information import standard_errors
from probzoo.kernels.bcmix_smoother import Expected
from probzoo.models.segmentation.maximisation import maximise, score
from probzoo.models.segmentation.parameters import Coordinates, Hyperparameters
from probzoo.models.segmentation.passes import Budget, Pass
from probzoo.models.segmentation.starts import sample_of, starts_from
from probzoo.models.segmentation.track import Track

SEARCH_LOCI, SEARCH_BUDGET = 16_384, Budget(20, 10)
_SEARCH_STEPS, _FINALISTS, _FINAL_STEPS = 12, 2, 30
_STALL_STEPS, _STALL = 8, 30  # so many steps that gain less than so many tolerances
_MAX_ITERATIONS = 300
_TOLERANCE, _TOLERANCE_PER_LOCUS = 1e-3, 1e-7  # dropping components makes the likelihood about so rough
_DIFFERENCE = 0.01  # long enough to step over that roughness

Tick = Callable[[], object]


class Estimate(NamedTuple):
    hyper: Hyperparameters  # in the track's units
    converged: bool


def search(track: Track, rng: np.random.Generator, coordinates: Coordinates, tick: Tick) -> Estimate:
    """Race the starts, on a sample if the track is long."""
    if not coordinates.free:
        return Estimate(Hyperparameters(**coordinates.held), True)
    sample = sample_of(track, SEARCH_LOCI)
    starts = [start._replace(**coordinates.held) for start in starts_from(track, coordinates.states, rng)]
    early = _climb(sample, starts, coordinates, SEARCH_BUDGET, _SEARCH_STEPS, tick)
    finalists = [own.hyper for own in early[:_FINALISTS]]
    return _climb(sample, finalists, coordinates, SEARCH_BUDGET, _FINAL_STEPS, tick)[0]


def refine(
    track: Track, found: Estimate, coordinates: Coordinates, tick: Tick, budget: Budget | None
) -> Estimate:
    """Let the winner climb on a larger sample, and then on the whole track."""
    if not coordinates.free:
        return found
    if (larger := sample_of(track, 8 * SEARCH_LOCI)) is not track:
        (found,) = _climb(larger, [found.hyper], coordinates, SEARCH_BUDGET, _SEARCH_STEPS, tick)
    (found,) = _climb(track, [found.hyper], coordinates, budget, _MAX_ITERATIONS, tick)
    return found


def _climb(
    track: Track,
    starts: list[Hyperparameters],
    coordinates: Coordinates,
    budget: Budget | None,
    steps: int,
    tick: Tick,
) -> list[Estimate]:
    """Where each start ends, the best first."""

    def updated(point: np.ndarray, hyper: Hyperparameters, found: list[tuple[float, Expected]]) -> Any:
        log_likelihoods, parts = zip(*found, strict=True)
        sums = Expected(*(np.sum(own, 0) for own in zip(*parts, strict=True)))
        update = coordinates.point(maximise(hyper, sums, coordinates))
        gain = score(hyper, sums, coordinates) @ (update - point) / 2
        return sum(log_likelihoods) + coordinates.log_prior(hyper), update, np.append(gain, update)

    def advance(points: np.ndarray) -> list[np.ndarray]:
        each, count = list(map(coordinates.hyperparameters, points)), len(track.shares)
        found = map_jobs(
            partial(_expected, budget), list(product(each, range(count))), track.shares, tick=tick
        )
        by_point = (found[first : first + count] for first in range(0, len(found), count))
        return list(map(np.array, zip(*map(updated, points, each, by_point), strict=True)))

    def step(points: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        objectives, updates, by_products = checkpointed(partial(advance, points))
        return objectives, updates, by_products

    def settled(state: EMState) -> np.ndarray:
        """The gain that the M-step expects is smooth, and known a pass sooner. Or EM may go in circles."""
        stalled = len(bests) > _STALL_STEPS and bests[-1] - bests[-1 - _STALL_STEPS] < _STALL * tol
        return state.converged | (np.abs(state.by_products[:, 0]) < tol / 10) | stalled

    def enough(state: EMState) -> bool:
        bests.append(np.maximum(state.objectives, bests[-1] if bests else -np.inf))
        return bool(settled(state).all())

    bests: list[np.ndarray] = []
    tol, points = (
        max(_TOLERANCE, _TOLERANCE_PER_LOCUS * len(track)),
        np.array(list(map(coordinates.point, starts))),
    )
    found = run_em(step, points, max_iter=steps, tol=tol, enough=enough)
    return [
        Estimate(coordinates.hyperparameters(found.by_products[row, 1:]), bool(settled(found)[row]))
        for row in np.argsort(-found.objectives)
    ]


def _expected(
    budget: Budget | None, shares: list[Track], job: tuple[Hyperparameters, int]
) -> tuple[float, Expected]:
    walk = Pass(shares[job[1]], job[0], budget)
    return walk.log_likelihood, walk.expected()


def errors_of(
    track: Track, hyper: Hyperparameters, coordinates: Coordinates, budget: Budget | None
) -> tuple[Hyperparameters, bool]:
    """From the observed information, at a pass for each coordinate. A held value has no error."""
    if not len(point := coordinates.point(hyper)):
        return Hyperparameters(*map(np.zeros_like, hyper)), True
    units = Hyperparameters(coordinates.width, *hyper[1:4], 1)

    def slope(displacement: np.ndarray) -> np.ndarray:
        moved = coordinates.hyperparameters(point + displacement)
        return score(moved, Pass(track, moved, budget).expected(), coordinates)

    def quantities(displacement: np.ndarray) -> np.ndarray:
        moved = coordinates.hyperparameters(point + displacement)
        return np.concatenate([np.ravel(own / unit) for own, unit in zip(moved, units, strict=True)])

    errors, identified = standard_errors(
        lambda rows: np.array(thread_map(slope, list(rows))),
        lambda rows: np.array([quantities(row) for row in rows]),
        len(point),
        _DIFFERENCE,
    )
    blocks = np.split(errors, coordinates.states * np.arange(1, 5))
    scaled = (block.reshape(own.shape) * unit for block, own, unit in zip(blocks, hyper, units, strict=True))
    return Hyperparameters(*scaled), identified
