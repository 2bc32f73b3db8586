"""The file of a checkpoint. The contract test resumes each model from one."""

import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import probzoo as pz
from probzoo.cli.app import run
from probzoo.core.running import checkpoints
from probzoo.core.running.checkpoints import checkpointed, resuming
from probzoo.datasets import _path_of
from tests.zoo import assert_resumes, assert_same

Y = pz.HMM().simulate(200).y
# It saves every step, and sends itself a signal inside the fifth transaction, where `_packed` is called for
# the tenth time. It hears Ctrl-C even as a background job, which a shell starts deaf to it.
MAIN = """
import itertools, signal, sys
from probzoo.cli import main
from probzoo.core.running import checkpoints
checkpoints._LEAST_SECONDS, checkpoints._SHARE_OF_TIME = 0, float("inf")
stop, packed, calls = int(sys.argv.pop(1)), checkpoints._packed, itertools.count(1)
checkpoints._packed = lambda arrays: signal.raise_signal(stop) if next(calls) == 10 else packed(arrays)
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""


def sample(path, y=Y, model=None, **options):
    return (model or pz.HMM()).sample(
        y, **{"draws": 300, "chains": 2, "warmup": 50, **options}, checkpoint=path
    )


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_command_resumes_to_the_same_draws(stop, tmp_path):
    path, out = tmp_path / "run.checkpoint", tmp_path / "out"
    np.savetxt(data := tmp_path / "trace.txt", Y)
    command = ["hmm", str(data), "--sample", "--draws", "300", "--chains", "2", "--out", str(out)]
    command += ["--warmup", "50"]
    assert run(command) == 0
    earlier = {file.name: file.read_bytes() for file in out.iterdir()}
    unbroken = pz.load(out / "fit.nc")

    command += ["--checkpoint", str(path)]
    process = subprocess.run([sys.executable, "-c", MAIN, str(int(stop)), *command], capture_output=True)
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    assert {file.name: file.read_bytes() for file in out.iterdir()} == earlier
    with closing(sqlite3.connect(path)) as file:
        assert 2 < file.execute("SELECT count(*) FROM steps").fetchone()[0] < 300 / 25
    (out / "fit.nc").unlink()
    assert run(command) == 0
    assert_same(pz.load(out / "fit.nc"), unbroken)


@pytest.mark.parametrize(
    "call",
    [
        lambda **run: pz.ChangePoint("pop-samc").fit(pz.ChangePoint().simulate(100).y, **run),
        lambda **run: pz.VariableSelection("pop-samc").fit(*pz.VariableSelection().simulate(), **run),
        lambda **run: pz.inference.run_pop_samc(lambda x: -x @ x, [0, 0], evaluations=400_000, **run),
    ],
    ids=["changepoint", "select", "own target"],
)
def test_walkers_resume(call, tmp_path, monkeypatch):
    assert_resumes(call, call(), tmp_path / "run.checkpoint", monkeypatch)


def test_another_run_is_refused_and_the_file_kept(tmp_path):
    sample(path := tmp_path / "run.checkpoint")
    content, moved = path.read_bytes(), Y + (np.arange(200) == 150)
    for other in ({"y": moved}, {"seed": 1}, {"draws": 301}, {"model": pz.HMM(3)}, {"precision": "float32"}):
        with pytest.raises(pz.InputError, match="other data, settings or seed"):
            sample(path, **other)
    assert path.read_bytes() == content


def test_foreign_and_damaged_files_are_refused_and_kept(tmp_path):
    sample(path := tmp_path / "run.checkpoint").save(tmp_path / "fit.nc")
    whole = path.read_bytes()
    at = whole.rindex(b"NUMPY") + 140
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    for content in (
        b"a,b\n1,2\n",
        b"x",
        (tmp_path / "fit.nc").read_bytes(),
        whole[: len(whole) // 2],
        flipped,
    ):
        path.write_bytes(content)
        with pytest.raises(pz.InputError, match="not a checkpoint of probzoo's, or it is damaged"):
            sample(path)
        assert path.read_bytes() == content


def test_bad_paths_are_refused_before_any_work(tmp_path):
    for path in (tmp_path, tmp_path / "absent" / "run.checkpoint"):
        with pytest.raises(pz.InputError, match="Cannot write the checkpoint"):
            sample(path, y=None)
    with pytest.raises(pz.InputError, match="checkpoint must be the path"):
        sample(True)
    with pytest.raises(pz.InputError, match="y must be a sequence"):
        sample(tmp_path / "run.checkpoint", y=None)
    assert not list(tmp_path.iterdir())


def test_two_runs_cannot_share_a_file(tmp_path):
    with resuming(tmp_path / "run.checkpoint"), pytest.raises(pz.InputError, match="another run is using it"):
        sample(tmp_path / "run.checkpoint")


def test_a_full_disk_keeps_the_steps_so_far(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_SHARE_OF_TIME", np.inf)
    computed = []

    def steps():
        with resuming(tmp_path / "run.checkpoint"):
            return [
                checkpointed(lambda n=n: computed.append(n) or [np.full(2000, n)])[0][0] for n in range(20)
            ]

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, limits[1]))
    try:
        with pytest.raises(pz.InputError, match="Cannot write the checkpoint"):
            steps()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert 3 < (failed := computed[-1]) < 19
    computed.clear()
    assert steps() == list(range(20))
    assert computed == list(range(failed, 20))


def test_a_fit_without_a_sampler_takes_no_checkpoint(tmp_path, capsys):
    assert run(["kriging", str(_path_of("methane")), "--checkpoint", str(tmp_path / "run.checkpoint")]) == 2
    assert "--checkpoint has no effect without --sample" in capsys.readouterr().err
