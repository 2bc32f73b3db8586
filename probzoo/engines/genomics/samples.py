"""Treatment and control samples of the same subjects, checked and normalised once on entry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array, one_of
from probzoo.core.errors import InputError
from probzoo.core.labels import storable, unused
from probzoo.core.schema import Group
from probzoo.engines.genomics.loci import Loci, as_loci, without_places

MAX_SUBJECTS, MAX_VALUES = 10_000_000, 100_000_000  # 800 MB for each copy of a group


@dataclass(frozen=True, eq=False)
class Replicates:
    """Subjects x replicates, after any normalisation. NaN is a missing value."""

    treatment: np.ndarray
    control: np.ndarray  # without columns if the treatment holds ratios
    index: pd.Index | None

    def __len__(self) -> int:
        return len(self.treatment)

    def differences(self) -> tuple[np.ndarray, np.ndarray]:
        """Mean treatment less mean control, and 1 / (1 / m1 + 1 / m2) as a share of a whole row's."""
        groups = [group for group in (self.treatment, self.control) if group.size]
        with np.errstate(divide="ignore"):
            variances = sum(1 / (~np.isnan(group)).sum(1) for group in groups)
        weights = sum(1 / group.shape[1] for group in groups) / np.asarray(variances)
        return row_means(self.treatment) - (row_means(self.control) if self.control.size else 0), weights

    def describe(self, subjects: str) -> str:
        controls = f" and {self.control.shape[1]} control" if self.control.size else ""
        return f"{len(self):,} {subjects}, {self.treatment.shape[1]} treatment{controls} sample(s)"

    def table(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        index = pd.Index(np.arange(len(self))) if self.index is None else self.index
        return pd.DataFrame(dict(columns), index.rename(unused(index.name or "index", list(columns))))


REPLICATES = Group(Replicates, {"treatment": "treatment", "control": "control", "index": "index"})


def row_means(values: np.ndarray) -> np.ndarray:
    """Over the values that are there, and NaN without a warning if none is."""
    known = ~np.isnan(values)
    counts = known.sum(1)
    return np.where(known, values, 0).sum(1) / np.where(counts > 0, counts, np.nan)


def as_replicates(
    treatment: Any, control: Any, positions: Any, chromosomes: Any, steps: Sequence[str], least: int
) -> tuple[Replicates, Loci]:
    """One replicate may be a 1-D array. `least` subjects must have a value in each group."""
    control = _aligned(control, treatment)
    treatment, positions, chromosomes = without_places(treatment, positions, chromosomes)
    given = {"treatment": treatment} | ({} if control is None else {"control": control})
    groups = [_matrix(name, group) for name, group in given.items()]
    if len(groups[0]) != len(groups[-1]):
        raise InputError(
            f"treatment has {len(groups[0]):,} rows and control has {len(groups[-1]):,}. "
            "Both must be subjects x replicates, for the same subjects."
        )
    names = [
        f"{name} column {label!r}"
        for (name, group), array in zip(given.items(), groups, strict=True)
        for label in getattr(group, "columns", range(array.shape[1]))
    ]
    values = np.hstack(groups)
    if (empty := np.isnan(values).all(0)).any():
        raise InputError(f"Every value of {names[empty.argmax()]} is missing. Leave it out.")
    first, second = np.hsplit(normalised(values, steps, names), [groups[0].shape[1]])
    labelled = isinstance(treatment, pd.Series | pd.DataFrame) and (
        treatment.index.name is not None or not treatment.index.equals(pd.RangeIndex(len(values)))
    )
    data = Replicates(first.copy(), second.copy(), storable(treatment.index) if labelled else None)
    if (usable := np.count_nonzero(data.differences()[1])) < least:
        raise InputError(
            f"{usable} rows have a value in each group, and at least {least} must. "
            "Rows are subjects and columns are replicates."
        )
    return data, as_loci(len(data), positions, chromosomes)


def _aligned(control: Any, treatment: Any) -> Any:
    """Labelled rows are matched by their labels."""
    if not all(isinstance(group, pd.Series | pd.DataFrame) for group in (treatment, control)):
        return control
    own, wanted = control.index, treatment.index
    if own.equals(wanted) or len(own) != len(wanted):
        return control
    if own.is_unique and wanted.is_unique and own.nlevels == wanted.nlevels and wanted.isin(own).all():
        return control.reindex(wanted)
    raise InputError(
        "treatment and control label their rows differently. Pass arrays to match them by order."
    )


def _matrix(name: str, values: Any) -> np.ndarray:
    shape = getattr(values, "shape", None) or (len(values) if isinstance(values, Sequence) else 0,)
    if shape[0] > MAX_SUBJECTS or np.prod(shape) > MAX_VALUES:
        raise InputError(f"{name} is past the limit of {MAX_SUBJECTS:,} rows or {MAX_VALUES:,} values.")
    array = float_array(name, values)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{name} must hold numbers, with a row for each subject and a column for each replicate."
        )
    return array.reshape(len(array), -1)


def checked_steps(steps: Any) -> tuple[str, ...]:
    """From "quantile,log", ["quantile", "log"] or None."""
    if isinstance(steps, str):
        steps = steps.replace(",", " ").split()
    steps = () if steps is None else steps if isinstance(steps, list | tuple) else [steps]
    return tuple(one_of("Each step of normalise", step, _STEPS) for step in steps)


def normalised(arrays: np.ndarray, steps: Sequence[str], names: Sequence[str]) -> np.ndarray:
    """Apply the steps in turn. Each column is an array, which has one of the `names` in messages."""
    for step in steps:
        if step == "log" and (arrays <= 0).any():
            row, column = np.argwhere(arrays <= 0)[0]
            raise InputError(
                f"{names[column]} is {arrays[row, column]:g} at row {row}, which has no logarithm. "
                "Leave out the step 'log' if the data have had it, or mark the value as missing."
            )
        if step == "median" and (signed := np.nanmedian(arrays, 0) <= 0).any():
            raise InputError(
                f"The median of {names[int(signed.argmax())]} is not positive, so it cannot be scaled by it. "
                "For data on a log scale, use the step 'centre'."
            )
        arrays = _STEPS[step](arrays)
    return arrays


def raw_note(values: np.ndarray, steps: Sequence[str]) -> tuple[str, ...]:
    """A warning for positive data with the long upper tail of raw intensities, which no logarithm has."""
    low, middle, high = np.nanquantile(values, [0.01, 0.5, 0.99])
    raw = "log" not in steps and low > 0 and high > 100 and high - middle > 5 * (middle - low)
    return ("The data look like raw intensities. If so, set normalise to 'quantile,log'.",) * bool(raw)


def _same_quantiles(arrays: np.ndarray) -> np.ndarray:
    """x -> the mean over arrays of their quantiles at x's rank. Ties share their mean rank.

    Bolstad, Irizarry, Astrand and Speed, "A comparison of normalization methods for high density
    oligonucleotide array data based on variance and bias", 2003.
    """
    grid, result = np.linspace(0, 1, len(arrays)), np.full_like(arrays, np.nan)
    ordered = [np.sort(column[~np.isnan(column)]) for column in arrays.T]
    target = np.mean([np.interp(grid, np.linspace(0, 1, len(own)), own) for own in ordered], 0)
    for column, own, out in zip(arrays.T, ordered, result.T, strict=True):
        known = ~np.isnan(column)
        ranks = (own.searchsorted(column[known]) + own.searchsorted(column[known], "right") - 1) / 2
        out[known] = np.interp(ranks / max(len(own) - 1, 1), grid, target)
    return result


_STEPS: dict[str, Any] = {
    "quantile": _same_quantiles,
    "median": lambda arrays: arrays / np.nanmedian(arrays, 0),
    "log": np.log2,
    "centre": lambda arrays: arrays - np.nanmedian(arrays, 0),
}
