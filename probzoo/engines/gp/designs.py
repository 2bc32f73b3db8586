"""Designs, and draws of a Gaussian process on them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.checks import float_array, number_between, whole_number
from probzoo.core.errors import InputError
from probzoo.core.regression import MAX_VALUES, as_matrix
from probzoo.core.running.scope import float64
from probzoo.engines.gp.scaling import MAX_DENSE_RUNS, MAX_INPUTS
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.orthogonal import trend_part

_WAVES, _ROWS = 2000, 2000  # correlations are right to 1 / sqrt(waves), about 2%, and a chunk takes 32 MB
# Each family's spectral density is Student's: its degrees of freedom, and its scale.
_SPECTRA = {"gaussian": (1e12, 2**0.5), "matern": (5, 1), "matern-3/2": (3, 1), "exponential": (1, 1)}


class Simulation(NamedTuple):
    X: np.ndarray
    y: np.ndarray


def design(runs: Any, inputs: Any, X: Any, rng: np.random.Generator) -> np.ndarray:
    """X, or else a Latin hypercube in the unit box."""
    if X is not None:
        return as_matrix(X)
    inputs = whole_number("inputs", inputs, 1, MAX_INPUTS)
    return scipy.stats.qmc.LatinHypercube(inputs, rng=rng).random(
        whole_number("runs", runs, 1, MAX_VALUES // inputs)
    )


def per_input(name: str, values: Any, count: int, positive: bool = False) -> np.ndarray:
    array = float_array(name, values)
    if array.shape not in ((), (count,)) or np.isnan(array).any() or (positive and (array <= 0).any()):
        raise InputError(
            f"{name} must be a {'positive ' * positive}number, or one for each of {count} inputs."
        )
    return np.broadcast_to(array, count).copy()


def simulate_runs(
    correlation: Correlation,
    X: np.ndarray,
    slopes: tuple[str, Any],
    lengths: Any,
    scale: Any,
    noise: float,
    rng: np.random.Generator,
) -> Simulation:
    """`slopes` come with the name of their argument."""
    trend = X @ per_input(*slopes, X.shape[1])
    surface = number_between("scale", scale, 0) * draw_paths(correlation, X, lengths, 1, rng)[0]
    return Simulation(X, rng.normal(trend + surface, noise))


def draw_paths(
    correlation: Correlation,
    X: np.ndarray,
    lengths: Any,
    count: int,
    rng: np.random.Generator,
    orthogonal: bool = False,
) -> np.ndarray:
    """A row for each of `count` independent paths of unit variance."""
    lengths = per_input("lengths", lengths, X.shape[1], positive=True)
    if len(X) > MAX_DENSE_RUNS:
        if orthogonal or correlation.family not in _SPECTRA:
            raise InputError(
                f"This correlation can be simulated at up to {MAX_DENSE_RUNS:,} runs, not {len(X):,}."
            )
        return np.array([_sum_of_waves(correlation.family, X / lengths, rng) for _ in range(count)])
    with float64():
        matrix = np.array(correlation(jnp.array(X), jnp.array(X), lengths))
        if orthogonal:
            width = np.where(np.ptp(X, axis=0) > 0, np.ptp(X, axis=0), 1)
            part = np.asarray(trend_part(correlation, (X - X.min(0)) / width, lengths / width))
            matrix -= part @ part.T
    # Enough for a Cholesky factor despite rounding, or despite the quadrature of the trend's part.
    matrix[np.diag_indices(len(X))] += 1e-8 if orthogonal else 1e-13 * len(X)
    return rng.standard_normal((count, len(X))) @ np.linalg.cholesky(matrix).T


def _sum_of_waves(family: str, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """sqrt(2 / m) sum_j cos(w_j'x + phase_j), with w from the spectral density, has the right correlation."""
    freedom, scale = _SPECTRA[family]
    frequencies, phases = (
        scale * rng.standard_t(freedom, (X.shape[1], _WAVES)),
        rng.uniform(0, 2 * np.pi, _WAVES),
    )
    parts = [
        np.cos(X[first : first + _ROWS] @ frequencies + phases).sum(1) for first in range(0, len(X), _ROWS)
    ]
    return np.concatenate(parts) * np.sqrt(2 / _WAVES)
