"""Every command and snippet in the manual runs, and prints what the manual says."""

import os
import re
import shlex
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import industrial_sae as sae

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
RUNNABLE = re.compile(r"^```python|^industrial-sae ", re.MULTILINE)
PAGES = [
    page for page in sorted(ROOT.glob("docs/**/*.md")) if RUNNABLE.search(page.read_text("utf-8"))
]


def words(text):
    return " ".join(text.split())


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """Where the first page that writes the demo leaves a copy for the others."""
    return tmp_path_factory.mktemp("manual") / "demo"


@pytest.mark.mostly_slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, cli, demo, monkeypatch):
    # The search for fewer hidden cells takes most of publish's time, and no page prints its result.
    monkeypatch.setattr("industrial_sae.publishing.figures.protected.MOST_MOVES", 0)
    namespace, printed = {}, ""
    for language, name, text in BLOCK.findall(page.read_text("utf-8")):
        if name:
            Path(name).write_text(text, "utf-8")
        elif language == "python":
            exec(text, namespace)
        elif language == "text":
            assert words(text) in words(printed)
        elif language == "sh":
            for line in text.splitlines():
                if line == "industrial-sae demo" and demo.exists():
                    shutil.copytree(demo, "demo")
                elif line.startswith("industrial-sae "):
                    status, printed, errors = cli(*shlex.split(line, comments=True)[1:])
                    assert status == (2 if "late.csv" in line else 0), errors
                    printed += errors
                    if line == "industrial-sae demo":
                        shutil.copytree("demo", demo)

    if page.name == "tutorial.md":
        before, after = (cli("audit", f"archive/000{at}-run-2003").out for at in (2, 4))
        assert "E08673" in before and "net_sales: the model and the control" not in after
        assert "<h2>Value added (thousand euros)" in Path("series/series.html").read_text("utf-8")
        assert "<h2>Value added<" in Path("plan-2004/plan.html").read_text("utf-8")


@pytest.mark.slow
def test_the_readme_s_three_uses_work_in_the_demo_s_folder(cli, monkeypatch):
    commands = re.findall(r"\*\* \| `industrial-sae (.*)`", (ROOT / "README.md").read_text("utf-8"))
    cli("demo")
    monkeypatch.chdir("demo")
    assert [cli(*command.split()).status for command in commands] == [0, 0, 0]


def has_rsqlite():
    command = ["Rscript", "-e", "library(RSQLite)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


@pytest.mark.slow
def test_the_manual_s_r_reads_from_a_database_and_writes_back(tmp_path):
    if not has_rsqlite():
        pytest.skip("R with RSQLite is not installed")
    survey, blocks = (
        sae.synthetic_survey(600),
        BLOCK.findall((ROOT / "docs/r-and-sas.md").read_text("utf-8")),
    )
    first, second = [text for language, _, text in blocks if language == "r"][:2]
    with closing(sqlite3.connect(tmp_path / "survey.sqlite")) as database:
        for name in ("directory", "sample"):
            getattr(survey, name).to_pandas().to_sql(name, database, index=False)
        (tmp_path / "script.R").write_text(first + second)
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(
            ["Rscript", "script.R"], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True
        )
        (total,) = database.execute("select sum(net_sales) from unit_values").fetchone()
    rows = sae.estimate(survey.directory, survey.sample).estimates
    assert total == pytest.approx(
        rows.filter(variable="net_sales", activity="all", area="all")["total"][0]
    )


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name} links to {name}"
            if anchor:
                headings = re.findall("^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                anchors = [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
                assert anchor in anchors, f"{page.name} links to {name}#{anchor}"


def test_continuous_integration_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*pytest$", (ROOT / "README.md").read_text("utf-8"), re.M)
    script = (ROOT / ".ci" / "run").read_text()
    assert command in script and "pytest -m slow\n" in script
