"""Sixty-four walkers over subsets, moved round by round."""

from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray

from probzoo.core.checks import jax_key
from probzoo.core.running.checkpoints import checkpointed
from probzoo.core.running.jobs import map_jobs
from probzoo.inference.partitions import Partition
from probzoo.inference.population import SAMCState, decaying_gain, pop_samc
from probzoo.inference.proposals import Proposal
from probzoo.inference.subsets.archive import Archive

METHODS = ("pop-samc", "samc", "rjmcmc")
_JOBS, _LANES, _STEPS = 4, 16, 2000
_ROUNDS_PER_FILING = 16
WALKERS = _JOBS * _LANES
ROUND_EVALUATIONS = WALKERS * _STEPS


class Space(Protocol):
    """A model's subsets. It is a pytree, so new data of the same shape compile nothing."""

    @property
    def items(self) -> Any:
        """Members run from 0 to this number, which itself marks an unused slot."""

    def at(self, members: Int[Array, "slots"]) -> Any:
        """A position, with the fields `members`, `size` and `score`, which is its log posterior."""

    def proposal(self) -> Proposal: ...

    def informed_by(self, members: Int[np.ndarray, "draws slots"]) -> Self:
        """The same space, with a proposal that has learnt from earlier draws."""

    def move_cost(self, slots: int) -> float:
        """Roughly in nanoseconds. It sets the default length of a run."""


class Round(NamedTuple):
    members: Int[np.ndarray, "walkers keeps slots"]
    scores: Float[np.ndarray, "walkers keeps"]
    regions: Int[np.ndarray, "walkers keeps"]
    theta: Float[np.ndarray, "walkers regions"]  # averaged over the round
    visits: Int[np.ndarray, "walkers regions"]


def slots_for(size: int) -> int:
    """The least of 8, 16, 24, 32, 48, 64, 96, ... above `size`."""
    power = max(8, 1 << int(size).bit_length())
    return power * 3 // 4 if power > 16 and size < power * 3 // 4 else power


class Walk:
    """Region i holds the subsets of size `least` + i. `log_masses` is a first guess at their probabilities.

    Under "pop-samc" all walkers share theta, under "samc" each has its own, and under "rjmcmc" it is zero.
    """

    def __init__(
        self,
        space: Space,
        method: str,
        starts: Int[np.ndarray, "walkers slots"],
        least: int,
        log_masses: Float[np.ndarray, "sizes"],
        desired: Float[np.ndarray, "sizes"],
        rng: np.random.Generator,
        archive: Archive | None = None,
    ) -> None:
        self.space, self.method, self.members, self.least, self._rng = space, method, starts, least, rng
        self.desired, self.theta = np.zeros(starts.shape[1]), np.zeros(starts.shape)
        self.desired[: len(desired)] = desired / desired.sum()
        if method != "rjmcmc":
            self.theta[:, : len(desired)] = log_masses - log_masses.max() - np.log(desired)
        self.archive, self._unfiled = archive, list[Round]()

    def advance(self, plateau: float = 0.0, rounds_before: int = 0) -> Round:
        """One round with the gain plateau / max(plateau, t). The default leaves theta as it is."""
        populations = _LANES if self.method == "samc" else 1
        members = self.members.reshape(_JOBS, populations, _LANES // populations, -1)
        thetas = self.theta.reshape(members.shape)[:, :, 0]
        plateau = float(plateau) * (self.method != "rjmcmc")
        settings = self.least, self.desired, plateau, rounds_before * _STEPS
        jobs = [(*settings, jax_key(self._rng), *pair) for pair in zip(members, thetas, strict=True)]

        def moved() -> list[np.ndarray]:
            outcomes = jax.device_get(map_jobs(_job, jobs, self.space))
            return [np.concatenate(parts) for parts in zip(*outcomes, strict=True)]

        theta, *arrays = checkpointed(moved)
        kept = Round._make(array.reshape(WALKERS, *array.shape[2:]) for array in arrays)
        self.members, self.theta = kept.members[:, -1], self.shared(theta.reshape(WALKERS, -1))
        if self.archive is None:
            return kept
        tilts = np.zeros((WALKERS, len(self.archive.log_masses)))
        tilts[:, self.least :] = np.pad(self.theta, ((0, 0), (0, 1)))[:, : tilts.shape[1] - self.least]
        self.members = self.archive.redrawn(self.members, tilts, self._rng)
        self._unfiled.append(kept)
        # Redrawing the kept ones too, under the target itself, keeps their weights and lowers the error.
        members = self.archive.redrawn(kept.members.reshape(kept.scores.size, -1), 0 * tilts[:1], self._rng)
        if len(self._unfiled) == _ROUNDS_PER_FILING:
            self.file_draws()
        return kept._replace(members=members.reshape(kept.members.shape))

    def file_draws(self) -> None:
        """Let the archive take in the latest rounds."""
        if self.archive is not None and self._unfiled:
            members, scores, *_ = map(np.array, zip(*self._unfiled, strict=True))
            self.archive, self._unfiled = self.archive.including(members, scores), []

    def shared(self, values: Float[np.ndarray, "walkers regions"]) -> Float[np.ndarray, "walkers regions"]:
        """Each walker's values, averaged over its population."""
        return values if self.method == "samc" else np.tile(values.mean(0), (WALKERS, 1))


def _job(space: Space, job: tuple[Any, ...]) -> list[Array]:
    return jax.tree.leaves(_round(space, *job))


@jax.jit
def _round(
    space: Space,
    least: Array,
    desired: Float[Array, "regions"],
    plateau: Array,
    iteration: Array,
    key: PRNGKeyArray,
    members: Int[Array, "populations walkers slots"],
    thetas: Float[Array, "populations regions"],
) -> tuple[Array, Round]:
    keeps = next(count for count in (40, 20, 10, 4, 1) if count * len(desired) <= 2560 or count == 1)
    most = least + jnp.count_nonzero(desired) - 1
    sampler = pop_samc(
        lambda position: position.score,
        space.proposal(),
        Partition(len(desired), lambda x, _: jnp.where(x.size <= most, x.size - least, -1)),
        gain=partial(decaying_gain, plateau),
        desired=desired,
    )

    def population(key: PRNGKeyArray, members: Array, theta: Array) -> tuple[Array, Round]:
        def keep(state: SAMCState, _: None) -> tuple[SAMCState, tuple[Array, ...]]:
            state = sampler.run(key, state, _STEPS // keeps)
            theta = jnp.broadcast_to(state.theta, state.visits.shape)
            return state, (state.position.members, state.log_density, state.region, theta)

        # Built anew from the members, so that rounding errors do not outlive a round.
        state = sampler.init(jax.vmap(space.at)(members))._replace(theta=theta, iteration=iteration)
        state, (*kept, thetas) = lax.scan(keep, state, length=keeps)
        return thetas[-1], Round(*(array.swapaxes(0, 1) for array in kept), thetas.mean(0), state.visits)  # type: ignore[call-arg, arg-type]

    return jax.vmap(population)(jax.random.split(key, len(members)), members, thetas)
