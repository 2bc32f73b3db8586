import jax
import numpy as np
import pytest

from probzoo.kernels.penalties import lasso, scad

SIZES = np.array([0.1, 0.49, 0.6, 1.2, 1.8, 1.9, 7.0])


def test_scad_has_fan_and_lis_closed_form():
    s, a = 0.5, 3.7
    middle = (2 * a * s * SIZES - SIZES**2 - s**2) / (2 * (a - 1))
    expected = np.select([s >= SIZES, a * s >= SIZES], [s * SIZES, middle], s**2 * (a + 1) / 2)
    np.testing.assert_allclose(scad(SIZES, s)[0], expected, rtol=1e-6)


@pytest.mark.parametrize("penalty", [scad, lasso])
def test_slope_is_the_derivative(penalty):
    derivative = jax.grad(lambda sizes: penalty(sizes, 0.5)[0].sum())(SIZES)
    np.testing.assert_allclose(penalty(SIZES, 0.5)[1], derivative, atol=1e-6)
