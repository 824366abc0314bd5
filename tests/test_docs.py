"""The manual's examples run, and its links lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dhboot as dh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def run_python(page):
    scope = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(block, scope)
    return scope


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("page", ["README.md", "docs/clusters.md", "docs/data.md"])
def test_python_examples_run(page):
    assert np.isfinite(run_python(page)["result"].estimate).all()


@pytest.mark.filterwarnings("ignore:At p/n = 0.49 the scheme")
@pytest.mark.parametrize("page", ["experiments", "panels", "scans", "wide", "any-statistic"])
def test_a_page_prints_what_it_shows(page, capsys):
    run_python(f"docs/{page}.md")
    assert capsys.readouterr().out == "".join(blocks(f"docs/{page}.md", "text"))


def test_shell_examples_run():
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    script = blocks("docs/command-line.md", "sh")[0]
    subprocess.run(["sh", "-ec", script], check=True, env=os.environ | {"PATH": path})
    assert "<table>" in Path("result.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in dh.__all__ if f"`{name}`" not in reference] == []
