"""The posterior of the rates, by Metropolis on the few parameters, with the states summed out.

The posterior is nearly normal, so most proposals are fresh draws from a t distribution fitted to it. That
mixes far faster than drawing paths, on which the rates depend heavily when bonds are hard to see.

Where the two scales may be equal, either state may be the bound one, and the posterior has a mode for each.
So a chain is let across that border, and its draws are relabelled afterwards.
"""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from probzoo.core.checks import tail_of
from probzoo.core.posterior import ModelPosterior, mixing_problem
from probzoo.core.running.scope import float64
from probzoo.core.schema import Schema
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.blocks import Block
from probzoo.inference.adaptive import StudentT, run_adaptive
from probzoo.kernels.hmm_chunks import smooth_chunks
from probzoo.models.kinetics.estimation import Likelihood
from probzoo.models.kinetics.events import Rate
from probzoo.models.kinetics.fit import KineticsFit, per_site
from probzoo.models.kinetics.parameters import PARAMETERS, Kinetics, log_prior

_WIDEST = 2.0  # standard deviations of the first proposal in any coordinate: about those of the priors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    block: Block  # of all traces, since XLA takes about twice as long over a loop of smaller ones
    order: int = field(metadata={"static": True})

    def log_density(self, point: jax.Array) -> jax.Array:
        """In the coordinates of `Kinetics.pack`."""
        parameters = (kinetics := Kinetics.unpack(point, self.order)).regression(self.order)
        smoothed = smooth_chunks(self.block.chunks(Autoregression, parameters))
        return smoothed.log_likelihood + log_prior(kinetics.quieter_bound(), self.order)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class KineticsPosterior(ModelPosterior):
    """Draws of what the fit's summary lists, given the traces that it kept and the shapes of their drifts.

    `fit` is the maximum-likelihood fit. The events, the table and the plot are its own.

    Example:
        >>> traces, dt, *_ = pz.BondKinetics().simulate(3, 1.0, k_on=10, k_off=20, scales=(5, 2))
        >>> posterior = pz.BondKinetics().sample(traces, dt, draws=300, chains=2, warmup=100)
        >>> posterior.draws["scales"].mean((0, 1)).round()
        array([5., 2.])
    """

    fit: KineticsFit
    _points: np.ndarray  # in the coordinates of `Kinetics.pack`

    _kind: ClassVar[str] = "kinetics.posterior"
    _parameters = PARAMETERS
    _schema: ClassVar[Schema] = {"points": "_points"}

    def effective_on_rate(self, receptor_density: float, ligand_density: float, level: float = 0.95) -> Rate:
        """k_on / (receptor_density * ligand_density): its posterior mean and interval.

        Args:
            receptor_density, ligand_density: Molecules in a unit of area.
            level: The posterior probability that the interval holds.

        Returns:
            `estimate`, `lower` and `upper`.
        """
        k_on, tail = self.draws["k_on"], tail_of(level)
        return per_site([k_on.mean(), *np.quantile(k_on, [tail, 1 - tail])], receptor_density, ligand_density)

    def decode(self, traces: Any, dt: float | None = None) -> pd.DataFrame:
        """That of `fit`.

        Args:
            traces, dt: As for `BondKinetics.fit`. The step is the fitted one unless they give another.

        Returns:
            A row for each frame of the usable traces.
        """
        return self.fit.decode(traces, dt)

    @classmethod
    def _draw(cls, fit: KineticsFit, rng: np.random.Generator, chains: int, **schedule: Any) -> Self:
        panel, estimate, order = fit._panel, fit._kinetics, fit.model._order
        target = Target(jax.device_put(Likelihood.of(panel).smoother.whole()[0]), order)
        allowed = np.minimum(estimate.scales, estimate.scales[0] * np.r_[1, [0.99] * estimate.types])
        center = estimate._replace(scales=allowed).pack(order)
        root = fit._root / np.maximum(np.abs(fit._root).max(0) / _WIDEST, 1)
        starts = center + 2 * rng.standard_normal((chains, len(center))) @ root.T  # overdispersed, for R-hat
        points = run_adaptive(target, StudentT.of(center, root), starts, rng, **schedule)["point"]
        draws = Kinetics.unpack(points, order).quieter_bound().reported(panel.units, order)
        # Chains can agree on the prior, so a fit without bonds stays a failure.
        trouble = mixing_problem(draws) if fit._has_bonds else fit.notes[0]
        return cls(fit=fit, draws=draws, _points=points, **cls._verdict(trouble, fit))

    def _observed(self) -> tuple[np.ndarray, np.ndarray]:
        positions = np.flatnonzero(self.fit._panel.used)
        return positions, self.fit._kept.data.values[positions]

    def _pointwise_log_likelihood(self) -> np.ndarray:
        order, points = self.fit.model._order, self._points.reshape(-1, self._points.shape[-1])
        with float64():
            parameters = Kinetics.unpack(points, order).regression(order)
            return Likelihood.of(self.fit._panel).smoother.log_held_out(parameters).reshape(*self._shape, -1)
