"""Wu's table 1, and the errors that `run_pop_samc` claims beside those it makes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments import wu_samplers as wu
from experiments.pages import markdown
from experiments.samc import mixture
from probzoo.inference import energy_bands, random_walk, run_pop_samc

# For bands 2 to 9: the mean and its standard error over 100 runs, for Pop-SAMC and for SAMC.
_PRINTED = (
    *((23.85, 0.05, 23.65, 0.85), (30.25, 0.06, 30.31, 0.92), (18.59, 0.04, 18.13, 0.46)),
    *((11.21, 0.02, 11.30, 0.47), (6.64, 0.02, 6.27, 0.12), (3.85, 0.01, 3.63, 0.07)),
    *((2.26, 0.01, 2.15, 0.04), (1.34, 0.00, 1.27, 0.02)),
)


def run(quick: bool) -> dict[str, Any]:
    centers = mixture.means()
    density = partial(mixture.log_density, centers=centers, xp=jnp)
    energies = np.sort(mixture.direct_energies(1_000_000 if quick else 20_000_000, centers))

    def truth(edges: np.ndarray) -> np.ndarray:
        return np.diff(np.r_[0, np.searchsorted(energies, edges), len(energies)]) / len(energies)

    with jax.enable_x64(True):
        found = wu.estimates(
            density,
            random_walk(np.full(2, mixture.STEP)),
            energy_bands(mixture.EDGES),
            lambda key: jax.random.choice(key, centers) + jax.random.uniform(key, (2,), minval=-1),
            wu.Settings(1_000_000, 10, 50, 100, 0.2),
            4 if quick else 100,
        )
    scores, weights = [], []
    for seed in range(2 if quick else 20):
        posterior = run_pop_samc(density, [5, 5], seed=seed)
        bands = posterior.table()
        direct = truth(bands["upper"].to_numpy()[:-1])
        scores += ((bands["probability"] - direct) / bands["mcse"])[direct > 1e-3].tolist()
        weights.append(mixture.mode_weights(posterior.weighted_draws["x"], posterior.weights, centers))
    one_call = {
        "runs": len(weights),
        "rms_score": float(np.sqrt(np.mean(np.square(scores)))),
        "within_two": float(np.mean(np.abs(scores) < 2)),
        "weights": [np.min(weights), np.max(weights), np.std(weights)],
    }
    return {**wu.summarised(found, truth(mixture.EDGES)), "one_call": one_call}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [
            band + 1,
            *wu.cells(result, band),
            f"{pop:.2f} ({10 * pop_se:.1f})",
            f"{one:.2f} ({10 * one_se:.1f})",
        ]
        for band, (pop, pop_se, one, one_se) in enumerate(_PRINTED, 1)
    ]
    header = ["Band", "Direct", *wu.NAMES, "Wu: Pop-SAMC", "Wu: SAMC"]
    call = result["one_call"]
    checks = [
        call["runs"],
        f"{call['rms_score']:.2f}",
        f"{call['within_two']:.0%}",
        "{:.3f} to {:.3f}, sd {:.4f}".format(*call["weights"]),
    ]
    return {
        "samc.bands": markdown(header, [*rows, [*wu.error_row(result), "", ""]]),
        "samc.one_call": markdown(
            ["Runs", "RMS of error / `mcse`", "Within 2 `mcse`", "Mode weights, all runs"], [checks]
        ),
    }
