"""Time and memory for a hundred of Wang's traces, and the time of the posterior for thirty."""

from typing import Any

import probzoo as pz
from experiments.kinetics.settings import SETTINGS
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed

_ROUNDS = 3


def run(quick: bool) -> dict[str, Any]:
    settings = {**SETTINGS, "Both, and 5 bad traces": SETTINGS["Both"] | {"bad": 5}}
    fits = {name: in_fresh_process(_fit, 10 if quick else 100, extras) for name, extras in settings.items()}
    return {"fits": fits, "posterior": in_fresh_process(_sample, 3 if quick else 30)}


def _fit(traces: int, extras: dict[str, Any]) -> dict[str, float]:
    model = pz.BondKinetics()
    day = model.simulate(traces, **extras)
    cold, *warm = (timed(lambda: model.fit(day.traces, day.dt).summary())[0] for _ in range(_ROUNDS + 1))
    return {"cold": cold, "warm": min(warm), "slowest_warm": max(warm), "peak_gb": peak_gigabytes()}


def _sample(traces: int) -> dict[str, Any]:
    model = pz.BondKinetics()
    day = model.simulate(traces, **SETTINGS["Both"])
    seconds, posterior = timed(lambda: model.sample(day.traces, day.dt))
    summary = posterior.summary()
    return {"traces": traces, "cold": seconds, "ess": summary["ess"].min(), "r_hat": summary["r_hat"].max()}


def tables(result: dict[str, Any]) -> dict[str, str]:
    fits = [
        [
            name,
            f"{row['warm']:.1f} to {row['slowest_warm']:.1f}",
            f"{row['cold']:.1f}",
            f"{row['peak_gb']:.2f}",
        ]
        for name, row in result["fits"].items()
    ]
    row = result["posterior"]
    posterior = [row["traces"], f"{row['cold']:.0f}", f"{row['ess']:,.0f}", f"{row['r_hat']:.3f}"]
    return {
        "kinetics.speed": markdown(["Traces", "Warm, s", "Cold, s", "Peak GB"], fits),
        "kinetics.posterior": markdown(
            ["Traces", "Cold, s", "Least effective draws", "Largest R-hat"], [posterior]
        ),
    }
