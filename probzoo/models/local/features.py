"""Sung's feature approximation: a run helps as much as its features point the way that the new point's do."""

import numpy as np
import scipy  # its submodules load on first use

from probzoo.kernels.correlations import Correlation

_BITS = 64
_ROWS = 2048


class Features:
    """Nystrom's U(x), with U(x)'U(x') close to the correlation, for all runs."""

    def __init__(self, correlation: Correlation, scaled: np.ndarray, count: int, seed: int) -> None:
        rng, self.correlation = np.random.default_rng(seed), correlation
        self.landmarks = scaled[rng.permutation(len(scaled))[: 3 * count]]
        values, vectors = scipy.linalg.eigh(self._cross(self.landmarks))
        kept = np.flatnonzero(values > 1e-13 * values[-1])[-count:]
        self.whitening = vectors[:, kept] / np.sqrt(values[kept])
        self.of_runs = np.vstack(
            [self(scaled[first : first + _ROWS]) for first in range(0, len(scaled), _ROWS)]
        )
        self.planes = rng.standard_normal((len(kept), _BITS))

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        return self._cross(scaled) @ self.whitening

    def _cross(self, scaled: np.ndarray) -> np.ndarray:
        return self.correlation._on_host(scaled.T[:, :, None], self.landmarks.T[:, None])


class Cone:
    """The angle between C(u) and C(x), the features of a run and of the point less those of the sub-design.

    With `hashed`, the angle is pi times the share of random planes that separate the two.
    """

    def __init__(self, features: Features, point: np.ndarray, hashed: bool) -> None:
        self.features, self.hashed, self.target = features, hashed, features(point[None])[0]
        self.directions = np.empty((0, len(self.target)))

    def watch(self, rows: np.ndarray) -> None:
        everything = len(rows) == len(self.features.of_runs)
        self.watched = self.features.of_runs if everything else self.features.of_runs[rows]
        if self.hashed:
            self.sides = self.watched @ self.features.planes
        else:
            self.squares = np.einsum("md,md->m", self.watched, self.watched)
        self._remove(self.directions)

    def take(self, row: int) -> None:
        direction = self.features.of_runs[row]
        for _ in range(2):  # once leaves rounding errors as large as the result
            direction = direction - self.directions.T @ (self.directions @ direction)
        if (size := np.linalg.norm(direction)) > 1e-12:
            direction = direction / size
            self.directions = np.vstack([self.directions, direction])
            self.target = self.target - direction * (direction @ self.target)
            self._remove(direction[None])

    def holds(self, gain: float) -> np.ndarray | bool:
        """Which watched runs have |C(x)|^2 cos^2 >= gain. All do if the features cannot resolve that gain."""
        left = self.target @ self.target
        if left <= gain:
            return True
        if not self.hashed:
            return (self.watched @ self.target) ** 2 >= gain * self.squares
        apart = ((self.sides > 0) != (self.target @ self.features.planes > 0)).mean(1)
        widest = np.arccos(np.sqrt(gain / left)) / np.pi
        return np.minimum(apart, 1 - apart) <= widest

    def _remove(self, directions: np.ndarray) -> None:
        along = self.watched @ directions.T
        if self.hashed:
            self.sides -= along @ (directions @ self.features.planes)
        else:
            self.squares -= (along**2).sum(1)
