"""The small examples that ship with probzoo."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

__all__ = [
    "adhesion",
    "assays",
    "cells",
    "genes",
    "hall",
    "harvest",
    "hopping",
    "methane",
    "probe",
    "river",
    "tiling",
    "tumour",
]


def hopping() -> "pd.Series":
    """A simulated molecule hopping between three folds: its extension in nm, indexed by time in seconds.

    3,000 points at 1 kHz, with means 10, 14 and 19, scales 1.0, 1.6 and 1.2, and the transition matrix
    [[0.985, 0.015, 0], [0.02, 0.96, 0.02], [0, 0.012, 0.988]].
    """
    return _read("hopping", index_col="time_s")["extension_nm"]


def probe() -> "pd.DataFrame":
    """Eight simulated traces of a force probe, in nm: 4 s each at 1,500 frames a second, indexed by time.

    Bonds form at 3 and break at 15 a second. They cut the noise from 5.2 to 3.0, and shift the probe by 3.
    Neighbouring frames have a correlation of 0.3, every trace drifts, and one has a sudden shift.
    """
    return _read("probe", index_col="time_s")


def cells() -> dict[str, "pd.Series"]:
    """Simulated bond lifetimes of 18 cells, each with 40 to 120 assays.

    The two states have intercepts 2 and 4, coefficients 0.1 and 0.2, scales 0.4 and 0.7, and chances to
    stay of 0.9 and 0.8. The cells' effects have a scale of 0.5.
    """
    table = _read("cells", index_col="assay")
    return dict(iter(table.groupby("cell", sort=False)["lifetime"]))


def river() -> "pd.Series":
    """A simulated river's flow on 400 days, of which six are missing, indexed by date.

    It changes at rows 120, 220 and 310, with means 50, 58, 58 and 52, and scales 3, 3, 8 and 3.
    """
    return _read("river", index_col="date", parse_dates=True)["flow"]


def harvest() -> "pd.DataFrame":
    """The simulated `yield` of 80 fields, with 12 inputs.

    yield = 2 + 0.004 rain + 0.015 nitrogen - 0.12 slope + 0.1 humus, plus noise of scale 0.4.
    """
    return _read("harvest")


def tumour() -> "pd.Series":
    """Simulated copy-number log2 ratios at 1,200 probes on four chromosomes, indexed by place.

    The noise has a scale of 0.15. Three gains lie near 0.55 and three losses near -0.7.
    """
    return _read("tumour", index_col=["chrom", "position"])["log2_ratio"]


def tiling() -> "pd.DataFrame":
    """2,000 simulated probes with four peaks: `ip_1..3` and `control_1..3`, indexed by place."""
    return _read("tiling", index_col=["chrom", "position"])


def genes() -> "pd.DataFrame":
    """The simulated log expression of 1,000 genes: `treated_1..3` and `control_1..3`.

    The first 60 genes rise by 3, and the next 30 fall by 3.
    """
    return _read("genes", index_col="gene")


def methane() -> "pd.DataFrame":
    """50 real runs of a methane combustion simulator: `x1..7`, and the log ignition delay `y`.

    From Mitchell and Morris (1993), as tabulated by Wang (2013). The first 20, 30 and 40 are designs too.
    """
    return _read("methane")


def hall() -> "pd.DataFrame":
    """The simulated `temperature` in a server hall, on 2,000 runs of five inputs.

    It is 30 - 0.004 fan + 2 height + 0.02 load, plus a Gaussian process of scale 0.4.
    """
    return _read("hall")


def adhesion() -> "pd.DataFrame":
    """Whether a simulated cell stuck at each of 12 contacts, `y1..12`, on 100 runs of three inputs.

    The log-odds are -2 + 3 (1 - exp(-contact / 2)) - 0.15 wait + 0.9 if it stuck the time before.
    `density` has no effect.
    """
    return _read("adhesion")


def assays() -> tuple["pd.DataFrame", "pd.DataFrame"]:
    """600 simulated lab trials of whether a cell is `bound` after a `contact`, and 2,400 runs of a simulator.

    The probability is 1 - exp(-affinity (1 - exp(-rate contact))). The lab has affinity 1.5 and rate 0.6.
    """
    return _read("assays"), _read("assay_runs")


def _read(name: str, **options: Any) -> "pd.DataFrame":
    import pandas as pd  # not at the top, since `probzoo --help` imports this module

    return pd.read_csv(_path_of(name), **options)


def _path_of(name: str) -> Path:
    return next(Path(__file__).parent.glob(f"{name}.csv*"))  # the larger ones are gzipped
