"""Choosing the number of states by a score."""

from dataclasses import replace

import numpy as np
import pandas as pd

from probzoo.engines.markov.chains import as_probabilities
from probzoo.models.hmm.estimation import Solution
from probzoo.models.hmm.goodness import PairDistribution
from probzoo.models.hmm.search import Search
from probzoo.models.hmm.starts import splits

SCORES = ("row_bic", "bic", "aic", "distance")
_PATIENCE = 2


def choose_by_score(search: Search, criterion: str, max_states: int) -> tuple[Solution, pd.DataFrame]:
    """Add states until `criterion` has failed to fall twice. Return the best fit and all scores.

    With l the log-likelihood, p the number of parameters and n of observations:
    bic = -2 l + p log n, aic = -2 l + 2 p, and distance = D - 0.01 log(n) / sqrt(n) * sum_k log pi_k,
    where D is the Kolmogorov-Smirnov distance for pairs of neighbouring observations
    (MacKay, "Estimating the order of a hidden Markov model", 2002).

    row_bic is bic with log(n / K) for each of the K (K - 1) transition probabilities, since a row of the
    matrix is estimated from about n / K steps. Plain bic overcharges them, and misses states when K is large.
    """
    pairs = PairDistribution.of(search.trace)
    # Splitting the states of the last fit makes up for most of the fresh starts.
    growing = replace(search, restarts=(search.restarts + 2) // 3)
    solutions: list[Solution] = []
    rows: list[dict[str, float]] = []
    best = 0
    for states in range(1, max_states + 1):
        solutions.append(growing.rough(states, splits(solutions[-1].parameters) if solutions else ()))
        rows.append(_scores(search, solutions[-1], pairs))
        best = int(np.argmin([row[criterion] for row in rows]))
        if len(rows) - 1 - best >= _PATIENCE:
            break
    chosen = search.best(best + 1, solutions[best])
    rows[best] = _scores(search, chosen, pairs)
    return chosen, pd.DataFrame(rows, index=pd.Index(np.arange(1, len(rows) + 1), name="states"))


def _scores(search: Search, solution: Solution, pairs: PairDistribution) -> dict[str, float]:
    trace, states = search.trace, solution.states
    size = states * (states + 1) + (0 if search.stationary else states - 1)
    deviance, log_n = -2 * trace.in_user_units(solution.merit), np.log(trace.observed)
    shares = (
        solution.parameters.initial if search.stationary else as_probabilities(solution.statistics.counts)
    )
    rarity = -0.01 * log_n / np.sqrt(trace.observed) * np.log(shares).sum()
    return {
        "log_likelihood": trace.in_user_units(float(solution.statistics.log_likelihood)),
        "row_bic": deviance + size * log_n - states * (states - 1) * np.log(states),
        "bic": deviance + size * log_n,
        "aic": deviance + 2 * size,
        "distance": float(np.abs(pairs.empirical - pairs.fitted(solution.parameters, shares)).max() + rarity),
    }
