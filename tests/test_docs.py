"""Every command and snippet in the manual runs, and prints what the manual says."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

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
        before, after = (cli("audit", f"runs/{name}").out for name in ("2003", "2003c"))
        assert "E08673" in before and "net_sales: the model and the control" not in after
        assert "<h2>Value added (thousand euros)" in Path("series/series.html").read_text("utf-8")
        assert "<h2>Value added<" in Path("plans/2004/plan.html").read_text("utf-8")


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
