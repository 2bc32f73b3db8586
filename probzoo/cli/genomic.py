"""What the genomic commands share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import OUTPUT_NAMES, aligned, check_output
from probzoo.core.errors import InputError, warn
from probzoo.io.options import TrackOptions

_MAX_ROWS = 20

track_options = shared.bundle(
    click.option(
        "--normalise", metavar="STEPS", help="For raw arrays: any of quantile,median,log,centre, in order."
    ),
    click.option("--chrom", metavar="COLUMN", help="The chromosomes.  [default: by its name]"),
    click.option(
        "--position", metavar="COLUMN", help="The positions, or the starts.  [default: by its name]"
    ),
    click.option("--end", metavar="COLUMN", help="The ends of intervals.  [default: by its name]"),
    click.option(
        "--counts-from",
        type=int,
        metavar="[0|1]",
        help="The first base.  [default: 1 for positions, 0 for starts]",
    ),
    click.option("--chrom-name", metavar="NAME", help="The chromosome of a file that names none."),
    click.option("--pseudocount", type=float, help="Added to both counts of an M-value.  [default: 1]"),
)
sample_options = shared.bundle(
    click.argument("files", nargs=-1, required=True),
    click.option(
        "--treatment",
        multiple=True,
        metavar="SAMPLES",
        help="Columns or files: a list, a pattern, or ip for ip_1 and ip_2.  [default: by their names]",
    ),
    click.option("--control", multiple=True, metavar="SAMPLES", help="Likewise."),
    click.option("--id", "label", metavar="COLUMN", help="Names for the rows.  [default: by its name]"),
)


def take_track_options(options: dict[str, Any]) -> TrackOptions:
    return TrackOptions(**shared.take(options, "chrom", "position", "end", "counts_from", "pseudocount"))


def take_chromosome(options: dict[str, Any], data: Any) -> str | None:
    if (name := options.pop("chrom_name")) is not None and "chrom" in data.index.names:
        raise InputError("--chrom-name is for a file without a column of chromosomes, and this has one.")
    return name


def take_samples(options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The arguments of `fit`, and a line that says which samples were taken."""
    from probzoo.io.samples import read_samples

    patterns = options.pop("treatment"), options.pop("control")
    treatment, control = read_samples(
        options.pop("files"),
        patterns,
        options.pop("label"),
        take_track_options(options),
        shared.take_read_options(options),
    )
    listed = [
        f"{name}: {', '.join(group.columns[:6])}{', ...' * (group.shape[1] > 6)}"
        for name, group in (("Treatment", treatment), ("Control", control))
        if group is not None
    ]
    return {
        "treatment": treatment,
        "control": control,
        "chromosomes": take_chromosome(options, treatment),
    }, "; ".join(listed)


def check_genomic_output(out: Path | None, inputs: tuple[str, ...], calls: str, signal: str) -> None:
    check_output(out, inputs, (*OUTPUT_NAMES, f"{calls}.csv", f"{calls}.bed", f"{signal}.bedGraph"))


def further_files(fit: Any, name: str, calls: Any, out: Path | None) -> dict[str, Any]:
    """The calls as CSV and, where there are coordinates, as BED, with the main result as a bedGraph."""
    if not fit._loci.placed:
        return {f"{name}.csv": calls}
    if out is not None and fit._loci.names is None:
        warn("The data name no chromosome, so the BED and the bedGraph say chrUn. Give --chrom-name.")
    return {
        f"{name}.csv": calls,
        f"{name}.bed": fit._write_bed,
        f"{fit._signal}.bedGraph": fit._write_bedgraph,
    }


def first_rows(calls: Any, formats: Mapping[str, Any]) -> list[str]:
    """Those of the places and of `formats` that `calls` has, and how many more rows there are."""
    head = calls.head(_MAX_ROWS).reset_index()
    texts: dict[str, Any] = dict.fromkeys((head.columns[0], "chrom", "position", "start", "end"), str) | dict(
        formats
    )
    columns = [[str(name), *map(text, head[name])] for name, text in texts.items() if name in head]
    more = [f"and {len(calls) - _MAX_ROWS:,} more, which --out writes"] * (len(calls) > _MAX_ROWS)
    return ["", *aligned([list(row) for row in zip(*columns, strict=True)]), *more] if len(calls) else []
