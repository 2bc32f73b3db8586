"""The switching autoregression against enumeration, closed forms and statsmodels."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import probzoo as pz
from experiments.switching.table import DESIGN
from probzoo.core.running.scope import float64
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.effects import MixedSmoother, Regressions
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.panel import Panel
from tests.oracles import numerical_hessian, stationary, switching_errors, switching_log_likelihood

ZHAO = {
    "intercepts": [1, 3],
    "coefficients": [0.1, 0.2],
    "scales": [0.447] * 2,
    "transition": [[0.9, 0.1], [0.2, 0.8]],
}


@cache
def panel_fit():
    y = pz.SwitchingAR().simulate([30, 12, 40, 25, 2, 33, 20, 18], **{**ZHAO, "scales": [0.4, 0.8]}).y
    y[0][7] = np.nan
    return y, pz.SwitchingAR().fit(y)


def batch_of_one(weights, scales, transition, effect_scale):
    return Parameters(Regressions(weights, scales, effect_scale), transition, stationary(transition)).take(
        None
    )


def on_a_grid(y, intercepts, coefficients, scales, transition, effect_scale, grid):
    """log p(y, u) du for one subject."""
    given_u = switching_log_likelihood(
        switching_errors(y, intercepts, coefficients), scales, transition, grid
    )
    return given_u + stats.norm.logpdf(grid, 0, effect_scale) + np.log(grid[1] - grid[0])


def by_enumeration(y, weights, scales, transition, effect_scale):
    """Given its path, a subject is multivariate normal, and so is its effect."""
    errors = switching_errors(y, weights[:, 0], weights[:, 1:])
    used, rows = ~np.isnan(errors[:, 0]), []
    paths = np.array(list(product(range(2), repeat=len(y))))
    for path in paths:
        e = errors[np.arange(len(y)), path][used]
        covariance = np.diag(scales[path][used] ** 2) + effect_scale**2
        solved = np.linalg.solve(covariance, np.column_stack([e, np.ones_like(e)]))
        density = -(e @ solved[:, 0] + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        prior = np.log(stationary(transition)[path[0]] * transition[path[:-1], path[1:]].prod())
        mean, variance = (
            effect_scale**2 * solved[:, 0].sum(),
            effect_scale**2 - effect_scale**4 * solved[:, 1].sum(),
        )
        rows.append((prior + density, mean, variance + mean**2))
    logs, means, squares = np.array(rows).T
    probs = np.exp(logs - logsumexp(logs))
    return logsumexp(logs), probs @ means, probs @ squares - (probs @ means) ** 2, probs @ paths


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.01, 0.5, 3, 30]),
    st.sampled_from([1, 4, 12]),
    st.sampled_from([1, 10, 40]),
)
def test_quadrature_matches_enumeration(seed, effect_scale, ratio, gap):
    rng = np.random.default_rng(seed)
    weights, scales = np.column_stack([[0, gap / 4], rng.uniform(-0.5, 0.5, 2)]), np.array([1, ratio]) / 4
    transition = rng.dirichlet([1, 1], 2) * 0.9 + 0.05
    truth = {
        "intercepts": weights[:, 0],
        "coefficients": weights[:, 1],
        "scales": scales,
        "transition": transition,
    }
    y = pz.SwitchingAR().simulate([7, 2, 5], **truth, effect_scale=effect_scale, seed=seed).y
    y[0][3] = np.nan
    smoother = MixedSmoother(Autoregression((1, 1)), Panel(np.concatenate(y), np.array([7, 2, 5]), 1))
    parameters = batch_of_one(weights, scales, transition, effect_scale)
    with float64():
        owners, points, shares = (found := smoother.statistics(parameters)).effects
        probs = smoother.mean_probs(parameters, smoother.jobs(owners, points), shares)
    logs, means, variances, bound = zip(
        *(by_enumeration(own, weights, scales, transition, effect_scale) for own in y), strict=True
    )
    np.testing.assert_allclose(found.by_subject.log_likelihood[0], logs, atol=1e-3)
    np.testing.assert_allclose((found.means[0] - means) / np.sqrt(variances), 0, atol=5e-3)
    np.testing.assert_allclose(found.variances[0], variances, rtol=0.02)
    np.testing.assert_allclose(probs[:, 1], np.concatenate(bound), atol=1e-3)


def test_quadrature_finds_both_narrow_modes(x64):
    y = 1 + 0.1 * np.random.default_rng(0).standard_normal(
        400
    )  # all in state 0 with u = 1, or in 1 with u = -2
    weights, scales, transition = (
        np.array([[0.0, 0], [3, 0]]),
        np.full(2, 0.1),
        np.array([[0.999, 0.001], [0.001, 0.999]]),
    )
    smoother = MixedSmoother(Autoregression((1, 1)), Panel(y, np.array([400]), 1))
    found = smoother.statistics(batch_of_one(weights, scales, transition, 2.0))
    grid = np.linspace(-2.2, 1.2, 2000)
    logs = on_a_grid(y, weights[:, 0], weights[:, 1:], scales, transition, 2.0, grid)
    assert found.log_likelihood[0] == pytest.approx(logsumexp(logs), abs=1e-5)
    assert found.effects.weights[found.effects.points < 0].sum() == pytest.approx(
        1 / (1 + np.exp(3 / 8)), abs=0.01
    )


def test_panel_fit_is_the_maximum_and_its_errors_are_the_curvature():
    y, fit = panel_fit()
    grid = np.linspace(-4, 4, 160)

    def log_likelihood(x):
        transition = np.array([[1 - x[7], x[7]], [x[8], 1 - x[8]]])
        return sum(
            logsumexp(on_a_grid(own, x[:2], x[2:4, None], x[4:6], transition, x[6], grid)) for own in y
        )

    summary = fit.summary().iloc[[*range(7), 8, 9]]
    point, errors = summary["estimate"].to_numpy(), summary["se"].to_numpy()
    assert fit.log_likelihood == pytest.approx(log_likelihood(point), abs=1e-4)
    slopes = [
        (log_likelihood(point + step) - log_likelihood(point - step)) / 0.02 for step in np.diag(errors / 100)
    ]
    assert np.abs(slopes).max() < 0.02
    covariance = np.linalg.inv(-numerical_hessian(log_likelihood, point, errors / 100))
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=0.01)


@pytest.mark.parametrize("order", [1, 2])
def test_one_subject_is_statsmodels_markov_regression(order, shared_data):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    if order == 1:
        y = pz.SwitchingAR().simulate(6000, intercepts=[0, 2], coefficients=[0.6, -0.2]).y
    else:
        y = pd.read_csv(shared_data("panel/hamilton_gnp.csv"))["growth"].to_numpy()
    fit = pz.SwitchingAR(order=order).fit(y)
    lags = np.column_stack([y[order - lag : -lag] for lag in range(1, order + 1)])
    peer = MarkovRegression(y[order:], 2, exog=lags, switching_variance=True)
    point = np.r_[fit.transition[:, 0], fit.intercepts, fit.coefficients.T.ravel(), fit.scales**2]
    theirs, errors = peer.smooth(point, cov_type="approx"), fit.standard_errors
    assert fit.effect_scale == 0
    assert fit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert fit.log_likelihood > peer.loglike(peer.fit(return_params=True, em_iter=20)) - 1e-4
    np.testing.assert_allclose(fit.state_probs[order:], theirs.smoothed_marginal_probabilities, atol=1e-7)
    by_variance = 2 * fit.scales * errors["scales"]
    ours = np.r_[
        errors["transition"][:, 0], errors["intercepts"], errors["coefficients"].T.ravel(), by_variance
    ]
    np.testing.assert_allclose(ours, theirs.bse, rtol=0.01)


def test_one_state_without_lags_is_the_one_way_random_effects_model():
    subjects, n = 6, 10
    y = np.array(pz.SwitchingAR(1, 0).simulate([n] * subjects, effect_scale=2).y)
    fit, averages = pz.SwitchingAR(1, 0).fit(list(y)), y.mean(1)
    within, total = y.var(1, ddof=1).mean(), averages.var()
    expected = y.mean(), within**0.5, (total - within / n) ** 0.5
    np.testing.assert_allclose([*fit.intercepts, *fit.scales, fit.effect_scale], expected, rtol=2e-3)
    np.testing.assert_allclose(fit.effects, (averages - y.mean()) * (1 - within / n / total), atol=5e-3)
    limits = fit.summary()[["lower", "upper"]]
    t_interval = stats.t.interval(0.95, subjects - 1, y.mean(), stats.sem(averages))
    np.testing.assert_allclose(limits.loc["intercepts[0]"], t_interval, rtol=0.03)
    chi_interval = np.sqrt(subjects * total / stats.chi2.ppf([0.975, 0.025], subjects - 1) - within / n)
    np.testing.assert_allclose(limits.loc["effect_scale"], chi_interval, rtol=0.01)


def test_order_zero_for_one_subject_is_the_hmm():
    y = pz.HMM().simulate(400).y
    ours, hmm = pz.SwitchingAR(order=0).fit(y), pz.HMM().fit(y)
    assert ours.log_likelihood == pytest.approx(hmm.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(ours.intercepts, hmm.means, atol=1e-3)


@pytest.mark.parametrize("method", ["mcem", "altman"])
def test_monte_carlo_em_reaches_the_same_maximum(method):
    y, exact = panel_fit()
    fit, other = (pz.SwitchingAR(method=method).fit(y, seed=seed) for seed in (0, 1))
    assert 0 < exact.log_likelihood - fit.log_likelihood < 0.02
    assert np.abs((fit.summary() - exact.summary())["estimate"] / exact.summary()["se"]).max() < 0.2
    assert 1e-6 < np.abs(fit.scales - other.scales).max() < 0.05  # it really draws


def test_monte_carlo_em_is_not_trapped_by_long_subjects_far_from_the_average():
    seed = 50_019  # chains that start from effects of zero end 575 below the maximum
    y = pz.SwitchingAR().simulate([500] * 20, **DESIGN, effect_scale=1, seed=seed).y
    fit = pz.SwitchingAR(method="mcem", max_iter=30).fit(y, seed=seed)
    assert fit.log_likelihood == pytest.approx(pz.SwitchingAR().fit(y).log_likelihood, abs=0.02)


def test_each_state_keeps_its_own_order():
    model, coefficients = pz.SwitchingAR(3, (2, 0, 1)), np.array([[0.5, -0.3], [0, 0], [0.4, 0]])
    fit = model.fit(model.simulate(1500, intercepts=[8, 0, -5], coefficients=coefficients).y)
    np.testing.assert_array_equal(fit.coefficients == 0, coefficients == 0)
    assert (np.abs(fit.coefficients - coefficients) <= 4 * fit.standard_errors["coefficients"]).all()
    assert (np.abs(fit.intercepts - [8, 0, -5]) < 4 * fit.standard_errors["intercepts"]).all()
    assert sum("coefficients" in name for name in fit.summary().index) == 3


def test_next_value_has_the_ratio_of_likelihoods_for_its_density():
    y, fit = panel_fit()
    forecast, grid, values = fit.forecast(2, level=0.8), np.linspace(-4, 4, 160), np.linspace(-6, 10, 200)
    assert forecast.mean.shape == (len(y), 2)
    for subject in (1, 4):
        estimates = fit.intercepts, fit.coefficients, fit.scales, fit.transition, fit.effect_scale
        logs = np.array(
            [logsumexp(on_a_grid(np.append(y[subject], value), *estimates, grid)) for value in values]
        )
        probs = np.exp(logs - logsumexp(logs))
        mean, sd = probs @ values, np.sqrt(probs @ values**2 - (probs @ values) ** 2)
        expected = mean, sd, *np.interp([0.1, 0.9], probs.cumsum() - probs / 2, values)
        np.testing.assert_allclose([part[subject, 0] for part in forecast], expected, atol=0.08 * sd)


def test_forecasts_of_one_state_run_on_through_a_gap():
    y = pz.SwitchingAR(1).simulate(300, intercepts=[2], coefficients=[0.8]).y
    fit = pz.SwitchingAR(1).fit(np.r_[y, np.nan, 20, np.nan])  # the 20 has no lag, but is one
    (alpha,), ((beta,),), (scale,), ahead = fit.intercepts, fit.coefficients, fit.scales, np.arange(2, 6)
    level, forecast = alpha / (1 - beta), fit.forecast(4)
    np.testing.assert_allclose(forecast.mean, level + beta**ahead * (20 - level), rtol=1e-6)
    np.testing.assert_allclose(
        forecast.sd, scale * np.sqrt((1 - beta ** (2 * ahead)) / (1 - beta**2)), rtol=0.03
    )


def test_new_subjects_are_decoded_like_the_fitted_ones():
    y, fit = panel_fit()
    np.testing.assert_allclose(fit.decode(y[2])["prob_1"], fit.state_probs[2][:, 1], atol=1e-9)
    assert fit.subjects()["observations"].tolist() == [27, 11, 39, 24, 1, 32, 19, 17]
