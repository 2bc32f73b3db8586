"""Independent draws for a series of any length: a particle filter forwards, then sampling backwards."""

from collections.abc import Callable

import jax
import numpy as np

from probzoo.core.padding import bucket
from probzoo.core.running.jobs import map_jobs
from probzoo.inference.subsets import Subsets, with_slots
from probzoo.kernels.segment_filter import BLOCK, Block, filter_starts
from probzoo.models.changepoint.series import Series

_LEAST_FILTERS, _MOST_FILTERS, _FILTERED_POINTS = 4, 16, 400_000
_MOST_DRAWS, _LEAST_DRAWS, _KEPT_VALUES = 40_000, 800, 20_000_000  # over all filters
_PILOT_DRAWS = 200
_MAX_TILTS = 8


def draw_by_filter(
    series: Series, rng: np.random.Generator, tick: Callable[[], object]
) -> tuple[Subsets, list[np.ndarray]]:
    """Weighted draws, and each filter's most probable set of changes.

    The filter gives every change the same prior odds. Weights correct that to the Poisson prior, and the
    odds are matched to the number of changes, so that the weights stay even.
    """
    count = 0.0
    for _ in range(_MAX_TILTS):
        log_odds = series.log_odds(count)
        first = _filter(series, log_odds, rng)
        counts = np.count_nonzero(_draw(series, first, _PILOT_DRAWS, rng) < len(series), axis=1)
        count = counts.mean()
        tick()
        if abs(series.log_odds(count) - log_odds) * counts.std() < 0.2:
            break
    # One filter's draws share its error, so only the spread between filters shows it.
    filters = int(np.clip(_FILTERED_POINTS // len(series), _LEAST_FILTERS, _MOST_FILTERS))
    draws = int(np.clip(_KEPT_VALUES / (count + 1), _LEAST_DRAWS, _MOST_DRAWS)) // filters

    jobs = [
        (None if number else first, log_odds, draws, own) for number, own in enumerate(rng.spawn(filters))
    ]
    drawn, bests = zip(*map_jobs(_filter_and_draw, jobs, series, tick=tick), strict=True)
    slots = max(changes.shape[1] for changes in drawn)
    members = np.array([with_slots(changes, slots, len(series)) for changes in drawn])
    counts = np.count_nonzero(members < len(series), axis=2)
    log_weights = series.log_prior(counts) - counts * log_odds
    return Subsets(members, np.exp(log_weights - log_weights.max()), len(series)), list(bests)


def _filter_and_draw(
    series: Series, job: tuple[Block | None, float, int, np.random.Generator]
) -> tuple[np.ndarray, np.ndarray]:
    done, log_odds, draws, rng = job
    blocks = done or _filter(series, log_odds, rng)
    return _draw(series, blocks, draws, rng), _most_probable(len(series), blocks)


def _filter(series: Series, log_odds: float, rng: np.random.Generator) -> Block:
    return jax.device_get(filter_starts(series.segments, log_odds, rng.random(bucket(len(series)) // BLOCK)))


def _draw(series: Series, blocks: Block, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Each draw's changes, in no order. P(start s | end t) is in proportion to a(s) m(s, t)."""
    ends, counts = np.full(draws, len(series)), np.zeros(draws, int)
    changes = np.full((draws, 1), len(series), np.int32)
    while (block := (ends.max() - 1) // BLOCK) >= 0:
        starts, log_weights, first = blocks.starts[block], blocks.log_weights[block], block * BLOCK + 1
        starts, log_weights = (array[log_weights > -np.inf] for array in (starts, log_weights))
        cumulative, known = np.zeros((BLOCK, len(starts))), np.zeros(BLOCK, bool)
        cumulative += np.arange(BLOCK)[:, None]  # row r runs from r to r + 1, so one search serves all rows
        while len(here := np.flatnonzero(ends >= first)):
            rows = ends[here] - first
            new = np.unique(rows[~known[rows]])
            new_ends = first + new[:, None]
            logits = np.where(
                starts < new_ends, log_weights + series.segments.log_marginal(starts, new_ends), -np.inf
            )
            mass = np.exp(logits - logits.max(1, keepdims=True)).cumsum(1)
            cumulative[new] += mass / mass[:, -1:]
            known[new] = True
            marks = rows + rng.uniform(1e-12, 1 - 1e-12, len(rows))
            ends[here] = starts[np.searchsorted(cumulative.ravel(), marks) - rows * len(starts)]
            moved = here[ends[here] > 0]
            if counts.max() == changes.shape[1]:
                changes = np.hstack([changes, np.full_like(changes, len(series))])
            changes[moved, counts[moved]] = ends[moved]
            counts[moved] += 1
    return changes[:, : counts.max() + 1]


def _most_probable(length: int, blocks: Block) -> np.ndarray:
    best_starts, ends = blocks.best_starts.ravel(), [length]
    while start := best_starts[ends[-1] - 1]:
        ends.append(int(start))
    return np.array(ends[:0:-1], int)
