"""Table 2.1 of Zhao (2017), by each of the three estimators."""

from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import on_all_cores

DESIGN: dict[str, Any] = {
    "intercepts": [1, 3],
    "coefficients": [0.1, 0.2],
    "scales": [0.2**0.5] * 2,
    "transition": [[0.9, 0.1], [0.2, 0.8]],
}
# The truth, then the printed mean and sd at 100 and at 500 points.
_PRINTED = {
    "transition[0, 0]": (0.9, {100: (0.899, 0.009), 500: (0.901, 0.004)}),
    "transition[1, 1]": (0.8, {100: (0.796, 0.017), 500: (0.801, 0.008)}),
    "coefficients[0, 0]": (0.1, {100: (0.075, 0.059), 500: (0.082, 0.027)}),
    "coefficients[1, 0]": (0.2, {100: (0.165, 0.053), 500: (0.182, 0.023)}),
    "intercepts[0]": (1, {100: (1.152, 0.115), 500: (1.025, 0.098)}),
    "intercepts[1]": (3, {100: (3.103, 0.172), 500: (3.035, 0.114)}),
    "scales[0]": (0.2**0.5, {100: (0.561, 0.022), 500: (0.478, 0.006)}),
    "scales[1]": (0.2**0.5, {100: (0.555, 0.023), 500: (0.472, 0.007)}),
    "effect_scale": (1, {100: (1.087, 0.209), 500: (1.033, 0.181)}),
}
_SUBJECTS, _FIRST_SEED = 20, 50_000
_METHODS = {100: ("quadrature", "mcem", "altman"), 500: ("quadrature", "mcem")}


def run(quick: bool) -> dict[str, Any]:
    replicates, rows = 2 if quick else 100, []
    truth = np.array([true for true, _ in _PRINTED.values()])
    for points, methods in _METHODS.items():
        for method in methods:
            fits = on_all_cores(_replicate, [(points, method, _FIRST_SEED + n) for n in range(replicates)])
            estimates, lower, upper = np.array([fit["table"] for fit in fits]).transpose(2, 0, 1)
            rows.append(
                {
                    "points": points,
                    "method": method,
                    "means": estimates.mean(0).tolist(),
                    "sds": estimates.std(0, ddof=1).tolist(),
                    "coverage": ((lower <= truth) & (truth <= upper)).mean(0).tolist(),
                    "converged": sum(fit["converged"] for fit in fits),
                }
            )
    return {"replicates": replicates, "rows": rows}


def _replicate(points: int, method: str, seed: int) -> dict[str, Any]:
    model = pz.SwitchingAR(method=method)
    y = model.simulate([points] * _SUBJECTS, **DESIGN, effect_scale=1, seed=seed).y
    fit = model.fit(y, seed=seed)
    table = fit.summary().loc[list(_PRINTED), ["estimate", "lower", "upper"]].to_numpy()
    return {"table": table, "converged": fit.converged}


def tables(result: dict[str, Any]) -> dict[str, str]:
    def table(points: int) -> str:
        rows = [row for row in result["rows"] if row["points"] == points]
        body = [
            [
                f"`{name}`",
                f"{true:.3g}",
                "{:.3f} ({:.3f})".format(*printed[points]),
                *(f"{row['means'][n]:.3f} ({row['sds'][n]:.3f})" for row in rows),
                f"{rows[0]['coverage'][n]:.0%}",
            ]
            for n, (name, (true, printed)) in enumerate(_PRINTED.items())
        ]
        body.append(["Converged", "", "", *(row["converged"] for row in rows), ""])
        return markdown(
            [f"n = {points}", "True", "Zhao", *(f"`{r['method']}`" for r in rows), "Covered"], body
        )

    return {f"switching.table_{points}": table(points) for points in _METHODS}
