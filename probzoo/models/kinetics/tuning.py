"""Wang's tuning parameter: the probability of being unbound that decoding assumes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from probzoo.models.kinetics.dwell import Dwells
from probzoo.models.kinetics.events import event_table, most_probable_path
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import Traces
from probzoo.models.switching.panel import Panel

_LOG_ODDS = np.linspace(-1.5, 1.5, 13)  # about the fitted ones


def assuming(kinetics: Kinetics, unbound: float) -> Kinetics:
    """With the on-rates scaled so that this share of the time is unbound."""
    return kinetics._replace(on=kinetics.on * (1 - unbound) / unbound / (kinetics.on / kinetics.off).sum())


def half_sampling(
    traces: Traces, kinetics: Kinetics, order: int, window: tuple[float, float]
) -> pd.DataFrame:
    """For each probability, the dwell off-rates of the odd and the even frames, and (1 - odd / even)^2.

    `traces` are in standard units, without their drift. Rows with too few bonds are left out.
    """
    halves = [
        replace(traces.with_values([y[parity::2] for y in traces.split()]), dt=2 * traces.dt)
        for parity in (0, 1)
    ]
    panels = [Panel(half.data.values, half.data.lengths, order) for half in halves]
    halved = kinetics._replace(
        correlations=kinetics.correlations**2, on=2 * kinetics.on, off=2 * kinetics.off
    )
    rows = {}
    for unbound in 1 / (1 + (kinetics.on / kinetics.off).sum() * np.exp(-_LOG_ODDS)):
        paths = (most_probable_path(panel, assuming(halved, unbound)) for panel in panels)
        dwells = [
            Dwells.of(half, event_table(half, path), window) for half, path in zip(halves, paths, strict=True)
        ]
        if all(own.enough for own in dwells):
            odd, even = (own.off_rate(0.95).estimate for own in dwells)
            rows[unbound] = odd, even, (1 - odd / even) ** 2
    index = pd.Index(list(rows), float, name="unbound_probability")
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 3)), index, ["k_off_odd", "k_off_even", "error"])
