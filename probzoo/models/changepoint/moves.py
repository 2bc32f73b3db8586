"""Birth, death and shift moves on a set of changes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from probzoo.inference.proposals import Proposal
from probzoo.kernels.segments import Segments


class Changes(NamedTuple):
    members: Int[Array, "slots"]  # in order; the unused ones, of which there is at least one, hold n
    size: Int[Array, ""]
    score: Float[Array, ""]


class ChangeSpace(NamedTuple):
    segments: Segments
    log_expected_changes: Any

    @property
    def items(self) -> Any:
        return self.segments.length

    def at(self, members: Int[Array, "slots"]) -> Changes:
        size = jnp.count_nonzero(members < self.items)
        log_likelihood = self.segments.log_marginal(jnp.append(0, members[:-1]), members).sum()
        log_prior = size * self.log_expected_changes + gammaln(self.items - size) - gammaln(self.items)
        return Changes(members, size, log_likelihood + log_prior)

    def proposal(self) -> Proposal:
        return Proposal(lambda key: jax.random.uniform(key, (3,)), self._move)

    def informed_by(self, members: np.ndarray) -> Self:
        return self

    def move_cost(self, slots: int) -> float:
        return 800 + 10 * slots

    def _move(self, uniforms: Float[Array, "3"], changes: Changes) -> tuple[Changes, Array]:
        """Rewrite the stretch between two neighbouring changes, `left` and `right`.

        A birth is anywhere. A shift is anywhere in the stretch, or a short step. An impossible move has
        the score minus infinity.
        """
        (kind, which, where), (members, size, score), n = uniforms, changes, self.items
        birth, death = kind < 0.3, (kind >= 0.3) & (kind < 0.6)
        born = 1 + (where * (n - 1)).astype(members.dtype)
        slot = jnp.where(birth, jnp.count_nonzero(members < born), (which * size).astype(int))
        left, right = jnp.where(slot > 0, members[slot - 1], 0), members[slot + ~birth]
        old = jnp.where(birth, left, members[slot])
        step = jnp.sign(where - 0.5) * jnp.floor(32 ** jnp.abs(2 * where - 1))
        shifted = jnp.where(kind < 0.75, left + 1 + jnp.floor(where * (right - left - 1)), old + step)
        new = jnp.select([birth, death], [born, left], shifted.astype(members.dtype))
        possible = (birth | (size > 0)) & (death | ((left < new) & (new < right)))
        new = jnp.clip(new, left, right)

        parts = self.segments.log_marginal(
            jnp.stack([left, new, left, old]), jnp.stack([new, right, old, right])
        )
        growth, larger = birth.astype(int) - death, jnp.maximum(size + birth, 1)
        log_prior_gain = growth * (self.log_expected_changes - jnp.log(jnp.maximum(n - larger, 1)))
        score = jnp.where(possible, score + parts[:2].sum() - parts[2:].sum() + log_prior_gain, -jnp.inf)

        slots = jnp.arange(len(members))
        tail = jnp.select(
            [birth, death], [jnp.roll(members, 1), jnp.append(members[1:], members[-1])], members
        )
        members = jnp.where(slots < slot, members, jnp.where((slots == slot) & ~death, new, tail))
        return Changes(members.astype(changes.members.dtype), size + growth, score), growth * jnp.log(
            (n - 1) / larger
        )
