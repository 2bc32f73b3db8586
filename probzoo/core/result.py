"""What every fit and every posterior can do."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from probzoo.core.catalogue import RESULTS, result_class
from probzoo.core.errors import ConvergenceWarning, InputError, warn
from probzoo.core.files import write_atomically
from probzoo.core.schema import Converted, Group, Schema, Stored, with_caches
from probzoo.core.storage import migrated, read_record, write_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ABC):
    """The base of all results.

    `notes` holds every warning that the result came with. If it did not converge, the first says so.
    """

    converged: bool
    notes: tuple[str, ...]

    _kind: ClassVar[str]  # its key in the catalogue and in saved files
    # Each class declares what it adds to its bases'.
    _schema: ClassVar[Schema] = {
        "converged": "converged",
        "notes": Stored("notes", codec=Converted(list, tuple)),
    }

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, with an interval.

        Args:
            level: The probability that each interval holds.

        Returns:
            The estimate in the first column, and the interval in `lower` and `upper`.
        """

    @abstractmethod
    def table(self) -> pd.DataFrame:
        """A row for each observation.

        Returns:
            The data beside what the model says of them, under the data's index.
        """

    @abstractmethod
    def plot(self) -> "Figure":
        """The data with the fitted model.

        Returns:
            A new Matplotlib figure.
        """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file for `probzoo.load`. If that fails, an earlier file stays whole.

        Args:
            path: The file to write, in a folder that exists. It will hold the data too.
        """
        write_atomically({Path(path): self._write})

    @abstractmethod
    def _headline(self) -> dict[str, Any]:
        """The main answers, as plain values for summary.json."""

    @classmethod
    def _codec(cls) -> Group:
        parts = (vars(base).get("_schema", {}) for base in reversed(cls.__mro__))
        return Group(cls._from_stored, {name: own for part in parts for name, own in part.items()})

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        return with_caches(cls, attributes)

    def _write(self, path: Path) -> None:
        write_record(path, self._kind, self._codec().encode(self))

    def _announced(self) -> Self:
        """Raise the notes as warnings. A model calls this once, on the result that it returns."""
        for number, note in enumerate(self.notes):
            if number == 0 and not self.converged:
                warn(note, ConvergenceWarning)
            else:
                warn(note)
        return self


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit or a posterior that `save` or the command line wrote, in this release or an earlier one.

    Args:
        path: The NetCDF file.

    Returns:
        The result as it was saved, with its data.
    """
    version, kind, record = read_record(Path(path))
    if kind not in RESULTS:
        raise InputError(f"{path} holds a result of the unknown kind {kind!r}. Upgrade probzoo.")
    try:
        return result_class(kind)._codec().decode(migrated(version, kind, record))
    except (KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged: part of the {kind} is missing.") from error
