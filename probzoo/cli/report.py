"""What every model's command prints and writes."""

import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from probzoo import __version__
from probzoo.core.errors import InputError
from probzoo.core.files import reason, write_atomically

if TYPE_CHECKING:
    from probzoo.core.result import Result

OUTPUT_NAMES = ("summary.json", "table.csv", "plot.png", "fit.nc")


def check_output(folder: Path | None, inputs: tuple[str, ...], names: tuple[str, ...] = OUTPUT_NAMES) -> None:
    """Refuse a bad --out now, and not after a long fit."""
    if folder is None:
        return
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {folder}: {nearest.name} is a file, not a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: permission denied.")
    for name in names:
        if any(os.path.realpath(folder / name) == os.path.realpath(source) for source in inputs):
            raise InputError(f"Writing to {folder} would replace the input {name}. Choose another --out.")


def write_files(folder: Path, writers: dict[str, Callable[[Path], object]]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {reason(error)}.") from error
    write_atomically({folder / name: write for name, write in writers.items()})


def report(
    result: "Result",
    lines: list[str],
    folder: Path | None,
    extra: dict[str, Any],
    tables: dict[str, Any] | None = None,
    **plot_options: Any,
) -> None:
    """Write the four files and any further `tables`, then print `lines`. `extra` goes into summary.json.

    A table is a DataFrame, or a function that writes to a path.
    """
    if folder is not None:
        from matplotlib import pyplot

        from probzoo.io.output import write_csv, write_json

        summary = {
            "probzoo": __version__,
            **result._headline(),
            **extra,
            "converged": result.converged,
            "notes": result.notes,
            "parameters": result.summary(),
        }
        figure = result.plot(**plot_options)
        writers = (
            lambda path: write_json(summary, path),
            lambda path: write_csv(result.table(), path),
            figure.savefig,
            result._write,
        )
        files: dict[str, Any] = dict(zip(OUTPUT_NAMES, writers, strict=True))
        files |= {
            name: table if callable(table) else partial(write_csv, table)
            for name, table in (tables or {}).items()
        }
        try:
            write_files(folder, files)
        finally:
            pyplot.close(figure)
        lines = [*lines, "", f"Wrote {', '.join(files)} to {folder}"]
    click.echo("\n".join(lines))


def with_interval(estimate: float, lower: float, upper: float) -> str:
    """An estimate and its interval, to two digits of the interval's width or of the estimate."""
    width = min(gap for gap in (upper - estimate, estimate - lower, math.inf) if gap > 0)
    place = math.floor(math.log10(width)) - 1 if width < math.inf else -2

    def text(value: float) -> str:
        if -7 <= place <= 5 and abs(value) < 1e10:
            return f"{value:.{max(-place, 0)}f}"
        return f"{value:.{min(max(math.floor(math.log10(abs(value) or 1)) - place, 1), 9)}e}"

    return f"{text(estimate)} ({text(lower)} to {text(upper)})"


def status(result: Any, fit: Any) -> str:
    """For models that are solved exactly or by sampling."""
    error = "" if fit.method == "exact" else f", Monte Carlo error up to {fit.monte_carlo_error:.3f}"
    return f"Method {fit.method}{error}{'' if result.converged else ', NOT converged'}"


def likeliest(probs: Any) -> str:
    """The few most probable values of a count."""
    counts = sorted(count for count in (-probs).argsort()[:5] if probs[count] >= min(0.005, probs.max()))
    return ", ".join(f"{count} ({probs[count]:.1%})" for count in counts)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows
    ]


def intervals_of(result: Any) -> dict[str, str]:
    """Each row of a fit's or a posterior's summary, as an estimate with its interval."""
    summary = result.summary()
    rows = summary[[summary.columns[0], "lower", "upper"]]
    return {name: with_interval(*row) for name, *row in rows.itertuples()}


def interval_lines(result: Any, p_values: Any = None) -> list[str]:
    """The whole summary, with the p-value of each row that has one."""
    rows = [["parameter", "estimate (95% interval)"], *map(list, intervals_of(result).items())]
    if p_values is not None:
        texts = {"parameter": "p-value"} | {name: f"{p:.2g}" for name, p in p_values.items()}
        rows = [[*row, texts.get(row[0], "")] for row in rows]
    return aligned(rows)


def heading(result: Any, fit: Any) -> list[str]:
    """For models that are fitted by maximum likelihood."""
    state = "converged" if result.converged else "NOT converged"
    return [repr(result).strip("<>"), f"Log-likelihood {fit.log_likelihood:.2f}, {state}", ""]
