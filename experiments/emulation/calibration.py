"""Sung's table 2.1, and the coverage of the intervals on a smooth example."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores

_PRINTED = {(50, 150): (0.3085, 0.1761), (100, 300): (0.2986, 0.1372)}
_THETA = np.array([0.4, 0.6])


def sung_example(trials: int, runs: int, seed: int) -> tuple[np.ndarray, ...]:
    """Section 2.4, whose true theta is 0.3."""

    def probability(x: np.ndarray, theta: Any) -> np.ndarray:
        wave = np.exp(-0.5 * x) * np.cos(3.5 * np.pi * x)
        return np.exp(wave - 1) - np.abs(theta - 0.3) * wave

    rng, x = np.random.default_rng([seed, trials]), np.linspace(0, 1, trials)
    sim_x, sim_theta = rng.random((2, runs))
    return (
        x,
        rng.random(trials) < probability(x, 0.3),
        sim_x,
        sim_theta,
        rng.random(runs) < probability(sim_x, sim_theta),
    )


def _kinked(trials: int, runs: int, seed: int) -> list[float]:
    fit = pz.L2Calibration().fit(*sung_example(trials, runs, seed))
    return [fit.theta[0], bool(fit.notes)]


def _smooth(seed: int) -> Any:
    model = pz.L2Calibration()
    fit = model.fit(*model.simulate(200, 600, theta=_THETA, seed=1000 + seed))
    return [
        fit.theta,
        fit.theta_se,
        *(np.abs(fit.theta - _THETA) < 1.96 * se for se in (fit.theta_se, fit.sandwich_se)),
    ]


def run(quick: bool) -> dict[str, Any]:
    seeds = range(4 if quick else 400)
    kinked = np.reshape(
        on_all_cores(_kinked, [(*sizes, seed) for sizes in _PRINTED for seed in seeds]), (2, -1, 2)
    )
    smooth = np.array(on_all_cores(_smooth, [(seed,) for seed in seeds[: max(len(seeds) // 4, 2)]]))
    return {
        "kinked": [[own[:, 0].mean(), own[:, 0].std(ddof=1), own[:, 1].mean()] for own in kinked],
        "smooth": np.vstack([smooth.mean(0), smooth[:, 0].std(0, ddof=1)]).T.tolist(),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    kinked = [
        [*sizes, f"{mean:.3f} ({his[0]:.3f})", f"{sd:.3f} ({his[1]:.3f})", f"{warned:.0%}"]
        for (sizes, his), (mean, sd, warned) in zip(_PRINTED.items(), result["kinked"], strict=True)
    ]
    smooth = [
        [truth, f"{mean:.3f}", f"{sd:.3f}", f"{se:.3f}", f"{covers:.0%}", f"{alone:.0%}"]
        for truth, (mean, se, covers, alone, sd) in zip(_THETA, result["smooth"], strict=True)
    ]
    return {
        "emulation.calibration": markdown(["Trials", "Simulator runs", "Mean", "Spread", "Warned"], kinked),
        "emulation.calibration.smooth": markdown(
            ["Truth", "Mean", "Spread", "Mean `theta_se`", "Covers", "With `sandwich_se` alone"], smooth
        ),
    }
