import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import probzoo as pz

METHANE, ADHESION = pz.datasets.methane(), pz.datasets.adhesion()[:30]
TRIALS, RUNS = pz.datasets.assays()


def estimates():
    rows = json.loads(Path("run/summary.json").read_text())["parameters"]
    return [row.get("estimate", row.get("mean")) for row in rows]


def printed(outcome):
    assert outcome[::2] == (0, "")
    return pd.read_csv(io.StringIO(outcome[1]))


def test_kriging_predicts_and_draws_by_name(command):
    METHANE.to_csv("runs.csv", index=False)
    METHANE.iloc[:4, ::-1].to_csv("new.csv", index=False)
    code, out, _ = command("kriging runs.csv --correlation matern --nugget 0.01 --method reml --out run")
    fit = pz.Kriging("matern", nugget=0.01, method="reml").fit(METHANE.iloc[:, :7], METHANE["y"])
    assert (code, "Nugget 0.01 (fixed)" in out) == (0, True)
    np.testing.assert_allclose(estimates(), fit.summary()["estimate"])
    np.testing.assert_allclose(
        printed(command("predict run/fit.nc new.csv"))["sd"], fit.predict(METHANE[:4]).sd
    )
    paths = printed(command("predict run/fit.nc new.csv --draws 3 --seed 2"))
    np.testing.assert_allclose(paths.iloc[:, 1:].T, fit.paths(METHANE[:4], 3, seed=2))
    assert "--times is for a binary GP" in command("predict run/fit.nc new.csv --times 2")[2]
    assert (
        "2 chains of 20 draws"
        in command("kriging runs.csv --correlation matern --sample --draws 20 --chains 2")[1]
    )


def test_subagging_takes_block_inputs_by_name(command):
    hall = pz.datasets.hall()[:200]
    hall.to_csv("hall.csv", index=False)
    options = "--correlation matern --blocks 2 --block-input fan --block-input aisle --subsamples 3"
    assert command(f"subagging hall.csv --response temperature {options} --out run")[0] == 0
    fit = pz.SubaggedGP("matern", blocks=2, block_inputs=[0, 3], subsamples=3).fit(
        hall.iloc[:, :5], hall["temperature"]
    )
    np.testing.assert_allclose(estimates(), fit.summary()["estimate"])
    assert "--draws is for kriging" in command("predict run/fit.nc hall.csv --draws 2")[2]


@pytest.mark.interface
def test_binary_gp_orders_its_times_and_takes_a_history(command):
    X, Y = ADHESION.iloc[:, :3], ADHESION.iloc[:, 3:]
    pd.concat([Y[sorted(Y)].map(["No", "Yes"].__getitem__), X], axis=1).to_csv("runs.csv", index=False)
    code, out, _ = command("binary-gp runs.csv --out run")
    fit = pz.BinaryGP().fit(X, Y)
    assert (code, "p-value" in out) == (0, True)
    np.testing.assert_allclose(estimates(), fit.summary()["estimate"])
    for columns, history in ((15, Y), (6, Y.iloc[:, :3]), (3, None)):
        ADHESION.iloc[:, :columns].to_csv("new.csv", index=False)
        table = printed(command("predict run/fit.nc new.csv --times 12"))
        np.testing.assert_allclose(table["mean"], fit.predict(X, history, times=12).mean.ravel())
    assert table["time"][:2].tolist() == ["y1", "y2"]
    np.testing.assert_array_equal(
        printed(command("predict run/fit.nc new.csv --draws 2"))["draw_1"], fit.emulate(X, 2)[1].ravel()
    )
    ADHESION.drop(columns="y2").to_csv("gap.csv", index=False)
    assert "but not 'y2'" in command("predict run/fit.nc gap.csv")[2]
    ADHESION.assign(y3=np.arange(30)).to_csv("counts.csv", index=False)
    assert "row 4, column 'y3': '2' is no outcome" in command("binary-gp counts.csv")[2]


def test_calibrate_takes_runs_or_a_function(command):
    TRIALS.to_csv("lab.csv", index=False)
    RUNS.iloc[:, ::-1].to_csv("runs.csv", index=False)
    assert command("calibrate lab.csv runs.csv --response bound --bounds rate=0.2:1.2 --out run")[0] == 0
    simulated = RUNS[["contact"]], RUNS[["rate", "affinity"]], RUNS["bound"]
    fit = pz.L2Calibration().fit(
        TRIALS[["contact"]], TRIALS["bound"], *simulated, bounds={"rate": (0.2, 1.2)}
    )
    np.testing.assert_allclose(estimates(), fit.theta)

    Path("sim.py").write_text(
        "import numpy as np\ndef p(x, t): return -np.expm1(t[0] * np.expm1(-t[1] * x))\n"
    )
    line = "calibrate lab.csv --response bound --simulator sim.py:p --bounds affinity=0.5:3"
    assert command(f"{line} --bounds rate=0.1:2 --out run")[0] == 0
    saved = pz.load("run/fit.nc")
    assert (np.abs(saved.theta - [1.5, 0.6]) < 3.5 * saved.theta_se).all()
    for rest, message in (
        ("", "failed with IndexError"),
        ("--bounds rate=1", "must look like"),
        ("runs.csv", "Give either"),
        ("--exclude batch", "batch names no column"),
    ):
        code, _, err = command(f"{line} {rest}")
        assert (code, message in err) == (2, True)


def test_local_gp_takes_its_search_and_lengths(command):
    hall = pz.datasets.hall()[["fan", "load", "temperature"]][:150]
    hall.to_csv("hall.csv", index=False)
    options = "--size 10 --search max-distance --correlation matern --length 900 --length 80 --refit"
    assert command(f"local-gp hall.csv --response temperature {options} --out run")[0] == 0
    model = pz.LocalGP(10, "max-distance", correlation="matern", lengths=[900, 80], refit=True)
    expected = model.fit(hall.iloc[:, :2], hall["temperature"]).predict(hall).table()
    np.testing.assert_allclose(printed(command("predict run/fit.nc hall.csv")).iloc[:, 1:], expected)
    assert "search must be" in command("local-gp hall.csv --response temperature --search rays")[2]


def test_mrfa_names_its_effects_and_reads_yes_and_no(command):
    X, y = pz.MRFA(loss="logistic").simulate(1500, 4)
    runs = pd.DataFrame(X, columns=["a", "=b", "c", "d"]).assign(y=np.where(y, "yes", "no"))
    runs.to_csv("runs.csv", index=False)
    code, out, _ = command("mrfa runs.csv --max-order 1 --out run")
    assert (code, "Active: a, =b, c\nEffects are on the log-odds" in out) == (0, True)
    fit = pz.MRFA(max_order=1).fit(runs.iloc[:, :4], runs["y"])
    np.testing.assert_allclose(printed(command("predict run/fit.nc runs.csv"))["mean"], fit.predict(X).mean)
    effects = json.loads(Path("run/summary.json").read_text())["effects"]
    assert [own["inputs"] for own in effects] == [list(own) for own in fit.effects["inputs"]]
