"""What the posteriors of the Gaussian-process models share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from probzoo.core.posterior import Posterior
from probzoo.core.storage import Record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EmulatorPosterior(Posterior):
    """`fit` is the estimate from which the chains started."""

    fit: Any

    def __repr__(self) -> str:
        chains, draws = self.draws["scale"].shape
        return (
            f"{repr(self.fit).replace(' fit:', ' posterior:', 1)[:-1]}, {chains} chains of {draws:,} draws>"
        )

    def _flat(self, name: str) -> np.ndarray:
        """With one axis for all chains' draws."""
        return self.draws[name].reshape(self.draws["scale"].size, *self.draws[name].shape[2:])

    def _thinned(self, most: int) -> np.ndarray:
        """The numbers of evenly spaced draws."""
        total = self.draws["scale"].size
        return np.linspace(0, total - 1, min(most, total)).astype(int)

    def _headline(self) -> dict[str, Any]:
        chains, draws = self.draws["scale"].shape
        return {**self.fit._headline(), "chains": chains, "draws": draws}

    def _record(self) -> Record:
        return {**self._shared_record(), "fit": self.fit._record()}
