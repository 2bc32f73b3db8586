"""Options that commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from probzoo.cli.running import checkpoint_option, precision_option, with_run
from probzoo.core.errors import InputError
from probzoo.io.options import ReadOptions

Decorator = Callable[[Any], Any]

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


def bundle(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


sequence_options = bundle(
    click.argument("files", nargs=-1, required=True),
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="COLUMN",
        help="The measurements: a name, or a number from 1. Repeat it to fit several columns as sequences.",
    ),
    click.option("--time", metavar="COLUMN", help="Times, to label the table and the plot."),
    click.option("--sequence", metavar="COLUMN", help="Labels that say which sequence each row belongs to."),
)
reader_options = bundle(
    click.option("--delimiter", metavar="MARK", help="comma, semicolon, tab, space or any one character."),
    click.option("--decimal", metavar="[point|comma]", help="The decimal mark."),
    click.option("--header/--no-header", default=None, help="Whether a row names the columns."),
    click.option("--encoding", metavar="NAME", help="The text encoding, such as cp1251."),
    click.option("--sheet", metavar="NAME", help="The sheet of an xlsx file, or the group of a TDMS file."),
)
sampling_options = bundle(
    click.option("--sample", is_flag=True, help="Draw the posterior; fit.nc then holds the draws too."),
    click.option("--draws", type=int, help="Draws to keep on each chain.  [default: 1000]"),
    click.option("--chains", type=int, help="The number of chains.  [default: 4]"),
    checkpoint_option,
)
warmup_option = click.option("--warmup", type=int, help="Draws to discard first.  [default: 500]")
evaluations_option = click.option(
    "--evaluations", type=int, help="Moves for pop-samc, samc or rjmcmc.  [default: until precise enough]"
)
input_options = bundle(
    click.option(
        "--input",
        "inputs",
        multiple=True,
        metavar="COLUMN",
        help="Repeat it for each input.  [default: all other numeric columns]",
    ),
    click.option(
        "--exclude", multiple=True, metavar="COLUMN", help="A column that is no input. Repeat it for more."
    ),
)
regression_options = bundle(
    click.option(
        "--response", default="y", show_default=True, metavar="COLUMN", help="A name, or a number from 1."
    ),
    input_options,
)
run_options = bundle(
    click.option(
        "--out",
        type=click.Path(path_type=Path, readable=False),
        metavar="FOLDER",
        help="Write summary.json, table.csv, plot.png and fit.nc here.",
    ),
    with_run,
    precision_option,
)


def correlation_options(default: str) -> Decorator:
    families = "gaussian, matern, matern-3/2, exponential, power-exponential, cubic-spline or spherical"
    return bundle(
        click.option("--correlation", metavar="NAME", help=f"{families}.  [default: {default}]"),
        click.option("--power", type=float, help="Of the power-exponential, from 1 to 2.  [default: 1.9]"),
    )


def number_or_word(text: str, kind: type = float) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def take(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Remove `names` from a command's options, and return those that the user gave."""
    return {name: value for name in names if (value := options.pop(name)) is not None}


def take_read_options(options: dict[str, Any]) -> ReadOptions:
    given = take(options, "delimiter", "decimal", "header", "encoding", "sheet")
    if "delimiter" in given:
        given["delimiter"] = _DELIMITERS.get(given["delimiter"], given["delimiter"])
        if len(given["delimiter"]) != 1 or given["delimiter"] in '"\r\n':
            raise InputError("--delimiter must be comma, semicolon, tab, space or one character.")
    if "decimal" in given:
        if given["decimal"] not in _DECIMALS:
            raise InputError("--decimal must be point or comma.")
        given["decimal"] = _DECIMALS[given["decimal"]]
    return ReadOptions(**given)


def take_sequences(options: dict[str, Any], usual_column: str | None = None) -> Any:
    """Read what `sequence_options` and `reader_options` describe."""
    from probzoo.io.sequences import read_sequences

    chosen = [options.pop(name) for name in ("files", "columns", "time", "sequence")]
    return read_sequences(*chosen, options=take_read_options(options), usual_column=usual_column)


def take_traces(options: dict[str, Any]) -> Any:
    """Like `take_sequences`, where every column is a trace unless some are named."""
    from probzoo.io.traces import traces_from

    chosen = [options.pop(name) for name in ("files", "columns", "time", "sequence")]
    return traces_from(*chosen, options=take_read_options(options))


def take_regression(file: str, options: dict[str, Any]) -> Any:
    """Read what `regression_options` and `reader_options` describe."""
    from probzoo.io.regression import read_regression

    response, inputs, excluded = (options.pop(name) for name in ("response", "inputs", "exclude"))
    return read_regression(file, response, inputs, excluded, take_read_options(options))


def take_sampling(options: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments for `sample`, or None if the user wants a fit."""
    given = take(options, *(name for name in ("draws", "chains", "warmup") if name in options))
    if options.pop("sample"):
        return given
    if given:
        raise InputError(f"--{next(iter(given))} has no effect without --sample.")
    return None
