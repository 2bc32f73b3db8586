"""Against enumeration of every set of regions, with quadrature over the rest."""

import itertools
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from scipy import stats
from scipy.special import gammaln, logsumexp

import probzoo as pz
from probzoo.models.chip import sampling

TREATMENT = np.array([0.2, -0.5, 1.9, 2.4, 1.1, 0.3, -0.2, 2.2, 1.5, -0.6, 0.1, 0.6])[:, None] + [0.1, -0.1]
TREATMENT[4, 0] = np.nan
Y, WEIGHTS = np.nanmean(TREATMENT, 1), np.where(np.arange(12) == 4, 0.5, 1)
POSITIONS = 100 + 40 * np.arange(12) + 5000 * (np.arange(12) >= 8)  # a wide gap before probe 8
UNIT = 1.4826 * np.median(np.abs(Y - np.median(Y)))
LEAST, MOST, RATE = 0.8, Y.max() - np.median(Y), 0.5
INDICATORS = np.array(list(itertools.product((0, 1), repeat=12)))
SETTINGS = {"min_height": LEAST, "rate": RATE, "half_window": 1, "min_bound": 2}


def regions_of(z):
    labels = np.cumsum((np.diff(z, prepend=0) > 0) | (np.arange(12) == 8)) * z
    return [tuple(np.flatnonzero(labels == label)) for label in sorted(set(labels) - {0})]


SETS = [regions_of(z) for z in INDICATORS]
LOG_PRIORS = np.array([len(own) * np.log(RATE) - gammaln(len(own) + 1) for own in SETS])


def log_likelihoods(baselines, variances, own_variance):
    """(sets, points), with each height, and perhaps each region's variance, integrated on a grid."""
    heights = LEAST + (MOST - LEAST) * (np.arange(60) + 0.5) / 60
    prior = stats.invgamma(2, scale=2 * UNIT**2).ppf((np.arange(40) + 0.5) / 40)[None, :, None]
    inner = prior if own_variance else variances[:, None, None]
    levels = baselines[:, None, None] + heights
    bound = [stats.norm.logpdf(y, levels, np.sqrt(inner / w)) for y, w in zip(Y, WEIGHTS, strict=True)]
    free = stats.norm.logpdf(Y[:, None], baselines, np.sqrt(variances / WEIGHTS[:, None]))

    @cache
    def region(probes):
        return logsumexp(sum(bound[i] for i in probes), (1, 2)) - np.log(bound[0][0].size)

    return np.array([sum(map(region, own), (1 - z) @ free) for z, own in zip(INDICATORS, SETS, strict=True)])


@cache
def enumerated(own_variance):
    grid = np.meshgrid(np.linspace(-2.5, 2.5, 41), np.geomspace(0.004, 300 if own_variance else 10, 24))
    baselines, variances = (own.ravel() for own in grid)
    logs = log_likelihoods(baselines, variances, own_variance) + LOG_PRIORS[:, None]
    logs += stats.invgamma.logpdf(variances, 0.05, scale=0.05 * UNIT**2) + np.log(variances)
    weights = np.exp(logs - logsumexp(logs))
    return weights.sum(1), weights.sum(0) @ baselines, weights.sum(0) @ np.log(variances)


def indicators_of(posterior):
    z, drawn = np.zeros((posterior.draws["count"].size, 13)), posterior._drawn
    np.add.at(z, (drawn.draw, drawn.start), 1), np.add.at(z, (drawn.draw, drawn.stop), -1)
    return z.cumsum(1)[:, :12]


def windows_of(z):
    near = (np.abs(np.arange(12) - np.arange(12)[:, None]) <= 1) & (
        np.abs(POSITIONS - POSITIONS[:, None]) < 99
    )
    return z @ near >= 2


@pytest.mark.parametrize("fixed_proposal", [False, True])
def test_sampler_matches_enumeration(fixed_proposal, monkeypatch):
    monkeypatch.setattr(sampling, "_AFRESH_UP_TO", 0 if fixed_proposal else 128)
    posterior = pz.BoundRegions(**SETTINGS).sample(TREATMENT, positions=POSITIONS, draws=6000)
    probs, baseline, log_variance = enumerated(False)
    z, draws, counts = indicators_of(posterior), posterior.draws, np.array([len(own) for own in SETS])
    np.testing.assert_allclose(posterior.fit.probe_probs, z.mean(0), atol=1e-9)
    np.testing.assert_allclose(posterior.fit.window_probs, windows_of(z).mean(0), atol=1e-9)
    found = np.dstack([z.reshape(4, -1, 12), draws["count"], draws["baseline"], np.log(draws["variance"])])
    errors = found.std((0, 1)) / np.sqrt(effective_sample_size(found))
    expected = [*probs @ INDICATORS, probs @ counts, baseline, log_variance]
    assert (np.abs(found.mean((0, 1)) - expected) < 4 * errors + 1e-3).all()  # the last is for the grid
    assert errors[:12].max() < 0.015


def test_a_variance_for_each_region_matches_enumeration():
    """Given that two probes or more are background; without them the baseline has a very long tail."""
    posterior = pz.BoundRegions(**SETTINGS, variances="region").sample(
        TREATMENT, positions=POSITIONS, draws=8000
    )
    z, probs = indicators_of(posterior), enumerated(True)[0] * (INDICATORS.sum(1) <= 9)
    kept = z.sum(1) <= 9
    found = ((z - probs @ INDICATORS / probs.sum()) * kept[:, None]).reshape(4, -1, 12)
    errors = found.std((0, 1)) / np.sqrt(effective_sample_size(found))
    assert (np.abs(found.mean((0, 1))) < 4 * errors + 2e-3).all()  # the last is for the grid
    assert errors.max() < 0.015

    last, y = posterior.regions(3, 7999), posterior._observed()[1]
    means, variances = (np.full(12, posterior.draws[name][3, -1]) for name in ("baseline", "variance"))
    for region in last.itertuples():
        inside = (region.start <= POSITIONS) & (region.end >= POSITIONS)
        means[inside], variances[inside] = means[inside] + region.height, region.variance
    density = stats.norm.logpdf(y, means, np.sqrt(variances / WEIGHTS))
    np.testing.assert_allclose(posterior._pointwise_log_likelihood()[3, -1], density)


@pytest.mark.parametrize("variances", ["shared", "region"])
def test_numpyro_density_matches_enumeration(variances, x64):
    model = handlers.substitute(
        pz.BoundRegions(**SETTINGS, variances=variances).numpyro_model, {"baseline": 0.1, "variance": 0.3}
    )
    site = handlers.trace(model).get_trace(TREATMENT, None, POSITIONS)["y"]
    logs = log_likelihoods(np.array([0.1]), np.array([0.3]), variances == "region")[:, 0]
    expected = logsumexp(logs + LOG_PRIORS) - logsumexp(LOG_PRIORS)
    # Both sides integrate on grids, and those over a region's variance are the coarser.
    assert jax.jit(site["fn"].log_prob)(site["value"]) == pytest.approx(
        expected, abs=0.002 if variances == "shared" else 0.03
    )
    if variances == "shared":
        drawn = jax.jit(site["fn"].sample, static_argnums=1)(jax.random.key(0), (20_000,))
        means = 0.1 + np.exp(LOG_PRIORS - logsumexp(LOG_PRIORS)) @ INDICATORS * (LEAST + MOST) / 2
        assert np.abs(stats.ttest_1samp(drawn - means, 0).statistic).max() < 4


def test_estrogen_receptor_data_give_the_reference_regions(shared_data):
    table = pz.read_track(shared_data("chip/er_chr21.csv.gz"))
    regions = pz.BoundRegions().fit(table.filter(like="ip_"), table.filter(like="control"), draws=250).regions
    reference = pd.read_csv(shared_data("chip/er_chr21_bac_posterior.csv.gz")).query("joint_pp > 0.5")[
        "position"
    ]
    known = reference.groupby((reference.diff() > 500).cumsum()).agg(["min", "max"]).to_numpy()
    assert len(known) == 11
    assert all(((regions["start"] <= end) & (regions["end"] >= start)).any() for start, end in known)
    assert len(regions) <= 16
