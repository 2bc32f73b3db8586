"""What the runs say of the log-odds at new settings, before any of their own outcomes are known."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.lanes import over_lanes
from probzoo.kernels.latent_process import Factor, Latent, Process


class Outlook(NamedTuple):
    """eta_t = f_t'(coefficients + root s) + means_t + loadings_t's + N(0, residuals_t), for a standard normal
    s.

    The state s is what a new run's times have in common. The last time stands for all that lie past the
    training series. Components are equally likely.
    """

    coefficients: Float[Array, "components terms"]
    root: Float[Array, "components terms state"]
    means: Float[Array, "components points times"]
    loadings: Float[Array, "components points times state"]
    residuals: Float[Array, "components points times"]


@partial(jax.jit, static_argnums=0)
def from_gaussian(
    process: Process, inputs: Array, logs: Array, factor: Factor, mean: Latent, unit: Array
) -> Outlook:
    """The state is b and U(x). Each time's distribution is exact for the Gaussian."""
    cross, own = process.between(unit, inputs, logs)
    z, u = factor.variance, factor.constant_variance

    def carried(duals: Array) -> Array:
        """r'K's row for each time, applied to the duals."""
        each = jnp.einsum("ms,tsk->mtk", cross, duals)
        return z * jnp.pad(each, ((0, 0), (0, 1), (0, 0))) + u * each.sum(1, keepdims=True)

    root = jnp.linalg.cholesky(factor.covariance)
    through = jnp.einsum("mi,tji->mtj", cross, factor.blocks)  # Q_t r
    seen = jnp.einsum("mtj,mj->mt", through, cross)
    # r'P_tt r, and r' (sum_s P_st) r.
    alone, together = seen, seen
    if factor.constant_covariance is not None:
        mixed = through @ factor.constant_covariance
        alone, together = (
            seen - (mixed * through).sum(2),
            seen - jnp.einsum("mtj,mj->mt", mixed, through.sum(1)),
        )
    alone, together = (jnp.pad(part, ((0, 0), (0, 1))) for part in (alone, together))
    spread = jnp.sqrt(jnp.maximum(u * own - u**2 * together.sum(1), 1e-12))[:, None]  # of U(x), given b
    tied = -u * z * together / spread  # the part of Z_t(x) that goes with U(x)
    loadings = jnp.concatenate([-carried(factor.leverage @ root), (spread + tied)[..., None]], 2)
    residuals = jnp.maximum(z * own[:, None] - z**2 * alone - tied**2, 0)
    parts = (
        mean.coefficients,
        jnp.pad(root, ((0, 0), (0, 1))),
        carried(mean.duals[..., None])[..., 0],
        loadings,
        residuals,
    )
    return Outlook(*(part[None] for part in parts))


@partial(jax.jit, static_argnums=0)
def from_draws(
    process: Process, inputs: Array, logs: Array, coefficients: Array, values: Array, unit: Array
) -> Outlook:
    """A component for each draw.

    U and Z share R, so E[G_t(x)] = r'R^-1 G_t, and the state is U(x)'s error.
    """

    def one(own_logs: Array, b: Array, drawn: Array) -> Outlook:
        (z, u), times = process.variances(own_logs), len(drawn)
        cross, own = process.between(unit, inputs, own_logs)
        root = jittered_root(process.between(inputs, inputs, own_logs)[0])
        white = solve_triangular(root, jnp.vstack([cross, drawn]).T, lower=True)
        weights, whitened = white[:, : len(unit)], white[:, len(unit) :]
        means, explained = weights.T @ whitened, (weights**2).sum(0)[:, None]
        share, rest = u / (u + z / times), jnp.maximum(own[:, None] - explained, 0)
        means = jnp.column_stack([means, share * means.mean(1)])
        later = jnp.arange(times + 1) == times
        residuals = z * rest + later * explained * (z + u * (1 - share))
        loadings = jnp.broadcast_to(jnp.sqrt(u * rest), means.shape)[..., None]
        return Outlook(b, 0 * b[:, None], means, loadings, residuals)

    return over_lanes(one, logs, coefficients, values)
