"""The predictors as JAX functions, and the race of starts."""

from functools import cache

import jax
import numpy as np
import pytest

import probzoo as pz
from probzoo.core.regression import as_regression
from probzoo.engines.gp.likelihood import Likelihood, log_bounds
from probzoo.engines.gp.scaling import Problem

pytestmark = pytest.mark.usefixtures("x64")
X, Y = pz.Kriging().simulate(24, slopes=[2, 0], noise=0.1, seed=1)
X, Y = X * [10, 0.1] + 5, 3 * Y - 7
NEW = np.random.default_rng(0).uniform(-0.1, 1.1, (6, 2)) * [10, 0.1] + 5


@cache
def fitted(kind):
    """A fit, the new points in its unit box, and its predictor for them."""
    fit = {
        "dense": pz.Kriging("gaussian", "linear", nugget="estimate"),
        "detrended": pz.SubaggedGP("gaussian"),
        "nearby": pz.LocalGP(12, "nearest", correlation="gaussian"),
    }[kind].fit(X, Y)
    points = fit._problem.box.unit(NEW)
    return fit, points, fit._subdesigns.predictor(fit.subdesigns(NEW)) if kind == "nearby" else fit._predictor


@pytest.mark.parametrize("kind", ["dense", "detrended", "nearby"])
def test_a_compiled_predictor_agrees_with_predict(kind):
    (fit, points, predictor), draws = fitted(kind), 20_000

    @jax.jit
    def answers(own, at):
        return own.mean(at), own.variance(at), own.paths(jax.random.key(0), at, draws)

    mean, variance, paths = jax.device_get(answers(predictor, points))
    expected, units = fit.predict(NEW, noise=False), fit._problem.units
    widened = fit.inflation if kind == "nearby" else 1
    np.testing.assert_allclose(units.center + units.response * mean, expected.mean)
    np.testing.assert_allclose(widened * units.response * variance**0.5, expected.sd)
    # Within 4.5 standard errors. On 11 degrees of freedom or more, a square has a variance under 3.
    white = (paths - mean) / variance**0.5
    np.testing.assert_allclose(white.mean(0), 0, atol=4.5 / draws**0.5)
    np.testing.assert_allclose((white**2).mean(0), 1, atol=4.5 * (3 / draws) ** 0.5)
    if kind == "dense":
        theirs = np.corrcoef(fit.paths(NEW, draws).T)
        np.testing.assert_allclose(np.corrcoef(paths.T), theirs, atol=4.5 * (3 / draws) ** 0.5)


def test_the_dense_predictor_works_under_grad_and_vmap():
    fit, points, predictor = fitted("dense")

    def at(point):
        return jax.numpy.append(predictor.mean(point[None]), predictor.variance(point[None]))

    def predicted(unit):
        box, (center, sd, *_) = fit._problem.box, fit._problem.units
        found = fit.predict(box.lower + box.width * unit, noise=False)
        return np.column_stack([(found.mean - center) / sd, (found.sd / sd) ** 2])

    values, slopes = jax.jit(jax.vmap(lambda point: (at(point), jax.jacrev(at)(point))))(points)
    differences = [(predicted(points + step) - predicted(points - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(values, predicted(points))
    np.testing.assert_allclose(slopes, np.stack(differences, -1), atol=1e-6)  # the differences' own error


def test_a_race_finds_the_best_start_and_doubts_noise():
    problem = Problem(as_regression(X, Y), linear=True)
    likelihood = Likelihood(pz.kernels.Correlation("gaussian"), problem.subsamples([slice(None)]), False)
    starts = np.log([[0.002, 0.002, 0.1], [0.1, 0.1, 0.1], [0.5, 0.5, 0.1]])
    bounds = log_bounds(2, 100, 1e-10, [False, False, True])
    each = likelihood.maximise(starts, bounds).values
    assert each[0] < each[1] < each[2]
    assert likelihood.race(starts, bounds, 1e-4).objective == each[2]
    # It has another first curvature, and stops when a step promises under 1e-4.
    assert likelihood.race(starts, bounds, 1e-4, screen=True).objective == pytest.approx(each[2], abs=1e-3)
    doubted = likelihood.race(starts, bounds, 1e-4, doubt_noise=True)
    assert (doubted.objective, doubted.noisy) == max((each[1], False), (each[2] - 5, True))
