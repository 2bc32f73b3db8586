"""Sung's tables 4.2 to 4.6, and Ishigami's shares of the variance."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import probzoo as pz
from experiments.emulation import functions
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed_with_cpu

_SIZES = (1000, 10_000, 100_000)
_NOISE = 0.05
# For each function: its inputs, and his RMSE and seconds at each size.
_FUNCTIONS: dict[str, tuple[Callable[[np.ndarray], np.ndarray], int, Any]] = {
    "4.2": (
        lambda x: pz.MRFA().simulate(X=x).y,
        10,
        [(3.24e-5, 44), (1.14e-5, 124), (7.2e-6, 1325), (3.8e-6, 61515)],
    ),
    "4.4, borehole in 60 inputs": (lambda x: functions.borehole(x[:, :8]), 60, [(0.7034, 534), (0.177, 812)]),
    "4.6, bending": (functions.bending, 3, [(2.16e-5, 49), (4.6e-6, 293), (2e-6, 3311)]),
    "4.6, OTL circuit": (functions.otl_circuit, 6, [(7.81e-4, 294), (2.05e-4, 798), (1.42e-4, 6688)]),
    "4.6, wing weight": (functions.wing_weight, 10, [(0.777, 1319), (0.152, 1633), (0.139, 12289)]),
}
_PRINTED_INTERVALS = [
    (1, 27.39e-5, 27.39e-5),
    (0.9856, 3.12e-5, 3.39e-5),
    (0.9584, 2.31e-5, 3.06e-5),
    (0.9769, 1.64e-5, 1.94e-5),
]
_PRINTED_NOISY = {"aic": (0.136, 0.018, 8.053), "bic": (0.136, 0.019, 0.015), "cv": (0.132, 0.026, 0.014)}


def _deterministic(name: str, runs: int, intervals: str = "ridge") -> dict[str, Any]:
    function, inputs, _ = _FUNCTIONS[name]
    X, new = np.split(np.random.default_rng(runs).random((runs + 10_000, inputs)), [runs])
    call, truth = partial(pz.MRFA(intervals=intervals).fit, X, function(X)), function(new)
    laps = [timed_with_cpu(call) for _ in range(1 + (name == "4.2" and runs <= 10_000))]
    prediction = (fit := laps[0][2]).predict(new)
    error, covers = functions.scores(prediction, truth)
    width = prediction.upper - prediction.lower
    missed = np.abs(truth - truth.clip(prediction.lower, prediction.upper))
    return {
        "rmse": error**0.5,
        "intervals": [covers, width.mean(), np.mean(width + 40 * missed)],
        "cold": laps[0][0],
        "warm": laps[-1][:2],
        "peak": peak_gigabytes(),
        "inputs": fit.active_inputs,
        "effects": sorted(fit.effects.index),
    }


def _noisy(penalty: str, runs: int) -> list[float]:
    rng = np.random.default_rng(runs)
    X, new = np.repeat(rng.random((runs // 5, 6)), 5, axis=0), rng.random((10_000, 6))
    seconds, _, fit = timed_with_cpu(
        partial(pz.MRFA(penalty).fit, X, rng.normal(functions.gramacy_lee(X), _NOISE))
    )
    error, of_surface = functions.scores(fit.predict(new, noise=False), truth := functions.gramacy_lee(new))
    return [error**0.5, seconds, functions.scores(fit.predict(new), rng.normal(truth, _NOISE))[1], of_surface]


def _ishigami(runs: int) -> list[float]:
    X = np.random.default_rng(runs).random((runs, 3))
    effects = pz.MRFA().fit(X, functions.ishigami(X)).effects
    shares = dict(zip(effects["inputs"], effects["share"], strict=True))
    return [shares.get(inputs, 0) for inputs in functions.ISHIGAMI_SHARES]


def run(quick: bool) -> dict[str, Any]:
    sizes = (*_SIZES, 1_000_000)[: 1 if quick else None]
    return {
        "deterministic": {
            name: [in_fresh_process(_deterministic, name, runs) for runs in sizes[: len(printed)]]
            for name, (_, _, printed) in _FUNCTIONS.items()
        },
        "lasso": [_deterministic("4.2", runs, "lasso")["intervals"] for runs in sizes[:2]],
        "noisy": {penalty: [_noisy(penalty, runs) for runs in sizes[:3]] for penalty in _PRINTED_NOISY},
        "ishigami": [_ishigami(runs) for runs in sizes[:2]],
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    sizes, first = [f"{runs:,}" for runs in (*_SIZES, 1_000_000)], result["deterministic"]["4.2"]
    accuracy = [
        [
            name,
            size,
            f"{own['rmse']:.2g} ({error:.2g})",
            f"{own['intervals'][0]:.0%}",
            f"{own['cold']:.1f} ({seconds:,})",
            len(own["inputs"]),
            len(own["effects"]),
        ]
        for name, each in result["deterministic"].items()
        for size, own, (error, seconds) in zip(sizes, each, _FUNCTIONS[name][2], strict=False)
    ]
    speed = [
        [
            size,
            f"{own['cold']:.1f}",
            *(f"{value:.1f}" * (number < 2) for value in own["warm"][:1]),
            f"{own['warm'][1]:.1f}",
            f"{own['peak']:.1f}",
            ", ".join(own["effects"]),
        ]
        for number, (size, own) in enumerate(zip(sizes, first, strict=False))
    ]
    intervals = [
        [method, size, f"{own[0]:.0%} ({his[0]:.0%})", *(f"{own[n]:.1e} ({his[n]:.1e})" for n in (1, 2))]
        for method, each in (("ridge", [own["intervals"] for own in first]), ("lasso", result["lasso"]))
        for size, own, his in zip(sizes, each, _PRINTED_INTERVALS, strict=False)
    ]
    noisy = [
        [
            penalty.upper(),
            size,
            f"{error:.2g} ({his:.2g})",
            f"{seconds:.1f}",
            f"{covers:.0%}",
            f"{surface:.0%}",
        ]
        for penalty, each in result["noisy"].items()
        for size, (error, seconds, covers, surface), his in zip(
            sizes, each, _PRINTED_NOISY[penalty], strict=False
        )
    ]
    shares = {"Exact": functions.ISHIGAMI_SHARES.values()} | dict(
        zip(sizes, result["ishigami"], strict=False)
    )
    return {
        "emulation.mrfa": markdown(
            ["Table", "Runs", "RMSE", "Covers", "Cold (s)", "Inputs", "Effects"], accuracy
        ),
        "emulation.mrfa.speed": markdown(
            ["Runs", "Cold (s)", "Warm (s)", "CPU s", "Peak GB", "Effects"], speed
        ),
        "emulation.mrfa.intervals": markdown(
            ["`intervals`", "Runs", "Covers", "Width", "Interval score"], intervals
        ),
        "emulation.mrfa.noisy": markdown(
            ["Penalty", "Runs", "RMSE", "Seconds", "Covers new runs", "`noise=False` covers the surface"],
            noisy,
        ),
        "emulation.mrfa.ishigami": markdown(
            ["Runs", "0", "1", "2", "0:2"],
            [[name, *(f"{value:.4f}" for value in own)] for name, own in shares.items()],
        ),
    }
