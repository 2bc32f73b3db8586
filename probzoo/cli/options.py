"""The two kinds of option, and those that commands share.

An `option` is the command's own. A `setting` goes to the model, or to its `fit` or `sample`, under the same
name. It has no default here: one that the user leaves out is not passed on.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from probzoo.cli.defaults import defaults_of
from probzoo.core.errors import InputError
from probzoo.io.options import ReadOptions

PATH = click.Path(path_type=Path, readable=False)

_DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ",", ".": ".", ",": ","}


class Setting(click.Option):
    """Its help shows the model's default, or `meaning` if that is None, "auto" or True."""

    def __init__(self, names: list[str], meaning: str = "", **attributes: Any) -> None:
        super().__init__(names, **attributes)
        self.meaning = meaning

    def get_help_record(self, ctx: click.Context) -> tuple[str, str]:
        flags, text = super().get_help_record(ctx) or ("", "")
        model = getattr(ctx.command, "model", None)
        shown = self._worded(defaults_of(model).get(str(self.name)) if model else None)
        return flags, f"{text}  [default: {shown}]" if shown else text

    def _worded(self, default: Any) -> str:
        if self.meaning and (default is True or default in (None, "auto")):
            return self.meaning
        if isinstance(default, bool):
            return (self.opts if default else self.secondary_opts)[0][2:] if self.secondary_opts else ""
        values = default if isinstance(default, tuple) else () if default is None else (default,)
        return " ".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def option(usage: str, text: str, kind: Any = None, *, name: str = "", **attributes: Any) -> click.Option:
    """`usage` is the flag and any word for its value, as in "--time COLUMN". `kind` converts the value."""
    flag, _, metavar = usage.partition(" ")
    make = attributes.pop("cls", click.Option)
    return make([flag, name] if name else [flag], help=text, type=kind, metavar=metavar or None, **attributes)


def setting(usage: str, text: str, kind: Any = None, **attributes: Any) -> click.Option:
    return option(usage, text, kind, cls=Setting, **attributes)


def number_or_word(text: str, kind: type = float) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


FILE, FILES = click.Argument(["file"]), click.Argument(["files"], nargs=-1, required=True)
COLUMN = option("--column COLUMN", "The measurements: a name, or a number from 1.")
SEQUENCES = (
    FILES,
    option("--column COLUMN", f"{COLUMN.help} Repeat it to fit several columns as sequences.", multiple=True),
    option("--time COLUMN", "Times, to label the table and the plot."),
    option("--sequence COLUMN", "Labels that say which sequence each row belongs to."),
)
INPUTS = (
    option(
        "--input COLUMN", "Repeat it for each input.  [default: all other numeric columns]", multiple=True
    ),
    option("--exclude COLUMN", "A column that is no input. Repeat it for more.", multiple=True),
)
REGRESSION = (
    option("--response COLUMN", "A name, or a number from 1.", default="y", show_default=True),
    *INPUTS,
)
READER = (
    option("--delimiter MARK", "comma, semicolon, tab, space or any one character."),
    option("--decimal [point|comma]", "The decimal mark."),
    option("--header/--no-header", "Whether a row names the columns.", default=None),
    option("--encoding NAME", "The text encoding, such as cp1251."),
    option("--sheet NAME", "The sheet of an xlsx file, or the group of a TDMS file."),
)
SAMPLING = (
    option("--sample", "Draw the posterior; fit.nc then holds the draws too.", is_flag=True),
    setting("--draws", "Draws to keep on each chain.", int),
    setting("--chains", "The number of chains.", int),
    setting("--checkpoint FILE", "Save progress here. The same command then resumes from it.", PATH),
)
WARMUP = setting("--warmup", "Draws to discard first.", int)
SEED = setting("--seed", "The same seed gives the same result.", int)
DEVICES = (
    setting("--device NAME", "cpu, gpu, tpu, or one as in gpu:0.", meaning="JAX's"),
    option("--scheduler ADDRESS", "Send independent work to this Dask cluster."),
)
RUN = (
    option("--out FOLDER", "Write summary.json, table.csv, plot.png and fit.nc here.", PATH),
    SEED,
    *DEVICES,
    setting("--precision NAME", "float64 or float32."),
)


def given(options: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names if options.get(name) is not None}


def read_options(options: Mapping[str, Any]) -> ReadOptions:
    """From those of `READER`."""
    found = given(options, "delimiter", "decimal", "header", "encoding", "sheet")
    if "delimiter" in found:
        found["delimiter"] = _DELIMITERS.get(found["delimiter"], found["delimiter"])
        if len(found["delimiter"]) != 1 or found["delimiter"] in '"\r\n':
            raise InputError("--delimiter must be comma, semicolon, tab, space or one character.")
    if "decimal" in found:
        if found["decimal"] not in _DECIMALS:
            raise InputError("--decimal must be point or comma.")
        found["decimal"] = _DECIMALS[found["decimal"]]
    return ReadOptions(**found)


def sequences_in(options: Mapping[str, Any], usual_column: str | None = None, *, traces: bool = False) -> Any:
    """Read what `SEQUENCES` describe. With `traces`, every column is one unless some are named."""
    from probzoo.io.sequences import read_sequences, traces_from

    chosen = [options[name] for name in ("files", "column", "time", "sequence")]
    if traces:
        return traces_from(*chosen, options=read_options(options))
    return read_sequences(*chosen, options=read_options(options), usual_column=usual_column)


def regression_in(options: Mapping[str, Any], *, binary: bool = False) -> Any:
    """Read the inputs and the response that `FILE` and `REGRESSION` describe."""
    from probzoo.io.regression import read_outcomes, read_regression

    file, response, inputs, excluded = (options[name] for name in ("file", "response", "input", "exclude"))
    read = read_outcomes if binary else read_regression
    return read(file, response, inputs, excluded, read_options(options))
