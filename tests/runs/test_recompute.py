"""A recompute equals a full run, and says what it did."""

import json
import shutil
import tomllib
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import assert_same_run, random_survey, with_cell

SURVEY = random_survey(4, sectors=True, controls="fine", control_share=1, closed=False)
FIX = pl.DataFrame({"id": ["E001"], "sales": [9000.0], "profit": [-5.0]})


@pytest.fixture(scope="module")
def run():
    return sae.estimate(*SURVEY)


def corrected(**values):
    sample = SURVEY.sample
    for name, value in values.items():
        sample = with_cell(sample, 1, name, value)
    return SURVEY._replace(sample=sample)


def test_no_change_reproduces_the_run(run, tmp_path):
    run.save(tmp_path / "run")
    again = sae.load(tmp_path / "run").recompute("25110")
    for table in ("estimates", "fits", "calibration", "survey", "cells", "notes"):
        assert getattr(again, table).equals(getattr(run, table))


@pytest.mark.parametrize("variable", [None, "sales"])
@pytest.mark.parametrize(
    "choice", [{"atypical": ["E002", "E003"]}, {"model": "ratio"}, {"fit_digits": 2}]
)
def test_a_choice_equals_an_override(run, choice, variable):
    new = run.recompute("25110", variable=variable, **choice)
    override = {"subclass": "25110", "variable": variable, **choice}
    assert new.estimates.equals(sae.estimate(*SURVEY, override=[override]).estimates)
    assert not new.fits.equals(run.fits)


def test_corrected_rows_equal_a_full_run(run):
    expected = sae.estimate(*corrected(sales=9000.0, profit=-5.0))
    assert run.recompute("25110", sample=FIX).estimates.equals(expected.estimates)


def test_one_variable_leaves_the_others_and_says_so(run):
    new = run.recompute("25110", sample=FIX, variable="sales")
    assert_same_run(new, sae.estimate(*corrected(sales=9000.0)))
    assert "profit" in new.notes.filter(kind="correction_unused")["message"].item()


def test_a_late_response_and_a_new_flag(run):
    late = pl.DataFrame({"id": ["E030", "E001"], "sales": [77.0, None], "closed": [0, 1]})
    sample = with_cell(SURVEY.sample, 1, "sales", None).with_columns(
        closed=(pl.col("id") == "E001") * 1
    )
    sample = pl.concat([sample, late[0]], how="diagonal_relaxed")
    expected = sae.estimate(*SURVEY._replace(sample=sample))
    assert_same_run(run.recompute("25110", sample=late), expected)


def test_a_late_response_needs_a_weight_where_the_run_has_them():
    weighted = sae.estimate(*random_survey(4, weights=True))
    with pytest.raises(sae.InputError, match="E030"):
        weighted.recompute("25110", sample=pl.DataFrame({"id": ["E030"], "sales": [1.0]}))


def test_the_surveys_own_controls_are_computed_again():
    own = sae.estimate(*SURVEY[:2])
    new = own.recompute("25110", sample=FIX)
    assert not new.calibration["control"].equals(own.calibration["control"])
    assert_same_run(new, sae.estimate(*corrected(sales=9000.0, profit=-5.0)[:2]))
    assert new.notes.filter(kind="stale_control").is_empty()


def test_given_controls_warn_until_they_are_renewed(run):
    def stale(result):
        return result.notes.filter(kind="stale_control")["variable"].to_list()

    first = run.recompute("25110", sample=FIX)
    second = first.recompute("25610", model="ratio")
    assert stale(first) == stale(second) == ["profit", "sales"]
    sales = SURVEY.controls.filter(variable="sales").with_columns(pl.col("total") + 100)
    third = second.recompute("25110", controls=sales)
    assert stale(third) == ["profit"]
    controls = pl.concat([sales, SURVEY.controls.filter(pl.col("variable") != "sales")])
    full = corrected(sales=9000.0, profit=-5.0)._replace(controls=controls)
    assert_same_run(third, sae.estimate(*full, override=[{"subclass": "25610", "model": "ratio"}]))


@pytest.mark.parametrize(
    ("subclass", "change", "expected"),
    [
        ("25610", {"sample": FIX}, "'E001' belongs to subclass 25110"),
        ("25610", {"atypical": ["E001"]}, "E001 belongs to subclass 25110"),
        ("25110", {"atypical": ["E030"]}, "not in the sample"),
        ("25110", {"sample": FIX.select("id", sale="sales")}, "no column to correct"),
        ("25110", {"variable": "sale"}, "Did you mean 'sales'"),
        ("25110", {"model": "mixed"}, "'ratio'"),
        ("25112", {}, "nearest are: 25111, 25110"),
        ("08111", {}, "nearest are: 08110"),
    ],
)
def test_refusals_name_the_cause(run, subclass, change, expected):
    with pytest.raises(sae.InputError, match=expected):
        run.recompute(subclass, **change)


@pytest.mark.slow
def test_the_command_chains_from_the_folder_alone(cli, survey_file):
    cli("run", survey_file, "--out", "a")
    keep = Path(shutil.move(survey_file.parent, "kept"))
    before = {path: path.read_bytes() for path in Path("a").rglob("*.*")}
    reason = 'A "fire"\nin March'
    first = cli(
        "recompute",
        "a",
        "--subclass",
        "25110",
        "--atypical",
        "E002",
        "--reason",
        reason,
        "--out",
        "b",
    )
    cli("recompute", "b", "--subclass", "25.610", "--fit-digits", 0, "--out", "c")
    assert "borrows these units" in first.out
    assert "calibration of" in first.out
    assert before == {path: path.read_bytes() for path in Path("a").rglob("*.*")}

    a, b, c = (json.loads(Path(name, "manifest.json").read_text()) for name in "abc")
    assert (
        [step["parent"] for step in c["history"]]
        == [a["id"], b["id"]]
        == [b["parent"], c["parent"]]
    )
    assert (c["history"][0]["reason"], c["history"][0]["atypical"]) == (reason, ["E002"])

    overrides = Path("c/overrides.toml").read_text()
    assert len(tomllib.loads(overrides)["override"]) == 2
    (keep / "survey.toml").write_text((keep / "survey.toml").read_text() + overrides)
    cli("run", keep / "survey.toml", "--out", "full")
    assert sae.load("full").estimates.equals(sae.load("c").estimates)
