"""Surveys at an edge, through every command: no traceback, no NaN or inf, and no broken sum.

The suite takes a few draws. For more, set INDUSTRIAL_SAE_EDGES to their number, as 300.
"""

import os
import re
from pathlib import Path

import openpyxl
import polars as pl
import pytest
import tomli_w

import industrial_sae as sae
from tests.edges import Draw

SEEDS = range(int(os.environ.get("INDUSTRIAL_SAE_EDGES", 4)))
NO_FIGURE = re.compile(r"(?<![a-z_/+])(nan|inf|infinity)(?![a-z_/+=])", re.IGNORECASE)
# What such data may rightly be refused for. Any other refusal is a fault.
TOO_FEW = "a fit needs two"
REFUSALS = {
    "check": [TOO_FEW],
    "screen": [TOO_FEW],
    "run": [TOO_FEW],
    "evaluate": [TOO_FEW],
}


def text_of(path):
    if path.suffix == ".xlsx":
        sheets = openpyxl.load_workbook(path, read_only=False)
        return " ".join(str(cell) for sheet in sheets for row in sheet.values for cell in row)
    return re.sub(r"base64,[^\"')]*", "", path.read_text("utf-8", "replace"))


class Office:
    """Runs commands in one folder, and reads all that each prints and writes."""

    def __init__(self, cli, draw):
        self.cli, self.draw, self.seen = cli, draw, set()

    def do(self, line):
        """Whether the command was carried out."""
        status, out, err = self.cli(*line.split())
        about = f"{line}\n{out[-1500:]}\n{err}\n{self.draw.edges}"
        if status:
            assert status == 2, about
            assert any(reason in err for reason in REFUSALS.get(line.split()[0], [])), about
        files = {
            path
            for suffix in ("csv", "html", "xlsx", "px")
            for path in Path().rglob(f"*.{suffix}")
            if path.parts[0] != "in"
        }
        texts = {"the terminal": out + err} | {path: text_of(path) for path in files - self.seen}
        self.seen = files
        for place, text in texts.items():
            if match := NO_FIGURE.search(text):
                near = text[max(match.start() - 200, 0) : match.end() + 80]
                pytest.fail(f"{line}: {place} has\n{near}\n{self.draw.edges}")
        return not status

    def write(self, name, year, **settings):
        Path("in").mkdir(exist_ok=True)
        for role, table in year.tables.items():
            table.write_csv(f"in/{name}-{role}.csv")
        year.population.write_csv(f"in/{name}-population.csv")
        files = {role: f"{name}-{role}.csv" for role in year.tables}
        toml = files | self.draw.settings | settings | {"decimal": "point"}
        Path(f"in/{name}.toml").write_text(tomli_w.dumps(toml))


def assert_sums_hold(folder):
    run = sae.load(folder)
    units, by_size = run.unit_values(), sae.tabulate(run, "size_class")
    for variable in run.variables:
        rows = run.estimates.filter(variable=variable)
        region = rows.filter(activity_level="all", area_level="region")["total"].item()
        cells = rows.filter(activity_level="subclass", area_level="district")["total"]
        sums = rows.group_by("activity_level", "area_level").agg(pl.col("total").sum())["total"]
        classes = by_size.filter(pl.col("size_class") != "all", variable=variable)["estimate"]
        for parts in (*sums, units[variable].sum(), classes.sum()):
            scale = max(cells.abs().sum(), units[variable].abs().sum())
            assert parts == pytest.approx(region, abs=1e-8 * scale), variable
        assert rows.select(pl.col("total").is_between("lower", "upper").all()).item(), variable


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_survey_at_an_edge_goes_through_every_command(cli, seed):
    draw = Draw(seed)
    office = Office(cli, draw)
    office.write("first", draw.first, period="2003")
    office.write("second", draw.second, period="2004", previous="../first")
    office.do("check in/first.toml")
    if not (
        office.do("run in/first.toml --out first") and office.do("run in/second.toml --out run")
    ):
        pytest.skip("too few answers for any fit")

    unit = draw.second.population.row(-1, named=True)
    answered = draw.second.tables["sample"].drop_nulls().tail(1)
    late = answered.select("id", pl.col(draw.variables) * 2)
    late.write_csv("in/late.csv")
    units = len(draw.second.population)
    size = int(draw.rng.choice([units * 2 // 3, units - 1, units, units + 1]))
    for line in (
        "screen in/second.toml --out calls.xlsx",
        "audit first",
        "audit run",
        f"explain run --subclass {unit['nace']} --variable costs",
        f"explain run --area {unit['district']} --variable profit",
        "report run --out report.html",
        "tabulate run --by size_class province --out table.csv",
        "compare first run --by-sector --out changes.csv",
        "series first run --out series",
        "publish run --earlier first --format px --out public",
        f"explain run --area {unit['district']} --public --released public --out area.html",
        "publish run --protection noise --key office.key --out noisy",
        "recompute run --sample in/late.csv --reason Late --out final",
        "audit final",
        "publish final --released public --released run --out revised",
        f"plan in/second.toml --size {size} --out plan",
        "evaluate in/first-population.csv --variable costs --draws 2 --decimal point",
    ):
        office.do(line)
    for folder in ("first", "run", "final"):
        assert_sums_hold(folder)
