"""Q-values, from a null distribution that comes from permutations or from a mixture fitted to the scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from probzoo.core.noise import robust_scale
from probzoo.inference.exponential_power import Mixture, fit_mixture

_CLEAR, _ROUNDS = 0.1, 5
_LEAST_NULL_SHARE = 0.2
_NULL_REACH = 1.5  # in units of the scores' spread

# From a side, +1 or -1, and cutoffs, to the chance that side * score >= cutoff without an effect.
Tail = Callable[[int, np.ndarray], np.ndarray]


class Verdict(NamedTuple):
    p_values: np.ndarray
    q_values: np.ndarray
    null_share: float


def by_permutation(
    scores: np.ndarray, null: np.ndarray, subjects: np.ndarray, cluster: int, alternative: str
) -> Verdict:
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
        called = verdict(scores, tail, share, "two-sided").q_values <= _CLEAR
        if not (called & ~clear).any() or (called | clear).mean() > 1 - _LEAST_NULL_SHARE:
            break
        clear |= called
    return verdict(scores, tail, share, alternative)


def by_mixture(scores: np.ndarray, alternative: str, rng: np.random.Generator) -> Verdict:
    """SA-FDR. The components that lie near the heaviest one are the null."""
    standard = (scores - np.median(scores)) / robust_scale(scores - np.median(scores))
    standard = 5 * np.arcsinh(standard / 5)  # or a few huge scores would each take a component
    mixture = fit_mixture(standard, rng)
    main = np.argmax(mixture.weights / mixture.widths)
    null = Mixture(*(own[np.abs(mixture.centers - mixture.centers[main]) < _NULL_REACH] for own in mixture))
    share = float(null.weights.sum())

    def tail(side: int, cutoffs: np.ndarray) -> np.ndarray:
        return null._replace(centers=side * null.centers).upper_tail(cutoffs) / share

    return verdict(standard, tail, min(share, 1), alternative)


def verdict(scores: np.ndarray, tail: Tail, null_share: float, alternative: str) -> Verdict:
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
    return Verdict(p_values, q_values, null_share)
