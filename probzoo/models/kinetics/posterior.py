"""The posterior of the rates."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from probzoo.core.checks import tail_of
from probzoo.core.parameters import Parameter
from probzoo.core.posterior import ModelPosterior, mixing_problem
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema
from probzoo.models.kinetics.dwell import Rate
from probzoo.models.kinetics.fit import KineticsFit, per_site
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.sampling import sample_posterior


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KineticsPosterior(ModelPosterior):
    """Draws of what the fit's summary lists, given the traces that it kept and the shapes of their drifts.

    `fit` is the maximum-likelihood fit. The events, the table and the plot are its own.
    """

    fit: KineticsFit
    _points: np.ndarray  # in the coordinates of `Kinetics.pack`

    _kind: ClassVar[str] = "kinetics.posterior"
    _parameters = (
        Parameter("scales", ("state",)),
        Parameter("correlations", ("state",)),
        Parameter("shifts", ("bond_type",)),
        Parameter("on_rates", ("bond_type",)),
        Parameter("off_rates", ("bond_type",)),
    )
    _schema: ClassVar[Schema] = {"points": "_points"}

    def effective_on_rate(self, receptor_density: float, ligand_density: float, level: float = 0.95) -> Rate:
        """k_on / (receptor_density * ligand_density): its posterior mean and interval."""
        k_on, tail = self.draws["k_on"], tail_of(level)
        return per_site([k_on.mean(), *np.quantile(k_on, [tail, 1 - tail])], receptor_density, ligand_density)

    def decode(self, traces: Any, dt: float | None = None) -> pd.DataFrame:
        """That of `fit`."""
        return self.fit.decode(traces, dt)

    @classmethod
    def _draw(cls, fit: KineticsFit, rng: np.random.Generator, **schedule: Any) -> Self:
        order = fit.model._order
        points = sample_posterior(fit._panel, fit._kinetics, fit._root, rng, **schedule)
        draws = Kinetics.unpack(points, order).quieter_bound().reported(fit._unit, fit.dt, order)
        # Chains can agree on the prior, so a fit without bonds stays a failure.
        trouble = mixing_problem(draws) if fit._has_bonds else fit.notes[0]
        return cls(fit=fit, draws=draws, _points=points, **cls._verdict(trouble, fit))

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(self.fit._panel.used)
        return positions, self.fit._kept.data.values[positions]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        order, points = self.fit.model._order, self._points.reshape(-1, self._points.shape[-1])
        with float64():
            held_out = self.fit._panel.log_held_out(Kinetics.unpack(points, order).regression(order))
        held_out -= np.log(self.fit._unit)
        return held_out.reshape(*self._points.shape[:2], -1)
