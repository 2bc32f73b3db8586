import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import probzoo as pz
from probzoo.cli.app import run
from probzoo.core.running import options
from probzoo.core.running.scope import current, on_cpu

Y = pz.HMM().simulate(200).y

JOBS_ON_THREE_DEVICES = """
import jax
jax.config.update("jax_num_cpu_devices", 3)
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.options import running

listed = ["cpu:1", jax.devices()[2]]
for device, wanted in (("cpu:2", [2, 2, 2, 2]), (None, [0, 1, 2, 0]), (listed, [1, 2, 1, 2])):
    with running(device, "float64", None):
        outcomes = map_jobs(jax.jit(abs), [-1.0, -2.0, -3.0, -4.0])
    assert [own.device.id for own in outcomes] == wanted, outcomes
    assert [(own.item(), own.dtype) for own in outcomes] == [(n, "float64") for n in (1, 2, 3, 4)]
"""
MODELS_ON_THREE_DEVICES = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
import probzoo as pz
from probzoo.inference import chains
from probzoo.engines.gp import likelihood, predictors
from tests.zoo import assert_same

used = {}

def watch(module, name):
    compiled = getattr(module, name)
    def watched(*arguments):
        outcome = compiled(*arguments)
        used.setdefault(name, set()).update(d.id for d in jax.tree.leaves(outcome)[0].devices())
        return outcome
    setattr(module, name, watched)

watch(chains, "_run_block"), watch(likelihood, "_scores"), watch(predictors, "marginals_at")
X, y = pz.Kriging().simulate(100, noise=0.1)

def work(device):
    used.clear()
    posterior = pz.HMM(restarts=1).sample(pz.HMM().simulate(200).y, draws=200, warmup=50, device=device)
    fit = pz.Kriging("matern").fit(X, y, device=device)
    return posterior, fit, fit.predict(np.tile(X, (16, 1)), device=device).table()

on_one = work("cpu:2")
assert list(used.values()) == [{2}] * 3, used
for device, wanted in ((None, {0, 1, 2}), (["cpu:1", jax.devices()[2]], {1, 2})):
    for left, right in zip(work(device), on_one):
        assert_same(left, right)
    assert list(used.values()) == [wanted] * 3, used
"""


@pytest.mark.interface
@pytest.mark.parametrize(
    "script",
    [JOBS_ON_THREE_DEVICES, pytest.param(MODELS_ON_THREE_DEVICES, marks=pytest.mark.slow)],
    ids=["jobs", "chains, restarts and predictions"],
)
def test_work_is_shared_among_devices(script):
    command, root = [sys.executable, "-c", script], Path(__file__).parents[3]
    finished = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.interface
@pytest.mark.skipif(jax.default_backend() != "cpu", reason="this machine has an accelerator")
@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("gpu", r"probzoo\[cuda\]"),
        ("TPU:0", r"probzoo\[tpu\]"),
        ("abacus", "Use cpu, gpu or tpu"),
        ("cpu:99", "The last one is cpu:"),
        (0, "device must be like"),
        ([], "device must be like"),
    ],
)
def test_absent_devices_are_refused(device, message):
    with pytest.raises(pz.InputError, match=message):
        pz.HMM().fit(Y, device=device)


@pytest.mark.interface
def test_float64_keeps_off_a_tpu(monkeypatch):
    tpus = (SimpleNamespace(platform="tpu"),)
    monkeypatch.setattr(options, "default_devices", lambda: tpus)
    monkeypatch.setattr(options, "_named", lambda _: tpus)
    with options.running(None, "float64", None):
        assert current().devices[0].platform == "cpu"
    with pytest.raises(pz.InputError, match="Set precision to 'float32'"):
        pz.HMM().fit(Y, device="tpu")
    with pytest.raises(pz.InputError, match="Use the device 'cpu'"):
        pz.ChangePoint().fit(Y, device="tpu")


@pytest.mark.parametrize("method", ["fit", pytest.param("sample", marks=pytest.mark.slow)])
def test_the_accelerators_recursions_give_the_same_answers(method, replace_everywhere):
    y = pz.HMM().simulate(40_000, means=[0, 0.5], transition=[[0.999, 0.001], [0.002, 0.998]]).y

    def answers():
        if method == "fit":
            return (fit := pz.HMM(restarts=1).fit(y)).log_likelihood, fit.path
        posterior = pz.HMM(restarts=1).sample(y, draws=200, chains=2, warmup=25)
        return posterior.fit.log_likelihood, posterior.fit.path, posterior.draws["means"]

    plain, asked = answers(), []
    replace_everywhere(on_cpu, lambda: asked.append(True) or False)
    jax.clear_caches()
    try:
        parallel = answers()
    finally:
        jax.clear_caches()
    assert asked
    for left, right in zip(parallel, plain, strict=True):
        np.testing.assert_allclose(left, right, rtol=1e-9, atol=1e-9)  # the same sums, in another order


@pytest.mark.interface
def test_commands_take_a_device_and_a_precision(tmp_path, capsys):
    np.savetxt(data := tmp_path / "trace.txt", Y)
    command = ["hmm", str(data)]
    assert run(command) == 0
    usual = capsys.readouterr().out
    assert run([*command, "--device", "cpu", "--precision", "float32"]) == 0
    assert capsys.readouterr().out == usual
    for flag, message in (("--device", "no device of the kind 'half'"), ("--precision", "precision must be")):
        assert run([*command, flag, "half"]) == 2
        assert message in capsys.readouterr().err
