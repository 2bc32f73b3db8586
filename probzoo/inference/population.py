"""Stochastic approximation Monte Carlo, on one walker or on a population.

Wu, "Population SAMC, ChIP-chip Data Analysis and Beyond", 2010, chapter 2. BlackJAX has no SAMC.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree

from probzoo.core.checks import float_array, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.inference.proposals import ONE_POINT_CROSSOVER, Proposal, as_proposal

LogDensity = Callable[[PyTree], Any]
Move = Proposal | Callable[[PRNGKeyArray, PyTree], tuple[PyTree, Any]]
Gain = float | Callable[[Array], Any]

_BLOCK_VALUES = 1 << 15  # random numbers drawn ahead, in 256 kB; fewer would cost more for each step
_UNEVEN = 2.0  # the factor by which a region's visits may miss their share; less would reject good runs


class Partition(NamedTuple):
    """`region_of(position, log_density)` numbers the regions from 0 to `size` - 1.

    Attributes:
        size: How many regions there are.
        region_of: A move to any other number is rejected, which restricts the target to those regions.

    Example:
        >>> pz.inference.Partition(2, lambda x, log_density: x % 2).region_of(7, 0.0)
        1
    """

    size: int
    region_of: Callable[[PyTree, Array], Any]


def energy_bands(edges: Any) -> Partition:
    """Region i holds edges[i - 1] <= -log density < edges[i]. The first and the last are open-ended.

    Args:
        edges: Increasing energies.

    Returns:
        A `Partition` with one more region than there are edges.
    """
    if not isinstance(edges, Tracer):
        edges = float_array("edges", edges)
        if edges.ndim != 1 or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
            raise InputError("edges must be a list of increasing numbers.")
    return Partition(len(edges) + 1, lambda _, log_density: jnp.sum(-log_density >= jnp.array(edges)))


class SAMCState(NamedTuple):
    position: PyTree  # each array has the walkers on its first axis
    log_density: Float[Array, "walkers"]
    region: Int[Array, "walkers"]
    theta: Float[Array, "regions"]  # a draw in region i has the importance weight exp(theta_i)
    visits: Int[Array, "walkers regions"]
    iteration: Int[Array, ""]
    accepted: Int[Array, "walkers"]  # proposals so far
    nans: Int[Array, "walkers"]  # proposals so far whose log density was NaN or plus infinity


class SAMCInfo(NamedTuple):
    is_accepted: Bool[Array, "walkers"]
    is_nan: Bool[Array, "walkers"]


class _Carry(NamedTuple):
    """The part of the state on which the next step depends."""

    position: PyTree
    log_density: Float[Array, "walkers"]
    region: Int[Array, "walkers"]
    theta: Float[Array, "regions"]


class _Noise(NamedTuple):
    moves: Any
    log_uniforms: Float[Array, "walkers"]
    pairs: Int[Array, "pairs 2"] | None
    crossings: Any


@dataclass(frozen=True, eq=False)
class SAMCSampler:
    """Pure functions of a key and a state. Each works under `jit`, `scan` and `vmap`.

    Example:
        >>> import jax
        >>> from probzoo.inference import energy_bands, pop_samc, random_walk
        >>> sampler = pop_samc(lambda x: -(x**2) / 2, random_walk(2.0), energy_bands([0.5]))
        >>> state = sampler.run(jax.random.key(0), sampler.init(np.zeros(8)), 20_000)
        >>> print(f"P(|x| < 1) = {sampler.probabilities(state)[0]:.1f}")
        P(|x| < 1) = 0.7
    """

    _log_density: LogDensity
    _proposal: Proposal
    _partition: Partition
    _gain: Callable[[Array], Any] | None  # None is plain Metropolis
    _desired: Any
    _crossover_rate: float = 0.0
    _crossover: Proposal = ONE_POINT_CROSSOVER
    _single: bool = False

    def init(self, position: PyTree, rng_key: PRNGKeyArray | None = None) -> SAMCState:
        """Start the walkers. One that starts where the target has no mass takes its first move into it.

        Args:
            position: A pytree, with the walkers on the first axis of each array. For `samc`, one position.
            rng_key: Unused; BlackJAX's samplers take it.

        Returns:
            A state in which theta and all counts are zero.
        """
        position = jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x)), position)
        if self._single:
            position = jax.tree.map(lambda x: x[None], position)
        counts = {leaf.shape[:1] for leaf in jax.tree.leaves(position)}
        if len(counts) != 1 or counts & {(), (0,)}:
            raise InputError("Each array in position must have the same walkers along its first axis.")
        log_density, region, _ = self._evaluate(position)
        size, zeros = self._partition.size, jnp.zeros(len(region), int)
        theta, visits = jnp.zeros(size, log_density.dtype), jnp.zeros((len(region), size), int)
        return SAMCState(position, log_density, region, theta, visits, jnp.zeros((), int), zeros, zeros)

    def step(self, key: PRNGKeyArray, state: SAMCState) -> tuple[SAMCState, SAMCInfo]:
        """Move each walker under density / exp(theta); then theta += gain * (share of walkers - desired).

        Args:
            key, state: A new JAX key, and the latest state.

        Returns:
            The next state, and each walker's `is_accepted` and `is_nan`.
        """
        new = self._block(state, key[None])
        return new, SAMCInfo(new.accepted > state.accepted, new.nans > state.nans)

    def run(self, key: PRNGKeyArray, state: SAMCState, steps: int) -> SAMCState:
        """Take many steps in constant memory, faster than a scan over `step`.

        Args:
            key: Step t has the key `fold_in(key, t)`, counting from the state's `iteration`. So a run that
                is cut into pieces gives the same result, and needs no new key.
            state, steps: The latest state, and how many steps to take from it.

        Returns:
            The last state.
        """
        steps = whole_number("steps", steps, 1)
        draw = partial(self._draw, walkers=len(state.region))
        values = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(draw, key[None])))
        most = max(_BLOCK_VALUES // values, 1)
        # Even blocks leave no remainder, whose loop would be compiled a second time.
        length = next((n for n in range(min(most, steps), most // 8, -1) if steps % n == 0), min(most, steps))

        def block(state: SAMCState, length: int) -> SAMCState:
            numbers = state.iteration + jnp.arange(length)
            return self._block(state, jax.vmap(partial(jax.random.fold_in, key))(numbers))

        state = lax.fori_loop(0, steps // length, lambda _, state: block(state, length), state)
        return block(state, steps % length) if steps % length else state

    def probabilities(self, state: SAMCState) -> Float[Array, "regions"]:
        """Each region's probability, in proportion to (desired_i + nu) exp(theta_i).

        Args:
            state: That at the end of a run.

        Returns:
            Zero for the regions never visited, whose desired frequency nu shares out. For `metropolis`,
            the shares of the visits.
        """
        visits = state.visits.sum(0, dtype=state.theta.dtype)
        if self._gain is None:
            return visits / visits.sum()
        seen = visits > 0
        nu = jnp.where(seen, 0, self._desired).sum() / seen.sum()
        return jax.nn.softmax(state.theta + jnp.log(self._desired + nu), where=seen)

    def _evaluate(self, position: PyTree) -> tuple[Array, Array, Array]:
        """Each walker's log density and region, and whether the density was NaN."""
        log_density = jax.vmap(self._log_density)(position)
        if jnp.ndim(log_density) != 1:
            raise InputError(f"log_density must give one number, not shape {jnp.shape(log_density)[1:]}.")
        log_density = log_density.astype(jnp.result_type(log_density, float))
        region = jax.vmap(self._partition.region_of)(position, log_density).astype(int)
        usable, inside = log_density < jnp.inf, (region >= 0) & (region < self._partition.size)
        return jnp.where(usable & inside, log_density, -jnp.inf), jnp.where(inside, region, 0), ~usable

    def _draw(self, keys: Any, walkers: int) -> _Noise:
        """The noise of one step for each key."""

        def drawn(draw: Callable[[PRNGKeyArray], Any], first: int, count: int) -> Any:
            # One flat batch is several times quicker, to compile and to run, than a batch of batches.
            numbers = first + jnp.tile(jnp.arange(count), len(keys))
            flat = jax.vmap(lambda key, n: draw(jax.random.fold_in(key, n)))(
                jnp.repeat(keys, count, 0), numbers
            )
            return jax.tree.map(lambda x: x.reshape(len(keys), count, *x.shape[1:]), flat)

        moves = drawn(self._proposal.draw, 0, walkers)
        log_uniforms = jnp.log(drawn(jax.random.uniform, walkers, walkers))
        if not self._crossover_rate:
            return _Noise(moves, log_uniforms, None, None)
        count = max(round(walkers * self._crossover_rate / 2), 1)
        if 2 * count >= walkers:
            raise InputError(f"crossover_rate leaves none of {walkers} walker(s) to make an ordinary move.")
        pairs = (
            drawn(jax.random.uniform, 2 * walkers, walkers).argsort()[:, : 2 * count].reshape(-1, count, 2)
        )
        shared = jax.vmap(lambda row, pairs: row.at[pairs[:, 1]].set(row[pairs[:, 0]]))(log_uniforms, pairs)
        return _Noise(moves, shared, pairs, drawn(self._crossover.draw, 3 * walkers, count))

    def _block(self, state: SAMCState, keys: Any) -> SAMCState:
        """A step for each key. Each operation in the loop has a fixed cost, so the counting is outside."""
        numbers, walkers = state.iteration + 1 + jnp.arange(len(keys)), jnp.arange(len(state.region))
        gains = None if self._gain is None else jax.vmap(self._gain)(numbers).astype(state.theta.dtype)
        carry, events = lax.scan(self._advance, _Carry(*state[:4]), (self._draw(keys, len(walkers)), gains))
        visits = state.visits.at[walkers, events >> 2].add(1, mode="drop")
        accepted, nans = state.accepted + (events & 1).sum(0), state.nans + (events >> 1 & 1).sum(0)
        return SAMCState(*carry, visits, numbers[-1], accepted, nans)

    def _advance(self, state: _Carry, inputs: tuple[_Noise, Array | None]) -> tuple[_Carry, Array]:
        """Also give each walker's event: 4 * its region + 2 if the proposal was NaN + 1 if accepted."""
        noise, gain = inputs
        proposed, log_ratio = jax.vmap(self._proposal.apply)(noise.moves, state.position)
        if (pairs := noise.pairs) is not None:
            parents = jax.tree.map(lambda x: x[pairs], state.position)
            children, pair_log_ratio = jax.vmap(self._crossover.apply)(noise.crossings, parents)
            proposed = jax.tree.map(lambda x, child: x.at[pairs].set(child), proposed, children)
        log_density, region, is_nan = self._evaluate(proposed)
        rise = log_density - state.log_density - state.theta[region] + state.theta[state.region]
        log_odds = rise + log_ratio
        if pairs is not None:  # a pair moves together or not at all
            log_odds = log_odds.at[pairs].set((rise[pairs].sum(1) + pair_log_ratio)[:, None])
        is_accepted = noise.log_uniforms < log_odds

        def choose(new: Array, old: Array) -> Array:
            return jnp.where(is_accepted.reshape(-1, *[1] * (old.ndim - 1)), new, old).astype(old.dtype)

        position, log_density, region = jax.tree.map(choose, (proposed, log_density, region), state[:3])
        theta = state.theta
        visited = jnp.where(log_density > -jnp.inf, region, len(theta))
        if gain is not None:
            shares = (visited[:, None] == jnp.arange(len(theta))).mean(0, dtype=theta.dtype)
            theta += (gain * (shares - self._desired)).astype(theta.dtype)
        return _Carry(position, log_density, region, theta), 4 * visited + 2 * is_nan + is_accepted


def pop_samc(
    log_density: LogDensity,
    proposal: Move,
    partition: Partition,
    *,
    gain: Gain = 100,
    desired: Any = None,
    crossover_rate: float = 0.0,
    crossover: Move = ONE_POINT_CROSSOVER,
) -> SAMCSampler:
    """Walkers that learn together to visit each region of `partition` equally often.

    Args:
        log_density: Of one position, up to a constant. NaN rejects the proposal, and is counted.
        proposal: A `Proposal`, or a function from (key, x) to y and log q(x | y) - log q(y | x).
        partition: A `Partition`, such as `energy_bands`.
        gain: T0 in the schedule T0 / max(T0, t), or a function of t that does not increase.
        desired: How often to visit each region, if not equally.
        crossover_rate: The share of walkers that, at each step, cross over in pairs and make no other move.
        crossover: A proposal on two stacked positions. By default they swap all beyond a random cut.

    Returns:
        A sampler, with `init`, `step`, `run` and `probabilities`.
    """
    rate = crossover_rate and number_between("crossover_rate, unless 0,", crossover_rate, 0, 1)
    schedule = gain if callable(gain) else partial(decaying_gain, number_between("gain", gain, 0))
    frequencies = _frequencies(desired, partition)
    return SAMCSampler(
        log_density, as_proposal(proposal), partition, schedule, frequencies, rate, as_proposal(crossover)
    )


def samc(
    log_density: LogDensity, proposal: Move, partition: Partition, *, gain: Gain = 100, desired: Any = None
) -> SAMCSampler:
    """`pop_samc` with one walker: `init` takes one position, and the state holds a population of one.

    Args:
        log_density, proposal, partition, gain, desired: As for `pop_samc`.

    Returns:
        A sampler like that of `pop_samc`.
    """
    return replace(pop_samc(log_density, proposal, partition, gain=gain, desired=desired), _single=True)


def metropolis(log_density: LogDensity, proposal: Move, partition: Partition | None = None) -> SAMCSampler:
    """Independent walkers under plain Metropolis-Hastings, or reversible jump. `partition` counts visits.

    Args:
        log_density, proposal, partition: As for `pop_samc`. By default there is one region.

    Returns:
        A sampler like that of `pop_samc`, whose theta stays zero.
    """
    return replace(pop_samc(log_density, proposal, partition or Partition(1, lambda *_: 0)), _gain=None)


def decaying_gain(plateau: Any, iteration: Array) -> Array:
    """T0 / max(T0, t)."""
    return plateau / jnp.maximum(plateau, iteration)


def run_thinned(
    sampler: SAMCSampler,
    key: PRNGKeyArray,
    position: PyTree,
    theta: Array,
    iteration: Array,
    keeps: int,
    thin: int,
) -> tuple[SAMCState, SAMCState]:
    """The last state, and `keeps` stacked states `thin` steps apart. Compiling drops the fields not used."""
    start = sampler.init(position)._replace(theta=theta, iteration=iteration)
    return lax.scan(lambda state, _: (sampler.run(key, state, thin),) * 2, start, length=keeps)


def _frequencies(desired: Any, partition: Partition) -> Any:
    if not isinstance(partition, Partition):
        raise InputError("partition must be a Partition, such as energy_bands(edges).")
    size = whole_number("The partition's size", partition.size, 1)
    if not isinstance(desired, Tracer):
        desired = np.ones(size) if desired is None else float_array("desired", desired)
        if desired.shape != (size,) or not (desired > 0).all():
            raise InputError(f"desired must hold a positive number for each of the {size} regions.")
    return desired / desired.sum()


def histogram_problem(visits: np.ndarray, desired: np.ndarray, region: str, first: int = 0) -> str | None:
    """Why visits under a fixed theta show that it had not converged, or None if they do not.

    While theta still moves, it forces any histogram flat. Regions are numbered from `first`.
    """
    wanted = np.flatnonzero(desired)
    ratios = visits[wanted] / visits.sum() / desired[wanted] * desired.sum()
    worst = ratios.argmin() if ratios.min() * ratios.max() < 1 else ratios.argmax()
    if 1 / _UNEVEN <= ratios[worst] <= _UNEVEN:
        return None
    return (
        f"The run was too short: the histogram is not flat, as {region} {first + wanted[worst]} was visited "
        f"{ratios[worst]:.2g} times as often as desired. Raise evaluations."
    )
