"""Adaptive Metropolis on a short vector. Only the warm-up adapts, so the draws are those of a Markov chain.

BlackJAX has no warm-up for these proposals, and the `init` of its `rmh` would compile the target once more.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PRNGKeyArray

from probzoo.core.checks import jax_key
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import GibbsState, Position, Sampler, accept, gibbs

Point = Float[Array, "size"]

_ACCEPTANCE = 0.4  # near the 0.44 that is best along one direction (Gelman, Roberts and Gilks, 1996)
# Judgements. Heavier tails, more local steps and a slower refit all give up speed on a normal target for
# safety on others.
_FREEDOM = 12
_LOCAL_SHARE, _LOCAL_STEP = 0.15, 1.5
_PRIOR_DRAWS = 40  # in a refit, the old proposal counts as this many draws for each coordinate


class Directions(NamedTuple):
    """A random walk along each of some fixed directions in turn. Other directions stay as they start."""

    directions: Float[Any, "moves size"]

    @property
    def moves(self) -> int:
        return len(self.directions)

    def draw(self, key: PRNGKeyArray, step_sizes: Float[Array, "moves"]) -> Float[Array, "moves size"]:
        return (step_sizes * jax.random.normal(key, step_sizes.shape))[:, None] * self.directions

    def apply(self, step: Point, point: Point) -> tuple[Point, float]:
        return point + step, 0.0


class StudentT(NamedTuple):
    """Independent draws from a t distribution, for a target that is nearly normal.

    Now and then it takes a local step, which leads out of a tail that the t distribution misses.
    """

    center: Float[Any, "size"]
    root: Float[Any, "size size"]  # of the scale matrix
    inverse_root: Float[Any, "size size"]

    @classmethod
    def of(cls, center: np.ndarray, root: np.ndarray) -> Self:
        return cls(center, root, np.linalg.inv(root))

    @property
    def moves(self) -> int:
        return 1

    def draw(self, key: PRNGKeyArray, step_sizes: Float[Array, "moves"]) -> tuple[Array, Array]:
        size, (normal_key, kind_key) = len(self.center), jax.random.split(key)
        normals = jax.random.normal(normal_key, (size + _FREEDOM,))
        local = jax.random.uniform(kind_key, step_sizes.shape) < _LOCAL_SHARE
        lengths = jnp.where(local, step_sizes * _LOCAL_STEP / size**0.5, (normals[size:] ** 2).mean() ** -0.5)
        return local, lengths[:, None] * (self.root @ normals[:size])

    def apply(self, noise: tuple[Array, Array], point: Point) -> tuple[Point, Array]:
        local, step = noise
        proposed = jnp.where(local, point, self.center) + step
        return proposed, jnp.where(local, 0, self._log_density(point) - self._log_density(proposed))

    def refitted(self, points: Float[np.ndarray, "draws size"]) -> Self:
        """Moved towards the mean and the covariance of `points`, the further the more of them there are."""
        weight = len(points) / (len(points) + _PRIOR_DRAWS * len(self.center))
        covariance = weight * np.cov(points.T, ddof=0) + (1 - weight) * self.root @ self.root.T
        return self.of(self.center + weight * (points.mean(0) - self.center), np.linalg.cholesky(covariance))

    def _log_density(self, point: Point) -> Array:
        whitened = self.inverse_root @ (point - self.center)
        return -(_FREEDOM + len(point)) / 2 * jnp.log1p(whitened @ whitened / _FREEDOM)


class Target(Protocol):
    """A pytree, so new data of the same shape compile nothing.

    If it has integrated some parameters out, `draw_collapsed(key, point)` gives a dict of exact draws.
    """

    def log_density(self, point: Point) -> Float[Array, ""]:
        """Up to a constant. NaN counts as minus infinity."""


def adaptive_metropolis(target: Target, proposal: Directions | StudentT, tuning_steps: Any) -> Sampler:
    """Each step makes all the moves of `proposal` on the position's "point".

    As in a `Proposal`, `draw` gives the noise, here with a row for each move, and `apply` gives the proposed
    point and the log ratio. The first `tuning_steps` steps tune each move's step size by Robbins-Monro.
    """

    def init(position: Position, rng_key: PRNGKeyArray | None = None) -> GibbsState:
        # The first move finds the density at the start, so that the target is compiled only once.
        unknown = {"log_density": np.array(np.nan), "step_sizes": np.ones(proposal.moves)}
        return GibbsState({**position, **unknown, "iteration": np.zeros(())})

    def move(state: tuple[Point, Array], inputs: tuple[Any, Array]) -> tuple[tuple[Point, Array], Array]:
        (point, old), (noise, key) = state, inputs
        proposed, log_ratio = proposal.apply(noise, point)
        proposed = jnp.where(at_start := jnp.isnan(old), point, proposed)
        new = target.log_density(proposed)
        new = jnp.where(jnp.isfinite(new), new, -jnp.inf)
        accepted = at_start | accept(key, new - old + log_ratio)
        return (jnp.where(accepted, proposed, point), jnp.where(accepted, new, old)), accepted

    def sweep(key: PRNGKeyArray, position: Position) -> Position:
        step_sizes, iteration = position["step_sizes"], position["iteration"]
        keys = jax.random.split(key, proposal.moves + 1)
        inputs = proposal.draw(keys[0], step_sizes), keys[1:]
        (point, log_density), accepted = lax.scan(move, (position["point"], position["log_density"]), inputs)
        # The gain falls slowly, so that a step size can change a thousandfold in a short warm-up.
        gain = (iteration < tuning_steps) / jnp.sqrt(1 + iteration / 2)
        return {
            "point": point,
            "log_density": log_density,
            "step_sizes": step_sizes * jnp.exp(gain * (accepted - _ACCEPTANCE)),
            "iteration": iteration + 1,
        }

    updates: list[Any] = [sweep]
    if draw_collapsed := getattr(target, "draw_collapsed", None):
        updates.append(lambda key, position: draw_collapsed(key, position["point"]))
    return Sampler(init, gibbs(updates).step)


def run_adaptive(
    target: Target,
    proposal: Directions | StudentT,
    starts: Float[np.ndarray, "chains size"],
    rng: np.random.Generator,
    *,
    warmup: int,
    draws: int,
    progress: bool | None,
    **collapsed: np.ndarray,
) -> dict[str, np.ndarray]:
    """Draws of "point" and of `collapsed`, which holds an array of the shape of each collapsed parameter.

    The warm-up refits a `StudentT` to all chains after each half, and tunes the step sizes of `Directions`.
    """
    run = partial(run_chains, _build, keep=("point", *collapsed), progress=progress)

    def draw(warmup: int, draws: int) -> dict[str, np.ndarray]:
        positions = [{"point": start, **collapsed} for start in starts]
        return run((target, proposal, warmup), positions, jax_key(rng), warmup=warmup, draws=draws)

    if isinstance(proposal, StudentT) and warmup > 1:
        for count in (warmup // 2, warmup - warmup // 2):
            visited = draw(0, count)["point"]
            later = visited[:, count // 5 :]  # the first fifth still shows where the chains started
            starts, proposal = visited[:, -1], proposal.refitted(later.reshape(-1, later.shape[-1]))
        warmup = 0
    return draw(warmup, draws)


def _build(arguments: tuple[Any, ...]) -> Sampler:
    return adaptive_metropolis(*arguments)
