"""Bias and coverage of the rates at Wang's setting, with and without drift and autocorrelation."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.kinetics.settings import SETTINGS, TRUTH
from experiments.pages import markdown
from experiments.processes import on_all_cores

_FIRST_SEED = 50_000  # past those of the tests


def run(quick: bool) -> dict[str, Any]:
    replicates = 2 if quick else 200
    jobs = [
        (name, _FIRST_SEED + 1000 * row + n) for row, name in enumerate(SETTINGS) for n in range(replicates)
    ]
    fits = on_all_cores(_replicate, jobs)
    rows = {
        name: _summarise(fits[row * replicates : (row + 1) * replicates]) for row, name in enumerate(SETTINGS)
    }
    return {"replicates": replicates, "settings": rows}


def _replicate(setting: str, seed: int) -> dict[str, Any]:
    model = pz.BondKinetics()
    day = model.simulate(30, 10, **TRUTH, **SETTINGS[setting], seed=seed)
    fit = model.fit(day.traces, day.dt)
    return {"rates": fit.rates(), "converged": fit.converged, "rejected": len(fit.rejected)}


def _summarise(fits: list[dict[str, Any]]) -> dict[str, Any]:
    methods: dict[str, Any] = {}
    for method in fits[0]["rates"].index:
        methods[method] = {}
        for rate, true in TRUTH.items():
            columns = [rate, f"{rate}_lower", f"{rate}_upper"]
            estimate, lower, upper = np.array([fit["rates"].loc[method, columns] for fit in fits]).T
            methods[method][rate] = {
                "bias": estimate.mean() / true - 1,
                "spread": estimate.std(ddof=1) / true,
                "coverage": ((lower <= true) & (true <= upper)).mean(),
            }
    counts = {name: sum(fit[name] for fit in fits) for name in ("converged", "rejected")}
    return {**counts, "methods": methods}


def tables(result: dict[str, Any]) -> dict[str, str]:
    def cells(rates: dict[str, Any]) -> list[str]:
        return [
            text
            for rate in rates.values()
            for text in (f"{rate['bias']:+.1%} ({rate['spread']:.1%})", f"{rate['coverage']:.1%}")
        ]

    settings, header = result["settings"], ["`k_on` bias (sd)", "Covered", "`k_off` bias (sd)", "Covered"]
    by_setting = [
        [name, *cells(row["methods"]["likelihood"]), row["converged"], row["rejected"]]
        for name, row in settings.items()
    ]
    by_method = [
        [name, f"`{method}`", *cells(rates)]
        for name in ("Plain", "Both")
        for method, rates in settings[name]["methods"].items()
        if method != "likelihood"
    ]
    return {
        "kinetics.likelihood": markdown(["Traces", *header, "Converged", "Traces rejected"], by_setting),
        "kinetics.dwell": markdown(["Traces", "Method", *header], by_method),
    }
