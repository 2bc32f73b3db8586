"""`probzoo calibrate`."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from probzoo.cli import options as shared
from probzoo.cli.report import check_output, interval_lines, report
from probzoo.core.errors import InputError


@click.command(short_help="Find the parameters at which a binary simulator matches physical trials.")
@click.argument("physical")
@click.argument("simulated", required=False)
@shared.regression_options
@click.option(
    "--parameter",
    "parameters",
    multiple=True,
    metavar="COLUMN",
    help="Of SIMULATED. Repeat it for each.  [default: all its other numeric columns]",
)
@click.option(
    "--simulator",
    metavar="FILE.py:NAME",
    help="In place of SIMULATED, run this Python function of x and theta.",
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    help="Repeat it for each parameter.  [default: the range of the runs]",
)
@click.option(
    "--measure", metavar="NAME", help="Integrate over the physical box, or its runs.  [default: box]"
)
@click.option("--starts", type=int, help="Starts for the projection.  [default: 5]")
@shared.correlation_options("gaussian")
@shared.run_options
@shared.reader_options
def calibrate(
    physical: str, simulated: str | None, run: dict[str, Any], out: Path | None, **options: Any
) -> None:
    """Calibrate the runs in SIMULATED, or a --simulator, to the trials in PHYSICAL.

    Both files have the inputs and the response under the same names, and SIMULATED has the parameters too.
    The layout of a file is detected; the last five options settle doubtful cases.
    """
    from probzoo.io.outcomes import read_calibration

    check_output(out, (physical, simulated or physical))
    response, inputs, excluded, parameters, function = (
        options.pop(name) for name in ("response", "inputs", "exclude", "parameters", "simulator")
    )
    if (simulated is None) == (function is None):
        raise InputError("Give either a file of simulator runs, or --simulator with --bounds.")
    bounds, reading = dict(map(_bound, options.pop("bounds"))) or None, shared.take_read_options(options)
    data = read_calibration((physical, simulated), response, inputs, parameters, excluded, reading)
    if simulated is None:
        x = data["x"]
        data |= {"x": x.iloc[:, 0] if x.shape[1] == 1 else x, "simulator": _function(function)}

    from probzoo import L2Calibration

    fit = L2Calibration(**shared.take(options, *options)).fit(**data, bounds=bounds, **run)
    state = f"L2 distance {fit.distance:.3g}, {'converged' if fit.converged else 'NOT converged'}"
    report(fit, [repr(fit).strip("<>"), state, "", *interval_lines(fit)], out, {"seed": run["seed"]})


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
