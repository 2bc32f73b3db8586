"""Zhao's tables 1.1 to 1.3, and the same process under the default settings."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores

_SLOPES = {1.1: [1, 0.5, 0, 0], 1.2: [1, 0.5, 0.3, 0, 0, 0], 1.3: [1, 0.5, 0.1, 0]}
_NAMES = {"latin": "LHD", "random": "SRS", "blocks": "RBS", "all": "All runs", "default": "Defaults"}
# The table, runs, sampling, blocks and replicates. Then as printed: the mean theta, the slopes, and the
# shares
# of active and of inactive inputs that were selected.
_CELLS = [
    (1.1, 1000, "latin", 4, 20, "1.83", "1.00, 0.46", "1", "0"),
    (1.1, 1000, "all", 1, 6, "1.07", "1.02, 0.43", "0.93", "0"),
    (1.1, 2000, "latin", 4, 20, "1.26", "0.99, 0.51", "1", "0"),
    (1.1, 2000, "all", 1, 2, "0.99", "0.99, 0.50", "1", "0"),
    (1.1, 3000, "latin", 4, 20, "1.13", "1.01, 0.49", "1", "0"),
    (1.1, 3000, "all", 1, 2, "1.02", "1.00, 0.50", "1", "0"),
    (1.1, 3000, "default", 0, 30, "", "", "", ""),
    (1.2, 3600, "latin", 4, 12, "1.95", "1.01, 0.52, 0.14", "0.98", "0"),
    (1.2, 3600, "random", 4, 12, "1.89", "0.99, 0.52, 0.10", "0.81", "0"),
    (1.2, 3600, "latin", 6, 12, "2.63", "1.03, 0.53, 0.15", "1", "0"),
    (1.2, 3600, "random", 6, 12, "2.66", "0.99, 0.55, 0.15", "0.87", "0"),
    (1.3, 2000, "latin", 4, 20, "1.28", "1.00, 0.50, 0.09", "1", "0.05"),
    (1.3, 2000, "blocks", 4, 20, "1.47", "1.00, 0.51, 0.08", "1", "0.15"),
    (1.3, 2000, "random", 4, 20, "1.61", "1.00, 0.51, 0.09", "1", "0.37"),
]


def _replicate(table: float, runs: int, sampling: str, blocks: int, seed: int) -> list[float]:
    slopes, rng = np.array(_SLOPES[table]), np.random.default_rng(seed)
    grid = (
        None if table != 1.1 else np.column_stack(np.unravel_index(rng.permutation(8**4)[:runs], [8] * 4)) / 7
    )
    X, y = pz.SubaggedGP().simulate(runs, len(slopes), X=grid, coefficients=slopes, seed=seed)
    model = pz.SubaggedGP()
    if sampling != "default":
        model = pz.SubaggedGP(
            "exponential",
            sampling="latin" if sampling == "all" else sampling,
            blocks=blocks,
            block_inputs=[0, 1, 2] if table == 1.2 else "all",
            subsamples=10 if table == 1.1 else 20,
            nugget=0,
        )
    fit, active = model.fit(X, y, seed=seed), slopes != 0
    chosen, covered = fit.coefficients != 0, np.abs(fit.coefficients - slopes) < 1.96 * fit.standard_errors
    thetas = (1 / fit.subsample_lengths).mean(), (1 / fit.lengths).mean()
    return [
        *thetas,
        chosen[active].mean(),
        chosen[~active].mean(),
        covered[active].mean(),
        *fit.coefficients[:3],
    ]


def run(quick: bool) -> dict[str, Any]:
    counts = [1 if quick else cell[4] for cell in _CELLS]
    jobs = [(*cell[:4], seed) for cell, count in zip(_CELLS, counts, strict=True) for seed in range(count)]
    found = np.split(np.array(on_all_cores(_replicate, jobs)), np.cumsum(counts)[:-1])
    return {"cells": [own.mean(0).tolist() for own in found]}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = []
    for (table, runs, sampling, blocks, count, *printed), found in zip(_CELLS, result["cells"], strict=True):
        averaged, pooled, active, inactive, covered, *slopes = (f"{value:.2f}" for value in found)
        ours = averaged, ", ".join(slopes[: np.count_nonzero(_SLOPES[table])]), active, inactive
        first, *rest = (f"{own} ({his})" if his else own for own, his in zip(ours, printed, strict=True))
        rows.append(
            [
                table,
                f"{runs:,}",
                _NAMES[sampling] + f", m = {blocks}" * (blocks > 1),
                count,
                first,
                pooled,
                *rest,
                covered,
            ]
        )
    header = [
        "Table",
        "Runs",
        "Sampling",
        "Replicates",
        "Mean θ",
        "Pooled θ",
        "Slopes",
        "Active selected",
        "Inactive selected",
        "Covers",
    ]
    return {"emulation.zhao": markdown(header, rows)}
