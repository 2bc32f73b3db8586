"""Time and memory as the data grow, and the time of the command."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import in_fresh_process, peak_gigabytes


def run(quick: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder, growth = Path(name), []
        for points in (100_000,) if quick else (100_000, 1_000_000, 3_000_000, 10_000_000):
            in_fresh_process(_simulate, points, folder / "y.npy")
            growth.append(in_fresh_process(_measure, folder / "y.npy"))
        np.savetxt(folder / "trace.csv", pz.HMM(2).simulate(10_000).y, "%.6f", header="force", comments="")
        commands = {
            "10,000 points, `--states 2`": _time_command(folder, folder / "trace.csv", "--states", "2")
        }
        riboswitch = SHARED_DATA / "hmm" / "riboswitch_optical_trap.csv.gz"
        if riboswitch.exists() and not quick:
            options = "--column", "extension_nm", "--states", "auto"
            commands["Riboswitch, 200,000 points, `--states auto`"] = _time_command(
                folder, riboswitch, *options
            )
    return {"growth": growth, "commands": commands}


def _simulate(points: int, path: Path) -> None:
    np.save(path, pz.HMM(4).simulate(points).y)


def _measure(path: Path) -> dict[str, float]:
    y, model, seconds = np.load(path), pz.HMM(4), {}
    for run in ("cold", "warm"):
        fit = None  # the first result must not count towards the second run's memory
        began = time.perf_counter()
        fit = model.fit(y)
        seconds[f"fit_{run}"] = time.perf_counter() - began
        fit.summary(), fit.state_probs, fit.path
        seconds[f"all_{run}"] = time.perf_counter() - began
    fit.table()
    began = time.perf_counter()
    fit.plot().savefig(path.with_suffix(".png"))
    seconds["plot"] = time.perf_counter() - began
    return {"points": len(y), **seconds, "peak_gb": peak_gigabytes()}


def _time_command(folder: Path, *arguments: object) -> list[float]:
    """Seconds for a first run, with an empty compilation cache, and for two more."""
    command = [sys.executable, "-m", "probzoo", "hmm", *map(str, arguments), "--out", str(folder / "run")]
    environment = {**os.environ, "XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)}
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        subprocess.run(command, env=environment, check=True, capture_output=True)
        seconds.append(time.perf_counter() - began)
    return seconds


def tables(result: dict[str, Any]) -> dict[str, str]:
    growth = [
        [
            f"{row['points']:,}",
            *(f"{row[f'{part}_warm']:.1f} ({row[f'{part}_cold']:.1f})" for part in ("fit", "all")),
            f"{row['plot']:.1f}",
            f"{row['peak_gb']:.2f}",
        ]
        for row in result["growth"]
    ]
    header = [
        "Points",
        "`fit`, s (cold)",
        "With errors, probabilities and path, s (cold)",
        "Plot, s",
        "Peak GB",
    ]
    commands = [[name, *(f"{s:.1f}" for s in seconds)] for name, seconds in result["commands"].items()]
    return {
        "hmm.growth": markdown(header, growth),
        "hmm.command": markdown(["Command", "First run, s", "Second", "Third"], commands),
    }
