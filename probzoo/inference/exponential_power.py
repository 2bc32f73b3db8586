"""Mixtures of exponential power distributions, fitted by stochastic approximation.

Liang and Zhang, "Estimating the false discovery rate using the stochastic approximation algorithm", 2008.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float
from scipy.special import gammaincc

from probzoo.core.checks import jax_key
from probzoo.core.running.scope import float64

_STEPS, _BATCH, _JUDGED = 600, 128, 16_384  # time against noise; so many quantiles stand for the values
_MOST_COMPONENTS = 4  # two for the null, and one for the effects on each side
_LEAST_WIDTH = 0.3  # so that no component collapses on tied values
# For each start, the quantiles at which its components lie, and their weights: a null, with or without tails.
_STARTS = (
    ((0.5, 1.0),),
    ((0.45, 0.9), (0.97, 0.1)),
    ((0.55, 0.9), (0.03, 0.1)),
    ((0.5, 0.9), (0.02, 0.05), (0.98, 0.05)),
    ((0.45, 0.85), (0.93, 0.1), (0.995, 0.05)),
    ((0.55, 0.85), (0.07, 0.1), (0.005, 0.05)),
    ((0.3, 0.4), (0.7, 0.4), (0.02, 0.1), (0.98, 0.1)),
)


class Mixture(NamedTuple):
    """Component k has a density in proportion to exp(-(|x - centers[k]| / widths[k])^powers[k])."""

    weights: Any
    centers: Any
    widths: Any
    powers: Any

    def log_density(self, x: Float[Array, "points"]) -> Float[Array, "points"]:
        constants = jnp.log(self.weights * self.powers / (2 * self.widths) + 1e-30) - gammaln(1 / self.powers)
        distances = jnp.abs(x[:, None] - self.centers) / self.widths + 1e-12
        return jax.nn.logsumexp(constants - distances**self.powers, 1)

    def upper_tail(self, x: np.ndarray) -> np.ndarray:
        """The weight above each x, in NumPy."""
        distances = (x[:, None] - self.centers) / self.widths
        beyond = gammaincc(1 / self.powers, np.abs(distances) ** self.powers) / 2
        return np.where(distances > 0, beyond, 1 - beyond) @ self.weights


def fit_mixture(values: np.ndarray, rng: np.random.Generator) -> Mixture:
    """The best by BIC, of one to four components. The bulk of the values should have unit scale."""
    padded = [[*start, *[(0.5, 0)] * (_MOST_COMPONENTS - len(start))] for start in _STARTS]
    shares, weights = np.array(padded).T
    used, centers = weights.T > 0, np.quantile(values, shares.T)
    starts = Mixture(np.log(weights.T + 1e-9), centers, np.zeros_like(centers), np.ones_like(centers))
    judged = np.quantile(values, (np.arange(_JUDGED) + 0.5) / _JUDGED, method="inverted_cdf")
    with float64():  # so that either precision sees the same batches
        picks = np.asarray(_picks(jax_key(rng)))
    found, fits = jax.device_get(_approximate(starts, used, judged, picks))
    best = np.argmax(len(values) * fits.astype(float) - (4 * used.sum(1) - 1) * np.log(len(values)) / 2)
    return Mixture(*(own[best, used[best]].astype(float) for own in found))


@jax.jit
def _picks(key: Array) -> Array:
    """One place in each stratum of the sorted values, so that every batch sees the tails."""
    stratum = _JUDGED // _BATCH
    return jax.random.randint(key, (_STEPS, _BATCH), 0, stratum) + np.arange(0, _JUDGED, stratum)


@jax.jit
def _approximate(starts: Mixture, used: Array, values: Array, picks: Array) -> tuple[Mixture, Array]:
    """Robbins and Monro's steps up the log density of random batches, with a falling gain."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, _STEPS))
    batches = values[picks]

    def ascend(start: Mixture, used: Array) -> tuple[Mixture, Array]:
        def mixture(point: Mixture) -> Mixture:
            weights = jax.nn.softmax(jnp.where(used, point.weights, -1e3))
            powers = 0.8 + 1.7 * jax.nn.sigmoid(point.powers)  # a little past Laplace's 1 and the normal's 2
            return Mixture(weights, point.centers, _LEAST_WIDTH + jnp.exp(point.widths), powers)

        def step(state: tuple[Any, Any], batch: Array) -> tuple[Any, None]:
            slopes = jax.grad(lambda point: -mixture(point).log_density(batch).mean())(state[0])
            updates, moments = optimiser.update(slopes, state[1])
            return (optax.apply_updates(state[0], updates), moments), None

        found = mixture(lax.scan(step, (start, optimiser.init(start)), batches)[0][0])
        return found, found.log_density(values).mean()

    return jax.vmap(ascend)(starts, used)
