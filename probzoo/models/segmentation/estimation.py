"""EM for the hyperparameters that are not held, the choice of a robust fit, and standard errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from probzoo.core.errors import InputError
from probzoo.core.padding import bucket
from probzoo.core.running.checkpoints import checkpointed
from probzoo.core.running.jobs import map_jobs, thread_map
from probzoo.core.sequences import Sequences
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.markov.chains import as_probabilities
from probzoo.engines.segments.bcmix import Pruning, longest, summed
from probzoo.inference.em import EMState, run_em
from probzoo.inference.information import standard_errors
from probzoo.inference.restarts import Candidate, Stage, successive_halving
from probzoo.kernels.bcmix import Expected
from probzoo.models.segmentation import parameters
from probzoo.models.segmentation.parameters import PARAMETERS, Coordinates, Hyperparameters
from probzoo.models.segmentation.track import Track

if TYPE_CHECKING:
    from probzoo.models.segmentation.model import Segmentation

_MAX_EXACT_PAIRS = 130_000_000  # of a locus and a slot, each of which a pass visits for every state
_LEAST_OBSERVATIONS = 3  # one more than a mean and a variance take
# The search trades time against the chance of a poor maximum. The last run, on all data, sets the precision.
_SEARCH_LOCI, _SEARCH_PRUNING = 16_384, Pruning(20, 10)
_STAGES, _MAX_ITERATIONS = (Stage(12, survivors=2), Stage(30)), 300
_TOLERANCE, _TOLERANCE_PER_LOCUS = 1e-3, 1e-7  # dropping components makes the likelihood about so rough
_STALL_STEPS, _STALL = 8, 30  # so many steps that gain less than so many tolerances are that roughness too
_DIFFERENCE = 0.01  # long enough to step over it
# The robust fit and the signs of flicker were developed on the Coriell lines of `segmentation.real_data`.
_MOST_STAYS, _MANY_VISITS, _BRIEF, _VERY_BRIEF, _CLEAR, _RARE = 1e7, 10, 20, 8, 0.85, 0.25

Tick = Callable[[], object]


class Smoothed(NamedTuple):
    """The posterior at each locus."""

    state_probs: np.ndarray
    mean: np.ndarray
    mean_sd: np.ndarray
    variance: np.ndarray
    log_variance: np.ndarray
    log_variance_sd: np.ndarray


@dataclass(frozen=True, eq=False)
class Part:
    """Chromosomes that share their hyperparameters. A candidate's point is those, in the track's units."""

    track: Track
    coordinates: Coordinates
    pruning: Pruning | None

    def search(self, rng: np.random.Generator, tick: Tick) -> Candidate:
        """Race the starts, on a sample if the track is long."""
        held, sample = self.coordinates.held, self._sampled(_SEARCH_LOCI)
        if not self.coordinates.free:
            return Candidate(Hyperparameters(**held), 0.0, True)

        def improve(points: list[Hyperparameters], iterations: int) -> list[Candidate]:
            # A stall may only be a plateau, so a survivor always runs again.
            return [own._replace(converged=False) for own in sample._em(points, iterations, tick)]

        starts = [start._replace(**held) for start in _starts(self.track, self.coordinates.states, rng)]
        return successive_halving(improve, starts, _STAGES)[0]

    def refine(self, found: Candidate, tick: Tick) -> Candidate:
        """Run the winner on a larger sample, and then on the whole track."""
        if not self.coordinates.free:
            return found
        if (larger := self._sampled(8 * _SEARCH_LOCI)).track is not self.track:
            (found,) = larger._em([found.point], _STAGES[0].iterations, tick)
        return self._em([found.point], _MAX_ITERATIONS, tick)[0]

    def flickers(self, hyper: Hyperparameters) -> bool:
        """Whether a state is visited often and briefly, and holds rare single loci or is never clear.

        Given outliers or slow waves, maximum likelihood spends such a state on them. An unclear state may be
        real if it is frequent, lasts some loci, and lies a unit from every other.
        """
        probs, _ = self.track.sample(_SEARCH_LOCI).forward(hyper, _SEARCH_PRUNING).smoothed()
        occupied, leaving = probs.sum(0), 1 - np.diag(hyper.transition)
        rare, unclear = occupied < _RARE * len(probs), (probs**2).sum(0) < _CLEAR * occupied
        twinned = (np.abs(hyper.centers - hyper.centers[:, None]) < 1).sum(1) > 1
        unclear &= (leaving > 1 / _BRIEF) & (rare | twinned | (leaving > 1 / _VERY_BRIEF))
        return bool(((occupied * leaving > _MANY_VISITS) & (unclear | (rare & (leaving > 0.5)))).any())

    def errors(self, hyper: Hyperparameters) -> tuple[Hyperparameters, bool]:
        """In the user's units, from the observed information. A held value has none."""
        if not len(point := self.coordinates.point(hyper)):
            return Hyperparameters(*map(np.zeros_like, hyper)), True
        sizes = np.concatenate([np.full(len(hyper.centers), self.coordinates.width), *hyper[1:4]])
        sizes = np.append(sizes, np.ones_like(hyper.transition))

        def scores(rows: np.ndarray) -> np.ndarray:
            return np.array(thread_map(self._score, list(point + rows)))

        def quantities(rows: np.ndarray) -> np.ndarray:
            each = map(self.coordinates.hyperparameters, point + rows)
            return np.array([np.concatenate(own, None) for own in each]) / sizes

        errors, identified = standard_errors(scores, quantities, len(point), _DIFFERENCE)
        blocks = np.split(errors * sizes, self.coordinates.states * np.arange(1, 5))
        each = zip(PARAMETERS, blocks, hyper, strict=True)
        scaled = (own.unit(self.track.units) * block.reshape(value.shape) for own, block, value in each)
        return Hyperparameters(*scaled), identified

    def _score(self, point: np.ndarray) -> np.ndarray:
        hyper = self.coordinates.hyperparameters(point)
        return self.coordinates.score(hyper, self.track.forward(hyper, self.pruning).expected())

    def _sampled(self, loci: int) -> Self:
        return replace(self, track=self.track.sample(loci), pruning=_SEARCH_PRUNING)

    def _em(self, starts: list[Hyperparameters], iterations: int, tick: Tick) -> list[Candidate]:
        """A step's by-products are the gain that its M-step expects, and that step's point."""
        coordinates, tracks, bests = self.coordinates, self.track.jobs, list[np.ndarray]()
        tol = max(_TOLERANCE, _TOLERANCE_PER_LOCUS * len(self.track))

        def m_step(point: np.ndarray, hyper: Hyperparameters, found: list[tuple[float, Expected]]) -> Any:
            log_likelihoods, parts = zip(*found, strict=True)
            update = coordinates.point(coordinates.maximise(hyper, sums := summed(parts)))
            gain = coordinates.score(hyper, sums) @ (update - point) / 2
            return sum(log_likelihoods) + coordinates.log_prior(hyper), update, np.append(gain, update)

        def step(points: np.ndarray) -> list[np.ndarray]:
            each, count = list(map(coordinates.hyperparameters, points)), len(tracks)
            jobs = list(product(each, range(count)))
            found = map_jobs(partial(_e_step, self.pruning), jobs, tracks, tick=tick)
            by_point = (found[first : first + count] for first in range(0, len(found), count))
            return list(map(np.array, zip(*map(m_step, points, each, by_point), strict=True)))

        def converged(state: EMState) -> np.ndarray:
            """The expected gain is smooth, and known a pass sooner. Or EM may go in circles."""
            stalled = len(bests) > _STALL_STEPS and bests[-1] - bests[-1 - _STALL_STEPS] < _STALL * tol
            return state.converged | (np.abs(state.by_products[:, 0]) < tol / 10) | stalled

        def enough(state: EMState) -> bool:
            bests.append(np.maximum(state.objectives, bests[-1] if bests else -np.inf))
            return bool(converged(state).all())

        def journalled(points: np.ndarray, _: np.ndarray) -> Any:
            return checkpointed(partial(step, points))

        points = np.array(list(map(coordinates.point, starts)))
        last = run_em(journalled, points, max_iter=iterations, tol=tol, enough=enough)
        ends = map(coordinates.hyperparameters, last.by_products[:, 1:])
        return list(map(Candidate, ends, last.objectives, converged(last).tolist()))


def _e_step(pruning: Pruning | None, tracks: list[Track], job: tuple[Hyperparameters, int]) -> Any:
    forward = tracks[job[1]].forward(job[0], pruning)
    return forward.log_likelihood, forward.expected()


def _starts(track: Track, states: int, rng: np.random.Generator) -> list[Hyperparameters]:
    """States that differ in level, by k-means from several beginnings, and states that differ in noise.

    The numbers here are rough guesses, which EM goes on to correct.
    """
    values = track.averages[track.counts > 0]
    ranks = (np.arange(states) + 0.5) / states
    found = []
    for size in (5, 25):
        size = max(min(size, len(values) // (2 * states)), 1)
        blocks = values[: len(values) // size * size].reshape(-1, size)
        blocks = blocks[:: max(len(blocks) // 20_000, 1)]
        levels, stay = np.median(blocks, 1), 1 - 0.1 / size
        low, high = np.quantile(levels, [0.002, 0.998])
        for centers in (np.quantile(levels, ranks), np.linspace(low, high, states)):
            found.append(_start(*_k_means(levels, centers), np.ones(states), stay))
    noise = np.maximum(np.quantile(blocks.var(1), ranks), 1e-3)
    found.append(_start(np.full(states, np.median(levels)), np.ones(states), noise, stay))
    # A baseline with rarer states to either side, as in copy numbers.
    sides = np.sort((np.arange(states) + 1) // 2 * (-1.0) ** (np.arange(states) + rng.integers(2)))
    found.append(_start(4 * sides, 0.1 + 4 * np.abs(sides), np.ones(states), stay))
    return list({np.round(start.centers, 2).tobytes(): start for start in found}.values())


def _k_means(levels: np.ndarray, centers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centers, and the variance about each."""
    for _ in range(10):
        nearest = np.abs(levels[:, None] - centers).argmin(1)
        sizes = np.bincount(nearest, minlength=len(centers))
        sums = np.bincount(nearest, levels, len(centers))
        centers = np.where(sizes > 0, sums / np.maximum(sizes, 1), centers)
    return centers, (1 + np.bincount(nearest, (levels - centers[nearest]) ** 2, len(centers))) / (1 + sizes)


def _start(centers: np.ndarray, spreads: np.ndarray, variances: np.ndarray, stay: float) -> Hyperparameters:
    states = len(centers)
    return Hyperparameters(
        centers, spreads, np.full(states, 3.0), 3 * variances, parameters.sticky(states, stay)
    )


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data. The parts are the whole track, or else each chromosome."""

    model: "Segmentation"
    parts: list[Part]
    robust: bool

    @classmethod
    def of(cls, model: "Segmentation", data: Sequences, loci: Loci, robust: bool) -> Self:
        track = Track.of(data.values, loci, guard_ties=model.scales is None)
        track, pruning = track.clipped() if robust else track, model._pruning(len(track))
        if pruning is None and len(track) * bucket(longest(track.firsts)) > _MAX_EXACT_PAIRS:
            raise InputError(
                f"The exact method takes about 10,000 loci, or more on short chromosomes, and {data.name} "
                f"has {len(track):,}. Leave the method at its default."
            )
        given = Hyperparameters(*(np.array(model._held.get(name, [1.0])) for name in Hyperparameters._fields))
        given = given._replace(transition=as_probabilities(given.transition)).to_standard(track.units)
        held = {name: getattr(given, name) for name in model._held}
        # As if each state had been seen to stay loci^2 times: a penalty of about 2 log(loci) on a change.
        moves, parts = parameters.prior_moves(model.states, robust * min(len(track) ** 2, _MOST_STAYS)), []
        if (free := len(held) < len(PARAMETERS)) and np.nanmin(data.values) == np.nanmax(data.values):
            raise InputError(f"{data.name} is constant, so there is no noise to estimate.")
        for number, own in enumerate([track] if model.pooled else track.split()):
            if free and np.count_nonzero(own.counts) < _LEAST_OBSERVATIONS:
                where = "" if model.pooled or loci.names is None else f" on {loci.names[number]}"
                raise InputError(
                    f"{data.name} has fewer than {_LEAST_OBSERVATIONS} observed loci{where}, too few to "
                    f"estimate the hyperparameters. {'Pool the chromosomes' if where else 'Give them'}."
                )
            width = max(float(own.averages[:: len(own) // 10_000 + 1].std()), 1)  # only roughly needed
            parts.append(Part(own, Coordinates(model.states, held, width, moves), pruning))
        return cls(model, parts, robust)

    def joined(self, each: Sequence[Hyperparameters]) -> Hyperparameters:
        """Those of all parts, as a fit has them."""
        return each[0] if self.model.pooled else Hyperparameters(*map(np.array, zip(*each, strict=True)))

    def with_parts(self, hyper: Hyperparameters) -> list[tuple[Part, Hyperparameters]]:
        """From a fit's hyperparameters to each part with its own, in its units."""
        hyper = hyper.to_standard(self.parts[0].track.units)
        each = [hyper] if self.model.pooled else map(Hyperparameters, *hyper)
        return list(zip(self.parts, each, strict=True))

    def smooth(self, each: Sequence[Hyperparameters]) -> tuple[Smoothed, float]:
        """With the log-likelihood, both in the user's units."""
        jobs = [(n, job, each[n]) for n, part in enumerate(self.parts) for job in range(len(part.track.jobs))]
        found, log_likelihoods = zip(*map_jobs(Problem._smooth, jobs, self), strict=True)
        joined = found[0] if len(found) == 1 else Smoothed(*map(np.concatenate, zip(*found, strict=True)))
        return joined, float(sum(log_likelihoods))

    def by_part(self, work: Callable[..., Candidate], given: Sequence[Any], tick: Tick) -> list[Candidate]:
        """`work(part, given, tick)`. Several parts are jobs, and one makes jobs of its own."""
        if len(self.parts) == 1:
            return [work(self.parts[0], given[0], tick)]
        return map_jobs(Problem._on_part, [(work, *pair) for pair in enumerate(given)], self, tick=tick)

    def _on_part(self, job: tuple[Callable[..., Candidate], int, Any]) -> Candidate:
        work, number, given = job
        return work(self.parts[number], given, lambda: None)

    def _smooth(self, job: tuple[int, int, Hyperparameters]) -> tuple[Smoothed, float]:
        part = self.parts[job[0]]
        track, (center, unit, *_) = part.track.jobs[job[1]], part.track.units
        forward = track.forward(job[2], part.pruning)
        probs, (means, squares, variances, logs, log_squares) = forward.smoothed()
        sd, log_sd = (np.sqrt(np.maximum(b - a**2, 0)) for a, b in ((means, squares), (logs, log_squares)))
        in_units = center + unit * means, unit * sd, unit**2 * variances, logs + 2 * np.log(unit)
        return Smoothed(probs, *in_units, log_sd), forward.log_likelihood - track.counts.sum() * np.log(unit)


def solve(
    model: "Segmentation", data: Sequences, loci: Loci, rng: np.random.Generator, tick: Tick
) -> tuple[Problem, list[Hyperparameters], bool]:
    """The problem, which may have become robust, each part's estimate, and whether all converged."""

    def searched(robust: bool) -> tuple[Problem, list[Candidate]]:
        count = len((problem := Problem.of(model, data, loci, robust)).parts)
        return problem, problem.by_part(Part.search, [rng] if count == 1 else rng.spawn(count), tick)

    problem, found = searched(model.robust is True)
    flickering = map(Part.flickers, problem.parts, (own.point for own in found))
    if model.robust == "auto" and model.transition is None and any(flickering):
        problem, found = searched(True)
    found = problem.by_part(Part.refine, found, tick)
    given = any(getattr(model, own.name) is not None for own in PARAMETERS)
    each = [own.point if given else own.point.by_center() for own in found]
    return problem, each, all(own.converged for own in found)
