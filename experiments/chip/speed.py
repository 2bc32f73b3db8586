"""The estrogen-receptor data, and 300,000 probes."""

from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed


def run(quick: bool) -> dict[str, Any]:
    cases = {
        "Estrogen receptor": (None, "shared"),
        "The same, a variance for each region": (None, "region"),
        "Simulated": (30_000 if quick else 300_000, "shared"),
    }
    return {"fits": {name: in_fresh_process(_fit, *case) for name, case in cases.items()}}


def _fit(probes: int | None, variances: str) -> dict[str, Any]:
    model = pz.BoundRegions(variances=variances)
    if probes is None:
        table = pz.read_track(SHARED_DATA / "chip" / "er_chr21.csv.gz")
        data = table.filter(like="ip_"), table.filter(like="control")
        passed = pd.read_csv(SHARED_DATA / "chip" / "er_chr21_bac_posterior.csv.gz").query("joint_pp > 0.5")[
            "position"
        ]
        known = passed.groupby((passed.diff() > 500).cumsum()).agg(start="min", end="max")
    else:
        *data, known = model.simulate(probes, regions=probes // 2000, noise=1.5)
    (cold, fit), *warm = (timed(lambda: model.fit(*data)) for _ in range(3))
    regions = fit.regions
    found = sum(
        ((regions["start"] <= own.end) & (regions["end"] >= own.start)).any() for own in known.itertuples()
    )
    return {
        "probes": len(data[0]),
        "regions": len(regions),
        "found": f"{found} of {len(known)}",
        "r_hat": fit.r_hat,
        "ess": np.min(fit.summary()["ess"]),
        "warm": min(seconds for seconds, _ in warm),
        "cold": cold,
        "peak_gb": peak_gigabytes(),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    forms = {
        "probes": ",",
        "regions": "",
        "found": "",
        "r_hat": ".3f",
        "ess": ",.0f",
        "warm": ".1f",
        "cold": ".1f",
        "peak_gb": ".2f",
    }
    rows = [
        [name, *(format(row[key], form) for key, form in forms.items())]
        for name, row in result["fits"].items()
    ]
    header = [
        "Data",
        "Probes",
        "Regions",
        "Known ones found",
        "R-hat",
        "Least effective draws",
        "Warm, s",
        "Cold, s",
        "Peak GB",
    ]
    return {"chip.speed": markdown(header, rows)}
