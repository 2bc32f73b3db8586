"""The exact posterior, around the Gaussian that the fit found, and the latent process at the fit's estimates.

The likelihood is that Gaussian's exp(u'eta - eta'W eta / 2) times a remainder that varies little. Under the
Gaussian, (b, G) is its mean plus a linear map of standard normal noise, at any lengths and scales. So the
noise moves under the remainder alone, and the lengths and scales move with the noise held, under the
Gaussian's evidence times the remainder. Neither step is tied down by the other.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.elliptical_slice import EllipSliceState, elliptical_proposal
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from probzoo.core.checks import jax_key
from probzoo.core.running.blas import serial_blas
from probzoo.engines.gp.laplace import Approximation
from probzoo.engines.gp.latent import LatentProblem, log_prior, scale_freedom
from probzoo.inference.chains import run_chains
from probzoo.inference.hamiltonian import split_hamiltonian
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels import latent_process as lp
from probzoo.kernels.kriging import JITTER, jittered_root
from probzoo.kernels.latent_process import Design, Factor, Latent, Process

Draws = dict[str, np.ndarray]

_SLICES = 8  # in a sweep. More make each kept draw costlier, and less like the last
_SMALL = 30_000  # times x settings^2, up to which the posterior is wide and a factorisation cheap
_TAILS = 6  # the degrees of freedom of the independent proposal. Fewer are safer, and are accepted less often
_PRIOR_DRAWS = 20  # for each coordinate: the weight of Laplace's proposal against the pilot's noisy one


class Target(NamedTuple):
    design: Design
    offset: Any  # a part of eta that is held
    weights: Any
    targets: Any
    center: Any = None  # of the proposals for `logs`, and a root of their covariance. None holds them
    root: Any = None


class _Gaussian(NamedTuple):
    factor: Factor
    root: Array  # of R
    mean: Latent
    targets: Array
    log_density: Array  # of the lengths and scales, without the remainder

    def remainder(self, target: Target, deviation: Array) -> Array:
        """NaN would be accepted by a slice, and so becomes minus infinity."""
        eta = self.mean.eta + deviation
        quadratic = eta * (self.targets - self.factor.weights * eta / 2)
        value = (target.design.log_likelihoods(target.offset + eta) - quadratic).sum()
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def deviation(self, design: Design, noise: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        """Of b, G and eta from their mean: a prior draw, less what noisy data on it would have shown."""
        factor, (of_trend, of_paths, of_data) = self.factor, noise
        paths = of_paths @ self.root.T
        b = lp.COEFFICIENT_SCALE * of_trend
        values = jnp.sqrt(factor.variance) * paths[1:] + jnp.sqrt(factor.constant_variance) * paths[0]
        eta = design.features @ b + values[:, design.settings]
        shown = factor.solve(design, factor.weights * eta + jnp.sqrt(factor.weights) * of_data)
        return b - shown.coefficients, values - shown.values, eta - shown.eta


def sample(fit: Approximation, rng: np.random.Generator, chains: int, warmup: int, **options: Any) -> Draws:
    """Draws of `logs`, `coefficients` and G's `values`. `options` are `draws` and `progress`.

    Most of the warm-up is a pilot run, which fits the proposal to a posterior that is often skewed.
    """
    problem, root, (weights, targets) = fit.problem, np.linalg.cholesky(fit.covariance), fit.padded()
    target = Target(problem.design, 0.0, weights, targets, fit.logs, root)
    starts = fit.logs + rng.standard_normal((chains, len(root))) @ root.T
    if pilot := 3 * warmup // 4:
        logs = _run(problem, target, starts, rng, **options | {"warmup": 0, "draws": pilot})["logs"]
        seen, starts = logs.reshape(-1, len(root)), logs[:, -1]
        share = len(seen) / (len(seen) + _PRIOR_DRAWS * len(root))
        center = share * seen.mean(0) + (1 - share) * fit.logs
        covariance = share * (seen - center).T @ (seen - center) / len(seen) + (1 - share) * fit.covariance
        target = target._replace(center=center, root=np.linalg.cholesky(covariance))
    return _run(problem, target, starts, rng, warmup=warmup - pilot, **options)


def sample_latent(fit: Approximation, sampler: str, rng: np.random.Generator, **options: Any) -> np.ndarray:
    """Draws of G's values, with all else held at its estimate."""
    problem, factor, design = fit.problem, fit.predictor.factor, fit.problem.design
    offset, (weights, targets) = np.asarray(design.features) @ fit.coefficients, fit.padded()
    if sampler == "slice":
        held = design._replace(features=0 * design.features)
        target = Target(held, offset, weights, targets - weights * offset)
        return _run(problem, target, fit.logs[None], rng, **options)["values"][0]
    count = len(problem.inputs)
    precision = np.linalg.inv(np.asarray(factor.matrix)[:count, :count] + JITTER * np.eye(count))
    sites = _Sites(design, offset, precision, factor.variance, factor.constant_variance)
    start = {"values": np.asarray(fit.predictor.latent.values)[:, :count]}
    drawn = run_chains(_single_component, sites, [start], jax_key(rng), keep=("values",), **options)
    return drawn["values"][0]


def _run(problem: LatentProblem, target: Target, starts: np.ndarray, rng: Any, **options: Any) -> Draws:
    """A chain from each of `starts`."""

    def digest(block: Draws) -> Draws:
        return {**block, "values": block["values"][..., : len(problem.inputs)].astype(np.float32)}

    with serial_blas():
        positions = [_start(problem.process, target, logs, jax_key(rng)) for logs in starts]
        options |= {"keep": ("logs", "coefficients", "values"), "digest": digest}
        return run_chains(_builder(problem.process), target, positions, jax_key(rng), **options)


def _is_small(design: Design) -> bool:
    return len(design.y) * len(design.inputs) ** 2 <= _SMALL


def _noise(key: Array, design: Design) -> tuple[Array, ...]:
    shapes = design.features.shape[2:], (len(design.y) + 1, len(design.inputs)), design.y.shape
    return tuple(map(jax.random.normal, jax.random.split(key, 3), shapes))


def _position(process: Process, target: Target, logs: Array, noise: tuple[Array, ...]) -> dict[str, Any]:
    design, weights, targets = target.design, target.weights, target.targets
    if target.center is not None and _is_small(design):
        # One step of moment matching, so that the Gaussian follows. It is damped, as whole ones overshoot.
        factor = lp.factorise(process, design, logs, weights)
        fresh = design.averaged_expansion(factor.solve(design, targets).eta, factor.variances(design)[0])
        weights, targets = 0.3 * weights + 0.7 * fresh[0], 0.3 * targets + 0.7 * fresh[1]
    factor = lp.factorise(process, design, logs, weights)
    mean = factor.solve(design, targets)
    root = jittered_root(factor.matrix)
    prior = log_prior(logs, design.inputs.shape[1], scale_freedom(design.features.shape[2]))
    gaussian = _Gaussian(factor, root, mean, targets, lp.working_evidence(factor, targets, mean) + prior)
    return {"logs": logs, "gaussian": gaussian, **_latent(gaussian, noise, gaussian.deviation(design, noise))}


def _latent(gaussian: _Gaussian, noise: tuple[Array, ...], deviation: tuple[Array, ...]) -> dict[str, Any]:
    coefficients, values = gaussian.mean.coefficients + deviation[0], gaussian.mean.values + deviation[1]
    return {"noise": noise, "deviation": deviation, "coefficients": coefficients, "values": values}


@partial(jax.jit, static_argnums=0)
def _start(process: Process, target: Target, logs: Array, key: Array) -> dict[str, Any]:
    return _position(process, target, logs, _noise(key, target.design))


@cache  # compiled code is kept for each function object
def _builder(process: Process) -> Any:
    return partial(_build, process)


def _build(process: Process, target: Target) -> Sampler:
    def slice_latent(key: Array, position: Position) -> Position:
        gaussian = position["gaussian"]

        # The map is linear, so the deviation goes round the ellipse with its noise, and is not redone.
        def direction(key: Array, _: Any) -> Any:
            noise = _noise(key, target.design)
            return noise, gaussian.deviation(target.design, noise)

        def log_density(point: Any) -> Array:
            return gaussian.remainder(target, point[1][2])

        move = elliptical_proposal(log_density, direction, jnp.zeros(()))
        point, keys = (position["noise"], position["deviation"]), jax.random.split(key, _SLICES)
        start = EllipSliceState(point, log_density(point))
        state, _ = lax.scan(lambda state, own: (move(own, state)[0], None), start, keys)
        return _latent(gaussian, *state.position)

    def move_noise(key: Array, position: Position) -> Position:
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
        """A Student draw around the center, or else a random walk, in case that fits badly.

        The position carries its factorisation, which BlackJAX's Metropolis would have to make again.
        """
        keys, size = jax.random.split(key, 4), len(target.center)
        here = jnp.linalg.solve(target.root, position["logs"] - target.center)
        jump, afresh = jax.random.normal(keys[0], (size,)), jax.random.bernoulli(keys[1], 0.5)
        stretch = jnp.sqrt(_TAILS / (jax.random.normal(keys[2], (_TAILS,)) ** 2).sum())
        # The walk's step is under the 2.38 / sqrt(size) that suits a normal, since `stretch` lengthens it.
        there = jnp.where(afresh, stretch * jump, here + jump * 1.5 * stretch / size**0.5)
        correction = afresh * (_TAILS + size) / 2 * jnp.log((_TAILS + there @ there) / (_TAILS + here @ here))
        trial = _position(process, target, target.center + target.root @ there, position["noise"])
        taken = accept(keys[3], log_joint(trial) - log_joint(position) + correction)
        return jax.tree.map(partial(jnp.where, taken), trial, dict(position))

    def rounds(key: Array, position: Position) -> Position:
        def one(own: Position, keys: Array) -> tuple[Position, None]:
            own = {**own, **move_noise(keys[0], own)}
            return move_lengths(keys[1], own), None

        keys = jax.random.split(key, (4 if _is_small(target.design) else 2, 2))  # more where they are cheap
        return lax.scan(one, position, keys)[0]

    return gibbs([slice_latent if target.center is None else rounds])


class _Sites(NamedTuple):
    design: Design
    offset: Any
    precision: Any  # R^-1
    variance: Any
    constant_variance: Any


def _single_component(sites: _Sites) -> Sampler:
    """Sung's A.7: propose each G_t(x) from its prior given all others, and accept by the likelihood ratio.

    The prior's precision is (I - c 11') / variance (x) R^-1, with c = constant / (variance + times constant).
    """
    design, (times, _), count = sites.design, sites.design.y.shape, len(sites.precision)
    tie = sites.constant_variance / (sites.variance + times * sites.constant_variance)

    def sweep(key: Array, position: Position) -> Position:
        def one(values: Array, update: tuple[Array, ...]) -> tuple[Array, None]:
            number, jump, coin = update
            time, site = number // count, number % count
            row = sites.precision[site]
            curvature = (1 - tie) * row[site]
            center = values[time, site] - (values[time] - tie * values.sum(0)) @ row / curvature
            trial = center + jump * jnp.sqrt(sites.variance / curvature)
            sign, here = 2 * design.y[time] - 1, (design.settings == site) * design.present
            both = trial, values[time, site]
            new, old = (jax.nn.log_sigmoid(sign * (sites.offset[time] + g)) @ here for g in both)
            return values.at[time, site].set(jnp.where(accept(coin, new - old), *both)), None

        size, (first, second) = times * count, jax.random.split(key)
        updates = jnp.arange(size), jax.random.normal(first, (size,)), jax.random.split(second, size)
        return {"values": lax.scan(one, position["values"], updates)[0]}

    return gibbs([sweep])
