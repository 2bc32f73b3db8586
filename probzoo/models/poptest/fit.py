"""The scores and the q-values."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between, tail_of
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.genomics.calls import called_regions
from probzoo.engines.genomics.replicates import REPLICATES, Replicates
from probzoo.engines.genomics.tracks import GenomicResult
from probzoo.inference.information import estimate_table, normal_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.poptest.model import PopulationTest

USUAL_FDR = 0.1


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationTestFit(GenomicResult):
    """Arrays have an entry for each row of the data, in its order."""

    model: "PopulationTest"
    scores: np.ndarray  # positive where treatment is higher; not standard normal without an effect
    p_values: np.ndarray
    q_values: np.ndarray
    null_share: float  # of the subjects without an effect
    smoothing: str  # the ones that were used
    fdr: str
    _data: Replicates

    _kind: ClassVar[str] = "poptest.fit"
    _signal: ClassVar[str] = "score"
    _schema: ClassVar[Schema] = {
        "model": settings_of("PopulationTest"),
        "data": Stored("_data", codec=REPLICATES),
        "scores": Stored("scores", ("subject",)),
        "p_values": Stored("p_values", ("subject",)),
        "q_values": Stored("q_values", ("subject",)),
        "null_share": "null_share",
        "smoothing": "smoothing",
        "fdr": "fdr",
    }

    def calls(self, fdr: float = USUAL_FDR) -> pd.DataFrame:
        """The rows of `table()` with a q-value of at most `fdr`, the strongest first."""
        (rows,) = np.nonzero(self.q_values <= number_between("fdr", fdr, 0, 1))
        return self.table().iloc[rows[np.lexsort((-np.abs(self.scores[rows]), self.q_values[rows]))]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The share of subjects without an effect. Its error counts those averaged together as one."""
        tail_of(level)
        share, together = (
            np.array(self.null_share),
            1.0 if self.smoothing == "none" else self.model.neighbours,
        )
        if self.smoothing == "window":
            together = 2 * self.model.half_window + self.model.window / max(
                np.median(np.diff(self._loci.starts)), 1
            )
        error = np.sqrt(share * (2 - share) * together / np.count_nonzero(~np.isnan(self.scores)))
        interval = (np.clip(share + side * normal_quantile(level) * error, 0, 1) for side in (-1, 1))
        return estimate_table({"null_share": (share, error, *interval)})

    def table(self) -> pd.DataFrame:
        """Each subject with mean treatment less mean control, its score, its p-value and its q-value."""
        return self._data.table({**self._loci.columns(), **self._columns()})

    def plot(self) -> "Figure":
        """The differences with the calls at a q-value of 0.1, the p-values, and the calls at each q-value."""
        from probzoo.models.poptest.plot import plot_test

        return plot_test(self)

    def __repr__(self) -> str:
        calls = np.count_nonzero(self.q_values <= USUAL_FDR)
        return f"<Population test: {calls:,} called at q <= {USUAL_FDR}, {self._data.describe('subjects')}>"

    def _columns(self) -> dict[str, np.ndarray]:
        results = {"score": self.scores, "p_value": self.p_values, "q_value": self.q_values}
        return {"difference": self._data.differences()[0], **results}

    def _features(self) -> pd.DataFrame:
        """Runs of probes that are called on one side, or else single genes, with 1 - q at best."""
        loci, parts = self._loci, []
        breaks = loci.breaks(self.model.window) | (self.smoothing != "window")
        for name, side in (("up", 1), ("down", -1)):
            least = np.ones(len(loci))
            np.fmin.at(least, loci.of_rows, np.where(side * self.scores > 0, self.q_values, 1))
            firsts, stops = called_regions(least <= USUAL_FDR, breaks, loci.starts, loci.ends, (0, 0, -1))
            chances = [1 - least[first:stop].min() for first, stop in zip(firsts, stops, strict=True)]
            parts.append(
                loci.spans(firsts, stops).assign(name=name, probability=np.array(chances)).set_axis(firsts)
            )
        features = pd.concat(parts).sort_index(kind="stable")
        return features[~features.index.duplicated()]

    def _headline(self) -> dict[str, Any]:
        calls = {str(fdr): int(np.count_nonzero(self.q_values <= fdr)) for fdr in (0.01, 0.05, 0.1, 0.2)}
        used = {name: getattr(self, name) for name in ("smoothing", "fdr", "null_share")}
        return {"model": "poptest", "settings": asdict(self.model), **used, "calls": calls}
