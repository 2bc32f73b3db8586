"""Draws of whole segmentations."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.parameters import Parameter
from probzoo.core.posterior import ModelPosterior, normal_log_density
from probzoo.core.schema import Schema, Stored
from probzoo.models.segmentation.drawing import DRAWN, Drawn, draw_segments
from probzoo.models.segmentation.fit import SegmentationFit
from probzoo.models.segmentation.problem import Problem


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SegmentationPosterior(ModelPosterior):
    """Draws of the `count` of segments, and of `means` and `variances` in the middle of `fit`'s segments."""

    fit: SegmentationFit
    _drawn: Drawn

    _kind: ClassVar[str] = "segment.posterior"
    _parameters = (
        Parameter("count"),
        Parameter("means", ("segment",)),
        Parameter("variances", ("segment",)),
    )
    _schema: ClassVar[Schema] = {"drawn": Stored("_drawn", codec=DRAWN)}

    def segments(self, chain: int, draw: int) -> pd.DataFrame:
        """One draw of the segmentation, with each segment's state, mean and variance."""
        number = self._draw_number(chain, draw)
        own = Drawn(*(values[self._drawn.draw == number] for values in self._drawn))
        spans = self.fit._loci.spans(own.stop - own.loci, own.stop)
        return spans.assign(**{name: getattr(own, name) for name in Drawn._fields[2:]}).rename_axis("segment")

    @classmethod
    def _draw(
        cls, fit: SegmentationFit, problem: Problem, chains: int, draws: int, rng: np.random.Generator
    ) -> Self:
        drawn, length = draw_segments(problem, fit._hyper, chains * draws, rng), len(fit._loci)
        middles = length * np.arange(chains * draws).reshape(chains, draws, 1) + np.add(*fit._runs) // 2
        covering = np.searchsorted(length * drawn.draw + drawn.stop, middles, "right")
        kept = {
            "count": np.bincount(drawn.draw).reshape(chains, draws),
            "means": drawn.mean[covering],
            "variances": drawn.variance[covering],
        }
        return cls(fit=fit, draws=kept, converged=fit.converged, notes=fit.notes, _drawn=drawn)

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        (rows,) = np.nonzero(~np.isnan(self.fit._data.values))
        return rows, self.fit._data.values[rows]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        rows, values = self._observed()
        means, variances = (
            np.repeat(own, self._drawn.loci).reshape(*self.draws["count"].shape, -1)[
                ..., self.fit._loci.of_rows[rows]
            ]
            for own in (self._drawn.mean, self._drawn.variance)
        )
        return normal_log_density(values, means, variances)
