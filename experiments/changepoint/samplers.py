"""Wu's table 2, and each method of `ChangePoint` beside the exact posterior."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import probzoo as pz
from experiments import wu_samplers as wu
from experiments.changepoint import wu_example
from experiments.pages import markdown
from probzoo.engines.segments.solution import Changes, ChangeSpace
from probzoo.inference import Partition

_LEAST, _MOST, _SLOTS = 7, 14, 16
_PRINTED = {  # his mean for Pop-SAMC, on his own data, and the spread of each sampler
    7: (0.10, 0.0014, 0.0018, 0.0026, 0.0052),
    8: (55.61, 0.23, 0.27, 0.68, 0.33),
    9: (33.23, 0.14, 0.17, 0.44, 0.18),
    10: (9.31, 0.087, 0.10, 0.29, 0.15),
    11: (1.56, 0.025, 0.023, 0.078, 0.055),
    12: (0.18, 0.0037, 0.0031, 0.011, 0.011),
}


def run(quick: bool) -> dict[str, Any]:
    y = wu_example.draw()
    exact = pz.ChangePoint("exact", "flat").fit(y)
    with jax.enable_x64(True):
        space = jax.device_put(ChangeSpace(exact._series.segments))

        def start(key: jax.Array) -> Changes:
            return space.at(
                jnp.full(_SLOTS, 1000).at[:10].set(1 + jax.random.permutation(key, 999)[:10].sort())
            )

        found = wu.estimates(
            lambda changes: changes.score,
            space.proposal(),
            Partition(_MOST - _LEAST + 1, lambda changes, _: changes.size - _LEAST),
            start,
            wu.Settings(1_000_000, 20, 10, 100, 0.1),
            4 if quick else 50,
            crossover=wu.subset_crossover(space, 1000),
        )
    truth = exact.count_probs[_LEAST : _MOST + 1]
    methods = {}
    for method in ("particle", "pop-samc", "samc", "rjmcmc"):
        fits = [pz.ChangePoint(method, "flat").fit(y, seed=seed) for seed in range(1 if quick else 5)]
        counts = [np.pad(fit.count_probs, (0, 99))[: len(exact.count_probs)] for fit in fits]
        methods[method] = {
            "count": np.abs(counts - exact.count_probs).max(),
            "place": max(np.abs(fit.change_probs - exact.change_probs).max() for fit in fits),
            "same_changes": float(np.mean([np.array_equal(fit.changes, exact.changes) for fit in fits])),
        }
    return {**wu.summarised(found, truth / truth.sum()), "methods": methods}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [k, *wu.cells(result, k - _LEAST), f"{mean:.2f} ({', '.join(map(str, spreads))})"]
        for k, (mean, *spreads) in _PRINTED.items()
    ]
    methods = [
        [f"`{name}`", f"{m['count']:.4f}", f"{m['place']:.4f}", f"{m['same_changes']:.0%}"]
        for name, m in result["methods"].items()
    ]
    return {
        "changepoint.wu": markdown(
            ["Changes", "Exact", *wu.NAMES, "Wu (his four spreads)"], [*rows, [*wu.error_row(result), ""]]
        ),
        "changepoint.methods": markdown(
            ["Method", "`count_probs`", "`change_probs`", "Same `changes`"], methods
        ),
    }
