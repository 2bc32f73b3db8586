"""Correlations, the Cholesky likelihood and the logit-normal, against closed forms and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import integrate, special, stats

import probzoo as pz
from probzoo.engines.gp.batches import padded_runs
from probzoo.kernels import Correlation, kriging
from probzoo.kernels.correlations import REACH
from probzoo.kernels.orthogonal import trend_part

pytestmark = pytest.mark.usefixtures("x64")
RNG = np.random.default_rng(0)
X, Y, LENGTHS = RNG.random((13, 2)), RNG.normal(size=13), np.array([0.4, 0.9])
BASIS = np.column_stack([np.ones(13), X])


def matern(order):
    def along(u):
        s = np.maximum(np.sqrt(2 * order) * u, 1e-12)
        return s**order * special.kv(order, s) / (2 ** (order - 1) * special.gamma(order))

    return along


PRINTED = {
    "gaussian": lambda u: np.exp(-(u**2)),
    "exponential": lambda u: np.exp(-u),
    "power-exponential": lambda u: np.exp(-(u**1.9)),
    "matern": matern(2.5),
    "matern-3/2": matern(1.5),
    "cubic-spline": lambda u: np.select([u < 0.5, u < 1], [1 - 6 * u**2 + 6 * u**3, 2 * (1 - u) ** 3]),
    "spherical": lambda u: np.where(u < 1, 1 - 1.5 * u + u**3 / 2, 0),
}


def dense_log_likelihood(family, logs, restricted):
    """With the scale at its maximum. REML is the density of the contrasts, less a constant."""
    matrix = PRINTED[family](np.abs(X[:, None] - X) / np.exp(logs[:2])).prod(2) + np.exp(logs[2]) * np.eye(13)
    inverse = np.linalg.inv(matrix)
    residuals = Y - BASIS @ np.linalg.solve(BASIS.T @ inverse @ BASIS, BASIS.T @ inverse @ Y)
    scatter = residuals @ inverse @ residuals
    if not restricted:
        return stats.multivariate_normal(cov=scatter / 13 * matrix).logpdf(residuals)
    contrasts = np.linalg.svd(BASIS)[0][:, 3:]
    density = stats.multivariate_normal(cov=scatter / 10 * contrasts.T @ matrix @ contrasts).logpdf(
        Y @ contrasts
    )
    return density - np.linalg.slogdet(BASIS.T @ BASIS)[1] / 2


@pytest.mark.parametrize("family", REACH)
def test_likelihood_and_gradient_match_the_printed_formulas(family):
    logs, score = np.log([*LENGTHS, 0.01]), jax.jit(kriging.score, static_argnums=0)
    for restricted in (False, True):
        value, gradient = score(Correlation(family), padded_runs(X, BASIS, Y), logs, restricted)
        assert value == pytest.approx(dense_log_likelihood(family, logs, restricted), abs=1e-7)
        sides = [
            [dense_log_likelihood(family, logs + h, restricted) for h in sign * 1e-5 * np.eye(3)]
            for sign in (1, -1)
        ]
        np.testing.assert_allclose(gradient, np.subtract(*sides) / 2e-5, atol=1e-5)


def test_kernels_keep_single_precision():
    runs = jax.tree.map(np.float32, padded_runs(X, BASIS, Y))
    found = jax.eval_shape(
        lambda logs: kriging.score(Correlation("matern"), runs, logs, True), np.zeros(3, np.float32)
    )
    assert {part.dtype for part in found} == {np.dtype("float32")}


@pytest.mark.parametrize("family", ["gaussian", "matern", "cubic-spline"])
def test_orthogonal_paths_have_no_trend(family):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    grid = np.stack(np.meshgrid(*[(nodes + 1) / 2] * 2), -1).reshape(-1, 2)
    points, correlation = np.vstack([X, [1.2, -0.1]]), Correlation(family)
    part = jax.jit(trend_part, static_argnums=0)(correlation, np.vstack([points, grid]), LENGTHS)
    plain = correlation(points, grid, LENGTHS)
    trend = np.column_stack([np.ones(len(grid)), grid]) * np.outer(weights, weights).reshape(-1, 1) / 4
    assert np.abs(plain @ trend).max() > 0.1
    np.testing.assert_allclose((plain - part[:14] @ part[14:].T) @ trend, 0, atol=2e-6)


@pytest.mark.parametrize("scale", [1e-3, 0.3, 1.49, 1.51, 5, 40, 1000])
def test_logit_normal_moments_hold_at_any_variance(scale):
    locs = np.array([-12, -2, 0, 0.7, 30])

    def expected(function, loc):
        steps = np.unique(np.clip((np.array([-40, -5, 0, 5, 40]) - loc) / scale, -9, 9))
        return integrate.quad(
            lambda z: function(special.expit(loc + scale * z)) * stats.norm.pdf(z),
            -10,
            10,
            points=steps,
            epsabs=1e-13,
        )[0]

    means = np.array([expected(lambda p: p, loc) for loc in locs])
    variances = [expected(lambda p, m=mean: (p - m) ** 2, loc) for loc, mean in zip(locs, means, strict=True)]
    ours = pz.kernels.LogitNormal(locs, scale)
    np.testing.assert_allclose(ours.mean, means, atol=1e-8)
    np.testing.assert_allclose(ours.variance, variances, atol=1e-7)


@pytest.mark.interface
def test_logit_normal_is_a_numpyro_distribution():
    ours, p = pz.kernels.LogitNormal(0.5, 2.0), np.array([0.1, 0.8])
    normal = stats.norm(0.5, 2)
    np.testing.assert_allclose(ours.log_prob(p), normal.logpdf(special.logit(p)) - np.log(p * (1 - p)))
    np.testing.assert_allclose(ours.icdf(p), special.expit(normal.ppf(p)))
    np.testing.assert_allclose(ours.cdf(ours.icdf(p)), p)
    assert stats.kstest(special.logit(ours.sample(jax.random.key(0), (2000,))), normal.cdf).pvalue > 1e-4
    assert jax.jit(lambda own: own.mean)(ours) == pytest.approx(ours.mean)


@pytest.mark.slow
def test_nuts_draws_the_logit_normal():
    ours = pz.kernels.LogitNormal(0.5, 2.0)
    nuts = MCMC(NUTS(lambda: numpyro.sample("p", ours)), num_warmup=200, num_samples=2000, progress_bar=False)
    nuts.run(jax.random.key(0))
    drawn = nuts.get_samples()["p"]
    error = jnp.sqrt(ours.variance / numpyro.diagnostics.effective_sample_size(np.array(drawn)[None]))
    assert abs(drawn.mean() - ours.mean) < 4.5 * error
