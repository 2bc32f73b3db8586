"""One correlation, its lengths and its nugget for all points, from subsamples of the runs."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy  # its submodules load on first use

from probzoo.core.errors import InputError
from probzoo.engines.gp.batches import in_chunks, padded_size
from probzoo.engines.gp.likelihood import log_bounds, maximise_pooled, pooled_information
from probzoo.engines.gp.nearby import krige_nearby
from probzoo.engines.gp.problem import Problem
from probzoo.engines.gp.simulation import per_input
from probzoo.engines.gp.summaries import log_covariance
from probzoo.inference.bfgs import Maxima
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import Runs, least_nugget
from probzoo.models.local.search import all_but

if TYPE_CHECKING:
    from probzoo.models.local.model import LocalGP

_RUNS, _RUNS_WITH_MANY_INPUTS = 128, 256  # in a subsample
_SCATTERED, _CLUSTERS = 4, 8
_NEIGHBOURHOOD = 1000
_PROBES, _PROBE_SIZE, _MOST_TRIALS = 2048, 40, 6
_SHORTEST, _LONGEST = 1e-5, 1e3  # in ranges
_EVIDENCE_OF_SMOOTHNESS = 2.0  # the gain in a subsample's log-likelihood at which "auto" is Gaussian


class Estimate(NamedTuple):
    correlation: str
    logs: np.ndarray  # of the lengths in ranges, and of the nugget
    log_errors: np.ndarray
    converged: bool


def estimate(
    model: "LocalGP", problem: Problem, rng: np.random.Generator, tick: Callable[[int], Any]
) -> Estimate:
    """Scattered subsamples find the inputs that matter. Clusters in those inputs then show fine detail."""
    inputs = len(problem.box.active)
    size = min(problem.count, _RUNS if inputs <= 12 else _RUNS_WITH_MANY_INPUTS)
    lower, upper = bounds = _bounds(model, problem, size)
    families = {"matern": 0.0, "gaussian": _EVIDENCE_OF_SMOOTHNESS}
    families = families if model.correlation == "auto" else {model.correlation: 0.0}
    correlations = [Correlation(family, model.power) for family in families]

    order = rng.permutation(problem.count)
    rows = list(order[: size * min(problem.count // size, _SCATTERED)].reshape(-1, size))
    starts = np.log([[size ** (-1 / inputs)] * inputs + [0.1], [inputs**0.5] * inputs + [1e-4]])
    found = maximise_pooled(correlations[-1], _lanes(problem, rows), starts, bounds, tick, tol=0.1)
    start = found.points[found.values.argmax()]
    # Far out the likelihood is flat, and an input could not come back.
    start[:-1] = np.minimum(start[:-1], np.log(100))
    if problem.count > size:
        rows += _clusters(problem.inputs / np.exp(start[:-1]), size, rng)

    runs, finest = _lanes(problem, rows), np.full(inputs, np.log(3) - np.log(problem.count) / inputs)
    starts = np.array([start, np.append(finest, np.log(1e-3)), np.append(start[:-1], np.log(1e-8))])
    tries = {own: _refine(own, runs, starts, bounds, tick) for own in correlations}
    correlation, found = max(tries.items(), key=lambda pair: pair[1].values[0] - families[pair[0].family])
    if np.isinf(found.values[0]):
        raise InputError("No correlation matrix of these runs could be factored. Pass nugget='estimate'.")
    if model.lengths is None and problem.count >= _PROBES:
        logs = _shortened(correlation, problem, found.points[0], order[:_PROBES])
        if (moved := logs != found.points[0]).any():
            held = np.where(moved, logs, lower), np.where(moved, logs, upper)
            found = _refine(correlation, runs, logs[None], held, tick)

    logs, free = found.points[0], lower < upper
    distinct = len(np.unique(np.concatenate(rows))) / (len(rows) * size)
    known = distinct * pooled_information(correlation, runs, logs) * free * free[:, None]
    errors = np.sqrt(np.diag(log_covariance(known))) * free
    return Estimate(correlation.family, logs, errors, bool(found.converged[0]))


def _refine(
    correlation: Correlation,
    runs: Runs,
    starts: np.ndarray,
    bounds: tuple[np.ndarray, np.ndarray],
    tick: Callable[[int], Any],
) -> Maxima:
    """Climb from the best start."""
    tried = maximise_pooled(correlation, runs, starts, bounds, tick, max_iter=0)
    best = tried.points[tried.values.argmax()]
    guess = pooled_information(correlation, runs, best) / len(runs.present) + np.eye(len(best))
    return maximise_pooled(correlation, runs, best[None], bounds, tick, curvatures=guess[None], tol=0.02)


def _shortened(
    correlation: Correlation, problem: Problem, logs: np.ndarray, probes: np.ndarray
) -> np.ndarray:
    """Cut each long length to an eighth, if that clearly predicts the `probes` better from their neighbours.

    The likelihood suits the usual place. It takes a sharp feature in a thin slice of one input for noise,
    though that slice can make most of the squared error.
    """

    def squared_errors(at: np.ndarray) -> np.ndarray:
        scaled, nugget = problem.inputs / np.exp(at[:-1]), np.exp(at[-1])
        tree = _quick_tree(scaled)

        def some(runs: np.ndarray) -> Any:
            near = all_but(tree.query(scaled[runs], _PROBE_SIZE + 1)[1], runs)
            offsets = scaled[near] - scaled[runs, None]
            return krige_nearby(correlation, offsets, problem.response[near], nugget).mean

        return (in_chunks(some, 256, probes) - problem.response[probes]) ** 2

    lengths = logs[:-1]
    (long,) = np.nonzero((lengths > lengths.min() + np.log(8)) & (lengths < np.log(_LONGEST / 2)))
    errors = squared_errors(logs) if len(long) else np.empty(0)
    for column in long[np.argsort(lengths[long])][:_MOST_TRIALS]:
        trial = logs - np.log(8) * (np.arange(len(logs)) == column)
        gains = errors - squared_errors(trial)
        if gains.mean() > max(2 * gains.std() / len(gains) ** 0.5, 0.1 * errors.mean()):
            logs, errors = trial, errors - gains
    return logs


def _bounds(model: "LocalGP", problem: Problem, size: int) -> tuple[np.ndarray, np.ndarray]:
    problem.held_nugget(model.nugget)  # refuses none where repeats disagree
    given = 0.0 if isinstance(model.nugget, str) else model.nugget
    held = max(given, least_nugget(max(size, model.size), problem.inputs.dtype))
    lower, upper = log_bounds(len(problem.box.active), _LONGEST, held, np.array(model.nugget == "estimate"))
    lower[:-1] = np.log(_SHORTEST)
    if model.lengths is not None:
        lengths = per_input("lengths", model.lengths, len(problem.data.labels), positive=True)
        lower[:-1] = upper[:-1] = np.log(np.minimum(lengths[problem.box.active] / problem.box.width, 1e100))
    return lower, upper


def _quick_tree(scaled: np.ndarray) -> "scipy.spatial.KDTree":
    """For few queries, so that building it is most of the work."""
    return scipy.spatial.KDTree(scaled, leafsize=64, balanced_tree=False, compact_nodes=False)


def _clusters(scaled: np.ndarray, size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Like sub-designs: the runs nearest to one run, and some from further out."""
    centres = scaled[rng.choice(len(scaled), _CLUSTERS, replace=False)]
    _, near = _quick_tree(scaled).query(centres, min(_NEIGHBOURHOOD, len(scaled)))
    return [
        np.append(own[: size // 2], rng.permutation(own[size // 2 :])[: size - size // 2]) for own in near
    ]


def _lanes(problem: Problem, rows: list[np.ndarray]) -> Runs:
    """A subsample in which the output is constant says nothing, and its likelihood has no maximum."""
    varied = [own for own in rows if np.ptp(problem.response[own]) > 1e-9]
    rare = np.abs(problem.response).argmax()
    each = [problem.runs_of(own, padded_size(len(own))) for own in varied or [np.append(rows[0][1:], rare)]]
    stacked: list[Any] = [np.stack(parts) for parts in zip(*each, strict=True)]
    return Runs(*stacked)
