"""Simulation-based calibration of every `sample`.

If the truth comes from the prior and the data from the model, the truth's rank among correct posterior draws
is uniform. Talts, Betancourt, Simpson, Vehtari and Gelman, "Validating Bayesian inference algorithms with
simulation-based calibration", 2018.
"""

from typing import Any

import numpy as np
from scipy.stats import chisquare

from experiments.pages import markdown
from experiments.processes import on_all_cores
from experiments.zoo.sbc_cases import CASES

_DRAWS, _BINS = 99, 10
_SLOW = ("BondKinetics", "Pop-SAMC", "BinaryGP")


def rank(truth: float, draws: np.ndarray, rng: np.random.Generator) -> int:
    """From 0 to 99, among evenly spaced draws. Ties are broken at random."""
    thinned = draws.ravel()[np.linspace(0, draws.size - 1, _DRAWS).astype(int)]
    return int(np.sum(thinned < truth) + rng.integers(np.sum(thinned == truth) + 1))


def uniformity(ranks: np.ndarray) -> float:
    """The p-value of a chi-square test."""
    return float(chisquare(np.bincount(ranks * _BINS // (_DRAWS + 1), minlength=_BINS)).pvalue)


def replicate(name: str, seed: int) -> tuple[bool, dict[str, int], dict[str, int]]:
    """Whether the run converged, its ranks, and those of a control with two thirds of the spread."""
    rng = np.random.default_rng([seed, *name.encode()])
    posterior, quantities = CASES[name](rng, seed)
    ranks = {key: rank(truth, draws, rng) for key, (truth, draws) in quantities.items()}
    narrow = {
        key: rank(truth, (2 * own + np.median(own)) / 3, rng) for key, (truth, own) in quantities.items()
    }
    return posterior.converged, ranks, narrow


def summarise(replicates: list[Any]) -> dict[str, Any]:
    converged, ranks, narrow = zip(*replicates, strict=True)
    own, control = (
        {key: np.array([row[key] for row in rows]) for key in rows[0]} for rows in (ranks, narrow)
    )
    return {
        "replicates": len(replicates),
        "warned": 1 - np.mean(converged),
        "p_values": {key: uniformity(values) for key, values in own.items()},
        "covers": {key: np.mean((values >= 5) & (values < 95)) for key, values in own.items()},
        "control": min(map(uniformity, control.values())),
    }


def run(quick: bool) -> dict[str, Any]:
    counts = {name: 2 if quick else 200 if any(own in name for own in _SLOW) else 400 for name in CASES}
    found = iter(on_all_cores(replicate, [(name, seed) for name in CASES for seed in range(counts[name])]))
    return {"cases": {name: summarise([next(found) for _ in range(count)]) for name, count in counts.items()}}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = []
    for name, own in result["cases"].items():
        count, covers = len(own["p_values"]), own["covers"].values()
        least, control = (min(count * p, 1) for p in (min(own["p_values"].values()), own["control"]))
        span = f"{min(covers):.0%} to {max(covers):.0%}"
        rows.append(
            [
                name,
                ", ".join(own["p_values"]),
                own["replicates"],
                span,
                f"{least:.2g}",
                f"{control:.0e}",
                f"{own['warned']:.0%}",
            ]
        )
    header = ["Sampler", "Quantities", "Runs", "90% intervals cover", "p", "p of the control", "Warned"]
    return {"zoo.sbc": markdown(header, rows)}
