"""The result of `run_pop_samc`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.plotting import colours, literal, new_figure, unboxed
from probzoo.core.posterior import Posterior, flatten
from probzoo.core.schema import Converted, Schema, Stored, with_caches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Users' names go into JSON, since NetCDF does not take every one.
_NUMBERED = Converted(
    lambda draws: {f"variable{n}": own for n, own in enumerate(draws.values())},
    lambda stored: [stored[f"variable{n}"] for n in range(len(stored))],
)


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
    _schema: ClassVar[Schema] = {
        "evaluations": "evaluations",
        "acceptance_rate": "acceptance_rate",
        "nan_proposals": "nan_proposals",
        "weights": "weights",
        "names": "_names",
        "draws": Stored("draws", codec=_NUMBERED),
        "weighted_draws": Stored("weighted_draws", codec=_NUMBERED),
        "step_sizes": Stored("step_sizes", codec=Converted(lambda sizes: list(sizes.items()), dict)),
        "bands": "_bands",
    }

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

    @property
    def _names(self) -> list[str]:
        return list(self.draws)

    @classmethod
    def _from_stored(cls, **attributes: Any) -> Self:
        names = attributes.pop("_names")
        named = {
            kind: dict(zip(names, attributes[kind], strict=True)) for kind in ("draws", "weighted_draws")
        }
        return with_caches(cls, attributes | named)


_NUMBERS = ("evaluations", "acceptance_rate", "nan_proposals")
