"""Each model's time and memory, at a usual size and at ten times that.

Run it as a module to time your own device. That prints the table and stores nothing.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed

_SLOW = 40  # seconds, past which compiling hardly counts


def _selection(model: Any, inputs: int) -> Any:
    return model.simulate(200, coefficients=np.append([1, -1, 0.5, 0.5, 0.3], np.zeros(inputs - 5)))


# The model, its usual size, what that counts, and the arguments of `fit` at a size.
TASKS: dict[str, tuple[Any, int, str, Callable[[Any, int], Any]]] = {
    "hmm": (pz.HMM(3), 100_000, "points, 3 states", lambda m, n: m.simulate(n)[:1]),
    "kinetics": (pz.BondKinetics(), 10, "traces of 15,000 frames", lambda m, n: m.simulate(n, drift=5)[:2]),
    "switching-ar": (pz.SwitchingAR(), 20, "subjects of 500 points", lambda m, n: m.simulate([500] * n)[:1]),
    "changepoint": (pz.ChangePoint(), 1000, "points", lambda m, n: m.simulate(n)[:1]),
    "select": (pz.VariableSelection(), 30, "inputs, 200 rows", _selection),
    "segment": (
        pz.Segmentation(),
        5,
        "chromosomes of 10,000 loci",
        lambda m, n: m.simulate([10_000] * n)[:1],
    ),
    "chip": (pz.BoundRegions(), 30_000, "probes", lambda m, n: m.simulate(n, regions=n // 2000)[:3]),
    "poptest": (pz.PopulationTest(), 10_000, "genes, 3 and 3 samples", lambda m, n: m.simulate(n)[:2]),
    "kriging": (pz.Kriging(), 200, "runs of 4 inputs", lambda m, n: m.simulate(n, 4)),
    "subagging": (pz.SubaggedGP(), 3000, "runs of 4 inputs", lambda m, n: m.simulate(n, 4)),
    "binary-gp": (pz.BinaryGP(), 60, "series of 10", lambda m, n: m.simulate(n, 10)[:2]),
    "calibrate": (pz.L2Calibration(), 200, "trials, and as many runs", lambda m, n: m.simulate(n, n)),
    "local-gp": (pz.LocalGP(), 10_000, "runs of 4 inputs", lambda m, n: m.simulate(n, 4)),
    "mrfa": (pz.MRFA(), 10_000, "runs of 10 inputs", lambda m, n: m.simulate(n, noise=0.1)),
}


def _measure(name: str, factor: int, how: dict[str, str]) -> list[Any] | str:
    model, usual, _, simulate = TASKS[name]
    data = simulate(model, usual * factor)
    try:
        cold, fit = timed(lambda: model.fit(*data, **how))
    except pz.InputError as error:
        return str(error)
    warm = timed(lambda: model.fit(*data, **how))[0] if cold < _SLOW else None
    return [cold, warm, peak_gigabytes(), fit.converged]


def run(quick: bool, names: list[str] | None = None, **how: str) -> dict[str, Any]:
    factors = (1, 1 if quick else 10)
    return {
        "fits": {
            name: [in_fresh_process(_measure, name, own, how) for own in factors] for name in names or TASKS
        }
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    def cells(measured: list[Any] | str) -> list[str]:
        if isinstance(measured, str):
            return [measured, "", ""]
        cold, warm, peak, converged = measured
        return [
            f"{cold:.1f}{'' if converged else ', not converged'}",
            f"{warm:.2f}" if warm else "",
            f"{peak:.1f}",
        ]

    rows = [
        [
            f"`{type(TASKS[name][0]).__name__}`",
            "{1:,} {2}".format(*TASKS[name]),
            *cells(usual),
            *cells(tenfold),
        ]
        for name, (usual, tenfold) in result["fits"].items()
    ]
    figures = ["Cold (s)", "Warm (s)", "Peak GB"]
    return {"zoo.sizes": markdown(["Model", "Usual size", *figures, "Tenfold: cold", "Warm", "Peak"], rows)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.zoo.sizes", description=__doc__)
    parser.add_argument("--model", action="append", choices=TASKS, help="repeat it for each; by default all")
    parser.add_argument("--device", default="cpu", help="such as gpu, gpu:0 or tpu")
    parser.add_argument("--precision", default="float64", choices=["float64", "float32"])
    given = parser.parse_args()
    print(*tables(run(False, given.model, device=given.device, precision=given.precision)).values())
