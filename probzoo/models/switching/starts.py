"""Starting values: label the observations by some feature, and fit a regression to each label."""

from collections.abc import Iterator
from itertools import count

import numpy as np

from probzoo.engines.markov.chains import as_probabilities, stationary_start
from probzoo.models.switching.parameters import Parameters
from probzoo.models.switching.problem import Problem

_WILD = 30.0  # in standard units; a start should not be about an outlier
_WINDOW = 9


def fresh_starts(problem: Problem, rng: np.random.Generator) -> Iterator[Parameters]:
    """Splits by level, by error, by spread and by correlation; first at the middle, then at random."""
    panel, states = problem.panel, len(problem.orders)
    subjects = np.repeat(np.arange(panel.subjects), panel.counts)
    columns = panel.columns[:, panel.used].clip(-_WILD, _WILD).T
    averages = np.stack([np.bincount(subjects, column, panel.subjects) for column in columns.T], axis=1)
    averages = (averages / np.maximum(panel.counts, 1)[:, None])[subjects]
    middle = columns.mean(0)
    # Between short subjects, much of the spread is chance.
    chance = 4 * (columns - averages)[:, 0].var() / panel.counts[subjects, None]
    offsets = (
        (averages - middle)
        * problem.has_effects
        * np.maximum(1 - chance / (averages[:, 0].var() + 1e-100), 0.3)
    )
    within = columns - middle - offsets
    slopes = np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    errors = within[:, 0] - within[:, 1:] @ slopes
    noise = max(float(errors.std()), problem.least_scale)
    features = [within[:, 0], _smoothed(np.abs(errors)), errors, _smoothed(errors)]
    if panel.order:
        features.insert(2, _smoothed(np.sign(errors * within[:, 1])))
    design = np.column_stack([np.ones(len(errors)), (columns - middle)[:, 1:]])
    for number in count():
        if number == len(features) and problem.has_effects:
            yield from (_from_jumps(problem, columns, errors, offsets, slope) for slope in (0.0, 0.5))
        feature = features[number % len(features)]
        if number < len(features):
            labels = _clusters(feature, states)
        else:
            feature = feature if number % 3 else _smoothed(rng.standard_normal(len(errors)))
            cuts = np.cumsum(rng.dirichlet(np.full(states, 1.5)))[:-1]
            labels = np.searchsorted(np.sort(feature)[(cuts * len(feature)).astype(int)], feature)
        effects, effect_scale = 0.0 * errors, 0.0
        if problem.has_effects:
            # Without the labels, lasting states would pass for large coefficients, and so for small effects.
            slopes = np.linalg.lstsq(np.hstack([np.eye(states)[labels], within[:, 1:]]), within[:, 0])[0][
                states:
            ]
            effects = offsets[:, 0] - offsets[:, 1:] @ slopes
            effect_scale = np.hypot(effects.std(), noise / 4)
        for assignment in assignments(problem.orders, rng):
            member = np.eye(states)[assignment[labels]]
            weights, scales = _regressions(
                design, columns[:, 0] - middle[0] - effects, member + 0.01, problem.free
            )
            weights[:, 0] += middle[0] - weights[:, 1:] @ middle[1:]
            transition = as_probabilities(member[:-1].T @ member[1:] + 0.02 * len(member) / states**2)
            scales = np.maximum(scales, max(noise / 30, problem.least_scale))
            yield Parameters(
                weights, scales, transition, stationary_start(transition), np.array(effect_scale)
            )


def _from_jumps(
    problem: Problem, columns: np.ndarray, errors: np.ndarray, offsets: np.ndarray, coefficient: float
) -> Parameters:
    """States as far apart as the rare large errors, for subjects that seldom switch.

    No label can be given to a subject that never does, so it is left to the quadrature to place them.
    """
    states, (usual, jump) = len(problem.orders), np.quantile(np.abs(errors), [0.68, 0.997])
    weights = coefficient * problem.free * (np.arange(columns.shape[1]) == 1)
    weights[:, 0] = (1 - weights.sum(1)) * columns[:, 0].mean() + jump * (
        np.arange(states) - (states - 1) / 2
    )
    scale, transition = max(usual, problem.least_scale), 0.97 * np.eye(states) + 0.03 / states
    effect_scale = np.hypot((1 - coefficient) * offsets[:, 0].std(), scale)
    return Parameters(
        weights, np.full(states, scale), transition, stationary_start(transition), np.array(effect_scale)
    )


def assignments(orders: tuple[int, ...], rng: np.random.Generator) -> list[np.ndarray]:
    """Up to six ways to give each label a state that differ in the orders that the labels get."""
    if len(set(orders)) == 1:
        return [np.arange(len(orders))]
    shuffles = (rng.permutation(len(orders)) for _ in range(100))
    return list({tuple(np.take(orders, shuffle)): shuffle for shuffle in shuffles}.values())[:6]


def _regressions(
    design: np.ndarray, y: np.ndarray, member: np.ndarray, free: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    weighted = design.T * member.T[:, None] * free[..., None]
    grams = weighted @ design * free[:, None] + 1e-8 * np.eye(design.shape[1])
    weights = np.linalg.solve(grams, weighted @ y[:, None])[..., 0]
    return weights, np.sqrt((member * (y[:, None] - design @ weights.T) ** 2).sum(0) / member.sum(0))


def _clusters(feature: np.ndarray, states: int) -> np.ndarray:
    """A few rounds of k-means, from equal shares."""
    ordered = np.sort(feature)
    totals, edges = np.r_[0, np.cumsum(ordered)], np.linspace(0, len(ordered), states + 1).astype(int)
    cuts = ordered[edges[1:-1]]
    for _ in range(8):
        if (np.diff(edges) < 1).any():
            break
        centres = np.diff(totals[edges]) / np.diff(edges)
        cuts = (centres[1:] + centres[:-1]) / 2
        edges[1:-1] = np.searchsorted(ordered, cuts)
    return np.searchsorted(cuts, feature)


def _smoothed(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(_WINDOW))[_WINDOW // 2 :][: len(values)]
