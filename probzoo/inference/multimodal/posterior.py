"""The result of `run_pop_samc`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.plotting import colours, literal, new_figure, unboxed
from probzoo.core.posterior import Posterior, flatten
from probzoo.core.storage import Axes, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SAMCPosterior(Posterior):
    """`draws` are resampled, and so need no weights. `weighted_draws` mean nothing without `weights`."""

    weighted_draws: dict[str, np.ndarray]  # from the flattened target, with the axes (chain, draw, ...)
    weights: np.ndarray  # with the axes (chain, draw); they sum to one
    step_sizes: dict[str, float]  # of the moves within a mode; unconstrained, for a NumPyro model
    evaluations: int
    acceptance_rate: float
    nan_proposals: int
    _bands: pd.DataFrame

    _kind: ClassVar[str] = "samc.posterior"
    _axes: ClassVar[Axes] = {}

    def table(self) -> pd.DataFrame:
        """Each energy band: its probability with a Monte Carlo error, and its share of the visits."""
        return self._bands.copy()

    def plot(self) -> "Figure":
        """The draws of the first two elements, beside the visits to each band."""
        figure, (blue, orange) = new_figure(9, 4), colours(2)
        left, right = figure.subplots(1, 2)
        names, columns = flatten(self.draws)
        columns = columns.reshape(-1, len(names))
        if len(names) == 1:
            left.hist(columns[:, 0], 80, density=True, color=blue)
        else:
            left.plot(*columns[:, :2].T, ".", color=blue, markersize=2, alpha=0.5, rasterized=True)
        left.set(xlabel=literal(names[0]), ylabel=literal([*names, "density"][1]))
        left.set_title("Resampled draws", loc="left", fontsize=10)
        bands = self._bands
        right.bar(bands.index, bands["frequency"], color="0.8", label="visits")
        right.plot(bands["desired"], "_", color="0.1", markersize=9, label="desired")
        right.errorbar(
            bands.index, bands["probability"], 2 * bands["mcse"], fmt=".", color=orange, label="probability"
        )
        right.set(xlabel="energy band", ylabel="share")
        right.legend(frameon=False)
        return unboxed(figure)

    def __repr__(self) -> str:
        chains, draws = self._shape
        return (
            f"<Pop-SAMC posterior: {chains} chains of {draws:,} draws, from {self.evaluations:,} evaluations>"
        )

    def _headline(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NUMBERS}

    def _record(self) -> Record:
        # Users' names go into JSON, since NetCDF does not take every one.
        return {
            **{name: getattr(self, name) for name in (*_NUMBERS, "weights", "converged", "notes")},
            **{
                kind: {f"variable{n}": a for n, a in enumerate(getattr(self, kind).values())}
                for kind in _DRAWS
            },
            "names": list(self.draws),
            "step_sizes": list(self.step_sizes.items()),
            "bands": self._bands,
        }

    @classmethod
    def _restore(cls, record: Record) -> Self:
        draws: Record = {
            kind: {name: record[kind][f"variable{n}"] for n, name in enumerate(record["names"])}
            for kind in _DRAWS
        }
        return cls(
            **{name: record[name] for name in (*_NUMBERS, "weights", "converged")},
            **draws,
            step_sizes=dict(record["step_sizes"]),
            notes=tuple(record["notes"]),
            _bands=record["bands"],
        )


_NUMBERS = ("evaluations", "acceptance_rate", "nan_proposals")
_DRAWS = ("draws", "weighted_draws")
