import pandas as pd
import pytest

from probzoo import InputError, ProbzooWarning
from probzoo.io.options import ReadOptions
from probzoo.io.sequences import read_sequences


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def read(*contents, columns=(), time=None, by=None, **rest):
        names = [f"{number}.csv" for number in range(len(contents))]
        for name, content in zip(names, contents, strict=True):
            (tmp_path / name).write_text(content)
        return read_sequences(names, columns, time, by, options=ReadOptions(), **rest)

    return read


def as_lists(found):
    return {label: series.tolist() for label, series in found.items()}


def test_files_columns_and_labels_each_make_sequences(read):
    assert as_lists(read("y\n1\n2\n", "y\n3\n")) == {"0.csv": [1, 2], "1.csv": [3]}
    assert as_lists(read("a,b\n1,2\n3,4\n", columns=["b", "a"])) == {"b": [2, 4], "a": [1, 3]}
    long = "cell,t,y\n07,0,1\n2,0,5\n07,1,2\n2,1,6\n"
    assert as_lists(read(long, time="t", by="cell")) == {"07": [1, 2], "2": [5, 6]}


def test_iso_dates_become_times_and_other_dates_stay_text(read):
    assert read("day,y\n2024-02-01,1\n2024-02-02,2\n", time="day").index[1] == pd.Timestamp(2024, 2, 2)
    assert read("day,y\n01/02/2024,1\n02/02/2024,2\n", time="day").index[0] == "01/02/2024"


def test_times_that_are_not_equal_steps_are_reported(read):
    with pytest.raises(InputError, match=r"row 4.*runs backwards"):
        read("t,y\n0,1\n1,2\n0,3\n", time="t")
    with pytest.warns(ProbzooWarning, match="jumps at row 5"):
        read("t,y\n0,1\n1,2\n2,3\n9,4\n", time="t")


def test_unclear_sequences_are_refused(read):
    with pytest.raises(InputError, match=r"row 3.*names no sequence"):
        read("cell,y\na,1\n,2\n", by="cell")
    with pytest.raises(InputError, match="given twice"):
        read("a,b\n1,2\n3,4\n", columns=["a", "1"])


def test_an_accent_typed_in_two_ways_names_one_sequence(read):
    assert as_lists(read("cell,y\n\u00e9,1\ne\u0301,2\n", by="cell")) == {"\u00e9": [1, 2]}


def test_times_do_not_stand_in_for_the_column_that_was_fitted(read):
    assert read("length\n1\n2\n", usual_column="force").tolist() == [1, 2]
    with pytest.raises(InputError, match="no column 'force', only 'time_s'"):
        read("time_s\n1\n2\n", usual_column="force")
