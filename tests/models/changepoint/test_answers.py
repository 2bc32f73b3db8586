from functools import cache
from itertools import combinations, pairwise
from math import comb, factorial

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, Predictive, init_to_value
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

import probzoo as pz
from probzoo.engines.segments.particles import CHUNK, filter_starts
from probzoo.models.changepoint.series import Series

SHORT = np.array([0.3, -0.4, 0.1, 2.9, 3.6, 2.2, 3.1, -1.0, 0.8])
SAMPLERS = ["particle", "pop-samc", "samc", "rjmcmc"]


def flat_marginal(y, _):
    """Wu's (2.18), for one segment."""
    shape = len(y) / 2
    constant = 0.5 * np.log(0.5) - gammaln(0.5) + 0.5 * np.log(2 * np.pi / len(y))
    return constant + gammaln(shape) - shape * np.log(0.5 + len(y) * y.var() / 2)


def conjugate_marginal(y, series):
    shape = series.unit**2 * (np.eye(len(y)) + 1 / series.prior.count)
    return stats.multivariate_t.logpdf(y, np.full(len(y), series.center), shape, df=2)


def enumerate_changes(y, marginal, series, most, expected):
    sets = [changes for k in range(most + 1) for changes in combinations(range(1, len(y)), k)]
    segment = cache(lambda start, end: marginal(y[start:end], series))
    scores = [
        np.log(expected ** len(changes) / factorial(len(changes)) / comb(len(y) - 1, len(changes)))
        + sum(segment(*ends) for ends in pairwise((0, *changes, len(y))))
        for changes in sets
    ]
    return sets, softmax(scores)


def difference(first, second):
    size = max(len(first), len(second))
    return np.abs(np.pad(first, (0, size - len(first))) - np.pad(second, (0, size - len(second)))).max()


@pytest.mark.filterwarnings("ignore:The limit")
@pytest.mark.parametrize(("most", "expected"), [(None, 1), (2, 1), (1, 1), (0, 1), (None, 4)])
@pytest.mark.parametrize(("prior", "marginal"), [("flat", flat_marginal), ("conjugate", conjugate_marginal)])
def test_exact_matches_enumeration(prior, marginal, most, expected):
    fit = pz.ChangePoint("exact", prior, most, expected_changes=expected).fit(SHORT)
    sets, probs = enumerate_changes(SHORT, marginal, fit._series, 8 if most is None else most, expected)
    np.testing.assert_allclose(fit.count_probs, np.bincount(list(map(len, sets)), probs), rtol=1e-9)
    at = [sum(p for changes, p in zip(sets, probs, strict=True) if t in changes) for t in range(9)]
    np.testing.assert_allclose(fit.change_probs, at, rtol=1e-9)
    assert tuple(fit.changes) == sets[probs.argmax()]


def test_exact_draws_follow_the_enumerated_posterior():
    posterior = pz.ChangePoint(prior="flat").sample(SHORT, draws=5000, chains=1)
    sets, probs = enumerate_changes(SHORT, flat_marginal, None, 8, 1)
    counts = np.bincount([sets.index(tuple(posterior.changes(0, n))) for n in range(5000)], minlength=256)
    np.testing.assert_array_less(np.abs(counts - 5000 * probs), 4.5 * np.sqrt(5000 * probs) + 3)


@pytest.mark.filterwarnings("ignore:The limit")
@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize(
    ("length", "most"), [(9, None), pytest.param(240, None, marks=pytest.mark.slow), (240, 2)]
)
def test_samplers_agree_with_exact(method, length, most):
    y = (
        SHORT
        if length == 9
        else pz.ChangePoint().simulate(240, means=[0, 1, 0, 0, 2], variances=[1, 1, 1, 4, 1]).y
    )
    exact, fit = (pz.ChangePoint(name, "flat", most).fit(y) for name in ("exact", method))
    assert 0 < fit.monte_carlo_error < 0.01
    assert difference(fit.count_probs, exact.count_probs) < 4.5 * fit.monte_carlo_error
    assert difference(fit.change_probs, exact.change_probs) < 4.5 * fit.monte_carlo_error
    np.testing.assert_array_equal(fit.changes, exact.changes)


def test_the_filter_agrees_with_exact_where_it_has_to_thin():
    y = pz.ChangePoint().simulate(4000, changes=[1500, 1520, 3000], means=[0, 2, 0, 0.2]).y
    exact, fit = pz.ChangePoint("exact").fit(y), pz.ChangePoint().fit(y)
    assert fit.method == "particle"
    # Five times the Monte Carlo error of 0.004 at which the samplers stop.
    assert difference(fit.count_probs, exact.count_probs) < 0.02
    assert difference(fit.change_probs, exact.change_probs) < 0.02
    np.testing.assert_array_equal(fit.changes, exact.changes)


@pytest.mark.usefixtures("x64")
def test_thinning_keeps_the_weight_of_old_starts_on_average():
    rng, length, runs = np.random.default_rng(0), 24 * CHUNK, 20
    series = Series.of(rng.standard_normal(length), "conjugate", 1)
    segments, log_odds, exact = series.segments, series.segments.log_odds(), np.zeros(length)
    for end in range(1, length):
        exact[end] = log_odds + logsumexp(exact[:end] + segments.log_marginal(np.arange(end), end))

    def in_the_middle(starts, log_weights):
        chosen = (starts > 500) & (starts < 2000)
        return logsumexp((log_weights + segments.log_marginal(starts, length))[chosen])

    chunks = [jax.device_get(filter_starts(segments, log_odds, rng.random(24))) for _ in range(runs)]
    kept = np.array([in_the_middle(chunk.starts[-1], chunk.log_weights[-1]) for chunk in chunks])
    ratios = np.exp(kept - in_the_middle(np.arange(length), exact))
    assert ratios.mean() == pytest.approx(1, abs=4.5 * ratios.std(ddof=1) / np.sqrt(runs))


def test_the_filter_corrects_its_prior_where_changes_are_many():
    y = np.random.default_rng(0).normal(np.repeat(np.arange(80) % 2 * 15, 5))
    exact, fit = (pz.ChangePoint(method, "flat").fit(y) for method in ("exact", "particle"))
    assert exact.count_probs.argmax() > 50
    assert difference(fit.count_probs, exact.count_probs) < 4.5 * fit.monte_carlo_error


def test_one_segment_has_the_textbook_intervals():
    y = np.random.default_rng(0).normal(5, 2, 60)
    row = pz.ChangePoint(prior="flat").fit(y).segments(0.9).iloc[0]
    scale = 0.5 + 60 * y.var() / 2
    expected = (
        *stats.t.interval(0.9, 60, y.mean(), np.sqrt(scale / 30 / 60)),
        *stats.invgamma.interval(0.9, 30, 0, scale),
    )
    np.testing.assert_allclose(
        row[["mean_lower", "mean_upper", "variance_lower", "variance_upper"]], expected
    )


def test_intervals_cover_the_truth():
    hits = []
    for seed in range(150):
        y, changes = pz.ChangePoint().simulate(160, means=[0, 2], variances=[1, 2], seed=seed)
        last = pz.ChangePoint().fit(y).segments().iloc[-1]
        truths = {"start": changes[0], "mean": 2, "variance": 2}
        hits.append(
            [last[f"{name}_lower"] <= truth <= last[f"{name}_upper"] for name, truth in truths.items()]
        )
    np.testing.assert_allclose(np.mean(hits, axis=0), 0.95, atol=3.5 * np.sqrt(0.95 * 0.05 / 150))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The limit")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("prior", ["conjugate", "flat"])
def test_nuts_on_the_numpyro_function_agrees(prior):
    model = pz.ChangePoint(prior=prior, max_changes=1)
    y = model.simulate(60, means=[0, 2.5], variances=[1, 2]).y
    start = init_to_value(values={"means": np.array([0, 2.5]), "variances": np.ones(2)})
    mcmc = MCMC(
        NUTS(model.numpyro_model, init_strategy=start),
        num_warmup=300,
        num_samples=1500,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), y)
    posterior = model.sample(y)
    for name, theirs in mcmc.get_samples(group_by_chain=True).items():
        ours = posterior.draws[name]
        error = ours.std((0, 1)) * np.sqrt(1 / 4000 + 1 / effective_sample_size(theirs))
        np.testing.assert_array_less(np.abs(theirs.mean((0, 1)) - ours.mean((0, 1))), 4.5 * error)


@pytest.mark.filterwarnings("ignore:The limit")
@pytest.mark.parametrize("prior", ["conjugate", "flat"])
def test_the_tables_level_is_that_of_the_draws(prior):
    model = pz.ChangePoint(prior=prior, max_changes=1)
    posterior = model.sample(model.simulate(60, means=[0, 2.5], variances=[1, 2]).y)
    # The draws are taken at the middles of the fitted segments, which may lie a row or two from these.
    np.testing.assert_allclose(
        posterior.table()["mean"].iloc[[15, 45]], posterior.draws["means"].mean((0, 1)), atol=0.02
    )


@pytest.mark.usefixtures("x64")
def test_the_numpyro_density_sums_over_every_set_of_changes():
    means, scales = np.array([0.0, 3, 0.5]), np.array([1.0, 2, 0.7])
    model = pz.ChangePoint(max_changes=2, expected_changes=3).numpyro_model
    fixed = handlers.substitute(model, {"means": means, "variances": scales**2})
    count_probs, density = softmax(stats.poisson.logpmf(range(3), 3)), 0
    for changes in (changes for k in range(3) for changes in combinations(range(1, 9), k)):
        segment = np.searchsorted(changes, range(9), side="right")
        prior = count_probs[len(changes)] / comb(8, len(changes))
        density += prior * stats.norm.pdf(SHORT, means[segment], scales[segment]).prod()
    assert handlers.trace(fixed).get_trace(SHORT)["y"]["fn"].log_prob(SHORT) == pytest.approx(np.log(density))


def test_pointwise_log_likelihood_uses_each_draws_own_segment():
    y = pz.ChangePoint().simulate(90, means=[0, 9, 0]).y
    posterior = pz.ChangePoint().sample(y, draws=200)
    expected = stats.norm.logpdf(
        y[[15, 45, 75]], posterior.draws["means"], np.sqrt(posterior.draws["variances"])
    )
    np.testing.assert_allclose(posterior.to_arviz().log_likelihood["y"][..., [15, 45, 75]], expected)


def test_the_numpyro_function_draws_poisson_changes():
    fixed = {"means": np.tile(100.0 * np.arange(21), (2000, 1)), "variances": np.ones((2000, 21))}
    y = Predictive(pz.ChangePoint(expected_changes=3).numpyro_model, fixed)(jax.random.key(0))["y"]
    assert np.mean(np.round(y[:, -1] / 100)) == pytest.approx(3, abs=4.5 * np.sqrt(3 / 2000))
