import pytest

from probzoo.cli.app import run


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a line in an empty folder, and give its exit code, its output and its messages."""
    monkeypatch.chdir(tmp_path)
    return lambda line: (run(line.split()), *capsys.readouterr())
