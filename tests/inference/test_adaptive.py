from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from scipy.special import digamma, polygamma

from probzoo.inference.adaptive import Directions, StudentT, adaptive_metropolis, run_adaptive

pytestmark = pytest.mark.usefixtures("x64")


class Skewed(NamedTuple):
    """a / unit is Gamma(3), with a NaN density below 0. b | a is N(a / unit, 1); c | b is N(b, 1)."""

    unit: float

    def log_density(self, point):
        a, b = point[0] / self.unit, point[1]
        return 2 * jnp.log(a) - a - (b - a) ** 2 / 2

    def draw_collapsed(self, key, point):
        return {"c": point[1] + jax.random.normal(key)}


def run(proposal, unit=1.0, start=(1.0, 0.0), warmup=400, draws=12_000):
    starts, rng = np.tile(start, (2, 1)) * [unit, 1], np.random.default_rng(0)
    schedule = {"warmup": warmup, "draws": draws, "progress": False}
    drawn = run_adaptive(Skewed(unit), proposal, starts, rng, c=np.zeros(()), **schedule)
    return drawn["point"][..., 0] / unit, drawn["point"][..., 1], drawn["c"]


AXES, OFF_CENTER = Directions(np.eye(2)), StudentT.of(np.array([1.0, 1.0]), 2 * np.eye(2))


@pytest.mark.parametrize(
    ("proposal", "options"),
    [
        (AXES, {}),
        (AXES, {"unit": 1e-3}),
        (AXES, {"start": (-0.1, 0.0)}),
        (OFF_CENTER, {}),
        (OFF_CENTER, {"warmup": 0}),
    ],
    ids=["directions", "far from the first step size", "from outside", "refitted t", "poor t"],
)
def test_draws_have_the_known_moments(proposal, options):
    a, b, c = run(proposal, **options)
    log_a = np.log(a) - digamma(3)
    for values, truth in ((log_a, 0), (log_a**2, polygamma(1, 3)), (b, 3), ((b - a) ** 2, 1), (a * c, 12)):
        effective = effective_sample_size(values)
        assert effective > 200  # or the next line would allow anything
        # A right sampler fails one of these 25 comparisons with a chance of 0.0002.
        assert abs(values.mean() - truth) < 4.5 * values.std() / np.sqrt(effective)


def test_refitting_raises_the_acceptance_rate():
    before, after = (np.mean(np.diff(run(OFF_CENTER, warmup=warmup)[0]) != 0) for warmup in (0, 1000))
    assert after > 1.5 * before


def test_step_sizes_are_tuned_and_then_held():
    sampler = adaptive_metropolis(Skewed(1e-2), AXES, 1000)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 3000)
    visited = jax.lax.scan(step, sampler.init({"point": np.array([0.01, 0]), "c": np.zeros(())}), keys)[1]
    assert (visited["step_sizes"][999:] == visited["step_sizes"][-1]).all()
    # The last gain of 0.045 leaves an error near 0.04 in each rate, and 2,000 steps add 0.01.
    np.testing.assert_allclose(np.mean(np.diff(visited["point"][1000:], axis=0) != 0, 0), 0.4, atol=0.15)
    np.testing.assert_allclose(visited["log_density"], jax.vmap(Skewed(1e-2).log_density)(visited["point"]))
