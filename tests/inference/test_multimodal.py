from functools import cache

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.stats import expon, gamma

import probzoo as pz
from probzoo.inference import run_pop_samc
from tests.zoo import assert_same

CENTERS, SHARES = np.array([[0.0, 0], [2, 3], [-3, 1]]), np.array([0.2, 0.3, 0.5])


def three_modes(x):
    return jnp.log(SHARES @ jnp.exp(-((x - CENTERS) ** 2).sum(1) / 0.02) + 1e-300)


@cache
def posterior():
    return run_pop_samc(three_modes, [0, 0], evaluations=1_000_000)


def assert_means(result, truth):
    summary = result.summary()
    assert result.converged
    np.testing.assert_array_less(
        np.abs(summary["mean"] - truth), 4.5 * summary["sd"] / np.sqrt(summary["ess"])
    )


def test_modes_thirty_sd_apart_get_their_weights():
    result = posterior()
    assert_means(result, SHARES @ CENTERS)
    nearest = ((result.weighted_draws["x"][..., None, :] - CENTERS) ** 2).sum(-1).argmin(-1)
    by_chain = np.array(
        [np.bincount(*pair) / pair[1].sum() for pair in zip(nearest, result.weights, strict=True)]
    )
    np.testing.assert_allclose(
        by_chain.mean(0), SHARES, atol=4.5 * np.sqrt(0.25 / result.summary()["ess"].min())
    )


def test_band_probabilities_are_within_their_errors():
    """Within a mode, the energy is -log(share) plus a standard exponential."""
    bands = posterior().table()
    truth = np.diff(expon.cdf(bands[["lower", "upper"]].to_numpy()[..., None] + np.log(SHARES)) @ SHARES)[
        :, 0
    ]
    scores = (bands["probability"] - truth) / bands["mcse"]
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 2.5  # near 1, but the bands' errors move together
    assert bands["mcse"].max() < 0.01


@pytest.mark.interface
def test_numpyro_model_with_mirrored_modes_goes_to_arviz_and_to_disk(tmp_path):
    import arviz as az

    def model(counts):
        root = numpyro.sample("root", dist.Normal(0, 10))
        numpyro.sample("square", dist.Normal(root**2, 0.1), obs=9.0)
        numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(2, 1))), obs=counts)

    result = run_pop_samc(model, args=(np.array([3, 5, 4]),), evaluations=500_000)
    assert_means(result, [{"root": 0, "rate": 14 / 4}[name] for name in result.draws])
    assert np.abs(np.abs(result.draws["root"]) - 3).max() < 0.1
    assert sorted(az.summary(result.to_arviz()).index) == ["rate", "root"]
    result.plot().canvas.draw()
    result.save(tmp_path / "fit.nc")
    assert_same(result, pz.load(tmp_path / "fit.nc"))


def test_scales_are_found_and_nans_are_counted():
    def log_density(x):
        return 2 * jnp.log(x["small"]) - x["small"] * 1e5 - ((x["far"] - 1e6) / 1e3) ** 2 / 2

    with pytest.warns(pz.ProbzooWarning, match="NaN"):
        result = run_pop_samc(log_density, {"far": 0, "small": 1}, evaluations=500_000)
    assert result.nan_proposals > 1000
    assert_means(result, [1e6, 3e-5])
    # The sd of this gamma has a relative error of 1 / sqrt(ess), which is 0.03 on 1,000 effective draws.
    np.testing.assert_allclose(result.summary()["sd"], [1e3, gamma.std(3) * 1e-5], rtol=0.1)


def test_a_mode_behind_a_wall_far_above_the_barrier_is_found():
    def log_density(x):
        return jnp.logaddexp(-50 * jnp.sum((x - 1) ** 2), np.log(3) - 50 * jnp.sum((x + 1) ** 2))

    assert_means(run_pop_samc(log_density, np.ones(5)), -0.5)


def test_a_short_run_warns_and_repeats():
    with pytest.warns(pz.ConvergenceWarning, match="too short"):
        first, again = (run_pop_samc(three_modes, [0, 0], evaluations=16_000) for _ in range(2))
    assert not first.converged
    assert_same(first, again)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((three_modes,), "Give initial"),
        ((lambda x: jnp.log(x), -1.0), "at initial is nan"),
        ((lambda x: -np.exp(x), 1.0), "jax.numpy"),
        ((lambda x: x, [1.0, 2.0]), "one number"),
        ((lambda x: 0 * x, 1.0), "does not fall off"),
        ((lambda: numpyro.sample("k", dist.Poisson(1.0)),), "discrete"),
        ((jnp.sum, np.zeros(5000)), "dimensions"),
    ],
)
def test_bad_targets_are_named(arguments, cause):
    with pytest.raises(pz.InputError, match=cause):
        run_pop_samc(*arguments)
