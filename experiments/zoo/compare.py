"""Each model's cold time, warm time and compilations, beside those of another commit. It stores nothing.

The two sides take turns lap by lap, so that a slow spell of the machine falls on both. Times are the least
seen, and a ratio is the median over pairs of laps. Each repeat has fresh processes, and so one cold lap.
"""

import argparse
import compileall
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

from experiments.pages import markdown
from experiments.zoo.sizes import TASKS

_WARM_SECONDS = 4  # stages are repeated for this long, and at least once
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


def _measure(
    trees: list[Path], task: Path, samples: bool, laps: dict[tuple[str, str, Path], list[Any]]
) -> None:
    """Add seconds and compilations to `laps`, by stage, "cold" or "warm", and tree."""
    command = [sys.executable, "-P", str(Path(__file__).with_name("stopwatch.py")), str(task)]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        sides: dict[Path, Any] = {}
        for tree in trees:
            process = subprocess.Popen(command, env=environment | {"PYTHONPATH": str(tree)}, **pipes)
            sides[tree] = stack.enter_context(process)
            sides[tree].stdout.readline()

        def take_turns(stages: list[str], state: str) -> None:
            trees.reverse()
            for tree, stage in ((tree, stage) for tree in trees for stage in stages):
                print(stage, file=sides[tree].stdin, flush=True)
                laps[stage, state, tree].append(json.loads(sides[tree].stdout.readline()))

        for stages in [["fit", "use"], ["sample"]][: 1 + samples]:
            take_turns(stages, "cold")
            until = time.perf_counter() + _WARM_SECONDS
            while time.perf_counter() < until:
                take_turns(stages, "warm")


def _cell(then: list[Any], now: list[Any]) -> str:
    ratio = median(new[0] / old[0] for old, new in zip(then, now, strict=True))
    return f"{min(then)[0]:.3g} to {min(now)[0]:.3g} ({ratio:.2f})"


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
            laps: dict[tuple[str, str, Path], list[Any]] = defaultdict(list)
            for repeat in range(repeats):
                _measure(list(trees[:: (-1) ** repeat]), task, hasattr(TASKS[name][0], "sample"), laps)
            for stage in dict.fromkeys(stage for stage, *_ in laps):
                cold, warm = ([laps[stage, state, tree] for tree in trees] for state in ("cold", "warm"))
                rows.append(
                    [name, stage, _cell(*cold), _cell(*warm), " to ".join(str(own[0][1]) for own in cold)]
                )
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
