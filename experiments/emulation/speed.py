"""Times of the four Gaussian-process models, and of kriging beside scikit-learn and SMT."""

import multiprocessing
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import qmc

import probzoo as pz
from experiments.emulation import peers
from experiments.emulation.calibration import sung_example
from experiments.emulation.functions import borehole_split, friedman_series, scores
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import race, timed, timed_with_cpu

_KRIGING: dict[str, Callable[..., Any]] = {
    "probzoo": lambda X, y: pz.Kriging().fit(X, y).predict,
    "scikit-learn": partial(peers.scikit_learn, restarts=0),
}
_DESIGNS = 5
_PATIENCE = 60  # seconds, for SMT, which can take minutes and has nothing to compile


def _smt(optimiser: str, runs: int, sender: Any) -> None:
    import smt.surrogate_models  # noqa: F401  # so that importing is not timed

    X, y, new, truth = borehole_split(runs, 0)
    sender.send(None)
    seconds, predict = timed(partial(peers.smt, X, y, n_start=1, hyper_opt=optimiser))
    sender.send([seconds, *scores(predict(new), truth)])


def _smt_scores(optimiser: str, runs: int) -> list[float] | None:
    """Seconds, squared error and coverage, or None if it had not finished."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_smt, args=(optimiser, runs, sender))
    process.start()
    sender.close()  # so that a failure ends the wait with an error
    try:
        receiver.recv()
        return receiver.recv() if receiver.poll(_PATIENCE) else None
    finally:
        process.kill()
        process.join()


def _contender(name: str, runs: int) -> tuple[Callable[[], Any], dict[str, Any]]:
    """It is timed on the first design."""
    found = []
    for X, y, new, truth in (borehole_split(runs, seed) for seed in range(_DESIGNS)):
        seconds, predict = timed(partial(_KRIGING[name], X, y))
        found.append([seconds, *scores(predict(new), truth)])
    seconds, errors, covers = np.transpose(found)
    report = {"cold": seconds[0], "errors": errors.tolist(), "covers": covers.mean()}
    return partial(_KRIGING[name], *borehole_split(runs, 0)[:2]), report


def _application() -> tuple[np.ndarray, ...]:
    """The sizes of Sung's section 2.5: two inputs, four parameters, and 100 replicates of 60 settings."""

    def outcomes(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
        shapes = np.column_stack([np.ones(len(x)), 2 * x - 1, np.sin(2 * np.pi * x[:, 0])])
        return rng.random(len(x)) < expit((shapes * (3 * theta - 1)).sum(1))

    rng = np.random.default_rng(0)
    x, runs = rng.random((3081, 2)), np.repeat(qmc.LatinHypercube(6, rng=rng).random(60), 100, axis=0)
    return (
        x,
        outcomes(x, np.array([0.4, 0.6, 0.3, 0.5])),
        runs[:, :2],
        runs[:, 2:],
        outcomes(runs[:, :2], runs[:, 2:]),
    )


_FITS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "`SubaggedGP`, 3,000 runs of 4 inputs": lambda: (pz.SubaggedGP(), pz.SubaggedGP().simulate(3000, 4)),
    "`SubaggedGP`, 27,000 runs of 9 inputs": lambda: (pz.SubaggedGP(), pz.SubaggedGP().simulate(27_000, 9)),
    "`BinaryGP`, 200 Friedman series of 20": lambda: (
        pz.BinaryGP(),
        friedman_series(200, 20, np.random.default_rng(0))[:2],
    ),
    "`L2Calibration`, 100 trials and 300 runs": lambda: (pz.L2Calibration(), sung_example(100, 300, 0)),
    "`L2Calibration`, 3,081 trials and 6,000 runs at 60 settings": lambda: (
        pz.L2Calibration(),
        _application(),
    ),
}


def _fit(name: str) -> list[float]:
    model, data = _FITS[name]()
    laps = []
    for _ in range(4):
        *seconds, fit = timed_with_cpu(lambda: model.fit(*data))
        laps.append(seconds)
    predicting = 0.0
    if hasattr(fit, "predict"):
        new = np.random.default_rng(1).random((1000, data[0].shape[1]))
        predicting = min(timed(lambda: fit.predict(new))[0] for _ in range(2))
    return [laps[0][0], *np.median(laps[1:], axis=0), predicting, peak_gigabytes()]


def run(quick: bool) -> dict[str, Any]:
    kriging = race({name: partial(_contender, name) for name in _KRIGING}, 100 if quick else 1000)
    return {
        "kriging": kriging,
        "smt": {name: _smt_scores(name, 100 if quick else 1000) for name in ("Cobyla", "TNC")},
        "fits": {name: in_fresh_process(_fit, name) for name in list(_FITS)[: 1 if quick else None]},
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    ours = result["kriging"]["probzoo"]["warm"]
    kriging = [
        [
            name,
            f"{own['cold']:.1f}",
            f"{own['warm']:.1f}",
            f"{own['errors'][0] ** 0.5:.4f}",
            f"{np.mean(own['errors']) ** 0.5:.4f}",
            f"{own['covers']:.0%}",
            f"**{own['warm'] / ours:.1f}**" * (name != "probzoo"),
        ]
        for name, own in result["kriging"].items()
    ]
    for name, own in result["smt"].items():
        cells = [f"over {_PATIENCE}", "", "", "", f"**over {_PATIENCE / ours:.0f}**"]
        if own:
            cells = [f"{own[0]:.1f}", f"{own[1] ** 0.5:.4f}", "", f"{own[2]:.0%}", f"**{own[0] / ours:.1f}**"]
        kriging.append([f"SMT, {name}", "", *cells])
    fits = [
        [name, *(f"{value:.1f}" if value else "" for value in own)] for name, own in result["fits"].items()
    ]
    return {
        "emulation.speed": markdown(
            [
                "Library",
                "Cold (s)",
                "Warm (s)",
                "RMSE",
                f"On {_DESIGNS} designs",
                "Covers",
                "probzoo is faster by",
            ],
            kriging,
        ),
        "emulation.speed.fits": markdown(
            ["Fit", "Cold (s)", "Warm (s)", "Warm (CPU s)", "1,000 predictions (s)", "Peak GB"], fits
        ),
    }
