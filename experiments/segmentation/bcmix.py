"""How far BCMIX lies from the exact smoother, on 1,000 points with known hyperparameters."""

from dataclasses import replace
from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores
from experiments.segmentation import mo

_COMPONENTS = (10, 20, 40, None)
_SETTINGS = ("Mo's chain, p = q = 0.01", "Mo's four fixed scenarios", "Weak changes of 0.7 sd")
_WEAK = pz.Segmentation(
    centers=[0, 0.7],
    spreads=[0.05, 0.1],
    shapes=[10, 10],
    scales=[10, 10],
    transition=[[0.996, 0.004], [0.004, 0.996]],
)


def run(quick: bool) -> dict[str, Any]:
    sets = 2 if quick else 200
    found = on_all_cores(_one, [(setting, seed) for setting in range(3) for seed in range(sets)])
    return {"distances": np.reshape(found, (3, sets, -1, 2)).mean(1).round(5).tolist()}


def _one(setting: int, seed: int) -> list[list[float]]:
    model = _WEAK if setting == 2 else mo.known(0.01, 0.01)
    if setting == 1:
        y = mo.with_changes(mo.CHANGES[seed % 4], 1000, np.random.default_rng(seed)).y
    else:
        y = model.simulate(1000, seed=seed).y
    exact, fits = (
        replace(model, method="exact").fit(y),
        [replace(model, components=m).fit(y) for m in _COMPONENTS],
    )
    return [
        [np.abs(fit.mean - exact.mean).mean(), np.abs(fit.state_probs - exact.state_probs).mean()]
        for fit in fits
    ]


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [name, *("{:.4f}, {:.4f}".format(*pair) for pair in own)]
        for name, own in zip(_SETTINGS, result["distances"], strict=True)
    ]
    return {
        "segmentation.bcmix": markdown(["Data", *(f"M = {m}" if m else "Default" for m in _COMPONENTS)], rows)
    }
