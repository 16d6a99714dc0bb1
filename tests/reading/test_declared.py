"""The settings that declare codes for no answer, and columns that mean nothing."""

import pandas as pd
import polars as pl
import pyreadstat
import pytest

import industrial_sae as sae
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings
from industrial_sae.settings.base import ReadSettings, validated

DIRECTORY = pl.DataFrame(
    {
        "id": range(1, 13),
        "nace": [25110, 10710] * 6,
        "province": "P",
        "district": ["A", "B", "C"] * 4,
        "employment": [4, 7, 12] * 4,
    }
)
SAMPLE = pl.DataFrame({"id": range(1, 11), "sales": [9.0, *range(41, 122, 10)]})
BLANKED = SAMPLE.with_columns(pl.col("sales").replace(9, None))


def reader(source, **settings):
    return Reader(source, "sample", ["id"], validated(ReadSettings, settings), Findings())


@pytest.mark.parametrize(
    ("cells", "codes", "expected"),
    [
        ([9999, 5], "9999.0", [None, 5]),
        (["9999.0", "5.5", "9999"], 9999, [None, 5.5, None]),
        (["9.999,0", "5,5", "9.999", "9 999"], 9999, [None, 5.5, None, None]),
        (["9.999", "5.5", "9999"], "9.999,0", [9.999, 5.5, None]),
        (["999999.99", "5,5"], 999999.99, [None, 5.5]),
        (pl.Series([999999.9, 5], dtype=pl.Float32), 999999.9, [None, 5]),
        (
            ["[nd]", " Refused", "-", "5", "(9)"],
            ["[ND]", "refused", "-", -9],
            [*[None] * 3, 5, None],
        ),
        (pl.Series(["x", "5"], dtype=pl.Categorical), "x", [None, 5]),
    ],
)
def test_a_declared_code_is_blank_however_it_is_written(cells, codes, expected):
    read = reader(pl.DataFrame({"sales": cells}), missing=codes)
    assert read.numbers("sales").to_list() == expected and not read.findings.faults
    assert f"{expected.count(None)} cell" in read.findings.notes.table()["message"].item()


@pytest.mark.parametrize("key", ["all", "sample", "Sales", "V1", "sample.sales"])
def test_a_code_applies_where_its_key_says(key):
    frame = pl.DataFrame({"id": [9, 1], "V1": [9, 2], "wages": [9, 3]})
    read = reader(frame, missing={key: 9, "directory": 2}, columns={"sales": "V1"})
    assert read.ids().to_list() == ["9", "1"] and read.numbers("sales").to_list() == [None, 2]
    assert read.numbers("wages")[0] == (None if key in ("all", "sample") else 9)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "sav", "dta"])
def test_codes_are_blank_in_every_format(tmp_path, suffix):
    path, frame = tmp_path / f"s.{suffix}", pd.DataFrame({"id": [1, 2, 3], "sales": [-9, 2.5, 3]})
    if suffix == "xlsx":
        frame.assign(sales=[-9, 2.5, "refused"]).to_excel(path, index=False)
    elif suffix in ("sav", "dta"):
        getattr(pyreadstat, f"write_{suffix}")(frame, path)
    else:
        getattr(frame, f"to_{suffix}")(path, index=False)
    read = reader(path, missing=[-9, 3, "refused"])
    assert read.numbers("sales").to_list() == [None, 2.5, None] and not read.findings.faults


@pytest.mark.parametrize(("name", "code"), [("employment", 7), ("nace", 10710), ("district", "B")])
def test_a_code_in_a_required_column_is_refused(name, code):
    (fault,) = sae.check(DIRECTORY, SAMPLE, missing=code).faults
    assert fault.column == name and "declared as no answer" in fault.problem
    assert str(code) in fault.records[0] and "--missing COLUMN=CODE" in fault.remedy


def test_corrections_are_read_with_the_runs_codes_and_their_own():
    run = sae.estimate(DIRECTORY, SAMPLE, missing="sales=9")
    assert run.estimates.equals(sae.estimate(DIRECTORY, BLANKED).estimates)
    late = run.recompute(sample=pl.DataFrame({"id": [2, 3], "sales": [9, -1]}), missing="sales=-1")
    assert late.inputs.sample["sales"].null_count() == 3


def test_a_code_in_a_register_is_blank():
    register = DIRECTORY.select("id", vat=pl.col("id").replace(3, -9))
    checked = sae.check(DIRECTORY, SAMPLE, register=register, missing=-9, preset="recommended")
    assert checked.covariates["coverage"].item() == pytest.approx(11 / 12)


@pytest.mark.parametrize("setting", [{"missing": "sale=9"}, {"ignore": "sample.sale"}])
def test_a_name_that_no_table_has_gets_a_suggestion(setting):
    of_direct = sae.direct(SAMPLE.with_columns(area=pl.lit("A"), weight=2), **setting)
    for notes in (sae.check(DIRECTORY, SAMPLE, **setting).notes, of_direct.notes):
        assert "Did you mean 'sales'?" in notes.filter(kind="name_unknown")["message"].item()


def test_an_ignored_column_is_as_good_as_absent():
    extra = {"serial": pl.col("id"), "weight": -1, "note": pl.lit("a"), "employment": 99}
    checked = sae.check(DIRECTORY, SAMPLE.with_columns(**extra), ignore=list(extra))
    assert checked.passed and checked.notes.equals(sae.check(DIRECTORY, SAMPLE).notes)
    assert "columns ignored: serial, weight, note, employment" in str(checked.page())


@pytest.mark.parametrize(
    ("cells", "expected"), [("JNj", [1, 0, 1]), ("ONo", [1, 0, 1]), ("OFO", None), ("XOX", None)]
)
def test_initials_are_yes_and_no_where_they_can_be_nothing_else(cells, expected):
    read = reader(pl.DataFrame({"closed": list(cells)}))
    answers = read.yes_or_no("closed").to_list()
    assert answers == expected if expected else read.findings.faults


@pytest.mark.parametrize("name", ["[ND]", "Unknown", "(no consta)", "?", "99999"])
def test_a_district_that_is_not_known_gets_a_warning(name):
    directory = DIRECTORY.with_columns(pl.col("district").replace("C", name))
    notes = sae.check(directory, SAMPLE).notes.filter(severity="warning")
    assert f"'{name}' is taken as a name" in notes["message"].item()
