"""Fits saved by earlier releases must open whole."""

import io
import json

import pandas as pd
import pytest

import probzoo as pz
from probzoo.core.storage import FORMAT_VERSION
from probzoo.models.registry import _RESULTS
from tests.saved.add import FOLDER, answers
from tests.zoo import assert_same

pytestmark = pytest.mark.interface


def test_every_kind_has_a_file_in_the_current_format():
    assert {path.name for path in FOLDER.glob(f"*.v{FORMAT_VERSION}.nc")} == {
        f"{kind}.v{FORMAT_VERSION}.nc" for kind in _RESULTS
    }


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.nc")), ids=lambda path: path.name)
def test_saved_result_gives_the_answers_it_gave(path, tmp_path):
    result, then = pz.load(path), json.loads(path.with_suffix(".json").read_text())
    now = answers(result)
    assert now["notes"] == then["notes"]
    for name in ("summary", "table"):
        new, old = (pd.read_csv(io.StringIO(texts[name])) for texts in (now, then))
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-6)
    result.plot().canvas.draw()
    result.save(tmp_path / "again.nc")
    assert_same(result, pz.load(tmp_path / "again.nc"))
