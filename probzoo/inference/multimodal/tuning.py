"""The energy bands and the proposal, and how the pilot run revises them."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from probzoo.inference.proposals import Proposal, shift

BANDS = 24
# Low bands hold the mass, so they are visited more than the high ones, which only carry walkers across.
DESIRED = 1 / (3 + np.arange(BANDS))
DESIRED /= DESIRED.sum()
_ARCHIVE = 512
_LOWEST_BAND_MASS = 0.1
_LOST = 10.0  # in energy above the highest edge

Archive = Float[np.ndarray, "archive dimensions"]


class Tuning(NamedTuple):
    edges: Float[np.ndarray, "edges"]
    step_sizes: Float[np.ndarray, "dimensions"]  # within a mode
    flat: Archive  # earlier draws from the flattened target
    peaks: Archive  # and from the target itself

    @classmethod
    def first(
        cls,
        positions: np.ndarray,
        energies: np.ndarray,
        steps: np.ndarray,
        barrier: float,
        rng: np.random.Generator,
    ) -> Self:
        """From the walkers after their descent, less those that ended far above the best."""
        dimensions = positions.shape[1]
        near = energies < energies.min() + barrier + dimensions / 2
        step_sizes = np.median(steps[near], axis=0) / np.sqrt(dimensions)
        archive = rng.choice(positions[near], _ARCHIVE)
        return cls(_edges(energies[near], np.ones(near.sum()), barrier), step_sizes, archive, archive)

    def with_bands_for(self, energies: np.ndarray, weights: np.ndarray, barrier: float) -> Self:
        return self._replace(edges=_edges(energies, weights, barrier))

    def remembering(self, positions: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """Renew half of each archive, so that a mode is not forgotten as soon as the walkers leave it."""
        half = _ARCHIVE // 2
        flat, peaks = (
            np.vstack([rng.permutation(old)[:half], rng.choice(positions, half, p=shares)])
            for old, shares in ((self.flat, None), (self.peaks, weights / weights.sum()))
        )
        return self._replace(flat=flat, peaks=peaks)

    def lost(self, energies: np.ndarray) -> np.ndarray:
        """Walkers in a basin so far up that they could never leave it, and would inflate the top band."""
        return energies > self.edges[-1] + _LOST

    def proposal(self) -> Proposal:
        """A random walk whose step is one of four symmetric kinds.

        Differences of earlier draws follow the target's correlations, and at full length lead from mode to
        mode (ter Braak and Vrugt, "Differential evolution Markov chain with snooker updater and fewer
        chains", 2008).
        """
        dimensions, spread = len(self.step_sizes), self.flat.std(0)

        def draw(key: PRNGKeyArray) -> Array:
            uniforms = jax.random.uniform(key, (4 + dimensions,))
            kind, size = uniforms[:2]
            first, second = (uniforms[2:4] * _ARCHIVE).astype(int)
            even = (2 * uniforms[4:] - 1) * 3**0.5  # of unit variance, and much cheaper than a normal
            local = self.step_sizes * 0.5 * 6**size * even
            far = spread * 0.3 * 30**size * even
            along = (self.flat[first] - self.flat[second]) * 0.1 * 12**size * dimensions**-0.5
            across = self.peaks[first] - self.peaks[second]
            return jnp.select([kind < 0.25, kind < 0.4, kind < 0.75], [local, far, along], across)

        return Proposal(draw, shift)


def with_gaps_filled(theta: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """An empty band's theta falls without end, and would trap a walker. Give it its neighbours' value."""
    bands = np.arange(len(theta))
    return np.interp(bands, bands[visited], theta[visited]) - theta[visited].max()


def _edges(energies: np.ndarray, weights: np.ndarray, barrier: float) -> np.ndarray:
    levels = [_LOWEST_BAND_MASS, 1 - _LOWEST_BAND_MASS]
    low, high = np.quantile(energies, levels, weights=weights, method="inverted_cdf")
    return np.linspace(low, high + barrier, BANDS - 1)
