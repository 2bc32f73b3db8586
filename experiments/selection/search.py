"""What the defaults find: on Wu's design, beside enumeration, and from several seeds."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import in_fresh_process
from experiments.racing import timed
from experiments.selection import wu_design


def run(quick: bool) -> dict[str, Any]:
    design = [in_fresh_process(_on_design, seed) for seed in range(1 if quick else 10)]
    crime = _read("uscrime.csv")
    exact, real = pz.VariableSelection("exact").fit(*crime), []
    for method in ("pop-samc", "samc", "rjmcmc"):
        real.append(
            _compared(f"uscrime, `{method}`", "enumeration", pz.VariableSelection(method), crime, [exact])
        )
    for name in ("eyedata.csv", "riboflavin.csv.gz")[: 1 if quick else 2]:
        data, model = _read(name), pz.VariableSelection()
        others = [model.fit(*data, seed=seed) for seed in range(1, 5)]
        real.append(_compared(name.partition(".")[0], "four other seeds", model, data, others))
    return {"design": design, "real": real}


def _read(name: str) -> tuple[pd.DataFrame, pd.Series]:
    data = pd.read_csv(SHARED_DATA / "regression" / name)
    return data.drop(columns="y"), data["y"]


def _compared(
    name: str, against: str, model: Any, data: tuple[Any, Any], others: list[Any]
) -> dict[str, Any]:
    seconds, fit = timed(partial(model.fit, *data))
    return {
        "name": name,
        "shape": data[0].shape,
        "against": against,
        "gap": max(float(np.abs(fit.inclusion_probs - other.inclusion_probs).max()) for other in others),
        "same_best": all(np.array_equal(fit.best_model, other.best_model) for other in others),
        "seconds": seconds,
    }


def _on_design(seed: int) -> dict[str, Any]:
    X, y = wu_design.draw(seed)
    seconds, fit = timed(lambda: pz.VariableSelection().fit(X, y))
    lead = _log_posterior(X, y, fit.best_model) - _log_posterior(X, y, wu_design.TRUE_INPUTS)
    true = len(set(fit.best_model) & set(wu_design.TRUE_INPUTS))
    return {
        "size": len(fit.best_model),
        "true": true,
        "lead": lead,
        "cold": seconds,
        "converged": fit.converged,
    }


def _log_posterior(X: np.ndarray, y: np.ndarray, members: np.ndarray) -> float:
    """By plain least squares, apart from the package."""
    from scipy.special import betaln

    (rows, inputs), size = X.shape, len(members)
    chosen, g = np.column_stack([np.ones(rows), X[:, members]]), inputs**2
    unexplained = np.var(y - chosen @ np.linalg.lstsq(chosen, y)[0]) / y.var()
    return float(
        betaln(size + 1, inputs - size + 1)
        - size / 2 * np.log1p(g)
        - (rows - 1) / 2 * np.log1p(g * unexplained)
    )


def tables(result: dict[str, Any]) -> dict[str, str]:
    design, seconds = result["design"], [row["cold"] for row in result["design"]]
    counts = (
        sum(row["lead"] >= 0 for row in design),
        sum(row["true"] == 30 for row in design),
        sum(row["converged"] for row in design),
    )
    header = [
        "Data sets",
        "Best model at least as probable as the true one",
        "It holds all 30",
        "Converged",
        "Seconds, cold",
    ]
    real = [
        [
            r["name"],
            "{:,} x {:,}".format(*r["shape"]),
            r["against"],
            f"{r['gap']:.4f}",
            "yes" if r["same_best"] else "no",
            f"{r['seconds']:.1f}",
        ]
        for r in result["real"]
    ]
    return {
        "selection.design": markdown(
            header, [[len(design), *counts, f"{min(seconds):.0f} to {max(seconds):.0f}"]]
        ),
        "selection.real": markdown(
            ["Data", "Size", "Against", "Largest gap in inclusion", "Same best model", "Seconds"], real
        ),
    }
