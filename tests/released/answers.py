"""All that an opened result can do, by its public names, and what it puts into summary.json."""

import inspect
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import probzoo as pz
from tests.released.fingerprints import fingerprint


def _new_inputs(kind):
    if kind.startswith("binary-gp"):
        return pz.datasets.adhesion()[20:25]
    return (pz.datasets.hall() if kind in ("subagging.fit", "mrfa.fit") else pz.datasets.harvest())[-5:]


def _new_series(kind):
    if kind.startswith("kinetics"):
        return pz.datasets.probe().iloc[:600, 0].to_numpy(), 1 / 1500
    y = 3 + 4 * np.sin(np.arange(40) / 3) + np.cos(np.arange(40.0) ** 2)
    y[7] = np.nan
    return ({"c": y[:25], "d": y[25:]},)


def _calls(kind, result):
    """For each method that needs arguments or has options, the calls to make."""
    X, history = _new_inputs(kind), np.arange(15).reshape(5, 3) % 3 == 1
    other = {"history": history} if kind.startswith("binary-gp") else {"noise": False}
    return {
        "summary": [lambda: result.summary(), lambda: result.summary(0.5)],
        "predict": [lambda: result.predict(X), lambda: result.predict(X, level=0.5, **other)],
        "paths": [lambda: result.paths(X, 3, seed=1)],
        "emulate": [lambda: result.emulate(X, seed=1), lambda: result.emulate(X, 20, history=history)],
        "subdesigns": [lambda: result.subdesigns(X)],
        "decode": [lambda: result.decode(*_new_series(kind))],
        "forecast": [lambda: result.forecast(3, level=0.8, seed=1)],
        "effective_on_rate": [lambda: result.effective_on_rate(20, 30)],
        "latent_draws": [
            lambda sampler=sampler: result.latent_draws(4, sampler=sampler, warmup=2)
            for sampler in ("slice", "metropolis")
        ],
        "to_arviz": [lambda: _groups(result.to_arviz())],
        "to_bed": [lambda: _written(result.to_bed)],
        "to_bedgraph": [lambda: _written(result.to_bedgraph)],
        "plot": [lambda: _panels(result.plot())],
        "save": [],
    }


def _groups(exported):
    found = {}
    for name in ("posterior", "observed_data", "log_likelihood"):
        if hasattr(exported, name):
            group = getattr(exported, name)
            found[name] = {key: [list(own.dims), np.asarray(own)] for key, own in group.variables.items()}
    return found


def _written(write):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "track"))
        return pd.read_csv(path, sep="\t", header=None) if path.read_text() else None


def _panels(figure):
    from matplotlib import pyplot

    figure.canvas.draw()
    pyplot.close(figure)
    return [[panel.get_xlabel(), panel.get_ylabel(), list(panel.dataLim.extents)] for panel in figure.axes]


def _outcome(call):
    try:
        return fingerprint(call())
    except pz.InputError as error:
        return {"refused": str(error)}


def headline(result):
    return fingerprint(result._headline())


def answers(kind, result, names=None):
    """Of the members in `names`, or else of all."""
    calls, found = _calls(kind, result), {"repr": repr(result)}
    with warnings.catch_warnings(action="ignore", category=pz.ProbzooWarning):
        for name in names or (name for name in dir(result) if not name.startswith("_")):
            if name == "repr":
                continue
            if not inspect.ismethod(member := getattr(result, name)):
                found[name] = fingerprint(member)
            elif "chain" in inspect.signature(member).parameters:
                found[name] = [_outcome(lambda member=member: member(1, 3))]
            else:
                found[name] = [_outcome(call) for call in calls.get(name, [member])]
    return found
