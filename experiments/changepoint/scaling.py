"""Time and memory as the series grows, and the particle filter's error where the exact answer is in reach."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.changepoint import wu_example
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed


def run(quick: bool) -> dict[str, Any]:
    series = {"Wu's example": wu_example.draw(), "20 steps": _steps(3000, 20)}
    if not quick:
        series |= {
            "Noise": _steps(100_000, 0),
            "100 steps": _steps(100_000, 100),
            "2,000 steps": _steps(100_000, 2000),
        }
        series["1,000 steps"] = _steps(1_000_000, 1000)
    rows = [{"series": name, **in_fresh_process(_measure, y)} for name, y in series.items()]
    gaps = []
    for seed in range(1 if quick else 5):
        # Small steps are the hard case: the filter has to keep their places open for long.
        y = pz.ChangePoint().simulate(8000, means=[0, 0.15, 1, 0.8, 1], seed=seed).y
        exact, filtered = (pz.ChangePoint(method).fit(y) for method in ("exact", "particle"))
        counts = np.pad(filtered.count_probs, (0, 99))[: len(exact.count_probs)]
        gaps.append(
            [
                np.abs(counts - exact.count_probs).max(),
                np.abs(filtered.change_probs - exact.change_probs).max(),
            ]
        )
    return {"rows": rows, "filter_error": np.max(gaps, axis=0).tolist()}


def _steps(length: int, count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    changes = np.sort(rng.choice(np.arange(1, length), count, replace=False))
    return pz.ChangePoint().simulate(length, changes=changes, means=rng.normal(0, 2, count + 1)).y


def _measure(y: np.ndarray) -> dict[str, Any]:
    (cold, _), (warm, fit) = (timed(lambda: pz.ChangePoint().fit(y)) for _ in range(2))
    fit.segments(), fit.table(), fit.plot()
    return {
        "points": len(y),
        "method": fit.method,
        "found": len(fit.changes),
        "cold": cold,
        "warm": warm,
        "peak_gb": peak_gigabytes(),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [
            r["series"],
            f"{r['points']:,}",
            f"`{r['method']}`",
            f"{r['found']:,}",
            f"{r['warm']:.2f} ({r['cold']:.1f})",
            f"{r['peak_gb']:.2f}",
        ]
        for r in result["rows"]
    ]
    return {
        "changepoint.growth": markdown(
            ["Series", "Points", "Method", "Changes found", "`fit`, s (cold)", "Peak GB"], rows
        ),
        "changepoint.filter": markdown(
            ["`count_probs`", "`change_probs`"], [[f"{gap:.4f}" for gap in result["filter_error"]]]
        ),
    }
