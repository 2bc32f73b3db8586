"""The 20 normals of Liang and Wong, "Real-parameter evolutionary Monte Carlo with applications to Bayesian
mixture models", 2001."""

from typing import Any

import numpy as np
import pandas as pd

from experiments.pages import SHARED_DATA

EDGES = np.arange(49) / 2
SCALE, STEP = 0.1, 2.0


def means() -> np.ndarray:
    return pd.read_csv(SHARED_DATA / "mixture" / "liang_wong_20_means.csv").to_numpy()[:, 1:]


def log_density(x: Any, centers: np.ndarray, xp: Any = np) -> Any:
    """For NumPy or JAX. It underflows only where the energy is over 700, far above the top band."""
    squares = (x[..., :1] - centers[:, 0]) ** 2 + (x[..., 1:] - centers[:, 1]) ** 2
    return xp.log(xp.exp(squares * (-0.5 / SCALE**2)).sum(-1) * (0.05 / (2 * np.pi * SCALE**2)))


def direct_energies(draws: int, centers: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(0)
    batches = (
        np.tile(centers, (2500, 1)) + SCALE * rng.standard_normal((50_000, 2)) for _ in range(draws // 50_000)
    )
    return np.concatenate([-log_density(batch, centers) for batch in batches])


def mode_weights(x: np.ndarray, weights: np.ndarray | None, centers: np.ndarray) -> np.ndarray:
    nearest = np.sum((x.reshape(-1, 1, 2) - centers) ** 2, axis=2).argmin(1)
    masses = np.bincount(nearest, None if weights is None else weights.ravel(), 20)
    return masses / masses.sum()
