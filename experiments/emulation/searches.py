"""Sung's tables 3.3 and 3.5: the time of each search, and the share of the runs that it examines."""

from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

import probzoo as pz
from experiments.pages import markdown
from experiments.racing import timed

_STAGES = (10, 15, 20, 25, 30)
# His seconds and percentages at each stage.
_PRINTED: dict[str, dict[str, Any]] = {
    "3.3": {
        "exhaustive": [(seconds, 100) for seconds in (11, 19, 30, 44, 61)],
        "max-distance": [(2, 22.78), (4, 28.04), (7, 32.68), (12, 36.10), (18, 39.15)],
        "features": [(3, 2.69), (5, 3.31), (8, 7.57), (10, 6.41), (13, 5.88)],
        "hashing": [(2, 1.98), (4, 2.90), (6, 5.56), (8, 5.66), (11, 6.65)],
    },
    "3.5": {
        "exhaustive": [(seconds, 100) for seconds in (488, 953, 1601, 2423, 3423)],
        "max-distance": [(10, 2.77), (28, 4.27), (62, 5.84), (115, 7.34), (193, 8.62)],
        "features": [(74, 1.71), (126, 3.34), (199, 4.77), (296, 5.28), (435, 6.70)],
        "hashing": [(26, 1.7), (45, 3.68), (76, 5.16), (121, 5.21), (189, 6.38)],
    },
}
_SEARCHES = ("exhaustive", "max-distance", "features", "hashing", "candidates", "nearest")


def _setting(table: str) -> tuple[np.ndarray, np.ndarray, float, int]:
    """The runs, the points, the length and the number of features."""
    if table == "3.3":
        grid = np.indices((50, 50)).reshape(2, -1).T / 49
        return 20 * grid - 10, 20 * qmc.Sobol(2, rng=0).random(100) - 10, 3**0.5, 200
    return 2 * qmc.Sobol(6, rng=0).random(50_000) - 1, 2 * qmc.Sobol(6, rng=1).random(20) - 1, 1.5**0.5, 300


def _variance(point: np.ndarray, runs: np.ndarray, length: float) -> float:
    both = np.vstack([runs, point]) / length
    return (
        np.linalg.cholesky(np.exp(-cdist(both, both, "sqeuclidean")) + 1e-13 * np.eye(len(both)))[-1, -1] ** 2
    )


def _search(table: str, search: str, size: int, quick: bool) -> list[float]:
    X, new, length, features = _setting(table)
    new = new[: 2 if quick else None]
    model = pz.LocalGP(size, search, correlation="gaussian", lengths=length, nugget=0, features=features)
    fit = model.fit(X, X[:, 0])
    unit = fit._problem.box.unit(new)
    first, _ = timed(partial(fit._subdesigns.choose, unit[:1], False))  # compiles, or makes the features
    seconds, (rows, examined) = timed(partial(fit._subdesigns.choose, unit, False))
    variance = np.mean([_variance(point, X[own], length) for point, own in zip(new, rows, strict=True)])
    return [seconds, examined.mean() / len(X), variance, first]


def run(quick: bool) -> dict[str, Any]:
    return {
        table: {search: [_search(table, search, size, quick) for size in _STAGES] for search in _SEARCHES}
        for table in _PRINTED
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    found = {}
    for table, printed in _PRINTED.items():
        rows, exact = [], result[table]["exhaustive"][-1][2]
        for search, stages in result[table].items():
            cells = [f"{seconds:.2g} s, {100 * share:.3g}%" for seconds, share, *_ in stages]
            for stage, (seconds, share) in enumerate(printed.get(search, ())):
                cells[stage] += f" ({seconds} s, {share:.3g}%)"
            rows.append([f"`{search}`", *cells, f"{stages[-1][2] / exact:.2f}"])
        header = ["Search", *(f"{size} runs" for size in _STAGES), "Variance at 30, over the exhaustive"]
        found[f"emulation.searches.{table}"] = markdown(header, rows)
    return found
