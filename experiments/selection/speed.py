"""Moves a second near the 30-input model of Wu's design, beside BMS. It needs R with Debian's r-cran-bms."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.racing import timed
from experiments.selection import wu_design
from probzoo.inference.subsets import ROUND_EVALUATIONS, WALKERS, Walk, slots_for, with_slots
from probzoo.models.selection.sampling import InputSpace

# It prints the seconds, and the mean size. With nmodel=0 it keeps no models, which is its fastest setting.
_BMS = """
arguments <- commandArgs(TRUE)
data <- as.matrix(read.csv(arguments[1], header = FALSE))
seconds <- system.time(fit <- BMS::bms(
    data, burn = 0, iter = as.integer(arguments[3]), nmodel = 0, mcmc = arguments[2], g = "BRIC",
    mprior = "random", start.value = as.numeric(1:600 %in% 31:60), user.int = FALSE, g.stats = FALSE
))
cat(seconds[["elapsed"]], fit$info$msize / fit$info$cumsumweights, as.character(packageVersion("BMS")))
"""


def run(quick: bool) -> dict[str, Any]:
    X, y = wu_design.draw(0)
    problem, moves, rounds = pz.VariableSelection().fit(X, y)._problem, 20_000 if quick else 200_000, 16
    rates: dict[str, list[tuple[float, float]]] = {"probzoo": [], "bd": [], "rev.jump": []}
    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(True):
        np.savetxt(path := Path(folder) / "data.csv", np.column_stack([y, X]), delimiter=",")
        starts = np.tile(with_slots(wu_design.TRUE_INPUTS, slots_for(40), 600), (WALKERS, 1))
        walk = Walk(
            InputSpace.of(problem), "rjmcmc", starts, 0, np.zeros(41), np.ones(41), np.random.default_rng(0)
        )
        jax.clear_caches()
        cold = timed(walk.advance)[0]
        for _ in range(3):
            seconds, kept = timed(lambda: [walk.advance().regions for _ in range(rounds)])
            rates["probzoo"].append((rounds * ROUND_EVALUATIONS / seconds, float(np.mean(kept))))
            for sampler in ("bd", "rev.jump"):
                command = ["Rscript", "-e", _BMS, str(path), sampler, str(moves)]
                printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
                elapsed, size, version = printed.split()[-3:]
                rates[sampler].append((moves / float(elapsed), float(size)))
    return {"bms": version, "first_round": cold, "rates": {name: max(found) for name, found in rates.items()}}


def tables(result: dict[str, Any]) -> dict[str, str]:
    ours, size = result["rates"]["probzoo"]
    rows = [
        [
            f"probzoo (first round, with compiling, {result['first_round']:.1f} s)",
            f"{ours:,.0f}",
            f"{size:.1f}",
            "",
        ]
    ]
    for sampler in ("bd", "rev.jump"):
        rate, size = result["rates"][sampler]
        rows.append(
            [f"BMS {result['bms']}, `{sampler}`", f"{rate:,.0f}", f"{size:.1f}", f"**{ours / rate:.0f}**"]
        )
    return {
        "selection.speed": markdown(["Sampler", "Moves a second", "Mean size", "probzoo is faster by"], rows)
    }
