"""The joint distribution of neighbouring observations, in the data and in the model.

MacKay Altman, "Assessing the goodness-of-fit of hidden Markov models", 2004.
"""

from typing import NamedTuple, Self

import numpy as np
import scipy  # its submodules load on first use

from probzoo.models.hmm.parameters import Parameters
from probzoo.models.hmm.trace import Trace

_GRID_SIZE = 40


class PairDistribution(NamedTuple):
    grid: np.ndarray  # near quantiles of the data
    empirical: np.ndarray  # the share of pairs with y_t <= grid[i] and y_{t+1} <= grid[j]

    @classmethod
    def of(cls, trace: Trace) -> Self:
        levels = (np.arange(_GRID_SIZE) + 0.5) / _GRID_SIZE
        # Half a step up, so that rounded values are compared with all the mass that rounds to them.
        grid = np.unique(np.nanquantile(trace.values, levels, method="lower")) + trace.resolution / 2
        observed = ~np.isnan(trace.values)
        paired = observed[:-1] & observed[1:] & ~trace.starts[1:]
        cells, size = np.searchsorted(grid, trace.values), len(grid) + 1
        counts = np.bincount((cells[:-1] * size + cells[1:])[paired], minlength=size**2).reshape(size, size)
        return cls(grid, counts.cumsum(0).cumsum(1)[:-1, :-1] / max(counts.sum(), 1))

    def fitted(self, parameters: Parameters, shares: np.ndarray) -> np.ndarray:
        """F(a, b) = sum_ij shares_i P_ij Phi_i(a) Phi_j(b)."""
        below = scipy.special.ndtr((self.grid[:, None] - parameters.means) / parameters.scales)
        return below * shares @ parameters.transition @ below.T
