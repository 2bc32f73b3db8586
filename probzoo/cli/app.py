"""The `probzoo` command: its subcommands, its exit codes and its messages."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import click

from probzoo import __version__
from probzoo.cli.discrete import changepoint, select
from probzoo.cli.emulators import binary_gp, calibrate, kriging, local_gp, mrfa, subagging
from probzoo.cli.genomic import chip, poptest, segment
from probzoo.cli.markov import hmm, kinetics, switching_ar
from probzoo.cli.predict import predict
from probzoo.core.errors import InputError, ProbzooWarning
from probzoo.datasets import _path_of

_CACHE_BYTES = 500_000_000  # a judgement: disk space against compiling again

# Each model's command, with the data sets of its demo and the options that a user would type.
_DEMOS = {
    hmm: ("hopping", "--column extension_nm --time time_s --states auto"),
    kinetics: ("probe", ""),
    switching_ar: ("cells", "--column lifetime --sequence cell --forecast 1"),
    changepoint: ("river", ""),
    select: ("harvest", "--response yield"),
    segment: ("tumour", "--states 3"),
    chip: ("tiling", ""),
    poptest: ("genes", ""),
    kriging: ("methane", ""),
    subagging: ("hall", "--response temperature"),
    binary_gp: ("adhesion", ""),
    calibrate: ("assays assay_runs", "--response bound"),
    local_gp: ("hall", "--response temperature"),
    mrfa: ("hall", "--response temperature"),
}
_COMMANDS = {command.name: command for command in _DEMOS}


@click.group(
    commands=[*_DEMOS, predict],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="probzoo")
def app() -> None:
    """Fit probabilistic models to tables of data. Try: probzoo demo"""


@app.command(short_help="Fit a model to example data.")
@click.argument("model", required=False, type=click.Choice(list(_COMMANDS)))
@click.option("--out", type=click.Path(path_type=Path), metavar="FOLDER", help="Write the results here.")
def demo(model: str | None, out: Path | None) -> None:
    """Fit MODEL, by default hmm, to example data that ship with probzoo."""
    datasets, typed = _DEMOS[command := _COMMANDS[model or "hmm"]]
    paths = [_path_of(dataset) for dataset in datasets.split()]
    arguments = [*typed.split(), *(["--out", str(out)] if out else [])]
    click.echo(f"$ probzoo {command.name} {' '.join([*(path.name for path in paths), *arguments])}")
    command.main([*map(str, paths), *arguments], standalone_mode=False)


def main() -> None:
    """The entry point of a process, and so the one place that may change its settings."""
    os.environ["MPLBACKEND"] = "agg"
    _use_compilation_cache()
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Importing and tracing make many objects and little garbage, and at exit there is no need to look.
    gc.set_threshold(100_000)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit code. A failure is one line; warnings follow a success."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ProbzooWarning)
        try:
            app.main(list(arguments) or ["--help"], prog_name="probzoo", standalone_mode=False)
        except click.ClickException as error:
            return _fail(error.format_message(), 2)
        except InputError as error:
            return _fail(str(error), 2)
        except MemoryError:
            return _fail("Out of memory. Use less data, or a smaller model.", 1)
        except click.Abort:
            return _fail("Interrupted.", 130)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        click.echo(f"warning: {message}", err=True)
    return 0


def _fail(message: str, code: int) -> int:
    click.echo(f"error: {' '.join(message.splitlines())}", err=True)
    return code


def _use_compilation_cache() -> None:
    """Compiling is most of a small fit's time, so keep compiled code between runs."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "probzoo"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_MAX_SIZE", str(_CACHE_BYTES))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
