"""Each model's cold time, warm time and compilations, beside those of another commit. It stores nothing.

The two sides take turns, each in a fresh process, and the least time of the repeats counts.
"""

import argparse
import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments.pages import markdown
from experiments.zoo.sizes import TASKS

_ROOT = Path(__file__).parents[2]
# Sampling costs far more for each point than fitting, so it gets this share of the usual size.
_SAMPLED_SHARE = {
    "hmm": 0.05,
    "kinetics": 0.3,
    "switching-ar": 0.2,
    "segment": 0.2,
    "chip": 0.2,
    "kriging": 0.3,
}


def _write_task(name: str, path: Path) -> None:
    model, usual, _, simulate = TASKS[name]
    sizes = usual, round(usual * _SAMPLED_SHARE.get(name, 1))
    data = [tuple(simulate(model, size)) for size in sizes]
    path.write_bytes(pickle.dumps((type(model).__name__, vars(model), *data)))


def _measure(tree: Path, task: Path) -> dict[str, list[float]]:
    command = [sys.executable, "-P", str(Path(__file__).with_name("stopwatch.py")), str(task)]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    return json.loads(subprocess.check_output(command, env=environment | {"PYTHONPATH": str(tree)}))


def compare(commit: str, names: list[str], repeats: int) -> list[list[Any]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        trees, task = (Path(folder), _ROOT), Path(folder, "task")
        archive = subprocess.check_output(["git", "archive", commit, "probzoo"], cwd=_ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for tree in trees:
            compileall.compile_dir(tree / "probzoo", quiet=1)
        for name in names:
            _write_task(name, task)
            turns = [[_measure(tree, task) for tree in trees] for _ in range(repeats)]
            for stage in turns[0][0]:
                then, now = (
                    list(map(min, zip(*(t[side][stage] for t in turns), strict=True))) for side in (0, 1)
                )
                times = [f"{a:.3g} to {b:.3g} ({b / a:.2f})" for a, b in zip(then[:2], now[:2], strict=True)]
                rows.append([name, stage, *times, f"{then[2]} to {now[2]}"])
                print(*rows[-1], sep=" | ", file=sys.stderr)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.zoo.compare", description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--model", action="append", choices=TASKS, help="repeat it for each; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    given = parser.parse_args()
    found = compare(given.commit, given.model or list(TASKS), given.repeats)
    print(markdown(["Model", "Stage", "Cold (s)", "Warm (s)", "Compilations"], found))
