"""What a user should know before trusting a fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from probzoo.core.sequences import Sequences
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.effects import Regressions
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.results import OUTLYING

_DROPPED = 0.2  # of the observations, which widens the errors by about a tenth


def fit_notes(
    data: Sequences,
    panel: Panel,
    emission: Autoregression,
    parameters: Regressions,
    counts: Any,
    effects: Any,
) -> Iterator[str]:
    sound = counts >= emission.few_points
    if (outlier := _outlier(panel, parameters, effects, sound)) is not None:
        yield (
            f"The value {data.values[outlier]:.6g} at {data.locate(outlier)} is far from all the others, and "
            "takes up or widens a state. Set it to NaN if it is a glitch."
        )
    for state, count in enumerate(counts):
        if not sound[state]:
            yield (
                f"State {state} holds only {count:.1f} observations, so its estimates mean little. "
                "Look for outliers, or fit fewer states or a lower order."
            )
        elif parameters.scales[state] < 1.001 * emission.least_scale:
            yield (
                f"State {state} fits its observations exactly, or to their rounding. Its scale is held at a "
                "floor, on which the log-likelihood depends."
            )

    persistence = float(counts @ parameters.weights[:, 1:].sum(1) / counts.sum())
    if persistence > 0.8 and _has_unit_root(panel):
        yield (
            f"The coefficients sum to {persistence:.3f} on average, so the series may be a random walk or a "
            "trend, for which the intervals do not hold. Fit its differences."
        )

    if len(unused := np.flatnonzero(panel.counts == 0)) and data.labels is not None:
        yield (
            "Subjects that have no observation with its lags take no part in the fit: "
            + f"{data.labels[unused[0]]}{f' and {len(unused) - 1} more' * (len(unused) > 1)}."
        )
    observed = np.add.reduceat(~np.isnan(data.values) * 1, panel.offsets)
    lost = np.maximum(observed - panel.order - panel.counts, 0).sum() / observed.sum()
    if lost > _DROPPED:
        yield (
            f"{lost:.0%} of the observations follow a missing one, and serve only as lags. A lower order "
            "would use more of them."
        )


def _has_unit_root(panel: Panel) -> bool:
    """Dickey and Fuller's n (1 - sum of coefficients), in one regression within subjects.

    For a random walk it is below 15 about 95% of the time, and over many walks it settles near 3.
    """
    within = panel.columns - np.repeat(panel.averages, panel.counts, axis=0).T
    total = np.linalg.lstsq(within[1:].T, within[0])[0].sum()
    shares = panel.counts / panel.counts.sum()
    return bool((1 - total) * (shares @ panel.counts) < 3 + 12 * np.sqrt(shares @ shares))


def _outlier(panel: Panel, parameters: Regressions, effects: np.ndarray, sound: np.ndarray) -> int | None:
    """A value that dwarfs nearly all others, or that no state with enough data explains."""
    sizes = np.abs(np.nan_to_num(panel.y))
    if sizes.max() > 30 * max(np.quantile(sizes, 0.9), 1) and (sizes > sizes.max() / 5).sum() < 5:
        return int(sizes.argmax())
    if not sound.any():
        return None
    weights, y = parameters.weights[sound], panel.columns[0] - np.repeat(effects, panel.counts)
    errors = y - weights[:, :1] - weights[:, 1:] @ panel.columns[1:]
    distances = np.abs(errors / parameters.scales[sound, None]).min(0)
    return int(np.flatnonzero(panel.used)[distances.argmax()]) if distances.max() > OUTLYING else None
