"""The sub-design of each point, by any of the searches."""

from functools import cached_property, partial
from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy  # its submodules load on first use
from jax import Array

from probzoo.core.errors import InputError
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.greedy import greedy_design
from probzoo.kernels.lanes import over_lanes
from probzoo.models.local.features import Cone, Features
from probzoo.models.local.pruning import Contest, exhaustive, pruned

if TYPE_CHECKING:
    from probzoo.models.local.model import LocalGP

QUICK_SEARCHES = ("candidates", "nearest")
SEARCHES = (*QUICK_SEARCHES, "exhaustive", "max-distance", "features", "hashing")
_MAX_HELD = 100_000_000  # values for one point's search, and features of all runs


def check_size(model: "LocalGP", runs: int) -> None:
    in_play = min(runs, model.candidates) if model.search in QUICK_SEARCHES else runs
    each = max(model.size, model.features * (model.search in ("features", "hashing")))
    if in_play * each > _MAX_HELD:
        raise InputError(
            f"search={model.search!r} would hold {each:,} values for each of {in_play:,} runs; the limit is "
            f"{_MAX_HELD:,} in all. Use search='candidates' with its default settings."
        )


def all_but(near: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Each row less its own run, which need not come first among replicates, or else less its last."""
    return np.take_along_axis(near, np.argsort(near == runs[:, None], axis=1, kind="stable")[:, :-1], 1)


class Searcher:
    """Runs and points are measured in lengths."""

    def __init__(self, model: "LocalGP", correlation: Correlation, scaled: np.ndarray, nugget: float) -> None:
        self.model, self.correlation, self.scaled, self.nugget = model, correlation, scaled, nugget
        self.tree = scipy.spatial.KDTree(scaled, leafsize=32, balanced_tree=False)

    @cached_property
    def features(self) -> Features:
        return Features(self.correlation, self.scaled, self.model.features, seed=0)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The runs for each point, in the order chosen, and how many were examined."""
        search, size = self.model.search, min(self.model.size, len(self.scaled))
        if search in QUICK_SEARCHES or size == len(self.scaled):
            near = self._nearest(points, 0)
            return self._among(near, points), np.full(len(points), near.shape[1])
        found = []
        for point in points:
            contest = Contest(self.correlation, self.scaled, point, self.nugget, size)
            if search == "exhaustive":
                exhaustive(contest)
            else:
                cone = None
                if search != "max-distance":
                    cone = Cone(self.features, point, self.nugget, hashed=search == "hashing")
                pruned(contest, self.tree, cone)
            found.append([*contest.chosen, contest.count])
        return np.array(found)[:, :-1], np.array(found)[:, -1]

    def without(self, runs: np.ndarray) -> np.ndarray:
        """Sub-designs for runs, from the other runs. The candidate set stands in for the slow searches."""
        points = self.scaled[runs]
        return self._among(all_but(self._nearest(points, 1), runs), points)

    def _nearest(self, points: np.ndarray, spare: int) -> np.ndarray:
        wanted = self.model.size if self.model.search == "nearest" else self.model.candidates
        return self.tree.query(points, min(max(wanted, self.model.size) + spare, len(self.scaled)))[1]

    def _among(self, near: np.ndarray, points: np.ndarray) -> np.ndarray:
        if near.shape[1] <= self.model.size:
            return near
        places = _greedy(self.correlation, self.model.size, self.scaled[near] - points[:, None], self.nugget)
        return np.take_along_axis(near, np.asarray(places), 1)


@partial(jax.jit, static_argnums=(0, 1))
def _greedy(correlation: Correlation, size: int, offsets: Array, nugget: Array) -> Array:
    return over_lanes(lambda own: greedy_design(correlation, own, nugget, size), offsets)
