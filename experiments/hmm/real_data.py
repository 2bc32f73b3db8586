"""The log-likelihood reached with defaults on real data, beside hmmlearn's best of ten starts."""

import logging
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import on_all_cores

_SERIES = (
    ("geyser.csv", "waiting"),
    ("geyser.csv", "duration"),
    ("rnase_h_optical_trap.csv", "force_pN"),
    ("riboswitch_optical_trap.csv.gz", "extension_nm"),
)
_COLLAPSED = 0.02  # of the data's standard deviation; hmmlearn's prior stops a collapse near this


def run(quick: bool) -> dict[str, Any]:
    jobs = [(*series, states) for series in _SERIES[: 1 if quick else None] for states in (2, 3, 4, 5)]
    return {"rows": on_all_cores(_compare, jobs)}


@cache
def _load(file: str, column: str) -> np.ndarray:
    return pd.read_csv(SHARED_DATA / "hmm" / file)[[column]].to_numpy(float)


def _compare(file: str, column: str, states: int) -> dict[str, Any]:
    from hmmlearn.hmm import GaussianHMM

    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    y = _load(file, column)
    peers = [
        GaussianHMM(states, n_iter=500, tol=1e-3, implementation="scaling", random_state=seed).fit(y)
        for seed in range(10)
    ]
    sound = [peer for peer in peers if np.sqrt(peer.covars_.min()) > _COLLAPSED * y.std()]
    free_start = max((peer.score(y) for peer in sound), default=None)
    for peer in sound:
        peer.startprob_ = peer.get_stationary_distribution()
    fit = pz.HMM(states).fit(y)
    return {
        "series": f"{file.split('.')[0]}, `{column}`",
        "states": states,
        "default": fit.log_likelihood,
        "collapsed": bool(fit.scales.min() < _COLLAPSED * y.std()),
        "estimated": pz.HMM(states, initial="estimated").fit(y).log_likelihood,
        "peer_stationary": max((peer.score(y) for peer in sound), default=None),
        "peer": free_start,
        "peer_collapses": len(peers) - len(sound),
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    def cells(row: dict[str, Any]) -> list[object]:
        keys = ("default", "peer_stationary", "estimated", "peer")
        values = ["none" if row[key] is None else f"{row[key]:,.2f}" for key in keys]
        values[0] += " (collapsed)" * row["collapsed"]
        return [row["series"], row["states"], *values, row["peer_collapses"]]

    starts = [f"{who}, {start} start" for start in ("stationary", "free") for who in ("probzoo", "hmmlearn")]
    header = ["Series", "States", *starts, "hmmlearn runs that collapsed"]
    return {"hmm.real_data": markdown(header, map(cells, result["rows"]))}
