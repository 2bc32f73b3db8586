"""The binary GP against dense algebra on all outcomes at once, NUTS and known truths."""

from functools import cache

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive
from scipy import optimize, special, stats

import probzoo as pz
from experiments.emulation.functions import friedman_series
from probzoo.core.outcomes import as_outcomes
from probzoo.engines.gp.laplace import Evidence
from probzoo.engines.gp.latent import HYPERPARAMETERS, LatentProblem, log_prior
from probzoo.engines.gp.latent_predictors import LatentDraws, state_space_at
from tests.oracles import assert_same_posterior
from tests.zoo import ZOO, result_of

SETTINGS = np.vstack([[0, 0], [1, 1], np.random.default_rng(0).random((8, 2))])
X, Y, _ = pz.BinaryGP().simulate(times=4, X=np.repeat(SETTINGS, [3, 2] * 5, axis=0), constant_scale=1, seed=2)
NEW, HISTORY = np.array([[0.2, 0.7], [0.9, 0.4]]), np.array([[1, 1, 0, 1, 1], [0, 0, 1, 0, 0]])
GRADIENT_ERROR = 5e-3  # a mode is found to 3e-3


@cache
def fitted(**settings):
    return pz.BinaryGP(1, 2, **settings).fit(X, Y)


def features(x, series):
    """For one AR term and two interactions, with a row for each run and time."""
    first, second = (np.pad(series, ((0, 0), (lag, 0)))[:, :-lag].reshape(-1, 1) for lag in (1, 2))
    x = np.repeat(x, series.shape[1], axis=0)
    return np.column_stack([np.ones(len(x)), x - 0.5, first, (x - 0.5) * first, x * second])


def prior(logs, a=(X, Y), b=(X, Y)):
    """The covariance of the log-odds, with the coefficients integrated out."""
    scales = np.append(np.exp(logs[2:]), 0)
    matrix = np.exp(-(((a[0][:, None] - b[0]) / np.exp(logs[:2])) ** 2).sum(2))
    over_time = scales[0] ** 2 * np.eye(a[1].shape[1], b[1].shape[1]) + scales[1] ** 2
    return np.kron(matrix, over_time) + 400 * features(*a) @ features(*b).T


def laplace(logs):
    matrix, eta, y = prior(logs), np.zeros(Y.size), Y.ravel()
    for _ in range(30):
        p = special.expit(eta)
        duals = np.linalg.solve(matrix + np.diag(1 / (p * (1 - p))), working := eta + (y - p) / (p * (1 - p)))
        eta = matrix @ duals
    log_det = np.linalg.slogdet(np.eye(Y.size) + matrix * p * (1 - p))[1]
    return special.log_expit((2 * y - 1) * eta).sum() - (duals @ eta + log_det) / 2, working, p * (1 - p)


def differences(function, point, step=1e-4):
    return np.array([function(point + h) - function(point - h) for h in step * np.eye(len(point))]) / (
        2 * step
    )


def test_fit_maximises_the_dense_laplace_approximation(x64):
    fit = fitted()
    logs = np.log([*fit.lengths, fit.scale, fit.constant_scale])
    assert fit.log_likelihood == pytest.approx(laplace(logs)[0], abs=1e-3)
    best = optimize.minimize(
        lambda point: -laplace(point)[0] - float(log_prior(point, 2)),
        logs,
        options={"eps": 1e-5, "gtol": 1e-3},
    )
    assert laplace(logs)[0] + log_prior(logs, 2) > -best.fun - 0.02
    elsewhere = np.array([-1, 0.3, 0.5, -0.2])
    exact = differences(lambda point: laplace(point)[0] + log_prior(point, 2), elsewhere)
    np.testing.assert_allclose(
        Evidence(fit._laplace.problem).laplace(elsewhere)[1], exact, atol=GRADIENT_ERROR
    )


def test_orthogonal_gradient_is_that_of_its_value(x64):
    evidence, point = (
        Evidence(LatentProblem(*pz.BinaryGP(1, 2, orthogonal=True)._parts, as_outcomes(X, Y))),
        np.array([-1, -0.5, 0.5, 0.8]),
    )
    exact = differences(lambda own: evidence.laplace(own)[0], point, 0.01)
    np.testing.assert_allclose(evidence.laplace(point)[1], exact, atol=GRADIENT_ERROR)


def test_pqpl_is_a_fixed_point_of_reml_on_the_working_response():
    fit = fitted(method="pqpl", constant_term=False)
    logs = np.log([*fit.lengths, fit.scale])
    _, working, weights = laplace(logs)

    def reml(point):
        return stats.multivariate_normal(cov=prior(point) + np.diag(1 / weights)).logpdf(working)

    assert -optimize.minimize(lambda point: -reml(point), logs).fun < reml(logs) + 0.02
    design = features(X, Y)
    inverse = np.linalg.inv(prior(logs) - 400 * design @ design.T + np.diag(1 / weights))
    covariance = np.linalg.inv(design.T @ inverse @ design + np.eye(8) / 400)
    estimates, errors = covariance @ design.T @ inverse @ working, np.sqrt(np.diag(covariance))
    # PQPL stops once the logarithms move by under 1e-3, which sets the tolerances.
    table, same = fit.coefficient_table(), [1, 2, 4, 5, 6, 7]  # the others differ by the centring
    np.testing.assert_allclose(
        table[["estimate", "se"]].iloc[same].T, [estimates[same], errors[same]], atol=2e-3
    )
    np.testing.assert_allclose(
        table["p_value"].iloc[same], 2 * stats.norm.sf(np.abs(estimates / errors))[same], atol=2e-3
    )
    at_zero = estimates[0] - estimates[1:3].sum() / 2, estimates[3] - estimates[4:6].sum() / 2
    np.testing.assert_allclose([fit.intercept, *fit.ar_coefficients], at_zero, atol=2e-3)
    np.testing.assert_allclose(fit.interactions.ravel(), estimates[4:], atol=2e-3)


def test_predictions_condition_on_the_runs_and_on_each_earlier_outcome():
    fit, new = fitted(), (NEW[:1], HISTORY[:1])
    weights, targets = fit._weights.T.ravel(), fit._targets.T.ravel()
    gain = np.linalg.solve(prior(fit._logs) + np.diag(1 / weights), prior(fit._logs, b=new)).T
    mean, covariance = gain @ (targets / weights), prior(fit._logs, new, new) - gain @ prior(fit._logs, b=new)
    probs = special.expit(np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000))
    likelihoods = np.cumprod(
        np.column_stack([np.ones(len(probs)), np.where(HISTORY[0], probs, 1 - probs)[:, :-1]]), 1
    )
    prediction = fit.predict(NEW, HISTORY)
    expected = np.average(probs, 0, likelihoods)
    # The filter is the best linear one, and so is not exact after the first time.
    np.testing.assert_allclose(prediction.mean[0], expected, atol=0.008)
    assert np.abs(probs.mean(0) - expected).max() > 0.03, "the history must matter here"
    np.testing.assert_allclose(
        prediction.sd[0] ** 2, np.average((probs - expected) ** 2, 0, likelihoods), rtol=0.08
    )
    ends = special.expit(stats.norm(mean[0], covariance[0, 0] ** 0.5).interval(0.95))
    np.testing.assert_allclose([prediction.lower[0, 0], prediction.upper[0, 0]], ends, rtol=1e-4)
    changed = fit.predict(NEW, np.where(np.arange(5) < 2, HISTORY, 1 - HISTORY))
    np.testing.assert_array_equal(changed.mean[:, :3], prediction.mean[:, :3])


def test_emulated_series_have_the_predicted_probabilities():
    fit = fitted()
    series = fit.emulate(NEW, 20_000)
    np.testing.assert_allclose(series.mean(0), fit.predict(NEW).mean, atol=4.5 * 0.3 / 1000**0.5)
    for first in (0, 1):
        following = series[series[:, 0, 0] == first, 0, 1]
        assert following.mean() == pytest.approx(
            fit.predict(NEW, [[first, 0]] * 2).mean[0, 1], abs=0.005 + 2.2 / len(following) ** 0.5
        )
    continued = fit.emulate(NEW, 20_000, history=HISTORY[:, :3], times=5)
    assert (continued[..., :3] == HISTORY[:, :3]).all()
    np.testing.assert_allclose(continued[..., 3].mean(0), fit.predict(NEW, HISTORY).mean[:, 3], atol=0.016)
    assert fit.emulate(NEW).shape == (2, 4)


def test_both_latent_samplers_agree_with_each_other_and_with_importance_sampling():
    fit = pz.BinaryGP(0, correlation="exponential").fit(X[:12], Y[:12, :2])
    by_slice, by_metropolis = (
        fit.latent_draws(6000, sampler=name)[None, :, ::3] for name in ("slice", "metropolis")
    )
    assert_same_posterior(by_slice, by_metropolis)
    matrix = np.exp(-(np.abs(X[:12, None] - X[:12]) / fit.lengths).sum(2))
    covariance, rng = (
        np.kron(matrix, fit.scale**2 * np.eye(2) + fit.constant_scale**2),
        np.random.default_rng(0),
    )
    probs = special.expit(
        rng.multivariate_normal(np.repeat(fit.intercept + X[:12] @ fit.slopes, 2), covariance, 300_000)
    )
    weights = np.where(Y[:12, :2].ravel(), probs, 1 - probs).prod(1)
    assert_same_posterior(
        by_slice,
        probs[rng.choice(len(probs), 2000, p=weights / weights.sum())].reshape(1, -1, 12, 2)[:, :, ::3],
    )


def test_the_predictor_is_the_dense_posterior_of_the_first_log_odds(x64):
    fit, new = fitted(), (NEW, np.zeros((2, 1)))
    weights, targets = fit._weights.T.ravel(), fit._targets.T.ravel()
    gain = np.linalg.solve(prior(fit._logs) + np.diag(1 / weights), prior(fit._logs, b=new)).T
    mean, covariance = gain @ (targets / weights), prior(fit._logs, new, new) - gain @ prior(fit._logs, b=new)

    @jax.jit
    def ask(predictor, points):
        slopes = jax.grad(lambda own: predictor.mean(own[:1])[0])(points[:1])
        return (
            predictor.mean(points),
            predictor.variance(points),
            predictor.paths(jax.random.key(0), points, 40_000),
            slopes,
        )

    means, variances, paths, slopes = ask(fit._laplace.predictor, NEW)
    # Each padded setting has a weight of sqrt(eps), or 1e-8.
    np.testing.assert_allclose([means, variances], [mean, np.diag(covariance)], rtol=1e-5)
    sd = np.diag(covariance) ** 0.5
    np.testing.assert_allclose((paths.mean(0) - mean) / sd, 0, atol=4.5 / 40_000**0.5)
    np.testing.assert_allclose((np.cov(paths.T) - covariance) / np.outer(sd, sd), 0, atol=4.5 / 20_000**0.5)
    duals = np.linalg.solve(prior(fit._logs) + np.diag(1 / weights), targets / weights)
    exact = differences(lambda x: (prior(fit._logs, (x[None], np.zeros((1, 1)))) @ duals)[0], NEW[0])
    np.testing.assert_allclose(slopes[0], exact, rtol=1e-4)


def test_the_fits_prior_is_that_of_the_parameters(x64):
    lengths, scale, constant_scale = HYPERPARAMETERS
    priors = lengths.prior(2, np.ones(2)), scale.prior(7), constant_scale.prior()

    @jax.jit
    def gap(logs):
        values = jax.numpy.exp(logs)
        parts = zip(priors, (values[:2], values[2], values[3]), strict=True)
        return sum(own.log_prob(value) for own, value in parts) + logs.sum() - log_prior(logs, 2, 7)

    assert np.ptp([gap(logs) for logs in np.random.default_rng(0).normal(size=(5, 4))]) < 1e-12


def test_the_posteriors_draws_meet_steins_identities():
    """Under an exact posterior the score s of each parameter x has E s = 0 and E (x - mean) s = -1.

    The density is written here afresh, with the latent process as a root of its covariance times white noise.
    """
    posterior, (x, y) = result_of("binary-gp", "sample"), ZOO["binary-gp"].simulate(0)
    unit = (x - x.min(0)) / np.ptp(x, axis=0)
    drawn = np.hstack([posterior._latent["coefficients"], posterior._latent["logs"]])

    def roots(point):
        lengths, z, u = np.exp(point[:, None, None, 4:6]), *np.exp(2 * point[:, 6:].T)[..., None, None]
        over_settings = np.exp(-(((unit[::6, None] - unit[::6]) / lengths) ** 2).sum(3)) + 1e-8 * np.eye(16)
        return np.linalg.cholesky(z * np.eye(5) + u), np.linalg.cholesky(over_settings).swapaxes(1, 2)

    left, right = map(np.linalg.inv, roots(drawn))
    white = left @ posterior._latent["values"] @ right

    def log_density(move):
        point, (left, right) = drawn + move, roots(drawn + move)
        trend = np.column_stack([np.ones(96), unit - 0.5]) @ point[:, :3].T
        eta = np.repeat(left @ white @ right, 6, axis=2) + trend.T[:, None]
        eta += point[:, 3, None, None] * np.pad(y, ((0, 0), (1, 0)))[:, :-1].T
        priors = (
            stats.norm(0, 20).logpdf(point[:, :4]).sum(1)
            + stats.norm(np.log(0.4 * 2**0.5), 1.5).logpdf(point[:, 4:6]).sum(1)
            + stats.t(7, 0, 2 / 7**0.5).logpdf(np.exp(point[:, 6]))
            + stats.cauchy(0, 2).logpdf(np.exp(point[:, 7]))
        )
        return special.log_expit((2 * y.T - 1) * eta).sum((1, 2)) + priors + point[:, 6:].sum(1)

    scores = differences(log_density, np.zeros(8)).T
    terms = np.hstack([scores, (drawn - drawn.mean(0)) * scores + 1])
    errors = terms.std(0) / effective_sample_size(terms.reshape(2, -1, 16)) ** 0.5
    np.testing.assert_array_less(np.abs(terms.mean(0)), 4.5 * errors)
    assert np.median(errors[8:]) < 1 / 4.5, "or the second identity could seldom fail"


@pytest.mark.slow
def test_posterior_agrees_with_nuts_and_the_fit_lies_near_it(x64):
    model = pz.BinaryGP()
    ours = model.sample(X, Y, draws=1000, chains=2)
    nuts = MCMC(
        NUTS(model.numpyro_model, target_accept_prob=0.9),
        num_warmup=400,
        num_samples=1500,
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), X, Y)
    theirs = {name: np.array(drawn) for name, drawn in nuts.get_samples(group_by_chain=True).items()}
    for name in ("lengths", "scale", "constant_scale"):
        assert_same_posterior(np.log(ours.draws[name]), np.log(theirs[name]))
    assert_same_posterior(
        np.concatenate([ours.draws["slopes"], ours.draws["ar_coefficients"]], 2), theirs["trend"][..., 1:]
    )
    np.testing.assert_allclose(ours.table()["prob"], ours.fit.table()["prob"], atol=0.08)
    # At a training setting, the first time's prediction is the posterior of its own probability.
    first, prediction = ours.table().xs(0, level="time"), ours.predict(X, times=1)
    np.testing.assert_allclose(prediction.mean[:, 0], first["prob"], atol=0.05)
    np.testing.assert_allclose(prediction.sd[:, 0], first["sd"], atol=0.04)


def test_a_draw_of_the_process_predicts_by_its_exact_conditional(x64):
    logs, values = np.array([-1.5, -1, 0.2, -0.3]), np.random.default_rng(0).normal(size=(4, 10))
    old, new = (SETTINGS, np.zeros((10, 4))), (NEW[:1], np.zeros((1, 5)))

    def process(a, b):
        return prior(logs, a, b) - 400 * features(*a) @ features(*b).T

    gain = np.linalg.solve(process(old, old), process(old, new)).T
    covariance = process(new, new) - gain @ process(old, new)
    drawn = LatentDraws(
        fitted()._laplace.problem.process, SETTINGS, logs[None], np.zeros((1, 8)), values[None]
    )
    found = state_space_at(drawn, NEW[:1])
    means, loadings, residuals = (part[0, 0] for part in found[2:])
    np.testing.assert_allclose(means, gain @ values.T.ravel(), atol=1e-5)
    np.testing.assert_allclose(loadings @ loadings.T + np.diag(residuals), covariance, atol=1e-5)


def test_numpyro_function_and_simulate_draw_the_same_series():
    model, x = pz.BinaryGP(2, 1, constant_term=False), np.tile([[0.0], [1.0]], (4000, 1))
    given = {"trend": np.array([[-0.5, 1, 1.5, -1, 2]]), "scale": np.array([1e-6])}
    theirs = Predictive(model.numpyro_model, given)(jax.random.key(0), x, times=4)["y"][0]
    ours = model.simulate(
        times=4, X=x, intercept=-1, slopes=1, ar_coefficients=[0.5, -1], interactions=[[2]], scale=0
    ).Y
    np.testing.assert_allclose(
        *(np.reshape(own, (-1, 2, 4)).mean(0) for own in (ours, theirs)), atol=4.5 * (0.5 / 4000) ** 0.5
    )


@pytest.mark.slow
def test_the_constant_term_learns_a_fixed_surface():
    rng = np.random.default_rng(0)
    (x, series, _), (new, history, probs) = friedman_series(96, 12, rng), friedman_series(100, 12, rng)
    both, sungs = (pz.BinaryGP(constant_term=on).fit(x, series).predict(new, history) for on in (True, False))
    assert np.mean((both.mean - probs) ** 2) < 0.6 * np.mean((sungs.mean - probs) ** 2)
    assert np.mean((both.lower < probs) & (probs < both.upper)) > 0.85


@pytest.mark.slow
def test_laplace_undoes_the_shrinkage_of_pqpl():
    x, series, _ = pz.BinaryGP().simulate(96, 12, 5, scale=1.5, lengths=1)
    laplace, pqpl = (
        pz.BinaryGP(method=name, constant_term=False).fit(x, series).slopes for name in ("laplace", "pqpl")
    )
    assert 1.05 < laplace @ pqpl / (pqpl @ pqpl) < 1.4
