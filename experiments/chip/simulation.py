"""Wu's table 7: the latent model beside a two-state HMM and a t-scan."""

from typing import Any

import numpy as np
from scipy import stats

import probzoo as pz
from experiments import tiling
from experiments.pages import markdown
from experiments.processes import on_all_cores

_NOISES = (1.5, 2.5, 3.0, 3.5)
_METHODS = ("Latent model", "Two-state HMM", "t-scan")
_PRINTED = ("2.3 + 2.8 = 5.1", "4.2 + 2.2 = 6.4", "3.1 + 27.6 = 30.7")


def run(quick: bool) -> dict[str, Any]:
    sets = 1 if quick else 20
    found = on_all_cores(_one, [(noise, seed, quick) for noise in _NOISES for seed in range(sets)])
    return {"errors": np.reshape(found, (len(_NOISES), sets, 3, 2)).tolist()}


def _one(noise: float, seed: int, quick: bool) -> list[list[int]]:
    from hmmlearn.hmm import GaussianHMM

    truth = tiling.simulate(noise, seed, quick)
    y = (truth.treatment.mean(1) - truth.control.mean(1))[:, None]
    # It starts near the truth, so that a poor local maximum cannot count against it.
    hmm = GaussianHMM(2, n_iter=100, init_params="", implementation="scaling")
    hmm.startprob_, hmm.transmat_ = np.array([0.99, 0.01]), np.array([[0.9997, 0.0003], [0.05, 0.95]])
    hmm.means_, hmm.covars_ = np.array([[0.0], [3.0]]), np.full((2, 1), y.var())
    t = stats.ttest_ind(truth.treatment, truth.control, axis=1, equal_var=False).statistic
    passed = (
        pz.BoundRegions().fit(*truth[:3], draws=250).table()["region"].to_numpy() >= 0,
        hmm.fit(y).predict_proba(y)[:, 1] > 0.5,
        tiling.top(tiling.scanned(t), tiling.bound(truth).sum()),
    )
    return [tiling.errors(truth, own) for own in passed]


def tables(result: dict[str, Any]) -> dict[str, str]:
    rows = [
        [noise, *(f"{missed:.1f} + {false:.1f} = {missed + false:.1f}" for missed, false in np.mean(own, 0))]
        for noise, own in zip(_NOISES, result["errors"], strict=True)
    ]
    return {
        "chip.simulation": markdown(
            ["Noise of one replicate", *_METHODS], [*rows, ["Wu's, not stated", *_PRINTED]]
        )
    }
