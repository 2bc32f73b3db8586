"""300,000 subjects, and the HIV data with their known controls."""

from typing import Any

import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed


def run(quick: bool) -> dict[str, Any]:
    cases = [(kind, replicates) for kind in ("probes", "genes") for replicates in (3, 6)]
    times = {
        f"{kind}, {r} + {r} samples": in_fresh_process(_time, kind, 5000 if quick else 300_000, r)
        for kind, r in cases
    }
    table, hiv = pd.read_csv(SHARED_DATA / "expression" / "hiv_1h_4608.csv.gz"), {}
    positive, negative = (table[f"{name}_control"] == 1 for name in ("positive", "negative"))
    for fdr in ("permutation", "mixture"):
        fit = pz.PopulationTest(fdr=fdr, normalise="quantile,log,centre").fit(
            table.filter(regex="^hiv"), table.filter(regex="^control")
        )
        called, ranks = fit.q_values <= 0.1, pd.Series(-abs(fit.scores)).rank()
        hiv[fdr] = [
            int(own)
            for own in (ranks[positive].max(), called[positive].sum(), called[negative].sum(), called.sum())
        ]
    return {"times": times, "hiv": hiv}


def _time(kind: str, size: int, replicates: int) -> list[float]:
    if kind == "probes":
        data = pz.BoundRegions().simulate(size, regions=size // 4000, replicates=replicates, noise=1.5)[:3]
    else:
        data = pz.PopulationTest().simulate(size, replicates=replicates)[:2]
    cold, warm = (timed(lambda: pz.PopulationTest().fit(*data))[0] for _ in range(2))
    return [warm, cold, peak_gigabytes()]


def tables(result: dict[str, Any]) -> dict[str, str]:
    times = [
        [name, f"{warm:.1f}", f"{cold:.1f}", f"{peak:.2f}"]
        for name, (warm, cold, peak) in result["times"].items()
    ]
    header = [
        "`fdr`",
        "Lowest rank of the 13 positive controls",
        "Of them called",
        "Of the 29 negative ones called",
        "Calls",
    ]
    return {
        "poptest.speed": markdown(["300,000", "Warm, s", "Cold, s", "Peak GB"], times),
        "poptest.hiv": markdown(header, [[name, *own] for name, own in result["hiv"].items()]),
    }
