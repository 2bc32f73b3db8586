"""Wu's table 9: the top probes of a tiling array, by the population test and by scans of two t statistics."""

from typing import Any

import numpy as np
from scipy import stats

import probzoo as pz
from experiments import tiling
from experiments.bioconductor import limma
from experiments.pages import markdown
from experiments.processes import on_all_cores

_NOISE = 2.5
# By probes called: missed regions, false regions and matched probes, for his test and his t-scan.
_PRINTED = {
    800: ((4.2, 0.9, 757), (4.9, 5.7, 734)),
    900: ((2.5, 2.5, 824), (3.3, 13.9, 792)),
    1000: ((1.5, 6.4, 873), (2.5, 26.6, 834)),
    1100: ((1.0, 12.3, 904), (2.1, 44.7, 861)),
    1200: ((0.9, 21.1, 923), (1.6, 67.8, 879)),
    1500: ((0.5, 48.9, 951), (1.2, 144.1, 912)),
}


def run(quick: bool) -> dict[str, Any]:
    return {
        "counts": np.mean(
            on_all_cores(_one, [(seed, quick) for seed in range(1 if quick else 20)]), 0
        ).tolist()
    }


def _one(seed: int, quick: bool) -> list[list[list[int]]]:
    truth = tiling.simulate(_NOISE, seed, quick)
    welch = stats.ttest_ind(truth.treatment, truth.control, axis=1, equal_var=False).statistic
    moderated = limma(truth.treatment[None], truth.control[None])[0][0]
    scores = (
        pz.PopulationTest(fdr="mixture").fit(*truth[:3]).scores,
        tiling.scanned(welch),
        tiling.scanned(moderated),
    )
    tops = [[tiling.top(own, count) for own in scores] for count in _PRINTED]
    return [[[*tiling.errors(truth, own), tiling.bound(truth)[own].sum()] for own in row] for row in tops]


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [count, *("{:.1f}, {:.1f}, {:.0f}".format(*own) for own in (his[0], ours[0], his[1], *ours[1:]))]
        for (count, his), ours in zip(_PRINTED.items(), result["counts"], strict=True)
    ]
    return {
        "poptest.tiling": markdown(
            ["Probes called", "Wu's test", "probzoo", "Wu's t-scan", "Welch scan", "limma scan"], rows
        )
    }
