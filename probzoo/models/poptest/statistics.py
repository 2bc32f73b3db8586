"""The subjects' scores, and the scores that they would have had under other labels."""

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
from probzoo.models.poptest.scoring import Scorer
from probzoo.models.poptest.smoothing import Neighbours, scan, window_smooth

_NULL_SCORES, _NULL_PAIRS, _MOST_LABELLINGS = 200_000, 3e8, 1000
_WINDOW_LABELLINGS = 40
_BULK, _OUTLYING = 0.9, 3

Null = tuple[np.ndarray, np.ndarray]  # scores under other labels, and the subject of each


class Scored(NamedTuple):
    scores: np.ndarray
    null: Callable[[np.random.Generator], Null]


def score_genes(values: np.ndarray, treatments: int, size: int) -> Scored:
    """For the null, one gene's samples are relabelled at a time, among neighbours that keep their labels.

    That is exact for a gene without an effect. Relabelling all at once would miss how such a gene is pulled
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
        turns = np.tile(rng.integers(len(orders), size=len(values)), rounds) + np.arange(rounds).repeat(
            len(values)
        )
        turns %= len(orders)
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
        return _without_batches(
            np.concatenate(map_jobs(operator.call, list(orders), scanned)), subjects, turns, observed
        )

    observed = scanned(np.arange(values.shape[1]))
    return Scored(observed, null)


def _scanned(
    scorer: Scorer, smoothed: np.ndarray, loci: Loci, half_window: int, window: int, order: np.ndarray
) -> np.ndarray:
    return scan(scorer(smoothed[:, order]), loci, half_window, window)


def _without_batches(
    scores: np.ndarray, subjects: np.ndarray, labellings: np.ndarray, observed: np.ndarray
) -> Null:
    """A labelling that follows a dye or a batch has effects of its own, and so a wider spread.

    One that stands out is dropped. The rest are shrunk to the spread under the true labels, if that is less.
    """
    spreads = pd.Series(np.abs(scores)).groupby(labellings).quantile(_BULK)
    limit = spreads.median() + _OUTLYING * robust_scale((spreads - spreads.median()).to_numpy())
    own, wanted = spreads.loc[labellings].to_numpy(), np.quantile(np.abs(observed), _BULK)
    kept = (own <= limit) & ~np.isnan(scores)
    return scores[kept] * wanted / np.maximum(own[kept], max(wanted, 1e-300)), subjects[kept]


def other_labellings(samples: int, treatments: int) -> int:
    """Besides the true one and its mirror image, which would carry every effect into the null."""
    return math.comb(samples, treatments) - 1 - (samples == 2 * treatments)


def relabellings(samples: int, treatments: int, most: int, rng: np.random.Generator) -> np.ndarray:
    """Orders of the columns that put other samples first: all of them, or `most` at random."""
    if other_labellings(samples, treatments) <= 10 * _MOST_LABELLINGS:
        chosen = np.array(
            [np.isin(np.arange(samples), own) for own in combinations(range(samples), treatments)]
        )
        chosen = rng.permutation(chosen[1 : 1 + other_labellings(samples, treatments)])[:most]
    else:
        chosen = rng.permuted(np.tile(np.arange(samples) < treatments, (most, 1)), axis=1)
    return np.argsort(~chosen, axis=1, kind="stable")
