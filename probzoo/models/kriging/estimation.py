"""The correlation, its lengths and the nugget, by restarts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.engines.gp.likelihood import (
    conditioned,
    information,
    log_bounds,
    maximise,
    pointwise,
    without_scale,
)
from probzoo.engines.gp.problem import Problem
from probzoo.inference.bfgs import Maxima
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs

if TYPE_CHECKING:
    from probzoo.models.kriging.model import Kriging

_SUBSET, _LARGE = 160, 256  # with more runs than the second, the restarts see only the first
# The gains in log-likelihood at which "auto" believes in noise, and in a perfectly smooth surface.
_EVIDENCE_OF_NOISE, _EVIDENCE_OF_SMOOTHNESS = 5.0, 2.0
_WELL_CONDITIONED = 1e10  # up to here, the least nugget makes no difference
_LONGEST = 1e5  # ranges. On a smooth surface, an input still counts at a length of a thousand
_FAINT = 1e-6
_FOLDS = 16

_matrix = jax.jit(kriging.correlation_of, static_argnums=0)


class Estimate(NamedTuple):
    correlation: str
    lengths: np.ndarray
    nugget: float
    nugget_rule: str
    inflation: float
    converged: bool


def estimate(
    model: "Kriging", problem: Problem, rng: np.random.Generator, tick: Callable[[int], Any]
) -> Estimate:
    runs, large = problem.runs, problem.count > _LARGE
    if large:
        runs = problem.runs_of(rng.permutation(problem.count)[: max(_SUBSET, 2 * problem.terms)])
    families = (
        {"matern": 0, "gaussian": _EVIDENCE_OF_SMOOTHNESS}
        if model.correlation == "auto"
        else {model.correlation: 0}
    )
    searches = [_Search(model, Correlation(family, model.power), problem, tick) for family in families]
    for search in searches:
        # On a subset they only find a start for the climb on all runs, so half as many serve.
        search.restart(runs, -(-model.restarts // (1 + large)), rng, tol=0.1 if large else 1e-4)
    search = max(searches, key=lambda search: search.merit - families[search.correlation.family])
    if large:
        search.refine()
    if np.isinf(search.merit):
        raise InputError("No correlation matrix of these runs could be factored. Pass nugget='estimate'.")
    inflation = 1.0 if large else search.cross_validate(rng)
    return Estimate(
        search.correlation.family, np.exp(search.point[:-1]), *search.nugget(), inflation, search.converged
    )


class _Search:
    """The best point so far for one correlation. A lane is `noisy` if it estimates the nugget."""

    def __init__(
        self, model: "Kriging", correlation: Correlation, problem: Problem, tick: Callable[[int], Any]
    ) -> None:
        self.model, self.correlation, self.problem, self.tick = model, correlation, problem, tick
        self.inputs = len(problem.box.active)
        self.held = problem.held_nugget(model.nugget)
        self.log_spacing = -np.log(problem.count) / self.inputs

    def restart(self, runs: Runs, restarts: int, rng: np.random.Generator, tol: float) -> None:
        """From the spacing of the runs up to several ranges, with a scatter between inputs."""
        kinds = (
            [True]
            if self.model._is_noisy(self.problem)
            else [False, True][: 1 + (self.model.nugget == "auto")]
        )
        noisy = np.repeat(kinds, restarts)
        ladder = np.linspace(self.log_spacing, np.log(2 * self.inputs**0.5), restarts + 2)[1:-1]
        lengths = np.resize(ladder, len(noisy))[:, None] + rng.normal(0, 0.3, (len(noisy), self.inputs))
        starts = np.column_stack([lengths, np.log(np.resize([1e-1, 1e-4], len(noisy)))])
        self._keep_best(runs, starts, noisy, tol=tol)

    def refine(self) -> None:
        """On all runs, from the best of a few candidates. More runs can show finer detail, or faint noise."""
        # The likelihood is too flat at the longest lengths for an input to come back from there.
        lengths, nugget, runs = np.minimum(self.point[:-1], np.log(300)), self.point[-1], self.problem.runs
        finest = np.full(self.inputs, np.log(3) + self.log_spacing)
        starts = [np.append(own, nugget) for own in (lengths, lengths - np.log(2), finest)]
        noisy = [self.noisy] * len(starts)
        if self.model.nugget == "auto":
            starts += [
                np.append(own, np.log(size))
                for own, size in ((lengths, 1e-9), (lengths, 1e-6), (finest, 1e-3))
            ]
            noisy += [True] * 3
        self._keep_best(runs, np.array(starts), np.array(noisy), max_iter=0)
        guess = without_scale(information(self.correlation, runs, self.point)) + np.eye(len(self.point))
        self._keep_best(runs, self.point[None], np.array([self.noisy]), curvatures=guess[None], tol=0.02)

    def cross_validate(self, rng: np.random.Generator) -> float:
        """The root mean square of standardised errors when the lengths, too, are fitted without the run.

        A small design flatters the lengths that were fitted to it, and so its intervals are widened by this.
        """
        runs, count = self.problem.runs, self.problem.count
        folds = np.append(rng.permutation(count) % _FOLDS, np.full(len(runs.present) - count, -1))
        kept = runs.present * (folds != np.arange(min(count, _FOLDS))[:, None])
        inputs: Any = np.broadcast_to(runs.inputs, (len(kept), *runs.inputs.shape))
        lanes = Runs(inputs, runs.basis * kept[..., None], runs.response * kept, kept)
        starts, guesses = (np.repeat(part[None], len(kept), 0) for part in (self.point, self.curvature))
        found = self._climb(lanes, starts, np.full(len(kept), self.noisy), curvatures=guesses, tol=0.003)
        squares = []
        for fold, point in enumerate(np.exp(found.points)):
            own, left_out = Runs(*(part[fold] for part in lanes)), folds == fold
            fitted = conditioned(self.correlation, own, point[:-1], point[-1])
            mean, share = jax.device_get(
                pointwise(self.correlation, own, fitted, point[:-1], runs.inputs, runs.basis)
            )
            freedom = own.present.sum() - self.problem.terms
            variance = float(fitted.scatter) / max(float(freedom) - 2, 0.5) * (share + point[-1])
            squares += list(((runs.response - mean) ** 2 / variance)[left_out])
        return max(1.0, float(np.nanmean(squares)) ** 0.5)

    def nugget(self) -> tuple[float, str]:
        """Its value, and the rule that gave it."""
        if self.noisy:
            return float(np.exp(self.point[-1])), "estimated"
        if self.held > self.problem.least_nugget:
            return self.held, "fixed"
        real = slice(self.problem.count)
        matrix = np.asarray(_matrix(self.correlation, self.problem.runs, np.exp(self.point[:-1])))[real, real]
        root, failed = scipy.linalg.lapack.dpotrf(matrix)
        if failed or scipy.linalg.lapack.dpocon(root, matrix.sum(0).max())[0] < 1 / _WELL_CONDITIONED:
            return self.held, "condition number"
        return 0.0, "none"

    def _keep_best(self, runs: Runs, starts: np.ndarray, noisy: np.ndarray, **options: Any) -> None:
        lanes: Any = (np.broadcast_to(part, (len(starts), *part.shape)) for part in runs)
        found = self._climb(Runs(*lanes), starts, noisy, **options)
        # A faint nugget more often patches a misfit of the correlation, whose gain grows with the runs.
        faint = found.points[:, -1] < np.log(_FAINT)
        merits = found.values - noisy * (_EVIDENCE_OF_NOISE + faint * float(runs.present.sum()) / 10)
        best = merits.argmax()
        self.point, self.curvature, self.merit = found.points[best], found.curvatures[best], merits[best]
        self.noisy, self.converged = bool(noisy[best]), bool(found.converged[best])

    def _climb(self, lanes: Runs, starts: np.ndarray, noisy: np.ndarray, **options: Any) -> Maxima:
        bounds, restricted = log_bounds(self.inputs, _LONGEST, self.held, noisy), self.model.method == "reml"
        return maximise(self.correlation, lanes, starts, bounds, restricted, self.tick, **options)
