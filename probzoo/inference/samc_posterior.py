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

_NUMBERS = ("evaluations", "acceptance_rate", "nan_proposals")
# Users' names go into JSON, since NetCDF does not take every one.
_NUMBERED = Converted(
    lambda draws: {f"variable{n}": own for n, own in enumerate(draws.values())},
    lambda stored: [stored[f"variable{n}"] for n in range(len(stored))],
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SAMCPosterior(Posterior):
    """`draws` are resampled, and so need no weights. `weighted_draws` mean nothing without `weights`.

    Attributes:
        weighted_draws, weights: Draws from the flattened target, with the axes (chain, draw, ...), and their
            importance weights, which sum to one.
        step_sizes: Of the moves within a mode; unconstrained, for a NumPyro model.
        evaluations, acceptance_rate, nan_proposals: What the run used. A NaN density rejects the proposal.

    Example:
        >>> from jax.numpy import logaddexp
        >>> run = pz.inference.run_pop_samc(lambda x: logaddexp(-((x - 9) ** 2), -((x + 9) ** 2)), 9.0)
        >>> print(f"{np.mean(run.draws['x'] > 0):.1f}")
        0.5
    """

    weighted_draws: dict[str, np.ndarray]
    weights: np.ndarray
    step_sizes: dict[str, float]
    evaluations: int
    acceptance_rate: float
    nan_proposals: int
    _bands: pd.DataFrame

    _kind: ClassVar[str] = "samc.posterior"
    _schema: ClassVar[Schema] = {
        **{name: name for name in (*_NUMBERS, "weights")},
        "names": "_names",
        "draws": Stored("draws", codec=_NUMBERED),
        "weighted_draws": Stored("weighted_draws", codec=_NUMBERED),
        "step_sizes": Stored("step_sizes", codec=Converted(lambda sizes: list(sizes.items()), dict)),
        "bands": "_bands",
    }

    def table(self) -> pd.DataFrame:
        """Each energy band: its probability with a Monte Carlo error, and its share of the visits.

        Returns:
            A row for each band, with `lower`, `upper`, `probability`, `mcse`, `frequency` and `desired`.
        """
        return self._bands.copy()

    def plot(self) -> "Figure":
        """The draws of the first two elements, beside the visits to each band.

        Returns:
            A new Matplotlib figure.
        """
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
