"""Whatever is changed, set aside or guessed leaves a note."""

import polars as pl

import industrial_sae as sae
from tests.surveys import random_survey, with_cell

TIDY = dict.fromkeys(("closed", "atypical", "blanks", "zero_employment", "non_response"), False)
SURVEY = random_survey(2, controls="division", control_share=1, **TIDY)
DIRECTORY, SAMPLE, CONTROLS, _ = SURVEY
LARGE = DIRECTORY.filter(pl.col("employment") >= 20)["id"].to_list()


def notes_of(kind, settings=None, **tables):
    return sae.estimate(*SURVEY._replace(**tables), **settings or {}).notes.filter(kind=kind)


def test_a_tidy_survey_has_no_warning_about_its_data():
    warnings = sae.estimate(*SURVEY).notes.filter(severity="warning")
    assert set(warnings["kind"]) <= {"error_understated"}


def test_zero_employment():
    notes = notes_of("zero_employment", directory=with_cell(DIRECTORY, 0, "employment", 0))
    assert "1 establishment" in notes["message"].item()


def test_large_non_response_names_the_units():
    sample = SAMPLE.filter(pl.col("id") != LARGE[0])
    sample = with_cell(sample, sample["id"].index_of(LARGE[1]), "profit", None)
    notes = notes_of("large_non_response", sample=sample)
    assert notes.select("id", "variable").rows() == [(LARGE[0], None), (LARGE[1], "profit")]


def test_a_closed_unit_with_values():
    notes = notes_of("closed_with_value", sample=SAMPLE.with_columns(closed=pl.col("id") == "E001"))
    assert set(notes["id"]) == {"E001"}
    assert "sales" in notes["variable"]


def test_an_atypical_unit_without_a_value():
    sample = with_cell(SAMPLE, 1, "sales", None).with_columns(atypical=pl.col("id") == "E001")
    notes = notes_of("atypical_without_value", sample=sample)
    assert notes.select("id", "variable").rows() == [("E001", "sales")]


def test_a_missing_control():
    notes = notes_of("control_missing", controls=CONTROLS[1:])
    assert notes["variable"].item() == CONTROLS["variable"][0]
    assert CONTROLS["province"][0] in notes["message"].item()


def test_too_few_units_in_all_activities():
    assert notes_of("few_units", {"min_units": 500})["severity"][0] == "warning"


def test_a_text_column_is_no_variable():
    sample = SAMPLE.with_columns(name=pl.format("Works {}", "id"))
    assert "'name'" in notes_of("column_skipped", sample=sample)["message"].item()


def test_an_override_with_nothing_to_predict():
    notes = notes_of("override_unused", {"override": [{"subclass": "11021", "model": "ratio"}]})
    assert notes["subclass"].item() == "11021"


def test_wide_controls_equal_long_ones():
    wide = CONTROLS.pivot("variable", index=["sector", "province"], values="total")
    assert sae.estimate(DIRECTORY, SAMPLE, wide).estimates.equals(sae.estimate(*SURVEY).estimates)


def test_a_variable_that_is_zero_in_every_small_unit():
    assert (
        notes_of("all_zero", sample=SURVEY.sample.with_columns(profit=0))["variable"].item()
        == "profit"
    )
