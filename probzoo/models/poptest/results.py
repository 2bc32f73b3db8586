"""The scores and the q-values."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import number_between
from probzoo.core.parameters import Estimate, Parameter, distributions, estimate_table, normal_quantile
from probzoo.core.plotting import new_figure, unboxed
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.genomics.samples import REPLICATES, Replicates, row_means
from probzoo.engines.genomics.tracks import BLUE, MARK, GenomicResult, called_regions, genome_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.poptest.model import PopulationTest

USUAL_FDR = 0.1  # a customary cutoff, for what is shown when none is asked for
_MAX_DOTS, _LARGEST_Q = 30_000, 0.3  # about what the plot can show, and past any usual cutoff
# Its prior, for the NumPyro function, expects most subjects to have no effect.
NULL_SHARE = Parameter("null_share", (), "probability", prior=lambda: distributions().Beta(4.0, 1.0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PopulationTestFit(GenomicResult):
    """Arrays have an entry for each row of the data, in its order.

    Attributes:
        scores: Positive where treatment is higher. They are not standard normal without an effect.
        p_values, q_values: Under the estimated null. A q-value is the least false discovery rate of a call.
        null_share: The share of subjects without an effect.
        smoothing, fdr: The ones that were used.

    Example:
        >>> fit = pz.PopulationTest().fit(*pz.PopulationTest().simulate(400)[:2])
        >>> fit.smoothing, fit.fdr
        ('neighbours', 'permutation')
    """

    model: "PopulationTest"
    scores: np.ndarray
    p_values: np.ndarray
    q_values: np.ndarray
    null_share: float
    smoothing: str
    fdr: str
    _data: Replicates

    _kind: ClassVar[str] = "poptest.fit"
    _signal: ClassVar[str] = "score"
    _schema: ClassVar[Schema] = {
        "model": settings_of("PopulationTest"),
        "data": Stored("_data", codec=REPLICATES),
        **{name: Stored(name, ("subject",)) for name in ("scores", "p_values", "q_values")},
        NULL_SHARE.name: "null_share",
        "smoothing": "smoothing",
        "fdr": "fdr",
    }

    def calls(self, fdr: float = USUAL_FDR) -> pd.DataFrame:
        """The rows of `table()` with a q-value of at most `fdr`, the strongest first.

        Args:
            fdr: The share of false calls to expect.

        Returns:
            A row for each called subject.
        """
        (rows,) = np.nonzero(self.q_values <= number_between("fdr", fdr, 0, 1))
        return self.table().iloc[rows[np.lexsort((-np.abs(self.scores[rows]), self.q_values[rows]))]]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The share of subjects without an effect. Its error counts those averaged together as one.

        Args:
            level: The probability that the interval holds.

        Returns:
            One row, with `estimate`, `se`, `lower` and `upper`.
        """
        share, model = self.null_share, self.model
        together = 1.0 if self.smoothing == "none" else model.neighbours
        if self.smoothing == "window":
            together = 2 * model.half_window + model.window / max(np.median(np.diff(self._loci.starts)), 1)
        error = np.sqrt(share * (2 - share) * together / np.count_nonzero(~np.isnan(self.scores)))
        lower, upper = np.clip(share + normal_quantile(level) * error * np.array([-1, 1]), 0, 1)
        return estimate_table([Estimate(NULL_SHARE, share, error, bounds=(lower, upper))], level)

    def table(self) -> pd.DataFrame:
        """Each subject with mean treatment less mean control, its score, its p-value and its q-value.

        Returns:
            The coordinates, with `difference`, `score`, `p_value` and `q_value`.
        """
        return self._data.table({**self._loci.columns(), **self._columns()})

    def plot(self) -> "Figure":
        """The differences with the calls at a q-value of 0.1, the p-values, and the calls at each q-value.

        Returns:
            A new Matplotlib figure.
        """
        figure = new_figure(10, 4.6)
        main, p, q = map(figure.subplot_mosaic("ap;aq", width_ratios=[2.2, 1]).__getitem__, "apq")
        called, tested = self.q_values <= USUAL_FDR, ~np.isnan(self.scores)
        if self.smoothing == "window":
            x = genome_axis(main, self._loci)[self._loci.of_rows]
        else:
            x = (row_means(self._data.treatment) + row_means(self._data.control)) / 2
            main.set(xlabel="average of the two groups")
        differences, passed = self._data.differences()[0], f"q \N{LESS-THAN OR EQUAL TO} {USUAL_FDR}"
        for rows, colour, name in ((~called, "0.65", "not called"), (called, MARK, passed)):
            shown, label = np.flatnonzero(rows)[:: rows.sum() // _MAX_DOTS + 1], f"{name} ({rows.sum():,})"
            main.plot(x[shown], differences[shown], ".", color=colour, ms=2.5, label=label)
        main.set(ylabel="treatment less control")
        figure.legend(loc="outside upper left", ncols=2, frameon=False, markerscale=4)

        p.hist(self.p_values[tested], 20, range=(0, 1), density=True, color=BLUE)
        p.axhline(self.null_share, color="0.2", lw=0.8, ls="--", label="share without an effect")
        p.set(xlabel="p-value", ylabel="density", xlim=(0, 1))
        p.legend(frameon=False, fontsize=8)
        cutoffs = np.linspace(0, _LARGEST_Q, 301)
        q.plot(cutoffs, np.searchsorted(np.sort(self.q_values[tested]), cutoffs, "right"), color=BLUE)
        q.set(xlabel="q-value", ylabel="calls", xlim=(0, _LARGEST_Q), ylim=(0, None))
        return unboxed(figure)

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
            chances = np.array([1 - least[a:b].min() for a, b in zip(firsts, stops, strict=True)])
            parts.append(loci.spans(firsts, stops).assign(name=name, probability=chances).set_axis(firsts))
        features = pd.concat(parts).sort_index(kind="stable")
        return features[~features.index.duplicated()]

    def _headline(self) -> dict[str, Any]:
        calls = {str(fdr): int(np.count_nonzero(self.q_values <= fdr)) for fdr in (0.01, 0.05, 0.1, 0.2)}
        used = {name: getattr(self, name) for name in ("smoothing", "fdr", "null_share")}
        return {"model": "poptest", "settings": asdict(self.model), **used, "calls": calls}
