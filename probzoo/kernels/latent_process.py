"""Gaussian algebra for log-odds eta_ti = f_ti'b + U(x_i) + Z_t(x_i), with b ~ N(0, COEFFICIENT_SCALE^2).

G = U + Z has the covariance K = constant_variance 11' (x) R + variance I (x) R. A logistic likelihood enters
as exp(u'eta - eta'W eta / 2). Runs at one setting share G, so their weights W add up to D, and all is done
with P = (K + D^-1)^-1. Its blocks are [t = s] Q_t - Q_t H Q_s, where Q_t = (variance R + D_t^-1)^-1 and H is
the posterior covariance of U. That costs times x settings^3, and never inverts R.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, lu_factor, lu_solve
from jaxtyping import Float, Int

from probzoo.kernels.correlations import Correlation
from probzoo.kernels.lanes import over_lanes
from probzoo.kernels.logit_normal import logit_normal_moments
from probzoo.kernels.orthogonal import trend_part

COEFFICIENT_SCALE = 20.0  # over the range of an input. It keeps separable data finite

Scalar = Float[Array, ""]
ByRun = Float[Array, "times runs"]
BySetting = Float[Array, "times settings"]
Logs = Float[Array | np.ndarray, "parameters"]  # of the lengths, the scale of Z, and that of any U
Columns = Float[Array | np.ndarray, "times settings k"]


@dataclass(frozen=True)
class Process:
    correlation: Correlation
    orthogonal: bool
    constant: bool  # whether there is a U

    def between(
        self, a: Float[Array | np.ndarray, "m inputs"], b: Float[Array | np.ndarray, "n inputs"], logs: Logs
    ) -> tuple[Float[Array, "m n"], Float[Array, "m"]]:
        """The correlations, and those of each of `a` with itself, which orthogonality takes below one."""
        lengths = jnp.exp(logs[: a.shape[1]])
        plain = self.correlation(a, b, lengths)
        if not self.orthogonal:
            return plain, jnp.ones_like(a[:, 0])
        left, right = (trend_part(self.correlation, x, lengths) for x in (a, b))
        return plain - left @ right.T, 1 - (left**2).sum(1)

    def variances(self, logs: Logs) -> tuple[Scalar, Scalar]:
        """Of Z and of U."""
        squares = jnp.exp(2 * logs)
        return (squares[-2], squares[-1]) if self.constant else (squares[-1], 0 * squares[-1])


class Design(NamedTuple):
    inputs: Float[Array, "settings inputs"]
    settings: Int[Array, "runs"]  # of each run
    present: Float[Array, "runs"]  # zero for padding
    features: Float[Array, "times runs terms"]
    y: ByRun

    def summed(self, values: Float[Array, "times runs *rest"]) -> Float[Array, "times settings *rest"]:
        shape = (len(values), len(self.inputs), *values.shape[2:])
        return jnp.zeros(shape, values.dtype).at[:, self.settings].add(values)

    def log_likelihoods(self, eta: ByRun) -> ByRun:
        return jax.nn.log_sigmoid((2 * self.y - 1) * eta) * self.present

    def expansion(self, eta: ByRun) -> tuple[ByRun, ByRun]:
        """W = p (1 - p) and u = W eta + y - p, which match the log-likelihood to second order."""
        weights = jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta) * self.present
        return weights, weights * eta + (self.y - jax.nn.sigmoid(eta)) * self.present

    def averaged_expansion(self, eta: ByRun, variances: ByRun) -> tuple[ByRun, ByRun]:
        """The same for its average over N(eta, variances)."""
        mean, _, slope = logit_normal_moments(eta, jnp.sqrt(variances))
        return slope * self.present, (slope * eta + self.y - mean) * self.present


class Latent(NamedTuple):
    coefficients: Float[Array, "terms"]
    duals: BySetting  # K^-1 G
    values: BySetting  # G
    eta: ByRun


class Factor(NamedTuple):
    """The posterior's covariance, for given weights."""

    matrix: Float[Array, "settings settings"]  # R
    variance: Scalar
    constant_variance: Scalar
    weights: ByRun
    totals: BySetting  # D
    blocks: Float[Array, "times settings settings"]  # Q
    constant_covariance: Float[Array, "settings settings"] | None  # H
    leverage: Float[Array, "times settings terms"]  # E: the duals fall by E b
    covariance: Float[Array, "terms terms"]  # of b
    log_det: Scalar  # of the prior's covariance times the posterior's precision

    def prior_times(self, values: Columns) -> Float[Array, "times settings k"]:
        """K values."""
        mixed = self.variance * values + self.constant_variance * values.sum(0)
        return jnp.einsum("ij,tjk->tik", self.matrix, mixed)

    def precision_times(self, values: Columns) -> Any:
        """P values, in NumPy if all are its arrays."""
        own = self.blocks @ values
        if self.constant_covariance is None:
            return own
        return own - self.blocks @ (self.constant_covariance @ own.sum(0))

    def solve(self, design: Design, targets: ByRun) -> Latent:
        """The posterior mean, for u = `targets`."""
        means = design.summed(targets) / self.totals
        free = self.precision_times(means[..., None])
        unexplained = targets - self.weights * self.prior_times(free)[:, design.settings, 0]
        coefficients = self.covariance @ jnp.einsum("tr,trj->j", unexplained, design.features)
        duals = free[..., 0] - self.leverage @ coefficients
        values = self.prior_times(duals[..., None])[..., 0]
        eta = design.features @ coefficients + values[:, design.settings]
        return Latent(coefficients, duals, values, eta)

    def variances(self, design: Design) -> tuple[ByRun, Float[Array, "settings settings"]]:
        """The posterior variances of eta, and the sum of P's diagonal blocks.

        Given b, the variances are those of D^-1 - D^-1 P D^-1.
        """
        own = (1 - jnp.diagonal(self.blocks, axis1=1, axis2=2) / self.totals) / self.totals
        summed = self.blocks.sum(0)
        if self.constant_covariance is not None:
            stacked = self.blocks.reshape(-1, len(summed))
            mixed = (stacked @ self.constant_covariance).reshape(self.blocks.shape)
            own += (mixed * self.blocks).sum(2) / self.totals**2
            summed -= mixed.transpose(1, 0, 2).reshape(len(summed), -1) @ stacked
        moved = design.features - self.prior_times(self.leverage)[:, design.settings]
        return jnp.maximum(own, 0)[:, design.settings] + (moved @ self.covariance * moved).sum(2), summed


def factorise(process: Process, design: Design, logs: Logs, weights: ByRun) -> Factor:
    matrix, _ = process.between(design.inputs, design.inputs, logs)
    variance, constant_variance = process.variances(logs)
    totals = jnp.maximum(design.summed(weights), jnp.finfo(matrix.dtype).eps ** 0.5)  # padding has none
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def block(roots: Array) -> tuple[Array, Array]:
        scaled = identity + variance * matrix * roots * roots[:, None]
        lower = lax.linalg.cholesky(scaled, symmetrize_input=False)
        return cho_solve((lower, True), identity * roots) * roots[:, None], 2 * jnp.log(jnp.diag(lower)).sum()

    blocks, log_dets = over_lanes(block, jnp.sqrt(totals))
    log_det, shared = log_dets.sum(), None
    if process.constant:
        pivoted = lu_factor(identity + constant_variance * matrix @ blocks.sum(0))
        shared = lu_solve(pivoted, constant_variance * matrix)
        log_det += jnp.log(jnp.abs(jnp.diag(pivoted[0]))).sum()
    terms = jnp.eye(design.features.shape[2], dtype=matrix.dtype)
    means = design.summed(weights[..., None] * design.features) / totals[..., None]
    partial = Factor(
        matrix, variance, constant_variance, weights, totals, blocks, shared, means, terms, log_det
    )
    leverage, within = partial.precision_times(means), design.features - means[:, design.settings]
    # X'V^-1 X: what the settings' means say, and what the runs at one setting say among themselves.
    information = jnp.einsum("tsi,tsj->ij", means, leverage)
    information += jnp.einsum("tri,trj->ij", within * weights[..., None], within)
    root = jnp.linalg.cholesky(terms + COEFFICIENT_SCALE**2 * information)
    covariance = COEFFICIENT_SCALE**2 * cho_solve((root, True), terms)
    log_det += 2 * jnp.log(jnp.diag(root)).sum()
    return partial._replace(leverage=leverage, covariance=covariance, log_det=log_det)


def log_joint(design: Design, latent: Latent) -> Scalar:
    """Of y, G and b, less the prior's normaliser."""
    penalty = (latent.duals * latent.values).sum() + ((latent.coefficients / COEFFICIENT_SCALE) ** 2).sum()
    return design.log_likelihoods(latent.eta).sum() - penalty / 2


def working_evidence(factor: Factor, targets: ByRun, mean: Latent) -> Scalar:
    """log E exp(u'eta - eta'W eta / 2) under the prior: REML for the working response, up to a constant."""
    return ((targets * mean.eta).sum() - factor.log_det) / 2


def evidence_gradient(
    process: Process, design: Design, logs: Logs, factor: Factor, mode: Latent, weight_slopes: ByRun
) -> tuple[Logs, ByRun]:
    """The gradient of log_joint - log_det / 2, and s, the derivative of its second term in eta.

    It is (a'dK a - tr((P - E C E') dK)) / 2 for duals a. If the weights follow the mode, with derivatives
    `weight_slopes`, the mode's own movement adds c'dK a, where c are the duals that solve for s.
    Automatic differentiation through the factor takes ten times as long, and four times as long to compile.
    """
    variances, summed = factor.variances(design)
    skew = -variances * weight_slopes / 2
    duals = mode.duals + 2 * factor.solve(design, skew).duals
    left = jnp.concatenate([duals[..., None], factor.leverage @ factor.covariance], 2)
    right = jnp.concatenate([mode.duals[..., None], factor.leverage], 2)
    cotangents = [factor.variance * (jnp.einsum("tik,tjk->ij", left, right) - summed)]
    if factor.constant_covariance is not None:
        whole = factor.blocks.sum(0)
        outer = left.sum(0) @ right.sum(0).T - whole + whole @ factor.constant_covariance @ whole
        cotangents.append(factor.constant_variance * outer)
    of_scales = jnp.stack([(cotangent * factor.matrix).sum() for cotangent in cotangents])
    cotangent, lengths = jnp.stack(cotangents).sum(0) / 2, jnp.exp(logs[: design.inputs.shape[1]])
    inputs, correlation = design.inputs, process.correlation
    weighted = cotangent * (correlation(inputs, inputs, lengths) if process.orthogonal else factor.matrix)
    of_lengths = correlation._by_input(lambda elasticity: (weighted * elasticity).sum(), inputs, lengths)
    if process.orthogonal:
        part, vjp = jax.vjp(lambda own: trend_part(correlation, inputs, own), lengths)
        of_lengths -= lengths * vjp((cotangent + cotangent.T) @ part)[0]
    return jnp.concatenate([of_lengths, of_scales]), skew
