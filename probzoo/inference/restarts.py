"""Choosing among the starts of a local optimiser, by giving more iterations to fewer of them.

Jamieson and Talwalkar, "Non-stochastic Best Arm Identification and Hyperparameter Optimization", 2016.
"""

from collections.abc import Callable, Iterable, Sequence
from math import inf
from typing import Any, NamedTuple


class Candidate(NamedTuple):
    """Where one start has got to."""

    point: Any  # from which the optimiser can go on
    objective: float
    converged: bool
    details: Any = None  # whatever else its caller needs back
    suspect: bool = False  # it ranks below all that are not


class Stage(NamedTuple):
    iterations: int
    survivors: int | None = None  # the most that go on
    within: float = inf  # how far below the best objective one may be, and go on


# From points and a number of iterations, to a candidate for each point.
Improve = Callable[[list[Any], int], Iterable[Candidate]]


def successive_halving(
    improve: Improve, starts: Sequence[Any], stages: Sequence[Stage], tie: float = -inf
) -> list[Candidate]:
    """The survivors of the last stage, best first. One that has converged is not run again."""
    points, survivors = list(starts), list[Candidate]()
    for stage in stages:
        field = ranked(
            [*improve(points, stage.iterations), *(own for own in survivors if own.converged)], tie
        )
        survivors = [own for own in field if not own.objective < field[0].objective - stage.within]
        survivors = survivors[: stage.survivors]
        if not (points := [own.point for own in survivors if not own.converged]):
            break
    return survivors


def ranked(candidates: Iterable[Candidate], tie: float = -inf) -> list[Candidate]:
    """Best first. Objectives within `tie` are taken for one maximum, and the earliest stands for it."""
    distinct: list[Candidate] = []
    for candidate in candidates:
        if not any(abs(candidate.objective - other.objective) <= tie for other in distinct):
            distinct.append(candidate)
    return sorted(distinct, key=lambda own: (own.suspect, own.objective != own.objective, -own.objective))
