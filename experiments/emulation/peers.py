"""Accuracy beside scikit-learn and SMT, on the same runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.emulation.functions import borehole_split, methane_split, scores
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import on_all_cores

# Each gives a function from new points to a mean, a standard deviation and the ends of a 95% interval.
Predict = Callable[[np.ndarray], Any]


def _normal(mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
    return mean, sd, mean - 1.96 * sd, mean + 1.96 * sd


def scikit_learn(X: np.ndarray, y: np.ndarray, smoothness: float = np.inf, restarts: int = 2) -> Predict:
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    lengths = np.ones(X.shape[1])
    shape = kernels.RBF(lengths) if smoothness == np.inf else kernels.Matern(lengths, nu=smoothness)
    model = GaussianProcessRegressor(
        kernels.ConstantKernel() * shape, normalize_y=True, n_restarts_optimizer=restarts, random_state=0
    ).fit(X, y)
    return lambda new: _normal(*model.predict(new, return_std=True))


def smt(X: np.ndarray, y: np.ndarray, **options: Any) -> Predict:
    from smt.surrogate_models import KRG

    model = KRG(print_global=False, **{"n_start": 2, **options})
    model.set_training_values(X, y)
    model.train()
    return lambda new: _normal(model.predict_values(new)[:, 0], model.predict_variances(new)[:, 0] ** 0.5)


_EMULATORS: dict[str, Callable[[np.ndarray, np.ndarray], Predict]] = {
    "`Kriging().fit`": lambda X, y: pz.Kriging().fit(X, y).predict,
    "`Kriging().sample`": lambda X, y: pz.Kriging().sample(X, y, draws=300, chains=1, warmup=150).predict,
    "scikit-learn, Gaussian": scikit_learn,
    "scikit-learn, Matern 5/2": lambda X, y: scikit_learn(X, y, 2.5),
    "SMT": smt,
}
_CASES = {
    "Methane, 40 runs": (methane_split, 40, 60),
    "Borehole, 40": (borehole_split, 40, 60),
    "Borehole, 80": (borehole_split, 80, 60),
}


def _emulate(case: str, seed: int) -> list[Any]:
    split, fitted, _ = _CASES[case]
    X, y, new, truth = split(fitted, seed)
    return [scores(fit(X, y)(new), truth) for fit in _EMULATORS.values()]


def _classify(first: int) -> list[float]:
    """Fit 1,000 runs, and give the log loss on the other 9,000."""
    from sklearn.gaussian_process import GaussianProcessClassifier, kernels

    runs = pd.read_csv(SHARED_DATA / "emulation" / "grid_stability.csv.gz")
    X, y, fitted = (
        runs.iloc[:, :12].to_numpy(),
        runs["unstable"].to_numpy(),
        np.arange(len(runs)) // 1000 == first,
    )
    probs, standard = (
        [pz.BinaryGP().fit(X[fitted], y[fitted]).predict(X[~fitted]).mean],
        (X - X.mean(0)) / X.std(0),
    )
    for lengths in (np.ones(12), 1.0):
        peer = GaussianProcessClassifier(kernels.ConstantKernel() * kernels.RBF(lengths)).fit(
            standard[fitted], y[fitted]
        )
        probs.append(peer.predict_proba(standard[~fitted])[:, 1])
    return [float(-np.log(np.where(y[~fitted], own, 1 - own)).mean()) for own in probs]


def run(quick: bool) -> dict[str, Any]:
    jobs = [(case, seed) for case, (*_, count) in _CASES.items() for seed in range(1 if quick else count)]
    found, cases = np.array(on_all_cores(_emulate, jobs)), np.array([case for case, _ in jobs])
    grid = on_all_cores(_classify, [(first,) for first in range(1 if quick else 4)])
    return {"kriging": {case: found[cases == case].mean(0).tolist() for case in _CASES}, "grid": grid}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [name, *(f"{own[n][0] ** 0.5:.3f} ({own[n][1]:.0%})" for own in result["kriging"].values())]
        for n, name in enumerate(_EMULATORS)
    ]
    grid = [
        [f"{1000 * n + 1:,} to {1000 * n + 1000:,}", *(f"{loss:.3f}" for loss in own)]
        for n, own in enumerate(result["grid"])
    ]
    return {
        "emulation.peers": markdown(["Emulator", *_CASES], rows),
        "emulation.peers.grid": markdown(
            [
                "Runs fitted",
                "`BinaryGP`",
                "scikit-learn, a length for each input",
                "scikit-learn, one length",
            ],
            grid,
        ),
    }
