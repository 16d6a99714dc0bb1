import re
import zipfile

import openpyxl
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.publishing.marks import sheet_names
from industrial_sae.runs.views import KEYS
from industrial_sae.support.writing import save_table
from tests.publishing.tables import even_table
from tests.surveys import random_survey, sample_of, skewed_population


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    runs = [sae.estimate(*random_survey(seed), period=2001 + seed) for seed in (1, 2)]
    tables = [
        sae.publish(runs[0], folder / "earlier", p_percent=13.75).table,
        sae.publish(runs[1], folder / "later", runs[0], p_percent=13.75).table,
    ]
    return folder / "later", runs, tables


def rows_of(sheet):
    header, *rows = sheet.iter_rows(min_row=4, values_only=True)
    names = {"All activities": "all", "Region": "all"}
    return {
        tuple(names.get(n, n) for n in row[:2]): dict(zip(header, row, strict=True)) for row in rows
    }


def test_the_folder_holds_its_tables_and_no_secret(published):
    folder, *_ = published
    assert sorted(path.name for path in folder.iterdir()) == [
        "quality.csv",
        "quality.html",
        "tables.csv",
        "tables.xlsx",
    ]
    with zipfile.ZipFile(folder / "tables.xlsx") as book:
        text = book.read("xl/sharedStrings.xml").decode()
    text += "".join(
        (folder / name).read_text("utf-8") for name in ("tables.csv", "quality.csv", "quality.html")
    )
    assert "E0" not in text and "13.75%" not in text and "p%" not in text


def test_figures_are_the_run_s_and_flags_follow_the_larger_error(published):
    _, runs, tables = published
    keys = ["variable", "activity_level", "activity", "area_level", "area"]
    shown = tables[1].drop_nulls("total").join(runs[1].estimates, on=keys)
    assert set(shown["flag"]) == {None, "caution", "unreliable"}
    for row in shown.filter(pl.col("total") != 0).to_dicts():
        worst = max(row["cv"], row["robust_cv"])  # as published, which may be rounded up
        assert worst >= max(row["rmse"], row["robust_rmse"]) / abs(row["total_right"]) - 1e-12
        assert abs(row["total"] - row["total_right"]) <= row["rounded_to"] / 2
        assert (
            worst / 101 < row["rounded_to"] / abs(row["total"]) < worst / 9
            or worst > 0.1
            or worst < 1e-3
            or row["error_raised"]
        )
        assert row["lower"] <= row["total"] <= row["upper"]
        worst = round(worst, 12)
        assert row["flag"] == ("unreliable" if worst > 0.2 else "caution" if worst > 0.1 else None)


def test_a_hidden_cell_shows_in_no_column_and_no_year(published):
    folder, _, tables = published
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    assert book.sheetnames[:2] == ["Contents", "1.1 sales"]
    sales, employment = rows_of(book["sales"]), rows_of(book["employment"])
    earlier, later = (
        {
            (a, b): total
            for a, b, total in table.filter(variable="sales")["activity", "area", "total"].rows()
        }
        for table in tables
    )
    for cell, row in sales.items():
        if later[cell] is None:
            assert set(list(row.values())[2:]) == {"c", "confidential"}
            assert set(list(employment[cell].values())[2:]) == {"c", "confidential"}
        elif earlier.get(cell) is not None and "unreliable" in (row["Flag"], row["Flag 2002"]):
            assert (row["Change"], row["Change is"]) == (None, "unreliable")
        elif earlier.get(cell) is not None:
            assert row["Change"] == pytest.approx(later[cell] / earlier[cell] - 1, abs=5.01e-4)
        elif cell in earlier:
            assert row["Total 2002"] == row["Change"] == "c"
    verdicts = {row["Change is"] for row in sales.values()}
    assert {"confidential", "unreliable", "not significant"} <= verdicts
    sheet = book["sales"]
    assert sheet.auto_filter.ref == f"A4:L{4 + len(sales)}"
    assert sheet.freeze_panes == "C5" and sheet["B6"].font.bold and not sheet["B7"].font.bold
    assert sheet["C5"].data_type == "n" and sheet["C5"].number_format == "#,##0"


@pytest.mark.slow
def test_the_csv_gains_columns_that_are_empty_for_a_hidden_cell(published):
    folder, runs, tables = published
    table = pl.read_csv(folder / "tables.csv", schema=tables[1].schema)
    assert table.equals(tables[1]) and set(table["period"]) == {"2003"}
    hidden = table.filter(flag="confidential").select(pl.col(pl.Float64, pl.Boolean))
    assert len(hidden) and not any(hidden.count().row(0))
    safe = table.join(
        sae.publish(runs[1], folder.with_name("alone"), p_percent=13.75).table, on=KEYS
    )
    for name in ("province", "lower", "upper"):
        assert safe[name].equals(safe[f"{name}_right"])
    both = table.drop_nulls("total").join(tables[0], on=KEYS)
    assert both["earlier_total"].equals(both["total_right"])


def test_the_printed_tables_hold_the_csv_s_figures_and_marks(published):
    folder, _, (_, table) = published
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    cells = {
        (row["activity_label"], row["area_label"]): row
        for row in table.filter(variable="sales").to_dicts()
    }
    (_, *sectors), *rows = book["2.1 sales"].iter_rows(min_row=4)
    printed = {
        (sector.value, area.value): cell
        for area, *own in rows
        for sector, cell in zip(sectors, own, strict=True)
    }
    assert set(cells) <= set(printed)
    for key, cell in printed.items():
        if key not in cells or cells[key]["flag"] == "confidential":
            assert cell.value == ("c" if key in cells else "–")
        else:
            assert cell.value == pytest.approx(cells[key]["total"], rel=1e-15)
            stars = [None, "caution", "unreliable"].index(cells[key]["flag"])
            assert cell.number_format.count("*") == stars
    names = ["total", "cv", "robust_cv", "lower", "upper", "earlier_total", "change"]
    for area, *own, verdict in book["1.1 sales"].iter_rows(min_row=5, values_only=True):
        row = cells["All activities", area]
        figures = [None if value == "c" else value for value in own]
        assert figures == [row[name] and pytest.approx(row[name], rel=1e-15) for name in names]
        assert row["significant"] is {"significant": True, "not significant": False}.get(verdict)
    links = [row[0] for row in book["Contents"].iter_rows(min_row=4) if row[0].hyperlink]
    assert [cell.hyperlink.location for cell in links] == [
        f"'{sheet.title}'!A1" for sheet in book.worksheets[1:] if sheet.sheet_state == "visible"
    ]


def test_large_figures_are_printed_in_a_stated_unit_but_lists_and_ratios_are_not(tmp_path):
    units = even_table().with_columns(pl.col("sales") * 1e9)
    labels = pl.DataFrame({"kind": "variable", "code": ["sales"], "unit": "euros"})
    run = sae.estimate(units, units, ratios={"each": "sales / employment"}, labels=labels)
    sae.publish(run, tmp_path / "a")
    book = openpyxl.load_workbook(tmp_path / "a" / "tables.xlsx")
    for name, cell, unit, value in (
        ("1.1 sales", "B5", "Unit: millions of euros", 1.2e6),
        ("2.1 sales", "B5", "Unit: millions of euros", 1.2e6),
        ("sales", "C5", "Unit: euros", 1.2e12),
        ("1.2 each", "B5", "Unit: euros / Directory employment", 4e9),
    ):
        assert book[name]["A2"].value.startswith(unit)
        assert book[name][cell].value == pytest.approx(value)
    assert "(sales / Directory employment)" in book["1.2 each"]["A1"].value
    assert "directory: 60. Districts: 4." in book["Method and quality"]["B4"].value
    sae.publish(run, tmp_path / "b", labels=labels.with_columns(shown_in=pl.lit("Thousands")))
    sheet = openpyxl.load_workbook(tmp_path / "b" / "tables.xlsx")["1.1 sales"]
    assert "thousands of euros" in sheet["A2"].value and sheet["B5"].value == pytest.approx(1.2e9)


def test_a_total_below_the_answers_is_told_to_the_office_alone(tmp_path):
    units = even_table().with_columns(profit=pl.col("sales") - 15)
    controls = pl.DataFrame(
        {"sector": ["20"], "province": "P", "sales": 300.0, "profit": 50.0}
    )  # of 400 and 100
    result = sae.publish(
        sae.estimate(units, units, controls), tmp_path / "out", formats="json-stat"
    )
    found = result.below_reported
    assert set(found["variable"]) == {"sales"} and set(found["activity"]) == {"20", "all"}
    assert found["total", "observed", "shortfall"].row(0) in [(300, 400, 0.25), (75, 100, 0.25)]
    assert "12 published totals below" in str(result)
    for name in ("tables.csv", "tables.json"):
        assert not re.search("below|short|observed", (tmp_path / "out" / name).read_text("utf-8"))


@pytest.mark.slow
def test_users_text_stays_text(cli, tmp_path):
    directory, sample, *_ = random_survey(1)
    formula = '=HYPERLINK("x")'
    directory = directory.with_columns(pl.col("district").replace({"N1": formula, "N2": "[red]x"}))
    run = sae.estimate(directory, sample.rename({"sales": "=1+1/[b]"}), title="=2+2")
    labels = {"kind": "sector", "code": run.inputs.sectors["division"][:1], "label": "<r><x</r>"}
    pl.DataFrame(labels).write_csv("labels.csv")
    run.save(tmp_path / "run")
    result = cli("publish", "run", "--out", "out", "--controls-public", "--labels", "labels.csv")
    assert result.status == 0 and "=1+1/[b]" in result.out
    book = openpyxl.load_workbook(tmp_path / "out" / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {formula, "=2+2", "<r><x</r> "} <= {cell.value for cell in cells}
    assert not any(cell.data_type == "f" for cell in cells)
    table = pl.read_csv(tmp_path / "out" / "tables.csv", infer_schema=False)
    assert not any(table[name].str.starts_with("=").any() for name in table.columns)
    assert "already exists" in cli("publish", "run", "--out", "out").err
    assert "0.1 for 10%" in cli("publish", "run", "--out", "new", "--unreliable", "20").err


def test_sheet_names():
    long = "gross value added at factor cost, "
    names = sheet_names(
        [long + "a", long + "b", "a/b:c", "History", "A_B_C", "'x'", "''", "😀" * 20]
    )
    assert names[:2] == ["gross value added at factor cos", "gross value added at factor (2)"]
    assert names[2:] == ["a_b_c", "History (2)", "A_B_C (2)", "x", "Sheet", "😀" * 15]


def test_no_published_bound_is_a_firm_s_answer(tmp_path):
    """A run's lower bound stops at the observed sum, which one respondent may make up alone."""
    units = skewed_population(1, 700, spread=1.2)
    run = sae.estimate(units, sample_of(units), preset="recommended")
    alone = run.estimates.filter(activity_level="division", sampled=1, lower=pl.col("observed"))
    shown = sae.publish(run, tmp_path / "out").table.drop_nulls("total").join(alone, on=KEYS)
    gap = shown["lower"] + shown["rounded_to"] - shown["observed"]
    assert len(shown) > 5 and ((gap < 0) | (gap > shown["rounded_to"])).mean() > 0.7


@pytest.mark.parametrize(("limit", "word"), [("ROWS", "rows"), ("COLUMNS", "columns")])
def test_no_workbook_is_cut_at_excel_s_last_row_or_column(tmp_path, monkeypatch, limit, word):
    units = even_table()
    run = sae.estimate(units, units)
    monkeypatch.setattr(f"industrial_sae.support.writing.MOST_SHEET_{limit}", 4)
    for write in (
        lambda: sae.publish(run, tmp_path / "tables"),
        lambda: sae.screen(run).save(tmp_path / "calls.xlsx", calls=10),
        lambda: save_table(units, tmp_path / "units.xlsx"),
    ):
        with pytest.raises(sae.InputError, match=rf"needs \d+ {word}, and a sheet of Excel has 4"):
            write()
    assert not list(tmp_path.iterdir())


def test_a_cell_holds_its_whole_text_or_the_workbook_is_refused(tmp_path):
    texts = ["x" * 32_767, "<r>bold</r>", "=1+1"]
    save_table(pl.DataFrame({"text": texts}), tmp_path / "whole.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "whole.xlsx").active["A"]
    assert [cell.value.strip() for cell in cells[1:]] == texts
    with pytest.raises(sae.InputError, match="row 2, column 1: has a text longer"):
        save_table(pl.DataFrame({"text": ["🏭" * 16_384]}), tmp_path / "cut.xlsx")
    run = sae.estimate(even_table(), even_table(), title="x" * 32_768)
    with pytest.raises(sae.InputError, match="has a text longer"):
        sae.publish(run, tmp_path / "tables")
    assert [path.name for path in tmp_path.iterdir()] == ["whole.xlsx"]
