"""Calibration as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy  # its submodules load on first use
from jax import Array
from jax.scipy.linalg import solve_triangular

from probzoo.engines.gp.latent import LatentGP, Terms, coefficient_prior, white_noise
from probzoo.engines.gp.scaling import first_twins
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.latent_process import Process
from probzoo.models.calibration.physical import CORRELATION
from probzoo.models.calibration.problem import KERNEL_LENGTH, KERNEL_SCALE, THETA, Problem

_CANDIDATES = 1024  # for theta. More resolve it better, and each is a row of every draw's work


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(process: Process, measure: str) -> Callable[..., None]:
    def calibration(
        x: Any,
        y: Any,
        sim_x: Any = None,
        sim_theta: Any = None,
        sim_y: Any = None,
        *,
        simulator: Any = None,
        bounds: Any = None,
    ) -> None:
        """`y` follows a Gaussian process whose mode is the kernel logistic regression, and `sim_y` another.

        `theta` is no cause of either. It is a deterministic site: of 1,024 candidates, the one that brings
        the two closest.
        """
        problem, rng = Problem(x, y, sim_x, sim_theta, sim_y, simulator, bounds), np.random.default_rng(0)
        nodes, weights = problem.nodes(measure, rng)
        shares = scipy.stats.qmc.Sobol(len(problem.bounds), rng=rng).random(_CANDIDATES)
        candidates = problem.theta(shares)
        physical = _physical(problem, nodes)
        if problem.runs is not None:
            simulated = _emulated(process, problem.runs, nodes, candidates)
        elif problem.function is not None:
            simulated = jnp.array(np.array([problem.function.probs(nodes, theta) for theta in candidates]))
        squares = (simulated - physical) ** 2 @ jnp.asarray(weights)
        numpyro.deterministic(THETA.name, jnp.asarray(candidates)[squares.argmin()])
        numpyro.deterministic("distance", jnp.sqrt(squares.min()))

    return calibration


def _physical(problem: Problem, nodes: np.ndarray) -> Array:
    """Its sites, and the probabilities at the nodes."""
    unit = problem.box.unit(problem.data.inputs)
    firsts, places = np.unique(first_twins(unit), return_inverse=True)
    points = jnp.asarray(unit[firsts])
    level = numpyro.sample("physical_level", coefficient_prior())
    length = KERNEL_LENGTH.sample(unit.shape[1])
    white = KERNEL_SCALE.sample() * white_noise("physical_noise", len(points))
    lengths = jnp.full(unit.shape[1], length)
    root = jittered_root(CORRELATION(points, points, lengths))
    logits, y = level + (root @ white)[places], jnp.asarray(problem.data.response[:, 0])
    numpyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)
    cross = CORRELATION(jnp.asarray(problem.box.unit(nodes)), points, lengths)
    return jax.nn.sigmoid(level + cross @ solve_triangular(root, white, lower=True, trans=1))


def _emulated(process: Process, runs: Any, nodes: np.ndarray, candidates: np.ndarray) -> Array:
    """The emulator's sites, and its probabilities by candidate and node. The correlation is a product."""
    gp = LatentGP(process, Terms(), runs.inputs, 1)
    trend, logs, root, white = gp.sites()
    logits = gp.basis @ trend + (root @ white[0])[gp.settings]
    numpyro.sample("sim_y", dist.Bernoulli(logits=logits).to_event(1), obs=jnp.asarray(runs.response[:, 0]))
    by_node = gp.box.unit(np.column_stack([nodes, np.tile(candidates[0], (len(nodes), 1))]))
    by_candidate = gp.box.unit(np.column_stack([np.tile(nodes[0], (len(candidates), 1)), candidates]))
    of_x = gp.box.active < nodes.shape[1]
    left, right = (
        process.correlation(points[:, own], gp.inputs[:, own], jnp.exp(logs[:-1][own]))
        for points, own in ((by_candidate, ~of_x), (by_node, of_x))
    )
    rows, columns = (gp.box.basis(points) @ trend for points in (by_candidate, by_node))
    duals = solve_triangular(root, white[0], lower=True, trans=1)
    return jax.nn.sigmoid(rows[:, None] + columns - columns[0] + left * duals @ right.T)
