"""The Gibbs sampler, and the draw of the effects that Monte Carlo EM shares with it."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.hmm_chunks import sample_chunks, smooth_chunks, to_lanes
from probzoo.models.hmm.conditionals import draw_scales, draw_stationary_chain
from probzoo.models.switching.lanes import Tile, lane_grams
from probzoo.models.switching.panel import Panel
from probzoo.models.switching.parameters import Parameters, triangle_places
from probzoo.models.switching.priors import Priors

BySubject = Float[Array, "subjects"]

_STEP_SIZES = (0.1, 1.0, 0.4, 2.5)  # of the log effect scale


class Subjects(NamedTuple):
    """A whole panel, as compiled code takes it."""

    tile: Tile
    owners: Int[Array, "lanes"]
    averages: Float[Array, "subjects terms"]

    @classmethod
    def of(cls, panel: Panel) -> Self:
        return jax.device_put(cls(*panel.whole(), panel.averages))  # type: ignore[arg-type]

    def totals(self, by_lane: Float[Array, "*rest lanes"]) -> Float[Array, "subjects *rest"]:
        return jax.ops.segment_sum(jnp.moveaxis(by_lane, -1, 0), self.owners, len(self.averages))

    def log_likelihoods(self, parameters: Parameters, effects: BySubject) -> BySubject:
        return self.totals(
            smooth_chunks(self.tile.chunks(parameters, effects[self.owners])[0]).lane_log_likelihoods
        )


class PathSums(NamedTuple):
    grams: Float[Array, "subjects states terms_and_error terms_and_error"]  # as in `Moments`
    firsts: Float[Array, "states"]
    moves: Float[Array, "states states"]


def hop(key: PRNGKeyArray, data: Subjects, parameters: Parameters, effects: BySubject) -> BySubject:
    """Propose to shift each effect by the gap between two states, with the path summed out.

    A subject that keeps to one state could as well keep to another, at another effect. Drawing the path and
    the effect in turn would never cross between those modes.
    """
    states, weights = len(parameters.scales), jnp.asarray(parameters.weights)
    if states == 1:
        return effects
    pair_key, accept_key = jax.random.split(key)
    pairs = jax.random.randint(pair_key, effects.shape, 0, states * (states - 1))
    old, new = pairs % states, (pairs % states + 1 + pairs // states) % states
    gaps = weights[old] - weights[new]
    both = jnp.stack([effects, effects + gaps[:, 0] + (gaps[:, 1:] * data.averages[:, 1:]).sum(1)])
    log_densities = jax.lax.map(partial(data.log_likelihoods, parameters), both)
    log_densities -= (both / parameters.effect_scale) ** 2 / 2
    return jnp.where(accept(accept_key, log_densities[1] - log_densities[0]), both[1], effects)


def draw_path(key: PRNGKeyArray, data: Subjects, parameters: Parameters, effects: BySubject) -> PathSums:
    """Forward filtering and backward sampling. The errors in the sums have the effects taken off."""
    chunks, terms = data.tile.chunks(parameters, effects[data.owners])
    steps, states, _ = chunks.likelihoods.shape
    path = sample_chunks(key, chunks)
    now, before = (
        (to_lanes(p, steps)[:, None] == jnp.arange(states)[:, None]).astype(effects.dtype)
        for p in (path, jnp.roll(path, 1))
    )
    grams = data.totals(lane_grams(now, terms)).mT[..., triangle_places(len(terms.lags) + 2)]
    moves = (before[:, :, None] * (now * (1 - chunks.starts[:, None]))[:, None]).sum((0, 3))
    return PathSums(grams, now[0] @ data.tile.first, moves)


def evidence_on_effects(grams: Array, scales: Array, effects: BySubject) -> tuple[BySubject, BySubject]:
    """(L, S) such that, given the path, log p(y | u) = S u - L u^2 / 2 + constant."""
    precisions = grams[..., 0, 0] @ scales**-2.0
    return precisions, grams[..., 0, -1] @ scales**-2.0 + precisions * effects


def draw_effects(key: PRNGKeyArray, precisions: BySubject, sums: BySubject, effect_scale: Any) -> BySubject:
    """u ~ N(S v, v), with v = 1 / (L + 1 / effect_scale^2)."""
    variances = effect_scale**2 / (1 + effect_scale**2 * precisions)
    return sums * variances + jnp.sqrt(variances) * jax.random.normal(key, sums.shape, sums.dtype)


class Target(NamedTuple):
    data: Subjects
    priors: Priors
    free: Bool[Array, "states terms"]


def _sampler(target: Target, has_effects: bool) -> Sampler:
    updates = [partial(_update_path, target), partial(_update_regression, target, has_effects)]
    sweep = gibbs([partial(_update_modes, target)] * has_effects + [*updates, draw_stationary_chain])

    def init(position: Position) -> Any:
        states, terms = position["weights"].shape
        grams = np.zeros((len(position["effects"]), states, terms + 1, terms + 1))
        return sweep.init(
            {**position, "grams": grams, "firsts": np.zeros(states), "moves": np.zeros((states,) * 2)}
        )

    return Sampler(init, sweep.step)


# By whether there are effects. Compiled code is reused only for the same function object.
SAMPLERS = {flag: partial(_sampler, has_effects=flag) for flag in (False, True)}


def _parameters(position: Position) -> Parameters:
    return Parameters._make(position[name] for name in Parameters._fields)


def _update_modes(target: Target, key: Array, position: Position) -> Position:
    return {"effects": hop(key, target.data, _parameters(position), position["effects"])}


def _update_path(target: Target, key: Array, position: Position) -> Position:
    return draw_path(key, target.data, _parameters(position), position["effects"])._asdict()


def _update_regression(target: Target, has_effects: bool, key: Array, position: Position) -> Position:
    """The effect scale and the weights with the effects integrated out, then the effects, then the scales."""
    spread_key, weights_key, effects_key, scales_key = jax.random.split(key, 4)
    grams, weights, scales, effects = (position[name] for name in ("grams", "weights", "scales", "effects"))
    precisions, sums = evidence_on_effects(grams, scales, effects)
    spread = position["effect_scale"]
    if has_effects:
        spread = _draw_effect_scale(spread_key, target.priors, spread, precisions, sums)

    states, terms = weights.shape
    weighted = grams / scales[:, None, None] ** 2
    links = weighted[..., 0, :terms].reshape(len(grams), -1)
    variances = spread**2 / (1 + spread**2 * precisions)
    blocks = weighted.sum(0)[:, :terms, None, :terms] * jnp.eye(states)[:, None, :, None]
    prior_means, prior_precisions = target.priors.on_weights(terms)
    information = blocks.reshape(weights.size, -1) - links.T @ (links * variances[:, None])
    information += jnp.kron(jnp.eye(states), prior_precisions)
    score = weighted[..., :terms, -1].sum(0) + (prior_means - weights) @ prior_precisions
    score = score.ravel() + links.T @ (effects - variances * sums)
    step = _draw_normal(weights_key, information, score, target.free.ravel())

    new_effects = draw_effects(effects_key, precisions, sums - links @ step, spread)
    step = step.reshape(weights.shape)
    mix = jnp.broadcast_to(jnp.append(-step, jnp.ones((states, 1)), axis=1), grams.shape[:-1])
    mix = mix.at[..., 0].add((effects - new_effects)[:, None])
    squares = jnp.maximum((grams * mix[..., None] * mix[..., None, :]).sum((0, 2, 3)), 0)
    return {
        "weights": weights + step,
        "scales": draw_scales(target.priors.scales, scales_key, scales, grams[..., 0, 0].sum(0), squares),
        "effect_scale": spread,
        "effects": new_effects,
    }


def _draw_normal(key: Array, information: Array, score: Array, free: Array) -> Array:
    """N(I^-1 g, I^-1) in the free coordinates, and zero in the others."""
    root = jnp.linalg.cholesky(jnp.where(free[:, None] & free, information, jnp.eye(len(free))))
    noise = jax.random.normal(key, score.shape, score.dtype)
    whitened = jax.scipy.linalg.solve_triangular(root, score * free, lower=True) + noise * free
    step = jax.scipy.linalg.solve_triangular(root.T, whitened)
    return jnp.where(jnp.isfinite(step).all(), step, 0)  # a wild lag can cost the factor all its digits


def _draw_effect_scale(
    key: Array, priors: Priors, old: Array, precisions: BySubject, sums: BySubject
) -> Array:
    """Random-walk Metropolis on log s, under prod_i (1 + s^2 L_i)^-1/2 exp(S_i^2 s^2 / (2 + 2 s^2 L_i))."""

    def log_density(scale: Array) -> Array:
        odds = scale**2 * precisions
        # Less the constant S^2 / 2L, which would take most of the digits.
        fit = jnp.log1p(odds) + sums**2 / jnp.maximum(precisions, 1e-30) / (1 + odds)
        return jnp.log(scale) - jnp.log1p((scale / priors.scales.typical_scale) ** 2) - fit.sum() / 2

    def step(scale: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        size, noise, key = row
        new = scale * jnp.exp(size * noise)
        return jnp.where(accept(key, log_density(new) - log_density(scale)), new, scale), None

    sizes = jnp.array([*_STEP_SIZES, 1.7 / len(sums) ** 0.5] * 2, old.dtype)
    noise_key, *keys = jax.random.split(key, len(sizes) + 1)
    return jax.lax.scan(
        step, old, (sizes, jax.random.normal(noise_key, sizes.shape, old.dtype), jnp.stack(keys))
    )[0]
