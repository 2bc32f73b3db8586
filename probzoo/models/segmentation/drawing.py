"""Backward sampling: from a segment's end, draw its state, then its start, then its mean and variance."""

from typing import NamedTuple

import jax
import numpy as np

from probzoo.core.schema import Group
from probzoo.kernels.bcmix import flows
from probzoo.kernels.bcmix_smoother import POSTERIOR
from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.passes import Pass
from probzoo.models.segmentation.problem import Problem


class Drawn(NamedTuple):
    """The segments of all draws, in order of draw and then of place."""

    draw: np.ndarray
    stop: np.ndarray  # the locus after its last
    loci: np.ndarray
    state: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def draw_segments(problem: Problem, hyper: Hyperparameters, draws: int, rng: np.random.Generator) -> Drawn:
    found, before = [], 0
    for part, own in zip(problem.parts, problem.to_parts(hyper), strict=True):
        walk = Pass(part, own, problem.budget, ("lengths", *POSTERIOR))
        stops, following = np.full(draws, len(part)), np.zeros(draws, int)
        firsts = np.append(part.steps.firsts, True)
        for offset, on_device, _, _ in walk.backwards():
            history = jax.device_get(on_device)
            while len(active := np.flatnonzero(stops > offset)):
                lasts = stops[active] - 1 - offset
                flow = flows(walk.law, history.log_totals[lasts], firsts[stops[active], None, None])
                states = _choose(flow[np.arange(len(active)), :, following[active]], rng)
                slots = _choose(history.shares[lasts, :, states], rng)
                lengths, shifts, counts, scales = (
                    a[lasts, slots, states].astype(float) for a in history.fields
                )
                variances = scales / rng.gamma(own.shapes[states] + counts / 2)
                spreads = np.sqrt(variances / (1 / own.spreads[states] + counts))
                means = rng.normal(own.centers[states] + shifts, spreads)
                found.append((active, before + stops[active], lengths.astype(int), states, means, variances))
                stops[active] -= lengths.astype(int)
                following[active] = states
        before += len(part)
    drawn, track = Drawn(*map(np.concatenate, zip(*found, strict=True))), problem.track
    drawn = drawn._replace(
        mean=track.center + track.unit * drawn.mean, variance=track.unit**2 * drawn.variance
    )
    order = np.lexsort((drawn.stop, drawn.draw))
    return Drawn(*(values[order] for values in drawn))


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    totals = weights.cumsum(1, dtype=float)
    return (totals > rng.random((len(totals), 1)) * totals[:, -1:]).argmax(1)


DRAWN = Group(
    Drawn,
    {
        "each_draw": "draw",
        "each_stop": "stop",
        "each_loci": "loci",
        "each_state": "state",
        "each_mean": "mean",
        "each_variance": "variance",
    },
)
