import zipfile

import openpyxl
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.publishing.release import release
from industrial_sae.publishing.workbook import sheet_names
from industrial_sae.runs.views import KEYS
from industrial_sae.settings.publishing import PublishSettings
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


def test_the_folder_holds_two_tables_and_no_secret(published):
    folder, *_ = published
    assert sorted(path.name for path in folder.iterdir()) == ["tables.csv", "tables.xlsx"]
    with zipfile.ZipFile(folder / "tables.xlsx") as book:
        text = book.read("xl/sharedStrings.xml").decode() + (folder / "tables.csv").read_text()
    assert "E0" not in text and "13.75%" not in text and "p%" not in text


def test_figures_are_the_run_s_and_flags_follow_the_larger_error(published):
    _, runs, tables = published
    keys = ["variable", "activity_level", "activity", "area_level", "area"]
    shown = tables[1].drop_nulls("total").join(runs[1].estimates, on=keys)
    assert set(shown["flag"]) == {None, "caution", "unreliable"}
    for row in shown.filter(pl.col("total") != 0).to_dicts():
        worst = max(row["rmse"], row["robust_rmse"]) / abs(row["total"])
        assert row["total"] == row["total_right"]
        assert row["flag"] == ("unreliable" if worst > 0.2 else "caution" if worst > 0.1 else None)


def test_a_hidden_cell_shows_in_no_column_and_no_year(published):
    folder, _, tables = published
    book = openpyxl.load_workbook(folder / "tables.xlsx")
    assert book.sheetnames == ["sales", "profit", "investment", "employment", "Legend"]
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
            assert set(list(employment[cell].values())[2:]) == {"c"}
        elif earlier.get(cell) is not None:
            assert row["Change"] == pytest.approx(later[cell] / earlier[cell] - 1)
        elif cell in earlier:
            assert row["Total 2002"] == row["Change"] == "c"
    sheet = book["sales"]
    assert sheet.freeze_panes == "C5" and sheet["B6"].font.bold and not sheet["B7"].font.bold
    assert sheet["C5"].data_type == "n" and sheet["C5"].number_format == "#,##0"


def test_users_text_stays_text(cli, tmp_path):
    directory, sample, *_ = random_survey(1)
    formula = '=HYPERLINK("x")'
    directory = directory.with_columns(pl.col("district").replace({"N1": formula, "N2": "[red]x"}))
    run = sae.estimate(directory, sample.rename({"sales": "=1+1/[b]"}), title="=2+2")
    run.save(tmp_path / "run")
    result = cli("publish", "run", "--out", "out", "--controls-public", "--caution", "0.05")
    assert result.status == 0 and "=1+1/[b]" in result.out
    book = openpyxl.load_workbook(tmp_path / "out" / "tables.xlsx")
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {formula, "=2+2"} <= {cell.value for cell in cells}
    assert not any(cell.data_type == "f" for cell in cells)
    table = pl.read_csv(tmp_path / "out" / "tables.csv", infer_schema=False)
    assert not any(table[name].str.starts_with("=").any() for name in ("variable", "area"))
    assert "already exists" in cli("publish", "run", "--out", "out").err
    assert "0.1 for 10%" in cli("publish", "run", "--out", "new", "--unreliable", "20").err


def test_sheet_names():
    long = "gross value added at factor cost, "
    names = sheet_names(
        [long + "a", long + "b", "a/b:c", "History", "legend", "'x'", "''", "😀" * 20]
    )
    assert names[:2] == ["gross value added at factor cos", "gross value added at factor (2)"]
    assert names[2:] == ["a_b_c", "History (2)", "legend (2)", "x", "Sheet", "😀" * 15]


def test_no_published_bound_is_a_firm_s_answer(tmp_path):
    """A run's lower bound stops at the observed sum, which one respondent may make up alone."""
    units = skewed_population(1, 700, spread=1.2)
    run = sae.estimate(units, sample_of(units), preset="recommended")
    alone = run.estimates.filter(activity_level="division", sampled=1, lower=pl.col("observed"))
    shown = release(run, PublishSettings()).table.drop_nulls("total").join(alone, on=KEYS)
    assert len(shown) > 5 and (shown["lower"] != shown["observed"]).all()
