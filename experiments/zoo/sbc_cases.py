"""For each `sample`: a truth from its prior, data from that, and the posterior.

Priors that follow the data's range or noise are held at fixed values, since a truth cannot be drawn from
them otherwise. A flat prior on a location or a log scale needs no draw: any truth gives the same ranks.
Keeping only the data sets that pass a test of the data alone leaves the ranks uniform.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from numpyro.infer import Predictive
from scipy.special import gammaln, softmax

import probzoo as pz
from probzoo.core.noise import robust_scale
from probzoo.core.parameters import Units
from probzoo.core.regression import as_regression
from probzoo.engines.gp.parameters import MAX_NUGGET
from probzoo.engines.gp.scaling import Problem
from probzoo.engines.markov import panel
from probzoo.engines.markov.priors import Priors
from probzoo.models.changepoint.series import Series
from probzoo.models.chip.probes import BACKGROUND_PRIOR, Probes
from probzoo.models.kinetics import parameters as priors
from probzoo.models.kinetics import screening

Rng = np.random.Generator
Case = tuple[Any, dict[str, tuple[Any, np.ndarray]]]  # the posterior, and each quantity's truth and draws

_CHAINS = {"draws": 500, "chains": 2}
_DESIGN = np.random.default_rng(0).random((15, 2))


@cache
def _predictive(model: Any, *arguments: Any) -> Callable[..., Any]:
    given = [np.array(own) if isinstance(own, tuple) else own for own in arguments]
    return jax.jit(lambda key: Predictive(model.numpyro_model, num_samples=1)(key, *given))


def _prior_draws(rng: Rng, model: Any, *arguments: Any) -> Iterator[dict[str, np.ndarray]]:
    while True:
        with jax.enable_x64(True):
            drawn = _predictive(model, *arguments)(jax.random.key(rng.integers(2**62)))
        yield {name: np.asarray(values)[0] for name, values in drawn.items()}


def _compared(posterior: Any, truth: Any, quantities: Callable[[Any], dict[str, Any]]) -> Case:
    drawn = quantities(posterior.draws)
    return posterior, {name: (value, drawn[name]) for name, value in quantities(truth).items()}


def _of_states(own: Any) -> dict[str, Any]:
    """Those that do not depend on the states' labels."""
    stays = np.einsum("...kk->...", own["transition"])
    return {"least scale": own["scales"].min(-1), "greatest scale": own["scales"].max(-1), "stays": stays}


def _hmm(initial: str, rng: Rng, seed: int) -> Case:
    model, prior = pz.HMM(initial=initial, restarts=4), Priors.spanning(-3.0, 3.0)
    truth = next(_prior_draws(rng, model, None, 60))
    with (
        patch.object(panel, "_units", return_value=(Units(), 0.0)),
        patch.object(Priors, "spanning", return_value=prior),
    ):
        posterior = model.sample(truth["y"], draws=1000, chains=2, seed=seed)
    return _compared(
        posterior,
        truth,
        lambda own: {
            "least mean": own["means"].min(-1),
            "greatest mean": own["means"].max(-1),
            **_of_states(own),
        },
    )


def _switching(rng: Rng, seed: int) -> Case:
    model, prior = pz.SwitchingAR(restarts=4), Priors.spanning(-3.0, 3.0, 0.0)
    truth = next(own for own in _prior_draws(rng, model, None, 30, 3) if np.abs(own["y"]).max() < 50)
    with (
        patch.object(panel, "_units", return_value=(Units(), 0.0)),
        patch.object(Priors, "spanning", return_value=prior),
    ):
        posterior = model.sample(np.split(truth["y"], 3), draws=1000, chains=2, seed=seed)

    def quantities(own: Any) -> dict[str, Any]:
        sums = {"intercepts": own["intercepts"].sum(-1), "coefficients": own["coefficients"].sum((-2, -1))}
        return {**sums, **_of_states(own), "effect scale": own["effect_scale"]}

    return _compared(posterior, truth, quantities)


def _kinetics(rng: Rng, seed: int) -> Case:
    """Of traces in which the fit finds bonds. A frame is the unit of time."""
    model = pz.BondKinetics(drift=0, screen=False)
    while True:
        (k_on, k_off), scale = rng.lognormal(*priors.LOG_RATE, 2), rng.lognormal(0, priors.LOG_SCALE_SD)
        truth = {
            "k_on": k_on,
            "k_off": k_off,
            "scales": scale * np.array([1, rng.random()]),
            "shifts": rng.normal(0, priors.SHIFT_SD, 1),
            "correlations": rng.uniform(-1, 1, 2),
        }
        if max(k_on, k_off) > np.exp(1.5):  # where the model's rates end
            continue
        y = model.simulate(1, 1500, dt=1, seed=int(rng.integers(2**31)), **truth).traces[0]
        if not 0.7 < screening.noise_level(y) < 1.4:
            continue
        with patch.object(screening, "noise_level", return_value=1.0):
            if model.fit(y, 1.0).converged:
                posterior = model.sample(y, 1.0, **_CHAINS, warmup=300, seed=seed)
                break

    def quantities(own: Any) -> dict[str, Any]:
        bound = {f"bound {name[:-1]}": own[name][..., -1] for name in ("scales", "shifts", "correlations")}
        return {"k_on": own["k_on"], "k_off": own["k_off"], **bound}

    return _compared(posterior, truth, quantities)


def _changepoint(method: str, length: int, rng: Rng, seed: int) -> Case:
    count = rng.poisson(2)
    segment = np.searchsorted(np.sort(rng.choice(length - 1, count, replace=False)), np.arange(length))
    variances = 1 / rng.gamma(1, size=count + 1)
    means = rng.normal(0, 4 * np.sqrt(variances))
    y = rng.normal(means[segment], np.sqrt(variances[segment]))
    series = Series.given(y, 0.0, 1.0, [0, 1 / 16, 1.0, 1.0], least_variance=0.0, expected_changes=2.0)
    with patch.object(Series, "of", return_value=series):
        posterior = pz.ChangePoint(method, expected_changes=2).sample(y, **_CHAINS, seed=seed)
    return posterior, {
        "count": (count, posterior.draws["count"]),
        "first mean": (means[0], posterior._means[..., 0]),
        "first variance": (variances[0], posterior._variances[..., 0]),
        "first length": (np.sum(segment == 0), posterior._ends[..., 0]),
    }


def _selection(method: str, rng: Rng, seed: int) -> Case:
    X, g, coefficients = rng.standard_normal((30, 8)) + rng.standard_normal((30, 1)), 30.0, np.zeros(8)
    chosen = rng.permutation(8)[: rng.integers(9)]
    centred = (X - X.mean(0))[:, chosen]
    coefficients[chosen] = g**0.5 * np.linalg.lstsq(centred, rng.standard_normal(30))[0]
    truth = {"size": len(chosen), "intercept": 0.0, "coefficients": coefficients, "scale": 1.0}
    posterior = pz.VariableSelection(method, g).sample(X, rng.normal(X @ coefficients), **_CHAINS, seed=seed)
    return _compared(posterior, truth, lambda own: {**own, "coefficients": own["coefficients"][..., 0]})


def _segmentation(rng: Rng, seed: int) -> Case:
    held = {"centers": [0, 2], "spreads": [1, 1], "shapes": [3, 3], "scales": [2, 2]}
    model = pz.Segmentation(**held, transition=[[0.95, 0.05], [0.08, 0.92]], components=20)
    y, path, mean, variance = model.simulate(200, seed=int(rng.integers(2**31)))
    posterior = model.sample(y, **_CHAINS, seed=seed)
    drawn = posterior._drawn
    middle = (drawn.stop > 100) & (drawn.stop - drawn.loci <= 100)
    return posterior, {
        "count": (1 + np.count_nonzero(np.diff(path)), posterior.draws["count"]),
        "middle mean": (mean[100], drawn.mean[middle]),
        "middle variance": (variance[100], drawn.variance[middle]),
    }


def _chip(length: int, rng: Rng, seed: int) -> Case:
    """Of arrays that are mostly unbound. K regions with gaps between them have 2K distinct ends."""
    model, counts = pz.BoundRegions(rate=1e-4 * 100 / length), np.arange(20)
    log_sets = gammaln(length + 2) - gammaln(2 * counts + 1) - gammaln(length + 2 - 2 * counts)
    probs = softmax(counts * np.log(model.rate) - gammaln(counts + 1) + log_sets)
    while True:
        count, variance = (
            rng.choice(counts, p=probs),
            BACKGROUND_PRIOR[1] / max(rng.gamma(BACKGROUND_PRIOR[0]), 1e-30),
        )
        stretch = np.searchsorted(
            np.sort(rng.choice(length + 1, 2 * count, replace=False)), range(length), "right"
        )
        y = rng.normal(stretch % 2 * rng.uniform(1, 4, 2 * count + 1)[stretch], variance**0.5)
        noise = robust_scale(np.diff(y)) / 2**0.5
        if 0.5 < noise < 2 and np.median(y) - np.quantile(y, 0.1) < 2 * noise:
            break
    usual = Probes.of

    def held(*arguments: Any) -> Probes:
        probes = usual(*arguments)
        return replace(probes, values=probes.values * probes.unit, unit=1.0, heights=np.array([1.0, 4.0]))

    with patch.object(Probes, "of", held):
        posterior = model.sample(y, **_CHAINS, seed=seed)
    truth = {"baseline": 0.0, "variance": variance, "count": count, "bound_probes": np.sum(stretch % 2)}
    return _compared(posterior, truth, dict)


def _kriging(correlation: str, noisy: bool, rng: Rng, seed: int) -> Case:
    model = pz.Kriging(correlation, "linear", nugget="estimate" if noisy else 1e-4, max_length=2, restarts=2)
    least = Problem(as_regression(_DESIGN, _DESIGN[:, 0]), True).least_nugget
    nugget = np.exp(rng.uniform(*np.log([least, MAX_NUGGET]))) if noisy else 1e-4
    lengths = rng.uniform(0, 2, 2) * np.ptp(_DESIGN, axis=0)
    y = model.simulate(X=_DESIGN, lengths=lengths, noise=nugget**0.5, seed=int(rng.integers(2**31))).y
    truth = {"intercept": 0.0, "slopes": np.zeros(2), "lengths": lengths, "scale": 1.0}
    return _compared(
        model.sample(_DESIGN, y, **_CHAINS, seed=seed),
        truth | {"nugget": nugget} if noisy else truth,
        lambda own: {**own, "slopes": own["slopes"][..., 0], "lengths": own["lengths"][..., 0]},
    )


def _binary(rng: Rng, seed: int) -> Case:
    """Of series whose outcomes are mixed. The vague prior would otherwise make most of them all alike."""
    model, X = pz.BinaryGP(), np.repeat(_DESIGN[:12, :1], 4, axis=0)
    drawn = _prior_draws(rng, model, tuple(map(tuple, X)), None, 4)
    truth = next(own for own in drawn if np.ptp(own["y"].reshape(12, 4, 4), axis=1).mean() > 0.3)
    posterior = model.sample(X, truth["y"], **_CHAINS, seed=seed)
    trend = posterior._latent["coefficients"].T
    return posterior, {
        **{
            name: (truth["trend"][n], trend[n])
            for n, name in enumerate(("intercept", "slope", "AR coefficient"))
        },
        **{
            name: (truth[name].item(), posterior.draws[name])
            for name in ("lengths", "scale", "constant_scale")
        },
    }


CASES: dict[str, Callable[[Rng, int], Case]] = {
    "`HMM`": partial(_hmm, "stationary"),
    "`HMM`, free start": partial(_hmm, "estimated"),
    "`BondKinetics`": _kinetics,
    "`SwitchingAR`": _switching,
    "`ChangePoint`, exact": partial(_changepoint, "exact", 60),
    "`ChangePoint`, particle": partial(_changepoint, "particle", 1100),
    "`ChangePoint`, Pop-SAMC": partial(_changepoint, "pop-samc", 60),
    "`VariableSelection`, exact": partial(_selection, "exact"),
    "`VariableSelection`, Pop-SAMC": partial(_selection, "pop-samc"),
    "`Segmentation`": _segmentation,
    "`BoundRegions`, 100 probes": partial(_chip, 100),
    "`BoundRegions`, 300 probes": partial(_chip, 300),
    "`Kriging`, cubic spline": partial(_kriging, "cubic-spline", False),
    "`Kriging`, Matérn with noise": partial(_kriging, "matern", True),
    "`BinaryGP`": _binary,
}
