"""The column of row numbers that pandas and R write is never data."""

import numpy as np
import pandas as pd
import pytest

from probzoo import ProbzooWarning
from probzoo.io.options import ReadOptions
from probzoo.io.regression import read_regression
from probzoo.io.table import read_table

RUNS = pd.DataFrame(np.random.default_rng(0).random((12, 3)).round(3), columns=["a", "b", "y"])


@pytest.mark.parametrize(
    "rows", [RUNS, RUNS.sample(9, random_state=0), pd.concat([RUNS, RUNS])], ids=["plain", "split", "joined"]
)
def test_the_index_of_pandas_is_no_input(rows, tmp_path):
    rows.to_csv(path := tmp_path / "runs.csv")
    with pytest.warns(ProbzooWarning, match="row numbers are not inputs"):
        inputs, _ = read_regression(str(path), "y", [], [], ReadOptions())
    pd.testing.assert_frame_equal(inputs, rows[["a", "b"]].reset_index(drop=True))


def test_a_saved_series_needs_no_column_name(tmp_path):
    RUNS["y"].to_csv(path := tmp_path / "series.csv")
    table = read_table(str(path))
    assert table.names[table.only_numeric_column("--column")] == "y"


@pytest.mark.parametrize("delimiter", [" ", "\t", ","])
@pytest.mark.parametrize(
    "rows", [RUNS, RUNS[["y"]], RUNS.assign(group="u"), RUNS[::-2]], ids=["plain", "one", "text", "subset"]
)
def test_names_from_r_stay_over_their_columns(rows, delimiter, tmp_path):
    lines = [[f'"{name}"' for name in rows], *([f'"{n + 1}"', *cells] for n, *cells in rows.itertuples())]
    (path := tmp_path / "runs.txt").write_text("".join(delimiter.join(map(str, row)) + "\n" for row in lines))
    with pytest.warns(ProbzooWarning, match="taken as R's row numbers"):
        table = read_table(str(path))
    assert table.numbers(table.find("y")).tolist() == rows["y"].tolist()


@pytest.mark.parametrize("ending", [",\n", ",ok\n"], ids=["trailing comma", "a note in one row"])
def test_a_counter_keeps_its_name(ending, tmp_path):
    (path := tmp_path / "trace.csv").write_text(f"frame,force\n1,0.5,\n2,1.5{ending}3,2.5,\n")
    table = read_table(str(path))
    assert table.numbers(table.find("force")).tolist() == [0.5, 1.5, 2.5]
