import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

from probzoo.inference import gibbs
from probzoo.inference.chains import run_chains


def exact_updates(correlation):
    def update(own, other):
        spread = jnp.sqrt(1 - correlation**2)
        return lambda key, position: {own: correlation * position[other] + spread * jax.random.normal(key)}

    return gibbs([update("a", "b"), update("b", "a")])


def blackjax_walk(correlation):
    def log_density(position):
        a, b = position["a"], position["b"]
        return -(a**2 - 2 * correlation * a * b + b**2) / (2 * (1 - correlation**2))

    return blackjax.normal_random_walk(log_density, 1.0)


def run(build, **schedule):
    positions = [{"a": jnp.array(x), "b": jnp.array(x)} for x in (-5.0, 5.0)]
    return run_chains(build, 0.7, positions, jax.random.key(0), keep=("a", "b"), progress=False, **schedule)


@pytest.mark.parametrize("build", [exact_updates, blackjax_walk])
def test_chains_sample_a_correlated_normal(build):
    draws = run(build, warmup=110, draws=4003)
    assert draws["a"].shape == (2, 4003)
    for values, truth in ((draws["a"], 0), (draws["b"] ** 2, 1), (draws["a"] * draws["b"], 0.7)):
        assert abs(values.mean() - truth) < 4.5 * values.std() / np.sqrt(effective_sample_size(values))


def test_warmup_only_drops_the_first_draws():
    whole, later = run(exact_updates, warmup=0, draws=70), run(exact_updates, warmup=33, draws=30)
    np.testing.assert_array_equal(later["a"], whole["a"][:, 33:63])
