"""The probabilities of being bound, and the regions that they give."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.posterior import mixing_problem, summarise
from probzoo.core.schema import Schema, Stored, settings_of
from probzoo.engines.genomics.calls import called_regions
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.normalisation import raw_note
from probzoo.engines.genomics.replicates import REPLICATES, Replicates
from probzoo.engines.genomics.tracks import GenomicResult
from probzoo.inference.information import normal_quantile
from probzoo.models.chip.probes import PROBES, Probes
from probzoo.models.chip.tally import Tally

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.chip.model import BoundRegions

SCALARS = ("baseline", "variance", "count", "bound_probes")
_MAX_DISAGREEMENT = 0.2  # between the chains' window probabilities


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundRegionsFit(GenomicResult):
    """Arrays have an entry for each row of the data, in its order."""

    model: "BoundRegions"
    monte_carlo_error: float  # the largest among the window probabilities, judged from the chains' spread
    _data: Replicates
    _probes: Probes
    _traces: dict[str, np.ndarray]
    _moments: np.ndarray  # for each probe, the posterior means of z, z height and z height^2
    _windows: np.ndarray

    _kind: ClassVar[str] = "chip.fit"
    _signal: ClassVar[str] = "window_prob"
    _schema: ClassVar[Schema] = {
        "model": settings_of("BoundRegions"),
        "data": Stored("_data", codec=REPLICATES),
        "probes": Stored("_probes", codec=PROBES),
        "monte_carlo_error": "monte_carlo_error",
        "traces": Stored("_traces", dict.fromkeys(SCALARS, ())),
        "moments": "_moments",
        "windows": "_windows",
    }

    @property
    def probe_probs(self) -> np.ndarray:
        """The probability that the probe is bound."""
        return self._by_row(self._moments[0])

    @property
    def window_probs(self) -> np.ndarray:
        """The probability that at least `min_bound` probes within `half_window` of it are."""
        return self._by_row(self._windows)

    @property
    def r_hat(self) -> float:
        """The largest in `summary()`."""
        return float(self.summary()["r_hat"].max())

    @property
    def regions(self) -> pd.DataFrame:
        """Each with the height of its bound probes over the baseline, and its largest window probability."""
        (firsts, stops), loci = self._calls, self._probes.loci
        shares, sums, squares = self._moments
        # Doubt about each probe's height counts, and a true slope across the region does not.
        each = shares, sums, np.maximum(squares - sums**2 / np.maximum(shares, 1e-9), 0)
        totals = np.pad(np.cumsum(each, 1), ((0, 0), (1, 0)))
        bound, heights, scatters = totals[:, stops] - totals[:, firsts]
        height, margin = (
            heights / np.maximum(bound, 1e-9),
            normal_quantile(0.95) * np.sqrt(scatters / np.maximum(bound, 1e-9)),
        )
        return (
            self._loci.spans(loci[firsts], loci[stops - 1] + 1)
            .assign(
                probes=stops - firsts,
                height=height,
                height_lower=height - margin,
                height_upper=height + margin,
            )
            .assign(
                probability=np.array([self._windows[a:b].max() for a, b in zip(firsts, stops, strict=True)])
            )
            .rename_axis("region")
        )

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The background's baseline and variance, and the `count` of regions, lone probes among them."""
        return summarise(self._traces, level)

    def table(self) -> pd.DataFrame:
        """Each probe with treatment less control, its two probabilities, and its region or -1."""
        return self._data.table({**self._loci.columns(), **self._columns()})

    def plot(self) -> "Figure":
        """The differences over the window probabilities, and the strongest regions close up."""
        from probzoo.models.chip.plot import plot_regions

        return plot_regions(self)

    def __repr__(self) -> str:
        return f"<Bound-region fit: {self._describe()}>"

    def _describe(self) -> str:
        count = len(self._calls[0])
        return (
            f"{count:,} region{'s' * (count != 1)}, {self._data.describe('probes' + self._loci.describe())}"
        )

    @classmethod
    def _of(
        cls,
        model: "BoundRegions",
        data: Replicates,
        loci: Loci,
        probes: Probes,
        tally: Tally,
        traces: dict[str, Any],
    ) -> Self:
        by_chain = tally.window_probs()
        problem, spread = mixing_problem(traces, "Take more draws."), by_chain.std(0).max()
        if problem is None and spread > _MAX_DISAGREEMENT:
            problem = "The chains have not converged: they disagree about a region. Take more draws."
        error = (
            spread / np.sqrt(len(by_chain) - 1) if len(by_chain) > 1 else 0.5 / np.sqrt(traces["count"].size)
        )
        return cls(
            model=model,
            monte_carlo_error=float(error),
            converged=problem is None,
            notes=(*filter(None, [problem]), *raw_note(data.treatment, model.normalise)),
            _data=data,
            _loci=loci,
            _probes=probes,
            _traces=traces,
            _moments=tally.moments(),
            _windows=by_chain.mean(0),
        )

    @cached_property
    def _calls(self) -> tuple[np.ndarray, np.ndarray]:
        model, probes, loci = self.model, self._probes, self._loci
        filters = (model.min_probes, *((model.min_length, model.merge_gap) if loci.placed else (0, 0)))
        breaks = probes.origins == np.arange(len(probes))
        return called_regions(
            self._windows >= model.cutoff, breaks, loci.starts[probes.loci], loci.ends[probes.loci], filters
        )

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return self._probes.spread(values, len(self._loci))[self._loci.of_rows]

    def _columns(self) -> dict[str, np.ndarray]:
        (firsts, stops), loci, rows = self._calls, self._probes.loci, self._loci.of_rows
        begun, ended = np.searchsorted(loci[firsts], rows, "right"), np.searchsorted(loci[stops - 1], rows)
        probs = {"probe_prob": self.probe_probs, "window_prob": self.window_probs}
        return {
            "difference": self._data.differences()[0],
            **probs,
            "region": np.where(begun > ended, ended, -1),
        }

    def _features(self) -> pd.DataFrame:
        return self.regions.assign(name=lambda frame: [f"region_{number}" for number in frame.index])

    def _headline(self) -> dict[str, Any]:
        chains, draws = self._traces["count"].shape
        answers = {name: getattr(self, name) for name in ("regions", "monte_carlo_error")}
        return {"model": "chip", "settings": asdict(self.model), **answers, "chains": chains, "draws": draws}
