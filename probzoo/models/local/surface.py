"""Predictions from sub-designs, in standardised units."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from probzoo.core.progress import progress_bar
from probzoo.core.running.scope import float64
from probzoo.engines.gp.batches import in_tiles
from probzoo.engines.gp.nearby import Nearby, krige_nearby
from probzoo.engines.gp.problem import Problem
from probzoo.kernels.correlations import Correlation
from probzoo.kernels.kriging import least_nugget
from probzoo.models.local.estimation import Estimate
from probzoo.models.local.search import QUICK_SEARCHES, Searcher

if TYPE_CHECKING:
    from probzoo.models.local.model import LocalGP

_STRETCHES = np.linspace(-2, 2, 9) * np.log(2)  # the logarithms of the factors that a refit tries
_STRETCH_SCALE = 0.5  # of their normal prior
_CHUNK_VALUES = 4_000_000


class Surface:
    """Its predictions have three rows: the mean, and Student's squared scale without noise and with it."""

    def __init__(self, model: "LocalGP", problem: Problem, found: Estimate) -> None:
        self.model, self.response = model, problem.response
        self.lengths, self.nugget = np.exp(found.logs[:-1]), float(np.exp(found.logs[-1]))
        self.correlation = Correlation(found.correlation, model.power)
        self.searcher = Searcher(model, self.correlation, problem.inputs / self.lengths, self.nugget)
        self.size = min(model.size, problem.count)
        held = max(min(model.candidates, problem.count), self.size) * max(self.size, len(self.lengths))
        self.chunk = int(np.clip(_CHUNK_VALUES // held, 1, 16))

    def at(self, unit: np.ndarray, progress: bool | None) -> np.ndarray:
        return self._by_search(self._at, unit, progress).T

    def subdesigns(self, unit: np.ndarray, progress: bool | None) -> tuple[np.ndarray, np.ndarray]:
        return self._by_search(self.searcher.at, unit, progress)

    def left_out(self, runs: np.ndarray, progress: bool | None) -> np.ndarray:
        return _in_chunks(self._without, self.chunk, runs, progress).T

    def _at(self, points: np.ndarray) -> np.ndarray:
        return self._krige(points, self.searcher.at(points)[0])

    def _without(self, runs: np.ndarray) -> np.ndarray:
        return self._krige(self.searcher.scaled[runs], self.searcher.without(runs))

    def _by_search(
        self, function: Callable[[np.ndarray], Any], unit: np.ndarray, progress: bool | None
    ) -> Any:
        if self.model.search in ("features", "hashing"):
            _ = self.searcher.features  # once, before the threads ask
        chunk = self.chunk if self.model.search in QUICK_SEARCHES else 1
        return _in_chunks(function, chunk, unit / self.lengths, progress)

    def _krige(self, points: np.ndarray, rows: np.ndarray) -> np.ndarray:
        offsets, values = self.searcher.scaled[rows] - points[:, None], self.response[rows]
        stretches = _STRETCHES if self.model.refit else np.zeros(1)
        each = [
            krige_nearby(self.correlation, offsets / np.exp(own), values, self.nugget) for own in stretches
        ]
        tried = Nearby(*np.array(each).transpose(1, 0, 2))
        merits = (
            np.nan_to_num(tried.log_likelihood, nan=-np.inf) - (stretches[:, None] / _STRETCH_SCALE) ** 2 / 2
        )
        mean, share, scatter, _ = (np.asarray(part)[merits.argmax(0), np.arange(len(rows))] for part in tried)
        variance, rounding = scatter / (rows.shape[1] - 1), least_nugget(rows.shape[1], mean.dtype)
        return np.column_stack(
            [mean, variance * (share + rounding), variance * (share + rounding + self.nugget)]
        )


def _in_chunks(
    function: Callable[[np.ndarray], Any], size: int, rows: np.ndarray, progress: bool | None
) -> Any:
    with float64(), progress_bar("Predicting", len(rows), progress) as bar:
        return in_tiles(function, size, rows, tick=lambda: bar.update(min(size, len(rows) - bar.n)))
