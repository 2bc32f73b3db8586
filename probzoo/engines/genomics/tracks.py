"""Results along a genome: called regions, BED and bedGraph, and plots with the chromosomes end to end."""

import csv
import os
import re
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import one_of
from probzoo.core.errors import InputError
from probzoo.core.files import write_atomically
from probzoo.core.plotting import literal
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored
from probzoo.engines.genomics.loci import LOCI, Loci

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MARK, BLUE = "#D55E00", "#0072B2"  # from Okabe and Ito's palette
_BINS, _MAX_DOTS, _MAX_NAMES = 3000, 40_000, 30  # about what a figure's width can show


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GenomicResult(Result):
    """A result whose rows may have coordinates."""

    _loci: Loci

    _schema: ClassVar[Schema] = {"loci": Stored("_loci", codec=LOCI)}
    _signal: ClassVar[str]  # the column that a bedGraph shows unless asked otherwise

    def to_bed(self, path: str | os.PathLike[str]) -> None:
        """Write the called stretches, each with a name, and its probability as a score from 0 to 1000.

        Args:
            path: The BED file to write.
        """
        write_atomically({Path(path): self._write_bed})

    def to_bedgraph(self, path: str | os.PathLike[str], column: str | None = None) -> None:
        """Write one of the results in `table()`, with a line for each locus.

        Args:
            path: The bedGraph file to write.
            column: By default, the model's main result.
        """
        write_atomically({Path(path): lambda draft: self._write_bedgraph(draft, column)})

    @abstractmethod
    def _columns(self) -> dict[str, np.ndarray]:
        """The results in `table()`, with a value for each row."""

    @abstractmethod
    def _features(self) -> pd.DataFrame:
        """The columns of `Loci.spans`, with a `name` and a `probability`."""

    def _write_bed(self, path: Path) -> None:
        loci, features = self._placed_loci(), self._features()
        scores = np.round(1000 * features["probability"].to_numpy(float)).astype(int)
        _write(path, loci, features, {"name": features["name"].map(_token), "score": scores})

    def _write_bedgraph(self, path: Path, column: str | None = None) -> None:
        loci, columns = self._placed_loci(), self._columns()
        counts, values = loci.pooled(columns[one_of("column", column or self._signal, columns)].astype(float))
        (known,) = np.nonzero(counts)
        _write(path, loci, loci.spans(known, known + 1), {"value": values[known]})

    def _placed_loci(self) -> Loci:
        if not self._loci.placed:
            raise InputError("BED and bedGraph need coordinates. Fit with positions= and chromosomes=.")
        return self._loci


def _write(path: Path, loci: Loci, spans: pd.DataFrame, rest: dict[str, np.ndarray]) -> None:
    """0-based, half-open and sorted."""
    chroms = spans["chrom"] if "chrom" in spans else pd.Series("chrUn", spans.index)
    starts, ends = spans["start"] - (loci.given_as == "positions"), spans["end"]
    # Probes may overlap, but the lines of a bedGraph may not.
    ends = ends.where(chroms != chroms.shift(-1), np.minimum(ends, starts.shift(-1, fill_value=0)))
    names = chroms.map({name: _token(name) for name in chroms.unique()})
    lines = pd.DataFrame({"chrom": names, "start": starts, "end": ends, **rest})
    layout = {"sep": "\t", "float_format": "%.6g", "lineterminator": "\n", "quoting": csv.QUOTE_NONE}
    lines.to_csv(path, header=False, index=False, **layout)


def _token(name: object) -> str:
    """One word, which is neither a comment in BED nor a formula in a spreadsheet."""
    return re.sub(r"^\W|[\s\";,]", "_", str(name))


def called_regions(
    passed: np.ndarray, breaks: np.ndarray, starts: np.ndarray, ends: np.ndarray, filters: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The first probe of each region, and the one after its last.

    Runs with too few probes or bases are dropped, and those left are merged if few enough bases part them.
    None crosses a break.
    """
    min_probes, min_length, merge_gap = filters
    continued = np.append(False, passed[1:] & passed[:-1] & ~breaks[1:])
    firsts, stops = np.flatnonzero(passed & ~continued), np.flatnonzero(passed & ~np.roll(continued, -1)) + 1
    long = (stops - firsts >= min_probes) & (ends[stops - 1] - starts[firsts] >= min_length)
    firsts, stops, run = firsts[long], stops[long], breaks.cumsum()[firsts[long]]
    apart = np.ones(len(firsts), bool)
    apart[1:] = (starts[firsts[1:]] - ends[stops[:-1] - 1] > merge_gap) | (np.diff(run) > 0)
    return firsts[apart], stops[np.roll(apart, -1)]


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
