import jax
import numpy as np
import pytest

from probzoo.kernels.subset_regression import Design, Factor


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("stored", ["gram", "columns"])
def test_thousands_of_updates_stay_on_least_squares(stored):
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((13, 30))
    columns[1], columns[2] = columns[0] + 1e-3 * columns[1], columns[3] - columns[4]
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    y, columns[12] = columns[12].copy(), 0
    parts = (columns @ columns.T, None) if stored == "gram" else (None, columns)
    design = jax.device_put(Design(columns @ y, *parts))
    factor, _ = Factor.of(design, jax.numpy.array([5, 12, 0, 12, 12, 7]))
    replace, refused = jax.jit(Factor.replaced), 0
    for slot, newcomer in zip(
        rng.integers(6, size=3000), np.minimum(rng.integers(15, size=3000), 12), strict=True
    ):
        proposed, independent = replace(factor, design, slot, newcomer)
        members = np.array(proposed.members)
        assert independent == (np.linalg.matrix_rank(columns[members]) == np.count_nonzero(members < 12))
        factor, refused = proposed if independent else factor, refused + (not independent)
    slopes = np.linalg.lstsq(columns[np.array(factor.members)].T, y)[0]
    # Two columns differ by 1e-3, so the Gram matrix loses six digits, and the updates add their own errors.
    np.testing.assert_allclose(factor.root @ factor.projection, slopes, rtol=1e-6, atol=1e-8)
    assert refused > 100
