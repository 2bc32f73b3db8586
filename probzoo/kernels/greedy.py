"""A sub-design that is grown one run at a time, to predict at one point."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from probzoo.kernels.correlations import Correlation


def greedy_design(
    correlation: Correlation, offsets: Float[Array, "m inputs"], nugget: Float[Array, ""], size: int
) -> Int[Array, "size"]:
    """Each next run u maximises cov(x, u)^2 / var(u), given those before it: the fall in x's variance.

    `offsets` are the candidates less the point x, in lengths. Each candidate keeps its row of the growing
    Cholesky factor, so that a step is linear in `size`.
    """
    ones, places = jnp.ones_like(offsets[0]), jnp.arange(len(offsets))

    def step(state: tuple[Array, ...], stage: Array) -> tuple[tuple[Array, ...], Array]:
        rows, covariances, variances = state
        best = jnp.where(variances > 0, covariances**2 / variances, -1).argmax()
        root = jnp.sqrt(variances[best])
        row = (correlation(offsets[best][None], offsets, ones)[0] - rows[:, best] @ rows) / root
        # A variance of zero marks a run as taken. Rounding must not take another below the nugget.
        left = jnp.maximum(variances - row**2, nugget) * (variances > 0) * (places != best)
        return (rows.at[stage].set(row), covariances - row * (covariances[best] / root), left), best

    prior = correlation(0 * offsets[:1], offsets, ones)[0]
    start: tuple[Array, ...] = (
        jnp.zeros((size, len(offsets)), prior.dtype),
        prior,
        jnp.ones_like(prior) + nugget,
    )
    return lax.scan(step, start, jnp.arange(size))[1]
