"""Calibration as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy  # its submodules load on first use
from jax import Array
from jax.scipy.linalg import solve_triangular

from probzoo.engines.gp.scaling import first_twins
from probzoo.kernels.kriging import jittered_root
from probzoo.kernels.latent_process import COEFFICIENT_SCALE
from probzoo.models.binary.generative import latent_sites
from probzoo.models.binary.priors import LENGTH_SPREAD, SCALE_UNIT, usual_length
from probzoo.models.binary.problem import Frame
from probzoo.models.calibration.physical import CORRELATION
from probzoo.models.calibration.problem import Problem

if TYPE_CHECKING:
    from probzoo.models.calibration.model import L2Calibration

_CANDIDATES = 1024


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(model: "L2Calibration") -> Callable[..., None]:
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
        nodes, weights = problem.nodes(model.measure, rng)
        shares = scipy.stats.qmc.Sobol(len(problem.bounds), rng=rng).random(_CANDIDATES)
        candidates = problem.bounds[:, 0] + shares * np.ptp(problem.bounds, axis=1)
        physical = _physical(problem, nodes)
        if problem.function is None:
            simulated = _emulated(model, problem, nodes, candidates)
        else:
            simulated = jnp.array(np.array([problem.function.probs(nodes, theta) for theta in candidates]))
        squares = (simulated - physical) ** 2 @ jnp.asarray(weights)
        numpyro.deterministic("theta", jnp.asarray(candidates)[squares.argmin()])
        numpyro.deterministic("distance", jnp.sqrt(squares.min()))

    return calibration


def _physical(problem: Problem, nodes: np.ndarray) -> Array:
    """Its sites, and the probabilities at the nodes."""
    unit = problem.box.unit(problem.data.inputs)
    firsts, places = np.unique(first_twins(unit), return_inverse=True)
    points = jnp.asarray(unit[firsts])
    level = numpyro.sample("physical_level", dist.Normal(0, COEFFICIENT_SCALE))
    length = numpyro.sample(
        "kernel_length", dist.LogNormal(np.log(usual_length(unit.shape[1])), LENGTH_SPREAD)
    )
    scale = numpyro.sample("kernel_scale", dist.HalfCauchy(SCALE_UNIT))
    white = scale * numpyro.sample("physical_noise", dist.Normal(jnp.zeros(len(points))).to_event(1))
    lengths = jnp.full(unit.shape[1], length)
    root = jittered_root(CORRELATION(points, points, lengths))
    numpyro.sample(
        "y",
        dist.Bernoulli(logits=level + (root @ white)[places]).to_event(1),
        obs=jnp.asarray(problem.data.response[:, 0]),
    )
    cross = CORRELATION(jnp.asarray(problem.box.unit(nodes)), points, lengths)
    return jax.nn.sigmoid(level + cross @ solve_triangular(root, white, lower=True, trans=1))


def _emulated(model: "L2Calibration", problem: Problem, nodes: np.ndarray, candidates: np.ndarray) -> Array:
    """The emulator's sites, and its probabilities by candidate and node.

    The correlation is a product of the two.
    """
    runs: Any = problem.runs
    frame = Frame(model._emulator, runs.inputs, 1)
    trend, logs, root, white = latent_sites(frame)
    logits = frame.basis @ trend + (root @ white[0])[frame.settings]
    numpyro.sample("sim_y", dist.Bernoulli(logits=logits).to_event(1), obs=jnp.asarray(runs.response[:, 0]))
    by_node = frame.box.unit(np.column_stack([nodes, np.tile(candidates[0], (len(nodes), 1))]))
    by_candidate = frame.box.unit(np.column_stack([np.tile(nodes[0], (len(candidates), 1)), candidates]))
    of_x = frame.box.active < nodes.shape[1]
    left, right = (
        frame.process.correlation(
            jnp.asarray(points[:, own]), jnp.asarray(frame.inputs[:, own]), jnp.exp(logs[:-1][own])
        )
        for points, own in ((by_candidate, ~of_x), (by_node, of_x))
    )
    rows, columns = (frame.box.basis(points) @ trend for points in (by_candidate, by_node))
    return jax.nn.sigmoid(
        rows[:, None]
        + columns
        - columns[0]
        + left * solve_triangular(root, white[0], lower=True, trans=1) @ right.T
    )
