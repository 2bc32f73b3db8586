"""Plots along a genome, with the chromosomes end to end."""

from typing import TYPE_CHECKING

import numpy as np

from probzoo.core.plotting import literal
from probzoo.engines.genomics.loci import Loci

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS, _MAX_DOTS, _MAX_NAMES = 3000, 40_000, 30


def genome_axis(panel: "Axes", loci: Loci) -> np.ndarray:
    """Label the panel's x axis, and return each locus's place on it."""
    unit, size = ("Mb", 1e6) if loci.ends.max() > 2e6 else ("kb", 1e3)
    x = (loci.starts + loci.ends) / 2 / size if loci.placed else loci.starts.astype(float)
    if len(loci.lengths) == 1 or loci.names is None:
        where = "" if loci.names is None else f" on {literal(loci.names[0])}"
        panel.set_xlabel(f"position{where} ({unit})" if loci.placed else "observation")
    else:
        stops = np.cumsum(loci.lengths)
        lows, widths = x[stops - loci.lengths], x[stops - 1] - x[stops - loci.lengths]
        rooms = widths + max(widths.sum() / len(loci), 1 / size)
        offsets = np.cumsum(rooms) - rooms
        x += np.repeat(offsets - lows, loci.lengths)
        named = np.sort(np.argsort(-widths, kind="stable")[:_MAX_NAMES])
        names = [literal(name).removeprefix("chr")[:12] for name in loci.names[named]]
        panel.set_xticks((offsets + widths / 2)[named], names, fontsize=8)
        panel.set_xlabel("chromosome")
    if x[-1] > x[0]:
        panel.set_xlim(x[0], x[-1])
    return x


def draw_along_genome(panel: "Axes", x: np.ndarray, values: np.ndarray, loci: Loci) -> None:
    """A dot for each row, or for a sample that has the extremes, in greys that alternate by chromosome."""
    shown = np.union1d(np.arange(0, len(x), len(x) // _MAX_DOTS + 1), extremes(np.nan_to_num(values)))
    odd = loci.chromosomes[loci.of_rows[shown]] % 2 == 1
    for rows, grey in ((shown[~odd], "0.55"), (shown[odd], "0.75")):
        panel.plot(x[rows], values[rows], ".", color=grey, ms=1.5 if len(shown) > 3000 else 3, zorder=0)


def extremes(values: np.ndarray) -> np.ndarray:
    """Few enough positions to draw, with the lowest and the highest value of every short stretch."""
    width = len(values) // _BINS
    if width < 3:
        return np.arange(len(values))
    bins = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    firsts = width * np.arange(len(bins))
    return np.unique([*firsts, *firsts + bins.argmin(1), *firsts + bins.argmax(1), len(values) - 1])
