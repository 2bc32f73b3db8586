"""Treatment and control samples of the same subjects, checked once on entry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from probzoo.core.checks import float_array
from probzoo.core.errors import InputError
from probzoo.core.labels import storable, unused
from probzoo.core.schema import Group
from probzoo.engines.genomics.loci import Loci, as_loci, without_places
from probzoo.engines.genomics.normalisation import normalised

MAX_SUBJECTS, MAX_VALUES = 10_000_000, 100_000_000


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
