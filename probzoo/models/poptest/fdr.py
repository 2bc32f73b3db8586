"""Q-values, from the scores under other labels, or else from a mixture fitted to the scores."""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from probzoo.core.noise import robust_scale
from probzoo.core.running.blas import serial_blas
from probzoo.core.running.jobs import map_jobs
from probzoo.engines.genomics.loci import Loci
from probzoo.inference.exponential_power import Mixture, fit_mixture
from probzoo.models.poptest.scores import Neighbours, Scorer, scan, window_smooth

# These trade time against how finely the null's tail is known.
_NULL_SCORES, _NULL_PAIRS, _MOST_LABELLINGS, _WINDOW_LABELLINGS = 200_000, 3e8, 1000, 40
_BULK, _OUTLYING = 0.9, 3  # a labelling's quantile, and robust sds of it; developed on the HIV arrays
# `poptest.calibration` measures the false discovery rates that these give.
_CLEAR, _ROUNDS = 0.1, 5  # the q-value at which a subject leaves the null, and the most times to look
_LEAST_NULL_SHARE = 0.2  # so that a null is always left
_NULL_REACH = 1.5  # in robust sds of the scores

Null = tuple[np.ndarray, np.ndarray]  # scores under other labels, and the subject of each
# From a side, +1 or -1, and cutoffs, to the chance that side * score >= cutoff without an effect.
Tail = Callable[[int, np.ndarray], np.ndarray]


class Scored(NamedTuple):
    scores: np.ndarray
    null: Callable[[np.random.Generator], Null]


def score_genes(values: np.ndarray, treatments: int, size: int) -> Scored:
    """For the null, one gene's samples are relabelled at a time, among neighbours that keep their labels.

    That is exact for a gene without an effect. Relabelling all at once would miss how such a gene is shifted
    by neighbours that have one.
    """
    everyone, neighbours = np.arange(len(values)), Neighbours(values, size)
    with serial_blas():
        smoothed = neighbours.smooth(everyone, values)
    scorer = Scorer.of(smoothed, treatments)
    observed = scorer(smoothed)

    def null(rng: np.random.Generator) -> Null:
        wanted = int(min(_NULL_SCORES, _NULL_PAIRS / neighbours.pairs_compared) // len(values))
        orders = relabellings(values.shape[1], treatments, np.clip(wanted, 20, _MOST_LABELLINGS), rng)
        rounds = int(np.clip(wanted, 1, len(orders)))
        subjects = np.tile(everyone, rounds)
        firsts = np.tile(rng.integers(len(orders), size=len(values)), rounds)
        turns = (firsts + np.arange(rounds).repeat(len(values))) % len(orders)
        with serial_blas():
            scores = scorer(neighbours.smooth(subjects, values[subjects[:, None], orders[turns]]))
        return _without_batches(scores, subjects, turns, observed)

    return Scored(observed, null)


def score_probes(values: np.ndarray, treatments: int, loci: Loci, window: int, half_window: int) -> Scored:
    """For the null, whole arrays are relabelled, which keeps the likeness of neighbouring probes."""
    smoothed = window_smooth(values, loci, window)
    scorer = Scorer.of(smoothed, treatments)
    scanned = partial(_scanned, scorer, smoothed, loci, half_window, window)

    def null(rng: np.random.Generator) -> Null:
        most = int(np.clip(30 * _NULL_SCORES // len(values), 4, _WINDOW_LABELLINGS))
        orders = relabellings(values.shape[1], treatments, most, rng)
        turns, subjects = np.divmod(np.arange(len(orders) * len(values)), len(values))
        scores = np.concatenate(map_jobs(operator.call, list(orders), scanned))
        return _without_batches(scores, subjects, turns, observed)

    observed = scanned(np.arange(values.shape[1]))
    return Scored(observed, null)


def _scanned(
    scorer: Scorer, smoothed: np.ndarray, loci: Loci, half_window: int, window: int, order: np.ndarray
) -> np.ndarray:
    return scan(scorer(smoothed[:, order]), loci, half_window, window)


def _without_batches(
    scores: np.ndarray, subjects: np.ndarray, labellings: np.ndarray, observed: np.ndarray
) -> Null:
    """A labelling that follows a dye or a batch has effects of its own, and so a wider scatter.

    One that stands out is dropped. The rest are shrunk to the scatter under the true labels, if that is less.
    """
    widths = pd.Series(np.abs(scores)).groupby(labellings).quantile(_BULK)
    limit = widths.median() + _OUTLYING * robust_scale((widths - widths.median()).to_numpy())
    own, wanted = widths.loc[labellings].to_numpy(), np.quantile(np.abs(observed), _BULK)
    kept = (own <= limit) & ~np.isnan(scores)
    return scores[kept] * wanted / np.maximum(own[kept], max(wanted, 1e-300)), subjects[kept]


def other_labellings(samples: int, treatments: int) -> int:
    """Besides the true one and its mirror image, which would carry every effect into the null."""
    return math.comb(samples, treatments) - 1 - (samples == 2 * treatments)


def relabellings(samples: int, treatments: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Orders of the columns that put other samples first: all of them, or `most` at random."""
    if other_labellings(samples, treatments) <= 10 * _MOST_LABELLINGS:
        subsets = combinations(range(samples), treatments)
        chosen = np.array([np.isin(np.arange(samples), own) for own in subsets])
        chosen = rng.permutation(chosen[1 : 1 + other_labellings(samples, treatments)])[:most]
    else:
        chosen = rng.permuted(np.tile(np.arange(samples) < treatments, (most, 1)), axis=1)
    return np.argsort(~chosen, axis=1, kind="stable")


class Significance(NamedTuple):
    p_values: np.ndarray
    q_values: np.ndarray
    null_share: float


def by_permutation(
    scores: np.ndarray, null: np.ndarray, subjects: np.ndarray, cluster: int, alternative: str
) -> Significance:
    """Strong subjects fatten the null, so those that are called leave it, until no more are.

    Extreme scores come `cluster` at a time, so the null is taken to have that many above all that it shows.
    """
    order = np.argsort(null)
    null, subjects, clear = null[order], subjects[order], np.zeros(len(scores), bool)
    for _ in range(_ROUNDS):
        pool = null[~clear[subjects]]

        def tail(side: int, cutoffs: np.ndarray, pool: np.ndarray = pool) -> np.ndarray:
            return 1 - np.searchsorted(side * pool[::side], cutoffs) / (len(pool) + cluster)

        # Storey's estimate, from the scores between the null's quartiles.
        middle = np.abs(tail(1, scores) - 0.5) <= 0.25
        share = float(np.clip(2 * middle.mean(), _LEAST_NULL_SHARE, 1))
        called = significance(scores, tail, share, "two-sided").q_values <= _CLEAR
        if not (called & ~clear).any() or (called | clear).mean() > 1 - _LEAST_NULL_SHARE:
            break
        clear |= called
    return significance(scores, tail, share, alternative)


def by_mixture(scores: np.ndarray, alternative: str, rng: np.random.Generator) -> Significance:
    """SA-FDR. The components that lie near the heaviest one are the null."""
    standard = (scores - np.median(scores)) / robust_scale(scores - np.median(scores))
    standard = 5 * np.arcsinh(standard / 5)  # or a few huge scores would each take a component
    mixture = fit_mixture(standard, rng)
    main = np.argmax(mixture.weights / mixture.widths)
    null = Mixture(*(own[np.abs(mixture.centers - mixture.centers[main]) < _NULL_REACH] for own in mixture))
    share = float(null.weights.sum())

    def tail(side: int, cutoffs: np.ndarray) -> np.ndarray:
        return null._replace(centers=side * null.centers).upper_tail(cutoffs) / share

    return significance(standard, tail, min(share, 1), alternative)


def significance(scores: np.ndarray, tail: Tail, null_share: float, alternative: str) -> Significance:
    """q = the least, over cutoffs that call the subject, of (expected false calls) / (calls).

    A two-sided test has a cutoff on each side, since effects often lean one way. Each side counts its false
    calls twice until they reach one, which keeps the chance of any false call at the nominal rate.
    """
    p_values, q_values = np.ones((2, len(scores)))
    for side in {"greater": [1], "less": [-1]}.get(alternative, [1, -1]):
        order = np.argsort(side * scores)
        cutoffs = side * scores[order]
        chances, both = tail(side, cutoffs), alternative == "two-sided"
        false = null_share * len(scores) * chances
        rates = (false + both * np.minimum(false, 1)) / (len(scores) - np.searchsorted(cutoffs, cutoffs))
        rates[both & (chances > 0.5)] = 1
        q_values[order] = np.minimum(q_values[order], np.minimum.accumulate(rates))
        p_values[order] = np.minimum(p_values[order], (1 + both) * chances)
    return Significance(p_values, q_values, null_share)
