"""Wang's tables 4, 5, 7 and 10: kriging with two correlations, and the Bayesian cubic spline."""

from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import probzoo as pz
from experiments.emulation.functions import borehole, currin, kinked, methane_split, scores
from experiments.pages import markdown
from experiments.processes import on_all_cores

_METHODS, _NOISES = ("PE", "BCS", "CS"), (0, 0.2, 0.5, 1)
# For each table and design, the printed errors of each method at each noise.
_PRINTED = {
    (4, "4 x 4, inner"): "1.0034 1.0437 1.7192 1.8951 1.0852 1.1116 1.683 1.8198 1.1036 1.2518 1.6714 1.9854",
    (4, "4 x 4"): "1.1223 1.3495 1.6545 2.4491 1.1662 1.4021 1.5762 2.1108 1.171 1.4322 1.6318 2.1476",
    (4, "5 x 5"): ".9087 1.0186 1.3516 1.4845 1.0305 1.0391 1.2473 1.3642 1.0481 1.1204 1.2665 1.5816",
    (4, "6 x 6"): ".2171 .2588 .5604 .6352 .2503 .2954 .6117 .7723 .2942 .2769 .7479 .8042",
    (5, "5"): ".0026 .2857 .7214 .8147 .0018 .0764 .2219 .2712 .0021 .0518 .2768 .2853",
    (5, "10"): ".0017 .0389 .1626 .326 .0014 .0262 .0514 .1929 .0013 .0259 .0591 .1964",
    (5, "20"): ".0015 .0092 .1443 .1547 .0004 .0051 .0757 .119 .0011 .0063 .1125 .1248",
    (5, "30"): ".0011 .0049 .0754 .1853 .00068 .0034 .0311 .1775 .00072 .0028 .0596 .2005",
    (7, "10, two levels"): ".0386 .0457 .0695 .185 .0472 .061 .0846 .1557 .0501 .0672 .0884 .1691",
    (7, "10"): ".0277 .0473 .0721 .1821 .0412 .0612 .0891 .1592 .0458 .0632 .0876 .1409",
    (7, "20"): ".0013 .0125 .0405 .1714 .0053 .0358 .0774 .1454 .0077 .0298 .0868 .1621",
    (7, "50"): ".00051 .0096 .0311 .1355 .0041 .0137 .0532 .1414 .0043 .0159 .0581 .1523",
}
# Table 10: for the runs in all and those fitted, PE's error, BCS's, and how often BCS is better.
_METHANE = {
    (50, 40): (0.6237, 0.6524, 58),
    (50, 30): (2.498, 1.3908, 92),
    (40, 30): (0.8812, 0.7132, 61),
    (40, 25): (2.8516, 1.559, 89),
    (30, 25): (1.6108, 0.7888, 69),
    (30, 20): (1.9498, 1.2729, 86),
}
# Table 6, with three unreadable entries filled in so that each column is balanced, and its order of inputs.
_TWO_LEVELS = "11001011 11110010 10011000 01001100 11010101 01100001 00111011 00000111 00110100 10101110"
_ORDER = [4, 3, 0, 1, 7, 2, 5, 6]


def _design(table: int, name: str, rng: np.random.Generator) -> np.ndarray:
    if table == 4:
        levels = np.linspace(0.125, 0.875, 4) if "inner" in name else np.linspace(0, 1, int(name[0]))
        return np.array(list(product(levels, levels)))
    if table == 5:
        return rng.random((int(name), 1))
    if "two" in name:
        return np.array([list(row) for row in _TWO_LEVELS.split()], float)[:, _ORDER]
    return max(
        (qmc.LatinHypercube(8, rng=rng).random(int(name)) for _ in range(50)), key=lambda X: pdist(X).min()
    )


def _compare(X: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray, seed: int) -> list[Any]:
    spline = pz.Kriging("cubic-spline", method="reml").sample(
        X, y, draws=200, chains=1, warmup=100, seed=seed
    )
    return [
        scores(result.predict(new), truth)
        for result in (pz.Kriging("gaussian").fit(X, y), spline, spline.fit)
    ]


def _example(table: int, name: str, noise: float, seed: int) -> list[Any]:
    rng, function = np.random.default_rng(seed), {4: currin, 5: kinked, 7: borehole}[table]
    X = _design(table, name, rng)
    new, dense = (rng.random((count, X.shape[1])) for count in (500, 100_000))
    low, span = function(dense).min(), np.ptp(function(dense))
    y = (function(X) - low) / span + rng.uniform(0, noise, len(X))
    return _compare(X, y, new, (function(new) - low) / span, seed)


def _methane(total: int, fitted: int, seed: int) -> list[Any]:
    return _compare(*methane_split(fitted, seed, total), seed)


def run(quick: bool) -> dict[str, Any]:
    count = 1 if quick else 12
    jobs = [(*cell, noise, seed) for cell in _PRINTED for noise in _NOISES for seed in range(count)]
    examples = np.reshape(on_all_cores(_example, jobs), (len(_PRINTED), len(_NOISES), count, 3, 2)).mean(2)
    methane = np.reshape(
        on_all_cores(_methane, [(*cell, seed) for cell in _METHANE for seed in range(2 * count)]),
        (len(_METHANE), -1, 3, 2),
    )
    better = (methane[:, :, 1, 0] < methane[:, :, 0, 0]).mean(1)
    return {
        "replicates": count,
        "examples": examples.tolist(),
        "methane": methane.mean(1).tolist(),
        "better": better.tolist(),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = []
    for (cell, printed), ours in zip(_PRINTED.items(), np.array(result["examples"]), strict=True):
        for number, method in enumerate(_METHODS):
            pairs = zip(ours[:, number, 0], printed.split()[4 * number :], strict=False)
            errors = (f"{own:.2g} ({float(his):.2g})" for own, his in pairs)
            rows.append([*(("", "") if number else cell), method, *errors, f"{ours[0, number, 1]:.0%}"])
    methane = [
        [
            f"{fitted} of {total}",
            f"{ours[0][0]:.3f} ({his[0]:.2f})",
            f"{ours[1][0]:.3f} ({his[1]:.2f})",
            f"{better:.0%} ({his[2]}%)",
            f"{ours[0][1]:.0%}",
            f"{ours[1][1]:.0%}",
        ]
        for ((total, fitted), his), ours, better in zip(
            _METHANE.items(), result["methane"], result["better"], strict=True
        )
    ]
    return {
        "emulation.wang": markdown(
            ["Table", "Design", "Method", "No noise", "U(0, 0.2)", "U(0, 0.5)", "U(0, 1)", "Covers"], rows
        ),
        "emulation.wang.methane": markdown(
            ["Runs fitted", "PE", "BCS", "BCS is better", "PE covers", "BCS covers"], methane
        ),
    }
