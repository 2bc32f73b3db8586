"""Slow drift, as a polynomial in time for each trace.

A polynomial fitted to the raw positions would bend towards every long bond that shifts the probe. Here it is
fitted to what the states leave unexplained, together with the shifts.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use
from jaxtyping import Float

from probzoo.core.running.jobs import map_jobs
from probzoo.models.kinetics.parameters import Kinetics

AUTO_DEGREE, MAX_DEGREE = 20, 50  # a higher degree follows faster drift, and also longer bonds
_FRAMES_FOR_A_TERM = 100  # each term then takes 1% of the degrees of freedom
_CACHED_FRAMES = 100_000  # 17 MB of polynomials
_GROUPS = 2048  # forty to each turn of the highest degree
_MEDIAN_WIDTH, _WILD = 65, 4.0  # frames that give a level to a sixth of the noise, and deviations


def basis(length: int, degree: int) -> Float[np.ndarray, "terms time"]:
    """Legendre polynomials over the span of a trace."""
    if length > _CACHED_FRAMES or degree > AUTO_DEGREE:
        return _legendre(length, degree)
    return _usual_basis(length)[: degree + 1]


def _legendre(length: int, degree: int) -> np.ndarray:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, length), degree).T


@lru_cache(1)  # a day's traces are mostly of one length
def _usual_basis(length: int) -> np.ndarray:
    return _legendre(length, AUTO_DEGREE)


def curve(coefficients: np.ndarray, length: int) -> np.ndarray:
    return coefficients @ basis(length, len(coefficients) - 1)


def highest_degree(values: np.ndarray, setting: int | str) -> int:
    frames = int(np.count_nonzero(~np.isnan(values)))
    if isinstance(setting, int):
        return min(setting, frames // 10)
    return min(AUTO_DEGREE, frames // _FRAMES_FOR_A_TERM)


def least_squares(values: np.ndarray, degree: int) -> np.ndarray:
    seen = ~np.isnan(values)
    terms = basis(len(values), degree)
    return np.linalg.lstsq((terms * seen) @ terms.T, terms @ np.where(seen, values, 0))[0]


def levelled(values: np.ndarray) -> np.ndarray:
    """A trace in standard units, less its running median, which follows drift and lasting shifts alike.

    What brief shifts leave is taken as missing.
    """
    level, seen = values.copy(), ~np.isnan(values)
    level[seen] -= scipy.ndimage.median_filter(values[seen], _MEDIAN_WIDTH, mode="mirror")
    return np.where(np.abs(level) < max(_WILD, 2 * np.quantile(np.abs(level[seen][::7]), 0.9)), level, np.nan)


class Update(NamedTuple):
    coefficients: list[np.ndarray]
    means: np.ndarray
    gain: float  # about what the step adds to the log-likelihood


class _Equations(NamedTuple):
    """One trace's weighted least squares, in terms that are orthonormal under its weights."""

    root: Float[np.ndarray, "terms terms"]
    old: Float[np.ndarray, "terms"]
    best: Float[np.ndarray, "terms"]  # if the means stay
    links: Float[np.ndarray, "terms types"]  # how much less each term takes as a shift grows
    shift_information: Float[np.ndarray, "types"]
    shift_score: Float[np.ndarray, "types"]
    log_frames: float


def update(
    traces: list[np.ndarray],
    coefficients: list[np.ndarray],
    probs: list[np.ndarray],
    kinetics: Kinetics,
    order: int,
    setting: int | str | None,
    *,
    hold_means: bool = False,
) -> Update:
    """An M-step for the drifts and the shifts, given each trace's state probabilities.

    `setting` is a degree, "auto" to choose each trace's by BIC, or None to keep those that they have.
    """
    degrees = [
        len(c) - 1 if setting is None else highest_degree(y, setting)
        for y, c in zip(traces, coefficients, strict=True)
    ]
    jobs = list(zip(range(len(traces)), coefficients, probs, degrees, strict=True))
    systems = map_jobs(partial(_equations, kinetics, order), jobs, traces)
    sizes, step = [degree + 1 for degree in degrees], np.zeros(kinetics.types)
    if setting == "auto":
        step = step if hold_means else _shift_step(systems, [len(c) for c in coefficients])
        sizes = [int(np.cumsum((s.best - s.links @ step) ** 2 - s.log_frames).argmax()) + 1 for s in systems]
    step = step if hold_means else _shift_step(systems, sizes)
    new, gain = [], 0.0
    for system, size in zip(systems, sizes, strict=True):
        terms = (system.best - system.links @ step) * (np.arange(len(system.best)) < size)
        gain += float(((terms - system.old) ** 2).sum() / 2)
        new.append(scipy.linalg.solve_triangular(system.root[:size, :size].T, terms[:size]))
    return Update(new, kinetics.means + np.r_[0, step], gain)


def _shift_step(systems: list[_Equations], sizes: list[int]) -> np.ndarray:
    """The change in the shifts, with the first `sizes` terms of each trace free to follow it."""
    information = 1e-6 * np.eye(systems[0].links.shape[1])
    score = np.zeros(len(information))
    for system, size in zip(systems, sizes, strict=True):
        links = system.links[:size]
        information += np.diag(system.shift_information) - links.T @ links
        score += system.shift_score + system.links.T @ system.old - links.T @ system.best[:size]
    return np.linalg.solve(information, score)


def _equations(
    kinetics: Kinetics, order: int, traces: list[np.ndarray], job: tuple[int, np.ndarray, np.ndarray, int]
) -> _Equations:
    """For sum_tk w_tk (r_t - mean_k - correlation_k (r_{t-1} - mean_k))^2, with r = y - drift."""
    values, (coefficients, probs, degree) = traces[job[0]], job[1:]
    terms = basis(len(values), max(degree, len(coefficients) - 1))
    now = values - coefficients @ terms[: len(coefficients)]
    before = np.r_[np.nan, now[:-1]] if order else np.zeros_like(now)
    used = ~np.isnan(now + before)
    means, scales, phi = (array[:, None] for array in kinetics[:3])
    weights = np.ascontiguousarray(probs.T) * used / (scales**2 * (1 - phi**2))
    scores = weights * (np.where(used, now, 0) - phi * np.where(used, before, 0) - (1 - phi) * means)

    def on_frames(by_error: np.ndarray) -> np.ndarray:
        """A frame's drift enters its own error, and the next one's with the factor -correlation."""
        return by_error - phi * np.roll(by_error, -1, axis=1)

    # The score is exact, so the information need not be: it is summed over small groups of frames.
    firsts = np.arange(0, len(values), len(values) // _GROUPS + 1)
    middles = (firsts + np.append(firsts[1:], len(values))) // 2
    levels, slopes = terms[:, middles], terms[:, middles] - terms[:, np.maximum(middles - 1, 0)]
    by_level, by_slope = np.add.reduceat(np.hstack([(1 - phi) ** 2, np.abs(phi)]).T @ weights, firsts, axis=1)
    information = (levels * by_level) @ levels.T + (slopes * by_slope) @ slopes.T
    root = np.linalg.cholesky(information + (1e-10 * information[0, 0] + 1e-12) * np.eye(len(terms)))
    columns = np.vstack([on_frames(scores).sum(0), on_frames(weights * (1 - phi))[1:]])
    whitened = scipy.linalg.solve_triangular(root, terms @ columns.T, lower=True)
    old = root.T @ np.pad(coefficients, (0, len(terms) - len(coefficients)))
    by_shift = ((array * (1 - phi)).sum(1)[1:] for array in (weights * (1 - phi), scores))
    return _Equations(root, old, old + whitened[:, 0], whitened[:, 1:], *by_shift, np.log(max(used.sum(), 2)))  # type: ignore[call-arg]
