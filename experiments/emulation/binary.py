"""The first setting of Sung's table 1.1, and the Friedman series of his section 1.5.2."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.emulation.functions import friedman_series, scores
from experiments.pages import markdown
from experiments.processes import on_all_cores

_TRUTH = np.array([0.5, -3, 2, -2, 1, 0.5, 0.8])
_SUNGS = {"method": "pqpl", "constant_term": False}
_MODELS = {
    "Defaults": ({}, 100),
    "PQPL": (_SUNGS, 40),
    "PQPL, orthogonal": ({**_SUNGS, "orthogonal": True}, 20),
}
_PRINTED = {
    "Sung: PQPL": [0.46, -2.71, 1.82, -1.82, 0.91, 0.46, 0.72],
    "Sung: PQPL, orthogonal": [0.48, -2.77, 1.84, -1.85, 0.91, 0.46, 0.71],
}


def _coefficients(name: str, seed: int) -> list[float]:
    """The data follow the correlation that is fitted, and have no time-constant term."""
    model, cells = pz.BinaryGP(**_MODELS[name][0]), np.random.default_rng([seed, 1]).permutation(4**5)[:200]
    X = np.column_stack(np.unravel_index(cells, [4] * 5)) / 3
    given = {
        "intercept": _TRUTH[0],
        "slopes": _TRUTH[1:6],
        "lengths": np.sqrt([0.5, 1, 1.5, 2, 2.5]),
        "scale": 1,
    }
    table = model.fit(X, model.simulate(times=20, X=X, **given, seed=seed).Y).coefficient_table()
    return [*table["estimate"], ((table["lower"] < _TRUTH) & (table["upper"] > _TRUTH)).mean()]


def _friedman(name: str, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    (X, Y, _), (new, history, probs) = friedman_series(200, 20, rng), friedman_series(100, 20, rng)
    fit = pz.BinaryGP(**_MODELS[name][0]).fit(X, Y)
    return [*scores(fit.predict(new, history), probs), *scores(fit.predict(new), probs)]


def run(quick: bool) -> dict[str, Any]:
    jobs = [(name, seed) for name, (_, count) in _MODELS.items() for seed in range(2 if quick else count)]
    found, names = np.array(on_all_cores(_coefficients, jobs)), np.array([name for name, _ in jobs])
    pairs = [(name, seed) for name in ("Defaults", "PQPL") for seed in range(1 if quick else 10)]
    friedman = np.reshape(on_all_cores(_friedman, pairs), (2, -1, 4))
    return {
        "means": {name: found[names == name].mean(0).tolist() for name in _MODELS},
        "spreads": {name: found[names == name].std(0, ddof=1).tolist() for name in _MODELS},
        "friedman": dict(zip(("Defaults", "PQPL"), friedman.tolist(), strict=True)),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    def off(means: Any) -> str:
        return f"{np.abs(np.array(means[1:6]) / _TRUTH[1:6] - 1).mean():.1%}"

    rows = [["Truth", "", *_TRUTH, "", ""]]
    for name, means in result["means"].items():
        cells = (
            f"{mean:.2f} ({sd:.2f})" for mean, sd in zip(means[:7], result["spreads"][name], strict=False)
        )
        rows.append([name, _MODELS[name][1], *cells, off(means), f"{means[7]:.0%}"])
    rows += [[name, 100, *means, off(means), ""] for name, means in _PRINTED.items()]
    friedman = []
    for name, found in result["friedman"].items():
        one_step, covers, blind, blind_covers = np.array(found).T
        friedman.append(
            [
                name,
                f"{np.sqrt(one_step).mean():.3f}",
                f"{one_step.max() ** 0.5:.3f}",
                f"{covers.mean():.0%}",
                f"{np.sqrt(blind).mean():.3f}",
                f"{blind_covers.mean():.0%}",
            ]
        )
    header = [
        "Method",
        "Replicates",
        "Intercept",
        *(f"Slope {n}" for n in range(1, 6)),
        "AR",
        "Slopes off by",
        "Covers",
    ]
    return {
        "emulation.binary": markdown(header, rows),
        "emulation.binary.friedman": markdown(
            ["Method", "One-step RMSPE", "Worst", "Covers", "Without history", "Covers"], friedman
        ),
    }
