"""Who counts as one contributor."""

import shutil
import subprocess

import polars as pl
import pytest
import xlsxwriter

import industrial_sae as sae
from tests.publishing.tables import even_table, hidden_of, published

CELL = ("10", "A")  # the first five rows


def owned(*owners):
    units = even_table()
    return units.with_columns(enterprise=pl.Series([*owners, *[None] * (len(units) - len(owners))]))


def test_establishments_of_one_enterprise_count_once(tmp_path):
    units = even_table()
    assert not hidden_of(units, tmp_path / "apart")
    owners = pl.Series(["B-01", "b01", "B 01", "B01", *[None] * (len(units) - 4)])
    assert ("10", "A") in hidden_of(units.with_columns(enterprise=owners), tmp_path / "owned")


def test_a_head_office_may_leave_its_enterprise_blank(tmp_path):
    result = published(owned(None, "0", "0", "0"), tmp_path / "out")
    assert CELL in result.hidden["activity", "area"].rows()
    assert "57 enterprises for 60 open establishments" in str(result)


@pytest.mark.parametrize("mark", ["000000000", "-", "999999999", "n/a", "Unknown", "?", "XXX"])
def test_a_placeholder_is_no_enterprise(tmp_path, mark):
    result = published(owned(*[mark] * 50), tmp_path / "out")
    assert result.hidden.is_empty() and "60 enterprises" in str(result)


def test_an_unknown_placeholder_is_asked_about(tmp_path):
    units = owned(*["PENDING"] * 50)
    with pytest.raises(sae.InputError, match="'PENDING' owns 50 of 60"):
        hidden_of(units, tmp_path / "out")
    assert not hidden_of(units, tmp_path / "blank", placeholders="PENDING")
    assert CELL in hidden_of(units, tmp_path / "real", placeholders="none")


@pytest.mark.parametrize(
    "header", ["enterprise_id", "EnterpriseNo", "id_empresa", "NIF", "company_tax_id", "FirmNo"]
)
def test_an_owner_column_that_was_not_read_stops_publish(tmp_path, header):
    units = owned("H", "H", "H", "H").rename({"enterprise": header}).with_columns(enterprise=None)
    sae.estimate(units, units["id", "sales"]).save(tmp_path / "run")
    with pytest.raises(sae.InputError, match=header):
        sae.publish(tmp_path / "run", tmp_path / "out")
    assert sae.publish(tmp_path / "run", tmp_path / "out", not_owners=header).hidden.is_empty()


def test_an_enterprise_column_in_the_sample_alone_stops_publish(tmp_path):
    units = owned("H", "H", "H", "H")
    run = sae.estimate(units.drop("enterprise"), units, variables="sales")
    with pytest.raises(sae.InputError, match="Give the directory a column 'enterprise'"):
        sae.publish(run, tmp_path / "out")


def test_closed_establishments_do_not_count(tmp_path):
    units = even_table().with_columns(closed=pl.col("id") < 2)
    units = units.with_columns(sales=pl.when(~pl.col("closed")).then("sales"))
    assert CELL in hidden_of(units, tmp_path / "out", min_enterprises=5)


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_a_merged_cell_holds_for_all_its_rows(tmp_path, suffix):
    units = even_table()
    with xlsxwriter.Workbook(tmp_path / "directory.xlsx") as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([[*units.columns, "enterprise"], *units.rows()]):
            sheet.write_row(at, 0, row)
        sheet.merge_range(1, units.width, 4, units.width, "H")
    if suffix != "xlsx":
        if not shutil.which("soffice"):
            pytest.skip("needs LibreOffice")
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", "--convert-to", suffix, "directory.xlsx"]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    run = sae.estimate(tmp_path / f"directory.{suffix}", units["id", "sales"])
    assert run.inputs.directory["enterprise"].drop_nulls().to_list() == ["H"] * 4


def test_a_waiver_frees_its_own_enterprise_alone(tmp_path):
    units = even_table(values={(1011, "A"): [900, 10, 10, 10]})
    assert CELL in hidden_of(units, tmp_path / "other", waivers="1")
    assert not hidden_of(units, tmp_path / "own", waivers="0")
    pair = even_table(values={(1011, "A"): [900, 800, 10]})
    assert CELL in hidden_of(pair, tmp_path / "pair", waivers="0")
    with pytest.raises(sae.InputError, match="'nobody' names 0 enterprises"):
        hidden_of(units, tmp_path / "out", waivers="nobody")


def test_the_settings_may_stand_in_the_survey_file(tmp_path, cli):
    even_table({(1011, "A"): 4}).write_csv("units.csv")
    text = 'directory = "units.csv"\nsample = "units.csv"\n[publish]\nmin_enterprises = 5\n'
    (tmp_path / "survey.toml").write_text(text)
    assert cli("run", "survey.toml", "--out", "run").status == 0
    for name, flags, count in (("kept", [], 4), ("flag", ["--min-enterprises", "3"], 0)):
        assert cli("publish", "run", "--out", name, *flags).status == 0
        assert (
            len(pl.read_csv(f"{name}/tables.csv", infer_schema=False).filter(flag="confidential"))
            == count
        )
