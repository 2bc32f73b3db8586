"""The small examples that ship with probzoo."""

from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["hopping"]


def hopping() -> "pd.Series":
    """A simulated molecule hopping between three folds: its extension in nm, indexed by time in seconds.

    3,000 points at 1 kHz, with means 10, 14 and 19, scales 1.0, 1.6 and 1.2, and the transition matrix
    [[0.985, 0.015, 0], [0.02, 0.96, 0.02], [0, 0.012, 0.988]].
    """
    import pandas as pd

    return pd.read_csv(_path_of("hopping"), index_col="time_s")["extension_nm"]


def _path_of(name: str) -> Path:
    return Path(__file__).with_name(f"{name}.csv")
