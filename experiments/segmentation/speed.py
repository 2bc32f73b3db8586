"""A million points beside ruptures and DNAcopy, and the memory for ten million."""

from collections.abc import Callable
from typing import Any

import numpy as np

import probzoo as pz
from experiments.bioconductor import dnacopy
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import race, timed
from experiments.segmentation import mo

_PASS, _FIT, _RUPTURES = "probzoo, one smoothing pass", "probzoo, whole fit", "ruptures `KernelCPD`"
# The fewest permutations that can reach its level of 0.01.
_DNACOPY = {
    "DNAcopy": "segment(x, verbose = 0)",
    "DNAcopy, 100 permutations": "segment(x, nperm = 100, verbose = 0)",
}

Entry = tuple[Callable[[], Any], dict[str, Any]]


def run(quick: bool) -> dict[str, Any]:
    length, races = 20_000 if quick else 1_000_000, {}
    for chance in (0.001, 0.01):
        times = race({_PASS: _smoothing, _RUPTURES: _ruptures, _FIT: _fitting}, chance, length)
        truth = mo.from_chain(chance, chance, length, 0)
        for name, call in list(_DNACOPY.items())[chance > 0.001 :]:
            found = dnacopy(truth.y, np.ones(length), np.arange(length), call)
            error = np.mean((found["mean"].repeat(found["loci"]) - truth.mean) ** 2)
            times[name] = {"warm": found["seconds"][0], "error": error}
        races[f"{1 / chance:,.0f}"] = times
    return {"races": races, "large": in_fresh_process(_large, 10 * length)}


def _entry(call: Callable[[], np.ndarray], truth: np.ndarray) -> Entry:
    cold, mean = timed(call)
    return call, {"cold": cold, "error": np.mean((mean - truth) ** 2)}


def _smoothing(chance: float, length: int) -> Entry:
    truth = mo.from_chain(chance, chance, length, 0)
    return _entry(lambda: mo.known(chance, chance, components=20).fit(truth.y).mean, truth.mean)


def _fitting(chance: float, length: int) -> Entry:
    truth = mo.from_chain(chance, chance, length, 0)
    return _entry(lambda: pz.Segmentation().fit(truth.y).mean, truth.mean)


def _ruptures(chance: float, length: int) -> Entry:
    from ruptures import KernelCPD

    truth = mo.from_chain(chance, chance, length, 0)

    def call() -> np.ndarray:
        ends = KernelCPD("linear").fit(truth.y).predict(pen=2 * np.log(length) * truth.variance.mean())
        sizes = np.diff(ends, prepend=0)
        return np.repeat(np.add.reduceat(truth.y, ends - sizes) / sizes, sizes)

    return _entry(call, truth.mean)


def _large(length: int) -> dict[str, float]:
    y = mo.from_chain(0.001, 0.001, length, 0).y
    seconds, fit = timed(lambda: pz.Segmentation().fit(y))
    return {"points": length, "cold": seconds, "segments": len(fit.segments), "peak_gb": peak_gigabytes()}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [
            length,
            name,
            f"{row['warm']:.1f}",
            f"{row['cold']:.1f}" if "cold" in row else "",
            f"{row['error']:.4f}",
        ]
        for length, times in result["races"].items()
        for name, row in times.items()
    ]
    row = result["large"]
    large = [f"{row['points']:,}", f"{row['segments']:,}", f"{row['cold']:.0f}", f"{row['peak_gb']:.2f}"]
    return {
        "segmentation.speed": markdown(
            ["Mean segment length", "Method", "Warm, s", "Cold, s", "Squared error"], rows
        ),
        "segmentation.large": markdown(["Points", "Segments", "Whole fit, cold, s", "Peak GB"], [large]),
    }
