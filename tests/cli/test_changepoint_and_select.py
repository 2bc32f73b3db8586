import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import probzoo as pz

RIVER, HARVEST = pz.datasets.river(), pz.datasets.harvest()


def summary():
    return json.loads(Path("run/summary.json").read_text())


@pytest.mark.interface
@pytest.mark.parametrize("options", ["", "--sample --draws 200"])
def test_changepoint_finds_the_dates_by_itself(options, command):
    RIVER.to_csv("river.csv")
    code, out, err = command(f"changepoint river.csv --out run {options}")
    fit = pz.ChangePoint().fit(RIVER)
    assert (code, err) == (0, "")
    assert summary()["changes"] == fit.changes.tolist()
    assert summary()["segments"][1]["label"] == RIVER.index[fit.changes[0]].isoformat()
    assert f"{RIVER.index[fit.changes[0]]:%Y-%m-%d}" in out
    np.testing.assert_allclose(pd.read_csv("run/table.csv")["change_prob"], fit.change_probs)
    assert "nothing to predict" in command("predict run/fit.nc river.csv")[2]


def test_dates_with_two_readings_stay_text_and_gaps_in_time_are_fine(command):
    days = pd.bdate_range("2024-01-01", periods=400)
    for form in ("%d/%m/%Y", "%Y-%m-%d"):
        RIVER.set_axis(days.strftime(form).rename("day")).to_csv("river.csv")
        code, out, err = command("changepoint river.csv")
        assert (code, err) == (0, "")
        assert days[pz.ChangePoint().fit(RIVER).changes[0]].strftime(form) in out


@pytest.mark.interface
@pytest.mark.parametrize("options", ["", "--sample --draws 200"])
def test_select_and_predict_give_what_python_gives(options, command):
    HARVEST.assign(farm="=cmd()").to_csv("harvest.csv")
    code, out, err = command(f"select harvest.csv --response YIELD --exclude area --g 80 --out run {options}")
    fit = pz.VariableSelection(g=80).fit(HARVEST.drop(columns=["yield", "area"]), HARVEST["yield"])
    assert code == 0
    assert "are not inputs: 1, 'farm'" in err
    assert summary()["inclusion_probs"] == pytest.approx(fit.inclusion_probs.to_dict())
    assert ", ".join(fit.best_model) in out
    HARVEST.iloc[:5, ::-1].to_csv("new.csv", index=False)
    predicted = pd.read_csv(io.StringIO(command("predict run/fit.nc new.csv")[1]), index_col=0)
    np.testing.assert_allclose(predicted, fit.predict(HARVEST[:5]).table())


def test_true_and_false_are_an_input(command):
    HARVEST[["yield"]].assign(wet=HARVEST["rain"] > 600).to_csv("harvest.csv", index=False)
    assert command("select harvest.csv --response yield --out run")[::2] == (0, "")
    assert summary()["best_model"] == ["wet"]


def test_a_fit_on_an_array_predicts_from_a_bare_table(command):
    X, y = pz.VariableSelection().simulate()
    (fit := pz.VariableSelection().fit(X, y)).save("fit.nc")
    np.savetxt("new.txt", X[:5])
    predicted = pd.read_csv(io.StringIO(command("predict fit.nc new.txt")[1]))
    np.testing.assert_allclose(predicted["mean"], fit.predict(X[:5]).mean)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("select harvest.csv", "no column 'y'"),
        ("select harvest.csv --response yield", "row 4, column 'clay'"),
        ("select harvest.csv --response yield --input yield", "is the response"),
        ("select harvest.csv --response yield --input rain --g 0", "g must be"),
        ("changepoint harvest.csv", "several numeric columns"),
        ("changepoint harvest.csv --column ph --time rain", "time runs backwards"),
        ("changepoint harvest.csv --column ph --draws 9", "without --sample"),
    ],
)
def test_bad_input_is_one_line(line, cause, command):
    HARVEST.assign(clay=HARVEST["clay"].mask(HARVEST.index == 2)).to_csv("harvest.csv", index=False)
    code, out, err = command(line)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert cause in err


def test_demos_recover_what_was_simulated(command):
    assert command("demo changepoint --out run")[0] == 0
    np.testing.assert_allclose(summary()["changes"], [120, 220, 310], atol=5)
    assert command("demo select --out run")[0] == 0
    assert (
        {"rain", "nitrogen", "slope"}
        <= set(summary()["best_model"])
        <= {"rain", "nitrogen", "slope", "humus"}
    )
