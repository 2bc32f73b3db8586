"""The model as a NumPyro function."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from probzoo.core.checks import number_between, whole_number
from probzoo.engines.markov.generative import SwitchingSeries
from probzoo.models.kinetics import drift
from probzoo.models.kinetics.parameters import (
    CORRELATIONS,
    DRIFT_SD,
    LOG_SCALE_SD,
    OFF_RATES,
    ON_RATES,
    SHIFTS,
    Kinetics,
)
from probzoo.models.kinetics.screening import noise_level, prepare
from probzoo.models.kinetics.traces import as_traces


@cache  # NumPyro reuses compiled code only for the same function object
def numpyro_function(types: int, order: int, usual_degree: int) -> Callable[..., None]:
    def kinetics(traces: Any = None, dt: Any = None, length: int = 1500, degree: int = usual_degree) -> None:
        """Sites: `on_rates`, `off_rates`, `unbound_scale`, `scale_ratios`, `shifts`, `correlations`, `drift`
        and `y`. It also records `k_on`, `k_off` and `scales`.

        `traces` and `dt` are what `fit` takes, but nothing is screened. Without them, one trace of `length`
        frames is drawn, at 1,500 a second. `drift` holds each trace's Legendre coefficients up to `degree`,
        about its median and in units of the noise.
        """
        if traces is None:
            dt = number_between("dt", 1 / 1500 if dt is None else dt, 0)
            values, lengths, centers, unit = (
                None,
                np.array([whole_number("length", length, 2)]),
                np.zeros(1),
                1.0,
            )
        else:
            given = as_traces(traces, dt)
            parts, centers, reasons = prepare(given, screen=False)
            unit = float(
                np.median([noise_level(y) for y, reason in zip(parts, reasons, strict=True) if not reason])
            )
            values, lengths, dt = jnp.asarray(given.data.values), given.data.lengths, given.dt

        with numpyro.plate("bond_type", types):
            on, off = ON_RATES.sample(dt), OFF_RATES.sample(dt)
            ratios = numpyro.sample("scale_ratios", dist.Uniform(0, 1))
            shifts = SHIFTS.sample(unit)
        unbound = numpyro.sample("unbound_scale", dist.LogNormal(np.log(unit), LOG_SCALE_SD))
        scales = numpyro.deterministic("scales", unbound * jnp.append(1, ratios))
        correlations = CORRELATIONS.sample(types + 1) if order else jnp.zeros(types + 1)
        shape = len(lengths), whole_number("degree", degree, 0, drift.MAX_DEGREE) + 1
        coefficients = numpyro.sample("drift", dist.Normal(0, DRIFT_SD).expand(shape).to_event(2))

        by_frame = Kinetics(
            *map(jnp.asarray, (jnp.append(0, shifts), scales, correlations, on * dt, off * dt))
        )
        for name, overall in zip(("k_on", "k_off"), by_frame.overall, strict=True):
            numpyro.deterministic(name, overall / dt)
        curves = [row @ drift.basis(n, degree) for row, n in zip(coefficients, lengths, strict=True)]
        baseline = np.repeat(centers, lengths) + unit * jnp.concatenate(curves)
        starts = np.concatenate([np.arange(n) == 0 for n in lengths])
        (weights, steps, _), transition, _ = by_frame.regression(order)
        known = baseline if values is None else values
        series = SwitchingSeries(weights, steps, transition, starts, given=known, baseline=baseline)
        numpyro.sample("y", series, obs=values)

    return kinetics
