"""The plot of bound regions."""

from typing import TYPE_CHECKING

import numpy as np

from probzoo.core.plotting import new_figure, unboxed
from probzoo.engines.genomics.plots import draw_along_genome, extremes, genome_axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from probzoo.models.chip.fit import BoundRegionsFit

_CLOSE_UPS, _MARGIN = 4, 15
_MARK, _PROBABILITY = "#D55E00", "#0072B2"


def plot_regions(fit: "BoundRegionsFit") -> "Figure":
    probes, regions, (firsts, stops) = fit._probes, fit.regions, fit._calls
    strongest = np.sort(np.argsort(-(regions["height"] * regions["probes"]).to_numpy())[:_CLOSE_UPS])
    figure = new_figure(10, 6 if len(strongest) else 4)
    cells = figure.add_gridspec(
        2 + bool(len(strongest)), max(len(strongest), 1), height_ratios=[3, 1, 2][: 2 + bool(len(strongest))]
    )
    signal = figure.add_subplot(cells[0, :])
    chance = figure.add_subplot(cells[1, :], sharex=signal)
    places = genome_axis(chance, fit._loci)
    x, kept, baseline = places[probes.loci], extremes(fit._windows), fit._traces["baseline"].mean()
    draw_along_genome(signal, places[fit._loci.of_rows], fit._data.differences()[0], fit._loci)
    signal.plot(
        (x[firsts] + x[stops - 1]) / 2,
        baseline + regions["height"],
        "v",
        color=_MARK,
        label="region, at its height",
    )
    signal.set(ylabel="treatment less control")
    signal.tick_params(labelbottom=False)
    chance.plot(x[kept], fit._windows[kept], color=_PROBABILITY, lw=0.8)
    chance.axhline(fit.model.cutoff, color="0.4", lw=0.6, ls=":")
    chance.set(ylabel="window\nprobability", ylim=(0, 1.05))
    for column, region in enumerate(strongest):
        first, stop = firsts[region], stops[region]
        near = slice(
            max(first - _MARGIN, probes.origins[first]), min(stop + _MARGIN, probes.run_stops[first])
        )
        offsets = fit._loci.starts[probes.loci] - fit._loci.starts[probes.loci[first]]
        panel = figure.add_subplot(cells[2, column])
        panel.axvspan(0, offsets[stop - 1], color=_MARK, alpha=0.12, lw=0)
        panel.plot(offsets[near], probes.center + probes.unit * probes.values[near], ".", color="0.4", ms=3)
        panel.plot(
            offsets[near],
            baseline + fit._moments[1, near],
            color=_PROBABILITY,
            label="posterior mean" * (not column),
        )
        panel.set_title(f"region {region}", fontsize=9)
        panel.set_xlabel(f"{'bases' if fit._loci.placed else 'probes'} from its start")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return unboxed(figure)
