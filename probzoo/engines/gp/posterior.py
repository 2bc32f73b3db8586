"""What the posteriors of the Gaussian-process models share."""

from dataclasses import dataclass

import numpy as np

from probzoo.core.posterior import ModelPosterior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EmulatorPosterior(ModelPosterior):
    """`fit` is the estimate from which the chains started."""

    def _flat(self, name: str) -> np.ndarray:
        """With one axis for all chains' draws."""
        return self.draws[name].reshape(self.draws["scale"].size, *self.draws[name].shape[2:])

    def _thinned(self, most: int) -> np.ndarray:
        """The numbers of evenly spaced draws."""
        total = self.draws["scale"].size
        return np.linspace(0, total - 1, min(most, total)).astype(int)
