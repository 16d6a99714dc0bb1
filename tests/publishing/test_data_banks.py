"""PX and JSON-stat, as independent readers see them."""

import json
import math
import re

import openpyxl
import polars as pl
import pytest
from pyaxis import pyaxis
from pyjstat import pyjstat

import industrial_sae as sae
from tests.publishing.tables import even_table
from tests.surveys import random_survey

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:pyjstat")
NAMES = {"N1": 'Añana, "la alta"; sur', "N2": "=SUM(A1)"}
FIGURES = {
    **{"total": "Total", "cv": "CV", "robust_cv": "CV robusto", "change": "Variación"},
    **{"lower": "Intervalo 95 %, inferior", "upper": "Intervalo 95 %, superior"},
}


def run_of(seed):
    directory, sample, *_ = random_survey(seed)
    directory = directory.with_columns(pl.col("district").replace(NAMES))
    sample = sample.select("id", "sales", tiny=pl.col("profit") * 1e-9)
    return sae.estimate(
        directory, sample, period=2001 + seed, title='La "industria"\n' + "ñ " * 150
    )


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("banks") / "out"
    labels = pl.DataFrame(
        {"kind": "variable", "code": ["sales"], "label": "Ventas, €", "unit": "€"}
    )
    asked = {"formats": ["px", "json-stat"], "confidential_symbol": "x", "language": "es"}
    sae.publish(run_of(2), folder, run_of(1), labels=labels, **asked)
    table = pl.read_csv(folder / "tables.csv", infer_schema=False)
    return folder, table.with_columns(pl.col("area", "area_label").str.strip_prefix("'")).to_dicts()


def cells_of(rows, key):
    """The CSV's figures, and its hidden cells."""
    figures, hidden = {}, set()
    for row in rows:
        own = {(name, row["period"]): row[name] for name in FIGURES}
        for cell, text in (own | {("total", "2002"): row["earlier_total"]}).items():
            if text is not None:
                figures[key(row, *cell)] = float(text)
            elif row["flag"] == "confidential":
                hidden.add(key(row, *cell))
    assert figures and hidden
    return figures, hidden


def test_px_holds_the_csv_s_figures_and_no_other(published):
    def key(row, figure, period):
        contents = f"{row['variable_label']}: {FIGURES[figure]}"
        return row["activity_label"], row["area_label"].replace('"', "'"), contents, period

    folder, rows = published
    read = pyaxis.parse(str(folder / "tables.px"), "utf-8", null_values="^$", sd_values="^$")
    cells = {tuple(row[:-1]): row[-1] for row in read["DATA"].to_numpy()}
    figures, hidden = cells_of(rows, key)
    assert {cell: float(text) for cell, text in cells.items() if '"' not in text} == figures
    assert {cells[cell] for cell in hidden} == {'".."'}
    assert {"Añana, 'la alta'; sur", "=SUM(A1)"} <= {cell[1] for cell in cells}


def test_px_has_the_keywords_and_the_form_that_strict_tools_want(published):
    folder, rows = published
    text = (folder / "tables.px").read_bytes().decode()
    head, data = text.split("DATA=\r\n")
    *entries, rest = re.sub('"[^"\r\n]*"', "S", head).replace("\r\n", "").split(";")
    assert not rest and all(re.fullmatch(r"[A-Z0-9-]+(\([S,]+\))?=[\w,():]+", e) for e in entries)
    needed = "CHARSET CODEPAGE LANGUAGE CREATION-DATE DECIMALS MATRIX SUBJECT-CODE SUBJECT-AREA"
    needed += " TITLE CONTENTS UNITS STUB HEADING VALUES CODES"
    found = dict.fromkeys(re.split("[(=]", entry)[0] for entry in entries)
    assert [keyword for keyword in found if keyword in needed.split()] == needed.split()
    assert max(map(len, head.splitlines())) <= 256 and data.endswith(";\r\n") and "e" not in data
    assert 'DATASYMBOL2="x"' in head and 'UNITS("Ventas, €: Total")="€"' in head
    unreliable = [row for row in rows if row["flag"] == "unreliable"]
    assert head.count('Total","2003")="poco fiable"') == len(unreliable) > 0
    assert head.count('.total","2003")="**"') == len(unreliable)
    assert re.search('LAST-UPDATED="20[0-9]{6} [0-9]{2}:[0-9]{2}"', head) and '"-0"' not in data


def test_json_stat_holds_the_csv_s_figures_and_no_other(published):
    def key(row, figure, period):
        return row["activity"], row["area"], f"{row['variable']}.{figure}", period

    folder, rows = published
    text = (folder / "tables.json").read_text("utf-8")
    dataset, read = json.loads(text), pyjstat.Dataset.read(text).write("dataframe", naming="id")
    cells = [tuple(row[:-1]) for row in read.to_numpy()]
    figures, hidden = cells_of(rows, key)
    assert {c: v for c, v in zip(cells, read["value"], strict=True) if not math.isnan(v)} == figures
    status = {cells[int(at)]: mark for at, mark in dataset["status"].items()}
    assert {status[cell] for cell in hidden} == {"x"}
    for row in rows:
        flag = {"confidential": "x"}.get(row["flag"], row["flag"])
        assert status.get(key(row, "total", "2003")) == flag
    categories = [dataset["dimension"][name]["category"] for name in dataset["id"]]
    assert dataset["size"] == [len(each["index"]) for each in categories]
    assert math.prod(dataset["size"]) == len(dataset["value"])
    assert set(NAMES.values()) <= set(categories[1]["label"].values())


def test_a_district_may_have_its_province_s_name_and_a_run_no_period(tmp_path):
    directory, sample, *_ = random_survey(1)
    province = directory.filter(district="N1")["province"][0]
    run = sae.estimate(directory.with_columns(pl.col("district").replace("N1", province)), sample)
    table = sae.publish(
        run, tmp_path / "out", formats=["px", "json-stat"], confidential_symbol="."
    ).table
    read = pyjstat.Dataset.read((tmp_path / "out" / "tables.json").read_text("utf-8"))
    cells = {tuple(row[:3]): row[3] for row in read.write("dataframe", naming="id").to_numpy()}
    totals = table.filter(variable="sales", activity="all", area=province)["total"].to_list()
    assert [
        cells["all", code, "sales.total"] for code in (f"province:{province}", province)
    ] == totals
    data = (tmp_path / "out" / "tables.px").read_text("utf-8").split("DATA=")[1]
    assert f'"province_{province}":"{province}"' in (tmp_path / "out" / "tables.px").read_text(
        "utf-8"
    )
    assert data.count('"."') == 5 * len(table.filter(flag="confidential"))


@pytest.mark.parametrize("symbol", ["0", "-", "*", "", '"'])
def test_a_symbol_that_means_something_else_is_refused(symbol):
    with pytest.raises(sae.InputError, match="confidential_symbol"):
        sae.estimate("directory.csv", "sample.csv", confidential_symbol=symbol)


@pytest.mark.parametrize(
    ("periods", "times"),
    [
        (["2023Q4", "1T 2024"], 'TLIST(Q1),"20234","20241"'),
        (["2023-12", "2024-01"], 'TLIST(M1),"202312","202401"'),
        (["2019", "2022"], None),
        (["2003-03", "2003-04"], 'TLIST(M1),"200303","200304"'),
        (["2003 provisional"], 'TLIST(A1),"2003"'),
        *(([label], None) for label in ("2003/04", "2010-11", "Q1 2003/04", "Jan-Mar 2003")),
        (["2003-12-31"], None),
    ],
)
def test_px_lists_only_periods_that_follow_each_other(tmp_path, periods, times):
    units = even_table().with_columns(sales=-0.0 * pl.col("sales"))
    *earlier, run = (sae.estimate(units, units, period=period) for period in periods)
    sae.publish(run, tmp_path / "out", earlier, formats="px")
    text = (tmp_path / "out" / "tables.px").read_text("utf-8")
    assert re.findall("TIMEVAL[^=]*=(.*);", text) == [times] * bool(times)
    assert (
        "-0" not in text.split("DATA=")[1]
        and "-0.0" not in (tmp_path / "out" / "tables.csv").read_text()
    )


def test_areas_keep_their_hierarchy_and_any_label(tmp_path):
    units = even_table()
    labels = pl.DataFrame(
        {"kind": ["area", "variable"], "code": ["all", "sales"], "label": ["NO", "ñ" * 339]}
    )
    sae.publish(
        sae.estimate(units, units), tmp_path / "out", labels=labels, formats=["px", "json-stat"]
    )
    text = (tmp_path / "out" / "tables.px").read_text("utf-8")
    assert (
        'ELIMINATION("Area")="(NO)"' in text
        and 'HIERARCHIES("Area")="all",\n"all":"P",\n"P":"A"' in text
    )
    assert max(len(each.encode()) for each in re.findall('"([^"]*)"', text)) <= 256
    area = json.loads((tmp_path / "out" / "tables.json").read_text("utf-8"))["dimension"]["area"]
    assert area["category"]["child"] == {"all": ["P"], "P": list("ABCD")}


def test_a_hierarchy_splits_at_its_colons_into_the_right_codes(tmp_path):
    units = even_table()
    zones = pl.DataFrame({"district": list("ABCD"), "zone": ["1: coast", "1_ coast", "x:y:z", "4"]})
    sae.publish(sae.estimate(units, units), tmp_path / "out", by="zone", groups=zones, formats="px")
    text = (tmp_path / "out" / "tables.px").read_text("utf-8")
    codes, labels, pairs = (
        re.search(rf"(?s){keyword}[^=]*=(.*?);", text)[1].replace('"', "").split(",\n")
        for keyword in ("\nCODES", "VALUES", "HIERARCHIES")
    )
    assert [pair.split(":") for pair in pairs] == [["all"], *(["all", code] for code in codes[1:])]
    code_of = dict(zip(labels, codes, strict=True))
    assert (code_of["1: coast"], code_of["1_ coast"]) == ("1_ coast (2)", "1_ coast")


def test_a_small_cv_is_shown_as_more_than_zero(tmp_path):
    units = even_table().with_columns(pl.col("sales") + pl.int_range(pl.len()) % 3 / 4)
    run = sae.estimate(units, units.slice(1))
    cvs = sae.publish(run, tmp_path / "out", formats=["px", "json-stat"]).table["cv"]
    smallest = cvs.filter(cvs > 0).min()
    px, dataset = (tmp_path / "out" / f"tables.{kind}" for kind in ("px", "json"))
    contents = json.loads(dataset.read_bytes())["dimension"]["contents"]["category"]
    sheet = openpyxl.load_workbook(tmp_path / "out" / "tables.xlsx")["sales"]
    shown = [
        int(re.search(r'PRECISION\(.*: CV"\)=(\d)', px.read_text("utf-8"))[1]),
        contents["unit"]["sales.cv"]["decimals"],
        len(re.search(r"\.(0+)%", sheet["D5"].number_format)[1]) + 2,
    ]
    assert smallest < 0.0005 and [round(smallest, places) for places in shown] == [smallest] * 3
