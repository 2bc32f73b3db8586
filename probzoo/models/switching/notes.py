"""What a user should know before trusting a fit."""

from collections.abc import Iterator

import numpy as np

from probzoo.core.sequences import Sequences
from probzoo.models.switching.estimation import Solution
from probzoo.models.switching.panel import Panel
from probzoo.models.switching.problem import Problem

_OUTLYING = 8.0  # scales; a normal sample of any allowed size stays well inside this
_DROPPED = 0.2


def fit_notes(data: Sequences, problem: Problem, solution: Solution) -> Iterator[str]:
    panel, parameters = problem.panel, solution.parameters.take(0)
    counts = solution.expectation.moments.counts[0].sum(0)
    sound = counts >= problem.few_points
    if (outlier := _outlier(problem, solution, sound)) is not None:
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
        elif parameters.scales[state] < 1.001 * problem.least_scale:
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
    within = panel.columns[:, panel.used] - np.repeat(panel.averages, panel.counts, axis=0).T
    total = np.linalg.lstsq(within[1:].T, within[0])[0].sum()
    shares = panel.counts / panel.counts.sum()
    return bool((1 - total) * (shares @ panel.counts) < 3 + 12 * np.sqrt(shares @ shares))


def _outlier(problem: Problem, solution: Solution, sound: np.ndarray) -> int | None:
    """The value that jumps furthest from its neighbours, if no state that has enough data explains it."""
    panel, (weights, scales, *_) = problem.panel, solution.parameters.take(0)
    values = np.where(np.isnan(panel.values), 0, panel.values)
    position = int(np.abs(values).argmax())
    typical = np.quantile(np.abs(values), 0.9)
    if (
        abs(values[position]) > 30 * max(typical, 1)
        and (np.abs(values) > abs(values[position]) / 5).sum() < 5
    ):
        return position
    if not sound.any():
        return None
    effects = np.repeat(solution.expectation.means[0], panel.lengths)
    errors = panel.columns[0] - effects - weights[sound, :1] - weights[sound, 1:] @ panel.columns[1:]
    distances = np.nan_to_num(np.abs(errors / scales[sound, None]).min(0))
    return int(distances.argmax()) if distances.max() > _OUTLYING else None
