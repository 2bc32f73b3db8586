"""Against the formulas written out directly, and against the truth of simulations."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats

import probzoo as pz
from probzoo.inference.exponential_power import fit_mixture
from probzoo.models.poptest import fdr
from probzoo.models.poptest.scores import kernel_scores


def direct_scores(smoothed, treatments):
    """Wu's (3.18) to (3.26)."""
    groups, sums = np.hsplit(smoothed, [treatments]), 0
    for group in groups:
        r, variances = group.shape[1], group.var(1, ddof=1)
        squares, median = (group - group.mean(1, keepdims=True)) ** 2, np.median(variances)
        pull = min(1, (r**2 / (r - 1) ** 3 * squares.var(1)).sum() / ((variances - median) ** 2).sum())
        assert 0.05 < pull < 0.95
        sums += (r - 1) * (pull * median + (1 - pull) * variances)
    y, x = (
        (g - groups[1].mean(1, keepdims=True)) / np.sqrt(sums / (smoothed.shape[1] - 2))[:, None]
        for g in groups
    )
    bandwidth = 0.9 * min(x.std(), 1.4826 * np.median(np.abs(x))) * len(x) ** -0.2
    cdf = stats.norm.cdf((y[..., None] - x.ravel()) / bandwidth).mean(2)
    return np.where(
        (np.abs(cdf - 0.5) < 0.499999).all(1), stats.norm.ppf(cdf.clip(1e-9, 1 - 1e-9)).mean(1), np.nan
    )


def unequal_noise(rows, samples):
    rng = np.random.default_rng(0)
    return rng.normal(size=(rows, samples)) * np.repeat([0.5, 1.0, 2.0], rows // 3)[:, None]


@pytest.mark.parametrize("samples", [7, 14])  # by a tree, and by all pairs
def test_gene_scores_follow_the_formulas(samples):
    values = unequal_noise(300, samples)
    near = np.argsort(((values[:, None] - values) ** 2).sum(2), 1)[:, :10]
    weights = np.take_along_axis(np.corrcoef(values) ** 2, near, 1)
    expected = direct_scores((weights[..., None] * values[near]).sum(1) / weights.sum(1, keepdims=True), 3)
    found, known = pz.PopulationTest().fit(values[:, :3], values[:, 3:]).scores, ~np.isnan(expected)
    assert known.mean() > 0.5
    np.testing.assert_allclose(found[known], expected[known], atol=0.03)  # the kernel estimate is binned


def test_probe_scores_follow_the_formulas_and_stop_at_chromosomes():
    values, chromosomes = unequal_noise(300, 12), np.arange(300) // 150
    positions = np.random.default_rng(1).integers(100, 300, (2, 150)).cumsum(1).ravel()
    gaps, same = np.abs(positions - positions[:, None]), chromosomes == chromosomes[:, None]
    weights = stats.norm.pdf(gaps, 0, 250) * (gaps <= 500) * same
    single = direct_scores(weights @ values / weights.sum(1, keepdims=True), 3)
    near = (np.abs(np.arange(300) - np.arange(300)[:, None]) <= 2) & same
    expected = np.array([single[row].mean() for row in near])
    order, known = np.random.default_rng(2).permutation(300), ~np.isnan(expected)
    fit = pz.PopulationTest(half_window=2).fit(
        values[order, :3], values[order, 3:], positions[order], chromosomes[order]
    )
    assert known.mean() > 0.3
    np.testing.assert_allclose(fit.scores[np.argsort(order)][known], expected[known], atol=0.03)


def test_far_tails_do_not_tie():
    _, scores = kernel_scores(np.random.default_rng(0).normal(size=500), 500)
    assert (np.diff(scores) > 0).all()
    treatment, control, _ = pz.PopulationTest().simulate(300, changed=0)
    treatment[:3] = control[:3] + np.array([[1e2], [1e3], [-1e3]])
    first, second, third = pz.PopulationTest(smoothing="none").fit(treatment, control).scores[:3]
    assert -np.inf < third < -100 < 100 < first < second < np.inf


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_one_sided_q_values_are_storeys(alternative):
    scores = np.random.default_rng(0).normal(size=200) + 3 * np.resize([0, 0, 0, 1, -1], 200)
    p_values, q_values, _ = fdr.significance(
        scores, lambda side, cutoffs: stats.norm.sf(cutoffs), 0.7, alternative
    )
    np.testing.assert_allclose(p_values, stats.norm.sf(scores if alternative == "greater" else -scores))
    np.testing.assert_allclose(q_values, 0.7 * stats.false_discovery_control(p_values))


def test_two_sided_test_pays_for_both_sides_while_calls_are_few():
    scores = np.append(stats.norm.ppf(np.linspace(0.01, 0.99, 199)), -4.5)
    p_values, q_values, _ = fdr.significance(
        scores, lambda side, cutoffs: stats.norm.sf(cutoffs), 1, "two-sided"
    )
    np.testing.assert_allclose(p_values, 2 * stats.norm.sf(np.abs(scores)))
    assert q_values[-1] == pytest.approx(200 * p_values[-1])


@pytest.mark.parametrize(
    ("baselines", "least_sensitivity"), [(1, 0.88), pytest.param(20, 0.75, marks=pytest.mark.slow)]
)
def test_false_discovery_rate_is_held(baselines, least_sensitivity):
    model, rates, sensitivities, null_calls = pz.PopulationTest(), [], [], []
    for seed in range(12):
        treatment, control, changed = model.simulate(1000, baselines=baselines, seed=seed)
        called = model.fit(control, treatment).q_values <= 0.1  # the effects are falls
        rates.append(1 - changed[called].mean()), sensitivities.append(called[changed].mean())
        null_calls.append((model.fit(treatment[~changed], control[~changed]).q_values <= 0.1).any())
    assert abs(np.mean(rates) - 0.1) < 3 * stats.sem(rates)
    assert np.mean(sensitivities) > least_sensitivity
    assert sum(null_calls) <= stats.binom.ppf(0.995, 12, 0.1)


def test_p_values_are_uniform_for_heavy_tails():
    treatment, control = np.random.default_rng(0).standard_t(3, (2, 4000, 3))
    p_values = pz.PopulationTest(smoothing="none").fit(treatment, control).p_values
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3


def test_stochastic_approximation_recovers_a_mixture(x64):
    rng = np.random.default_rng(0)
    values = np.append(stats.gennorm.rvs(1.3, 0, 1.2, 18_000, random_state=rng), rng.normal(7, 1, 2000))
    mixture = fit_mixture(values, rng)
    np.testing.assert_allclose(
        mixture, [[0.9, 0.1], [0, 7], [1.2, np.sqrt(2)], [1.3, 2]], rtol=0.1, atol=0.04
    )
    cutoffs = np.array([-2.0, 1, 3, 8])
    np.testing.assert_allclose(mixture.upper_tail(cutoffs), (values > cutoffs[:, None]).mean(1), atol=0.005)


def test_one_sample_in_each_group_finds_strong_effects_on_both_sides():
    treatment, control = np.random.default_rng(0).normal(size=(2, 3000))
    effects = np.repeat([9, -9, 0], [100, 100, 2800])
    fit = pz.PopulationTest().fit(treatment + effects, control)
    called = fit.q_values <= 0.1
    assert fit.fdr == "mixture"
    assert called[:200].mean() > 0.97
    assert (effects[called] == 0).mean() < 0.2
    assert fit.null_share == pytest.approx(2800 / 3000, abs=0.02)


@pytest.mark.slow
def test_nuts_on_the_numpyro_model_agrees_on_the_share_without_an_effect():
    treatment, control, _ = pz.PopulationTest().simulate(400, changed=100, shift=4)
    sampler = MCMC(
        NUTS(pz.PopulationTest().numpyro_model), num_warmup=150, num_samples=150, progress_bar=False
    )
    sampler.run(jax.random.key(0), treatment, control)
    draws, ours = (
        sampler.get_samples(),
        pz.PopulationTest().fit(treatment, control).summary().loc["null_share"],
    )
    assert abs(draws["null_share"].mean() - 0.75) < 2 * draws["null_share"].std() < 0.06
    assert abs(draws["shift"].mean() - 4) < 4 * draws["shift"].std() < 0.6
    assert ours["lower"] < draws["null_share"].mean() < ours["upper"] < 1.01


@pytest.mark.parametrize("normalise", ["quantile,log,centre", "log"])
def test_hiv_controls_rank_first_and_are_called(normalise, shared_data):
    table = pd.read_csv(shared_data("expression/hiv_1h_4608.csv.gz"), index_col="gene")
    fit = pz.PopulationTest(normalise=normalise).fit(
        table.filter(regex="^hiv"), table.filter(regex="^control")
    )
    assert sorted(fit.calls().index[:13]) == table.query("positive_control == 1").index.tolist()
    assert table.loc[fit.calls().index, "negative_control"].sum() <= 1


def test_scores_above_the_whole_null_still_have_a_cluster_above_them():
    scores, null = np.append(np.linspace(-2, 2, 99), 9), np.linspace(-2, 2, 189)
    found = fdr.by_permutation(scores, null, np.zeros(189, int), 11, "greater")
    assert found.p_values[-1] == pytest.approx(11 / 200)
