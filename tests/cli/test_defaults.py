"""Each default is written once, in the model, and the commands follow it."""

import functools
import inspect
import re
import shutil
import subprocess
import sys
from pathlib import Path

import click
import pytest

import probzoo as pz
from probzoo.cli.app import _DEMOS, app
from probzoo.cli.options import Setting
from probzoo.datasets import _path_of
from tests.zoo import METHODS

every_command = pytest.mark.parametrize("tested", _DEMOS, ids=lambda command: command.name)
# These options say where to find data, and only share their names with the arguments that get those data.
SOURCES = {"time", "control", "simulator", "bounds"}


def defaults(command):
    """By importing the model, which the command must do without."""
    kind, found = getattr(pz, command.model), {}
    for function in (kind, kind.fit, getattr(kind, "sample", kind.fit)):
        for name, own in inspect.signature(function).parameters.items():
            if own.default is not own.empty:
                assert found.setdefault(name, own.default) == own.default, f"{name} has two defaults"
    return found


def settings(command):
    return [own for own in command.params if isinstance(own, Setting)]


@every_command
def test_no_option_repeats_a_default(tested):
    assert {own.name for own in tested.params} & set(defaults(tested)) - SOURCES == {
        own.name for own in settings(tested)
    }
    for own in settings(tested):
        assert not own.to_info_dict()["default"], own.name
        assert "default" not in own.help


@every_command
def test_help_shows_the_models_defaults(tested):
    for own in settings(tested):
        default, text = defaults(tested)[own.name], own.get_help_record(click.Context(tested))[1]
        shown = text.removeprefix(own.help).removeprefix("  [default: ").removesuffix("]")
        if own.meaning:
            assert default is True or default in (None, "auto"), own.name
            assert shown == own.meaning
        elif own.secondary_opts:
            assert [f"--{shown}"] == (own.opts if default else own.secondary_opts)
        elif default is False or default is None or isinstance(default, str):
            assert shown == (default or "")
        else:
            assert [*map(float, shown.split())] == list(default if isinstance(default, tuple) else [default])


@every_command
def test_help_lists_the_choices_that_the_model_has(tested):
    for own in settings(tested):
        if own.metavar == "NAME" and own.name not in ("device", "precision", "block_inputs"):
            with pytest.raises(pz.InputError, match="must be one of") as refusal:
                getattr(pz, tested.model)(**{own.name: "?"})
            choices = set(re.findall(r"'(.+?)'", str(refusal.value))) - {"?", "auto"}
            assert choices <= set(re.split(r"[\s,.]+", own.help)), own.name


@pytest.mark.parametrize(("name", "method"), METHODS)
def test_without_options_a_command_runs_the_default_model(name, method, command, monkeypatch):
    tested, calls = app.commands[name], []
    kind = getattr(pz, tested.model)

    @functools.wraps(getattr(kind, method))
    def stop(model, *data, **named):
        calls.append((model, {own.name for own in settings(tested)} & set(named)))
        raise pz.InputError("reached")

    monkeypatch.setattr(kind, method, stop)
    datasets, typed = _DEMOS[tested]
    files = [str(_path_of(dataset)) for dataset in datasets.split()]
    columns = re.findall(r"--(?:column|response) \w+", typed)
    line = " ".join([name, *files, *columns, "--sample" * (method == "sample")])
    assert command(line) == (2, "", "error: reached\n")
    assert calls == [(kind(), set())]


@pytest.mark.interface
def test_help_follows_an_installed_copy_and_imports_nothing_heavy(tmp_path):
    shutil.copytree(Path(pz.__file__).parent, tmp_path / "probzoo")
    source = tmp_path / "probzoo/models/hmm/model.py"
    source.write_text(source.read_text().replace("max_states: int = 10", "max_states: int = 17"))
    script = """
import sys
from probzoo.cli.app import app, run
assert [run([*name.split(), "--help"]) for name in ("", *app.commands)] == [0] * (1 + len(app.commands))
assert not {"jax", "numpy", "pandas"} & set(sys.modules)
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=tmp_path)
    assert finished.returncode == 0, finished.stderr
    assert re.search(r"--max-states INTEGER +The most that auto tries\.  \[default: 17\]", finished.stdout)
