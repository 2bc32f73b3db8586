"""The commands of the six emulators."""

import runpy
from collections.abc import Callable
from typing import Any

import click

from probzoo.cli.command import Call, model_command
from probzoo.cli.options import (
    FILE,
    INPUTS,
    REGRESSION,
    SAMPLING,
    WARMUP,
    number_or_word,
    option,
    read_options,
    regression_in,
    setting,
)
from probzoo.cli.text import aligned, convergence, intervals_of, likelihood
from probzoo.core.errors import InputError

_EFFECT_ROWS = 15  # that are printed, so that the summary fits on a screen
_FAMILIES = "gaussian, matern, matern-3/2, exponential, power-exponential, cubic-spline or spherical."
_CORRELATION = (
    setting("--correlation NAME", _FAMILIES),
    setting("--power", "Of the power-exponential, from 1 to 2.", float),
)
_NUGGET = setting("--nugget RULE", "estimate or a number.", number_or_word)


@model_command(
    "Kriging",
    "Emulate a simulator from up to 5,000 of its runs.",
    FILE,
    *REGRESSION,
    *_CORRELATION,
    setting("--trend NAME", "constant or linear."),
    setting("--method NAME", "ml or reml."),
    setting("--nugget RULE", "auto, estimate or a number.", number_or_word),
    setting("--restarts", "Starts for the search.", int),
    setting("--max-length", "The end of the lengths' prior, in ranges of an input.", float),
    *SAMPLING,
    WARMUP,
)
def kriging(call: Call) -> None:
    """Fit a Gaussian process to one column of FILE, or of standard input for -, on the others.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    result, fit = call.solve(*regression_in(call.options))
    nugget = "No nugget" if fit.nugget_rule == "none" else f"Nugget {fit.nugget:.2g} ({fit.nugget_rule})"
    checks = f"{nugget}. Leave-one-out RMSE {fit._headline()['loo_rmse']:.3g}"
    call.report(result, [likelihood(result, fit), checks, *_estimates(result)])


@model_command(
    "SubaggedGP",
    "Emulate many runs from subsamples, and find the inputs with a trend.",
    FILE,
    *REGRESSION,
    *_CORRELATION,
    setting("--method NAME", "one-step or penalised."),
    setting("--sampling NAME", "latin, blocks or random."),
    setting("--blocks", "How many along each input.", int, meaning="from the data"),
    setting(
        "--block-input NAME",
        "An input to cut into blocks. Repeat it for more, or give all.",
        name="block_inputs",
        multiple=True,
        meaning="from the data",
    ),
    setting("--subsamples", "How many to fit.", int),
    setting("--penalty RULE", "bic, or standard errors.", number_or_word),
    _NUGGET,
)
def subagging(call: Call) -> None:
    """Fit a Gaussian process with a sparse linear trend to one column of FILE, or of standard input for -.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    if call.options["block_inputs"] == ("all",):
        call.settings["block_inputs"] = "all"
    _, fit = call.solve(*regression_in(call.options))
    intervals, rows = intervals_of(fit), [["input", "frequency", "coefficient (95% interval)", "length"]]
    for (name, share), length in zip(fit.frequencies.items(), fit.lengths, strict=True):
        rows.append([name, f"{share:.2f}", intervals.get(f"coefficients[{name}]", "none"), f"{length:.3g}"])
    selected = f"Selected: {', '.join(fit.selected) or 'no inputs'}"
    call.report(fit, [f"{selected}. Correlation {fit.correlation}, {convergence(fit)}", *aligned(rows)])


@model_command(
    "BinaryGP",
    "Emulate a simulator whose output is yes or no, or a series of those.",
    FILE,
    option(
        "--response COLUMN",
        "A column, or the stem of a numbered series: y for y1, y2 and so on. Repeat it to list the times.",
        multiple=True,
        default=["y"],
        show_default=True,
    ),
    *INPUTS,
    setting("--ar-order", "How many earlier outcomes enter.", int),
    setting("--interaction-order", "How many also enter times the inputs.", int),
    *_CORRELATION,
    setting("--method NAME", "laplace or pqpl."),
    setting("--constant-term/--no-constant-term", "A process that all times share.", meaning="on"),
    setting("--orthogonal", "Make the processes orthogonal to the linear trend.", is_flag=True),
    *SAMPLING,
    WARMUP,
)
def binary_gp(call: Call) -> None:
    """Fit the runs in FILE, or in standard input for -: a row for each, with a column for each time.

    Outcomes are 0 and 1, no and yes, or FALSE and TRUE. The layout of a file is detected; the last five
    options settle doubtful cases.
    """
    result, fit = call.solve(*regression_in(call.options, binary=True))
    p_values = fit.coefficient_table()["p_value"] if result is fit else None
    call.report(result, [likelihood(result, fit), *_estimates(result, p_values)])


@model_command(
    "L2Calibration",
    "Find the parameters at which a binary simulator matches physical trials.",
    click.Argument(["physical"]),
    click.Argument(["simulated"], required=False),
    *REGRESSION,
    option(
        "--parameter COLUMN",
        "Of SIMULATED. Repeat it for each.  [default: all its other numeric columns]",
        multiple=True,
    ),
    option("--simulator FILE.py:NAME", "In place of SIMULATED, run this Python function of x and theta."),
    option(
        "--bounds NAME=LOW:HIGH",
        "Repeat it for each parameter.  [default: the range of the runs]",
        multiple=True,
    ),
    setting("--measure NAME", "Integrate over the physical box, or its runs."),
    setting("--starts", "Starts for the projection.", int),
    *_CORRELATION,
)
def calibrate(call: Call) -> None:
    """Calibrate the runs in SIMULATED, or a --simulator, to the trials in PHYSICAL.

    Both files have the inputs and the response under the same names, and SIMULATED has the parameters too.
    The layout of a file is detected; the last five options settle doubtful cases.
    """
    from probzoo.io.regression import read_calibration

    options = call.options
    if (options["simulated"] is None) == (options["simulator"] is None):
        raise InputError("Give either a file of simulator runs, or --simulator with --bounds.")
    if options["bounds"]:
        call.settings["bounds"] = dict(map(_bound, options["bounds"]))
    response, inputs, parameters, excluded = (
        options[n] for n in ("response", "input", "parameter", "exclude")
    )
    data = read_calibration(call.inputs, response, inputs, parameters, excluded, read_options(options))
    if options["simulator"] is not None:
        x = data["x"]
        data |= {"x": x.iloc[:, 0] if x.shape[1] == 1 else x, "simulator": _function(options["simulator"])}
    _, fit = call.solve(**data)
    call.report(fit, [f"L2 distance {fit.distance:.3g}, {convergence(fit)}", *_estimates(fit)])


def _bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, span = text.rpartition("=")
    try:
        low, high = map(float, span.split(":"))
    except ValueError:
        name = ""
    if not name:
        raise InputError(f"--bounds must look like rate=0.1:10, not {text!r}.")
    return name, (low, high)


def _function(text: str) -> Callable[..., Any]:
    """The user's code may fail in any way, and that is bad input."""
    path, _, name = text.rpartition(":")
    if not path:
        raise InputError(f"--simulator must look like model.py:probability, not {text!r}.")

    def guarded(call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except Exception as error:
            raise InputError(f"--simulator {text} failed with {type(error).__name__}: {error}") from error

    if not callable(function := guarded(runpy.run_path, path).get(name)):
        raise InputError(f"{path} has no function {name!r}.")
    return lambda x, theta: guarded(function, x, theta)


@model_command(
    "LocalGP",
    "Emulate up to millions of runs, each point from a few near it.",
    FILE,
    *REGRESSION,
    setting("--size", "The runs in a sub-design.", int),
    setting("--search NAME", "candidates, nearest, exhaustive, max-distance, features or hashing."),
    *_CORRELATION,
    setting(
        "--length",
        "Once for all inputs, or once for each in order.",
        float,
        name="lengths",
        multiple=True,
        meaning="estimated",
    ),
    _NUGGET,
    setting("--refit", "Let each sub-design stretch the lengths.", is_flag=True),
    setting("--candidates", "The size of the nearest set.", int),
    setting("--features", "For the features and hashing searches.", int),
)
def local_gp(call: Call) -> None:
    """Fit a local Gaussian process to one column of FILE, or of standard input for -, on the others.

    Apply it with probzoo predict. The layout of a file is detected; the last five options settle doubtful
    cases.
    """
    if len(lengths := call.options["lengths"]) == 1:
        call.settings["lengths"] = lengths[0]
    _, fit = call.solve(*regression_in(call.options))
    checks = f"Leave-one-out RMSE {fit.loo_rmse:.3g}. Correlation {fit.correlation}, {convergence(fit)}"
    call.report(fit, [checks, *_estimates(fit)])


@model_command(
    "MRFA",
    "Emulate up to millions of runs as main effects and interactions.",
    FILE,
    *REGRESSION,
    setting("--penalty RULE", "bic, aic, cv, least or a number.", number_or_word),
    setting("--loss NAME", "squared or logistic.", meaning="by the response"),
    setting("--intervals NAME", "ridge or lasso."),
    setting("--max-order", "The most inputs in one effect.", int),
    setting("--max-level", "The finest resolution.", int),
    setting("--max-terms", "The most basis functions.", int),
)
def mrfa(call: Call) -> None:
    """Fit a multi-resolution functional ANOVA to one column of FILE, or of standard input for -.

    The layout of a file is detected; the last five options settle doubtful cases.
    """
    _, fit = call.solve(*regression_in(call.options))
    left = "Effects are on the log-odds" if fit.binary else f"Unexplained scale {fit.scale:.3g}"
    lines = [f"Active: {', '.join(fit.active_inputs) or 'no inputs'}"]
    lines.append(f"{left}. Penalty {fit.penalty:.3g}, {convergence(fit)}")
    effects, intervals = fit.effects, intervals_of(fit)
    if rows := [[name, str(level), intervals[f"share[{name}]"]] for name, level in effects["level"].items()]:
        lines += aligned([["effect", "level", "share of variance (95% interval)"], *rows[:_EFFECT_ROWS]])
    if len(rest := effects["share"][_EFFECT_ROWS:]):
        lines.append(f"{len(rest)} smaller effects share {rest.sum():.2g}")
    call.report(fit, lines)


def _estimates(result: Any, p_values: Any = None) -> list[str]:
    """The whole summary, with the p-value of each row that has one."""
    rows = [["parameter", "estimate (95% interval)"], *map(list, intervals_of(result).items())]
    if p_values is not None:
        texts = {"parameter": "p-value"} | {name: f"{p:.2g}" for name, p in p_values.items()}
        rows = [[*row, texts.get(row[0], "")] for row in rows]
    return aligned(rows)
