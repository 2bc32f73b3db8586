"""Bonds on a decoded path, and rates from their dwell times. Those miss short bonds, and run low."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.core.parameters import normal_quantile
from probzoo.engines.markov.autoregression import Autoregression
from probzoo.engines.markov.panel import Panel
from probzoo.engines.markov.smoothing import most_probable_path
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import Traces

LEAST_EVENTS = 3  # the fewest that leave a line through the survival curve an error
_LOG_ODDS = np.linspace(-1.5, 1.5, 13)  # about the fitted ones, for half-sampling. Each costs two decodings


def decoded(panel: Panel, kinetics: Kinetics, unbound: float) -> np.ndarray:
    """The most probable path, if this share of the time is unbound."""
    emission, parameters = (
        Autoregression((panel.order,) * 2),
        kinetics.assuming(unbound).regression(panel.order),
    )
    return most_probable_path(emission, panel, parameters).astype(np.int8)


def sliding_sd_path(values: np.ndarray, width: int, thresholds: tuple[float, float]) -> np.ndarray:
    """One trace is bound from when its sliding sd falls below one threshold until it passes the other."""
    sd = pd.Series(values).rolling(width, center=True, min_periods=max(width // 2, 2)).std().to_numpy()
    decided = (sd < thresholds[0]) | (sd > thresholds[1])
    return (sd < thresholds[0])[np.maximum.accumulate(np.arange(len(sd)) * decided)].astype(np.int8)


def event_table(traces: Traces, path: np.ndarray) -> pd.DataFrame:
    """A row for each bond, with the wait before it. `censored` marks what an end of the trace cut short."""
    data, bound = traces.data, path > 0
    starts = data.starts
    (firsts,) = np.nonzero(bound & (starts | ~np.roll(bound, 1)))
    ends = np.flatnonzero(bound & np.roll(starts | ~bound, -1)) + 1
    which = np.searchsorted(data.offsets, firsts, side="right") - 1
    opens, offsets = np.diff(which, prepend=-1) > 0, data.offsets[which]
    columns = {
        "trace": traces.labels[which].to_numpy(),
        "bond_type": path[firsts].astype(int),
        "start": traces.origins[which] + (firsts - offsets) * traces.dt,
        "end": traces.origins[which] + (ends - offsets) * traces.dt,
        "lifetime": (ends - firsts) * traces.dt,
        "censored": (firsts == offsets) | (ends == offsets + data.lengths[which]),
        "wait": (firsts - np.where(opens, offsets, np.roll(ends, 1))) * traces.dt,
        "wait_censored": opens,
    }
    return pd.DataFrame(columns, pd.Index(np.arange(len(firsts)), name="event"))


class Rate(NamedTuple):
    estimate: float
    lower: float
    upper: float


class Dwells(NamedTuple):
    """In seconds."""

    waits: np.ndarray  # that ended in a bond. One that began before its trace counts too: it has no memory.
    open_waits: np.ndarray  # that the end of a trace cut short
    lifetimes: np.ndarray  # of whole bonds within the window
    least: float
    most: np.ndarray  # the longest that each of those could have lasted and still be counted

    @classmethod
    def of(cls, traces: Traces, events: pd.DataFrame, window: tuple[float, float]) -> Self:
        dt, which = traces.dt, traces.labels.get_indexer(events["trace"])
        finishes, last_ends = traces.origins + traces.data.lengths * dt, traces.origins.copy()
        last_ends[which] = events["end"]
        # Lifetimes are whole frames, so the window ends halfway between two.
        least = (max(np.ceil(window[0] / dt - 1e-6), 1) - 0.5) * dt
        most = (np.floor(window[1] / dt + 1e-6) + 0.5) * dt
        lifetimes, waits, open_waits = (
            events["lifetime"].to_numpy(),
            events["wait"].to_numpy(),
            finishes - last_ends,
        )
        inside = ~events["censored"].to_numpy() & (lifetimes > least) & (lifetimes < most)
        room = np.minimum(most, finishes[which] - events["start"].to_numpy() - dt / 2)
        return cls(waits[waits > 0], open_waits[open_waits > dt / 2], lifetimes[inside], least, room[inside])

    @property
    def enough(self) -> bool:
        return min(len(self.waits), len(np.unique(self.lifetimes))) >= LEAST_EVENTS

    def on_rate(self, level: float) -> Rate:
        """Bonds formed over time spent unbound, with Garwood's interval for a Poisson count."""
        count, exposure, tail = len(self.waits), self.waits.sum() + self.open_waits.sum(), (1 - level) / 2
        limits = scipy.special.gammaincinv([count, count + 1], [tail, 1 - tail])
        return Rate(count / exposure, *(limits / exposure))

    def off_rate(self, level: float) -> Rate:
        """Maximise sum_i log k - k (t_i - least) - log(1 - exp(-k (most_i - least))).

        The interval is that of the likelihood ratio.
        """
        excess, widths = self.lifetimes - self.least, self.most - self.least

        def deviance(log_rate: float) -> float:
            rate = np.exp(log_rate)
            return float(-2 * (log_rate - rate * excess - np.log(-np.expm1(-rate * widths))).sum())

        low, high = -np.log(excess.mean()) + np.array([-15, 5])
        best = scipy.optimize.minimize_scalar(deviance, bounds=(low, high), options={"xatol": 1e-9}).x
        cut = deviance(best) + normal_quantile(level) ** 2

        def limit(end: float) -> float:
            crosses = deviance(end) > cut
            return scipy.optimize.brentq(lambda x: deviance(x) - cut, best, end) if crosses else -np.inf

        return Rate(*np.exp([best, limit(low), limit(high)]))


def survival(times: np.ndarray, open_times: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The sorted times, and the log of the share that last at least as long (Kaplan and Meier)."""
    times = np.sort(times)
    at_risk = np.arange(len(times), 0, -1)
    if open_times is not None:
        at_risk = at_risk + len(open_times) - np.searchsorted(np.sort(open_times), times)
    return times, np.r_[0, np.cumsum(np.log1p(-1 / at_risk[:-1]))]


def survival_slope(times: np.ndarray, level: float) -> Rate:
    """Minus the least-squares slope of log survival, as printed.

    The regression's own interval treats the points as independent. For exponential times the slope really
    has a relative variance near 2 / n.
    """
    times, logs = survival(times)
    slope = -np.cov(times, logs)[0, 1] / max(times.var(ddof=1), 1e-300)
    ratio = np.exp(normal_quantile(level) * np.sqrt(2 / len(times)))
    return Rate(slope, slope / ratio, slope * ratio)


def half_sampling(
    traces: Traces, kinetics: Kinetics, order: int, window: tuple[float, float]
) -> pd.DataFrame:
    """Wang's: for each unbound probability, the off-rates of odd and even frames, and (1 - odd / even)^2.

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
        paths = (decoded(panel, halved, unbound) for panel in panels)
        dwells = [
            Dwells.of(half, event_table(half, path), window) for half, path in zip(halves, paths, strict=True)
        ]
        if all(own.enough for own in dwells):
            odd, even = (own.off_rate(0.95).estimate for own in dwells)
            rows[unbound] = odd, even, (1 - odd / even) ** 2
    index = pd.Index(list(rows), float, name="unbound_probability")
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 3)), index, ["k_off_odd", "k_off_even", "error"])
