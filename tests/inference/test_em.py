import numpy as np
from scipy.optimize import minimize
from scipy.stats import norm

from probzoo.inference.em import run_em

Y = np.random.default_rng(0).normal(np.repeat([0.0, 1.2], 1000))
STARTS = np.array([[-1.0, 2.0], [0.5, 0.6], [3.0, -0.5]])


def mixture_step(means, rows=None):
    """EM for the two means of an equal, unit-variance mixture, which overlaps enough to be slow."""
    densities = norm.pdf(Y[:, None], means[:, None]) / 2
    weights = densities / densities.sum(2, keepdims=True)
    return np.log(densities.sum(2)).sum(1), (weights * Y[:, None]).sum(1) / weights.sum(1), 2 * means


def test_acceleration_reaches_the_maximum_in_fewer_steps():
    best = minimize(lambda means: -mixture_step(means[None])[0][0], [0, 1], method="Nelder-Mead", tol=1e-9)
    fast, plain = (run_em(mixture_step, STARTS, max_iter=2000, tol=1e-8, accelerate=a) for a in (True, False))
    assert fast.converged.all()
    np.testing.assert_allclose(fast.objectives, -best.fun, atol=1e-6, rtol=0)
    np.testing.assert_allclose(np.sort(fast.points), np.tile(best.x, (3, 1)), atol=1e-4)
    np.testing.assert_array_equal(fast.by_products, 2 * fast.points)
    assert fast.iterations.sum() < plain.iterations.sum() / 2


def test_objective_never_falls_and_a_cap_is_reported():
    ends = [run_em(mixture_step, STARTS, max_iter=cap, tol=1e-8) for cap in range(1, 14)]
    assert (np.diff([end.objectives for end in ends], axis=0) >= -1e-9).all()
    assert not ends[1].converged.any()
