"""The directory's own groupings in every command, and each establishment's values."""

import json

import openpyxl
import polars as pl
import pyreadstat
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from tests.publishing.chain import small_survey

UNITS, SAMPLE = small_survey(1, 400)
DIRECTORY = UNITS.drop("sales").with_columns(
    Municipio=pl.format("{}-{}", "district", pl.int_range(pl.len()) % 3),
    legal_form=pl.when(pl.col("employment") > 12)
    .then(pl.lit("=company"))
    .otherwise(pl.lit("sole")),
)
ASKED = {"groupings": ["municipality", "legal_form"], "columns": {"municipality": "Municipio"}}


@pytest.fixture(scope="module")
def run():
    return sae.estimate(DIRECTORY, SAMPLE, period=2024, preset="recommended", **ASKED)


def test_a_grouping_gives_what_a_groups_file_gives_also_from_a_stored_run(run, tmp_path):
    run.save(tmp_path / "run")
    own = sae.tabulate(tmp_path / "run", ["municipality", "legal_form"])
    groups = DIRECTORY.select("id", a="Municipio", b="legal_form")
    given = sae.tabulate(run, ["a", "b"], groups).rename({"a": "municipality", "b": "legal_form"})
    assert_frame_equal(own, given)
    plain = sae.estimate(DIRECTORY, SAMPLE, period=2024, preset="recommended")
    assert plain.estimates.equals(run.estimates)


@pytest.mark.parametrize(("name", "text"), [("district", "level of every run"), ("town", "town")])
def test_a_grouping_that_cannot_be_kept_is_refused(name, text):
    with pytest.raises(sae.InputError, match=text):
        sae.estimate(DIRECTORY, SAMPLE, groupings=name)


def test_explain_follows_a_group_s_total(run):
    explained = run.explain(area="D2-1", sector="legal_form=sole")
    table = sae.tabulate(run, ["legal_form", "municipality"])
    row = table.filter(municipality="D2-1", legal_form="sole").row(0, named=True)
    parts = explained.subclasses.select(pl.sum_horizontal("observed", "predicted", "calibration"))
    assert explained.total["total"][0] == row["estimate"] == pytest.approx(parts.sum().item())
    assert explained.errors["square"].sum() == pytest.approx(row["robust_rmse"] ** 2)
    assert "D2-1" in str(explained)


def test_compare_goes_by_a_grouping_that_only_the_later_run_has(run):
    earlier = sae.estimate(DIRECTORY, SAMPLE, period=2023, preset="recommended")
    rows = sae.compare(earlier, run, by="municipality", variables="sales").sectors
    rows, table = rows.filter(area_level="region"), sae.tabulate(run, "municipality")
    for period in (2023, 2024):
        assert rows[f"total_{period}"].to_list() == pytest.approx(table["estimate"].to_list())
    assert rows["upper_2024"].to_list() == pytest.approx(table["upper"].to_list())
    assert len(sae.series([earlier, run], by="legal_form").table.filter(area="all")) == 6


def test_a_grouping_within_districts_is_printed_as_a_hierarchy_with_each_row_once(run, tmp_path):
    by = {"by": ["municipality", "district"], "formats": "json-stat"}
    table = sae.publish(run, tmp_path / "out", **by).table
    assert table["district", "municipality"].rows()[:3] == [
        ("all", "all"),
        ("D0", "all"),
        ("D0", "D0-0"),
    ]
    assert len(table) == 1 + 6 + 18
    book = openpyxl.load_workbook(tmp_path / "out" / "tables.xlsx")
    assert [row[0].value for row in book["1.1 sales"]["A5:A8"]] == ["Total", "D0", "D0-0", "D0-1"]
    assert "2.1 sales" not in book.sheetnames
    cube = json.loads((tmp_path / "out" / "tables.json").read_text("utf-8"))
    assert cube["size"][:2] == [19, 7] and cube["value"][7 * cube["size"][2]] == table["total"][2]
    assert sae.publish(run, tmp_path / "yearbook", released=tmp_path / "out").given_away.is_empty()
    with pytest.raises(sae.InputError, match="which the run does not keep"):
        sae.publish(sae.estimate(DIRECTORY, SAMPLE), tmp_path / "x", released=tmp_path / "out")


def test_a_firm_that_changes_its_group_is_corrected_and_blurred_like_any_move(run, tmp_path):
    firm = sae.values(run).filter(sales_source="answered", municipality="D0-0").top_k(1, by="sales")
    moved = run.recompute(directory=firm.select("id", Municipio=pl.lit("D0-1")))
    assert moved.provenance["history"][-1]["directory_edits"][0]["column"] == "municipality"
    then = sae.publish(run, tmp_path / "first", by="municipality").table
    now = sae.publish(
        moved, tmp_path / "second", by="municipality", released=tmp_path / "first"
    ).table
    then, now = (table.filter(municipality="D0-1").row(0, named=True) for table in (then, now))
    slack = (then["rounded_to"] + now["rounded_to"]) / 2
    assert (
        0.1
        <= (abs(now["total"] - then["total"] - firm["sales"][0]) + slack) / firm["sales"][0]
        < 0.3
    )


READERS = {
    ".parquet": pl.read_parquet,
    ".csv": pl.read_csv,
    **{
        f".{end}": lambda path, reader=reader: reader(path, output_format="polars")[0]
        for end, reader in (
            ("xpt", pyreadstat.read_xport),
            ("sav", pyreadstat.read_sav),
            ("dta", pyreadstat.read_dta),
        )
    },
}


@pytest.mark.parametrize("ending", READERS)
def test_values_add_up_to_the_run_in_every_format(run, cli, tmp_path, ending):
    run.save("run")
    assert "confidential" in cli("values", "run", "--out", f"units{ending}").err
    table = READERS[ending](tmp_path / f"units{ending}")
    sums = (
        table.group_by(area="district")
        .agg(pl.sum("sales"))
        .join(run.estimates.filter(activity="all"), on="area")
    )
    assert len(sums) == 6 and sums["sales"].to_list() == pytest.approx(sums["total"].to_list())
    assert (table["sales_source"] == "answered").sum() == len(SAMPLE)
    assert set(table["disclosure"]) == {"confidential"} and table["municipality"].n_unique() == 18


def test_names_that_a_statistical_package_would_refuse_are_changed_and_told(cli):
    sample = SAMPLE.rename({"sales": "1ª cifra de negocios, según la encuesta anual"})
    sae.estimate(DIRECTORY, sample).save("run")
    assert "renamed for this format" in cli("values", "run", "--out", "units.dta").err
    assert len(set(pyreadstat.read_dta("units.dta")[1].column_names)) == 10
    assert cli("values", "run", "--out", "units.sas7bdat").status == 2
