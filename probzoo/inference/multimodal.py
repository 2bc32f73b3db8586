"""Pop-SAMC on a continuous target, with all of its settings found by a pilot run.

A run descends to the nearest modes, places the energy bands, learns theta, then holds it fixed and keeps
draws. The walkers are then independent, so their spread gives honest errors.
"""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from probzoo.core.checks import generator, jax_key, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.core.posterior import check_kept, draws_and_chains, mixing_problem
from probzoo.core.progress import progress_bar
from probzoo.core.running.checkpoints import Checkpoint, checkpointed, resuming
from probzoo.core.running.options import running
from probzoo.inference.population import (
    SAMCState,
    decaying_gain,
    energy_bands,
    histogram_problem,
    metropolis,
    pop_samc,
    run_thinned,
)
from probzoo.inference.proposals import Proposal, shift
from probzoo.inference.resampling import ratio_estimate, systematic
from probzoo.inference.samc_posterior import SAMCPosterior
from probzoo.inference.targets import Target, from_log_density, from_numpyro

# The lengths and counts are judgements, which trade time spent on tuning against draws that are kept.
_SWEEPS = 200  # of the descent
_PILOT_ROUNDS, _LEARNING_ROUNDS, _KEPT_ROUNDS = 10, 10, 30
_ROUNDS = _PILOT_ROUNDS + _LEARNING_ROUNDS + _KEPT_ROUNDS
_LEAST_STEPS = 10 * _ROUNDS
_WALKERS_PER_CHAIN = 8
_PLATEAU = 200.0  # T0 of the gain: a longer one corrects a poor theta sooner, and leaves more noise in it
_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension (Gelman, Roberts and Gilks, 1996)
_IMPROPER_STEP = 1e25  # past any plausible unit, and well short of the e^90 that a flat density leads to
_BANDS = 24  # each spans about one unit of energy at the default barrier
# Low bands hold the mass, so they are visited more than the high ones, which only carry walkers across.
_DESIRED = 1 / (3 + np.arange(_BANDS))
_DESIRED /= _DESIRED.sum()
_LOWEST_BAND_MASS = 0.1  # enough for the pilot's draws to place its edge
_TRAPPED = 10.0  # in energy above the highest edge, where the density is 22,000 times lower
_ARCHIVE = 512  # more draws would hold lighter modes, and cost memory in each dimension


def _descend(target: Target, key: PRNGKeyArray) -> tuple[Any, np.ndarray]:
    """Metropolis on one coordinate at a time. Give the walkers, and each one's step in each coordinate.

    log step += rate * (accepted - 0.44), so any scale is reached within some tens of sweeps.
    """
    dimensions = target.starts.shape[1]

    def move(carry: tuple[SAMCState, Array], number: Array) -> tuple[tuple[SAMCState, Array], None]:
        (state, log_steps), (sweep, coordinate) = carry, divmod(number, dimensions)

        def apply(normal: Array, walker: tuple[Array, Array]) -> tuple[tuple[Array, Array], float]:
            position, step = walker
            return (position.at[coordinate].add(step * normal), step), 0.0

        sampler = metropolis(lambda walker: target.log_density(walker[0]), Proposal(jax.random.normal, apply))
        state = state._replace(position=(state.position, jnp.exp(log_steps[:, coordinate])))
        state, info = sampler.step(jax.random.fold_in(key, number), state)
        rate = jnp.where(sweep < 0.75 * _SWEEPS, 1.0, 0.2)  # lower at the end, to leave less noise
        log_steps = log_steps.at[:, coordinate].add(rate * (info.is_accepted - _BEST_ACCEPTANCE))
        return (state._replace(position=state.position[0]), log_steps), None

    @jax.jit
    def run(starts: Array) -> tuple[SAMCState, Array]:
        state = metropolis(target.log_density, lambda key, x: (x, 0.0)).init(starts)
        return lax.scan(move, (state, jnp.zeros_like(starts)), jnp.arange(_SWEEPS * dimensions))[0]

    state, log_steps = jax.device_get(run(target.starts))
    if (unbounded := np.median(log_steps, axis=0) > np.log(_IMPROPER_STEP)).any():
        name = target.coordinates[unbounded.argmax()]
        raise InputError(
            f"The density does not fall off along {name}. Give it a proper prior, or rescale it."
        )
    return state, np.exp(log_steps)


class Tuning(NamedTuple):
    edges: Float[np.ndarray, "edges"]
    step_sizes: Float[np.ndarray, "dimensions"]  # within a mode
    flat_draws: Float[np.ndarray, "archive dimensions"]  # from the flattened target
    target_draws: Float[np.ndarray, "archive dimensions"]  # and from the target itself

    @classmethod
    def first(cls, descended: SAMCState, steps: np.ndarray, barrier: float, rng: np.random.Generator) -> Self:
        """From the walkers after their descent, less those that ended far above the best."""
        positions, energies = descended.position, -np.asarray(descended.log_density)
        dimensions = positions.shape[1]
        near = energies < energies.min() + barrier + dimensions / 2
        step_sizes = np.median(steps[near], axis=0) / np.sqrt(dimensions)
        archive = rng.choice(positions[near], _ARCHIVE)
        return cls(_edges(energies[near], np.ones(near.sum()), barrier), step_sizes, archive, archive)

    def with_draws(self, positions: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """Renew half of each archive, so that a mode is not forgotten as soon as the walkers leave it."""
        half = _ARCHIVE // 2
        flat_draws, target_draws = (
            np.vstack([rng.permutation(old)[:half], rng.choice(positions, half, p=shares)])
            for old, shares in ((self.flat_draws, None), (self.target_draws, weights / weights.sum()))
        )
        return self._replace(flat_draws=flat_draws, target_draws=target_draws)

    def proposal(self) -> Proposal:
        """A random walk whose step is one of four symmetric kinds.

        Differences of earlier draws follow the target's correlations, and at full length lead from mode to
        mode (ter Braak and Vrugt, "Differential evolution Markov chain with snooker updater and fewer
        chains", 2008). The shares and the log-uniform lengths are judgements: each kind spans about an order
        of magnitude, since the pilot knows the scales only roughly.
        """
        dimensions, sd = len(self.step_sizes), self.flat_draws.std(0)

        def draw(key: PRNGKeyArray) -> Array:
            uniforms = jax.random.uniform(key, (4 + dimensions,))
            kind, size = uniforms[:2]
            first, second = (uniforms[2:4] * _ARCHIVE).astype(int)
            even = (2 * uniforms[4:] - 1) * 3**0.5  # of unit variance, and much cheaper than a normal
            local = self.step_sizes * 0.5 * 6**size * even
            far = sd * 0.3 * 30**size * even
            along = (self.flat_draws[first] - self.flat_draws[second]) * 0.1 * 12**size * dimensions**-0.5
            across = self.target_draws[first] - self.target_draws[second]
            return jnp.select([kind < 0.25, kind < 0.4, kind < 0.75], [local, far, along], across)

        return Proposal(draw, shift)


def _with_gaps_filled(theta: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """An empty band's theta falls without end, and would trap a walker. Give it its neighbours' value."""
    bands = np.arange(len(theta))
    return np.interp(bands, bands[visited], theta[visited]) - theta[visited].max()


def _edges(energies: np.ndarray, weights: np.ndarray, barrier: float) -> np.ndarray:
    levels = [_LOWEST_BAND_MASS, 1 - _LOWEST_BAND_MASS]
    low, high = np.quantile(energies, levels, weights=weights, method="inverted_cdf")
    return np.linspace(low, high + barrier, _BANDS - 1)


class Draws(NamedTuple):
    positions: Float[Any, "draws walkers dimensions"]
    energies: Float[Any, "draws walkers"]
    log_weights: Float[Any, "draws walkers"]


class Outcome(NamedTuple):
    draws: Draws
    step_sizes: Float[np.ndarray, "dimensions"]
    bands: pd.DataFrame
    accepted: int  # while draws were kept
    nans: int


def _run_stages(
    target: Target,
    keeps: int,
    thin: int,
    barrier: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Outcome:
    """Each round takes `keeps` draws from every walker, `thin` steps apart."""
    compiled = jax.jit(partial(_round, target, keeps, thin))
    state, steps = _descend(target, jax_key(rng))
    tuning, theta, nans = Tuning.first(state, steps, barrier, rng), np.zeros(_BANDS), state.nans.sum()

    def advance(
        positions: np.ndarray, plateau: float = 0.0, iteration: int = 0
    ) -> tuple[Any, Draws, np.ndarray]:
        given = jax_key(rng), tuning, positions, theta, plateau, iteration
        *arrays, thetas = checkpointed(partial(compiled, *given))
        tick()
        return SAMCState._make(arrays[:-3]), Draws._make(arrays[-3:]), thetas

    reached, averages = np.zeros(_BANDS, bool), []  # the bands visited since they were fixed, and mean thetas
    for number in range(-_PILOT_ROUNDS, _LEARNING_ROUNDS):
        positions = np.array(state.position)
        # A walker in a basin so far up could never leave it, and would inflate the top band.
        if (trapped := -state.log_density > tuning.edges[-1] + _TRAPPED).any():
            positions[trapped] = rng.choice(tuning.target_draws[-len(positions) :], trapped.sum())
        state, draws, thetas = advance(positions, _PLATEAU, max(number, 0) * keeps * thin)
        reached, nans = (reached & (number > 0)) | state.visits.any(0), nans + state.nans.sum()
        theta = _with_gaps_filled(state.theta, reached)
        averages.append(thetas.mean(0))
        late = Draws(*(array[keeps // 2 :].reshape(-1, *array.shape[2:]) for array in draws))
        weights = np.exp(late.log_weights - late.log_weights.max())
        tuning = tuning.with_draws(late.positions, weights, rng)
        if number < 0:
            tuning = tuning._replace(edges=_edges(late.energies, weights, barrier))

    theta = _with_gaps_filled(np.mean(averages[-_LEARNING_ROUNDS // 2 :], axis=0), reached)
    kept, visits, accepted = list[Draws](), np.zeros_like(state.visits), 0
    while len(kept) < _KEPT_ROUNDS:
        state, draws, _ = advance(state.position)
        kept.append(draws)
        visits, accepted, nans = (
            visits + state.visits,
            accepted + state.accepted.sum(),
            nans + state.nans.sum(),
        )
    draws = Draws._make(map(np.concatenate, zip(*kept, strict=True)))
    bands = _band_table(tuning.edges, theta, visits, reached | visits.any(0))
    return Outcome(draws, tuning.step_sizes, bands, int(accepted), int(nans))


def _round(
    target: Target,
    keeps: int,
    thin: int,
    key: PRNGKeyArray,
    tuning: Tuning,
    positions: Float[Array, "walkers dimensions"],
    theta: Float[Array, "bands"],
    plateau: Float[Array, ""],
    iteration: Array,
) -> list[Array]:
    """The fields of the last state, those of `Draws`, and theta at each draw."""
    bands, gain = energy_bands(tuning.edges), partial(decaying_gain, plateau)
    sampler = pop_samc(target.log_density, tuning.proposal(), bands, gain=gain, desired=_DESIRED)
    state, kept = run_thinned(sampler, key, positions, theta, iteration, keeps, thin)
    # Divided by the total mass, so that weights under different thetas can be compared.
    log_masses = jax.nn.logsumexp(kept.theta, 1, jnp.array(_DESIRED), keepdims=True)
    log_weights = jnp.take_along_axis(kept.theta, kept.region, 1) - log_masses
    return [*state, kept.position, -kept.log_density, log_weights, kept.theta]


def _band_table(
    edges: np.ndarray, theta: np.ndarray, visits: np.ndarray, reached: np.ndarray
) -> pd.DataFrame:
    """Walker w puts a mass in proportion to visits_wi exp(theta_i) on band i."""
    masses = visits * np.exp(theta - theta[visits.any(0)].max())
    masses /= masses.sum()
    probabilities, errors = ratio_estimate(masses, masses.sum(1))
    columns = {
        "lower": np.append(-np.inf, edges),
        "upper": np.append(edges, np.inf),
        "probability": probabilities,
        "mcse": errors,
        "frequency": visits.sum(0) / visits.sum(),
        "desired": _DESIRED * reached / (_DESIRED @ reached),
    }
    return pd.DataFrame(columns, pd.Index(np.arange(_BANDS), name="band"))


def run_pop_samc(
    target: Callable[..., Any],
    initial: Any = None,
    *,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    evaluations: int = 2_000_000,
    draws: int = 1000,
    chains: int = 4,
    barrier: float = 20.0,
    seed: int = 0,
    progress: bool | None = None,
    device: Any = None,
    checkpoint: Checkpoint = None,
) -> SAMCPosterior:
    """Sample a continuous target that may have many modes. It needs no gradients and no tuning.

    Args:
        target: A NumPyro model, or with `initial` a log density written in JAX.
        initial: A point at which the log density is finite: an array, or a dict or other pytree of them.
        args, kwargs: For `target`. A log density gets them after the position.
        evaluations: About how often to evaluate the density, of which 40% go to tuning.
        draws: Resampled draws on each chain.
        chains: Groups of eight walkers.
        barrier: How far above the target's usual energies the walkers are made to go.
        seed, progress: The same seed gives the same result. By default, long runs show a progress bar.
        device, checkpoint: How it runs, as docs/devices.md describes. The walkers share one device.

    Returns:
        Resampled and weighted draws, with each energy band's probability.
    """
    draws, chains = draws_and_chains(draws, chains, 128)
    walkers, barrier = chains * _WALKERS_PER_CHAIN, number_between("barrier", barrier, 0)
    steps = whole_number("evaluations", evaluations, _LEAST_STEPS * walkers) / walkers / _ROUNDS
    keeps, rng = min(max(math.ceil(draws / _KEPT_ROUNDS), 10), int(steps)), generator(seed)
    thin = round(steps / keeps)
    with (
        running(device, "float64", None, "its energies may be large"),
        progress_bar("Sampling", _ROUNDS, progress) as bar,
    ):
        flat = _as_target(target, initial, tuple(args), dict(kwargs or {}), walkers, rng)
        variables = jax.jit(jax.vmap(flat.variables))
        values = sum(leaf.size for leaf in jax.eval_shape(variables, flat.starts).values())
        check_kept(draws, chains, values // chains)
        # A function cannot be compared with the last run's, but its values can, to the digits that last.
        energies = (
            None if checkpoint is None else jax.lax.map(flat.log_density, flat.starts).astype("float32")
        )
        with resuming(checkpoint, energies, flat.starts, keeps, thin, barrier, seed):
            kept, step_sizes, bands, accepted, nans = _run_stages(flat, keeps, thin, barrier, rng, bar.update)
        # Walker after walker, so that ArviZ sees both a walker's slow steps and walkers that disagree.
        positions, _, log_weights = (a.swapaxes(0, 1).reshape(-1, *a.shape[2:]) for a in kept)
        weighted = {
            name: np.array(a).reshape(chains, -1, *a.shape[1:]) for name, a in variables(positions).items()
        }
    weights = np.exp(log_weights - log_weights.max()).reshape(chains, -1)
    chosen = np.array([systematic(row, draws, rng) for row in weights])
    plain = {name: array[np.arange(chains)[:, None], chosen] for name, array in weighted.items()}
    problem = histogram_problem(bands["frequency"].to_numpy(), bands["desired"].to_numpy(), "band")
    problem = problem or mixing_problem(plain, "Raise evaluations.")
    notes = [problem] if problem else []
    if nans:
        notes.append(f"The log density was NaN or plus infinity at {nans:,} proposals, which were rejected.")
    return SAMCPosterior(
        draws=plain,
        weighted_draws=weighted,
        weights=weights / weights.sum(),
        step_sizes=dict(zip(flat.coordinates, step_sizes.tolist(), strict=True)),
        evaluations=walkers * (_ROUNDS * (keeps * thin + 1) + _SWEEPS * len(flat.coordinates) + 1),
        acceptance_rate=accepted / (walkers * _KEPT_ROUNDS * keeps * thin),
        nan_proposals=nans,
        converged=problem is None,
        notes=tuple(notes),
        _bands=bands,
    )._announced()


def _as_target(
    target: Any, initial: Any, args: tuple, kwargs: dict[str, Any], walkers: int, rng: np.random.Generator
) -> Target:
    if not callable(target):
        raise InputError(f"target must be a log density or a NumPyro model, not {target!r:.40}.")
    if initial is not None:
        return from_log_density(lambda position: target(position, *args, **kwargs), initial, walkers, rng)
    try:
        inspect.signature(target).bind(*args, **kwargs)
    except TypeError as error:
        raise InputError(
            f"Cannot call target: {error}. Give initial for a log density, or args for a model."
        ) from None
    return from_numpyro(partial(target, *args, **kwargs), walkers, jax_key(rng))
