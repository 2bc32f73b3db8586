"""Kriging against scikit-learn, dense formulas and NUTS."""

from functools import cache

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import probzoo as pz
from experiments.emulation.functions import borehole
from tests.oracles import assert_same_posterior

X, Y = pz.Kriging("gaussian").simulate(24, lengths=[0.3, 0.6], slopes=[2, 0], noise=0.1, seed=1)
X, NEW = X * [10, 0.1] + 5, np.random.default_rng(0).random((6, 2)) * [10, 0.1] + 5


@cache
def noisy_fit():
    return pz.Kriging("gaussian", "linear", method="reml", nugget="estimate").fit(X, Y)


def universal_kriging(lengths, nugget, rows, new):
    """By the bordered system: the mean, and the scale matrix of the surface."""

    def between(a, b):
        return np.exp(-(((a[:, None] - b) / lengths) ** 2).sum(2))

    x, y = X[rows], Y[rows]
    basis, new_basis = (np.column_stack([np.ones(len(own)), own]) for own in (x, new))
    system = np.block([[between(x, x) + nugget * np.eye(len(x)), basis], [basis.T, np.zeros((3, 3))]])
    right, inverse = np.vstack([between(x, new), new_basis.T]), np.linalg.inv(system)
    variance = y @ inverse[:-3, :-3] @ y / (len(y) - 3)
    return right.T @ inverse[:, :-3] @ y, variance * (between(new, new) - right.T @ inverse @ right), variance


def test_maximum_likelihood_is_scikit_learns_once_the_mean_is_taken_off():
    fit = pz.Kriging("gaussian", nugget="estimate").fit(X, Y)
    kernel = kernels.ConstantKernel() * kernels.RBF([3, 0.03]) + kernels.WhiteKernel(0.01)
    peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=3, random_state=0).fit(X, Y - fit.intercept)
    assert fit.log_likelihood == pytest.approx(peer.log_marginal_likelihood_value_, abs=2e-3)
    ours = [fit.scale**2, *fit.lengths / 2**0.5, fit.noise_scale**2]
    np.testing.assert_allclose(ours, np.exp(peer.kernel_.theta), rtol=0.02)


def test_predictions_and_paths_are_universal_kriging():
    fit = noisy_fit()
    mean, matrix, variance = universal_kriging(fit.lengths, fit.nugget, slice(None), NEW)
    assert fit.scale**2 == pytest.approx(variance)
    for noise in (False, True):
        exact = stats.t(21, mean, fit.inflation * np.sqrt(np.diag(matrix) + noise * fit.nugget * variance))
        np.testing.assert_allclose(
            list(fit.predict(NEW, 0.9, noise=noise)), [mean, exact.std(), *exact.interval(0.9)], rtol=1e-6
        )
    paths = fit.paths(NEW, 20_000)
    white = (paths - mean) @ np.linalg.inv(np.linalg.cholesky(matrix * 21 / 19)).T / fit.inflation
    np.testing.assert_allclose(white.T @ white / 20_000, np.eye(6), atol=4.5 * (2.4 / 20_000) ** 0.5)


def test_leave_one_out_equals_refitting():
    fit = noisy_fit()
    table = fit.table()
    for row in (0, 7, 23):
        mean, matrix, variance = universal_kriging(fit.lengths, fit.nugget, np.arange(24) != row, X[[row]])
        sd = np.sqrt((matrix.item() + fit.nugget * variance) * 20 / 18)
        np.testing.assert_allclose(
            table.loc[row, ["loo_mean", "loo_sd"]].astype(float), [mean.item(), sd], rtol=1e-6
        )


@pytest.mark.slow
def test_intervals_cover_on_a_small_design_because_they_are_widened():
    rng, covered, plain = np.random.default_rng(0), [], []
    for _ in range(8):
        runs, new = rng.random((40, 8)), rng.random((300, 8))
        fit = pz.Kriging("gaussian").fit(runs, borehole(runs))
        prediction = fit.predict(new)
        misses = np.abs(borehole(new) - prediction.mean) / (prediction.upper - prediction.mean)
        covered.append(np.mean(misses < 1))
        plain.append(np.mean(misses * fit.inflation < 1))
    assert np.mean(covered) > max(0.88, np.mean(plain) + 0.04)


def test_auto_tells_smooth_from_rough_and_exact_from_noisy():
    x = np.random.default_rng(0).random(30)
    smooth, rough = (pz.Kriging().fit(x, y) for y in (np.sin(9 * x), np.abs(x - 0.5) ** 1.5))
    assert (smooth.correlation, rough.correlation) == ("gaussian", "matern")
    assert "estimated" not in (smooth.nugget_rule, rough.nugget_rule)
    noisy = pz.Kriging().fit(x, np.sin(9 * x) + np.random.default_rng(1).normal(0, 0.1, 30))
    assert noisy.nugget_rule == "estimated"
    assert noisy.noise_scale == pytest.approx(0.1, rel=4 / 50**0.5)
    assert pz.Kriging("exponential").fit(x, np.sin(9 * x)).nugget == 0


def test_detail_too_fine_for_the_restarts_subset_is_found():
    x, new = np.linspace(0, 1, 400), np.linspace(0.1, 0.9, 50)
    assert (
        np.abs(pz.Kriging("gaussian").fit(x, np.sin(500 * x)).predict(new).mean - np.sin(500 * new)).max()
        < 0.01
    )


def test_sampler_agrees_with_a_grid_over_the_length():
    """On one input, with the trend and the scale integrated out by hand."""
    x, y, grid = (X[:, 0] - X[:, 0].min()) / np.ptp(X[:, 0]), Y, np.arange(0.5, 1500) / 1000
    inverses = np.linalg.inv(np.exp(-(((x[:, None] - x) / grid[:, None, None]) ** 2)) + 0.3 * np.eye(24))
    totals = inverses.sum((1, 2))
    levels = inverses.sum(1) @ y / totals
    scatters = inverses @ y @ y - levels**2 * totals
    weights = special.softmax((np.linalg.slogdet(inverses)[1] - np.log(totals) - 23 * np.log(scatters)) / 2)
    rng = np.random.default_rng(0)
    cells = rng.choice(len(grid), (1, 20_000), p=weights)
    scales = np.sqrt(scatters[cells] / rng.chisquare(23, cells.shape))
    ours = pz.Kriging("gaussian", nugget=0.3, max_length=1.5).sample(x, y, draws=2000, chains=2).draws
    assert_same_posterior(ours["lengths"][..., 0], grid[cells])
    assert_same_posterior(ours["scale"], scales)
    assert_same_posterior(ours["intercept"], rng.normal(levels[cells], scales / totals[cells] ** 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"correlation": "cubic-spline"}, {"correlation": "matern", "trend": "linear", "nugget": "estimate"}],
    ids=["spline", "noisy"],
)
def test_sampler_agrees_with_nuts(settings, x64):
    model = pz.Kriging(**{"nugget": 0, **settings}, max_length=1.5)
    ours = model.sample(X, Y, draws=4000, chains=2)
    nuts = MCMC(
        NUTS(model.numpyro_model, dense_mass=True, init_strategy=init_to_value(values={"scale": 1.0})),
        num_warmup=400,
        num_samples=2000,
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), X, Y)
    theirs = {name: np.array(drawn) for name, drawn in nuts.get_samples(group_by_chain=True).items()}
    for name in {"lengths", "scale", "nugget"} & set(theirs):
        assert_same_posterior(np.log(ours.draws[name]), np.log(theirs[name]))
    middle = ours.draws["intercept"] + ours.draws.get("slopes", np.zeros(2)) @ (X.min(0) + X.max(0)) / 2
    assert_same_posterior(middle, Y.mean() + Y.std() * theirs["trend"][..., 0])


def test_posterior_predictions_average_over_the_draws():
    with pytest.warns(pz.ConvergenceWarning):
        posterior = noisy_fit().model.sample(X, Y, draws=20, chains=2)
    pairs = zip(posterior.draws["lengths"].reshape(40, 2), posterior.draws["nugget"].ravel(), strict=True)
    each = [universal_kriging(lengths, nugget, slice(None), NEW) for lengths, nugget in pairs]
    mixture = stats.t(21, [own[0] for own in each], [np.sqrt(np.diag(own[1])) for own in each])
    prediction, paths = posterior.predict(NEW, noise=False), posterior.paths(NEW, 4000)
    np.testing.assert_allclose(prediction.mean, mixture.mean().mean(0), rtol=1e-5)
    np.testing.assert_allclose(mixture.cdf(prediction.upper).mean(0), 0.975, atol=1e-4)
    np.testing.assert_allclose(paths.std(0), prediction.sd, rtol=0.1)

    lengths, nugget, scale, intercept, slopes = (
        posterior.draws[name][1, 3] for name in ("lengths", "nugget", "scale", "intercept", "slopes")
    )
    matrix = scale**2 * (np.exp(-(((X[:, None] - X) / lengths) ** 2).sum(2)) + nugget * np.eye(24))
    whole, rest = (
        stats.multivariate_normal(cov=matrix[n:, n:]).logpdf((Y - intercept - X @ slopes)[n:]) for n in (0, 1)
    )
    assert posterior._pointwise_log_likelihood()[1, 3, 0] == pytest.approx(whole - rest)
