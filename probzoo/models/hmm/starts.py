"""Starting points for EM: from clusterings of the data, and by splitting and merging fitted states."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from probzoo.engines.markov.chains import as_probabilities
from probzoo.models.hmm.estimation import Solution
from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace

_BINS = 100


def fresh_starts(trace: Trace, states: int, rng: np.random.Generator) -> Iterator[Parameters]:
    """Starts without end, the most promising kinds first."""
    observed = ~np.isnan(trace.values)
    values, continues = trace.values[observed], ~trace.starts[observed]
    return (_from_labels(values, continues, labels, states) for labels in _labellings(values, states, rng))


def splits(parameters: Parameters) -> list[Parameters]:
    """Every way to add a state by dividing one in two, in mean or in scale."""
    states = range(len(parameters.means))
    return [_split(parameters, state, by_mean) for by_mean in (True, False) for state in states]


def rearrangements(solution: Solution, count: int, rng: np.random.Generator) -> list[Parameters]:
    """Up to `count` ways to merge two similar states and split another, which EM cannot do itself.

    After Ueda, Nakano, Ghahramani and Hinton, "SMEM algorithm for mixture models", 2000.
    """
    parameters, counts = solution.parameters, solution.statistics.counts + 1e-9

    def merged(pair: tuple[int, int]) -> tuple[float, Parameters]:
        groups = np.arange(solution.states)
        groups[pair[1]] = pair[0]
        groups = np.unique(groups, return_inverse=True)[1]
        smaller = merge(parameters, groups, counts)
        return counts @ np.log(smaller.scales[groups]), smaller

    cheapest = sorted(map(merged, combinations(range(solution.states), 2)), key=lambda item: item[0])
    candidates: list[Parameters] = []
    for _, smaller in cheapest[:4]:
        ways = splits(smaller)
        share = min(len(ways), (count - len(candidates) + 1) // 2)
        candidates += [ways[way] for way in rng.permutation(len(ways))[:share]]
    return candidates


def merge(parameters: Parameters, groups: np.ndarray, weights: np.ndarray) -> Parameters:
    """One state for each of the groups 0, 1, ..., with the mean, variance and moves of its members."""
    members = np.eye(groups.max() + 1)[groups]
    shares = (members * weights[:, None] / (weights @ members)).T
    means = shares @ parameters.means
    variances = shares @ (parameters.scales**2 + (parameters.means - means[groups]) ** 2)
    transition = shares @ parameters.transition @ members
    return Parameters(means, np.sqrt(variances), transition, parameters.initial @ members)


def loosened(solution: Solution) -> Parameters:
    """The solution with no probability near zero, since EM cannot leave zero when more data come."""
    statistics, extra = solution.statistics, 0.1 / solution.states
    return solution.parameters._replace(
        transition=as_probabilities(statistics.transitions + extra),
        initial=as_probabilities(statistics.counts + 1),
    )


def _split(parameters: Parameters, state: int, by_mean: bool) -> Parameters:
    states = len(parameters.means)
    means, scales, transition, initial = parameters.reordered(np.append(np.arange(states), state))
    twins = [state, states]
    if by_mean:
        means[twins] += np.array([-0.6, 0.6]) * scales[state]
    scales[twins] *= (0.8, 0.8) if by_mean else (0.6, 1.3)
    transition[:, twins] /= 2
    transition[np.ix_(twins, twins)] *= [[1.5, 0.5], [0.5, 1.5]]
    initial[twins] /= 2
    return Parameters(means, scales, as_probabilities(transition + 1e-4), as_probabilities(initial + 1e-2))


def _labellings(values: np.ndarray, states: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    yield _k_means(values, states)
    yield _equal_shares(_moving_mean((values - _moving_mean(values, 15)) ** 2, 15), states)  # scale only
    yield _k_means(_moving_mean(values, 7), states)  # slow states under heavy noise
    yield _equal_shares(values, states)  # deaf to outliers
    yield _equal_shares(np.abs(values - np.median(values)) * rng.exponential(size=len(values)), states)
    while True:
        smooth = _moving_mean(values, rng.choice([1, 1, 3, 9, 31]))
        distances = np.abs(smooth - rng.choice(smooth))[None]
        for _ in range(states - 1):
            nearest = distances.min(0) + 1e-12
            distances = np.vstack([distances, np.abs(smooth - rng.choice(smooth, p=nearest / nearest.sum()))])
        yield distances.argmin(0)


def _moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(values, width // 2, mode="reflect"), np.full(width, 1 / width), mode="valid")


def _equal_shares(feature: np.ndarray, states: int) -> np.ndarray:
    return feature.argsort(kind="stable").argsort() * states // len(feature)


def _k_means(feature: np.ndarray, states: int) -> np.ndarray:
    """The best k-means labels on binned values: cost(k, j) = min_i cost(k - 1, i) + scatter(i, j)."""
    grid = np.linspace(0, 1, _BINS)
    edges = np.union1d(np.quantile(feature, grid, method="lower"), feature.min() + grid * np.ptp(feature))
    bins = np.searchsorted(edges, feature, side="right") - 1
    sizes, sums = (np.cumsum(np.append(0, np.bincount(bins, weights))) for weights in (None, feature))
    members = sizes - sizes[:, None]
    # The sum of squares is the same for every partition, so only this part of the scatter matters.
    scatter = np.where(members >= 0, -((sums - sums[:, None]) ** 2) / np.maximum(members, 1), np.inf)
    cost, choices = scatter[0], []
    for _ in range(states - 1):
        totals = cost[:, None] + scatter
        cost = totals.min(0)
        choices.append(totals.argmin(0))
    cuts = [len(sizes) - 1]
    for choice in reversed(choices):
        cuts.append(choice[cuts[-1]])
    return np.searchsorted(np.sort(cuts[1:]), bins, side="right")


def _from_labels(values: np.ndarray, continues: np.ndarray, labels: np.ndarray, states: int) -> Parameters:
    counts = np.bincount(labels, minlength=states)
    means = np.bincount(labels, values, states) / np.maximum(counts, 1)
    squares = np.bincount(labels, (values - means[labels]) ** 2, states)
    typical = np.median((squares / np.maximum(counts, 1))[squares > 0]) if squares.any() else 1e-2
    moves = np.bincount(labels[:-1] * states + labels[1:], continues[1:], states**2).reshape(states, states)
    return Parameters(
        means,
        np.sqrt((squares + typical) / (counts + 1)),
        as_probabilities(moves + 1 / states),
        as_probabilities(counts + 1.0),
    )
