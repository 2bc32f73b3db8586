import csv

import pandas as pd
import pytest

from probzoo.io.output import write_csv


@pytest.mark.parametrize("text", ["=2+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1", "x;=1", "＝1"])
@pytest.mark.parametrize("delimiter", ",;")
def test_text_cannot_become_a_formula(text, delimiter, tmp_path):
    write_csv(pd.DataFrame({text: [text]}, pd.Index([text], name=text + "i")), tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="", encoding="utf-8-sig") as file:
        cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
    assert not any(cell.strip().startswith(tuple("=+-@＝")) for cell in cells)
    assert "".join(cells).count(text[-1]) == 4


def test_numbers_and_plain_text_are_unchanged(tmp_path):
    write_csv(pd.DataFrame({"y": [-0.1, None], "label": ["a-b", "-3"]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == b"index,y,label\n0,-0.1,a-b\n1,,-3\n"
