"""The emulators of many runs on the power-grid data, beside scikit-learn's gradient boosting."""

from typing import Any

import numpy as np
import pandas as pd

import probzoo as pz
from experiments.pages import SHARED_DATA, markdown
from experiments.processes import in_fresh_process
from experiments.racing import timed

_OURS = {"`LocalGP()`": pz.LocalGP(), "`MRFA()`": pz.MRFA(), '`MRFA("aic")`': pz.MRFA("aic")}
_PEERS: dict[str, dict[str, Any]] = {
    "Gradient boosting": {},
    "Gradient boosting, slow and stopped early": {
        "learning_rate": 0.03,
        "max_iter": 3000,
        "early_stopping": True,
    },
}


def _predict(name: str, X: np.ndarray, y: np.ndarray, new: np.ndarray, binary: bool) -> Any:
    """The means, and the ends of the intervals if there are any."""
    if name in _OURS:
        mean, _, *ends = _OURS[name].fit(X, y).predict(new)
        return mean, ends
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    if binary:
        return HistGradientBoostingClassifier(random_state=0, **_PEERS[name]).fit(X, y).predict_proba(new)[
            :, 1
        ], None
    return HistGradientBoostingRegressor(random_state=0, **_PEERS[name]).fit(X, y).predict(new), None


def _score(name: str, column: str, fitted: int) -> list[Any]:
    runs, binary = pd.read_csv(SHARED_DATA / "emulation" / "grid_stability.csv.gz"), column == "unstable"
    X, y = runs.iloc[:, :12].to_numpy(), runs[column].to_numpy()
    laps = [timed(lambda: _predict(name, X[:fitted], y[:fitted], X[8000:], binary)) for _ in range(2)]
    (mean, ends), truth = laps[0][1], y[8000:]
    error = -np.log(np.where(truth, mean, 1 - mean)).mean() if binary else np.mean((mean - truth) ** 2) ** 0.5
    covers = np.mean((ends[0] <= truth) & (truth <= ends[1])) if ends and not binary else None
    return [error, covers, laps[0][0], laps[1][0]]


def run(quick: bool) -> dict[str, Any]:
    names = {"stab": [*_OURS, *_PEERS], "unstable": [*list(_OURS)[1:], *_PEERS]}
    return {
        column: {name: in_fresh_process(_score, name, column, 500 if quick else 8000) for name in own}
        for column, own in names.items()
    }


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [output, name, f"{error:.3g}", f"{covers:.0%}" if covers else "", f"{cold:.1f}", f"{warm:.1f}"]
        for column, output in (("stab", "Margin, RMSE"), ("unstable", "Unstable or not, log loss"))
        for name, (error, covers, cold, warm) in result[column].items()
    ]
    return {
        "emulation.grid": markdown(["Output", "Emulator", "Error", "Covers", "Cold (s)", "Warm (s)"], rows)
    }
