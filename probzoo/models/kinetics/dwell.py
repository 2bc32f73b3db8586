"""Rates from the dwell times on a decoded path. They run low, because decoding misses short bonds."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy  # its submodules load on first use

from probzoo.inference.information import normal_quantile
from probzoo.models.kinetics.traces import Traces

LEAST_EVENTS = 3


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
            return (
                scipy.optimize.brentq(lambda x: deviance(x) - cut, best, end)
                if deviance(end) > cut
                else -np.inf
            )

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
