"""Mo's tables 3.1 to 3.6."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores
from experiments.segmentation import mo
from probzoo.models.segmentation.model import Simulation

_COMPONENTS = (10, 20, 30, 40)
_CHANCES = ((1, 1), (2, 1), (2, 2), (4, 1), (4, 2), (8, 4), (8, 8), (16, 8), (16, 16))  # in thousandths
_LENGTHS = range(3000, 8001, 1000)
# For each measure: its name, its factor, its format, and Mo's figures in those terms for each simulation.
_MEASURES = (
    (
        "1000 x squared error",
        1000,
        ".1f",
        "2.3 3.1 2.5 2.5 2.5 2.5, 2.4 3.1 2.4 2.4 2.5 2.5, 2.7 3.5 3.0 3.0 3.0 3.0, 2.7 5.1 4.5 4.5 4.5 4.5",
        """1.8 1.7 1.6 1.7 1.5 1.6, 2.2 2.1 2.0 2.0 1.8 1.9, 2.6 2.6 1.4 2.4 2.2 2.3,
        2.4 2.3 2.2 2.2 2.0 2.1, 3.0 2.9 2.9 2.7 2.6 2.6, 4.1 4.0 3.9 3.8 3.6 3.6,
        4.8 4.6 4.5 4.3 4.0 4.1, 5.2 4.9 4.8 4.6 4.3 4.4, 5.7 5.2 5.2 5.0 4.8 4.8""",
    ),
    (
        "1000 x divergence",
        1000,
        ".1f",
        "4.0 5.5 4.3 4.3 4.3 4.3, 4.0 5.4 4.2 4.2 4.2 4.2, 5.9 7.4 6.2 6.2 6.2 6.2, 7.9 9.6 8.4 8.4 8.4 8.4",
        """3.8 3.5 3.4 3.4 3.2 3.2, 4.5 4.4 4.1 4.2 3.8 3.8, 5.6 5.5 4.4 5.2 4.8 4.9,
        4.9 5.0 4.7 4.7 4.3 4.4, 6.4 6.3 6.3 6.0 5.7 5.8, 8.8 8.8 8.7 8.6 8.2 8.3,
        10.2 10.3 10.3 10.0 9.7 9.6, 11.1 11.3 11.3 10.8 10.6 10.5, 12.4 12.1 12.2 12.0 11.9 11.7""",
    ),
    (
        "States right, %",
        100,
        ".1f",
        ", ".join(["- 100.0 100.0 100.0 100.0 100.0"] * 4),
        """93.2 93.2 93.2 93.3 93.5 93.5, 93.2 94.9 93.7 94.0 95.3 95.3, 94.4 95.5 95.9 96.1 96.2 97.0,
        96.1 97.0 96.2 96.2 96.6 96.8, 97.6 97.7 98.0 98.2 98.3 98.0, 98.4 98.7 99.0 99.1 99.1 98.9,
        98.3 98.6 99.1 99.1 99.2 99.2, 98.6 98.9 99.5 99.4 99.3 99.2, 98.7 98.9 99.3 99.3 99.4 99.4""",
    ),
)


def run(quick: bool) -> dict[str, Any]:
    first, second = (2, 1) if quick else (200, 12)
    fixed = np.reshape(
        on_all_cores(_fixed, [(c, seed) for c in mo.CHANGES for seed in range(first)]), (4, first, 6, 3)
    )
    jobs = [(p / 1000, q / 1000, length) for p, q in _CHANCES for length in _LENGTHS for _ in range(second)]
    fitted = np.reshape(
        on_all_cores(_fitted, [(*job, seed) for seed, job in enumerate(jobs)]), (9, 6, second, 2, 3)
    )
    return {
        "replicates": [first, second],
        "fixed": fixed.mean(1).round(6).tolist(),
        "fitted": fitted[:, :, :, 0].mean(2).round(6).tolist(),
        "known": fitted[:, :, :, 1].mean((1, 2)).round(6).tolist(),
    }


def _measures(truth: Simulation, mean: np.ndarray, variance: np.ndarray, probs: np.ndarray) -> list[float]:
    squares, ratios = (mean - truth.mean) ** 2, truth.variance / variance
    right = probs[np.arange(len(mean)), truth.path] > 0.5
    return [squares.mean(), np.mean(squares / variance + ratios - 1 - np.log(ratios)), right.mean()]


def _fixed(changes: tuple[int, ...], seed: int) -> list[list[float]]:
    """The measures with the changes known, exactly, and by BCMIX."""
    truth = mo.with_changes(changes, 1000, np.random.default_rng([seed, *changes]))
    told = []
    for number, y in enumerate(np.split(truth.y, changes)):
        fit = pz.Segmentation(1, **{name: [own[number % 2]] for name, own in mo.PRIORS.items()}).fit(y)
        told.append((fit.mean, fit.variance))
    fits = [
        mo.known(0.01, 0.01, **own).fit(truth.y)
        for own in ({"method": "exact"}, *({"components": m} for m in _COMPONENTS))
    ]
    smoothed = [_measures(truth, fit.mean, fit.variance, fit.state_probs) for fit in fits]
    return [_measures(truth, *np.hstack(told), np.eye(2)[truth.path]), *smoothed]


def _fitted(p: float, q: float, length: int, seed: int) -> list[list[float]]:
    truth = mo.from_chain(p, q, length, seed)
    fits = pz.Segmentation(components=20).fit(truth.y), mo.known(p, q, components=20).fit(truth.y)
    return [_measures(truth, fit.mean, fit.variance, fit.state_probs) for fit in fits]


def tables(result: dict[str, Any]) -> dict[str, str]:
    fixed, fitted, known = (np.array(result[name]) for name in ("fixed", "fitted", "known"))
    methods, first, second = [f"({m}, {m // 2})" for m in _COMPONENTS], [], []
    for number, (name, factor, form, *printed) in enumerate(_MEASURES):
        for rows, labels, ours, theirs in zip(
            (first, second), (mo.CHANGES, _CHANCES), (fixed, fitted), printed, strict=True
        ):
            for row, (label, own, his) in enumerate(
                zip(labels, ours[..., number], theirs.split(","), strict=True)
            ):
                cells = [
                    f"{factor * value:{form}} ({text})" for value, text in zip(own, his.split(), strict=True)
                ]
                extra = [f"{factor * known[row, number]:{form}}"] * (rows is second)
                rows.append([name * (not row), ", ".join(map(str, label)), *cells, *extra])
    return {
        "segmentation.fixed": markdown(["Measure", "Changes at", "Changes known", "Exact", *methods], first),
        "segmentation.fitted": markdown(
            ["Measure", "1000 p, 1000 q", *(f"T = {t}" for t in _LENGTHS), "True values, all T"], second
        ),
    }
