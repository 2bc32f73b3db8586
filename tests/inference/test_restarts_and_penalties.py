import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.linear_model import Lasso

from probzoo.inference.bfgs import maximise
from probzoo.inference.hamiltonian import split_hamiltonian
from probzoo.inference.penalised import scad_path, weighted_lasso
from tests.oracles import assert_same_posterior

pytestmark = pytest.mark.usefixtures("x64")


def test_every_lane_finds_the_bounded_optimum_that_scipy_does():
    bounds = np.array([[-2, 2], [-2, 0.6], [0.3, 0.3], [-2, 2]])

    def objective(points, _):
        values = np.array([-optimize.rosen(point) if point[3] < 1.9 else np.nan for point in points])
        return values, -np.array([optimize.rosen_der(point) for point in points])

    starts = np.vstack([np.random.default_rng(0).uniform(0, 1.5, (8, 4)), [0, 0, 0, 2]])
    found = maximise(objective, starts, *bounds.T, tol=1e-9)
    best = optimize.minimize(optimize.rosen, starts[0], jac=optimize.rosen_der, bounds=bounds, tol=1e-14)
    assert found.converged.tolist() == [True] * 8 + [False]
    np.testing.assert_allclose(found.points[:8], np.tile(best.x, (8, 1)), atol=2e-3)
    assert not maximise(objective, starts[:8], *bounds.T, max_iter=2).converged.any()


def test_weighted_lasso_matches_scikit_learn():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 5)) + rng.normal(size=(30, 1))
    X, target, weights = X / np.linalg.norm(X, axis=0), np.array([4, -3, 0.5, 0, 1]), rng.uniform(0.3, 1.5, 5)
    theirs = Lasso(1 / 30, fit_intercept=False, tol=1e-12).fit(X / weights, X @ target).coef_ / weights
    assert 0 < np.count_nonzero(theirs) < 5
    np.testing.assert_allclose(jax.jit(weighted_lasso)(X.T @ X, target, weights, target), theirs, atol=1e-5)


def test_scad_on_an_orthogonal_design_is_fan_and_lis_threshold():
    target = np.array([0.8, -1.5, 3.0, 5.0])
    one_step, converged = (scad_path(np.eye(4), target, np.ones(1), steps)[0] for steps in (1, 40))
    np.testing.assert_allclose(converged, [0, -0.5, (2.7 * 3 - 3.7) / 1.7, 5], atol=1e-6)
    np.testing.assert_allclose(one_step, [0, -1.5 + 2.2 / 2.7, 3 - 0.7 / 2.7, 5], atol=1e-6)


def test_split_hamiltonian_draws_a_skew_normal():
    def move(x, key):
        x, doubled = split_hamiltonian(
            key, lambda own: (jax.scipy.special.log_ndtr(3 * own).sum(), 2 * own), x
        )
        return x, doubled / 2

    drawn = jax.lax.scan(move, np.zeros(3), jax.random.split(jax.random.key(0), 20_000))[1]
    exact = stats.skewnorm(3).ppf(special.ndtr(np.random.default_rng(0).normal(size=(1, 20_000, 3))))
    assert_same_posterior(np.array(drawn)[None], exact)
