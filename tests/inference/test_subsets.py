import numpy as np
import pytest
from scipy.stats import t

from probzoo.inference.mixtures import mixture_quantile
from probzoo.inference.population import histogram_problem
from probzoo.inference.resampling import ratio_estimate, thinned
from probzoo.inference.subsets import Archive, Subsets


def test_error_is_the_standard_error_between_groups():
    members = np.random.default_rng(0).integers(2, size=(30, 50, 1))
    probs, error = Subsets(members, np.ones((30, 50)), 1).member_probs()
    shares = (members == 0).mean((1, 2))
    assert probs == pytest.approx([shares.mean()])
    assert error == pytest.approx(shares.std(ddof=1) / np.sqrt(30))


def test_error_of_a_ratio_matches_the_jackknife():
    masses = np.random.default_rng(0).gamma([1, 5, 2], size=(2000, 3))
    masses /= masses.sum()
    shares, errors = ratio_estimate(iter(masses), weights := masses.sum(1))
    left_out = (shares - masses) / (1 - weights[:, None])
    np.testing.assert_allclose(shares, masses.sum(0))
    np.testing.assert_allclose(errors, left_out.std(0) * np.sqrt(1999), rtol=0.005)  # they differ by O(1 / G)


def test_thinning_keeps_each_weight_to_within_one_draw():
    weights = np.random.default_rng(0).dirichlet(np.full(300, 0.2))
    chosen, kept = thinned(weights, 100, np.random.default_rng(0))
    assert np.abs(np.bincount(chosen, kept, 300) - weights).max() < 1 / 100
    assert kept.sum() == pytest.approx(1)


def test_archive_redraws_its_own_subsets_by_their_tilted_odds():
    archive = Archive(np.array([[9, 9], [1, 9], [2, 9], [1, 2], [2, 1]]), np.log([1, 2, 3, 4, 4]), 9)
    members = np.array([[9, 1]] * 20_000 + [[3, 9]])
    redrawn = archive.redrawn(members, np.log([[1, 1, 2]]), np.random.default_rng(0))
    assert redrawn[-1].tolist() == [3, 9]
    _, counts = np.unique(redrawn[:-1], axis=0, return_counts=True)
    np.testing.assert_allclose(counts / 20_000, np.array([2, 2, 3, 1]) / 8, atol=4.5 * 0.5 / np.sqrt(20_000))


def test_histogram_check_names_the_region_furthest_off():
    assert histogram_problem(np.array([9, 11, 0]), np.array([1, 1, 0]), "size") is None
    assert "size 6 was visited 0.14" in histogram_problem(np.array([10, 1, 10]), np.ones(3), "size", 5)


@pytest.mark.parametrize("freedom", [3, 40, 5000])
@pytest.mark.parametrize("prob", [0.001, 0.3, 0.975])
def test_mixture_quantiles_invert_the_cdf(prob, freedom):
    rng = np.random.default_rng(0)
    weights, centers, scales = (
        rng.dirichlet(np.ones(6)),
        rng.normal(0, 9, (40, 6)),
        rng.lognormal(0, 2, (40, 6)),
    )
    found = mixture_quantile(prob, weights, centers, scales, freedom)
    # The quantiles come from an interpolated table of the CDF.
    np.testing.assert_allclose(t.cdf(found[:, None], freedom, centers, scales) @ weights, prob, rtol=1e-3)
