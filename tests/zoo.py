"""What the contract test needs to know about each model. A new model adds one entry."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import probzoo as pz


class Entry(NamedTuple):
    model: Any
    simulate: Callable[[int], tuple]  # from a seed to the arguments of `fit`, always of one shape
    promised: tuple[str, ...]  # attributes of a fit
    bad_arguments: list[tuple]
    has_posterior: bool


ZOO = {
    "hmm": Entry(
        pz.HMM(states=2),
        lambda seed: (pz.HMM(states=2).simulate(200, seed=seed).y,),
        ("n_states", "means", "scales", "transition", "log_likelihood", "state_probs", "path"),
        [
            ([],),
            ([np.nan] * 9,),
            ([0, 1, 2, np.inf, 4],),
            (["a", "b", "c", "d"],),
            (np.ones((5, 3)),),
            (None,),
        ],
        has_posterior=True,
    ),
}


def _named_traces():
    times = pd.date_range("2024-01-01", periods=30, freq="s", tz="Europe/Paris", name="time")
    first, second = pz.HMM().simulate([30, 30], means=[0, 6], transition=[[0.8, 0.2], [0.2, 0.8]]).y
    first[3] = np.nan
    return {"µ": pd.Series(first, times, name="force"), "b": pd.Series(second, times, name="force")}


# The small results that tests/saved keeps, by kind.
SAVED = {
    "hmm.fit": lambda: pz.HMM("auto").fit(_named_traces()),
    "hmm.posterior": lambda: pz.HMM(initial="estimated").sample(_named_traces(), draws=20, chains=2),
}


def assert_same(left, right):
    """Exact equality of results and of all that they hold."""
    assert type(left) is type(right)
    if isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right)
    elif isinstance(left, dict):
        assert list(left) == list(right)
        for key in left:
            assert_same(left[key], right[key])
    elif dataclasses.is_dataclass(left):
        for field in dataclasses.fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name))
        if hasattr(left, "summary"):
            assert_same(left.summary(), right.summary())
            assert_same(left.table(), right.table())
    else:
        np.testing.assert_array_equal(left, right, strict=True)
