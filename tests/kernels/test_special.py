import jax
import numpy as np
import pytest
from scipy import special as exact
from scipy import stats

from probzoo.kernels import regions, special

pytestmark = pytest.mark.usefixtures("x64")


def test_logarithm_and_its_slope():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), np.linspace(0.6, 1.5, 1000)])
    np.testing.assert_allclose(jax.jit(special.log)(x), np.log(x), rtol=1e-14, atol=1e-15)
    assert jax.grad(special.log)(4.0) == 0.25


def test_stirling_series():
    x = np.geomspace(1, 1e7, 500)
    found = jax.jit(special.log_gamma_over_root)(x, x + 2)
    np.testing.assert_allclose(found, exact.gammaln(x) - np.log(x + 2) / 2, rtol=1e-13, atol=1e-10)
    np.testing.assert_allclose(jax.jit(special.digamma)(x), exact.digamma(x), atol=1e-10)


def test_truncated_normal_far_into_either_tail():
    low, high = np.array([[-1, 2], [3, 9], [-9, -3], [25, 30], [-0.5, 40.0]]).T
    masses = jax.jit(regions.log_normal_mass)(low, high)
    np.testing.assert_allclose(masses, stats.norm.logpdf(low) - stats.truncnorm.logpdf(low, low, high), 1e-7)
    quantiles = np.sort(jax.jit(regions.truncated_normal_quantile)(np.array([[0.2], [0.8]]), low, high), 0)
    np.testing.assert_allclose(quantiles, stats.truncnorm.ppf([[0.2], [0.8]], low, high), 1e-6)
