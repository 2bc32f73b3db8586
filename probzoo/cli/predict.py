"""`probzoo predict`."""

import sys
from typing import Any

import click

from probzoo.cli.command import check_output, cluster, write_files
from probzoo.cli.options import (
    DEVICES,
    PATH,
    READER,
    SEED,
    SEQUENCES,
    given,
    option,
    read_options,
    sequences_in,
)
from probzoo.core.errors import InputError

_OPTIONS = (
    click.Argument(["fit"]),
    *SEQUENCES,
    option("--draws", "For kriging or a binary GP: give this many drawn paths or series.", int),
    option("--times", "For a binary GP: how many to predict.  [default: as in the history, or the fit]", int),
    option("--seed", str(SEED.help), int, default=0, show_default=True),  # no one model lends it a default
    *DEVICES,
    option("--out PATH", "A .csv file, or a folder for predictions.csv.  [default: standard output]", PATH),
    *READER,
)


@click.command(short_help="Apply a saved fit to new data.", params=[*_OPTIONS])
def predict(**options: Any) -> None:
    """Apply the saved FIT to the data in FILES, and give a CSV row for each observation.

    For an HMM or a switching AR, it reads the column that was fitted, or else the only numeric one, unless
    --column names another. For kinetics, it reads traces as that command does. For a regression, it reads
    the inputs by their names, and a binary GP takes any columns of outcomes as the history.
    """
    from probzoo.io.output import write_csv

    with cluster(options["scheduler"]) as executor:
        if (out := options["out"]) is not None:
            out = out if out.suffix.lower() == ".csv" else out / "predictions.csv"
            check_output(out.parent, (options["fit"], *options["files"]), [out.name])
        table = _table(options, given(options, "device") | executor)
    if out is None:
        write_csv(table, sys.stdout)
    else:
        write_files(out.parent, {out.name: lambda path: write_csv(table, path)})
        click.echo(f"Wrote {len(table):,} rows to {out}")


def _table(options: dict[str, Any], run: dict[str, Any]) -> Any:
    import pandas as pd

    from probzoo import load
    from probzoo.io.regression import history_in, read_inputs

    result: Any = load(options["fit"])
    draws, times, seed = options["draws"], options["times"], options["seed"]
    if times is not None and not hasattr(result, "emulate"):
        raise InputError("--times is for a binary GP.")
    if draws is not None and not (hasattr(result, "emulate") or hasattr(result, "paths")):
        raise InputError("--draws is for kriging or a binary GP.")
    if run and (draws is not None or not hasattr(result, "predict") or result._kind.startswith("select.")):
        raise InputError("--device and --scheduler are for an emulator's predictions, without --draws.")

    fit = getattr(result, "fit", result)
    if result._kind.startswith("kinetics."):
        return result.decode(sequences_in(options, traces=True))
    if hasattr(result, "decode"):
        return result.decode(sequences_in(options, usual_column=fit._data.name))
    if not hasattr(result, "predict"):
        raise InputError(
            f"{options['fit']} describes only what it was fitted to, and so has nothing to predict."
        )

    if len(options["files"]) > 1 or any(options[name] for name in ("column", "time", "sequence")):
        raise InputError("A regression takes one file, and no --column, --time or --sequence.")
    X, table = read_inputs(options["files"][0], fit._data.names, read_options(options))
    index = pd.RangeIndex(len(X), name="index")
    if hasattr(result, "emulate"):
        along = {"history": history_in(table, fit._data.times), "times": times, "seed": seed}
        if draws is None:
            return result.predict(X, **along, **run).table()
        drawn = result.emulate(X, draws, **along).reshape(draws, -1)
        index = fit._data.long_index(index, drawn.shape[1] // len(X))
    elif draws is None:
        return result.predict(X, **run).table()
    else:
        drawn = result.paths(X, draws, seed=seed)
    return pd.DataFrame(drawn.T, index, [f"draw_{number}" for number in range(draws)])
