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
    """The angle between C(u) = G U(u) and C(x), where G takes out what the sub-design explains.

    Without a nugget G is Sung's projection. With `hashed`, the angle is pi times the share of random planes
    that separate the two.
    """

    def __init__(self, features: Features, point: np.ndarray, nugget: float, hashed: bool) -> None:
        self.features, self.nugget, self.hashed = features, nugget, hashed
        self.point = features(point[None])[0]
        self.rest, self.explained = np.eye(len(self.point)), np.empty((len(self.point), 0))

    def watch(self, rows: np.ndarray) -> None:
        everything = len(rows) == len(self.features.of_runs)
        self.watched = watched = self.features.of_runs if everything else self.features.of_runs[rows]
        if self.hashed:
            self.sides = watched @ (self.rest.T @ self.features.planes)
        else:
            self.squares = np.einsum("md,md->m", watched, watched) - ((watched @ self.explained) ** 2).sum(1)

    def take(self, row: int) -> None:
        """Potter's update of a square root: G - c a a'G, with a = C(u)."""
        own = self.rest @ self.features.of_runs[row]
        variance, pulled = own @ own + self.nugget, own @ self.rest
        share, along = 1 / (variance + np.sqrt(self.nugget * variance)), self.watched @ pulled
        self.rest -= share * np.outer(own, pulled)
        self.explained = np.column_stack([self.explained, pulled / np.sqrt(variance)])
        if self.hashed:
            self.sides -= np.outer(along, share * own @ self.features.planes)
        else:
            self.squares -= along**2 / variance

    def holds(self, gain: float) -> np.ndarray | bool:
        """Which watched runs have |C(x)|^2 cos^2 >= gain. All do once the features are used up."""
        target = self.rest @ self.point
        if self.explained.shape[1] >= len(target):
            return True
        if (left := target @ target) <= gain:
            return False
        if not self.hashed:
            return (self.watched @ (target @ self.rest)) ** 2 >= gain * (self.squares + self.nugget)
        apart = ((self.sides > 0) != (target @ self.features.planes > 0)).mean(1)
        return np.minimum(apart, 1 - apart) <= np.arccos(np.sqrt(gain / left)) / np.pi
