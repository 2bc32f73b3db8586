"""Choosing a penalty on the path."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from probzoo.models.mrfa.debiasing import losses
from probzoo.models.mrfa.ladders import Ladder, ladders_of
from probzoo.models.mrfa.path import Path, Step
from probzoo.models.mrfa.problem import Runs

if TYPE_CHECKING:
    from probzoo.models.mrfa.model import MRFA

_FOLDS = 5


class Selection(NamedTuple):
    step: Step
    path: pd.DataFrame
    stop: str


def select(model: "MRFA", runs: Runs, rng: np.random.Generator, tick: Callable[[int], Any]) -> Selection:
    ladders, rule = ladders_of(runs.inputs, runs.margin), model.penalty
    path = Path(model, runs.inputs, runs.response, ladders, runs.binary)
    steps, rows, guide = [], [], {"bic": "bic", "aic": "aic", "cv": "aic"}.get(str(rule))
    for step in path.walk(path.top(), 0 if isinstance(rule, str) else rule / runs.unit):
        tick(1)
        steps.append(step)
        rows.append(_row(step, runs))
        # The rest of the path only fits noise, and is the slowest part.
        if guide and step.freedom > 2 * min(rows, key=lambda row: row[guide])["freedom"] + 150:
            break
    table = pd.DataFrame(rows).rename_axis("step")
    if rule == "cv":
        table["cv"] = _cross_validate(model, runs, ladders, [step.penalty for step in steps], rng, tick)
    chosen = int(table[rule].argmin()) if guide else len(steps) - 1
    return Selection(steps[chosen], table.assign(chosen=table.index == chosen), path.stop or "noise")


def _row(step: Step, runs: Runs) -> dict[str, Any]:
    """AIC and BIC, with Hurvich and Tsai's factor n / (n - freedom - 1) for small samples."""
    count, loss = len(runs.response), step.loss * runs.unit**2
    deviance = count * (step.loss if runs.binary else np.log(step.loss) + 2 * np.log(runs.unit))
    freedom = step.freedom * count / max(count - step.freedom - 1, 1)
    return {
        "penalty": step.penalty * runs.unit,
        "effects": len({block.inputs for block in step.blocks}),
        "terms": len(step.coefficients) - 1,
        "freedom": step.freedom,
        "loss": loss,
        "aic": deviance + 2 * freedom,
        "bic": deviance + max(np.log(count), 2) * freedom,
    }


def _cross_validate(
    model: "MRFA",
    runs: Runs,
    ladders: list[Ladder],
    penalties: list[float],
    rng: np.random.Generator,
    tick: Callable[[int], Any],
) -> np.ndarray:
    """The mean loss of left-out runs. Each fold grows candidates of its own."""
    folds, total = rng.permutation(len(runs.response)) % _FOLDS, np.zeros(len(penalties))
    for left_out in (folds == fold for fold in np.unique(folds)):
        path, sums = Path(model, runs.inputs[~left_out], runs.response[~left_out], ladders, runs.binary), []
        for step in path.walk(penalties[0], penalties[-1]):
            tick(1)
            fitted = step.basis.surface(step.coefficients, runs.inputs[left_out])
            sums.append(losses(runs.response[left_out], fitted, runs.binary).sum())
        total += np.pad(sums, (0, len(penalties)), "edge")[: len(penalties)]
    return total * runs.unit**2 / len(folds)
