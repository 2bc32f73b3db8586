"""The exact posterior, around the Gaussian that the fit found.

The likelihood is that Gaussian's exp(u'eta - eta'W eta / 2) times a remainder that varies little. Under the
Gaussian, (b, G) is its mean plus a linear map of standard normal noise, at any lengths and scales. So the
noise moves under the remainder alone, and the lengths and scales move with the noise held, under the
Gaussian's evidence times the remainder. Neither step is tied down by the other.
"""

from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.elliptical_slice import EllipSliceState, elliptical_proposal
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from probzoo.core.checks import jax_key
from probzoo.core.running.blas import serial_blas
from probzoo.inference.chains import run_chains
from probzoo.inference.hamiltonian import split_hamiltonian
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.latent_process import (
    COEFFICIENT_SCALE,
    Design,
    Factor,
    Latent,
    Process,
    factorise,
    working_evidence,
)
from probzoo.models.binary.priors import log_prior, scale_freedom

if TYPE_CHECKING:
    from probzoo.models.binary.fit import BinaryGPFit

_SLICES = 8  # in a sweep
_SMALL = 30_000  # times x settings^2, up to which the posterior is wide and a factorisation cheap
_TAILS = 6  # the degrees of freedom of the independent proposal


class Target(NamedTuple):
    design: Design
    offset: Any  # a part of eta that is held
    weights: Any
    targets: Any
    center: Any  # of the proposals for the logarithms, and a root of their covariance; None holds them
    root: Any


class _Gaussian(NamedTuple):
    factor: Factor
    root: Array  # of R
    mean: Latent
    targets: Array
    log_density: Array  # of the lengths and scales, without the remainder

    def remainder(self, target: Target, deviation: Array) -> Array:
        """NaN would be accepted by a slice, and so becomes minus infinity."""
        eta = self.mean.eta + deviation
        standing_in = eta * (self.targets - self.factor.weights * eta / 2)
        value = (target.design.log_likelihoods(target.offset + eta) - standing_in).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def deviation(self, design: Design, noise: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Of b, G and eta from their mean: a prior draw, less what noisy data on it would have shown."""
        factor, (of_trend, of_paths, of_data) = self.factor, noise
        paths = of_paths @ self.root.T
        b = COEFFICIENT_SCALE * of_trend
        values = jnp.sqrt(factor.variance) * paths[1:] + jnp.sqrt(factor.constant_variance) * paths[0]
        eta = design.features @ b + values[:, design.settings]
        shown = factor.solve(design, factor.weights * eta + jnp.sqrt(factor.weights) * of_data)
        return b - shown.coefficients, values - shown.values, eta - shown.eta


def sample(
    fit: "BinaryGPFit",
    rng: np.random.Generator,
    *,
    chains: int,
    warmup: int,
    draws: int,
    progress: bool | None,
) -> dict[str, np.ndarray]:
    """Draws of `logs`, `coefficients` and `values`, in the units of the features.

    Most of the warm-up is a pilot run, which fits the proposal to a posterior that is often skewed.
    """
    problem, root = fit._problem, np.linalg.cholesky(fit._covariance)
    target = Target(
        problem.design, 0.0, problem.padded(fit._weights), problem.padded(fit._targets), fit._logs, root
    )
    starts = fit._logs + rng.standard_normal((chains, len(root))) @ root.T
    if pilot := 3 * warmup // 4:
        logs = run(fit, target, starts, rng, warmup=0, draws=pilot, progress=progress)["logs"]
        seen, starts = logs.reshape(-1, len(root)), logs[:, -1]
        trust = len(seen) / (len(seen) + 20 * len(root))
        center = trust * seen.mean(0) + (1 - trust) * fit._logs
        covariance = trust * (seen - center).T @ (seen - center) / len(seen) + (1 - trust) * fit._covariance
        target = target._replace(center=center, root=np.linalg.cholesky(covariance))
    return run(fit, target, starts, rng, warmup=warmup - pilot, draws=draws, progress=progress)


def run(
    fit: "BinaryGPFit",
    target: Target,
    starts: np.ndarray,
    rng: np.random.Generator,
    **options: Any,
) -> dict[str, np.ndarray]:
    """A chain from each of `starts`."""
    process, settings = fit._problem.process, len(fit._problem.inputs)

    def digest(block: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {**block, "values": block["values"][..., :settings].astype(np.float32)}

    with serial_blas():
        positions = [_start(process, target, logs, jax_key(rng)) for logs in starts]
        keep = ("logs", "coefficients", "values")
        return run_chains(
            _builder(process), target, positions, jax_key(rng), keep=keep, digest=digest, **options
        )


def _is_small(design: Design) -> bool:
    return len(design.y) * len(design.inputs) ** 2 <= _SMALL


def _noise(key: Array, design: Design) -> tuple[Array, ...]:
    shapes = design.features.shape[2:], (len(design.y) + 1, len(design.inputs)), design.y.shape
    return tuple(
        jax.random.normal(own, shape) for own, shape in zip(jax.random.split(key, 3), shapes, strict=True)
    )


def _position(process: Process, target: Target, logs: Array, noise: tuple[Array, ...]) -> dict[str, Any]:
    design = target.design
    weights, targets = target.weights, target.targets
    if target.center is not None and _is_small(design):  # one step of refitting, so that the Gaussian follows
        factor = factorise(process, design, logs, weights)
        fresh = design.averaged_expansion(factor.solve(design, targets).eta, factor.spread(design)[0])
        weights, targets = 0.3 * weights + 0.7 * fresh[0], 0.3 * targets + 0.7 * fresh[1]
    factor = factorise(process, design, logs, weights)
    mean = factor.solve(design, targets)
    root = jittered_root(factor.matrix)
    log_density = working_evidence(factor, targets, mean) + log_prior(
        logs, design.inputs.shape[1], scale_freedom(design.features.shape[2])
    )
    gaussian = _Gaussian(factor, root, mean, targets, log_density)
    return {"logs": logs, "gaussian": gaussian, **_latent(gaussian, noise, gaussian.deviation(design, noise))}


def _latent(gaussian: _Gaussian, noise: tuple[Array, ...], deviation: tuple[Array, ...]) -> dict[str, Any]:
    drawn = {
        "coefficients": gaussian.mean.coefficients + deviation[0],
        "values": gaussian.mean.values + deviation[1],
    }
    return {"noise": noise, "deviation": deviation, **drawn}


@partial(jax.jit, static_argnums=0)
def _start(process: Process, target: Target, logs: Array, key: Array) -> dict[str, Any]:
    return _position(process, target, logs, _noise(key, target.design))


@cache  # compiled code is kept for each function object
def _builder(process: Process) -> Any:
    return partial(_build, process)


def _build(process: Process, target: Target) -> Sampler:
    def slice_latent(key: Array, position: Position) -> Position:
        gaussian = position["gaussian"]

        # The map is linear, so the deviation goes round the ellipse with its noise, and need not be
        # redone.
        def direction(key: Array, _: Any) -> Any:
            noise = _noise(key, target.design)
            return noise, gaussian.deviation(target.design, noise)

        def log_density(point: Any) -> Array:
            return gaussian.remainder(target, point[1][2])

        move, point = (
            elliptical_proposal(log_density, direction, jnp.zeros(())),
            (position["noise"], position["deviation"]),
        )
        state = EllipSliceState(point, log_density(point))
        state, _ = lax.scan(
            lambda state, own: (move(own, state)[0], None), state, jax.random.split(key, _SLICES)
        )
        return _latent(gaussian, *state.position)

    def glide(key: Array, position: Position) -> Position:
        gaussian = position["gaussian"]
        noise, unravel = ravel_pytree(position["noise"])

        def remainder(own: Array) -> tuple[Array, Any]:
            deviation = gaussian.deviation(target.design, unravel(own))
            return gaussian.remainder(target, deviation[2]), deviation

        moved, deviation = split_hamiltonian(key, remainder, noise)
        return _latent(gaussian, unravel(moved), deviation)

    def log_joint(position: Position) -> Array:
        gaussian = position["gaussian"]
        return gaussian.log_density + gaussian.remainder(target, position["deviation"][2])

    def move_lengths(key: Array, position: Position) -> Position:
        """A Student draw around the center, or else a random walk, in case that fits badly."""
        keys, size = jax.random.split(key, 4), len(target.center)
        here, jump = (
            jnp.linalg.solve(target.root, position["logs"] - target.center),
            jax.random.normal(keys[0], (size,)),
        )
        afresh = jax.random.bernoulli(keys[1], 0.5)
        stretch = jnp.sqrt(_TAILS / (jax.random.normal(keys[2], (_TAILS,)) ** 2).sum())
        there = jnp.where(afresh, stretch * jump, here + jump * 1.5 * stretch / size**0.5)
        correction = afresh * (_TAILS + size) / 2 * jnp.log((_TAILS + there @ there) / (_TAILS + here @ here))
        trial = _position(process, target, target.center + target.root @ there, position["noise"])
        taken = accept(keys[3], log_joint(trial) - log_joint(position) + correction)
        return jax.tree.map(partial(jnp.where, taken), trial, dict(position))

    def rounds(key: Array, position: Position) -> Position:
        def one(own: Position, keys: Array) -> tuple[Position, None]:
            own = {**own, **glide(keys[0], own)}
            return move_lengths(keys[1], own), None

        keys = jax.random.split(key, (4 if _is_small(target.design) else 2, 2))
        return lax.scan(one, position, keys)[0]

    return gibbs([slice_latent if target.center is None else rounds])
