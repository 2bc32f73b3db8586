"""The Gaussian emission: y_t | x_t = k ~ N(means_k, scales_k^2)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from probzoo.engines.markov.chains import as_probabilities
from probzoo.engines.markov.emission import ByState, Emission, Observations, Parameters, Statistics
from probzoo.engines.markov.gibbs import Target, draw_path, draw_scales
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.priors import Priors
from probzoo.inference.sweeps import Position, Update
from probzoo.kernels.gaussian import normal_log_densities

FEW_POINTS = 5  # fewer leave a scale in doubt by more than a third
_LASTING = 0.9  # the chance to stay, for a mean dwell of ten points
_BINS = 100  # k-means costs their square, and a start needs its cuts to a percentile only


class Normals(NamedTuple):
    means: Any
    scales: Any


@dataclass(frozen=True)
class Gaussian(Emission):
    resolution: float  # the panel's

    @staticmethod
    def log_densities(parameters: Normals, y: Observations, lags: list[Observations]) -> ByState:
        return normal_log_densities(y - parameters.means, parameters.scales)

    @staticmethod
    def sums(parameters: Normals, y: Observations, lags: list[Observations], probs: ByState) -> Array:
        """Counts, deviations from the means, and their squares. Raw squares would lose digits."""
        deviations = y - parameters.means
        return jnp.stack([own.sum(0) for own in (probs, probs * deviations, probs * deviations**2)])

    def update(self, parameters: Normals, statistics: Statistics) -> Normals:
        """The weighted mean and standard deviation of each state. A state with no data stays as it is."""
        used = statistics.counts > 1e-8
        _, shifts, squares = statistics.sums.swapaxes(0, 1) * used / np.where(used, statistics.counts, 1)
        scales = np.where(used, np.sqrt(np.maximum(squares - shifts**2, 0)), parameters.scales)
        return self.floored(parameters.means + shifts, scales)

    def pack(self, parameters: Normals) -> np.ndarray:
        return np.hstack([parameters.means, np.log(parameters.scales)])

    def unpack(self, points: np.ndarray) -> Normals:
        states = points.shape[1] // 2
        return self.floored(points[:, :states], np.exp(points[:, states:]))

    def starts(self, panel: Panel, states: int, rng: np.random.Generator) -> Iterator[Parameters]:
        y, continues = panel.y[panel.used], ~panel.starts[panel.used]
        return (_from_labels(y, continues, labels, states) for labels in _labellings(y, states, rng))

    def penalty(self, parameters: Parameters, statistics: Statistics) -> np.ndarray:
        """A state on repeated values, or on a few close ones, can raise the likelihood without bound.

        So no state is credited for being narrower than the rounding. A tiny state, or one on a heap of
        rounded values, counts as if it were as wide as the others. A constant stretch lasts, so is no heap.
        """
        logs, counts = np.log(parameters.emission.scales), statistics.counts
        collapsed = self.collapsed(parameters.emission)
        rounding = np.log(self.resolution / np.sqrt(2 * np.pi))  # here one rounding step holds all the mass
        suspect = ((collapsed | (logs < rounding)) & is_brief(parameters)) | (counts < FEW_POINTS)
        sound = counts * ~(suspect | collapsed)
        total = sound.sum(1, keepdims=True)
        typical = (sound * logs).sum(1, keepdims=True) / np.maximum(total, 1)
        fair = np.maximum(np.where(suspect & (total > 0), typical, -np.inf), rounding)
        return (counts * np.maximum(fair - logs, 0)).sum(1)

    def score(self, parameters: Normals, statistics: Statistics) -> np.ndarray:
        _, by_mean, squares = statistics.sums.swapaxes(0, 1) / parameters.scales**2
        return np.hstack([by_mean, squares - statistics.counts])

    def free(self, parameters: Normals, statistics: Statistics) -> np.ndarray:
        return np.append(np.ones(statistics.states, bool), ~self.collapsed(parameters))

    @classmethod
    def gibbs_updates(cls, target: Target) -> list[Update]:
        """The target's data are one block."""

        def path(key: Array, position: Position) -> Position:
            drawn = draw_path(key, cls, Parameters.of(Normals, position), target.data)
            counts, deviations, squares = drawn["sums"].sum(-1)
            shifts = deviations / jnp.maximum(counts, 1)
            scatters = jnp.maximum(squares - shifts * deviations, 0)
            return {**drawn, "counts": counts, "averages": position["means"] + shifts, "scatters": scatters}

        return [path, partial(_draw_means, target.priors), partial(_draw_scales, target.priors)]

    def floored(self, means: np.ndarray, scales: Any) -> Normals:
        """The floor keeps the likelihood finite on repeated values, and stays clear of float64's rounding."""
        least = np.maximum(max(self.resolution / 8, 1e-9), 1e-12 * np.abs(means))  # a step is then 8 scales
        return Normals(means, np.maximum(scales, least))

    def collapsed(self, parameters: Normals) -> np.ndarray:
        """The states whose scale is at the floor."""
        return parameters.scales < 1.001 * self.floored(parameters.means, 0).scales

    @staticmethod
    def labelling_costs(draws: Normals, pivot: Normals, counts: np.ndarray) -> np.ndarray:
        """counts_k times the cross-entropy of pivot state k against each state of each draw.

        Unlike sorting by mean, this also separates states that differ only in scale.
        """
        means, scales = (own[..., None, :] for own in draws)
        distances = pivot.scales[:, None] ** 2 + (pivot.means[:, None] - means) ** 2
        return (counts[:, None] + 1e-3) * (np.log(scales) + distances / (2 * scales**2))


def is_brief(parameters: Parameters) -> np.ndarray:
    return np.einsum("...kk->...k", parameters.transition) < _LASTING


def _draw_means(priors: Priors, key: Array, position: Position) -> Position:
    """mean ~ N(average, scale^2 / n), cut to the prior's range; the prior itself if the state is empty."""
    counts, averages = position["counts"], position["averages"]
    low, high = priors.least_mean, priors.greatest_mean
    errors = position["scales"] / jnp.sqrt(jnp.maximum(counts, 1))
    normal_key, uniform_key = jax.random.split(key)
    bounds = (low - averages) / errors, (high - averages) / errors
    informed = averages + errors * jax.random.truncated_normal(normal_key, *bounds, dtype=errors.dtype)
    uninformed = jax.random.uniform(uniform_key, counts.shape, errors.dtype, low, high)
    return {"means": jnp.where(counts > 0, informed, uninformed)}


def _draw_scales(priors: Priors, key: Array, position: Position) -> Position:
    counts = position["counts"]
    squares = position["scatters"] + counts * (position["averages"] - position["means"]) ** 2
    return {"scales": draw_scales(key, priors, position["scales"], counts, squares)}


def _labellings(y: np.ndarray, states: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Wider windows average more noise away, and blur more of the brief visits."""
    yield _k_means(y, states)
    yield _equal_shares(_moving_mean((y - _moving_mean(y, 15)) ** 2, 15), states)  # scale only
    yield _k_means(_moving_mean(y, 7), states)  # slow states under heavy noise
    yield _equal_shares(y, states)  # deaf to outliers
    yield _equal_shares(np.abs(y - np.median(y)) * rng.exponential(size=len(y)), states)
    while True:
        smooth = _moving_mean(y, rng.choice([1, 1, 3, 9, 31]))
        distances = np.abs(smooth - rng.choice(smooth))[None]
        for _ in range(states - 1):
            nearest = distances.min(0) + 1e-12
            distances = np.vstack([distances, np.abs(smooth - rng.choice(smooth, p=nearest / nearest.sum()))])
        yield distances.argmin(0)


def _moving_mean(y: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(np.pad(y, width // 2, mode="reflect"), np.full(width, 1 / width), mode="valid")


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


def _from_labels(y: np.ndarray, continues: np.ndarray, labels: np.ndarray, states: int) -> Parameters:
    counts = np.bincount(labels, minlength=states)
    means = np.bincount(labels, y, states) / np.maximum(counts, 1)
    squares = np.bincount(labels, (y - means[labels]) ** 2, states)
    typical = np.median((squares / np.maximum(counts, 1))[squares > 0]) if squares.any() else 1e-2
    moves = np.bincount(labels[:-1] * states + labels[1:], continues[1:], states**2).reshape(states, states)
    normals = Normals(means, np.sqrt((squares + typical) / (counts + 1)))  # as if each had one more point
    return Parameters(normals, as_probabilities(moves + 1 / states), as_probabilities(counts + 1.0))
