import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import probzoo as pz

DT = 1 / 1500


@pytest.fixture(scope="module")
def day():
    traces = pz.BondKinetics().simulate(2, 2, k_on=8, scales=(5, 2)).traces
    frame = pd.DataFrame({"time": np.arange(3000) * DT, "x1": traces[0], "x2": traces[1]})
    return frame, pz.BondKinetics().fit(traces, DT)


def write_tdms(path, frame):
    from nptdms import ChannelObject, TdmsWriter

    with TdmsWriter(path) as writer:
        writer.write_segment(
            [
                ChannelObject("day", name, frame[name].to_numpy(), {"wf_increment": DT})
                for name in ("x1", "x2")
            ]
        )


@pytest.mark.parametrize(
    "arguments",
    [
        "wide.csv",
        "a.csv b.csv",
        "long.csv --sequence cycle",
        f"bare.txt --dt {DT}",
        "unnamed.csv",
        "day.tdms",
        "extra.csv --column x1 --column x2 --time t_ms",
    ],
)
def test_every_layout_gives_the_same_rates(arguments, command, day):
    frame, fit = day
    frame.to_csv("wide.csv", index=False)
    frame[["time", "x1"]].to_csv("a.csv")  # with pandas' column of row numbers
    frame[["x2", "time"]].to_csv("b.csv", index=False, sep=";", decimal=",")
    frame.melt("time", var_name="cycle").to_csv("long.csv", index=False)
    frame.to_csv("unnamed.csv", index=False, header=False)
    frame.assign(t_ms=frame["time"] * 1000, piezo=np.sin(frame.index)).to_csv("extra.csv", index=False)
    np.savetxt("bare.txt", frame[["x1", "x2"]])
    write_tdms("day.tdms", frame)
    assert command(f"kinetics {arguments} --out run")[::2] == (0, "")
    summary = json.loads(Path("run/summary.json").read_text())
    assert [summary["k_on"], summary["k_off"]] == pytest.approx([fit.k_on, fit.k_off], rel=1e-6)
    np.testing.assert_allclose(pd.read_csv("run/events.csv")["start"], fit.events["start"])


def test_kinetics_options_reach_the_model(command, day):
    day[0].rename(columns={"x1": "=cmd()"}).to_csv("wide.csv", index=False)
    options = "--window 0.1 1.9 --noise independent --drift 2 --no-screen"
    options += " --lifetime-window 0 inf --unbound-probability 0.7"
    code, output, _ = command(f"kinetics wide.csv {options} --densities 20 5 --sample --draws 300 --out run")
    posterior, summary = pz.load("run/fit.nc"), json.loads(Path("run/summary.json").read_text())
    assert code == 0
    assert "posterior" in output
    assert posterior.fit.model == pz.BondKinetics(
        "independent", drift=2, screen=False, lifetime_window=(0, None), unbound_probability=0.7
    )
    assert summary["effective_on_rate"]["estimate"] == pytest.approx(posterior.draws["k_on"].mean() / 100)
    assert pd.read_csv("run/table.csv")["time"].agg(["min", "max"]).tolist() == pytest.approx([0.1, 1.9 - DT])
    assert "'=cmd()" in Path("run/screening.csv").read_text()
    assert command("predict run/fit.nc wide.csv --out new.csv")[0] == 0
    assert len(pd.read_csv("new.csv")) == 6000


def test_tdms_from_python_and_when_it_cannot_be_read(command, day, monkeypatch):
    frame, fit = day
    write_tdms("day.tdms", frame)
    assert pz.BondKinetics().fit(pz.read_traces(Path("day.tdms"))).k_off == pytest.approx(fit.k_off)
    content = Path("day.tdms").read_bytes()
    Path("cut.tdms").write_bytes(content[:-800])
    with pytest.warns(pz.ProbzooWarning, match="ends in the middle"):
        assert pz.read_traces("cut.tdms", columns="x2")["x2"].count() == 2900
    Path("junk.tdms").write_bytes(content[:28] + b"\xff" * 200)
    assert command("kinetics junk.tdms")[0] == 2
    monkeypatch.setitem(sys.modules, "nptdms", None)
    assert "probzoo[tdms]" in command("kinetics day.tdms")[2]


def test_doubtful_tables_get_a_message(command, day):
    day[0].melt("time", var_name="cycle").to_csv("long.csv", index=False)
    assert "separates traces with --sequence" in command("kinetics long.csv")[2]
    day[0].rename(columns={"x1": "position", "x2": "force"}).to_csv("two.csv", index=False)
    assert "each of 'position', 'force' was taken as a trace" in command("kinetics two.csv")[2]
    day[0].assign(time=day[0]["time"].mask(day[0].index == 5)).to_csv("gap.csv", index=False)
    assert "gap.csv, row 7, column 'time': " in command("kinetics gap.csv")[2]


def test_switching_ar_writes_effects_and_forecasts(command):
    assert command("demo switching-ar --out run")[::2] == (0, "")
    fit = pz.SwitchingAR().fit(pz.datasets.cells())
    np.testing.assert_allclose(pd.read_csv("run/subjects.csv")["effect"], fit.effects, atol=1e-9)
    np.testing.assert_allclose(pd.read_csv("run/forecast.csv")["upper"], fit.forecast().upper[:, 0])
    pz.datasets.cells()["c03"].to_csv("new.csv")
    assert command("predict run/fit.nc new.csv --out run")[0] == 0
    np.testing.assert_allclose(
        pd.read_csv("run/predictions.csv")["prob_1"], fit.state_probs[2][:, 1], atol=1e-6
    )
    assert (
        "--order must be a whole number" in command("switching-ar new.csv --column lifetime --order one")[2]
    )


@pytest.mark.parametrize(
    ("name", "options", "subjects"),
    [
        ("speed_accuracy", "--column log_rt --sequence series --order 0", 3),
        ("ms_lesion_counts", "--column lesions --sequence patient --time month", 3),
        ("hamilton_gnp", "--time quarter --order 0,1 --forecast 4", 1),
    ],
)
def test_real_panels(name, options, subjects, command, shared_data):
    Path("panel.csv").symlink_to(shared_data(f"panel/{name}.csv"))
    assert command(f"switching-ar panel.csv {options} --out run")[0] == 0
    fit = pz.load("run/fit.nc")
    assert fit.converged
    assert len(fit.effects) == subjects
    if name == "speed_accuracy":  # the published fit, which also uses the answers' correctness
        np.testing.assert_allclose([*fit.intercepts, *fit.scales], [5.52, 6.39, 0.202, 0.24], atol=0.02)
