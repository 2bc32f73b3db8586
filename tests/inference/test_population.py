import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import chi2

import probzoo as pz
from probzoo.inference import Partition, Proposal, energy_bands, metropolis, pop_samc, random_walk, samc

pytestmark = pytest.mark.usefixtures("x64")

# Ten states in four regions, of which the last is empty.
MASSES = np.array([1, 100, 2, 1, 3, 3, 1, 200, 2, 1.0])
REGIONS = np.array([2, 0, 1, 2, 1, 1, 2, 0, 1, 2])
TRUTH = np.bincount(REGIONS, MASSES, 4) / MASSES.sum()
BY_STATE = Partition(4, lambda x, _: jnp.array(REGIONS)[x])
RUNS = 24


def log_mass(x):
    return jnp.log(MASSES)[x]


def lopsided(key, x):
    """An independence proposal, so that the Hastings ratio matters."""
    logits = jnp.arange(10) / 5
    y = jax.random.categorical(key, logits)
    return y, logits[x] - logits[y]


def finals(sampler, start, steps):
    keys = jax.random.split(jax.random.key(0), RUNS)
    return jax.jit(jax.vmap(lambda key: sampler.run(key, sampler.init(start), steps)))(keys)


def assert_near(estimates, truth):
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(RUNS)
    assert error.max() < 0.01
    np.testing.assert_array_less(np.abs(np.mean(estimates, axis=0) - truth), 4.5 * error + 1e-12)


@pytest.mark.parametrize(
    ("build", "start", "steps"),
    [
        (pop_samc, np.zeros(8, int), 10_000),
        (samc, 0, 80_000),
        (metropolis, np.zeros(8, int), 10_000),
    ],
)
def test_region_probabilities_match_enumeration(build, start, steps):
    sampler = build(log_mass, lopsided, BY_STATE, **({} if build is metropolis else {"gain": 10}))
    assert_near(jax.vmap(sampler.probabilities)(finals(sampler, start, steps)), TRUTH)


def test_visits_follow_the_desired_frequencies_with_the_empty_share_spread_evenly():
    sampler = pop_samc(log_mass, lopsided, BY_STATE, gain=10, desired=[1, 2, 4, 3])
    states = finals(sampler, np.zeros(8, int), 10_000)
    # The gain forces the frequencies, so 0.01 is a tenth of what ignoring the empty share would miss by.
    np.testing.assert_allclose(states.visits.sum((0, 1)) / states.visits.sum(), [0.2, 0.3, 0.5, 0], atol=0.01)
    assert_near(jax.vmap(sampler.probabilities)(states), TRUTH)


@pytest.mark.parametrize("crossover_rate", [0, 0.5])
def test_energy_bands_of_a_correlated_normal_on_a_pytree(crossover_rate):
    def log_density(x):
        return -(x["a"] ** 2 + jnp.sum((x["b"] - x["a"]) ** 2)) / 2

    edges = np.array([0.5, 1, 2, 4, 7])
    steps, start = {"a": 0.8, "b": np.ones(2)}, {"a": np.zeros(8), "b": np.zeros((8, 2))}
    sampler = pop_samc(
        log_density, random_walk(steps), energy_bands(edges), gain=20, crossover_rate=crossover_rate
    )
    truth = np.diff(chi2.cdf(2 * np.r_[0, edges, np.inf], 3))
    assert_near(jax.vmap(sampler.probabilities)(finals(sampler, start, 20_000)), truth)


def test_a_crossovers_own_hastings_ratio_counts():
    def both(key, pair):
        children, log_ratios = jax.vmap(lopsided)(jax.random.split(key), pair)
        return children, log_ratios.sum()

    sampler = pop_samc(log_mass, lopsided, BY_STATE, gain=10, crossover_rate=0.75, crossover=both)
    assert_near(jax.vmap(sampler.probabilities)(finals(sampler, np.zeros(8, int), 10_000)), TRUTH)


def test_one_step_adds_the_gain_times_the_excess():
    sampler = pop_samc(log_mass, lambda key, x: (x, 0.0), BY_STATE, gain=lambda t: 1 / (1 + t))
    state, info = sampler.step(jax.random.key(0), sampler.init(np.array([1, 7, 7, 2])))
    np.testing.assert_allclose(state.theta, (np.array([0.75, 0.25, 0, 0]) - 0.25) / 2)
    assert info.is_accepted.all()


def test_run_is_repeated_steps_however_it_is_cut():
    sampler, key = pop_samc(log_mass, lopsided, BY_STATE), jax.random.key(3)
    stepped = start = sampler.init(np.arange(5))
    step = jax.jit(sampler.step)
    for number in range(30):
        stepped, _ = step(jax.random.fold_in(key, number), stepped)
    for field, expected in zip(sampler.run(key, sampler.run(key, start, 7), 23), stepped, strict=True):
        np.testing.assert_allclose(field, expected, atol=1e-12)


def test_nan_is_rejected_and_counted():
    sampler = metropolis(
        lambda x: jnp.log(x), Proposal(jax.random.rademacher, lambda sign, x: (sign * 1.0, 0.0))
    )
    state = sampler.run(jax.random.key(0), sampler.init(np.ones(4)), 1000)
    np.testing.assert_array_equal(state.position, 1)
    np.testing.assert_array_equal(state.nans + state.accepted, 1000)
    np.testing.assert_allclose(state.nans, 500, atol=5 * np.sqrt(250))


def test_memory_does_not_grow_with_the_steps():
    sampler = pop_samc(lambda x: -(x**2), random_walk(1.0), energy_bands([1, 2]))

    def needed(steps):
        run = jax.jit(lambda key: sampler.run(key, sampler.init(np.zeros(8)), steps))
        return run.lower(jax.random.key(0)).compile().memory_analysis().temp_size_in_bytes

    assert 0 < needed(10**8) < 2 * needed(10**4)


@pytest.mark.interface
def test_it_keeps_float32_and_lowers_for_accelerators():
    with jax.enable_x64(False):
        sampler = pop_samc(
            lambda x: -x @ x, random_walk(np.ones(2)), energy_bands([1, 2]), crossover_rate=0.25
        )
        run = jax.jit(lambda key: sampler.run(key, sampler.init(jnp.zeros((8, 2))), 100).theta)
        assert run(jax.random.key(0)).dtype == "float32"
        assert jax.export.export(run, platforms=["cuda", "tpu"])(jax.random.key(0)).platforms == (
            "cuda",
            "tpu",
        )


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: energy_bands([2, 1]), "increasing"),
        (lambda: pop_samc(log_mass, lopsided, BY_STATE, desired=[1, 1]), "each of the 4"),
        (lambda: pop_samc(log_mass, lopsided, BY_STATE, gain=-1), "gain"),
        (lambda: pop_samc(log_mass, lopsided, [0, 1]), "Partition"),
        (lambda: pop_samc(log_mass, lopsided, BY_STATE).init(0), "first axis"),
        (lambda: metropolis(lambda x: x, lopsided).init(np.zeros((3, 2))), "one number"),
    ],
)
def test_bad_settings_are_named(call, cause):
    with pytest.raises(pz.InputError, match=cause):
        call()
