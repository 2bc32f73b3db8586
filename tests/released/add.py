"""Pin what the code now does, for a release. Only what has no pin yet is added, and no file is rewritten."""

import json
import warnings
from pathlib import Path

import probzoo as pz
from probzoo.core.storage import FORMAT_VERSION
from tests.released.answers import answers, headline
from tests.released.models import densities, simulated
from tests.released.surface import surface
from tests.zoo import METHODS, SAVED, ZOO, run

FOLDER = Path(__file__).parent
FILES = FOLDER.with_name("saved")


def pinned(path):
    return json.loads(path.read_text()) if path.exists() else {}


def opened():
    return {kind: pz.load(FILES / f"{kind}.v{FORMAT_VERSION}.nc") for kind in SAVED}


def _merged(then, now):
    if not (isinstance(then, dict) and isinstance(now, dict)):
        return then
    return {name: _merged(then.get(name, now.get(name)), now.get(name)) for name in then | now}


def _pin(path, now):
    lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in _merged(pinned(path), now).items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pz.ProbzooWarning)
    for kind, make in SAVED.items():
        if not (path := FILES / f"{kind}.v{FORMAT_VERSION}.nc").exists():
            make().save(path)
        _pin(
            path.with_suffix(".json"),
            {"members": answers(kind, result := pz.load(path)), "headline": headline(result)},
        )
    _pin(FOLDER / "surface.json", surface(opened()))
    _pin(
        FOLDER / "models.json",
        {name: {"simulate": simulated(name), "numpyro": densities(name)} for name in ZOO},
    )
    _pin(
        FOLDER / "fits.json",
        {f"{name}.{method}": run(name, method).summary().to_csv() for name, method in METHODS},
    )
