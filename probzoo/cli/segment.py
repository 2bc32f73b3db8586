"""`probzoo segment`."""

from pathlib import Path
from typing import Any

import click

from probzoo.cli import genomic
from probzoo.cli import options as shared
from probzoo.cli.report import aligned, heading, report
from probzoo.cli.running import solve

_HYPERPARAMETERS = ("centers", "spreads", "shapes", "scales")
_FORMATS = {
    "loci": str,
    "state": str,
    "probability": "{:.3f}".format,
    "mean": "{:.3g}".format,
    "variance": "{:.2g}".format,
}


def _numbers(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        rows = [[float(cell) for cell in row.split(",")] for row in text.split(";")]
    except ValueError:
        raise click.BadParameter("give numbers with commas between them.") from None
    return rows if option.name == "transition" or len(rows) > 1 else rows[0]


@click.command(short_help="Segment a genomic track, such as copy numbers or methylation.")
@click.argument("files", nargs=-1, required=True)
@click.option("--column", metavar="COLUMN", help="The measurements: a name, or a number from 1.")
@click.option("--states", type=int, help="Their number; 3 suits loss, normal and gain.  [default: 2]")
@click.option("--method", metavar="NAME", help="bcmix or exact.  [default: bcmix]")
@click.option("--components", type=int, help="BCMIX's M.  [default: 20, and more for a short track]")
@click.option("--newest", type=int, help="BCMIX's m.  [default: half of M]")
@click.option(
    "--pooled/--by-chromosome",
    default=None,
    help="Whether chromosomes share hyperparameters.  [default: pooled]",
)
@click.option(
    "--robust/--plain",
    default=None,
    help="Clip outliers and make changes rare.  [default: if a plain fit flickers]",
)
@shared.bundle(
    *(
        click.option(f"--{name}", callback=_numbers, metavar="A,B", help=f"Hold the states' {name} at these.")
        for name in _HYPERPARAMETERS
    )
)
@click.option("--transition", callback=_numbers, metavar="'A,B;C,D'", help="Hold the transition matrix.")
@genomic.track_options
@shared.sampling_options
@shared.run_options
@shared.reader_options
def segment(files: tuple[str, ...], run: dict[str, Any], out: Path | None, **options: Any) -> None:
    """Segment the track in FILES: tables, bedGraph, WIG, bigWig or Bismark coverage. Several make one track.

    --out also writes segments.csv, segments.bed and mean.bedGraph.
    """
    from probzoo.io.tracks import read_signal

    genomic.check_genomic_output(out, files, "segments", "mean")
    sampling = shared.take_sampling(options)
    y = read_signal(
        files, options.pop("column"), genomic.take_track_options(options), shared.take_read_options(options)
    )
    arguments: dict[str, Any] = {"chromosomes": genomic.take_chromosome(options, y), **run}

    from probzoo import Segmentation

    model = Segmentation(**shared.take(options, *options))
    result = solve(model, sampling, y, **arguments)
    fit = getattr(result, "fit", result)
    lines = [
        *heading(result, fit)[: 2 + model.pooled],
        *_states(fit),
        *genomic.first_rows(fit.segments, _FORMATS),
    ]
    report(
        result, lines, out, {"seed": run["seed"]}, genomic.further_files(fit, "segments", fit.segments, out)
    )


def _states(fit: Any) -> list[str]:
    if not fit.model.pooled:
        return []
    each = zip(*(getattr(fit, name) for name in _HYPERPARAMETERS), strict=True)
    rows = [
        [str(state), *map("{:.3g}".format, own), f"{1 - fit.transition[state, state]:.2g}"]
        for state, own in enumerate(each)
    ]
    return aligned([["state", "center", "spread", "shape", "scale", "chance to leave"], *rows])
