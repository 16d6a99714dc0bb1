"""Surveys at an edge, through every command: no traceback, no NaN or inf, and no broken sum.

The suite takes a few draws. For more, set INDUSTRIAL_SAE_EDGES to their number, as 300.
"""

import os
import re
import traceback
from contextlib import nullcontext
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock
from zipfile import ZipFile

import jinja2
import polars as pl
import pytest
import tomli_w
import typer.main

import industrial_sae as sae
from tests.edges import LIMIT, Draw

SEEDS = range(int(os.environ.get("INDUSTRIAL_SAE_EDGES", 4)))
IN_FULL = 10  # one draw in so many is spared nothing, and takes twice as long
NO_FIGURE = re.compile(r"(?<![a-z_/+])(nan|inf|infinity)(?![a-z_/+=])")
# Each command would build the parser and compile its templates anew.
PARSER = cache(typer.main.get_command)
COMPILED = {}
TEMPLATES = partial(
    jinja2.Environment,
    bytecode_cache=jinja2.MemcachedBytecodeCache(
        SimpleNamespace(get=COMPILED.get, set=COMPILED.__setitem__)
    ),
)
MADE = {"first", "run", "final", "public", "panel.csv"}  # by one command, for later ones
# A few districts, or a variable that is zero, may rightly be too little for an area-level model.
THIN_PANEL = ["Use fewer covariates", "no direct estimate", "No other area has one to lend them"]
OF_MODEL = {
    "": [],
    "--log": ["The log scale needs positive estimates"],
    "--area-effect": ["has too few periods", "for one area only"],
    "--time-effects ar1": ["has too few periods"],
}


def text_of(path):
    """A workbook gives the XML of its cells, and a page comes without its embedded files."""
    if path.suffix != ".xlsx":
        return re.sub(r"base64,[^\"')]*", "", path.read_text("utf-8", "replace"))
    with ZipFile(path) as book:
        parts = [name for name in book.namelist() if re.search("sheet|Strings", name)]
        return " ".join(book.read(name).decode() for name in parts).replace("#NUM!", "NaN")


class Office:
    """Runs commands in one folder, reads all that each prints and writes, and lists the faults."""

    def __init__(self, cli, draw):
        self.cli, self.draw, self.seen, self.faults = cli, draw, set(), []

    def do(self, line, refusals=()):
        """Whether the command was carried out. It is not tried if one that it needs failed.

        ``refusals`` are what it may rightly be refused for. Any other refusal is a fault.
        """
        words = line.split()
        needed = MADE.intersection(line.partition("--out")[0].split()[1:])
        if not all(Path(name).exists() for name in needed):
            return False
        try:
            status, out, err = self.cli(*words)
        except Exception:
            self.faults.append(f"{line}\n{traceback.format_exc(-4)}")
            return False
        if status and not (status == 2 and any(reason in err for reason in refusals)):
            self.faults.append(f"{line}: status {status}\n{out[-800:] * (status != 2)}{err[-800:]}")
        files = {
            path
            for path in Path().rglob("*")
            if path.suffix in (".csv", ".html", ".xlsx", ".px") and path.parts[0] != "in"
        }
        texts = {"the terminal": out + err} | {path: text_of(path) for path in files - self.seen}
        self.seen = files
        for place, text in texts.items():
            if match := NO_FIGURE.search(text.lower()):
                near = text[max(match.start() - 200, 0) : match.end() + 80]
                self.faults.append(f"{line}: {place} has\n{near}")
        return not status

    def write(self, name, year, **settings):
        Path("in").mkdir(exist_ok=True)
        for role, table in year.tables.items():
            table.write_csv(f"in/{name}-{role}.csv")
        year.population.write_csv(f"in/{name}-population.csv")
        files = {role: f"{name}-{role}.csv" for role in year.tables}
        toml = files | self.draw.settings | settings | {"decimal": "point"}
        Path(f"in/{name}.toml").write_text(tomli_w.dumps(toml))


def too_few(year):
    """The one refusal of a run, which only a year without two valid small answers may get."""
    sample = year.tables["sample"].drop_nulls()
    valid = sample.filter(True, **{flag: 0 for flag in ("closed", "atypical") if flag in sample})
    small = year.population.filter(pl.col("employment") < LIMIT)
    return ["a fit needs two"] * (len(valid.join(small, on="id")) < 2)


def write_area_tables(draw):
    """The same answers, as the estimators without a directory take them."""
    units = pl.concat(
        year.population.select(
            "id", area="district", period=pl.lit(period), stratum=pl.col("employment") >= LIMIT
        ).join(year.tables["sample"].select("id", "costs"), on="id", how="left")
        for period, year in (("2003", draw.first), ("2004", draw.second))
    ).sort("period", "id")
    units.with_columns(N=pl.len().over("period", "stratum")).drop_nulls().write_csv("in/units.csv")

    costs = pl.col("costs")
    cells = units.filter(costs.count().over("period", "stratum") > 0, period="2004")
    cells = cells.group_by("area", pl.col("stratum").alias("class"), maintain_order=True)
    cells.agg(N=pl.len(), n=costs.count(), mean=costs.mean(), variance=costs.var()).write_csv(
        "in/cells.csv"
    )

    before, after = (costs.filter(pl.col("period") == own).mean() for own in ("2003", "2004"))
    rates = units.group_by("area", maintain_order=True).agg(
        period=pl.lit("2004"),
        rate=pl.when(before * after > 0).then(100 * (after / before - 1)),
        cv=0.5 * (1 / costs.count() - 1 / pl.len()).sqrt().clip(0, 1),
    )
    rates.with_columns(synthetic=pl.col("rate").mean().fill_null(0)).write_csv("in/rates.csv")


def spare_repeated_work(monkeypatch):
    """Charts are worked out but not painted, and fewer influential units are estimated again."""
    axes = MagicMock()
    monkeypatch.setattr("industrial_sae.display.charts._axes", lambda *_, **__: nullcontext(axes))
    for painter in ("_name_points", "_image"):
        monkeypatch.setattr(f"industrial_sae.display.charts.{painter}", lambda *_: "")
    monkeypatch.setattr("industrial_sae.diagnostics.influence.FREE_WORK", 0)
    monkeypatch.setattr("industrial_sae.diagnostics.influence.FEWEST_REPEATS", 1)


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
def test_a_survey_at_an_edge_goes_through_every_command(cli, monkeypatch, seed):
    monkeypatch.setattr(typer.main, "get_command", PARSER)
    monkeypatch.setattr("industrial_sae.display.html.Environment", TEMPLATES)
    if seed % IN_FULL:
        spare_repeated_work(monkeypatch)
    draw = Draw(seed)
    office = Office(cli, draw)
    office.write("first", draw.first, period="2003")
    office.write("second", draw.second, period="2004", previous="../first")
    write_area_tables(draw)
    unit = draw.second.population.row(-1, named=True)
    answered = draw.second.tables["sample"].drop_nulls().tail(1)
    answered.select("id", pl.col(draw.variables) * 2).write_csv("in/late.csv")
    units, small = len(draw.second.population), (draw.second.population["employment"] < LIMIT).sum()
    size = units + int(draw.rng.choice([-(small // 3), -min(small, 1), 0, 1]))
    model = draw.pick("area model", *OF_MODEL)
    codes = draw.pick("earlier figures", "", "--todays-codes")

    office.do("check in/first.toml", too_few(draw.first))
    office.do("run in/first.toml --out first", too_few(draw.first))
    if Path("first").exists() and office.do("run in/second.toml --out run", too_few(draw.second)):
        office.do("screen in/second.toml --out calls.xlsx")
        office.do(f"plan in/second.toml --size {size} --out plan")
    for line in (
        "audit first",
        "audit run",
        f"explain run --subclass {unit['nace']} --variable costs",
        f"explain run --area {unit['district']} --variable profit",
        "report run --out report.html",
        "tabulate run --by size_class province --out table.csv",
        "compare first run --by-sector --out changes.csv",
        "compare first run --todays-codes --out recoded.csv",
        f"series first run {codes} --out series",
        f"publish run --earlier first {codes} --format px --out public",
        f"explain run --area {unit['district']} --public --released public --out area.html",
        "publish run --protection noise --key office.key --out noisy",
        "recompute run --sample in/late.csv --reason Late --out final",
        "audit final",
        "publish final --released public --released run --out revised",
        "area direct in/units.csv --variable costs --decimal point --out panel.csv",
        "area classes in/cells.csv --decimal point --out classes.csv",
        "area composite in/rates.csv --decimal point --out growth.csv",
    ):
        office.do(line)
    office.do(
        "evaluate in/first-population.csv --variable costs --draws 2 --decimal point",
        ["would select fewer than two small units"] * (small < 10),
    )
    office.do(
        "area fit panel.csv --decimal point --out smoothed",
        [*THIN_PANEL, "is missing beside an estimate"],
    )
    office.do(
        f"area fit first run --variable costs --covariate employment {model} --out areas",
        THIN_PANEL + OF_MODEL[model],
    )
    if office.faults:
        edges = {trait: value for trait, value in draw.edges.items() if value}
        pytest.fail("\n".join([*office.faults, f"{draw.settings['preset']} {edges}"]), False)
    for folder in filter(Path.exists, map(Path, ("first", "run", "final"))):
        assert_sums_hold(folder)
    if not Path("run").exists():
        pytest.skip("too few answers for any fit")
