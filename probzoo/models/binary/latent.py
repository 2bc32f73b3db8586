"""Draws of the latent probabilities at the fitted parameters."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use
from jax import Array, lax

from probzoo.core.checks import generator, jax_key, one_of, whole_number
from probzoo.core.errors import ConvergenceWarning, warn
from probzoo.core.posterior import check_kept, draws_and_chains, mixing_problem
from probzoo.core.running.scope import float64
from probzoo.inference.chains import run_chains
from probzoo.inference.sweeps import Position, Sampler, accept, gibbs
from probzoo.kernels.kriging import JITTER
from probzoo.kernels.latent_process import Design
from probzoo.models.binary import sampling

if TYPE_CHECKING:
    from probzoo.models.binary.fit import BinaryGPFit

_WATCHED = 10  # probabilities whose mixing is checked


def latent_draws(
    fit: "BinaryGPFit", sampler: Any, draws: Any, warmup: Any, seed: Any, progress: bool | None
) -> np.ndarray:
    draw = {"slice": _by_slice, "metropolis": _by_metropolis}[
        one_of("sampler", sampler, ("slice", "metropolis"))
    ]
    problem, rng, (draws, _) = fit._problem, generator(seed), draws_and_chains(draws, 1)
    check_kept(draws, 1, problem.data.response.size)
    offset = np.asarray(problem.design.features) @ np.asarray(fit._gaussian[1].coefficients)
    with float64():
        values = draw(
            fit, offset, rng, warmup=whole_number("warmup", warmup, 0), draws=draws, progress=progress
        )
    probs = scipy.special.expit(
        offset[:, : problem.runs] + values["values"][0][..., problem.settings]
    ).swapaxes(1, 2)
    flat = probs.reshape(1, draws, -1)
    watched = {"probability": flat[..., :: -(-flat.shape[2] // _WATCHED)]}
    if trouble := mixing_problem(
        watched, "Take more draws" + ", or use sampler='slice'" * (sampler != "slice") + "."
    ):
        warn(trouble, ConvergenceWarning)
    return probs if problem.data.times is not None else probs[..., 0]


def _by_slice(
    fit: "BinaryGPFit", offset: np.ndarray, rng: np.random.Generator, **options: Any
) -> dict[str, np.ndarray]:
    problem = fit._problem
    weights, design = (
        problem.padded(fit._weights),
        problem.design._replace(features=0 * problem.design.features),
    )
    target = sampling.Target(
        design, offset, weights, problem.padded(fit._targets) - weights * offset, None, None
    )
    return sampling.run(fit, target, fit._logs[None], rng, **options)


class _Sites(NamedTuple):
    design: Design
    offset: Any
    precision: Any  # R^-1
    variance: Any
    constant_variance: Any


def _by_metropolis(
    fit: "BinaryGPFit", offset: np.ndarray, rng: np.random.Generator, **options: Any
) -> dict[str, np.ndarray]:
    (factor, mean), real = fit._gaussian, slice(len(fit._problem.inputs))
    matrix = np.asarray(factor.matrix)[real, real]
    precision = np.linalg.inv(matrix + JITTER * np.eye(len(matrix)))
    sites = _Sites(fit._problem.design, offset, precision, factor.variance, factor.constant_variance)
    start = {"values": np.asarray(mean.values)[:, real]}
    return run_chains(_single_component, sites, [start], jax_key(rng), keep=("values",), **options)


def _single_component(sites: _Sites) -> Sampler:
    """Sung's A.7: propose each G_t(x) from its prior given all others, and accept by the likelihood ratio.

    The prior's precision is (I - c 11') / variance (x) R^-1, with c = constant / (variance + times constant).
    """
    design, (times, _), count = sites.design, sites.design.y.shape, len(sites.precision)
    tie = sites.constant_variance / (sites.variance + times * sites.constant_variance)

    def sweep(key: Array, position: Position) -> Position:
        def one(values: Array, turn: tuple[Array, ...]) -> tuple[Array, None]:
            number, jump, coin = turn
            time, site = number // count, number % count
            row = sites.precision[site]
            curvature = (1 - tie) * row[site]
            center = values[time, site] - (values[time] - tie * values.sum(0)) @ row / curvature
            trial = center + jump * jnp.sqrt(sites.variance / curvature)
            sign, here = 2 * design.y[time] - 1, (design.settings == site) * design.present
            new, old = (
                jax.nn.log_sigmoid(sign * (sites.offset[time] + g)) @ here
                for g in (trial, values[time, site])
            )
            return values.at[time, site].set(
                jnp.where(accept(coin, new - old), trial, values[time, site])
            ), None

        size, (first, second) = times * count, jax.random.split(key)
        turns = jnp.arange(size), jax.random.normal(first, (size,)), jax.random.split(second, size)
        return {"values": lax.scan(one, position["values"], turns)[0]}

    return gibbs([sweep])
