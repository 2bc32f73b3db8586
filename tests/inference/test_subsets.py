import numpy as np
import pytest
from scipy.stats import t

from probzoo.inference.mixtures import mixture_quantile
from probzoo.inference.population import histogram_problem
from probzoo.inference.subsets import Archive, Subsets


def test_error_is_the_standard_error_between_groups():
    members = np.random.default_rng(0).integers(2, size=(30, 50, 1))
    probs, error = Subsets(members, np.ones((30, 50)), 1).member_probs()
    shares = (members == 0).mean((1, 2))
    assert probs == pytest.approx([shares.mean()])
    assert error == pytest.approx(shares.std(ddof=1) / np.sqrt(30))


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
    np.testing.assert_allclose(t.cdf(found[:, None], freedom, centers, scales) @ weights, prob, rtol=1e-3)
