"""`probzoo predict`."""

import sys
from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import check_output, write_files
from probzoo.cli.running import with_run
from probzoo.core.errors import InputError


@click.command(short_help="Apply a saved fit to new data.")
@click.argument("fit")
@shared.sequence_options
@click.option("--draws", type=int, help="For kriging or a binary GP: give this many drawn paths or series.")
@click.option(
    "--times",
    type=int,
    help="For a binary GP: how many to predict.  [default: as in the history, or the fit]",
)
@with_run
@click.option(
    "--out",
    type=click.Path(path_type=Path, readable=False),
    metavar="PATH",
    help="A .csv file, or a folder for predictions.csv.  [default: standard output]",
)
@shared.reader_options
def predict(
    fit: str, out: Path | None, draws: int | None, times: int | None, run: dict[str, Any], **options: Any
) -> None:
    """Apply the saved FIT to the data in FILES, and give a CSV row for each observation.

    For an HMM or a switching AR, it reads the column that was fitted, or else the only numeric one, unless
    --column names another. For kinetics, it reads traces as that command does. For a regression, it reads
    the inputs by their names, and a binary GP takes any columns of outcomes as the history.
    """
    from probzoo import load
    from probzoo.io.output import write_csv

    if out is not None:
        out = out if out.suffix.lower() == ".csv" else out / "predictions.csv"
        check_output(out.parent, (fit, *options["files"]), (out.name,))
    result = load(fit)
    if times is not None and not hasattr(result, "emulate"):
        raise InputError("--times is for a binary GP.")
    if draws is not None and not (hasattr(result, "emulate") or hasattr(result, "paths")):
        raise InputError("--draws is for kriging or a binary GP.")
    seed, emulates = run.pop("seed"), hasattr(result, "predict") and not result._kind.startswith("select.")
    if run and (draws is not None or not emulates):
        raise InputError("--device and --scheduler are for an emulator's predictions, without --draws.")
    if result._kind.startswith("kinetics."):
        table = result.decode(shared.take_traces(options))
    elif hasattr(result, "decode"):
        name = getattr(result, "fit", result)._data.name
        table = result.decode(shared.take_sequences(options, usual_column=name))
    elif hasattr(result, "predict"):
        table = _regression_table(result, options, draws, times, seed, run)
    else:
        raise InputError(f"{fit} describes only what it was fitted to, and so has nothing to predict.")
    if out is None:
        write_csv(table, sys.stdout)
    else:
        write_files(out.parent, {out.name: lambda path: write_csv(table, path)})
        click.echo(f"Wrote {len(table):,} rows to {out}")


def _regression_table(
    result: Any, options: dict[str, Any], draws: int | None, times: int | None, seed: int, run: dict[str, Any]
) -> Any:
    import pandas as pd

    from probzoo.io.outcomes import history_in
    from probzoo.io.regression import read_inputs

    if len(options["files"]) > 1 or any(options[name] for name in ("columns", "time", "sequence")):
        raise InputError("A regression takes one file, and no --column, --time or --sequence.")
    data = getattr(result, "fit", result)._data
    X, table = read_inputs(options["files"][0], data.names, shared.take_read_options(options))
    if hasattr(result, "emulate"):
        along = {"history": history_in(table, data.times), "times": times, "seed": seed}
        if draws is None:
            return result.predict(X, **along, **run).table()
        drawn = result.emulate(X, draws, **along).reshape(draws, -1)
        index = data.long_index(pd.RangeIndex(len(X), name="index"), drawn.shape[1] // len(X))
    elif draws is None:
        return result.predict(X, **run).table()
    else:
        drawn, index = result.paths(X, draws, seed=seed), pd.RangeIndex(len(X), name="index")
    return pd.DataFrame(drawn.T, index, [f"draw_{number}" for number in range(draws)])
