"""The robust fit, for data with outliers or slow waves.

Given such data, maximum likelihood spends a state on them, and calls hundreds of short segments.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import median_filter

from probzoo.models.segmentation.parameters import Hyperparameters
from probzoo.models.segmentation.passes import Budget, Pass
from probzoo.models.segmentation.track import Track

_REACH, _CLIP = 2, 2.5  # loci to either side, and units of noise
_MOST_STAYS = 1e7
_MANY_VISITS, _BRIEF, _VERY_BRIEF, _CLEAR, _RARE = 10, 20, 8, 0.85, 0.25

NOTE = (
    "A plain fit flickered between states, as it does on outliers or slow waves. So outliers were clipped "
    "and changes were made rare. Set robust to True to silence this, or to False for the plain fit."
)


def flickers(track: Track, hyper: Hyperparameters, budget: Budget) -> bool:
    """Whether a state is visited often and briefly, and holds rare single loci or is never clear.

    An unclear state may be real if it is frequent, lasts some loci, and lies a unit from every other.
    """
    probs, _ = Pass(track, hyper, budget).smoothed()
    occupied, leaving = probs.sum(0), 1 - np.diag(hyper.transition)
    rare, twinned = (
        occupied < _RARE * len(track),
        (np.abs(hyper.centers - hyper.centers[:, None]) < 1).sum(1) > 1,
    )
    unclear = (
        (leaving > 1 / _BRIEF)
        & ((probs**2).sum(0) < _CLEAR * occupied)
        & (rare | twinned | (leaving > 1 / _VERY_BRIEF))
    )
    return bool(((occupied * leaving > _MANY_VISITS) & (unclear | (rare & (leaving > 0.5)))).any())


def clipped(track: Track) -> Track:
    """Pull each value to within 2.5 units of the median of the five around it on its chromosome."""
    averages = track.steps.averages.copy()
    for own, counts in zip(
        *(np.split(a, track.offsets[1:]) for a in (averages, track.steps.counts)), strict=True
    ):
        if len(known := own[counts > 0]) > _REACH:
            local = median_filter(np.pad(known, _REACH, "reflect"), 2 * _REACH + 1)[_REACH:-_REACH]
            own[counts > 0] = np.clip(known, local - _CLIP, local + _CLIP)
    return replace(track, steps=track.steps._replace(averages=averages))


def prior_stays(loci: int) -> float:
    """As if each state had been seen to stay loci^2 times: a penalty of about 2 log(loci) on a change."""
    return min(loci**2, _MOST_STAYS)
