"""Forecasts, by running the model on from the end of each series."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.checks import generator, tail_of, whole_number
from probzoo.core.errors import InputError
from probzoo.core.prediction import Prediction
from probzoo.core.sequences import Sequences
from probzoo.engines.markov.emission import Parameters
from probzoo.engines.markov.panel import Panel

PATHS = 8192  # the ends of a 95% interval are then good to about 0.03 sd
_MAX_VALUES = 200_000  # subjects times steps, which bounds the time


class Futures(NamedTuple):
    """Equally likely accounts of where one subject stands at its origin, in the user's units."""

    parameters: Parameters  # one set for each
    effects: np.ndarray
    state_probs: np.ndarray


def origins(panel: Panel) -> np.ndarray:
    """Where each subject's last used observation lies, or its first row if it has none."""
    return np.maximum(
        np.maximum.reduceat(np.arange(len(panel.used)) * panel.used, panel.offsets), panel.offsets
    )


def forecast(data: Sequences, panel: Panel, futures_of: Any, steps: Any, level: Any, seed: Any) -> Prediction:
    """The mean, standard deviation and equal-tailed interval of the paths from `futures_of(subject)`."""
    steps, tail, rng = whole_number("steps", steps, 1), tail_of(level), generator(seed)
    if steps * panel.subjects > _MAX_VALUES:
        raise InputError(
            f"steps={steps:,} is too many: steps times subjects must not exceed {_MAX_VALUES:,}."
        )
    levels = (np.arange(PATHS) + 0.5) / PATHS
    normals = scipy.special.ndtri(levels)
    rows = np.empty((4, panel.subjects, steps))
    for subject, origin in enumerate(origins(panel)):
        first, end = panel.offsets[subject], panel.offsets[subject] + panel.lengths[subject]
        own = data.values[first:end]
        # Only a subject without a used observation lacks lags here; its average stands in for them.
        lags = np.full((panel.order, PATHS), np.nanmean(own if not np.isnan(own).all() else data.values))
        known = own[: origin - first + 1][::-1][: panel.order]
        lags[: len(known)] = np.where(np.isnan(known[:, None]), lags[: len(known)], known[:, None])
        ((weights, scales, _), transition, _), effects, probs = futures_of(subject)
        which = np.arange(PATHS) % len(effects)
        # Even levels in a random order (a Latin hypercube) leave the mean almost no Monte Carlo error.
        states = _pick(probs[which], rng.permutation(levels))
        for step, seen in enumerate(
            np.append(data.values[origin + 1 : end], np.full(steps, np.nan)), origin + 1 - end
        ):
            states = _pick(transition[which, states], rng.permutation(levels))
            own_weights = weights[which, states].T
            with np.errstate(over="ignore", invalid="ignore"):
                y = own_weights[0] + (own_weights[1:] * lags).sum(0) + effects[which]
                y = (
                    y + scales[which, states] * rng.permutation(normals)
                    if np.isnan(seen)
                    else np.full(PATHS, seen)
                )
                lags = np.vstack([y, lags])[: panel.order]
                if step >= 0:
                    rows[:, subject, step] = y.mean(), y.std(), *np.quantile(y, [tail, 1 - tail])
    if not np.isfinite(rows).all():
        raise InputError("The fitted model is explosive, and its forecasts overflow. Ask for fewer steps.")
    ahead = pd.RangeIndex(1, steps + 1, name="step")
    if data.labels is None:
        return Prediction(*rows[:, 0], ahead)  # type: ignore[call-arg]
    return Prediction(*rows, pd.MultiIndex.from_product([data.labels, ahead], names=["sequence", "step"]))  # type: ignore[call-arg]


def _pick(probs: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return (np.cumsum(probs[:, :-1], axis=1) < levels[:, None]).sum(1)
