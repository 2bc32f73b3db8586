"""The tables in the docs, which are made from stored results."""

import json
import re
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path

EXPERIMENTS = (
    "hmm.order",
    "hmm.speed",
    "hmm.real_data",
    "hmm.scaling",
    "samc.accuracy",
    "samc.speed",
    "changepoint.samplers",
    "changepoint.scaling",
    "changepoint.real_data",
    "selection.samplers",
    "selection.search",
    "selection.speed",
    "kinetics.accuracy",
    "kinetics.speed",
    "switching.table",
    "switching.speed",
    "segmentation.tables",
    "segmentation.bcmix",
    "segmentation.speed",
    "segmentation.real_data",
    "chip.simulation",
    "chip.speed",
    "poptest.tables",
    "poptest.tiling",
    "poptest.calibration",
    "poptest.speed",
    "emulation.wang",
    "emulation.peers",
    "emulation.zhao",
    "emulation.binary",
    "emulation.calibration",
    "emulation.speed",
    "emulation.local",
    "emulation.searches",
    "emulation.mrfa",
    "emulation.grid",
    "zoo.sizes",
    "zoo.sbc",
)
ROOT = Path(__file__).parents[1]
SHARED_DATA = ROOT.parent / "shared" / "data"
RESULTS = ROOT / "experiments" / "results"

_BLOCK = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))


def refreshed_pages() -> dict[Path, str]:
    """Each page of the docs, with what stands between its table marks made anew."""
    tables = import_module("experiments.reference").tables()
    for name in EXPERIMENTS:
        if (path := RESULTS / f"{name}.json").exists():
            tables |= import_module(f"experiments.{name}").tables(json.loads(path.read_text()))
    return {
        page: _BLOCK.sub(
            lambda m: f"{m[1]}{tables.get(m[2], 'Not measured.')}\n{m[3]}", page.read_text("utf-8")
        )
        for page in sorted((ROOT / "docs").glob("*.md"))
    }
