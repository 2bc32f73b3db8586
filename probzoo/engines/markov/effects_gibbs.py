"""Gibbs steps for a switching autoregression with random intercepts. Monte Carlo EM shares some."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from probzoo.engines.markov.blocks import Block, Kind
from probzoo.engines.markov.effects import (
    MixedSmoother,
    Regressions,
    as_grams,
    normal_equations,
    squared_errors,
)
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.gibbs import Target, draw_path, draw_scales
from probzoo.engines.markov.priors import Priors
from probzoo.inference.sweeps import Position, Update, accept
from probzoo.kernels.hmm_chunks import smooth_chunks

BySubject = Float[Array, "subjects"]

_STEP_SIZES = (0.1, 1.0, 0.4, 2.5)  # of the log effect scale. A step costs little, so all widths are tried


class Subjects(NamedTuple):
    """A whole panel, as compiled code takes it."""

    block: Block
    owners: np.ndarray  # the subject of each lane
    averages: np.ndarray | None  # the panel's, if there are effects
    own_weights: np.ndarray  # the emission's

    @classmethod
    def of(cls, smoother: MixedSmoother) -> Self:
        emission: Any = smoother.emission
        averages = smoother.panel.averages if emission.has_effects else None
        return jax.device_put(cls(*smoother.whole(), averages, emission.own_weights))

    def less(self, effects: BySubject) -> Block:
        return self.block._replace(effects=effects[self.owners])


def updates(kind: Kind, target: Target) -> list[Update]:
    def modes(key: Array, position: Position) -> Position:
        return {
            "effects": hop(key, kind, target.data, Parameters.of(Regressions, position), position["effects"])
        }

    def path(key: Array, position: Position) -> Position:
        return _draw_path(key, kind, target.data, Parameters.of(Regressions, position), position["effects"])

    steps: list[Update] = [path, partial(_draw_regressions, target)]
    return steps if target.data.averages is None else [modes, *steps]


@partial(jax.jit, static_argnums=0)
def advance_effects(kind: Kind, key: Array, data: Subjects, parameters: Parameters, effects: Array) -> Array:
    """One sweep over paths and effects, under one set. `effects` has the axes (subject, chain)."""

    def sweep(chain: tuple[Array, Array]) -> Array:
        (hop_key, path_key, effects_key), effects = chain
        effects = hop(hop_key, kind, data, parameters, effects)
        grams = _draw_path(path_key, kind, data, parameters, effects)["grams"]
        evidence = _evidence(grams, parameters.emission.scales, effects)
        return _draw_effects(effects_key, *evidence, parameters.emission.effect_scale)

    return jax.lax.map(sweep, (jax.random.split(key, (effects.shape[1], 3)), effects.T)).T


def hop(key: Array, kind: Kind, data: Any, parameters: Parameters, effects: BySubject) -> BySubject:
    """Propose to shift each effect by the gap between two states, with the path summed out.

    A subject that keeps to one state could as well keep to another, at another effect. Drawing the path and
    the effect in turn would never cross between those modes.
    """
    if (states := parameters.states) == 1:
        return effects

    def log_density(effects: BySubject) -> BySubject:
        by_lane = smooth_chunks(data.less(effects).chunks(kind, parameters)).lane_log_likelihoods
        log_prior = -((effects / parameters.emission.effect_scale) ** 2) / 2
        return jax.ops.segment_sum(by_lane, data.owners, len(effects)) + log_prior

    pair_key, accept_key = jax.random.split(key)
    pairs = jax.random.randint(pair_key, effects.shape, 0, states * (states - 1))
    weights = parameters.emission.weights
    gaps = weights[pairs % states] - weights[(pairs % states + 1 + pairs // states) % states]
    proposal = effects + gaps[:, 0] + (gaps[:, 1:] * data.averages[:, 1:]).sum(1)
    old, new = jax.lax.map(log_density, jnp.stack([effects, proposal]))
    return jnp.where(accept(accept_key, new - old), proposal, effects)


def _draw_path(
    key: Array, kind: Kind, data: Subjects, parameters: Parameters, effects: BySubject
) -> Position:
    """With each subject's `grams`, whose errors have the effects taken off."""
    drawn = draw_path(key, kind, parameters, data.less(effects))
    sums = jax.ops.segment_sum(jnp.moveaxis(drawn["sums"], -1, 0), data.owners, len(effects))
    return {**drawn, "grams": as_grams(sums)}


def _evidence(grams: Array, scales: Array, effects: BySubject) -> tuple[BySubject, BySubject]:
    """(L, S) such that, given the path, log p(y | u) = S u - L u^2 / 2 + constant."""
    precisions = grams[..., 0, 0] @ scales**-2.0
    return precisions, grams[..., 0, -1] @ scales**-2.0 + precisions * effects


def _draw_effects(key: Array, precisions: BySubject, sums: BySubject, effect_scale: Any) -> BySubject:
    """u ~ N(S v, v), with v = 1 / (L + 1 / effect_scale^2)."""
    variances = effect_scale**2 / (1 + effect_scale**2 * precisions)
    return sums * variances + jnp.sqrt(variances) * jax.random.normal(key, sums.shape, sums.dtype)


def _draw_regressions(target: Target, key: Array, position: Position) -> Position:
    """The effect scale and the weights with the effects integrated out, then the effects, then the scales.

    Coefficients have N(0, 1) priors, and a prediction from lags at `middle` has N(middle, width^2).
    """
    effect_scale_key, weights_key, effects_key, scales_key = jax.random.split(key, 4)
    grams, effects, (data, priors) = position["grams"], position["effects"], target
    weights, scales, effect_scale = Parameters.of(Regressions, position).emission
    precisions, sums = _evidence(grams, scales, effects)
    if data.averages is not None:
        effect_scale = _draw_effect_scale(effect_scale_key, priors, effect_scale, precisions, sums)

    equations = normal_equations(Regressions(weights, scales, effect_scale), grams, effects)
    is_lag = jnp.arange(weights.shape[1]) > 0
    level = jnp.where(is_lag, priors.middle, 1) / priors.width
    prior_precisions = jnp.outer(level, level) + jnp.diag(is_lag)
    information = equations.information + jnp.kron(jnp.eye(len(scales)), prior_precisions)
    score = equations.score + ((jnp.where(is_lag, 0, priors.middle) - weights) @ prior_precisions).ravel()
    step = _draw_normal(weights_key, information, score, data.own_weights.ravel())

    new_effects = _draw_effects(effects_key, precisions, sums - equations.links @ step, effect_scale)
    step = step.reshape(weights.shape)
    squares = squared_errors(grams, step, new_effects - effects)
    scales = draw_scales(scales_key, priors, scales, grams[..., 0, 0].sum(0), squares)
    return {**Regressions(weights + step, scales, effect_scale)._asdict(), "effects": new_effects}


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
        return jnp.log(scale) - jnp.log1p((scale / priors.typical_scale) ** 2) - fit.sum() / 2

    def step(scale: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        size, noise, key = row
        new = scale * jnp.exp(size * noise)
        return jnp.where(accept(key, log_density(new) - log_density(scale)), new, scale), None

    # 2.4 posterior sds is the best step in one dimension, and the sd is at least 1 / sqrt(2 subjects).
    sizes = jnp.array([*_STEP_SIZES, 1.7 / len(sums) ** 0.5] * 2, old.dtype)
    noise_key, *keys = jax.random.split(key, len(sizes) + 1)
    return jax.lax.scan(
        step, old, (sizes, jax.random.normal(noise_key, sizes.shape, old.dtype), jnp.stack(keys))
    )[0]
