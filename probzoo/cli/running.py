"""The options that say how a command runs, and the call to which they lead."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import click

from probzoo.cli.report import write_files
from probzoo.core.errors import InputError

_CONNECTING_SECONDS = 10

checkpoint_option = click.option(
    "--checkpoint",
    type=click.Path(path_type=Path, readable=False),
    metavar="FILE",
    help="Save progress here. The same command then resumes from it.",
)
precision_option = click.option("--precision", metavar="NAME", help="float64 or float32.  [default: float64]")


def with_run(command: Callable[..., None]) -> Any:
    """Add the options, and pass them on as `run`, which holds keyword arguments for a fit or a prediction."""

    @click.option(
        "--seed", type=int, default=0, show_default=True, help="The same seed gives the same result."
    )
    @click.option("--device", metavar="NAME", help="cpu, gpu, tpu, or one as in gpu:0.  [default: JAX's]")
    @click.option("--scheduler", metavar="ADDRESS", help="Send independent work to this Dask cluster.")
    @wraps(command)
    def gathered(scheduler: str | None, **options: Any) -> None:
        given = {name: options.pop(name, None) for name in ("seed", "device", "precision", "checkpoint")}
        run = {name: value for name, value in given.items() if value is not None}
        if "checkpoint" in run and run["checkpoint"].parent == options["out"]:
            write_files(options["out"], {})
        with _cluster(scheduler) as executor:
            command(run=run | executor, **options)

    return gathered


def solve(model: Any, sampling: dict[str, Any] | None, *data: Any, **options: Any) -> Any:
    """The model's fit, or its posterior if the user asked for that."""
    if sampling is not None:
        return model.sample(*data, **sampling, **options)
    if "checkpoint" in options and "checkpoint" not in inspect.signature(model.fit).parameters:
        raise InputError("--checkpoint has no effect without --sample.")
    return model.fit(*data, **options)


@contextmanager
def _cluster(address: str | None) -> Iterator[dict[str, Any]]:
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
