"""One subject beside statsmodels' MarkovRegression, and time and memory for many subjects."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import probzoo as pz
from experiments.pages import markdown
from experiments.processes import in_fresh_process, peak_gigabytes
from experiments.racing import race, timed
from experiments.switching.table import DESIGN

_SLACK = 0.01
_SERIES: dict[str, dict[str, Any]] = {
    "Zhao's states": DESIGN,
    "Intercepts 3 scales apart": {},
    "States that overlap": {"intercepts": [0, 1], "coefficients": [0.6, -0.2], "scales": [1, 1.5]},
}

Prepared = tuple[Callable[[], Any], dict[str, Any]]


def run(quick: bool) -> dict[str, Any]:
    contenders = {
        "probzoo": partial(_probzoo, None),
        "probzoo_one_start": partial(_probzoo, 1),
        "statsmodels": _statsmodels,
        "statsmodels_em": _statsmodels_em,
    }
    single = {}
    for name, parameters in _SERIES.items():
        y = pz.SwitchingAR().simulate(1000 if quick else 10_000, **parameters).y
        single[name] = race(contenders, y, pz.SwitchingAR().fit(y).log_likelihood)
    sizes = [(method, 20, 100) for method in ("altman", "mcem", "quadrature")]
    sizes += [("quadrature", 1000, 1000), ("quadrature", 10_000, 20)] * (not quick)
    return {"single": single, "panels": [in_fresh_process(_panel, *size) for size in sizes]}


def _checked(gap: float) -> float:
    if gap > _SLACK:
        raise RuntimeError(f"A fit ended {gap:.3g} short of the maximum.")
    return gap


def _probzoo(restarts: int | None, y: np.ndarray, maximum: float) -> Prepared:
    call = partial(pz.SwitchingAR(restarts=restarts).fit, y)
    cold, fit = timed(call)
    return call, {"cold": cold, "gap": _checked(maximum - fit.log_likelihood)}


def _peer(y: np.ndarray) -> Any:
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    return MarkovRegression(y[1:], 2, exog=y[:-1], switching_variance=True)


def _statsmodels(y: np.ndarray, maximum: float) -> Prepared:
    """Its own estimator, five steps of EM and then BFGS, spared the standard errors and the smoother."""
    call = partial((peer := _peer(y)).fit, return_params=True)
    return call, {"gap": _checked(maximum - peer.loglike(call()))}


def _statsmodels_em(y: np.ndarray, maximum: float) -> Prepared:
    """Its fastest setting: no BFGS, and the fewest steps of EM that come within the slack."""
    peer = _peer(y)
    for steps in range(1, 200):
        call = partial(peer.fit, em_iter=steps, maxiter=0, return_params=True)
        if (gap := maximum - peer.loglike(call())) <= _SLACK:
            break
    return call, {"gap": _checked(gap), "iterations": steps}


def _panel(method: str, subjects: int, points: int) -> dict[str, Any]:
    model = pz.SwitchingAR(method=method)
    y = model.simulate([points] * subjects, **DESIGN).y
    cold, _ = timed(lambda: model.fit(y))
    warm, fit = timed(lambda: model.fit(y))
    rest, _ = timed(lambda: (fit.summary(), fit.table()))
    if not fit.converged:
        raise RuntimeError("The fit did not converge.")
    sizes = {"method": method, "subjects": subjects, "points": points}
    return {**sizes, "cold": cold, "warm": warm, "rest": rest, "peak_gb": peak_gigabytes()}


def tables(result: dict[str, Any]) -> dict[str, str]:
    def single(name: str, row: dict[str, Any]) -> list[str]:
        ours, one, peer, em = row.values()
        return [
            name,
            f"{ours['warm']:.3f} ({ours['cold']:.1f})",
            f"{one['warm']:.3f}",
            f"{peer['warm']:.2f}",
            f"**{peer['warm'] / ours['warm']:.0f}**",
            f"{em['warm']:.2f}",
            f"**{em['warm'] / ours['warm']:.1f}** ({em['warm'] / one['warm']:.1f})",
        ]

    def panel(row: dict[str, Any]) -> list[str]:
        times = f"{row['warm']:.1f} ({row['cold']:.1f})", f"{row['rest']:.1f}"
        size = f"{row['subjects']:,}", f"{row['points']:,}"
        return [f"`{row['method']}`", *size, *times, f"{row['peak_gb']:.2f}"]

    ours = ["Series", "probzoo, s (cold)", "One start, s"]
    peers = ["statsmodels, s", "Times faster", "Its EM alone, s", "Times faster (one start)"]
    sizes = ["Method", "Subjects", "Points each", "`fit`, s (cold)", "Errors and states, s", "Peak GB"]
    return {
        "switching.single": markdown(ours + peers, (single(*item) for item in result["single"].items())),
        "switching.panels": markdown(sizes, map(panel, result["panels"])),
    }
