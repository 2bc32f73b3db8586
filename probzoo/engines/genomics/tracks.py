"""Results along a genome, as BED and bedGraph: 0-based, half-open, sorted and never overlapping."""

import csv
import os
import re
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from probzoo.core.checks import one_of
from probzoo.core.errors import InputError
from probzoo.core.files import write_atomically
from probzoo.core.result import Result
from probzoo.core.schema import Schema, Stored
from probzoo.engines.genomics.loci import LOCI, Loci

_UNKNOWN_CHROMOSOME = "chrUn"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GenomicResult(Result):
    """A result whose rows may have coordinates."""

    _loci: Loci

    _schema: ClassVar[Schema] = {"loci": Stored("_loci", codec=LOCI)}
    _signal: ClassVar[str]  # the column that a bedGraph shows unless asked otherwise

    def to_bed(self, path: str | os.PathLike[str]) -> None:
        """Write the called stretches, each with a name, and its probability as a score from 0 to 1000."""
        write_atomically({Path(path): self._write_bed})

    def to_bedgraph(self, path: str | os.PathLike[str], column: str | None = None) -> None:
        """Write one of the results in `table()`, with a line for each locus."""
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
    chroms = spans["chrom"] if "chrom" in spans else pd.Series(_UNKNOWN_CHROMOSOME, spans.index)
    starts, ends = spans["start"] - (loci.given_as == "positions"), spans["end"]
    # Probes may overlap, but the lines of a bedGraph may not.
    ends = ends.where(chroms != chroms.shift(-1), np.minimum(ends, starts.shift(-1, fill_value=0)))
    names = chroms.map({name: _token(name) for name in chroms.unique()})
    pd.DataFrame({"chrom": names, "start": starts, "end": ends, **rest}).to_csv(
        path,
        sep="\t",
        header=False,
        index=False,
        float_format="%.6g",
        lineterminator="\n",
        quoting=csv.QUOTE_NONE,
    )


def _token(name: object) -> str:
    """One word, which is neither a comment in BED nor a formula in a spreadsheet."""
    return re.sub(r"^\W|[\s\";,]", "_", str(name))
