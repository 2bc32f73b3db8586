"""Searches for the correlation, its lengths and the nugget: on all runs, or on subsamples of many.

The starts, and the tolerances on the log-likelihood, are judgements that trade time against the chance of
a lesser maximum. docs/benchmarks.md has the accuracy and the coverage that they give.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import in_chunks
from probzoo.engines.gp.likelihood import Bounds, Likelihood, Optimum, Tick, likeliest, log_bounds, subsample
from probzoo.engines.gp.parameters import log_covariance
from probzoo.engines.gp.predictors import Dense, marginals_at
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.gp.subdesigns import Neighbours
from probzoo.kernels import kriging
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs

_SUBSET, _LARGE = 160, 256  # with more runs than the second, the restarts see the first: a factor costs n^3
_LONGEST = 1e5  # ranges. On a smooth surface, an input still counts at a length of a thousand
_FOLDS = 16  # each is fitted to 94% of the runs, and more would cost a search apiece
_WELL_CONDITIONED = 1e10  # up to here, the least nugget makes no difference

# Subsamples cost the cube of their runs, and many inputs need more runs to be told apart.
_RUNS, _RUNS_WITH_MANY_INPUTS, _MANY_INPUTS = 128, 256, 12
_SCATTERED, _CLUSTERS = 4, 8  # subsamples of each kind. More would be surer, in proportion to their time
_NEIGHBOURHOOD = 1000  # from which a cluster is drawn: LocalGP's default set of candidates
_PROBES, _PROBE_SIZE, _MOST_TRIALS = 2048, 40, 6  # they bound the cost of trying shorter lengths
_QUICK_TREE = {"leafsize": 64, "balanced_tree": False, "compact_nodes": False}  # building is most of its work

_matrix = jax.jit(kriging.correlation_of, static_argnums=0)


def search_all_runs(
    problem: Problem,
    correlations: Sequence[Correlation],
    nugget: str | float,
    restricted: bool,
    restarts: int,
    rng: np.random.Generator,
    tick: Tick,
) -> tuple[Optimum, float]:
    """The maximum, and the factor by which cross-validation says to widen its predictions."""
    inputs, large, held = len(problem.box.active), problem.count > _LARGE, problem.held_nugget(nugget)
    some = rng.permutation(problem.count)[: max(_SUBSET, 2 * problem.terms)] if large else slice(None)
    restarts = -(-restarts // (1 + large))  # on a subset they only find a start, so half as many serve
    kinds = [True] if problem.is_noisy(nugget) else [False, True] if nugget == "auto" else [False]
    noisy = np.repeat(kinds, restarts)
    # From the spacing of the runs up to twice the box's diagonal, with a scatter between inputs.
    sizes = np.linspace(-np.log(problem.count) / inputs, np.log(2 * inputs**0.5), restarts + 2)[1:-1]

    def restart(correlation: Correlation) -> Optimum:
        lengths = np.resize(sizes, len(noisy))[:, None] + rng.normal(0, 0.3, (len(noisy), inputs))
        starts = np.column_stack([lengths, np.log(np.resize([1e-1, 1e-4], len(noisy)))])
        likelihood = Likelihood(correlation, problem.subsamples([some]), restricted, tick)
        bounds = log_bounds(inputs, _LONGEST, held, noisy)
        return likelihood.race(starts, bounds, 0.1 if large else 1e-4, doubt_noise=True)

    best = likeliest(map(restart, correlations))
    whole = Likelihood(best.correlation, problem.subsamples([slice(None)]), restricted, tick)
    if not large:
        bounds = log_bounds(inputs, _LONGEST, held, _factored(best).noisy)
        return best, _inflation(whole, problem, best, bounds, rng)
    # All runs can show finer detail, or faint noise. From the longest lengths no input could come back.
    lengths, finest = np.minimum(best.logs[:-1], np.log(300)), _finest(problem)
    tries = [(own, best.logs[-1], best.noisy) for own in (lengths, lengths - np.log(2), finest)]
    faint = (lengths, 1e-9), (lengths, 1e-6), (finest, 1e-3)
    tries += [(own, np.log(size), True) for own, size in faint if nugget == "auto"]
    *parts, noisy = map(np.array, zip(*tries, strict=True))
    bounds = log_bounds(inputs, _LONGEST, held, noisy)
    return _factored(whole.race(np.column_stack(parts), bounds, 0.02, screen=True, doubt_noise=True)), 1.0


def nugget_and_rule(problem: Problem, best: Optimum, setting: str | float) -> tuple[float, str]:
    """The least nugget is reported only where the correlation matrix needs it."""
    if best.noisy:
        return float(np.exp(best.logs[-1])), "estimated"
    if (held := problem.held_nugget(setting)) > problem.least_nugget:
        return held, "fixed"
    real = slice(problem.count)
    matrix = np.asarray(_matrix(best.correlation, problem.runs, np.exp(best.logs[:-1])))[real, real]
    root, failed = scipy.linalg.lapack.dpotrf(matrix)
    if failed or scipy.linalg.lapack.dpocon(root, matrix.sum(0).max())[0] < 1 / _WELL_CONDITIONED:
        return held, "condition number"
    return 0.0, "none"


def _inflation(
    whole: Likelihood, problem: Problem, best: Optimum, bounds: Bounds, rng: np.random.Generator
) -> float:
    """The root mean square of standardised errors when the lengths, too, are fitted without the run.

    A small design flatters the lengths that were fitted to it, and so its intervals are widened by this.
    """
    runs, count = problem.runs, problem.count
    folds = np.append(rng.permutation(count) % _FOLDS, np.full(len(runs.present) - count, -1))
    kept = runs.present * (folds != np.arange(min(count, _FOLDS))[:, None])
    same = runs.inputs, best.logs, best.curvature
    inputs, starts, guesses = (np.repeat(own[None], len(kept), 0) for own in same)
    lanes = Runs._make([inputs, runs.basis * kept[..., None], runs.response * kept, kept])
    found = whole._replace(runs=lanes).maximise(starts, bounds, paired=True, curvatures=guesses, tol=0.003)
    squares = []
    for fold, point in enumerate(np.exp(found.points)):
        own = Dense.of(best.correlation, subsample(lanes, fold), problem.box.sloped, point[:-1], point[-1], 0)
        mean, squared_scale, noise = jax.device_get(marginals_at(own, runs.inputs))
        variance = (squared_scale + noise) * own.freedom / max(own.freedom - 2, 0.5)
        squares += list(((runs.response - mean) ** 2 / variance)[folds == fold])
    return max(1.0, float(np.nanmean(squares)) ** 0.5)


def subsample_size(problem: Problem) -> int:
    return min(problem.count, _RUNS if len(problem.box.active) <= _MANY_INPUTS else _RUNS_WITH_MANY_INPUTS)


def search_subsamples(
    problem: Problem,
    correlations: Sequence[Correlation],
    bounds: Bounds,
    rng: np.random.Generator,
    tick: Tick,
) -> tuple[Optimum, np.ndarray]:
    """The maximum of the pooled restricted likelihood, and the standard errors of its logarithms.

    Scattered subsamples find the inputs that matter. Clusters in those inputs then show fine detail.
    """
    inputs, size, free = len(problem.box.active), subsample_size(problem), bounds[0] < bounds[1]
    order = rng.permutation(problem.count)
    rows = list(order[: size * min(problem.count // size, _SCATTERED)].reshape(-1, size))
    starts = np.log([[size ** (-1 / inputs)] * inputs + [0.1], [inputs**0.5] * inputs + [1e-4]])
    start = Likelihood(correlations[-1], _varied(problem, rows), True, tick).race(starts, bounds, 0.1).logs
    start[:-1] = np.minimum(start[:-1], np.log(100))  # from further out, an input could not come back
    if problem.count > size:
        rows += _clusters(problem.inputs / np.exp(start[:-1]), size, rng)

    runs = _varied(problem, rows)
    starts = np.array([start, np.append(_finest(problem), np.log(1e-3)), np.append(start[:-1], np.log(1e-8))])
    likelihoods = (Likelihood(own, runs, True, tick) for own in correlations)
    best = _factored(likeliest(own.race(starts, bounds, 0.02, screen=True) for own in likelihoods))
    pooled = Likelihood(best.correlation, runs, True, tick)
    if free[:-1].any() and problem.count >= _PROBES:
        logs = _shortened(problem, best, bounds[1][:-1], order[:_PROBES])
        if (moved := logs != best.logs).any():
            held = np.where(moved, logs, bounds[0]), np.where(moved, logs, bounds[1])
            best = pooled.race(logs[None], held, 0.02, screen=True)

    distinct = len(np.unique(np.concatenate(rows))) / (len(rows) * size)
    known = distinct * pooled.pooled_information(best.logs) * free * free[:, None]
    return best, np.sqrt(np.diag(log_covariance(known))) * free


def _shortened(problem: Problem, best: Optimum, longest: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Cut each long length to an eighth, if that clearly predicts the `probes` better from their neighbours.

    The likelihood suits the usual place. It takes a sharp feature in a thin slice of one input for noise,
    though that slice can make most of the squared error. Clearly means by two standard errors and a tenth.
    """

    def squared_errors(at: np.ndarray) -> np.ndarray:
        near = Neighbours(best.correlation, problem.inputs, problem.response, at, **_QUICK_TREE)

        def some(runs: np.ndarray) -> Any:
            return marginals_at(near.predictor(near.others(runs, _PROBE_SIZE)), problem.inputs[runs]).center

        return (in_chunks(some, 256, probes) - problem.response[probes]) ** 2

    logs, lengths = best.logs, best.logs[:-1]
    (long,) = np.nonzero((lengths > lengths.min() + np.log(8)) & (lengths < longest - np.log(2)))
    errors = squared_errors(logs) if len(long) else np.empty(0)
    for column in long[np.argsort(lengths[long])][:_MOST_TRIALS]:
        trial = logs - np.log(8) * (np.arange(len(logs)) == column)
        gains = errors - squared_errors(trial)
        if gains.mean() > max(2 * gains.std() / len(gains) ** 0.5, 0.1 * errors.mean()):
            logs, errors = trial, errors - gains
    return logs


def _clusters(scaled: np.ndarray, size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Like sub-designs: the runs nearest to one run, and some from further out."""
    centres, half = scaled[rng.choice(len(scaled), _CLUSTERS, replace=False)], size // 2
    _, near = scipy.spatial.KDTree(scaled, **_QUICK_TREE).query(centres, min(_NEIGHBOURHOOD, len(scaled)))
    return [np.append(own[:half], rng.permutation(own[half:])[: size - half]) for own in near]


def _varied(problem: Problem, rows: list[np.ndarray]) -> Runs:
    """A subsample in which the output is constant says nothing, and its likelihood has no maximum."""
    varied = [own for own in rows if np.ptp(problem.response[own]) > 1e-9]
    return problem.subsamples(varied or [np.append(rows[0][1:], np.abs(problem.response).argmax())])


def _finest(problem: Problem) -> np.ndarray:
    """The logarithms of lengths that span three spacings of the runs."""
    inputs = len(problem.box.active)
    return np.full(inputs, np.log(3) - np.log(problem.count) / inputs)


def _factored(best: Optimum) -> Optimum:
    if np.isinf(best.objective):
        raise InputError("No correlation matrix of these runs could be factored. Pass nugget='estimate'.")
    return best
