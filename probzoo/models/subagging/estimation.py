"""Penalised fits to the subsamples, all in step."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from probzoo.engines.gp.batches import in_chunks, padded_size, quadratic_form
from probzoo.engines.gp.likelihood import (
    information,
    lanes_at_once,
    log_bounds,
    maximise,
    maximise_pooled,
)
from probzoo.engines.gp.problem import Problem
from probzoo.engines.gp.summaries import log_covariance
from probzoo.inference.bfgs import Maxima
from probzoo.inference.penalised import scad_path
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs
from probzoo.kernels.lanes import over_lanes

if TYPE_CHECKING:
    from probzoo.models.subagging.model import SubaggedGP

_STRENGTHS = np.append(np.geomspace(0.2, 30, 60), 0)  # in standard errors
_MAX_ROUNDS, _SETTLED = 20, 0.02  # of penalised ML; the change is in standard errors
_LONGEST = 1e3  # length, in ranges
_MOST_FOR_RESTARTS = 384  # runs
_MOST_FOR_ERRORS = 40  # subsamples. The cost is their square, and fewer only overstate the errors


class Estimates(NamedTuple):
    """A row for each subsample."""

    trends: np.ndarray
    logs: np.ndarray  # of the lengths and of the nugget
    strengths: np.ndarray
    converged: np.ndarray


class Subsamples:
    def __init__(
        self,
        model: "SubaggedGP",
        problem: Problem,
        rows: list[np.ndarray],
        most: int,
        tick: Callable[[int], Any],
    ) -> None:
        self.model, self.problem, self.rows, self.tick = model, problem, rows, tick
        self.runs: Any = jax.tree.map(
            lambda *parts: np.array(parts), *(problem.runs_of(own, padded_size(most)) for own in rows)
        )
        self.counts, self.inputs = self.runs.present.sum(1), len(problem.box.active)
        self.bounds = log_bounds(
            self.inputs, _LONGEST, problem.held_nugget(model.nugget), np.array(model.nugget == "estimate")
        )
        self.correlation, self.start = self._choose_correlation()

    def fit(self) -> Estimates:
        """Maximum likelihood, then sparse slopes at its lengths, then the lengths at those slopes.

        The one-step estimate stops there. Penalised ML repeats the last two until the slopes settle.
        """
        found = self._climb(self.runs, np.tile(self.start, (len(self.rows), 1)))
        one_step, scatters, before = self.model.method == "one-step", None, np.array(np.inf)
        for _ in range(1 if one_step else _MAX_ROUNDS):
            slopes, sizes, strengths = self._sparse_slopes(found.points, scatters, 1 if one_step else 30)
            levelled = self.runs._replace(
                basis=self.runs.basis * (np.arange(self.problem.terms) == 0),
                response=self.runs.response - np.einsum("knj,kj->kn", self.runs.basis[..., 1:], slopes),
            )
            found = self._climb(levelled, found.points, curvatures=found.curvatures)
            levels, _, scatters, _ = self._trends(levelled, found.points)
            settled, before = one_step | (np.abs((slopes - before) * sizes).max(1) < _SETTLED), slopes
            if settled.all():
                break
        trends = np.column_stack([levels[:, 0], slopes])
        return Estimates(trends, found.points, strengths, found.converged & settled)

    def pool(self, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lengths and nugget that maximise the sum of the restricted likelihoods, and their errors and
        the scale's.

        One subsample often puts a length on its bound, which would carry an average away.
        """
        correlation, lanes = self.correlation, np.arange(len(logs))
        start, tol = np.median(logs, axis=0)[None], 0.003 / len(lanes)
        point = maximise_pooled(correlation, self.runs, start, self.bounds, self.tick, tol=tol).points[0]
        known = sum(
            np.array(information(correlation, Runs(*(part[lane] for part in self.runs)), point))
            for lane in lanes
        )
        known *= len(np.unique(np.concatenate(self.rows))) / self.counts.sum()  # subsamples overlap
        known[-2, -2] += 1e12 * (self.model.nugget != "estimate")
        return point, np.sqrt(np.diag(log_covariance(known)))

    def scale_and_covariance(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """At common lengths: the scale, and the covariance of the subsamples' average unpenalised trend.

        That average is A'y, with covariance scale^2 A'K A. The subsamples share one path of the process, so
        their spread would understate its error, however many there were.
        """
        _, _, scatters, weights = self._trends(self.runs, np.tile(logs, (len(self.rows), 1)))
        variance = scatters.sum() / (self.counts - self.problem.terms).sum()
        rows = self.rows[:_MOST_FOR_ERRORS]
        used, places = np.unique(np.concatenate(rows), return_inverse=True)
        combined = np.zeros((len(used), self.problem.terms))
        np.add.at(combined, places, weights[: len(rows)][self.runs.present[: len(rows)] > 0] / len(rows))
        size = min(self.problem.count, self.runs.present[: len(rows)].size)
        spread = quadratic_form(
            self.correlation, self.problem.inputs[used], np.exp(logs[:-1]), combined, size
        )
        return variance**0.5, variance * (spread + np.exp(logs[-1]) * combined.T @ combined)

    def _choose_correlation(self) -> tuple[Correlation, np.ndarray]:
        """Restarts on the first subsample, whose best point is where all of them start."""
        spacing = self.counts[0] ** (-1 / self.inputs)
        starts = np.log(
            [
                [length] * self.inputs + [nugget]
                for length in (spacing, self.inputs**0.5)
                for nugget in (1e-4, 0.1)
            ]
        )
        first = jax.tree.map(lambda part: np.broadcast_to(part[0], (len(starts), *part.shape[1:])), self.runs)
        first = Runs(*(part[:, :_MOST_FOR_RESTARTS] for part in first))
        families = (
            ("exponential", "matern") if self.model.correlation == "auto" else (self.model.correlation,)
        )
        tries = {
            correlation: maximise(correlation, first, starts, self.bounds, False, self.tick, tol=0.01)
            for correlation in (Correlation(family, self.model.power) for family in families)
        }
        correlation, tried = max(tries.items(), key=lambda pair: pair[1].values.max())
        # Far out the likelihood is flat, and another subsample could not find its way back.
        start = np.minimum(tried.points[tried.values.argmax()], np.log(30))
        start[-1] = max(start[-1], np.log(1e-6))
        return correlation, start

    def _sparse_slopes(
        self, logs: np.ndarray, scatters: np.ndarray | None, steps: int
    ) -> tuple[np.ndarray, ...]:
        """The slopes, one over their standard errors, and the strengths: by BIC = n log(scatter) + size log
        n.
        """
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

    def _climb(self, runs: Runs, starts: np.ndarray, **options: Any) -> Maxima:
        return maximise(self.correlation, runs, starts, self.bounds, False, self.tick, tol=0.003, **options)

    def _trends(self, runs: Runs, logs: np.ndarray) -> tuple[np.ndarray, ...]:
        return in_chunks(partial(_trends, self.correlation), lanes_at_once(runs.present.shape[1]), runs, logs)


@partial(jax.jit, static_argnums=0)
def _trends(correlation: Correlation, runs: Runs, logs: Array) -> tuple[Array, ...]:
    """For each lane: the coefficients, their precision's root, the scatter, and A in coefficients = A'y."""

    def one(own: Runs, values: Array) -> tuple[Array, ...]:
        fitted = kriging.condition(kriging.correlation_of(correlation, own, values[:-1]), own, values[-1])
        weights = jax.scipy.linalg.solve_triangular(fitted.trend_root, fitted.trend_weights().T).T
        return fitted.coefficients, fitted.trend_root, fitted.scatter, weights

    return over_lanes(one, runs, jax.numpy.exp(logs))
