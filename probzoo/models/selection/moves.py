"""Birth, death and swap moves on a set of inputs."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from probzoo.inference.proposals import Proposal
from probzoo.kernels.subset_regression import Design, Factor
from probzoo.models.selection.problem import Problem, Scorer

_UNIFORM_SHARE = 0.3


class Selection(NamedTuple):
    factor: Factor
    size: Int[Array, ""]
    score: Float[Array, ""]

    @property
    def members(self) -> Int[Array, "slots"]:
        return self.factor.members


class InputSpace(NamedTuple):
    design: Design
    scorer: Scorer
    menu: Int[Array, "entries"]  # newcomers are drawn from here, so a promising input stands in it often
    log_chances: Float[Array, "inputs+1"]
    popularity: Float[Array, "inputs"]  # each input's share of recent draws

    @classmethod
    def of(cls, problem: Problem) -> Self:
        nothing: Any = np.zeros(problem.inputs)
        return jax.device_put(cls(problem.design, problem.scorer, *_menu(nothing), nothing))

    @property
    def items(self) -> int:
        return self.design.blank

    def at(self, members: Int[Array, "slots"]) -> Selection:
        factor, independent = Factor.of(self.design, members)
        return self._scored(factor, jnp.count_nonzero(members < self.items), independent)

    def proposal(self) -> Proposal:
        def draw(key: PRNGKeyArray) -> tuple[Array, Array]:
            place, entry = jax.random.uniform(key, (2,))
            return place, self.menu[(entry * len(self.menu)).astype(int)]

        return Proposal(draw, self._move)

    def informed_by(self, members: np.ndarray) -> Self:
        shares = np.bincount(members.ravel(), minlength=self.items + 1)[:-1] / len(members)
        popularity = shares if not np.any(before := np.asarray(self.popularity)) else (before + shares) / 2
        return type(self)(self.design, self.scorer, *jax.device_put((*_menu(popularity), popularity)))

    def move_cost(self, slots: int) -> float:
        rows = 0 if self.design.columns is None else self.design.columns.shape[1]
        return 600 + 2 * slots**2 + slots * rows / 2

    def _move(self, noise: tuple[Array, Array], selection: Selection) -> tuple[Selection, Array]:
        """Pick a slot. An empty one gets a birth; a full one a death or a swap, with even chances.

        A subset of k inputs can lie in the S slots in S! / (S - k)! ways, which the ratio makes up for.
        """
        (place, newcomer), (factor, size, _), slots = noise, selection, len(selection.members)
        slot, heads = divmod((place * 2 * slots).astype(int), 2)
        leaver = factor.members[slot]
        birth = leaver == self.items
        death = ~birth & (heads == 1)
        is_new = death | (factor.members != newcomer).all()
        newcomer = jnp.where(death, self.items, newcomer)
        factor, independent = factor.replaced(self.design, slot, newcomer)
        growth = birth.astype(int) - death
        log_ratio = (
            self.log_chances[leaver]
            - self.log_chances[newcomer]
            - growth * jnp.log(2.0 * (slots - size + death))
        )
        return self._scored(factor, size + growth, is_new & independent), log_ratio

    def _scored(self, factor: Factor, size: Array, possible: Array) -> Selection:
        score = self.scorer(size, 1 - factor.projection @ factor.projection)
        return Selection(factor, size, jnp.where(possible, score, -jnp.inf))


def _menu(popularity: np.ndarray) -> tuple[Any, Any]:
    """Favour the inputs that come and go. The blank one, which no birth draws, has the log chance zero."""
    count = len(popularity)
    entries, appeal = max(16 * count, 4096), np.sqrt(popularity * (1 - 0.9 * popularity))
    shares = _UNIFORM_SHARE / count + (1 - _UNIFORM_SHARE) * (appeal + 1e-12) / np.sum(appeal + 1e-12)
    repeats = np.diff(np.round(shares.cumsum() * entries), prepend=0).astype(int)
    return np.repeat(np.arange(count, dtype=np.int32), repeats), np.append(np.log(repeats / entries), 0)
