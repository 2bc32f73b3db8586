"""Normal segments, each with its mean and variance integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

Bounds = Int[Any, "*#shape"] | int


class Conditional(NamedTuple):
    """variance ~ InverseGamma(shape, scale), and mean | variance ~ N(center, variance / count)."""

    center: Any
    count: Any
    shape: Any
    scale: Any


class Segments(NamedTuple):
    """A series and its prior. The segment (s, t) holds y[s:t]. The methods take NumPy or JAX arrays."""

    # Running sums of y and y^2, then their rounding errors, so that late segments lose no precision.
    sums: Float[Any, "bounds 4"]
    log_constants: Float[Any, "lengths"]
    prior: Conditional  # centred on zero; a flat prior on the mean has count 0, and its shape less 1/2
    least_variance: Any
    length: Any

    def conditional(self, starts: Bounds, ends: Bounds) -> Conditional:
        """The posterior of each segment's parameters."""
        xp = self.sums.__array_namespace__()
        lengths, parts = xp.maximum(ends - starts, 1), self.sums[ends] - self.sums[starts]
        total, squares = parts[..., 0] + parts[..., 2], parts[..., 1] + parts[..., 3]
        average, count = total / lengths, lengths + self.prior.count
        scatter = xp.maximum(squares - total * average, lengths * self.least_variance)
        center = total / count
        scale = self.prior.scale + (scatter + self.prior.count * center * average) / 2
        return Conditional(center, count, self.prior.shape + lengths / 2, scale)

    def log_marginal(self, starts: Bounds, ends: Bounds) -> Float[Any, "*shape"]:
        """log p(y[s:t]) = log_constants[t - s] - shape log(scale), and zero for an empty segment."""
        xp = self.sums.__array_namespace__()
        _, _, shape, scale = self.conditional(starts, ends)
        return xp.where(ends > starts, self.log_constants[xp.abs(ends - starts)] - shape * xp.log(scale), 0)


@jax.jit
def segment_matrix(segments: Segments, bounds: Int[Array, "bounds"]) -> Float[Array, "bounds bounds"]:
    """Entry [i, j] is the log marginal from bounds[i] to bounds[j], or minus infinity if that is empty."""
    starts, ends = bounds[:, None], bounds[None, :]
    return jnp.where(ends > starts, segments.log_marginal(starts, ends), -jnp.inf)


@jax.jit
def extend(
    matrix: Float[Array, "bounds bounds"], totals: Float[Array, "bounds"], bests: Float[Array, "bounds"]
) -> tuple[Float[Array, "bounds"], Float[Array, "bounds"]]:
    """Add one segment: F'(t) = log sum_s exp(F(s) + m(s, t)), and the same with a maximum for the sum."""
    return jax.nn.logsumexp(totals[:, None] + matrix, axis=0), jnp.max(bests[:, None] + matrix, axis=0)


@jax.jit
def precede(matrix: Float[Array, "bounds bounds"], totals: Float[Array, "bounds"]) -> Float[Array, "bounds"]:
    """Put one segment in front: B'(s) = log sum_t exp(m(s, t) + B(t))."""
    return jax.nn.logsumexp(matrix + totals, axis=1)


@jax.jit
def sum_over_counts(matrix: Float[Array, "bounds bounds"], last: Array, log_odds: Array) -> Float[Array, ""]:
    """The log sum over all segmentations up to bound `last`, with the factor exp(log_odds) for a change."""

    def add(step: Array, totals: Array) -> Array:
        start = last - 1 - step
        return totals.at[start].set(log_odds + jax.nn.logsumexp(matrix[start] + totals))

    return lax.fori_loop(0, last, add, jnp.full_like(matrix[0], -jnp.inf).at[last].set(0))[0] - log_odds
