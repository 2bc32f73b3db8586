"""The local Gaussian process on borehole, beside GPBoost's Vecchia approximation."""

from collections.abc import Callable
from typing import Any

import numpy as np

import probzoo as pz
from experiments.emulation.functions import borehole, scores
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import timed_with_cpu

_SETTINGS: dict[str, dict[str, Any]] = {
    "`LocalGP()`": {},
    "`refit=True`": {"refit": True},
    '`search="nearest"`': {"search": "nearest"},
}
_SUBSAMPLE = 500  # for GPBoost's lengths. More runs take far longer, and predicted no better


def _split(runs: int, points: int, seed: int = 0) -> tuple[np.ndarray, ...]:
    X, new = np.split(np.random.default_rng(seed).random((runs + points, 8)), [runs])
    return X, borehole(X), new, borehole(new)


def _measure(call: Callable[[], Any], truth: np.ndarray, laps: int) -> dict[str, Any]:
    each = [timed_with_cpu(call) for _ in range(laps)]
    error, covers = scores(each[0][2], truth)
    warm, cpu = np.median([own[:2] for own in each[laps > 1 :]], axis=0)
    return {
        "cold": each[0][0],
        "warm": warm,
        "cpu": cpu,
        "rmse": error**0.5,
        "covers": covers,
        "peak": peak_gigabytes(),
    }


def _ours(name: str, runs: int, points: int, laps: int) -> dict[str, Any]:
    X, y, new, truth = _split(runs, points)
    return _measure(lambda: pz.LocalGP(**_SETTINGS[name]).fit(X, y).predict(new), truth, laps)


def _other_designs(runs: int) -> list[tuple[float, float]]:
    splits = (_split(runs, 1000, seed) for seed in range(1, 6))
    return [scores(pz.LocalGP().fit(X, y).predict(new), truth) for X, y, new, truth in splits]


def _gpboost(runs: int, neighbours: int, borrowed: bool) -> dict[str, Any]:
    """It predicts from all runs, with parameters from a subsample, or `borrowed` from us at no cost."""
    from gpboost import GPModel

    X, y, new, truth = _split(runs, 1000)
    standard, ours = (y - y.mean()) / y.std(), pz.LocalGP().fit(X, y) if borrowed else None

    def call() -> tuple[np.ndarray, ...]:
        if ours:
            variances, lengths = [10 * ours.nugget, 10], ours.lengths
        else:
            small = GPModel(gp_coords=X[:_SUBSAMPLE], cov_function="gaussian_ard", gp_approx="vecchia")
            small.fit(standard[:_SUBSAMPLE])
            variances, lengths = np.split(np.ravel(small.get_cov_pars(format_pandas=False))[:10], [2])
        # The runs' own neighbours serve only the likelihood, so one each is the fastest.
        model = GPModel(gp_coords=X / lengths, cov_function="gaussian", gp_approx="vecchia", num_neighbors=1)
        model.set_prediction_data("order_obs_first_cond_obs_only", neighbours)
        found = model.predict(
            y=standard, gp_coords_pred=new / lengths, cov_pars=np.append(variances, 1), predict_var=True
        )
        mean, sd = y.mean() + y.std() * found["mu"], y.std() * np.sqrt(found["var"])
        return mean, sd, mean - 1.96 * sd, mean + 1.96 * sd

    return _measure(call, truth, 1)


def run(quick: bool) -> dict[str, Any]:
    runs = 5000 if quick else 100_000
    rows = {name: in_fresh_process(_ours, name, runs, 1000, 4) for name in _SETTINGS}
    for neighbours, borrowed in ((150, False), (50, True), (150, True)):
        name = f"GPBoost, {neighbours} neighbours, {'our' if borrowed else 'its own'} lengths"
        rows[name] = in_fresh_process(_gpboost, runs, neighbours, borrowed)
    rows["`LocalGP()`, ten times the runs and the points"] = in_fresh_process(
        _ours, "`LocalGP()`", 10 * runs, 10_000, 2
    )
    return {"rows": rows, "designs": in_fresh_process(_other_designs, runs)}


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [
            name,
            f"{own['rmse']:.4f}",
            f"{own['covers']:.0%}",
            *(f"{own[key]:.1f}" for key in ("cold", "warm", "cpu")),
            f"{own['peak']:.1f}" * (not name.startswith("GPBoost")),
        ]
        for name, own in result["rows"].items()
    ]
    errors, covers = np.transpose(result["designs"])
    spans = [
        f"{errors.min() ** 0.5:.4f} to {errors.max() ** 0.5:.4f}",
        f"{covers.min():.0%} to {covers.max():.0%}",
    ]
    rows.insert(1, ["The same on five other designs", *spans, *[""] * 4])
    header = ["Emulator", "RMSE", "Covers", "Cold (s)", "Warm (s)", "Warm (CPU s)", "Peak GB"]
    return {"emulation.local": markdown(header, rows)}
