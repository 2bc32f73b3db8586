"""What every model's command does: check its options, call the model, and write the results."""

import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from probzoo import __version__
from probzoo.cli.options import READER, RUN, Setting, given
from probzoo.core.catalogue import model_class
from probzoo.core.errors import InputError
from probzoo.core.files import reason, write_atomically

_OUTPUTS = ("summary.json", "table.csv", "plot.png", "fit.nc")
_CONNECTING_SECONDS = 10  # a third of Dask's own limit, so that a wrong address is soon reported


@dataclass
class Call:
    """One run of a model's command."""

    model: str  # the name of its class
    options: dict[str, Any]  # all of them, by name
    settings: dict[str, Any]  # those that the user gave and that go to the model, with any executor
    seed: int = field(init=False)  # the one that `solve` used

    @property
    def inputs(self) -> list[str]:
        named = given(self.options, "file", "physical", "simulated").values()
        return [*named, *self.options.get("files", ())]

    def solve(self, *data: Any, **named_data: Any) -> tuple[Any, Any]:
        """The posterior and its fit with --sample, and otherwise the fit twice."""
        kind, arguments = model_class(self.model), dict(self.settings)
        fields = inspect.signature(kind).parameters
        model = kind(**{name: arguments.pop(name) for name in fields if name in arguments})
        method = model.sample if self.options.get("sample") else model.fit
        taken = inspect.signature(method).parameters
        if "checkpoint" in arguments and "checkpoint" not in taken:
            raise InputError("--checkpoint has no effect without --sample.")
        self.seed = arguments.get("seed", taken["seed"].default)
        result = method(*data, **named_data, **arguments)
        return result, getattr(result, "fit", result)

    def report(
        self,
        result: Any,
        lines: Sequence[str],
        extra: Mapping[str, Any] = {},
        tables: Mapping[str, Any] = {},
        **plot_options: Any,
    ) -> None:
        """Write the four files and any further `tables`, then print `lines` under the result's title.

        `extra` goes into summary.json. A table is a DataFrame, or a function that writes to a path.
        """
        if (folder := self.options["out"]) is not None:
            written = _write_result(result, folder, {"seed": self.seed, **extra}, tables, plot_options)
            lines = [*lines, "", f"Wrote {', '.join(written)} to {folder}"]
        click.echo("\n".join([repr(result).strip("<>"), *lines]))


class ModelCommand(click.Command):
    """`writes` names any further files in --out. `fit_samples` means that `fit` takes --draws too."""

    def __init__(
        self, model: str, writes: Sequence[str] = (), fit_samples: bool = False, **rest: Any
    ) -> None:
        super().__init__(**rest)
        self.model, self.writes, self.fit_samples = model, writes, fit_samples

    def invoke(self, ctx: click.Context) -> None:
        options = ctx.params
        typed = [name for name in options if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE]
        settings = {
            p.name: options[p.name] for p in self.params if isinstance(p, Setting) and p.name in typed
        }
        if "checkpoint" in settings and options["checkpoint"].parent == options["out"]:
            write_files(options["out"], {})
        with cluster(options["scheduler"]) as executor:
            call = Call(self.model, options, {**settings, **executor})
            check_output(options["out"], call.inputs, (*_OUTPUTS, *self.writes))
            for name in given(settings, "draws", "chains", "warmup"):
                if not options["sample"] and not self.fit_samples:
                    raise InputError(f"--{name} has no effect without --sample.")
            assert self.callback is not None
            self.callback(call)


def model_command(
    model: str, short_help: str, *params: click.Parameter, **traits: Any
) -> Callable[[Callable[[Call], None]], ModelCommand]:
    """Make a command of a function, with its name and docstring. It also gets the options that all have."""
    return lambda function: ModelCommand(
        model,
        name=function.__name__.replace("_", "-"),
        callback=function,
        params=[*params, *RUN, *READER],
        help=function.__doc__,
        short_help=short_help,
        **traits,
    )


@contextmanager
def cluster(address: str | None) -> Iterator[dict[str, Any]]:
    """The argument `executor`, if there is the address of a Dask scheduler."""
    if address is None:
        yield {}
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install probzoo[dask].") from None
    try:
        client = Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}.") from error
    with client:
        if not client.nthreads():
            click.echo(f"Waiting for a worker to join {address}", err=True)
            client.wait_for_workers(1)
        yield {"executor": client.get_executor()}


def check_output(folder: Path | None, inputs: Sequence[str], names: Sequence[str]) -> None:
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


def write_files(folder: Path, writers: Mapping[str, Callable[[Path], object]]) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {reason(error)}.") from error
    write_atomically({folder / name: write for name, write in writers.items()})


def _write_result(
    result: Any, folder: Path, extra: dict[str, Any], tables: Mapping[str, Any], plot_options: dict[str, Any]
) -> list[str]:
    from matplotlib import pyplot

    from probzoo.io.output import write_csv, write_json

    summary = {"probzoo": __version__, **result._headline(), **extra}
    summary |= {"converged": result.converged, "notes": result.notes, "parameters": result.summary()}
    figure = result.plot(**plot_options)
    writers = partial(write_json, summary), lambda path: write_csv(result.table(), path), figure.savefig
    files = dict(zip(_OUTPUTS, (*writers, result._write), strict=True))
    files |= {name: table if callable(table) else partial(write_csv, table) for name, table in tables.items()}
    try:
        write_files(folder, files)
    finally:
        pyplot.close(figure)
    return list(files)
