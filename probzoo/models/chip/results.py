"""The probabilities of being bound, the regions that they give, and draws of the regions."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.padding import runs
from probzoo.core.parameters import axes_of, normal_quantile
from probzoo.core.plotting import new_figure, unboxed
from probzoo.core.posterior import ModelPosterior, mixing_problem, normal_log_density, summarise
from probzoo.core.schema import Group, Schema, Stored, settings_of
from probzoo.engines.genomics import tracks
from probzoo.engines.genomics.loci import Loci
from probzoo.engines.genomics.samples import REPLICATES, Replicates, raw_note
from probzoo.engines.genomics.tracks import BLUE, MARK, GenomicResult, called_regions
from probzoo.models.chip.probes import PARAMETERS, Probes
from probzoo.models.chip.sums import Drawn, RunningSums

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.chip.model import BoundRegions

_MAX_DISAGREEMENT = 0.2  # sd of the chains' window probabilities; 100 independent draws give at most 0.05
_CLOSE_UPS, _MARGIN = 4, 15  # as many regions as fit across the plot, and the probes to either side
_PROBES = {name: name for name in ("loci", "values", "weights", "origins", "center", "unit", "heights")}
_DRAWN = {f"each_{name}": name for name in ("draw", "start", "stop", "height", "variance")}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundRegionsFit(GenomicResult):
    """Arrays have an entry for each row of the data, in its order.

    Attributes:
        monte_carlo_error: The largest among the window probabilities, judged from how the chains differ.

    Example:
        >>> y = np.repeat([0, 9, 0], [100, 20, 130]) + np.random.default_rng(0).normal(size=250)
        >>> pz.BoundRegions().fit(y, draws=500, chains=2).window_probs[[50, 110]].round(1)
        array([0., 1.])
    """

    model: "BoundRegions"
    monte_carlo_error: float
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
        "probes": Stored("_probes", codec=Group(Probes, _PROBES)),
        "monte_carlo_error": "monte_carlo_error",
        "traces": Stored("_traces", axes_of(PARAMETERS)),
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
        height, variance = np.array([heights, scatters]) / np.maximum(bound, 1e-9)
        margin = normal_quantile(0.95) * np.sqrt(variance)
        columns = {"height": height, "height_lower": height - margin, "height_upper": height + margin}
        probs = np.array([self._windows[a:b].max() for a, b in zip(firsts, stops, strict=True)])
        spans = self._loci.spans(loci[firsts], loci[stops - 1] + 1)
        return spans.assign(probes=stops - firsts, **columns, probability=probs).rename_axis("region")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The background's baseline and variance, and the `count` of regions, lone probes among them.

        Args:
            level: The probability that each interval holds.

        Returns:
            The posterior `mean`, `sd`, `lower` and `upper`, with `ess` and `r_hat`.
        """
        return summarise(self._traces, level, PARAMETERS)

    def table(self) -> pd.DataFrame:
        """Each probe with treatment less control, its two probabilities, and its region or -1.

        Returns:
            The coordinates, with `difference`, `probe_prob`, `window_prob` and `region`.
        """
        return self._data.table({**self._loci.columns(), **self._columns()})

    def plot(self) -> "Figure":
        """The differences over the window probabilities, and the strongest regions close up.

        Returns:
            A new Matplotlib figure.
        """
        probes, regions, (firsts, stops) = self._probes, self.regions, self._calls
        strongest = np.sort(np.argsort(-(regions["height"] * regions["probes"]).to_numpy())[:_CLOSE_UPS])
        rows, baseline = [3, 1, 2] if len(strongest) else [3, 1], self._traces["baseline"].mean()
        figure = new_figure(10, sum(rows))
        cells = figure.add_gridspec(len(rows), max(len(strongest), 1), height_ratios=rows)
        signal = figure.add_subplot(cells[0, :])
        chance = figure.add_subplot(cells[1, :], sharex=signal)
        places = tracks.genome_axis(chance, self._loci)
        x, kept = places[probes.loci], tracks.extremes(self._windows)
        tracks.draw_along_genome(signal, places[self._loci.of_rows], self._data.differences()[0], self._loci)
        middles = (x[firsts] + x[stops - 1]) / 2
        signal.plot(middles, baseline + regions["height"], "v", color=MARK, label="region, at its height")
        signal.set(ylabel="treatment less control")
        signal.tick_params(labelbottom=False)
        chance.plot(x[kept], self._windows[kept], color=BLUE, lw=0.8)
        chance.axhline(self.model.cutoff, color="0.4", lw=0.6, ls=":")
        chance.set(ylabel="window\nprobability", ylim=(0, 1.05))
        for column, region in enumerate(strongest):
            first, stop = firsts[region], stops[region]
            low, high = probes.origins[first], probes.run_stops[first]
            near = slice(max(first - _MARGIN, low), min(stop + _MARGIN, high))
            offsets = self._loci.starts[probes.loci] - self._loci.starts[probes.loci[first]]
            panel, label = figure.add_subplot(cells[2, column]), "posterior mean" * (not column)
            panel.axvspan(0, offsets[stop - 1], color=MARK, alpha=0.12, lw=0)
            panel.plot(offsets[near], probes.differences[near], ".", color="0.4", ms=3)
            panel.plot(offsets[near], baseline + self._moments[1, near], color=BLUE, label=label)
            panel.set_title(f"region {region}", fontsize=9)
            panel.set_xlabel(f"{'bases' if self._loci.placed else 'probes'} from its start")
        figure.legend(loc="outside upper center", ncols=2, frameon=False)
        return unboxed(figure)

    def __repr__(self) -> str:
        count, data = len(self._calls[0]), self._data.describe("probes" + self._loci.describe())
        return f"<Bound-region fit: {count:,} region{'s' * (count != 1)}, {data}>"

    @classmethod
    def _of(
        cls, model: "BoundRegions", data: Replicates, loci: Loci, sums: RunningSums, traces: dict[str, Any]
    ) -> Self:
        by_chain = sums.window_probs()
        problem, sd = mixing_problem(traces, "Take more draws."), by_chain.std(0).max()
        if problem is None and sd > _MAX_DISAGREEMENT:
            problem = "The chains have not converged: they disagree about a region. Take more draws."
        error = sd / np.sqrt(len(by_chain) - 1) if len(by_chain) > 1 else 0.5 / np.sqrt(traces["count"].size)
        return cls(
            model=model,
            monte_carlo_error=float(error),
            converged=problem is None,
            notes=(*filter(None, [problem]), *raw_note(data.treatment, model.normalise)),
            _data=data,
            _loci=loci,
            _probes=sums.probes,
            _traces=traces,
            _moments=sums.moments(),
            _windows=by_chain.mean(0),
        )

    @cached_property
    def _calls(self) -> tuple[np.ndarray, np.ndarray]:
        model, probes, loci = self.model, self._probes, self._loci
        filters = (model.min_probes, *((model.min_length, model.merge_gap) if loci.placed else (0, 0)))
        spans = loci.starts[probes.loci], loci.ends[probes.loci]
        return called_regions(self._windows >= model.cutoff, probes.firsts, *spans, filters)

    def _by_row(self, values: np.ndarray) -> np.ndarray:
        return self._probes.at_loci(values, len(self._loci))[self._loci.of_rows]

    def _columns(self) -> dict[str, np.ndarray]:
        (firsts, stops), loci, rows = self._calls, self._probes.loci, self._loci.of_rows
        begun, ended = np.searchsorted(loci[firsts], rows, "right"), np.searchsorted(loci[stops - 1], rows)
        probs = {"probe_prob": self.probe_probs, "window_prob": self.window_probs}
        region = np.where(begun > ended, ended, -1)
        return {"difference": self._data.differences()[0], **probs, "region": region}

    def _features(self) -> pd.DataFrame:
        return self.regions.assign(name=lambda frame: [f"region_{number}" for number in frame.index])

    def _headline(self) -> dict[str, Any]:
        chains, draws = self._traces["count"].shape
        answers = {name: getattr(self, name) for name in ("regions", "monte_carlo_error")}
        return {"model": "chip", "settings": asdict(self.model), **answers, "chains": chains, "draws": draws}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BoundRegionsPosterior(ModelPosterior):
    """Draws of the `baseline`, the `variance`, the `count` of regions and the number of `bound_probes`.

    Example:
        >>> y = np.repeat([0, 9, 0], [100, 20, 130]) + np.random.default_rng(0).normal(size=250)
        >>> float(np.median(pz.BoundRegions().sample(y, draws=500, chains=2).draws["bound_probes"]))
        20.0
    """

    fit: BoundRegionsFit
    _drawn: Drawn

    _kind: ClassVar[str] = "chip.posterior"
    _parameters = PARAMETERS
    _schema: ClassVar[Schema] = {"drawn": Stored("_drawn", codec=Group(Drawn, _DRAWN))}

    def regions(self, chain: int, draw: int) -> pd.DataFrame:
        """One draw of the regions, before any filter.

        Args:
            chain, draw: Which draw, counted from 0.

        Returns:
            A row for each region, with its place, its number of `probes`, its `height` and its `variance`.
        """
        number, loci = self._draw_number(chain, draw), self.fit._probes.loci
        _, start, stop, height, variance = (values[self._drawn.draw == number] for values in self._drawn)
        spans = self.fit._loci.spans(loci[start], loci[stop - 1] + 1)
        return spans.assign(probes=stop - start, height=height, variance=variance).rename_axis("region")

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        """The difference at each probe, placed at its first row."""
        probes, (_, rows) = self.fit._probes, np.unique(self.fit._loci.of_rows, return_index=True)
        return rows[probes.loci], probes.differences

    def _pointwise_log_likelihood(self) -> np.ndarray:
        probes, drawn = self.fit._probes, self._drawn
        means, variances = (self.draws[own.name][..., None].repeat(len(probes), 2) for own in PARAMETERS[:2])
        lengths = drawn.stop - drawn.start
        bound = runs(drawn.draw * len(probes) + drawn.start, lengths)
        means.ravel()[bound] += drawn.height.repeat(lengths)
        variances.ravel()[bound] = drawn.variance.repeat(lengths)
        return normal_log_density(probes.differences, means, variances / probes.weights)
