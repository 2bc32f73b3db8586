"""Save a small result of each kind that has no file yet in the current format. Files are never rewritten."""

import json
from pathlib import Path

from probzoo.core.storage import FORMAT_VERSION
from tests.zoo import SAVED

FOLDER = Path(__file__).parent


def answers(result):
    """What a user saw when the file was saved."""
    frames = {"summary": result.summary(), "table": result.table()}
    return {name: frame.to_csv() for name, frame in frames.items()} | {"notes": list(result.notes)}


if __name__ == "__main__":
    for kind, make in SAVED.items():
        if not (path := FOLDER / f"{kind}.v{FORMAT_VERSION}.nc").exists():
            result = make()
            result.save(path)
            path.with_suffix(".json").write_text(json.dumps(answers(result), indent=1) + "\n")
