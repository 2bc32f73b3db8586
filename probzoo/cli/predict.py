"""`probzoo predict`."""

import sys
from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import check_output, write_files
from probzoo.core.errors import InputError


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

    For an HMM or a switching AR, it reads the column that was fitted, or else the only numeric one, unless
    --column names another. For kinetics, it reads traces as that command does. For a regression, it reads
    the inputs by their names.
    """
    from probzoo import load
    from probzoo.io.output import write_csv

    if out is not None:
        out = out if out.suffix.lower() == ".csv" else out / "predictions.csv"
        check_output(out.parent, (fit, *options["files"]), (out.name,))
    result = load(fit)
    if result._kind.startswith("kinetics."):
        table = result.decode(shared.take_traces(options))
    elif hasattr(result, "decode"):
        name = getattr(result, "fit", result)._data.name
        table = result.decode(shared.take_sequences(options, usual_column=name))
    elif hasattr(result, "predict"):
        table = _regression_table(result, options)
    else:
        raise InputError(f"{fit} describes only what it was fitted to, and so has nothing to predict.")
    if out is None:
        write_csv(table, sys.stdout)
    else:
        write_files(out.parent, {out.name: lambda path: write_csv(table, path)})
        click.echo(f"Wrote {len(table):,} rows to {out}")


def _regression_table(result: Any, options: dict[str, Any]) -> Any:
    from probzoo.io.regression import read_inputs

    if len(options["files"]) > 1 or any(options[name] for name in ("columns", "time", "sequence")):
        raise InputError("A regression takes one file, and no --column, --time or --sequence.")
    names = getattr(result, "fit", result)._data.names
    return result.predict(read_inputs(options["files"][0], names, shared.take_read_options(options))).table()
