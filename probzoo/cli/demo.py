"""`probzoo demo`."""

from pathlib import Path

import click

from probzoo.cli.binary import binary_gp
from probzoo.cli.calibrate import calibrate
from probzoo.cli.changepoint import changepoint
from probzoo.cli.chip import chip
from probzoo.cli.emulators import kriging, subagging
from probzoo.cli.hmm import hmm
from probzoo.cli.kinetics import kinetics
from probzoo.cli.large_emulators import local_gp, mrfa
from probzoo.cli.poptest import poptest
from probzoo.cli.segment import segment
from probzoo.cli.select import select
from probzoo.cli.switching import switching_ar
from probzoo.datasets import _path_of

# For each model: its command, its data sets, and the options that a user would type.
_DEMOS = {
    "hmm": (hmm, "hopping", ["--column", "extension_nm", "--time", "time_s", "--states", "auto"]),
    "kinetics": (kinetics, "probe", []),
    "switching-ar": (
        switching_ar,
        "cells",
        ["--column", "lifetime", "--sequence", "cell", "--forecast", "1"],
    ),
    "changepoint": (changepoint, "river", []),
    "select": (select, "harvest", ["--response", "yield"]),
    "segment": (segment, "tumour", ["--states", "3"]),
    "chip": (chip, "tiling", []),
    "poptest": (poptest, "genes", []),
    "kriging": (kriging, "methane", []),
    "subagging": (subagging, "hall", ["--response", "temperature"]),
    "binary-gp": (binary_gp, "adhesion", []),
    "calibrate": (calibrate, "assays assay_runs", ["--response", "bound"]),
    "local-gp": (local_gp, "hall", ["--response", "temperature"]),
    "mrfa": (mrfa, "hall", ["--response", "temperature"]),
}


@click.command(short_help="Fit a model to example data.")
@click.argument("model", required=False, type=click.Choice(list(_DEMOS)))
@click.option("--out", type=click.Path(path_type=Path), metavar="FOLDER", help="Write the results here.")
def demo(model: str | None, out: Path | None) -> None:
    """Fit MODEL, by default hmm, to example data that ship with probzoo."""
    name = model or "hmm"
    command, datasets, arguments = _DEMOS[name]
    paths = [_path_of(dataset) for dataset in datasets.split()]
    arguments = [*arguments, *(["--out", str(out)] if out else [])]
    click.echo(f"$ probzoo {name} {' '.join([*(path.name for path in paths), *arguments])}")
    command.main([*map(str, paths), *arguments], standalone_mode=False)
