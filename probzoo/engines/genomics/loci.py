"""Where the rows of data lie: chromosomes and positions, checked and sorted once on entry."""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import words_of
from probzoo.core.schema import Group

_LAST_POSITION = 2**50  # float64 holds whole numbers exactly up to 2^53
_ROLES = {
    "chrom": r"chr|chrom|chromosome|contig|seqnames?|seqid",
    "position": r"pos|position|maploc|mapinfo|location|coordinate",
    "start": r"(chrom|chr)?(start|begin)(pos|position)?",
    "end": r"(chrom|chr)?(end|stop)(pos|position)?",
}
UNITS = {"bp": 1, "kb": 1000, "kbp": 1000, "mb": 1_000_000, "mbp": 1_000_000}


@dataclass(frozen=True, eq=False)
class Loci:
    """The distinct places, in genome order. Rows that start at the same place share a locus."""

    names: pd.Index | None  # of the chromosomes, if the user gave any
    lengths: np.ndarray  # the loci on each
    starts: np.ndarray  # 0-based and half-open, as in BED
    ends: np.ndarray
    of_rows: np.ndarray  # the locus of each row
    given_as: str  # "rows" if there are no coordinates, "positions" counted from 1, or "intervals"

    def __len__(self) -> int:
        return len(self.starts)

    @classmethod
    def counted(cls, lengths: np.ndarray, names: pd.Index | None = None) -> Self:
        """For sequences without coordinates, laid end to end."""
        rows = np.arange(lengths.sum())
        starts = rows if len(lengths) == 1 else rows - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return cls(names, lengths, starts, starts + 1, rows, "rows")

    @property
    def placed(self) -> bool:
        return self.given_as != "rows"

    @property
    def chromosomes(self) -> np.ndarray:
        """The number of each locus's chromosome."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)

    def breaks(self, max_gap: float = np.inf) -> np.ndarray:
        """True at the first locus of a chromosome, and after more than `max_gap` bases without one."""
        breaks = np.zeros(len(self), bool)
        if self.placed:
            breaks[1:] = self.starts[1:] - self.ends[:-1] > max_gap
        breaks[np.cumsum(self.lengths) - self.lengths] = True
        return breaks

    def pooled(self, values: np.ndarray, weights: Any = 1) -> tuple[np.ndarray, np.ndarray]:
        """Each locus's total weight and weighted average, both zero if all of its rows are NaN."""
        weights = np.where(np.isnan(values), 0, weights)
        totals = np.bincount(self.of_rows, weights, len(self))
        sums = np.bincount(self.of_rows, weights * np.nan_to_num(values), len(self))
        return totals, sums / np.where(totals > 0, totals, 1)

    def spans(self, firsts: np.ndarray, stops: np.ndarray) -> pd.DataFrame:
        """The stretches from loci `firsts` up to `stops`, counted as the user counted."""
        spans = {"start": self.starts[firsts] + (self.given_as == "positions"), "end": self.ends[stops - 1]}
        if self.names is None:
            return pd.DataFrame(spans)
        numbers = np.searchsorted(np.cumsum(self.lengths), firsts, "right")
        return pd.DataFrame({"chrom": self.names[numbers], **spans})

    def columns(self) -> dict[str, Any]:
        """Those that place each row in a table."""
        spans = self.spans(self.of_rows, self.of_rows + 1).rename(columns={"start": "position"})
        if self.given_as == "intervals":
            spans = spans.rename(columns={"position": "start"})
        kept = ["chrom", *{"rows": [], "positions": ["position"]}.get(self.given_as, ["start", "end"])]
        return {name: spans[name].to_numpy() for name in kept if name in spans}

    def describe(self) -> str:
        return f" on {len(self.lengths):,} chromosomes" if len(self.lengths) > 1 else ""


LOCI = Group(Loci, {name: name for name in ("names", "lengths", "starts", "ends", "of_rows", "given_as")})


def role_of(name: object) -> str | None:
    """Whether a name means "chrom", "position", "start" or "end". A unit may follow it."""
    words = words_of(name)
    key = "".join(words[:-1] if words[-1:] and words[-1] in UNITS else words)
    if any(letter.isdigit() for letter in str(name)):
        return None
    return next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, key)), None)


def unit_of(name: object) -> int:
    """The bases in one unit of a column such as "position_kb"."""
    return UNITS.get("".join(words_of(name)[-1:]), 1)


def without_places(data: Any, positions: Any, chromosomes: Any) -> tuple[Any, Any, Any]:
    """Take the coordinates out of a pandas index that holds them. Those given outright come first."""
    if not isinstance(data, pd.Series | pd.DataFrame):
        return data, positions, chromosomes
    index = data.index
    levels = {role: n for n, name in enumerate(index.names) if (role := role_of(name))}
    found = {role: index.get_level_values(n) for role, n in levels.items()}
    places = {role: level for role, level in found.items() if level.dtype.kind in "iuf"}
    if positions is None and {"start", "end"} <= set(places):
        positions = np.column_stack([_in_bases(places[role]) for role in ("start", "end")])
    elif positions is None and "position" in places:
        positions = _in_bases(places["position"])
    elif "chrom" not in found:
        return data, positions, chromosomes
    stripped = data.reset_index(level=list(levels.values()), drop=True)
    return stripped, positions, found.get("chrom") if chromosomes is None else chromosomes


def as_loci(rows: int, positions: Any, chromosomes: Any) -> Loci:
    """`positions` count from 1 unless one is 0. Two columns are the starts and ends of BED intervals."""
    if positions is None and chromosomes is None:
        return Loci.counted(np.array([rows]))
    codes, names = (np.zeros(rows, int), None) if chromosomes is None else chromosome_codes(chromosomes, rows)
    if positions is None:
        ranks = np.argsort(np.argsort(codes, kind="stable"))
        return replace(Loci.counted(np.bincount(codes), names), of_rows=ranks)
    starts, ends, given_as = _intervals(positions, rows)
    order = np.lexsort((ends, starts, codes))
    codes, starts, ends = codes[order], starts[order], ends[order]
    lasts = np.append((np.diff(starts) != 0) | (np.diff(codes) != 0), True)
    of_rows = np.empty(rows, int)
    of_rows[order] = np.cumsum(lasts) - lasts
    return Loci(names, np.bincount(codes[lasts]), starts[lasts], ends[lasts], of_rows, given_as)


def chromosome_codes(chromosomes: Any, rows: int) -> tuple[np.ndarray, pd.Index]:
    """Each row's number among the names, in the order 1, 2, ..., 10, X, Y, M. "chr1" and "1" are one."""
    if np.ndim(chromosomes) == 0:
        return np.zeros(rows, int), chromosome_codes([chromosomes], 1)[1]
    if np.shape(chromosomes) != (rows,):
        raise InputError(f"chromosomes must be one name, or one for each of the {rows:,} rows.")
    codes, found = pd.factorize(pd.Series(chromosomes))
    texts = [f"{name:.15g}" if isinstance(name, float) else str(name).strip() for name in found]
    if (blank := np.append([not text for text in texts], True).astype(bool)[codes]).any():
        raise InputError(f"chromosomes is missing at row {blank.argmax()}. Name it, or drop the row.")
    keys = [_sort_key(text) for text in texts]
    spellings = dict(sorted(zip(keys, texts, strict=True), key=lambda pair: (pair[0], len(pair[1]), pair[1])))
    ranks = {key: rank for rank, key in enumerate(spellings)}
    return np.array([ranks[key] for key in keys])[codes], pd.Index(list(spellings.values()))


def _sort_key(name: str) -> tuple[int, str]:
    bare = re.sub(r"^chr(om(osome)?)?[ _]?(?=.)", "", name.casefold())
    bare = re.sub(r"\d+", lambda digits: digits[0].zfill(20), "m" if bare == "mt" else bare)
    return 0 if bare[0].isdigit() else {"x": 1, "y": 2, "m": 3}.get(bare, 4), bare


def _in_bases(level: pd.Index) -> np.ndarray:
    return level.to_numpy() * unit_of(level.name)


def _intervals(positions: Any, rows: int) -> tuple[np.ndarray, np.ndarray, str]:
    places = float_array("positions", positions)
    if places.shape not in ((rows,), (rows, 1), (rows, 2)):
        raise InputError(
            f"positions has shape {places.shape}. Give each of the {rows:,} rows one, or a start and an end."
        )
    places = places.reshape(rows, -1)
    if (bad := ~((places >= 0) & (places < _LAST_POSITION)).all(1)).any():
        raise InputError(f"positions is missing, negative or too large at row {bad.argmax()}. Drop the row.")
    whole = np.round(places).astype(np.int64)
    rounded = np.abs(whole - places).max() > 1e-6  # a few chance ties are harmless, and many mean megabases
    if rounded and len(np.unique(whole[:, 0])) < 0.9 * len(np.unique(places[:, 0])):
        raise InputError("positions has fractions that rounding would merge. Give it in bases.")
    starts, ends = whole[:, 0], whole[:, -1]
    if places.shape[1] == 1:
        return (starts - 1, ends, "positions") if starts.min() > 0 else (starts, ends + 1, "intervals")
    if (bad := ends <= starts).any():
        raise InputError(
            f"positions does not end after its start at row {bad.argmax()}. Intervals count from 0 and "
            "leave out their end, as in BED."
        )
    return starts, ends, "intervals"
