"""What the contract test needs to know about each model. A new model adds one entry."""

import dataclasses
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.core.running import checkpoints


class Entry(NamedTuple):
    model: Any
    simulate: Callable[[int], tuple]  # from a seed to the arguments of `fit`, always of one shape
    promised: tuple[str, ...]  # attributes of a fit
    bad_arguments: list[tuple]
    sampling: dict[str, int] | None  # options for a short run, if it has a posterior


_BAD_SERIES = [
    ([],),
    ([np.nan] * 9,),
    ([0, 1, 2, np.inf, 4],),
    (["a", "b", "c", "d"],),
    (np.ones((5, 3)),),
    (None,),
]
_BAD_REGRESSIONS = [*((np.eye(5), *y) for y in _BAD_SERIES), *((*X, range(5)) for X in _BAD_SERIES)]
_BAD_GROUPS = [*(y * 2 for y in _BAD_SERIES), (np.eye(30), np.eye(31)), (np.ones((30, 2)), np.ones((30, 2)))]


def _probe_traces(seed, duration=1.0):
    simulated = pz.BondKinetics().simulate(3, duration, k_on=10, k_off=20, scales=(5, 2), drift=3, seed=seed)
    return np.array(simulated.traces), np.array(simulated.dt)


def _replicated_series(seed):
    """Replicates tell the process from noise, so that a short chain mixes."""
    X = np.repeat(np.random.default_rng(seed).random((16, 2)), 6, axis=0)
    return pz.BinaryGP().simulate(times=5, X=X, seed=seed)[:2]


def _replicated_calibration(seed, runs=400, settings=48):
    x, y, sim_x, sim_theta, _ = pz.L2Calibration().simulate(runs, settings, seed=seed)
    sim_x, sim_theta = np.repeat(sim_x, 30), np.repeat(sim_theta, 30, axis=0)
    log_odds = 4 * (sim_theta[:, 0] - 0.5) + 3 * sim_theta[:, 1] * np.sin(2 * np.pi * sim_x)
    return x, y, sim_x, sim_theta, np.random.default_rng(seed).logistic(size=len(sim_x)) < log_odds


ZOO = {
    "hmm": Entry(
        pz.HMM(states=2),
        lambda seed: (pz.HMM(states=2).simulate(200, seed=seed).y,),
        ("n_states", "means", "scales", "transition", "log_likelihood", "state_probs", "path"),
        _BAD_SERIES,
        {"draws": 300, "chains": 2, "warmup": 100},
    ),
    "kinetics": Entry(
        pz.BondKinetics(),
        _probe_traces,
        ("k_on", "k_off", "k_on_interval", "k_off_interval", "events"),
        [*((*y, 0.001) for y in _BAD_SERIES), (np.sin(np.arange(500.0) ** 2),)],
        # Metropolis repeats draws, so fewer leave too few distinct ones in the tails to which LOO fits k.
        {"draws": 900, "chains": 2, "warmup": 100},
    ),
    "switching-ar": Entry(
        pz.SwitchingAR(),
        lambda seed: (np.fromiter(pz.SwitchingAR().simulate([100] * 4, seed=seed).y, object),),
        ("intercepts", "coefficients", "scales", "effect_scale", "transition", "log_likelihood"),
        _BAD_SERIES,
        {"draws": 300, "chains": 2, "warmup": 100},
    ),
    "changepoint": Entry(
        pz.ChangePoint(),
        lambda seed: (pz.ChangePoint().simulate(120, means=[0, 1.5], seed=seed).y,),
        ("count_probs", "change_probs", "changes"),
        _BAD_SERIES,
        {"draws": 500, "chains": 2},
    ),
    "select": Entry(
        pz.VariableSelection(),
        lambda seed: tuple(pz.VariableSelection().simulate(coefficients=[1, 0.2, 0, 0], seed=seed)),
        ("size_probs", "inclusion_probs", "best_model"),
        _BAD_REGRESSIONS,
        {"draws": 500, "chains": 2},
    ),
    "segment": Entry(
        pz.Segmentation(),
        lambda seed: (pz.Segmentation(transition=[[0.96, 0.04], [0.04, 0.96]]).simulate(250, seed=seed).y,),
        ("mean", "variance", "state_probs", "segments", "log_likelihood"),
        _BAD_SERIES,
        {"draws": 500, "chains": 2},
    ),
    "chip": Entry(
        pz.BoundRegions(),
        lambda seed: pz.BoundRegions().simulate(250, regions=2, seed=seed)[:3],
        ("probe_probs", "window_probs", "regions"),
        _BAD_GROUPS,
        {"draws": 500, "chains": 2},
    ),
    "poptest": Entry(
        pz.PopulationTest(),
        lambda seed: pz.PopulationTest().simulate(400, seed=seed)[:2],
        ("scores", "q_values"),
        _BAD_GROUPS,
        None,
    ),
    "kriging": Entry(
        pz.Kriging("matern"),
        lambda seed: tuple(pz.Kriging().simulate(seed=seed)),
        ("lengths", "scale", "nugget", "log_likelihood"),
        _BAD_REGRESSIONS,
        {"draws": 600, "chains": 2, "warmup": 100},
    ),
    "subagging": Entry(
        pz.SubaggedGP("exponential", subsamples=4),
        lambda seed: tuple(pz.SubaggedGP().simulate(400, 2, seed=seed)),
        ("coefficients", "standard_errors", "frequencies"),
        _BAD_REGRESSIONS,
        None,
    ),
    "binary-gp": Entry(
        pz.BinaryGP(),
        _replicated_series,
        ("slopes", "ar_coefficients"),
        _BAD_REGRESSIONS,
        {"draws": 800, "chains": 2},
    ),
    "calibrate": Entry(
        pz.L2Calibration(starts=2),
        _replicated_calibration,
        ("theta", "theta_se", "distance"),
        _BAD_REGRESSIONS,
        None,
    ),
    "local-gp": Entry(
        pz.LocalGP(20, correlation="matern", candidates=100),
        lambda seed: tuple(pz.LocalGP().simulate(300, noise=0.05, seed=seed)),
        ("lengths", "nugget", "loo_rmse"),
        _BAD_REGRESSIONS,
        None,
    ),
    "mrfa": Entry(
        pz.MRFA(),
        lambda seed: tuple(pz.MRFA().simulate(400, 4, noise=0.2, seed=seed)),
        ("penalty", "scale", "path"),
        _BAD_REGRESSIONS,
        None,
    ),
}

METHODS = [(name, m) for name, entry in ZOO.items() for m in ("fit", "sample")[: 1 + bool(entry.sampling)]]


def run(name, method, data_seed=0, seed=0, **how):
    options = ZOO[name].sampling if method == "sample" else {}
    return getattr(ZOO[name].model, method)(*ZOO[name].simulate(data_seed), seed=seed, **options, **how)


result_of = cache(run)  # one result serves every test in the process


def _named_traces():
    times = pd.date_range("2024-01-01", periods=30, freq="s", tz="Europe/Paris", name="time")
    first, second = pz.HMM().simulate([30, 30], means=[0, 6], transition=[[0.8, 0.2], [0.2, 0.8]]).y
    first[3] = np.nan
    return {"µ": pd.Series(first, times, name="force"), "b": pd.Series(second, times, name="force")}


def _probe_day():
    traces, dt = _probe_traces(0, duration=0.4)
    traces[1, 50] = 1000
    return {"µ": traces[0], "b": traces[1], "flat": np.ones(120)}, dt


def _split(table):
    return table.iloc[:, :3], table.iloc[:, 3:]


def _one_peak():
    return _split(pz.datasets.tiling()[950:1020])


def _summarised_segmentation():
    fit = pz.Segmentation(pooled=False).fit(pz.datasets.tumour()[:750:10])
    fit.summary()  # its standard errors are then saved
    return fit


def _small_regression():
    fields = pz.datasets.harvest()[:20]
    return fields[["rain", "sun", "nitrogen"]], fields["yield"]


def _small_series():
    runs = pz.datasets.adhesion()[:16]
    return runs[["contact", "wait"]], runs[["y1", "y2", "y3"]]


def _small_calibration():
    trials, runs = pz.datasets.assays()
    runs = runs[:400:4]
    simulated = runs[["contact"]], runs[["affinity", "rate"]], runs["bound"]
    return pz.L2Calibration().fit(trials[["contact"]][:30], trials["bound"][:30], *simulated)


# The small results that tests/saved keeps, by kind.
SAVED = {
    "hmm.fit": lambda: pz.HMM("auto").fit(_named_traces()),
    "hmm.posterior": lambda: pz.HMM(initial="estimated").sample(_named_traces(), draws=20, chains=2),
    "kinetics.fit": lambda: pz.BondKinetics(unbound_probability="tune").fit(*_probe_day()),
    "kinetics.posterior": lambda: pz.BondKinetics("independent").sample(*_probe_day(), draws=20, chains=2),
    "switching-ar.fit": lambda: pz.SwitchingAR(order=(0, 1)).fit(_named_traces()),
    "switching-ar.posterior": lambda: pz.SwitchingAR().sample(_named_traces(), draws=20, chains=2),
    "changepoint.fit": lambda: pz.ChangePoint().fit(pz.datasets.river()[50:150]),
    "changepoint.posterior": lambda: pz.ChangePoint().sample(pz.datasets.river()[50:150], draws=20, chains=2),
    "select.fit": lambda: pz.VariableSelection().fit(*_small_regression()),
    "select.posterior": lambda: pz.VariableSelection().sample(*_small_regression(), draws=20, chains=2),
    "segment.fit": _summarised_segmentation,
    "segment.posterior": lambda: pz.Segmentation(centers=[0, 6]).sample(_named_traces(), draws=20, chains=2),
    "chip.fit": lambda: pz.BoundRegions().fit(*_one_peak(), draws=20, chains=2),
    "chip.posterior": lambda: pz.BoundRegions(variances="region").sample(*_one_peak(), draws=20, chains=2),
    "poptest.fit": lambda: pz.PopulationTest().fit(*_split(pz.datasets.genes()[::10])),
    "kriging.fit": lambda: pz.Kriging().fit(*_small_regression()),
    "kriging.posterior": lambda: pz.Kriging("cubic-spline", "linear", nugget="estimate").sample(
        *_small_regression(), draws=20, chains=2
    ),
    "subagging.fit": lambda: pz.SubaggedGP(blocks=2, block_inputs=["fan", "load"], subsamples=3).fit(
        pz.datasets.hall().iloc[:60, :3], pz.datasets.hall()["temperature"][:60]
    ),
    "binary-gp.fit": lambda: pz.BinaryGP(1, 1, orthogonal=True).fit(*_small_series()),
    "binary-gp.posterior": lambda: pz.BinaryGP(1, 1).sample(*_small_series(), draws=20, chains=2),
    "calibrate.fit": _small_calibration,
    "local-gp.fit": lambda: pz.LocalGP(8, "max-distance", lengths=[100, 50, 20]).fit(*_small_regression()),
    "mrfa.fit": lambda: pz.MRFA("cv", max_level=2).fit(
        pz.datasets.hall().iloc[:100, :3], pz.datasets.hall()["temperature"][:100]
    ),
    "samc.posterior": lambda: pz.inference.run_pop_samc(
        lambda x: -x @ x, [0, 0], evaluations=16_000, draws=20, chains=1
    ),
}


def assert_same(left, right):
    """Exact equality of results and of all that they hold."""
    assert type(left) is type(right)
    if isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right)
    elif hasattr(left, "_asdict"):
        assert_same(left._asdict(), right._asdict())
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


def assert_agree(result, reference):
    """Estimates within a twentieth of their errors, and posterior means within their Monte Carlo errors.

    `reference` is another result, or its summary.
    """
    left, right = result.summary(), reference if isinstance(reference, pd.DataFrame) else reference.summary()
    assert result.converged
    assert list(left.index) == list(right.index)
    assert set(left.dtypes) == {np.dtype(float)}
    value, sd = right.columns[:2]
    errors = 4.5 * np.sqrt(1 / left["ess"] + 1 / right["ess"]) if "ess" in right else 0.05
    assert ((left[value] - right[value]).abs() <= errors * right[sd].abs() + 1e-9).all()
    assert ((left[sd] - right[sd]).abs() <= 2 * errors * right[sd].abs() + 1e-9).all()


def assert_resumes(call, unbroken, path, monkeypatch):
    """Stop `call` twice as Ctrl-C would. Its third run must finish the rest, and a fourth compute nothing."""
    add, steps = checkpoints._Journal.add, []

    def add_or_stop(journal, *step):
        add(journal, *step)
        steps.append(journal._read)
        if len(steps) in (2, 7):
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoints._Journal, "add", add_or_stop)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=path)
    for _ in range(2):
        assert_same(call(checkpoint=path), unbroken)
    assert steps == list(range(1, len(steps) + 1))
