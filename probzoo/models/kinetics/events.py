"""Paths of states, and the bonds on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float, Int

from probzoo.core.padding import bucket, pad
from probzoo.kernels.autoregression import log_likelihoods, residuals
from probzoo.kernels.hmm import viterbi
from probzoo.models.kinetics.parameters import Kinetics
from probzoo.models.kinetics.traces import Traces
from probzoo.models.switching.panel import Panel
from probzoo.models.switching.parameters import Parameters


def most_probable_path(panel: Panel, kinetics: Kinetics) -> np.ndarray:
    size, starts = bucket(len(panel.values)), np.zeros(len(panel.values), bool)
    starts[panel.offsets] = True
    path = _viterbi(
        kinetics.regression(panel.order), pad(panel.columns, size, np.nan), pad(starts, size, True)
    )
    return np.asarray(path)[: len(starts)].astype(np.int8)


@jax.jit
def _viterbi(
    parameters: Parameters, columns: Float[Array, "terms time"], starts: Bool[Array, "time"]
) -> Int[Array, "time"]:
    weights, scales, transition, initial, _ = map(jnp.asarray, parameters)
    return viterbi(
        initial,
        transition,
        log_likelihoods(residuals(columns, weights[..., None]), scales[:, None]).T,
        starts,
    )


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
