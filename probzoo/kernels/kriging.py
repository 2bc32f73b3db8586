"""The Cholesky likelihood of y = F b + Z, with cov(Z) = scale^2 (R + nugget I), and predictions from it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import ArrayLike, Float, Real

from probzoo.kernels.correlations import Correlation

Scalar = Float[Array, ""]
Count = Real[ArrayLike, ""]
JITTER = 1e-8  # about the root of float64's precision, and far below any latent variance that matters
_RIDGE = 1e-7  # keeps a term that a subsample cannot determine finite, and adds 1e-14 to a precision


class Runs(NamedTuple):
    """Padding has zero in `present`, in `basis` and in `response`."""

    inputs: Float[Array, "n inputs"]
    basis: Float[Array, "n terms"]
    response: Float[Array, "n"]
    present: Float[Array, "n"]


class Conditioned(NamedTuple):
    """With K = R + nugget I = L L'."""

    root: Float[Array, "n n"]  # L
    white_basis: Float[Array, "n terms"]  # L^-1 F
    trend_root: Float[Array, "terms terms"]  # upper, with T'T = F'K^-1 F
    coefficients: Float[Array, "terms"]  # generalised least squares
    white_residuals: Float[Array, "n"]  # L^-1 (y - F b)
    scatter: Scalar  # their sum of squares

    def log_likelihood(self, count: Count, restricted: Array | bool) -> Scalar:
        """-(m log(2 pi scatter / m) + m + log|K|) / 2, which is maximised over b and the scale, with m = n.

        If `restricted`, b is integrated out: m = n - terms, and log|F'K^-1 F| joins log|K|.
        """
        freedom = self.freedom(count, restricted)
        half_log_det = jnp.log(jnp.diag(self.root)).sum()
        half_log_det += restricted * jnp.log(jnp.abs(jnp.diag(self.trend_root))).sum()
        return -(jnp.log(2 * math.pi * self.scatter / freedom) + 1) * freedom / 2 - half_log_det

    def freedom(self, count: Count, restricted: Array | bool) -> Count:
        return count - restricted * len(self.coefficients)

    def weights(self) -> Float[Array, "n"]:
        """K^-1 (y - F b)."""
        return solve_triangular(self.root, self.white_residuals, lower=True, trans=1)

    def inverse(self) -> Float[Array, "n n"]:
        return cho_solve((self.root, True), jnp.eye(len(self.root), dtype=self.root.dtype))

    def trend_weights(self) -> Float[Array, "n terms"]:
        """K^-1 F T^-1. Its outer product is what estimating b takes from K^-1."""
        spanned = solve_triangular(self.trend_root, self.white_basis.T, trans=1)
        return solve_triangular(self.root, spanned.T, lower=True, trans=1)


def least_nugget(count: int, dtype: jnp.dtype) -> float:
    """10 n eps. No eigenvalue of R exceeds n, so this holds the condition number under 1 / (10 eps)."""
    return 10 * count * float(jnp.finfo(dtype).eps)


def jittered_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor of a correlation matrix that may be singular, for a latent process."""
    jitter = max(JITTER, least_nugget(len(matrix), matrix.dtype))
    return jnp.linalg.cholesky(matrix + jitter * jnp.eye(len(matrix), dtype=matrix.dtype))


def correlation_of(
    correlation: Correlation, runs: Runs, lengths: Float[Array, "inputs"]
) -> Float[Array, "n n"]:
    return correlation(runs.inputs, runs.inputs, lengths) * runs.present * runs.present[:, None]


def condition(matrix: Float[Array, "n n"], runs: Runs, nugget: Float[ArrayLike, ""]) -> Conditioned:
    """Factor K, and fit the trend. A failed factorisation gives NaN."""
    terms, dtype = runs.basis.shape[1], matrix.dtype
    root = lax.linalg.cholesky(matrix + jnp.diag(jnp.where(runs.present, nugget, 1)), symmetrize_input=False)
    white = solve_triangular(root, jnp.column_stack([runs.basis, runs.response]), lower=True)
    # QR, since the normal equations would square a condition number that is already large.
    upper = jnp.linalg.qr(jnp.vstack([white, _RIDGE * jnp.eye(terms, terms + 1, dtype=dtype)]), mode="r")
    coefficients = solve_triangular(upper[:-1, :-1], upper[:-1, -1])
    residuals = white[:, -1] - white[:, :-1] @ coefficients
    scatter = residuals @ residuals + jnp.finfo(dtype).eps ** 1.25  # a trend may fit exactly
    return Conditioned(root, white[:, :-1], upper[:-1, :-1], coefficients, residuals, scatter)


def conditioned(
    correlation: Correlation, runs: Runs, lengths: Float[Array, "inputs"], nugget: Scalar
) -> Conditioned:
    return condition(correlation_of(correlation, runs, lengths), runs, nugget)


def score(
    correlation: Correlation, runs: Runs, logs: Float[Array, "parameters"], restricted: Array | bool
) -> tuple[Scalar, Float[Array, "parameters"]]:
    """The log-likelihood and its gradient in `logs`, the logarithms of the lengths and of the nugget.

    The gradient is tr((a a' / scale^2 - P) dK) / 2, with a the weights. P is K^-1, less the trend's part
    if `restricted`. Autodiff took 1.3 times as long on 160 runs of 8 inputs, and 3 times on 640.
    """
    lengths, nugget, count = jnp.exp(logs[:-1]), jnp.exp(logs[-1]), runs.present.sum()
    matrix = correlation_of(correlation, runs, lengths)
    fitted = condition(matrix, runs, nugget)
    weights = fitted.weights() * jnp.sqrt(fitted.freedom(count, restricted) / fitted.scatter)
    thin = jnp.column_stack([weights, restricted * fitted.trend_weights()])
    sensitivity = (thin @ thin.T - fitted.inverse()) / 2
    weighted = sensitivity * matrix
    of_lengths = correlation._by_input(lambda elasticity: (weighted * elasticity).sum(), runs.inputs, lengths)
    of_nugget = nugget * jnp.diag(sensitivity) @ runs.present
    return fitted.log_likelihood(count, restricted), jnp.append(of_lengths, of_nugget)


def information(
    correlation: Correlation, runs: Runs, logs: Float[Array, "parameters"]
) -> Float[Array, "with_scale with_scale"]:
    """The average information (dK_i a)' P (dK_j a) / (2 scale^2), for `logs` and then the log scale.

    Gilmour, Thompson and Cullis, "Average information REML", 1995. It is never negative, and needs no
    inverse.
    """
    lengths, nugget = jnp.exp(logs[:-1]), jnp.exp(logs[-1])
    matrix = correlation_of(correlation, runs, lengths)
    fitted = condition(matrix, runs, nugget)
    weights = fitted.weights()
    moved = correlation._by_input(lambda elasticity: (matrix * elasticity) @ weights, runs.inputs, lengths)
    white = solve_triangular(fitted.root, jnp.column_stack([moved.T, nugget * weights]), lower=True)
    white -= fitted.white_basis @ cho_solve((fitted.trend_root, False), fitted.white_basis.T @ white)
    white = jnp.column_stack([white, 2 * fitted.white_residuals])
    return white.T @ white * fitted.freedom(runs.present.sum(), True) / (2 * fitted.scatter)


def krige(
    fitted: Conditioned, cross: Float[Array, "n m"], basis: Float[Array, "m terms"]
) -> tuple[Float[Array, "m"], Float[Array, "n m"], Float[Array, "terms m"]]:
    """The mean f'b + r'K^-1 (y - F b) at new points, and V and U of their covariance scale^2 (R - V'V + U'U).

    V = L^-1 r is what the runs explain, and U = T'^-1 (f - F'K^-1 r) is the error of the trend.
    """
    explained = solve_triangular(fitted.root, cross, lower=True)
    unsure = solve_triangular(fitted.trend_root, basis.T - fitted.white_basis.T @ explained, trans=1)
    return basis @ fitted.coefficients + fitted.white_residuals @ explained, explained, unsure


def krige_pointwise(
    fitted: Conditioned, cross: Float[Array, "n m"], basis: Float[Array, "m terms"]
) -> tuple[Float[Array, "m"], Float[Array, "m"]]:
    """The mean, and the variance over scale^2."""
    mean, explained, unsure = krige(fitted, cross, basis)
    return mean, jnp.maximum(1 - (explained**2).sum(0) + (unsure**2).sum(0), 0)
