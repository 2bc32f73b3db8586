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
)
from probzoo.inference.proposals import Proposal, shift
from probzoo.inference.resampling import systematic
from probzoo.inference.samc_posterior import SAMCPosterior
from probzoo.inference.targets import Target, from_log_density, from_numpyro

SWEEPS = 200
_BEST_ACCEPTANCE = 0.44  # of a random walk in one dimension
_WIDEST = 1e25


def descend(target: Target, key: PRNGKeyArray) -> tuple[Any, np.ndarray]:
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
        rate = jnp.where(sweep < 0.75 * SWEEPS, 1.0, 0.2)
        log_steps = log_steps.at[:, coordinate].add(rate * (info.is_accepted - _BEST_ACCEPTANCE))
        return (state._replace(position=state.position[0]), log_steps), None

    @jax.jit
    def run(starts: Array) -> tuple[SAMCState, Array]:
        state = metropolis(target.log_density, lambda key, x: (x, 0.0)).init(starts)
        return lax.scan(move, (state, jnp.zeros_like(starts)), jnp.arange(SWEEPS * dimensions))[0]

    state, log_steps = jax.device_get(run(target.starts))
    if (unbounded := np.median(log_steps, axis=0) > np.log(_WIDEST)).any():
        name = target.coordinates[unbounded.argmax()]
        raise InputError(
            f"The density does not fall off along {name}. Give it a proper prior, or rescale it."
        )
    return state, np.exp(log_steps)


BANDS = 24
# Low bands hold the mass, so they are visited more than the high ones, which only carry walkers across.
DESIRED = 1 / (3 + np.arange(BANDS))
DESIRED /= DESIRED.sum()
_ARCHIVE = 512
_LOWEST_BAND_MASS = 0.1
_LOST = 10.0  # in energy above the highest edge

Archive = Float[np.ndarray, "archive dimensions"]


class Tuning(NamedTuple):
    edges: Float[np.ndarray, "edges"]
    step_sizes: Float[np.ndarray, "dimensions"]  # within a mode
    flat: Archive  # earlier draws from the flattened target
    peaks: Archive  # and from the target itself

    @classmethod
    def first(
        cls,
        positions: np.ndarray,
        energies: np.ndarray,
        steps: np.ndarray,
        barrier: float,
        rng: np.random.Generator,
    ) -> Self:
        """From the walkers after their descent, less those that ended far above the best."""
        dimensions = positions.shape[1]
        near = energies < energies.min() + barrier + dimensions / 2
        step_sizes = np.median(steps[near], axis=0) / np.sqrt(dimensions)
        archive = rng.choice(positions[near], _ARCHIVE)
        return cls(_edges(energies[near], np.ones(near.sum()), barrier), step_sizes, archive, archive)

    def with_bands_for(self, energies: np.ndarray, weights: np.ndarray, barrier: float) -> Self:
        return self._replace(edges=_edges(energies, weights, barrier))

    def remembering(self, positions: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Self:
        """Renew half of each archive, so that a mode is not forgotten as soon as the walkers leave it."""
        half = _ARCHIVE // 2
        flat, peaks = (
            np.vstack([rng.permutation(old)[:half], rng.choice(positions, half, p=shares)])
            for old, shares in ((self.flat, None), (self.peaks, weights / weights.sum()))
        )
        return self._replace(flat=flat, peaks=peaks)

    def lost(self, energies: np.ndarray) -> np.ndarray:
        """Walkers in a basin so far up that they could never leave it, and would inflate the top band."""
        return energies > self.edges[-1] + _LOST

    def proposal(self) -> Proposal:
        """A random walk whose step is one of four symmetric kinds.

        Differences of earlier draws follow the target's correlations, and at full length lead from mode to
        mode (ter Braak and Vrugt, "Differential evolution Markov chain with snooker updater and fewer
        chains", 2008).
        """
        dimensions, spread = len(self.step_sizes), self.flat.std(0)

        def draw(key: PRNGKeyArray) -> Array:
            uniforms = jax.random.uniform(key, (4 + dimensions,))
            kind, size = uniforms[:2]
            first, second = (uniforms[2:4] * _ARCHIVE).astype(int)
            even = (2 * uniforms[4:] - 1) * 3**0.5  # of unit variance, and much cheaper than a normal
            local = self.step_sizes * 0.5 * 6**size * even
            far = spread * 0.3 * 30**size * even
            along = (self.flat[first] - self.flat[second]) * 0.1 * 12**size * dimensions**-0.5
            across = self.peaks[first] - self.peaks[second]
            return jnp.select([kind < 0.25, kind < 0.4, kind < 0.75], [local, far, along], across)

        return Proposal(draw, shift)


def with_gaps_filled(theta: np.ndarray, visited: np.ndarray) -> np.ndarray:
    """An empty band's theta falls without end, and would trap a walker. Give it its neighbours' value."""
    bands = np.arange(len(theta))
    return np.interp(bands, bands[visited], theta[visited]) - theta[visited].max()


def _edges(energies: np.ndarray, weights: np.ndarray, barrier: float) -> np.ndarray:
    levels = [_LOWEST_BAND_MASS, 1 - _LOWEST_BAND_MASS]
    low, high = np.quantile(energies, levels, weights=weights, method="inverted_cdf")
    return np.linspace(low, high + barrier, BANDS - 1)


PILOT_ROUNDS, LEARNING_ROUNDS, KEPT_ROUNDS = 10, 10, 30
ROUNDS = PILOT_ROUNDS + LEARNING_ROUNDS + KEPT_ROUNDS
_PLATEAU = 200.0


class Draws(NamedTuple):
    positions: Float[Any, "draws walkers dimensions"]
    energies: Float[Any, "draws walkers"]
    log_weights: Float[Any, "draws walkers"]


class Outcome(NamedTuple):
    draws: Draws
    tuning: Tuning
    theta: Float[np.ndarray, "bands"]
    visits: Float[np.ndarray, "walkers bands"]  # while draws were kept
    reached: np.ndarray  # the bands visited since they were fixed
    accepted: int  # while draws were kept
    nans: int


def run_stages(
    target: Target,
    keeps: int,
    thin: int,
    barrier: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Outcome:
    """Each round takes `keeps` draws from every walker, `thin` steps apart."""
    compiled = jax.jit(partial(_round, target, keeps, thin))
    descended, steps = descend(target, jax_key(rng))
    positions, energies, nans = descended.position.copy(), -descended.log_density, int(descended.nans.sum())
    tuning, theta = Tuning.first(positions, energies, steps, barrier, rng), np.zeros(BANDS)

    def advance(plateau: float, iteration: int = 0) -> tuple[Any, Draws, np.ndarray]:
        nonlocal positions, energies, nans
        given = jax_key(rng), tuning, positions, theta, plateau, iteration
        *arrays, thetas = checkpointed(lambda: jax.tree.leaves(compiled(*given)))
        state, draws = SAMCState._make(arrays[:-3]), Draws._make(arrays[-3:])
        positions, energies, nans = state.position.copy(), -state.log_density, nans + int(state.nans.sum())
        tick()
        return state, draws, thetas

    reached, averages = np.zeros(BANDS, bool), []
    for number in range(PILOT_ROUNDS + LEARNING_ROUNDS):
        if (lost := tuning.lost(energies)).any():
            positions[lost] = rng.choice(tuning.peaks[-len(positions) :], lost.sum())
        state, draws, thetas = advance(_PLATEAU, max(number - PILOT_ROUNDS, 0) * keeps * thin)
        reached = (reached & (number > PILOT_ROUNDS)) | state.visits.any(0)
        theta = with_gaps_filled(state.theta, reached)
        averages.append(thetas.mean(0))
        late = Draws(*(array[keeps // 2 :].reshape(-1, *array.shape[2:]) for array in draws))
        weights = np.exp(late.log_weights - late.log_weights.max())
        tuning = tuning.remembering(late.positions, weights, rng)
        if number < PILOT_ROUNDS:
            tuning = tuning.with_bands_for(late.energies, weights, barrier)

    theta = with_gaps_filled(np.mean(averages[-LEARNING_ROUNDS // 2 :], axis=0), reached)
    states, kept, _ = zip(*(advance(0.0) for _ in range(KEPT_ROUNDS)), strict=True)
    visits = np.sum([state.visits for state in states], axis=0)
    accepted = sum(int(state.accepted.sum()) for state in states)
    draws = Draws._make(map(np.concatenate, zip(*kept, strict=True)))
    return Outcome(draws, tuning, theta, visits, reached | visits.any(0), accepted, nans)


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
) -> tuple[SAMCState, Draws, Float[Array, "keeps bands"]]:
    gain = partial(decaying_gain, plateau)
    sampler = pop_samc(
        target.log_density, tuning.proposal(), energy_bands(tuning.edges), gain=gain, desired=DESIRED
    )

    def keep(state: SAMCState, _: None) -> tuple[SAMCState, tuple[Draws, Array]]:
        state = sampler.run(key, state, thin)
        # Divided by the total mass, so that weights under different thetas can be compared.
        log_mass = jax.nn.logsumexp(state.theta, b=jnp.array(DESIRED))
        return state, (
            Draws(state.position, -state.log_density, state.theta[state.region] - log_mass),
            state.theta,
        )

    state, (draws, thetas) = lax.scan(
        keep, sampler.init(positions)._replace(theta=theta, iteration=iteration), length=keeps
    )
    return state, draws, thetas


def band_table(outcome: Outcome) -> pd.DataFrame:
    """P_i = sum_w m_wi / sum_w m_w, where m_wi = visits_wi exp(theta_i) and m_w = sum_i m_wi.

    The walkers w are independent, so the error of this ratio follows from the spread of m_wi - P_i m_w.
    """
    masses = outcome.visits * np.exp(outcome.theta - outcome.theta[outcome.visits.any(0)].max())
    masses /= masses.sum()
    probabilities = masses.sum(0)
    residuals = masses - probabilities * masses.sum(1, keepdims=True)
    desired = DESIRED * outcome.reached
    columns = {
        "lower": np.append(-np.inf, outcome.tuning.edges),
        "upper": np.append(outcome.tuning.edges, np.inf),
        "probability": probabilities,
        "mcse": residuals.std(0, ddof=1) * np.sqrt(len(masses)),
        "frequency": outcome.visits.sum(0) / outcome.visits.sum(),
        "desired": desired / desired.sum(),
    }
    return pd.DataFrame(columns, pd.Index(np.arange(len(desired)), name="band"))


def resampled(
    weighted: dict[str, np.ndarray], weights: np.ndarray, count: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Within each chain."""
    chosen = np.array([systematic(row, count, rng) for row in weights])
    return {name: array[np.arange(len(weights))[:, None], chosen] for name, array in weighted.items()}


_WALKERS_PER_CHAIN = 8
_LEAST_STEPS = 10 * ROUNDS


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
        barrier: How far above the target's usual energies the walkers are made to climb.
        seed: The same seed gives the same result.
        progress: Whether to show a progress bar. By default, long runs do in a terminal or notebook.
        device, checkpoint: How it runs, as docs/devices.md describes. The walkers share one device.
    """
    draws, chains = draws_and_chains(draws, chains, 128)
    walkers, barrier = chains * _WALKERS_PER_CHAIN, number_between("barrier", barrier, 0)
    steps = whole_number("evaluations", evaluations, _LEAST_STEPS * walkers) / walkers / ROUNDS
    keeps, rng = min(max(math.ceil(draws / KEPT_ROUNDS), 10), int(steps)), generator(seed)
    thin = round(steps / keeps)
    with (
        running(device, "float64", None, "its energies may be large"),
        progress_bar("Sampling", ROUNDS, progress) as bar,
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
            outcome = run_stages(flat, keeps, thin, barrier, rng, bar.update)
        # Walker after walker, so that ArviZ sees both a walker's slow steps and walkers that disagree.
        positions, _, log_weights = (a.swapaxes(0, 1).reshape(-1, *a.shape[2:]) for a in outcome.draws)
        weighted = {
            name: np.array(a).reshape(chains, -1, *a.shape[1:]) for name, a in variables(positions).items()
        }
    weights = np.exp(log_weights - log_weights.max()).reshape(chains, -1)
    plain = resampled(weighted, weights, draws, rng)
    bands = band_table(outcome)
    problem = histogram_problem(bands["frequency"].to_numpy(), bands["desired"].to_numpy(), "band")
    problem = problem or mixing_problem(plain, "Raise evaluations.")
    notes = [problem] if problem else []
    if outcome.nans:
        notes.append(
            f"The log density was NaN or plus infinity at {outcome.nans:,} proposals, which were rejected."
        )
    return SAMCPosterior(
        draws=plain,
        weighted_draws=weighted,
        weights=weights / weights.sum(),
        step_sizes=dict(zip(flat.coordinates, outcome.tuning.step_sizes.tolist(), strict=True)),
        evaluations=walkers * (ROUNDS * (keeps * thin + 1) + SWEEPS * len(flat.coordinates) + 1),
        acceptance_rate=outcome.accepted / (walkers * KEPT_ROUNDS * keeps * thin),
        nan_proposals=outcome.nans,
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
