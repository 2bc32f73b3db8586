"""A model with its data: the parts that share hyperparameters, and the way to the user's units and back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.padding import bucket
from probzoo.core.running.jobs import map_jobs
from probzoo.core.schema import Group, Stored
from probzoo.core.sequences import Sequences
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.markov.chains import as_probabilities
from probzoo.models.segmentation import flicker
from probzoo.models.segmentation.estimation import SEARCH_BUDGET, SEARCH_LOCI, Estimate, Tick, refine, search
from probzoo.models.segmentation.parameters import Coordinates, Hyperparameters, prior_moves
from probzoo.models.segmentation.passes import Budget, Pass
from probzoo.models.segmentation.starts import sample_of
from probzoo.models.segmentation.track import Track

if TYPE_CHECKING:
    from probzoo.models.segmentation.model import Segmentation

_MAX_EXACT_PAIRS = 130_000_000
_LEAST_OBSERVATIONS = 3


class Smoothed(NamedTuple):
    """The posterior at each locus."""

    state_probs: np.ndarray
    mean: np.ndarray
    mean_sd: np.ndarray
    variance: np.ndarray
    log_variance: np.ndarray
    log_variance_sd: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    model: "Segmentation"
    track: Track
    parts: list[Track]  # the whole track, or each chromosome
    robust: bool

    @classmethod
    def of(cls, model: "Segmentation", data: Sequences, loci: Loci, robust: bool) -> Self:
        track = Track.of(data.values, loci, guard_ties=model.scales is None)
        track = flicker.clipped(track) if robust else track
        if model.method == "exact" and len(track) * bucket(track.longest) > _MAX_EXACT_PAIRS:
            raise InputError(
                f"The exact method takes about 10,000 loci, or more on short chromosomes, and {data.name} "
                f"has {len(track):,}. Leave the method at its default."
            )
        problem = cls(model, track, [track] if model.pooled else track.chromosomes(), robust)
        if problem.coordinates(track).free:
            if np.nanmin(data.values) == np.nanmax(data.values):
                raise InputError(f"{data.name} is constant, so there is no noise to estimate.")
            for number, part in enumerate(problem.parts):
                if np.count_nonzero(part.steps.counts) < _LEAST_OBSERVATIONS:
                    where = "" if model.pooled or loci.names is None else f" on {loci.names[number]}"
                    raise InputError(
                        f"{data.name} has fewer than {_LEAST_OBSERVATIONS} observed loci{where}, too few to "
                        f"estimate the hyperparameters. {'Pool the chromosomes' if where else 'Give them'}."
                    )
        return problem

    @property
    def budget(self) -> Budget | None:
        budget = Budget.of(self.model.components, self.model.newest, len(self.track))
        return None if self.model.method == "exact" else budget

    def coordinates(self, part: Track) -> Coordinates:
        given = {name: getattr(self.model, name) for name in Hyperparameters._fields}
        filled = self._standard(Hyperparameters(*(np.array(own or [1.0]) for own in given.values())))
        filled = filled._replace(transition=as_probabilities(filled.transition))
        held = {name: getattr(filled, name) for name, own in given.items() if own is not None}
        if self.model.states == 1:
            held["transition"] = np.ones((1, 1))
        moves = prior_moves(self.model.states, self.robust * flicker.prior_stays(len(self.track)))
        width = max(float(part.steps.averages[:: len(part) // 10_000 + 1].std()), 1)
        return Coordinates(self.model.states, held, width, moves)

    def to_parts(self, hyper: Hyperparameters) -> list[Hyperparameters]:
        each = [hyper] if self.model.pooled else [Hyperparameters(*own) for own in zip(*hyper, strict=True)]
        return [self._standard(own) for own in each]

    def from_parts(self, each: Sequence[Hyperparameters], shifted: bool = True) -> Hyperparameters:
        joined = each[0] if self.model.pooled else Hyperparameters(*map(np.array, zip(*each, strict=True)))
        return joined.rescaled(self.track.center * shifted, self.track.unit)

    def smooth(self, each: Sequence[Hyperparameters]) -> tuple[Smoothed, float]:
        """With the log-likelihood, both in the user's units."""
        jobs = [
            (number, share, each[number])
            for number, part in enumerate(self.parts)
            for share in range(len(part.shares))
        ]
        found, log_likelihoods = zip(*map_jobs(Problem._smooth_share, jobs, self), strict=True)
        joined = found[0] if len(found) == 1 else Smoothed(*map(np.concatenate, zip(*found, strict=True)))
        return joined, float(sum(log_likelihoods) - self.track.steps.counts.sum() * np.log(self.track.unit))

    def by_part(self, work: Callable[..., Estimate], given: Sequence[Any], tick: Tick) -> list[Estimate]:
        """`work(track, given, coordinates, tick)`. Several parts are jobs, and one makes jobs of its own."""
        if len(self.parts) == 1:
            return [self._on_part((work, 0, given[0]), tick)]
        return map_jobs(Problem._on_part, [(work, *pair) for pair in enumerate(given)], self, tick=tick)

    def _on_part(self, job: tuple[Callable[..., Estimate], int, Any], tick: Tick = lambda: None) -> Estimate:
        work, number, given = job
        return work(self.parts[number], given, self.coordinates(self.parts[number]), tick)

    def _smooth_share(self, job: tuple[int, int, Hyperparameters]) -> tuple[Smoothed, float]:
        (number, share, hyper), center, unit = job, self.track.center, self.track.unit
        walk = Pass(self.parts[number].shares[share], hyper, self.budget)
        probs, (means, squares, variances, logs, log_squares) = walk.smoothed()
        mean_sd, log_sd = (
            np.sqrt(np.maximum(b - a**2, 0)) for a, b in ((means, squares), (logs, log_squares))
        )
        in_units = center + unit * means, unit * mean_sd, unit**2 * variances, logs + 2 * np.log(unit)
        return Smoothed(probs, *in_units, log_sd), walk.log_likelihood

    def _standard(self, hyper: Hyperparameters) -> Hyperparameters:
        return hyper.rescaled(-self.track.center / self.track.unit, 1 / self.track.unit)


def solve(
    model: "Segmentation", data: Sequences, loci: Loci, rng: np.random.Generator, tick: Tick
) -> tuple[Problem, list[Estimate]]:
    """The problem that was solved, which may have become robust, and the estimate for each of its parts."""

    def searched(robust: bool) -> tuple[Problem, list[Estimate]]:
        problem = Problem.of(model, data, loci, robust)
        return problem, problem.by_part(
            search, [rng] if len(problem.parts) == 1 else rng.spawn(len(problem.parts)), tick
        )

    problem, found = searched(model.robust is True)
    if (
        model.robust == "auto"
        and model.transition is None
        and any(
            flicker.flickers(sample_of(part, SEARCH_LOCI), own.hyper, SEARCH_BUDGET)
            for part, own in zip(problem.parts, found, strict=True)
        )
    ):
        problem, found = searched(True)
    found = problem.by_part(partial(refine, budget=problem.budget), found, tick)
    if all(getattr(model, name) is None for name in Hyperparameters._fields):
        found = [own._replace(hyper=own.hyper.by_center()) for own in found]
    return problem, found


SMOOTHED = Group(
    Smoothed,
    {
        "state_probs": Stored("state_probs", ("locus", "state")),
        "mean": Stored("mean", ("locus",)),
        "mean_sd": Stored("mean_sd", ("locus",)),
        "variance": Stored("variance", ("locus",)),
        "log_variance": Stored("log_variance", ("locus",)),
        "log_variance_sd": Stored("log_variance_sd", ("locus",)),
    },
)
