"""What a nominal false discovery rate of 10% comes to, two-sided, by permutation and by SA-FDR."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores

_GENES, _FIRST_SEED = 2500, 1000
# Replicates, the range of the baselines, whether the noise is Student's t, and the share of falls.
_SETTINGS = {
    "Table 12's middle setting": (3, 1, False, 0),
    "Half of the effects fall": (3, 1, False, 0.5),
    "Heavy tails": (3, 1, True, 0),
    "Wide baselines": (3, 20, False, 0),
    "Heavy tails and wide baselines": (3, 20, True, 0),
    "2 + 2 samples": (2, 1, False, 0),
    "1 + 1 samples": (1, 1, False, 0),
    "1 + 1 samples, wide baselines": (1, 20, False, 0),
}


def run(quick: bool) -> dict[str, Any]:
    sets = 2 if quick else 100
    found = on_all_cores(
        _genes, [(*own, _FIRST_SEED + seed) for own in _SETTINGS.values() for seed in range(sets)]
    )
    probes = on_all_cores(
        _probes, [(replicates, _FIRST_SEED + seed) for replicates in (2, 3, 6) for seed in range(sets)]
    )
    return {
        "genes": np.reshape(found, (-1, sets, 2, 3)).mean(1).round(4).tolist(),
        "probes": np.reshape(probes, (3, sets)).mean(1).tolist(),
    }


def _genes(replicates: int, baselines: float, heavy: bool, falling: float, seed: int) -> list[list[float]]:
    """For each method: the realised rate, the sensitivity, and whether any is called without effects."""
    treatment, control, _ = pz.PopulationTest().simulate(
        _GENES, changed=0, replicates=replicates, baselines=baselines, seed=seed
    )
    rng, changed = np.random.default_rng([seed, 1]), np.arange(_GENES) < _GENES // 10
    if heavy:
        noise = rng.uniform(0.5, 1.5, (_GENES, 1)) * rng.standard_t(3, (2, _GENES, replicates)) / np.sqrt(3)
        treatment, control = baselines * rng.uniform(-0.5, 0.5, (_GENES, 1)) + noise
    effects, found = changed * np.where(rng.random(_GENES) < falling, -3, 3), []
    for fdr in ("auto", "mixture"):
        called, idle = (
            pz.PopulationTest(fdr=fdr).fit(own, control).q_values <= 0.1
            for own in (treatment + effects[:, None], treatment)
        )
        found.append([called[~changed].sum() / max(called.sum(), 1), called[changed].mean(), idle.any()])
    return found


def _probes(replicates: int, seed: int) -> bool:
    data = pz.BoundRegions().simulate(5000, regions=0, replicates=replicates, seed=seed)
    return bool((pz.PopulationTest().fit(*data[:3]).q_values <= 0.1).any())


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [
            name,
            *(
                f"{100 * value:.1f}" if method or own[0] > 1 else ""
                for method, row in enumerate(found)
                for value in row
            ),
        ]
        for (name, own), found in zip(_SETTINGS.items(), result["genes"], strict=True)
    ]
    rows += [
        [f"Tiling array, {r} + {r} samples", "", "", f"{100 * share:.1f}", "", "", ""]
        for r, share in zip((2, 3, 6), result["probes"], strict=True)
    ]
    measures = ("FDR", "sensitivity", "any call")
    header = [f"{method}: {measure}" for method in ("Permutation", "SA-FDR") for measure in measures]
    return {"poptest.calibration": markdown(["Setting", *header], rows)}
