import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import probzoo as pz
from probzoo.cli.text import with_interval

Y = pz.HMM().simulate(200, means=[-20, -16]).y


@pytest.fixture
def command(command):
    pd.DataFrame({"time": np.arange(200) / 10, "force": Y}).to_csv("trace.csv", index=False)
    return command


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.mark.interface
def test_command_writes_what_python_gives(command):
    line = (
        "hmm trace.csv --column force --time time --states auto --memory-test --goodness-of-fit --out a/run"
    )
    code, out, err = command(line)
    assert (code, err) == (0, "")
    assert set(contents("a/run")) == {"summary.json", "table.csv", "plot.png", "fit.nc"}
    fit, summary = pz.HMM("auto").fit(Y), json.loads(Path("a/run/summary.json").read_text())
    assert summary["n_states"] == 2
    assert summary["means"] == fit.means.tolist() == pz.load("a/run/fit.nc").means.tolist()
    assert summary["memory_test"] == fit.memory_test()._asdict()
    assert [row["se"] for row in summary["parameters"]] == fit.summary()["se"].tolist()
    assert [row["bic"] for row in summary["scores"]] == fit.scores["bic"].tolist()
    assert f"Log-likelihood {fit.log_likelihood:.2f}, converged" in out
    table = pd.read_csv("a/run/table.csv")
    assert list(table) == ["time", "force", "state", "state_mean", "prob_0", "prob_1"]
    np.testing.assert_allclose(table.iloc[:, 1:], fit.table())
    assert imread("a/run/plot.png")[..., :3].std() > 0.05


@pytest.mark.interface
@pytest.mark.parametrize("options", ["", "--sample --draws 300 --chains 2 --warmup 100"])
def test_predict_applies_the_saved_result(options, command):
    assert command(f"hmm trace.csv --column force --out run {options}")[::2] == (0, "")
    assert hasattr(pz.load("run/fit.nc"), "to_arviz") == bool(options)
    code, out, _ = command("predict run/fit.nc trace.csv")
    assert code == 0
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), pd.read_csv("run/table.csv"))
    for target, written in (("run", "run/predictions.csv"), ("new.csv", "new.csv")):
        command(f"predict run/fit.nc trace.csv --out {target}")
        assert Path(written).read_text() == out


def test_settings_reach_the_model_and_warnings_reach_standard_error(command):
    settings = "--states 3 --max-states 4 --criterion aic --penalty lasso --fuse scale --initial estimated"
    code, out, err = command(
        f"hmm trace.csv --column 2 {settings} --restarts 2 --max-iter 1 --tol 0.5 --out run"
    )
    assert code == 0
    assert "NOT converged" in out
    assert err.startswith("warning: EM had not converged")
    expected = {"criterion": "aic", "penalty": "lasso", "fuse": "scale", "initial": "estimated"}
    assert pz.load("run/fit.nc").model == pz.HMM(3, 4, **expected, restarts=2, max_iter=1, tol=0.5)


def test_bad_input_exits_2_with_one_line_and_keeps_earlier_output(command):
    command("hmm trace.csv --column force --out run")
    before = contents("run")
    Path("flat.csv").write_text("A title\n\ny\n" + "1\n" * 9)
    for line, message in {
        "hmm trace.csv --out run": "several numeric columns",
        "hmm absent.csv --out run": "no such file",
        "hmm run --out run": "is a directory",
        "hmm flat.csv --out run": "constant",
        "hmm trace.csv --column force --states two --out run": "states",
        "hmm trace.csv --column force --draws 5 --out run": "without --sample",
        "hmm trace.csv --column force --seed x": "--seed",
        "hmm trace.csv --column force --encoding x": "not a known encoding",
        "hmm trace.csv --column force --delimiter ab": "--delimiter",
        "hmm trace.csv --column force --out trace.csv/run": "not a folder",
        "hmm run/table.csv --column force --out run": "would replace the input",
        "predict trace.csv trace.csv": "not a fit",
        "predict run/fit.nc trace.csv --out trace.csv": "would replace the input",
        "demo other": "other",
        "other": "No such command",
    }.items():
        code, out, err = command(line)
        assert (code, out, err.count("\n")) == (2, "", 1), line
        assert message in err
    assert contents("run") == before


@pytest.mark.parametrize(
    ("row", "text"),
    [
        ((1.23456, 1.1, 1.4), "1.23 (1.10 to 1.40)"),
        ((1e8 + 0.5, 1e8 + 0.25, 1e8 + 0.75), "100000000.50 (100000000.25 to 100000000.75)"),
        ((3.123e-9, 3e-9, 3.3e-9), "3.12e-09 (3.00e-09 to 3.30e-09)"),
    ],
)
def test_printed_digits_follow_the_interval(row, text):
    assert with_interval(*row) == text


@pytest.mark.interface
def test_installed_command_reads_standard_input_and_caches_its_code():
    script, text = Path(sys.executable).with_name("probzoo"), "\n".join(map(str, Y))
    own = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    finished = subprocess.run([script, "hmm", "-"], input=text, capture_output=True, text=True, env=own)
    assert (finished.returncode, finished.stderr) == (0, "")
    assert "2 states, 200 points" in finished.stdout
    assert any(Path(os.environ["XDG_CACHE_HOME"], "probzoo").glob("*smooth*"))


def test_demo_recovers_the_simulated_molecule(command):
    assert command("demo --out run")[::2] == (0, "")
    summary = pz.load("run/fit.nc").summary()
    truth = {"means": [10, 14, 19], "scales": [1, 1.6, 1.2], "dwell": [1 / 0.015, 1 / 0.04, 1 / 0.012]}
    for name, values in truth.items():
        rows = summary.filter(like=name, axis=0)
        assert (np.abs(rows["estimate"] - values) < 3.5 * rows["se"]).all()
