"""Reasons to read a fit with care."""

from collections.abc import Iterator

import numpy as np

from probzoo.models.changepoint.series import Series
from probzoo.models.changepoint.solution import Solution

_BINDING = 0.01
_CORRELATED = 0.3


def fit_notes(name: str, series: Series, solution: Solution, max_changes: int | None) -> Iterator[str]:
    if solution.problem:
        yield solution.problem
    if solution.beyond_limit > _BINDING:
        yield (
            f"The limit max_changes={max_changes} binds: without it, about {solution.beyond_limit:.0%} of "
            "the posterior lies on more changes. Raise it, or leave it out."
        )
    elif len(solution.changes) and (correlation := _residual_correlation(series, solution.changes)) > max(
        _CORRELATED, 4 / np.sqrt(len(series))
    ):
        yield (
            f"Neighbouring residuals of {name} have a correlation of {correlation:.2f}, and the model takes "
            "them to be independent. Drift and slow noise show up as extra changes, so check the plot."
        )
    if not series.values.any():
        yield f"{name} is constant, so the variance and the intervals come from the prior alone."


def _residual_correlation(series: Series, changes: np.ndarray) -> float:
    starts, ends = series.bounds(changes)
    _, _, shape, scale = series.segments.conditional(starts, ends)
    averages = np.add.reduceat(series.values, starts) / (ends - starts)
    segment = np.repeat(np.arange(len(starts)), ends - starts)
    residuals = (series.values - averages[segment]) / np.sqrt(scale / shape)[segment]
    # The one keeps the rounding errors of constant segments from counting as residuals.
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1))
