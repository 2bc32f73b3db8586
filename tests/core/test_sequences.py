import numpy as np
import pandas as pd
import pytest

from probzoo import InputError
from probzoo.core.padding import bucket
from probzoo.core.sequences import as_sequences


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        (1.0, np.nan, 3.0),
        np.array([[1], [np.nan], [3]], np.float32),
        np.ma.array([1, np.inf, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"force": [1, None, 3]}),
    ],
)
def test_containers_give_the_same_values(y):
    data = as_sequences(y)
    np.testing.assert_array_equal(data.values, np.array([1, np.nan, 3]), strict=True)
    assert data.labels is None


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([], "y is empty"),
        ({}, "y is empty"),
        ([[1, 2], []], r"y\[1\] is empty"),
        ([np.nan, None], "every value is missing"),
        ({"a": [1], "b": [1, -np.inf]}, r"y\['b'\] is infinite at row 1"),
        ([1, 2, "x"], "'x' at row 2"),
        ([1, [2, 3]], "mixes numbers and lists"),
        (np.ones((3, 2)), r"shape \(3, 2\).*list\(y\)"),
        (pd.DataFrame({"time": [1], "force": [2]}), "2 columns"),
        (np.array([1j]), "real numbers"),
        ("trace.csv", "sequence of numbers"),
        (np.broadcast_to(1.0, 10**11), "limit is 100,000,000"),
    ],
)
def test_bad_sequences_are_named(y, message):
    with pytest.raises(InputError, match=message):
        as_sequences(y)


def test_names_carry_through_without_clashing():
    first = pd.Series([1.0, 2.0], pd.Index([0.5, 0.6], name="time"), name="state")
    table = as_sequences({"a": first, "b": first[:1]}).table({"state": np.arange(3)})
    assert table.reset_index().to_dict("list") == {
        "time": [0.5, 0.6, 0.5],
        "sequence": ["a", "a", "b"],
        "state_": [1, 2, 1],
        "state": [0, 1, 2],
    }


def test_buckets_are_few_and_waste_little():
    sizes = np.arange(256, 20_000)
    buckets = np.array([bucket(int(size)) for size in sizes])
    assert (buckets >= sizes).all()
    assert (buckets < 1.5 * sizes).all()
    assert len(set(buckets)) == 14
