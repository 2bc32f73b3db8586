"""What every fit and every posterior can do."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from probzoo.core.errors import ConvergenceWarning, warn
from probzoo.core.files import write_atomically
from probzoo.core.storage import Axes, Record, write_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """The base of all results.

    `notes` holds every warning that the result came with. If it did not converge, the first says so.
    """

    converged: bool
    notes: tuple[str, ...]

    _kind: ClassVar[str]  # its key in the registry and in saved files
    _axes: ClassVar[Axes]

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, with an interval."""

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row for each observation."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The data with the fitted model."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file for `probzoo.load`. If that fails, an earlier file stays whole."""
        write_atomically({Path(path): self._write})

    @abstractmethod
    def _headline(self) -> dict[str, Any]:
        """The main answers, as plain values for summary.json."""

    @abstractmethod
    def _record(self) -> Record:
        """All that `_restore` needs. Its keys are part of the file format."""

    @classmethod
    @abstractmethod
    def _restore(cls, record: Record) -> Self: ...

    def _write(self, path: Path) -> None:
        write_record(path, self._kind, self._record(), self._axes)

    def _announced(self) -> Self:
        """Raise the notes as warnings. A model calls this once, on the result that it returns."""
        for number, note in enumerate(self.notes):
            if number == 0 and not self.converged:
                warn(note, ConvergenceWarning)
            else:
                warn(note)
        return self
