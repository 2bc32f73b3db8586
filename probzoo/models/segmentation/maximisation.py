"""The M-step and the score. A segment counts once, however long, as its parameters are drawn once."""

import numpy as np
from scipy.special import digamma

from probzoo.engines.markov.chains import stationary_pull, update_stationary_chain
from probzoo.kernels.bcmix_smoother import Expected
from probzoo.models.segmentation.parameters import (
    LEAST_SHAPE,
    MOST_SHAPE,
    SHAPE_RATE,
    SPREAD_PRIOR,
    Coordinates,
    Hyperparameters,
)

_UNUSED = 1e-6  # segments; a state with fewer keeps its center and its scale


def maximise(old: Hyperparameters, sums: Expected, coordinates: Coordinates) -> Hyperparameters:
    """With N segments, center = sum tau mean / sum tau, spread = (1 + sum tau (mean - center)^2) / (1 + N).

    The shape and the scale are a gamma's estimates from sum tau and sum log tau.
    """
    held, used = coordinates.held, sums.segments > _UNUSED
    segments, precisions = np.where(used, sums.segments, _UNUSED), np.where(used, sums.precisions, 1)
    shifts = np.where(used & ("centers" not in held), sums.shifts / precisions, 0)
    squares = np.maximum(sums.squares - shifts * sums.shifts, 0)

    def scales_at(shapes: np.ndarray) -> np.ndarray:
        half = segments * shapes / precisions / 2
        best = half + np.sqrt(half**2 + coordinates.barrier * shapes / precisions)
        return np.where(used & ("scales" not in held), best, old.scales)

    low, high = (np.full(len(used), limit) for limit in (LEAST_SHAPE, MOST_SHAPE))
    for _ in range(40):
        middle = np.sqrt(low * high)
        rising = _shape_slope(middle, scales_at(middle), sums, coordinates) > 0
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    shapes = old.shapes if "shapes" in held else low
    new = Hyperparameters(
        old.centers + shifts,
        (squares + 2 * SPREAD_PRIOR) / (segments + 2 * SPREAD_PRIOR),
        shapes,
        scales_at(shapes),
        update_stationary_chain(old.transition[None], _moves(sums, coordinates)[None], sums.firsts[None])[0],
    )
    return new._replace(**{name: getattr(old, name) for name in held})


def score(hyper: Hyperparameters, sums: Expected, coordinates: Coordinates) -> np.ndarray:
    """The gradient of the log likelihood and the log prior, which is that of EM's objective."""
    moves, by_scale = _moves(sums, coordinates), sums.segments * hyper.shapes - hyper.scales * sums.precisions
    by_scale += coordinates.barrier * hyper.shapes / hyper.scales
    pull = stationary_pull(hyper.transition, sums.firsts) - moves.sum(1, keepdims=True)
    blocks = Hyperparameters(
        sums.shifts / hyper.spreads * coordinates.width,
        (sums.squares / 2 + SPREAD_PRIOR) / hyper.spreads - sums.segments / 2 - SPREAD_PRIOR,
        hyper.shapes * _shape_slope(hyper.shapes, hyper.scales, sums, coordinates)
        + by_scale * ("scales" in coordinates.free),
        by_scale,
        moves + hyper.transition * pull,
    )
    return coordinates.joined(blocks)


def _shape_slope(
    shapes: np.ndarray, scales: np.ndarray, sums: Expected, coordinates: Coordinates
) -> np.ndarray:
    prior = SHAPE_RATE + coordinates.barrier / scales
    return sums.segments * (np.log(scales) - digamma(shapes)) + sums.log_precisions - prior


def _moves(sums: Expected, coordinates: Coordinates) -> np.ndarray:
    return sums.moves + np.diag(np.maximum(sums.stays, 0)) + coordinates.prior_moves
