"""A million evaluations beside the same sampler in NumPy, and what NUTS and tempered SMC do in that time."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.pages import markdown
from experiments.racing import race, timed
from experiments.samc import mixture
from probzoo.inference import energy_bands, pop_samc, random_walk, run_pop_samc

_GAIN, _REGIONS, _RUNS = 50, len(mixture.EDGES) + 1, 10
Prepared = tuple[Callable[[], Any], dict[str, Any]]
Trial = Callable[[int], np.ndarray]  # from a seed to the weight of each mode


def run(quick: bool) -> dict[str, Any]:
    evaluations = 100_000 if quick else 1_000_000
    contenders = {"probzoo": _probzoo, "flagged": _flagged, "numpy": _numpy}
    speeds = {walkers: race(contenders, walkers, evaluations // walkers) for walkers in (10, 100)}
    with jax.enable_x64(True):
        trials = {"Pop-SAMC, Wu's settings": _pop_samc(evaluations // 10)}
        seconds = _warm(trials["Pop-SAMC, Wu's settings"])
        for name, build, size in (
            ("NUTS, 4 chains of {:,} draws", _nuts, 1000),
            ("Tempered SMC, {:,} particles", _smc, 1000),
        ):
            for _ in range(2):
                size = max(round(size * seconds / _warm(build(size)), -1), 50)
            trials[name.format(int(size))] = build(int(size))
        trials["`run_pop_samc`, defaults, with compiling"] = _one_call
        rivals = {}
        for name, trial in trials.items():
            weights = np.array([trial(seed) for seed in range(2 if quick else _RUNS)])
            found, error = np.mean(np.sum(weights > 0.005, axis=1)), np.sqrt(np.mean((weights - 0.05) ** 2))
            rivals[name] = {"seconds": _warm(trial), "modes": found, "error": error}
    return {"speeds": speeds, "rivals": rivals}


def _warm(trial: Trial) -> float:
    return min(timed(lambda: trial(0))[0] for _ in range(4))


def _density() -> Callable[[Any], Any]:
    return partial(mixture.log_density, centers=mixture.means(), xp=jnp)


def _sampler() -> Any:
    return pop_samc(
        _density(), random_walk(np.full(2, mixture.STEP)), energy_bands(mixture.EDGES), gain=_GAIN
    )


def _probzoo(walkers: int, steps: int) -> Prepared:
    jax.config.update("jax_enable_x64", True)
    sampler = _sampler()
    compiled = jax.jit(
        lambda key: sampler.probabilities(sampler.run(key, sampler.init(jnp.full((walkers, 2), 5.0)), steps))
    )
    cold, probs = timed(lambda: np.array(compiled(jax.random.key(0))))
    return lambda: np.array(compiled(jax.random.key(0))), {"cold": cold, "second_band": probs[1]}


def _flagged(walkers: int, steps: int) -> Prepared:
    os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=65536"
    return _probzoo(walkers, steps)


def _numpy(walkers: int, steps: int) -> Prepared:
    """Vectorised over the walkers and the components, with all random numbers drawn ahead."""
    centers = mixture.means()

    @np.errstate(divide="ignore")
    def sample() -> np.ndarray:
        rng = np.random.default_rng(0)
        moves, log_uniforms = (
            mixture.STEP * rng.standard_normal((steps, walkers, 2)),
            np.log(rng.random((steps, walkers))),
        )
        x, theta = np.full((walkers, 2), 5.0), np.zeros(_REGIONS)
        level = mixture.log_density(x, centers)
        region = mixture.EDGES.searchsorted(-level, "right")
        for t, (move, log_uniform) in enumerate(zip(moves, log_uniforms, strict=True), 1):
            y = x + move
            new_level = mixture.log_density(y, centers)
            new_region = mixture.EDGES.searchsorted(-new_level, "right")
            accepted = log_uniform < new_level - level - theta[new_region] + theta[region]
            np.copyto(x, y, where=accepted[:, None])
            np.copyto(level, new_level, where=accepted)
            np.copyto(region, new_region, where=accepted)
            # The desired frequencies are equal, so leaving them out only shifts theta.
            theta += np.bincount(region, minlength=_REGIONS) * (_GAIN / max(_GAIN, t) / walkers)
        masses = np.exp(theta - theta.max())
        return masses / masses.sum()

    return sample, {"second_band": sample()[1]}


def _pop_samc(steps: int) -> Trial:
    sampler, centers = _sampler(), mixture.means()

    @jax.jit
    def draw(key: jax.Array) -> Any:
        def keep(state: Any, _: None) -> Any:
            state = sampler.run(key, state, 50)
            return state, (state.position, jax.nn.softmax(state.theta)[state.region])

        kept = jax.lax.scan(keep, sampler.init(jnp.full((10, 2), 5.0)), length=steps // 50)[1]
        return [array[len(array) // 10 :] for array in kept]

    return lambda seed: mixture.mode_weights(*jax.device_get(draw(jax.random.key(seed))), centers)


def _one_call(seed: int) -> np.ndarray:
    posterior = run_pop_samc(_density(), [5, 5], seed=seed)
    return mixture.mode_weights(posterior.weighted_draws["x"], posterior.weights, mixture.means())


def _stable_density() -> Callable[[Any], Any]:
    """With gradients everywhere."""
    centers = mixture.means()
    return lambda x: jax.nn.logsumexp(jnp.sum((x - centers) ** 2, axis=1) * (-0.5 / mixture.SCALE**2))


def _nuts(draws: float) -> Trial:
    """It is given a good step size, and starts spread over the modes' square."""
    import blackjax

    nuts, centers = blackjax.nuts(_stable_density(), mixture.SCALE, np.ones(2)), mixture.means()

    def chain(key: jax.Array) -> jax.Array:
        def step(state: Any, key: jax.Array) -> Any:
            state, _ = nuts.step(key, state)
            return state, state.position

        return jax.lax.scan(
            step, nuts.init(10 * jax.random.uniform(key, (2,))), jax.random.split(key, int(draws))
        )[1]

    draw = jax.jit(lambda key: jax.vmap(chain)(jax.random.split(key, 4)))
    return lambda seed: mixture.mode_weights(np.array(draw(jax.random.key(seed))), None, centers)


def _smc(particles: float) -> Trial:
    """BlackJAX's adaptive tempering, from a normal that covers the modes, with random-walk moves."""
    import blackjax
    from blackjax.smc import resampling

    density, centers = _stable_density(), mixture.means()
    walk = blackjax.additive_step_random_walk.build_kernel()

    def log_prior(x: jax.Array) -> jax.Array:
        return -jnp.sum((x - 5) ** 2) / (2 * 4**2)

    def move(key: jax.Array, state: Any, logdensity: Any) -> Any:
        return walk(key, state, logdensity, blackjax.mcmc.random_walk.normal(jnp.full(2, 2 * mixture.SCALE)))

    smc = blackjax.adaptive_tempered_smc(
        log_prior,
        lambda x: density(x) - log_prior(x),
        move,
        blackjax.additive_step_random_walk.init,
        {},
        resampling.systematic,
        0.5,
        num_mcmc_steps=5,
    )

    @jax.jit
    def draw(key: jax.Array) -> Any:
        def temper(carry: Any) -> Any:
            key, step_key = jax.random.split(carry[0])
            return key, smc.step(step_key, carry[1])[0]

        key, start_key = jax.random.split(key)
        start = smc.init(5 + 4 * jax.random.normal(start_key, (int(particles), 2)))
        _, state = jax.lax.while_loop(lambda carry: carry[1].tempering_param < 1, temper, (key, start))
        return state.particles, state.weights

    return lambda seed: mixture.mode_weights(*jax.device_get(draw(jax.random.key(seed))), centers)


def tables(result: dict[str, Any]) -> dict[str, str]:
    speeds = []
    for walkers, row in result["speeds"].items():
        ours, theirs = [row["probzoo"], row["flagged"]], row["numpy"]["warm"]
        cells = (
            cell
            for r in ours
            for cell in (f"{r['warm']:.2f} ({r['cold']:.1f})", f"**{theirs / r['warm']:.1f}**")
        )
        speeds.append([walkers, f"{theirs:.2f}", *cells])
    rivals = [
        [name, f"{r['seconds']:.2f}", f"{r['modes']:.1f}", f"{r['error']:.4f}"]
        for name, r in result["rivals"].items()
    ]
    return {
        "samc.speed": markdown(
            [
                "Walkers",
                "NumPy, s",
                "probzoo, s (cold)",
                "Times faster",
                "With the flag, s (cold)",
                "Times faster",
            ],
            speeds,
        ),
        "samc.rivals": markdown(
            ["Sampler", "Seconds", "Modes found, of 20", "RMS error of a mode's weight"], rivals
        ),
    }
