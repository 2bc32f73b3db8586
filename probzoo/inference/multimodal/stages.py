"""The course of a run: place the bands, learn theta, then hold it fixed and keep draws.

With theta fixed the walkers are independent, so their spread gives honest errors, and their histogram over
the bands is a real test: while theta still moves, it forces any histogram flat.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from probzoo.core.checks import jax_key
from probzoo.core.running.checkpoints import checkpointed
from probzoo.inference.multimodal.descent import descend
from probzoo.inference.multimodal.target import Target
from probzoo.inference.multimodal.tuning import BANDS, DESIRED, Tuning, with_gaps_filled
from probzoo.inference.partitions import energy_bands
from probzoo.inference.population import SAMCState, decaying_gain, pop_samc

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
