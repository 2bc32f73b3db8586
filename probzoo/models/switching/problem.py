"""The data in standard units, with what the estimators need to know of the model."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from probzoo.core.padding import runs
from probzoo.core.sequences import Sequences
from probzoo.models.hmm.trace import Trace
from probzoo.models.switching.panel import Panel
from probzoo.models.switching.parameters import Parameters, free_weights

_LEAST_SCALE = 1e-7
_STRETCH = 256


@dataclass(frozen=True, eq=False)
class Problem:
    panel: Panel
    orders: tuple[int, ...]
    center: float
    spread: float
    least_scale: float  # the floor that keeps the likelihood finite when a state fits some points exactly
    has_effects: bool  # one subject's effect cannot be told from the intercepts

    @classmethod
    def of(cls, data: Sequences, orders: tuple[int, ...]) -> Self:
        trace = Trace.of(data)
        panel = Panel(trace.values, data.lengths, max(orders))
        least = max(float(rounding_scale(trace.values, np)), _LEAST_SCALE)
        return cls(panel, orders, trace.center, trace.spread, least, int(np.count_nonzero(panel.counts)) > 1)

    def for_data(self, data: Sequences) -> Self:
        """Other data in the same units."""
        units = Trace(np.empty(0), np.empty(0), self.center, self.spread, 0.0)
        return replace(self, panel=Panel(Trace.of(data, units).values, data.lengths, self.panel.order))

    @property
    def free(self) -> np.ndarray:
        return free_weights(self.orders)

    @property
    def few_points(self) -> np.ndarray:
        """For each state, the count below which a narrow scale may be luck."""
        return 3 * np.array(self.orders) + 5

    def standardised(self, parameters: Parameters) -> Parameters:
        return parameters.rescaled(-self.center / self.spread, 1 / self.spread)

    def in_user_units(self, parameters: Parameters) -> Parameters:
        return parameters.rescaled(self.center, self.spread)

    def pilot(self, size: int) -> Self:
        return replace(self, panel=pilot(self.panel, size, _STRETCH))


def pilot(panel: Panel, size: int, stretch: int) -> Panel:
    """Evenly spread stretches with about `size` observations, on which starts are cheap to compare."""
    if panel.counts.sum() <= 1.25 * size:
        return panel
    pieces = -(-panel.lengths // stretch)
    firsts = np.repeat(panel.offsets, pieces) + stretch * runs(np.zeros_like(pieces), pieces)
    lengths, counts = (
        np.diff(firsts, append=len(panel.values)),
        np.add.reduceat(panel.used.astype(int), firsts),
    )
    marks = np.linspace(0, counts.sum(), 2 * max(round(size * counts.sum() / (counts @ counts)), 2) + 1)[1::2]
    chosen = np.unique(np.searchsorted(np.cumsum(counts), marks))
    return panel.stretches(firsts[chosen], lengths[chosen])


def rounding_scale(values: Any, xp: Any) -> Any:
    """step / sqrt(12), the error of rounding, if any value recurs, or else zero. `xp` is np or jnp."""
    gaps = xp.diff(xp.sort(values))
    return xp.where((gaps == 0).any(), xp.where(gaps > 0, gaps, xp.inf).min(initial=xp.inf) / 12**0.5, 0)
