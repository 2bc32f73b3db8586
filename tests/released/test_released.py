"""The two promises: released programs keep working, and released files open whole.

The pins come from the released code. Change one only to correct a wrong result, or for a wiser default.
"""

import io
import json

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.core.catalogue import RESULTS
from probzoo.core.storage import FORMAT_VERSION
from tests.released.add import FILES, FOLDER, opened, pinned
from tests.released.answers import answers, headline
from tests.released.fingerprints import differences, fingerprint
from tests.released.models import densities, simulated
from tests.released.surface import new_demands, signature, surface
from tests.zoo import METHODS, ZOO, assert_agree, assert_same, result_of

every_file = pytest.mark.parametrize("path", sorted(FILES.glob("*.nc")), ids=lambda path: path.name)
# Standard errors come from differences of a score, which lose about half of float64's digits.
RTOL = 1e-6


def assert_kept(then, now, rtol=RTOL):
    changes = list(differences(then, json.loads(json.dumps(now)), rtol))
    assert then
    assert not changes, "\n".join(changes[:30])


def contents(path, with_axes=True):
    """Each stored name with its values, and with its axes if they have names of their own."""

    def of(group):
        found = {"fields": json.loads(group.attrs["fields"])} | {
            n: of(own) for n, own in group.groups.items()
        }
        for name, variable in group.variables.items():
            axes = {
                n: axis for n, axis in enumerate(variable.dimensions) if with_axes and "_axis" not in axis
            }
            found[name] = fingerprint({"values": np.asarray(variable[...]), "axes": axes})
        return found

    with h5netcdf.File(path) as file:
        return of(file)


@pytest.mark.interface
def test_every_kind_has_a_file_in_the_current_format():
    assert {path.name for path in FILES.glob(f"*.v{FORMAT_VERSION}.nc")} == {
        f"{kind}.v{FORMAT_VERSION}.nc" for kind in RESULTS
    }


@pytest.mark.interface
def test_names_arguments_and_flags_are_only_added_to():
    then, now = pinned(FOLDER / "surface.json"), surface(opened())
    assert_kept(then, now)
    assert not [demand for name in then for demand in new_demands(then[name], now[name], name)]


@pytest.mark.parametrize(
    ("changed", "breaks"),
    [
        (lambda y, level=0.9, new=1, *, seed=0, newer=2: None, False),
        (lambda x, level=0.9, *, seed=0: None, True),
        (lambda y, new=1, level=0.9, *, seed=0: None, True),
        (lambda y, *, level=0.9, seed=0: None, True),
        (lambda y, level=0.8, *, seed=0: None, True),
        (lambda y, level=0.9, *, seed=0, new: None, True),
    ],
)
def test_a_break_would_be_noticed(changed, breaks):
    then, now = signature(lambda y, level=0.9, *, seed=0: None), signature(changed)
    assert bool([*differences(then, now, RTOL), *new_demands(then, now)]) == breaks


@pytest.mark.parametrize("place", [0, 37, 99])
def test_a_change_to_any_one_value_would_be_noticed(place):
    values = np.sin(np.arange(100.0))
    assert list(differences(fingerprint(values), fingerprint(values + 1e-3 * np.eye(100)[place]), RTOL))


@pytest.mark.interface
@every_file
def test_saved_result_gives_the_answers_it_gave(path):
    result, then = pz.load(path), pinned(path.with_suffix(".json"))
    kind = path.name.rpartition(".v")[0]
    now = answers(kind, result, list(then["members"]))
    if kind == "segment.posterior":
        # Its fit's errors are differences over a float32 filter: two versions of XLA are 5e-5 apart.
        assert_kept(then["members"]["fit"].pop("summary"), now["fit"]["summary"], 5e-4)
    assert_kept(then["members"], now)
    for name in {"summary", "table"} & set(then):  # in full
        new, old = (pd.read_csv(io.StringIO(text)) for text in (getattr(result, name)().to_csv(), then[name]))
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=RTOL)
    assert_kept(then["headline"], headline(result))
    assert list(result.notes) == then["members"]["notes"]


@pytest.mark.interface
@every_file
def test_saved_result_is_saved_again_under_the_same_names(path, tmp_path):
    (result := pz.load(path)).save(again := tmp_path / "again.nc")
    assert_same(result, pz.load(again))
    if path.name.endswith(f".v{FORMAT_VERSION}.nc"):
        assert_kept(contents(path), contents(again))
        assert_kept(contents(again, with_axes=False), contents(path))  # a new name needs a new version


@pytest.mark.parametrize("name", ZOO)
def test_a_seed_simulates_the_data_that_it_did(name):
    assert_kept(pinned(FOLDER / "models.json")[name]["simulate"], simulated(name))


@pytest.mark.parametrize("name", ZOO)
def test_numpyro_function_has_the_sites_and_the_density_that_it_had(name):
    assert_kept(pinned(FOLDER / "models.json")[name]["numpyro"], densities(name))


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_a_new_fit_agrees_with_the_released_one(name, method):
    then = pd.read_csv(io.StringIO(pinned(FOLDER / "fits.json")[f"{name}.{method}"]), index_col=0)
    assert_agree(result_of(name, method), then)
