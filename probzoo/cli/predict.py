"""`probzoo predict`."""

import sys
from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import check_output, write_files


@click.command(short_help="Apply a saved fit to new data.")
@click.argument("fit")
@shared.sequence_options
@click.option(
    "--out",
    type=click.Path(path_type=Path, readable=False),
    metavar="PATH",
    help="A .csv file, or a folder for predictions.csv.  [default: standard output]",
)
@shared.reader_options
def predict(fit: str, out: Path | None, **options: Any) -> None:
    """Apply the saved FIT to the data in FILES, and give a CSV row for each observation.

    Without --column, it reads the column that was fitted, or else the only numeric one.
    """
    from probzoo import load
    from probzoo.io.output import write_csv

    if out is not None:
        out = out if out.suffix.lower() == ".csv" else out / "predictions.csv"
        check_output(out.parent, (fit, *options["files"]), (out.name,))
    result = load(fit)
    name = getattr(result, "fit", result)._data.name
    table = result.decode(shared.take_sequences(options, usual_column=name))
    if out is None:
        write_csv(table, sys.stdout)
    else:
        write_files(out.parent, {out.name: lambda path: write_csv(table, path)})
        click.echo(f"Wrote {len(table):,} rows to {out}")
