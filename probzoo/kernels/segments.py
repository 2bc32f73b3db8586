"""The conjugate update of a normal segment, and sums over the ways to cut a series into segments.

Entry [s, t] of a `matrix` is m(s, t), the log marginal of one segment from bound s to bound t.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax
from jaxtyping import Float, Int

from probzoo.kernels import special

Matrix = Float[Array, "bounds bounds"]
Row = Float[Array, "bounds"]


class NormalInverseGamma(NamedTuple):
    """variance ~ InverseGamma(shape, scale), and mean | variance ~ N(center, variance / count).

    The fields are numbers, NumPy arrays or JAX arrays that broadcast together.
    """

    center: Any
    count: Any
    shape: Any
    scale: Any

    def updated(self, count: Any, average: Any, scatter: Any) -> "NormalInverseGamma":
        """The posterior after `count` observations, whose squares about their average sum to `scatter`."""
        gap, weight = average - self.center, count / (self.count + count)
        scale = self.scale + (scatter + self.count * weight * gap**2) / 2
        center = self.center + weight * gap
        return NormalInverseGamma(center, self.count + count, self.shape + count / 2, scale)

    def log_normaliser(self, log_constant: Any = None) -> Any:
        """log Z, for Z = Gamma(shape) / (sqrt(count) (2 pi scale)^shape). The data's marginal is Z' / Z.

        A caller that has a table of `log_constant()` passes its entries.
        """
        # JAX's logarithm is less to compile. Ours keeps a loop without a table in plain arithmetic.
        jax_log: Any = special.log if log_constant is None else jnp.log
        log = jax_log if isinstance(self.scale, Array) else np.log
        log_constant = self.log_constant() if log_constant is None else log_constant
        return log_constant - self.shape * log(2 * math.pi * self.scale)

    def log_constant(self) -> Any:
        """The part of log Z that only the number of observations changes. In JAX, a shape is at least 1."""
        if isinstance(self.shape, Array):
            return special.log_gamma_over_root(self.shape, self.count)
        return scipy.special.gammaln(self.shape) - np.log(self.count) / 2

    def take(self, index: Any) -> "NormalInverseGamma":
        return NormalInverseGamma(*(own[index] for own in self))

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """A mean and a variance for each entry."""
        variances = self.scale / rng.gamma(self.shape)
        return rng.normal(self.center, np.sqrt(variances / self.count)), variances


@jax.jit
def extend(matrix: Matrix, totals: Row, bests: Row) -> tuple[Row, Row]:
    """Add one segment: F'(t) = log sum_s exp(F(s) + m(s, t)), and the same with a maximum for the sum."""
    return jax.nn.logsumexp(totals[:, None] + matrix, axis=0), jnp.max(bests[:, None] + matrix, axis=0)


@jax.jit
def precede(matrix: Matrix, totals: Row) -> Row:
    """Put one segment in front: B'(s) = log sum_t exp(m(s, t) + B(t))."""
    return jax.nn.logsumexp(matrix + totals, axis=1)


@jax.jit
def sum_over_counts(matrix: Matrix, last: Int[Array, ""], log_odds: Float[Array, ""]) -> Float[Array, ""]:
    """The log sum over all segmentations up to bound `last`, with the factor exp(log_odds) for a change."""

    def add(step: Array, totals: Array) -> Array:
        start = last - 1 - step
        return totals.at[start].set(log_odds + jax.nn.logsumexp(matrix[start] + totals))

    return lax.fori_loop(0, last, add, jnp.full_like(matrix[0], -jnp.inf).at[last].set(0))[0] - log_odds
