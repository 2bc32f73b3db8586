import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from probzoo.inference.fused_lasso import fuse_chain

solve = jax.jit(fuse_chain)


@given(st.integers(0, 999), st.sampled_from([0.1, 2.0, 100.0]))
def test_solution_meets_the_optimality_conditions(seed, strength):
    rng = np.random.default_rng(seed)
    targets, weights, pulls = rng.normal(size=(6, 2)), rng.uniform(0.5, 5, 6), strength * rng.random(5)
    with jax.enable_x64(True):
        points = np.asarray(solve(targets, weights, pulls))
    forces = np.cumsum(weights[:, None] * (points - targets), axis=0)
    np.testing.assert_allclose(forces[-1], 0, atol=1e-9)
    assert (np.linalg.norm(forces[:-1], axis=1) <= pulls + 1e-9).all()
    links = np.diff(points, axis=0)
    lengths = np.linalg.norm(links, axis=1)
    # An open link is pulled along its length with full force.
    np.testing.assert_allclose((forces[:-1] * links).sum(1), pulls * lengths, atol=1e-5)
