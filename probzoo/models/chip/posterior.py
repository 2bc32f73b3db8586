"""Draws of the regions, kept as their ends and heights."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from probzoo.core.padding import runs
from probzoo.core.parameters import Parameter
from probzoo.core.posterior import ModelPosterior, normal_log_density
from probzoo.core.schema import Schema, Stored
from probzoo.models.chip.fit import SCALARS, BoundRegionsFit
from probzoo.models.chip.tally import DRAWN, Drawn


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundRegionsPosterior(ModelPosterior):
    """Draws of the `baseline`, the `variance`, the `count` of regions and the number of `bound_probes`."""

    fit: BoundRegionsFit
    _drawn: Drawn

    _kind: ClassVar[str] = "chip.posterior"
    _parameters = tuple(map(Parameter, SCALARS))
    _schema: ClassVar[Schema] = {"drawn": Stored("_drawn", codec=DRAWN)}

    def regions(self, chain: int, draw: int) -> pd.DataFrame:
        """One draw of the regions, before any filter."""
        number = self._draw_number(chain, draw)
        own, loci = (
            Drawn(*(values[self._drawn.draw == number] for values in self._drawn)),
            self.fit._probes.loci,
        )
        spans = self.fit._loci.spans(loci[own.start], loci[own.stop - 1] + 1)
        return spans.assign(
            probes=own.stop - own.start, height=own.height, variance=own.variance
        ).rename_axis("region")

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The difference at each probe, placed at its first row."""
        probes, (_, rows) = self.fit._probes, np.unique(self.fit._loci.of_rows, return_index=True)
        return rows[probes.loci], probes.center + probes.unit * probes.values

    def _pointwise_log_likelihood(self) -> np.ndarray:
        probes, drawn = self.fit._probes, self._drawn
        means, variances = (
            self.draws[name][..., None].repeat(len(probes), 2) for name in ("baseline", "variance")
        )
        lengths = drawn.stop - drawn.start
        bound = runs(drawn.draw * len(probes) + drawn.start, lengths)
        means.ravel()[bound] += drawn.height.repeat(lengths)
        variances.ravel()[bound] = drawn.variance.repeat(lengths)
        return normal_log_density(self._observed()[1], means, variances / probes.weights)
