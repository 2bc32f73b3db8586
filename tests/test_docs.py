"""The examples in the README and the docs run, and print what the pages say."""

import re
import shlex
import shutil
import tomllib
from pathlib import Path

import pytest

from experiments.pages import refreshed_pages
from probzoo.cli.app import run
from probzoo.datasets import _path_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of code, and the block of output right after it, if there is one.
EXAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
QUICK_PAGES = {"README.md": pytest.mark.interface, "architecture.md": ()}
EXAMPLES = [
    pytest.param(page, marks=QUICK_PAGES.get(page.name, pytest.mark.extended), id=page.name)
    for page in PAGES
    if EXAMPLE.search(page.read_text())
]
FILES = {
    "trace.csv": "hopping",
    "probe.csv": "probe",
    "cells.csv": "cells",
    "river.csv": "river",
    "harvest.csv": "harvest",
    "tumour.csv": "tumour",
    "tiling.csv": "tiling",
    "genes.csv": "genes",
    **{f"{name}.csv": name for name in ("methane", "hall", "adhesion", "assays", "assay_runs")},
}


@pytest.mark.filterwarnings("ignore:Screening left out 1 of the 8")  # the example has a bad trace on purpose
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, dataset in FILES.items():
        shutil.copy(_path_of(dataset), name)
    namespace = {}
    for language, code, expected in EXAMPLE.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        for line in re.findall(r"^probzoo (.*)", code, re.MULTILINE):
            assert run(shlex.split(line, comments=True)) == 0, line
        printed = capsys.readouterr().out
        assert not expected or printed.split() == expected.split()


def test_tables_match_the_stored_results():
    for page, text in refreshed_pages().items():
        assert page.read_text() == text, "run: python -m experiments"
        assert "Not measured." not in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_every_dependency_has_its_reason():
    reasons = (ROOT / "docs" / "architecture.md").read_text().partition("## Dependencies")[2]
    listed = {name for cell in re.findall(r"^\| ([a-z].*?) \|", reasons, re.M) for name in cell.split(", ")}
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert listed == {requirement.partition(">")[0] for requirement in required}
