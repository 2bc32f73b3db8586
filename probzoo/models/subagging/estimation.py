"""Subsamples of whole blocks of runs, and penalised fits to them, all in step.

Tolerances are gains in log-likelihood. They and the sizes are judgements that trade time for precision.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import in_chunks, padded_size, quadratic_form
from probzoo.engines.gp.likelihood import Likelihood, Tick, lanes_at_once, likeliest, log_bounds, subsample
from probzoo.engines.gp.parameters import log_covariance
from probzoo.engines.gp.scaling import MAX_DENSE_RUNS, Problem
from probzoo.inference.bfgs import Maxima
from probzoo.inference.penalised import scad_path
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs
from probzoo.kernels.lanes import over_lanes

if TYPE_CHECKING:
    from probzoo.models.subagging.model import SubaggedGP

_LEAST, _LEAST_PER_INPUT = 160, 6  # runs in a subsample by default: fewer are quicker, and miss weak slopes
_MOST_BLOCKS = 10  # more would leave too few runs in each to show the correlation
_STRENGTHS = np.append(np.geomspace(0.2, 30, 60), 0)  # in standard errors, in steps of 9%
_MAX_ROUNDS, _LEAST_CHANGE = 20, 0.02  # of penalised ML; the change is in standard errors of a slope
_LONGEST = 1e3  # length, in ranges, at which an input is idle
_MOST_FOR_RESTARTS = 384  # runs. They only find a start, at a cost of their cube
_MOST_FOR_ERRORS = 40  # subsamples. The cost is their square, and fewer only overstate the errors


class Plan(NamedTuple):
    blocks: int  # along each input
    candidates: np.ndarray  # inputs that may be cut into blocks
    used: int  # how many of them a subsample uses
    usual: int  # runs in a subsample
    most: int


def make_plan(model: "SubaggedGP", problem: Problem) -> Plan:
    """m blocks along b inputs give subsamples of n / m^(b - 1) runs. Take the most that leave enough."""
    count, candidates = problem.count, _block_inputs(model, problem)
    least = max(_LEAST, _LEAST_PER_INPUT * len(problem.box.active))
    used, blocks = len(candidates), model.blocks
    if blocks == "auto" and count <= 2 * least:
        blocks = 1
    if blocks == 1:
        used = 1
    elif model.block_inputs == "auto":
        fitting = int(np.log(count / least) / np.log(2 if blocks == "auto" else blocks) + 1e-9)
        used = min(used, max(1 + fitting, 2))
    if isinstance(blocks, str):
        blocks = int(np.clip((count / least) ** (1 / max(used - 1, 1)) + 1e-9, 2, _MOST_BLOCKS))
    usual = round(count * float(blocks) ** (1 - used))
    if model.blocks == "auto":
        usual = min(usual, 2 * least)
    if usual > MAX_DENSE_RUNS:
        raise InputError(
            f"A subsample would hold {usual:,} runs, over the limit of {MAX_DENSE_RUNS:,}. Use more blocks."
        )
    if usual < min(count, 2 * problem.terms + 3):
        raise InputError(
            f"With {blocks} blocks along {used} inputs, a subsample would hold {usual} runs, which is too "
            "few. Use fewer blocks or fewer block_inputs."
        )
    # Blocks are uneven: a subsample may hold a tenth more, and is topped up if it has under 70%.
    return Plan(blocks, candidates, used, usual, min(padded_size(int(1.1 * usual)), count))


def draw(model: "SubaggedGP", problem: Problem, plan: Plan, rng: np.random.Generator) -> list[np.ndarray]:
    if plan.usual == problem.count:
        return [rng.permutation(problem.count)]
    if model.sampling == "random":
        return [rng.choice(problem.count, plan.usual, replace=False) for _ in range(model.subsamples)]
    # Equal counts and not equal widths, so that a skewed input leaves no block empty.
    ranks = scipy.stats.rankdata(problem.inputs[:, plan.candidates].T, axis=1) - 0.5
    levels = (ranks * plan.blocks / problem.count).astype(np.int16)
    chosen = (rng.permutation(len(levels))[: plan.used] for _ in range(model.subsamples))
    return [_blocks(levels[inputs], plan, model.sampling == "latin", rng) for inputs in chosen]


def _blocks(levels: np.ndarray, plan: Plan, latin: bool, rng: np.random.Generator) -> np.ndarray:
    """Take a random run's whole block, again and again, so that none is empty.

    For a Latin hypercube, the run comes from those that share the fewest levels with the blocks so far.
    That is none at all where every block is occupied. Small blocks are made up for by more of them.
    """
    taken, shared, picks = np.zeros(levels.shape[1], bool), np.zeros(levels.shape[1], np.int32), 0
    while (picks < plan.blocks or taken.sum() < 0.7 * plan.usual) and not taken.all():
        allowed = ~taken & (shared == shared[~taken].min())
        matches = (levels == levels[:, rng.choice(np.flatnonzero(allowed)), None]).sum(0)
        taken, shared, picks = taken | (matches == len(levels)), shared + latin * matches, picks + 1
    return rng.permutation(np.flatnonzero(taken))[: plan.most]


def _block_inputs(model: "SubaggedGP", problem: Problem) -> np.ndarray:
    """Their places among the inputs that vary."""
    labels, active = problem.data.labels.tolist(), problem.box.active
    if isinstance(model.block_inputs, str):
        return np.arange(len(active))
    columns = []
    for wanted in model.block_inputs:
        if wanted not in labels and not (isinstance(wanted, int) and 0 <= wanted < len(labels)):
            raise InputError(
                f"block_inputs has {wanted!r}, which is neither the name nor the position of an input."
            )
        columns.append(labels.index(wanted) if wanted in labels else wanted)
    if not len(places := np.flatnonzero(np.isin(active, columns))):
        raise InputError("block_inputs are all constant. Name inputs that vary.")
    return places


class Estimates(NamedTuple):
    """A row for each subsample."""

    trends: np.ndarray
    logs: np.ndarray  # of the lengths and of the nugget
    strengths: np.ndarray
    converged: np.ndarray


class Subsamples:
    def __init__(
        self, model: "SubaggedGP", problem: Problem, rows: list[np.ndarray], most: int, tick: Tick
    ) -> None:
        self.model, self.problem, self.rows, self.tick = model, problem, rows, tick
        self.runs: Any = problem.subsamples(rows, padded_size(most))
        self.counts, self.inputs = np.array([len(own) for own in rows]), len(problem.box.active)
        held = problem.held_nugget(model.nugget)
        self.bounds = log_bounds(self.inputs, _LONGEST, held, model.nugget == "estimate")
        self.correlation, self.start = self._choose_correlation()

    def fit(self) -> Estimates:
        """Maximum likelihood, then sparse slopes at its lengths, then the lengths at those slopes.

        The one-step estimate stops there. Penalised ML repeats the last two until the slopes converge.
        """
        found = self._maximise(self.runs, np.tile(self.start, (len(self.rows), 1)))
        one_step, scatters, before = self.model.method == "one-step", None, np.array(np.inf)
        for _ in range(1 if one_step else _MAX_ROUNDS):
            slopes, sizes, strengths = self._sparse_slopes(found.points, scatters, 1 if one_step else 30)
            levelled = self.runs._replace(
                basis=self.runs.basis * (np.arange(self.problem.terms) == 0),
                response=self.runs.response - np.einsum("knj,kj->kn", self.runs.basis[..., 1:], slopes),
            )
            found = self._maximise(levelled, found.points, curvatures=found.curvatures)
            levels, _, scatters, _ = self._trends(levelled, found.points)
            steady, before = one_step | (np.abs((slopes - before) * sizes).max(1) < _LEAST_CHANGE), slopes
            if steady.all():
                break
        trends = np.column_stack([levels[:, 0], slopes])
        return Estimates(trends, found.points, strengths, found.converged & steady)

    def pool(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The maximum of the pooled restricted likelihoods, and the errors of its logarithms and the scale's.

        One subsample often puts a length on its bound, which would carry an average away.
        """
        pooled = Likelihood(self.correlation, self.runs, True, self.tick)
        point = pooled.race(np.median(logs, axis=0)[None], self.bounds, 0.003 / len(logs)).logs
        known = pooled.information(point).sum(0)
        known *= len(np.unique(np.concatenate(self.rows))) / self.counts.sum()  # subsamples overlap
        known[-2, -2] += 1e12 * (self.model.nugget != "estimate")
        return point, np.sqrt(np.diag(log_covariance(known)))

    def scale_and_covariance(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """At common lengths: the scale, and the covariance of the subsamples' average unpenalised trend.

        That average is A'y, with covariance scale^2 A'K A. The subsamples share one path of the process, so
        their scatter would understate its error, however many there were.
        """
        _, _, scatters, weights = self._trends(self.runs, np.tile(logs, (len(self.rows), 1)))
        variance = scatters.sum() / (self.counts - self.problem.terms).sum()
        rows = self.rows[:_MOST_FOR_ERRORS]
        used, places = np.unique(np.concatenate(rows), return_inverse=True)
        combined = np.zeros((len(used), self.problem.terms))
        np.add.at(combined, places, weights[: len(rows)][self.runs.present[: len(rows)] > 0] / len(rows))
        size = min(self.problem.count, self.runs.present[: len(rows)].size)
        lengths, nugget = np.exp(logs[:-1]), np.exp(logs[-1])
        shared = quadratic_form(self.correlation, self.problem.inputs[used], lengths, combined, size)
        return variance**0.5, variance * (shared + nugget * combined.T @ combined)

    def _choose_correlation(self) -> tuple[Correlation, np.ndarray]:
        """Restarts on the first subsample, whose best point is where all of them start."""
        lengths = self.counts[0] ** (-1 / self.inputs), self.inputs**0.5  # the spacing, and the diagonal
        starts = np.log([[length] * self.inputs + [nugget] for length in lengths for nugget in (1e-4, 0.1)])
        first = subsample(self.runs, np.s_[:1, :_MOST_FOR_RESTARTS])
        likelihoods = (Likelihood(own, first, False, self.tick) for own in self.model._correlations)
        best = likeliest(own.race(starts, self.bounds, 0.01) for own in likelihoods)
        # Far out the likelihood is flat, and another subsample could not find its way back.
        start = np.minimum(best.logs, np.log(30))
        start[-1] = max(start[-1], np.log(1e-6))
        return best.correlation, start

    def _sparse_slopes(self, logs: np.ndarray, scatters: Any, steps: int) -> tuple[np.ndarray, ...]:
        """The slopes, one over their errors, and the strengths, by BIC = n log(scatter) + size log n."""
        coefficients, roots, least_scatters, _ = self._trends(self.runs, logs)
        variances = (least_scatters if scatters is None else scatters) / self.counts
        outcomes = []
        for whole, root, least, variance, count in zip(
            coefficients, roots[:, 1:, 1:], least_scatters, variances, self.counts, strict=True
        ):
            lengths = np.linalg.norm(root, axis=0)
            gram, sizes = root.T @ root / np.outer(lengths, lengths), lengths / variance**0.5
            strengths = _STRENGTHS if self.model.penalty == "bic" else np.array([self.model.penalty])
            path = np.asarray(scad_path(gram, whole[1:] * sizes, strengths, steps)) / sizes
            excess = (((path - whole[1:]) @ root.T) ** 2).sum(1)
            best = (count * np.log(least + excess) + np.count_nonzero(path, axis=1) * np.log(count)).argmin()
            outcomes.append((path[best], sizes, strengths[best]))
        return tuple(np.array(part) for part in zip(*outcomes, strict=True))

    def _maximise(self, runs: Runs, starts: np.ndarray, **options: Any) -> Maxima:
        each = Likelihood(self.correlation, runs, False, self.tick)
        return each.maximise(starts, self.bounds, paired=True, tol=0.003, **options)

    def _trends(self, runs: Runs, logs: np.ndarray) -> tuple[np.ndarray, ...]:
        return in_chunks(partial(_trends, self.correlation), lanes_at_once(runs), runs, logs)


@partial(jax.jit, static_argnums=0)
def _trends(correlation: Correlation, runs: Runs, logs: Array) -> tuple[Array, ...]:
    """For each lane: the coefficients, their precision's root, the scatter, and A in coefficients = A'y."""

    def one(own: Runs, values: Array) -> tuple[Array, ...]:
        fitted = kriging.conditioned(correlation, own, values[:-1], values[-1])
        weights = jax.scipy.linalg.solve_triangular(fitted.trend_root, fitted.trend_weights().T).T
        return fitted.coefficients, fitted.trend_root, fitted.scatter, weights

    return over_lanes(one, runs, jax.numpy.exp(logs))
