"""The search for the best Gaussian states, and the choice of their number by a score."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from probzoo.engines.markov.chains import StationaryStart, as_probabilities
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.estimation import EM, LONE_POINT, Search, Solution
from probzoo.engines.markov.gaussian import Gaussian, Normals, is_brief
from probzoo.models.hmm.diagnostics import PairDistribution

SCORES = ("row_bic", "bic", "aic", "distance")
_PATIENCE = 2  # a score can rise once where EM has missed the maximum
# Of splitting and merging. These trade time against the chance of a better maximum.
_MAX_ROUNDS = _MERGED_PAIRS = 4
_REAL_GAIN = 1.0  # in log-likelihood: what AIC asks of a parameter


@dataclass(frozen=True)
class GaussianSearch(Search):
    """It also splits and merges states, and steers clear of heaps of rounded values."""

    emission: Gaussian

    def _retried(self, em: EM, starts: list[Parameters], field: list[Solution]) -> list[Solution]:
        """Heaps draw most starts in, so those go by way of data in which the heaps are dithered."""
        if self.restarts == 1 or not any(map(self._heaped, field)):
            return field
        pilot, width = self.panel.pilot, np.median(field[0].parameters.emission.scales) / 2
        _, which, repeats = np.unique(pilot.y, return_inverse=True, return_counts=True)
        noise = (repeats[which] > 4 * np.median(repeats)) * self.rng.normal(0, width, len(which))
        ends = self._race(self.em(em.states, replace(pilot, y=pilot.y + noise), em.chain), starts)
        return self._ranked([*field, *self._race(em, [end.parameters for end in ends])])

    def _refined(self, em: EM, field: list[Solution]) -> list[Solution]:
        for _ in range(_MAX_ROUNDS if self.restarts > 1 and em.states > 2 else 0):
            leader = field[0]
            rivals = self._race(em, _split_and_merged(leader, 2 * self.restarts, self.rng))
            field = self._ranked([*field, *rivals])
            if field[0] is leader or 0 < field[0].objective - leader.objective < _REAL_GAIN:
                break
        return field

    def _finish(self, em: EM, leader: Solution) -> Solution:
        """Converge fully, unless that leaves a plateau only to collapse on a heap."""
        end = super()._finish(em, leader)
        worse = self._heaped(end) and not self._heaped(leader) and end.objective < leader.objective
        return leader._replace(held_back=True) if worse else end

    def _heaped(self, solution: Solution) -> bool:
        """Whether a state has collapsed on a value that recurs here and there."""
        collapsed = self.emission.collapsed(solution.parameters.emission)
        recurring = is_brief(solution.parameters) & (solution.statistics.counts > LONE_POINT)
        return bool((collapsed & recurring).any())


def choose_by_score(search: Search, criterion: str, max_states: int) -> tuple[Solution, pd.DataFrame]:
    """Add states until `criterion` has failed to fall twice. Return the best fit and all scores.

    With l the log-likelihood, p the number of parameters and n of observations:
    bic = -2 l + p log n, aic = -2 l + 2 p, and distance = D - 0.01 log(n) / sqrt(n) * sum_k log pi_k,
    where D is the Kolmogorov-Smirnov distance for pairs of neighbouring observations
    (MacKay, "Estimating the order of a hidden Markov model", 2002).

    row_bic is bic with log(n / K) for each of the K (K - 1) transition probabilities, since a row of the
    matrix is estimated from about n / K steps. Plain bic overcharges them, and misses states when K is large.
    """
    pairs = PairDistribution.of(search.panel)
    # Splitting the states of the last fit makes up for most of the fresh starts.
    growing = replace(search, restarts=(search.restarts + 2) // 3)
    solutions: list[Solution] = []
    rows: list[dict[str, float]] = []
    best = 0
    for states in range(1, max_states + 1):
        solutions.append(growing.rough(states, _splits(solutions[-1].parameters) if solutions else ()))
        rows.append(_scores(search, solutions[-1], pairs))
        best = int(np.argmin([row[criterion] for row in rows]))
        if len(rows) - 1 - best >= _PATIENCE:
            break
    chosen = search.best(best + 1, solutions[best])
    rows[best] = _scores(search, chosen, pairs)
    return chosen, pd.DataFrame(rows, index=pd.Index(np.arange(1, len(rows) + 1), name="states"))


def merge(parameters: Parameters, groups: np.ndarray, weights: np.ndarray) -> Parameters:
    """One state for each of the groups 0, 1, ..., with the mean, variance and moves of its members."""
    ((means, scales), transition, initial), members = parameters, np.eye(groups.max() + 1)[groups]
    shares = (members * weights[:, None] / (weights @ members)).T
    variances = shares @ (scales**2 + (means - (shares @ means)[groups]) ** 2)
    normals = Normals(shares @ means, np.sqrt(variances))
    return Parameters(normals, shares @ transition @ members, initial @ members)


def _scores(search: Search, solution: Solution, pairs: PairDistribution) -> dict[str, float]:
    panel, (parameters, statistics, objective, *_) = search.panel, solution
    states, stationary = parameters.states, isinstance(search.chain, StationaryStart)
    size = states * (states + 1) + (0 if stationary else states - 1)
    deviance, log_n = -2 * panel.in_user_units(objective), np.log(panel.observed)
    shares = parameters.initial if stationary else as_probabilities(statistics.counts)
    rarity = -0.01 * log_n / np.sqrt(panel.observed) * np.log(shares).sum()
    return {
        "log_likelihood": panel.in_user_units(float(statistics.log_likelihood)),
        "row_bic": deviance + size * log_n - states * (states - 1) * np.log(states),
        "bic": deviance + size * log_n,
        "aic": deviance + 2 * size,
        "distance": float(np.abs(pairs.empirical - pairs.fitted(parameters, shares)).max() + rarity),
    }


def _split_and_merged(solution: Solution, count: int, rng: np.random.Generator) -> list[Parameters]:
    """Up to `count` ways to merge two similar states and split another, which EM cannot do itself.

    After Ueda, Nakano, Ghahramani and Hinton, "SMEM algorithm for mixture models", 2000.
    """
    counts = solution.statistics.counts + 1e-9

    def merged(pair: tuple[int, int]) -> tuple[float, Parameters]:
        groups = np.arange(len(counts))
        groups[pair[1]] = pair[0]
        groups = np.unique(groups, return_inverse=True)[1]
        smaller = merge(solution.parameters, groups, counts)
        return counts @ np.log(smaller.emission.scales[groups]), smaller

    cheapest = sorted(map(merged, combinations(range(len(counts)), 2)), key=lambda item: item[0])
    candidates: list[Parameters] = []
    for _, smaller in cheapest[:_MERGED_PAIRS]:
        ways = _splits(smaller)
        share = min(len(ways), (count - len(candidates) + 1) // 2)
        candidates += [ways[way] for way in rng.permutation(len(ways))[:share]]
    return candidates


def _splits(parameters: Parameters) -> list[Parameters]:
    """Every way to add a state by dividing one in two, in mean or in scale, at about the same variance."""
    states, found = parameters.states, []
    for way, state in np.ndindex(2, states):
        (means, scales), transition, initial = parameters.reordered(np.append(np.arange(states), state))
        twins = [state, states]
        means[twins] += np.array([(-0.6, 0.6), (0, 0)][way]) * scales[state]
        scales[twins] *= [(0.8, 0.8), (0.6, 1.3)][way]
        transition[:, twins] /= 2
        transition[np.ix_(twins, twins)] *= [[1.5, 0.5], [0.5, 1.5]]
        initial[twins] /= 2
        chain = as_probabilities(transition + 1e-4), as_probabilities(initial + 1e-2)  # EM cannot leave zero
        found.append(Parameters(Normals(means, scales), *chain))
    return found
