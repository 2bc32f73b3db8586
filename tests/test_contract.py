"""What every model must do."""

import copy
import dataclasses
import multiprocessing
import subprocess
import sys
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray
from matplotlib.figure import Figure
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import probzoo as pz
from experiments.zoo.stopwatch import compilations
from probzoo.cli.app import app
from tests.zoo import METHODS, ZOO, assert_agree, assert_resumes, assert_same, result_of, run

every_model = pytest.mark.parametrize("name", ZOO)
every_result = pytest.mark.parametrize(("name", "method"), METHODS)
every_posterior = pytest.mark.parametrize("name", [name for name, method in METHODS if method == "sample"])
EMULATORS = ("kriging", "subagging", "binary-gp", "local-gp", "mrfa")
TOO_MANY_ROWS = {
    **dict.fromkeys(ZOO, 100_000_001),
    ("hmm", "sample"): 10_000_001,
    "kinetics": 30_000_001,
    "switching-ar": 13_333_334,
    ("switching-ar", "sample"): 1_666_667,
    "changepoint": 2_000_001,
    "segment": 16_000_001,
    "chip": 10_000_001,
    "poptest": 10_000_001,
    "kriging": 5001,
    "calibrate": 100_001,
}


@pytest.fixture(scope="session")
def other_process():
    """One that has fitted nothing."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        yield process


def test_every_model_and_command_is_under_contract():
    models = {type(entry.model).__name__ for entry in ZOO.values()}
    assert models == {name for name in pz.__all__ if hasattr(getattr(pz, name), "numpyro_model")}
    assert set(ZOO) == set(app.commands) - {"demo", "predict"}


@every_model
def test_simulation_follows_its_seed(name):
    first, again, other = (ZOO[name].simulate(seed)[0] for seed in (1, 1, 2))
    np.testing.assert_array_equal(list(first), list(again))
    assert not np.array_equal(list(first), list(other))


@every_model
def test_fit_has_what_was_promised(name):
    fit = result_of(name, "fit")
    for attribute in ZOO[name].promised:
        value = getattr(fit, attribute)
        assert isinstance(value, np.ndarray | pd.DataFrame | int | float), attribute
        assert np.isfinite(np.asarray(value, float)).all(), attribute


@every_result
@pytest.mark.interface
def test_result_reports_and_plots(name, method):
    result = result_of(name, method)
    assert result.converged is True
    wide, narrow = result.summary(), result.summary(level=0.5)
    assert np.isfinite(wide.to_numpy()).all()
    for end, sign, bound in (("lower", 1, 0), ("upper", -1, 1)):
        # Quantiles of a count tie, and so do intervals that are cut off at a share's bounds. No others may.
        may_tie = (wide.index == "count") | ((wide.index == "null_share") & (wide[end] == bound))
        margin = sign * (narrow[end] - wide[end])
        assert ((margin > 0) | ((margin == 0) & may_tie)).all()
    assert not result.table().isna().any(axis=None)
    figure = result.plot()
    assert isinstance(figure, Figure)
    figure.canvas.draw()
    assert np.asarray(figure.canvas.buffer_rgba())[..., :3].std() > 10


@every_result
@pytest.mark.interface
def test_same_seed_gives_same_result(name, method):
    with ThreadPoolExecutor(2) as executor:
        assert_same(result_of(name, method), run(name, method, device="cpu", executor=executor))


@pytest.mark.parametrize(("name", "method"), [pair for pair in METHODS if pair[0] in EMULATORS])
def test_an_executor_gives_the_same_predictions(name, method):
    result, X = result_of(name, method), ZOO[name].simulate(0)[0]
    X = X[np.arange(520) % len(X)]
    with ThreadPoolExecutor(2) as executor:
        assert_same(result.predict(X, device="cpu", executor=executor).table(), result.predict(X).table())


@every_result
def test_float32_agrees_or_is_refused(name, method):
    if name in ("hmm", "switching-ar", "poptest") or (name, method) == ("kinetics", "fit"):
        assert_agree(run(name, method, precision="float32"), result_of(name, method))
    else:
        with pytest.raises(pz.InputError, match="cannot be trusted in float32"):
            run(name, method, precision="float32")


@every_posterior
def test_a_stopped_run_resumes_to_the_same_draws(name, tmp_path, monkeypatch):
    call, path = partial(run, name, "sample"), tmp_path / "run.checkpoint"
    if name in ("changepoint", "select"):  # exact draws take no steps, and so leave no file
        assert_same(call(checkpoint=path), result_of(name, "sample"))
        assert not path.exists()
    else:
        assert_resumes(call, result_of(name, "sample"), path, monkeypatch)


@every_result
def test_data_past_the_limit_are_refused_before_they_are_copied(name, method):
    call, arguments = getattr(ZOO[name].model, method), ZOO[name].simulate(0)
    rows = TOO_MANY_ROWS.get((name, method), TOO_MANY_ROWS[name])
    if name in ("kinetics", "switching-ar"):
        huge = [np.broadcast_to(0.0, rows), *arguments[1:]]
    else:
        huge = [np.broadcast_to(own[0], (rows, *own.shape[1:])) for own in arguments]
    tracemalloc.start()
    try:
        with pytest.raises(pz.InputError, match=r"limit|too many|takes up to"):
            call(*huge)
        assert tracemalloc.get_traced_memory()[1] < 4 * rows + 200_000 * (name == "kriging")
    finally:
        tracemalloc.stop()


@every_posterior
def test_other_seed_gives_other_draws(name):
    first, other = result_of(name, "sample").draws, run(name, "sample", seed=1).draws
    assert all(not np.array_equal(first[key], other[key]) for key in first)


@every_result
@pytest.mark.interface
def test_second_run_of_the_same_shape_compiles_nothing(name, method):
    result_of(name, method).summary(), result_of(name, method).table()
    with compilations() as seen:
        result = run(name, method, data_seed=5, seed=5)
        result.summary(), result.table()
        assert not seen
        jax.jit(lambda x: x + 1)(1.0)
        assert seen, "the listener must be able to hear a compilation"


@every_result
@pytest.mark.interface
def test_saved_result_opens_whole_in_another_process(name, method, tmp_path, other_process):
    result = result_of(name, method)
    result.save(tmp_path / "first.nc")
    script = "import probzoo as pz; r = pz.load(first); r.plot().clear(); r.save(second)"
    other_process.submit(exec, script, {key: tmp_path / f"{key}.nc" for key in ("first", "second")}).result()
    assert_same(result, pz.load(tmp_path / "second.nc"))
    with xarray.open_datatree(tmp_path / "first.nc", engine="h5netcdf") as tree:
        assert tree.attrs["probzoo_format"] == 1


@pytest.mark.interface
@pytest.mark.parametrize("how", ["jit", pytest.param("eager", marks=pytest.mark.slow)])
@every_model
def test_numpyro_function_is_a_generative_model(how, name):
    """Without `jit`, each operation is compiled on its own, which takes far longer."""
    compiled = jax.jit if how == "jit" else lambda function: function
    model, arguments = ZOO[name].model.numpyro_model, ZOO[name].simulate(0)
    shapes = {}

    def draw_latent():
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(*arguments)
        samples = {key: site for key, site in sites.items() if site["type"] == "sample"}
        shapes.update({key: np.shape(site["value"]) for key, site in samples.items()})
        return {key: site["value"] for key, site in samples.items() if not site["is_observed"]}

    latent = compiled(draw_latent)()
    observed = set(shapes) - set(latent)
    assert latent
    assert observed
    value, gradient = jax.jit(jax.value_and_grad(lambda at: log_density(model, arguments, {}, at)[0]))(latent)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient)))
    predictive = Predictive(handlers.uncondition(model), num_samples=2)
    drawn = compiled(lambda key: predictive(key, *arguments))(jax.random.key(0))
    for key in observed:
        assert drawn[key].shape == (2, *shapes[key])
        assert not np.allclose(drawn[key][0], drawn[key][1])


@every_result
def test_bad_input_is_refused(name, method):
    call = getattr(ZOO[name].model, method)
    for arguments in ZOO[name].bad_arguments:
        with pytest.raises(pz.InputError):
            call(*arguments)
    with pytest.raises(ValueError, match="seed"):
        call(*ZOO[name].simulate(0), seed=-1)


@every_model
def test_model_is_immutable_and_data_are_copied(name):
    model, arguments = ZOO[name].model, ZOO[name].simulate(0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(model, dataclasses.fields(model)[0].name, None)
    before = copy.deepcopy(arguments)
    fit = model.fit(*arguments)
    for argument, original in zip(arguments, before, strict=True):
        np.testing.assert_equal(argument.tolist(), original.tolist())
        for array in argument if argument.dtype == object else [argument]:  # several series, or one array
            array[...] = 0
    assert_same(fit, result_of(name, "fit"))


def test_global_settings_are_left_alone():
    script = """
import os, sys, jax, numpy as np
def settings():
    return dict(jax.config.values), dict(os.environ), np.geterr(), np.random.get_state()[1].tolist()
before = settings()
from tests.zoo import ZOO
for name, entry in ZOO.items():
    fit = entry.model.fit(*entry.simulate(0))
    fit.summary(), fit.table()
    assert not {"arviz", "matplotlib"} & set(sys.modules), f"{name} made a slow import before it was needed"
    assert before == settings(), name
    assert jax.numpy.ones(1).dtype == "float32", name
"""
    command = [sys.executable, "-c", script]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert finished.returncode == 0, finished.stderr


@every_posterior
def test_too_many_draws_are_refused(name):
    with pytest.raises(pz.InputError, match="draws=100,000,000 on 3 chains would keep over"):
        ZOO[name].model.sample(*ZOO[name].simulate(0), draws=10**8, chains=3)


@every_posterior
@pytest.mark.interface
def test_arviz_accepts_the_posterior(name):
    import arviz as az

    posterior = result_of(name, "sample")
    exported, ours = posterior.to_arviz(), posterior.summary()
    theirs = az.summary(exported, round_to="none")
    assert sorted(theirs.index) == sorted(ours.index)
    np.testing.assert_allclose(theirs.loc[ours.index, ["mean", "sd"]].astype(float), ours[["mean", "sd"]])
    # ArviZ splits the chains, so its effective size is another estimate of ours. With a window of three
    # autocorrelation times, the relative error of one is sqrt(12 / size) (Madras and Sokal, 1988).
    error = np.sqrt(12 / ours["ess"].clip(lower=100))
    assert (np.abs(theirs.loc[ours.index, "ess_bulk"].astype(float) / ours["ess"] - 1) < error).all()
    assert az.plot_trace(exported) is not None
    # LOO's weights have a mean, and so k < 1, except beside the edge of a segment: there one point decides
    # which segment it is in. So the two neighbours of each edge are excused, up to a twentieth of the points.
    shapes = az.loo(exported, pointwise=True).pareto_k.values
    edges = {"changepoint": 1, "segment": 1, "chip": 2}.get(name, 0) * np.mean(
        posterior.draws.get("count", 0)
    )
    assert np.count_nonzero(~(shapes < 1)) <= min(2 * edges, len(shapes) / 20)
