import errno

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.core import storage
from probzoo.core.files import write_atomically
from tests.zoo import assert_same

pytestmark = pytest.mark.interface
Y = pz.HMM().simulate(200).y


@pytest.fixture
def saved(tmp_path):
    pz.HMM().fit(Y).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-30", periods=200, freq="h", tz="Europe/Oslo", name="when"),
        pd.period_range("2001-01", periods=200, freq="M"),
        pd.to_timedelta(np.arange(200), "ms"),
        pd.Index([f"пункт/{n}" for n in range(200)]),
        pd.MultiIndex.from_product([["a", "b"], range(100)]),
        pd.RangeIndex(5, 205),
    ],
    ids=lambda index: type(index).__name__,
)
def test_names_and_indexes_survive(index, tmp_path):
    series = pd.Series(Y, index, name="Δx / µm")
    fit = pz.HMM().fit({"left/1": series[:120], "": series[120:]})
    fit.save(tmp_path / "fit.nc")
    assert_same(fit, pz.load(tmp_path / "fit.nc"))


@pytest.mark.parametrize("criterion", ["bic", "penalized"])
def test_scores_survive(criterion, tmp_path):
    fit = pz.HMM("auto", 3, criterion=criterion).fit(Y)
    fit.save(str(tmp_path / "fit.nc"))
    assert_same(fit, pz.load(str(tmp_path / "fit.nc")))


def test_damaged_foreign_and_newer_files_are_refused(saved):
    content = saved.read_bytes()
    at = content.index(Y[100].tobytes())
    for damaged in (
        content[: len(content) // 2],
        b"a,b\n1,2\n",
        b"",
        content[:at] + b"12345678" + content[at + 8 :],
    ):
        saved.write_bytes(damaged)
        with pytest.raises(pz.InputError, match="not a fit saved by probzoo, or it is damaged"):
            pz.load(saved)
    for attribute, value, message in (
        ("probzoo_format", 99, "version 99"),
        ("kind", "os.system", "unknown kind"),
    ):
        saved.write_bytes(content)
        with h5netcdf.File(saved, "a") as file:
            file.attrs[attribute] = value
        with pytest.raises(pz.InputError, match=message):
            pz.load(saved)
    with pytest.raises(pz.InputError, match="no such file"):
        pz.load(saved.with_name("absent.nc"))


def test_bad_destinations_are_refused(saved):
    fit = pz.load(saved)
    for path, message in (
        (saved.parent, "is a folder"),
        (saved.parent / "absent" / "fit.nc", "no such file"),
    ):
        with pytest.raises(pz.InputError, match=message):
            fit.save(path)


@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, ""), pz.InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_every_earlier_file(failure, raised, tmp_path):
    def fail(path):
        path.write_text("half")
        raise failure

    for name in "ab":
        (tmp_path / name).write_text("old")
    with pytest.raises(raised):
        write_atomically({tmp_path / "a": lambda path: path.write_text("new"), tmp_path / "b": fail})
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "old", "b": "old"}


def test_an_older_file_passes_through_each_later_migration(saved, monkeypatch):
    def doubled(kind, record):
        return record | {"iterations": 2 * record["iterations"]}

    def raised(kind, record):
        return record | {"iterations": record["iterations"] + (kind == "hmm.fit")}

    fit, now = pz.load(saved), storage.FORMAT_VERSION
    monkeypatch.setattr(storage, "FORMAT_VERSION", now + 2)
    monkeypatch.setattr(storage, "MIGRATIONS", {now - 1: None, now: doubled, now + 1: raised})
    migrated = pz.load(saved)
    assert migrated.iterations == 2 * fit.iterations + 1
    migrated.save(saved)
    assert pz.load(saved).iterations == migrated.iterations


def test_every_older_version_has_its_migration():
    assert sorted(storage.MIGRATIONS) == list(range(1, storage.FORMAT_VERSION))


def test_a_file_that_lacks_a_declared_name_is_refused(saved):
    with h5netcdf.File(saved, "a") as file:
        file.attrs["fields"] = file.attrs["fields"].replace("iterations", "steps")
    with pytest.raises(pz.InputError, match=r"part of the hmm\.fit is missing"):
        pz.load(saved)
