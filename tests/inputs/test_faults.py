"""Bad input is refused with the place and the remedy."""

import pickle

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import SECTORS, random_survey, with_cell

SURVEY = random_survey(1, weights=True, sectors=True, controls="fine", control_share=1)
DIRECTORY, SAMPLE, CONTROLS, _ = SURVEY
NO_UNITS = pl.DataFrame([("ghost", "North", "sales", 5.0)], CONTROLS.schema, orient="row")

# The table, its faulty form, and what the message must hold.
FAULTS = {
    "missing column": ("directory", DIRECTORY.drop("district"), ["'district'", "province", "="]),
    "no rows": ("sample", SAMPLE.clear(), ["sample", "no rows"]),
    "repeated directory id": (
        "directory",
        pl.concat([DIRECTORY, DIRECTORY[3]]),
        ["repeated", "row 4: 'E003'"],
    ),
    "repeated sample id": ("sample", with_cell(SAMPLE, 1, "id", "E000"), ["repeated", "row 2"]),
    "blank id": ("sample", with_cell(SAMPLE, 1, "id", " "), ["blank", "row 2"]),
    "unknown id": ("sample", with_cell(SAMPLE, 2, "id", "X9"), ["not in the directory", "X9"]),
    "two provinces": (
        "directory",
        with_cell(DIRECTORY, 0, "province", "Elsewhere"),
        [DIRECTORY["district"][0], "Elsewhere", "E000"],
    ),
    "blank district": ("directory", with_cell(DIRECTORY, 4, "district", None), ["blank", "E004"]),
    "bad code": ("directory", with_cell(DIRECTORY, 4, "nace", "metal"), ["'metal'", "E004"]),
    "negative employment": (
        "directory",
        with_cell(DIRECTORY, 6, "employment", -2),
        ["'employment'", "negative", "row 7 (id E006): -2"],
    ),
    "missing employment": ("directory", with_cell(DIRECTORY, 6, "employment", None), ["E006"]),
    "infinite value": ("sample", with_cell(SAMPLE, 0, "sales", float("inf")), ["infinite", "E000"]),
    "text value": ("sample", with_cell(SAMPLE, 0, "profit", "12x"), ["'profit'", "'12x'", "E000"]),
    "zero weight": ("sample", SAMPLE.with_columns(weight=0), ["'weight'", "above zero"]),
    "bad flag": ("sample", with_cell(SAMPLE, 0, "closed", 2), ["'closed'", "E000"]),
    "flag for no variable": ("sample", SAMPLE.with_columns(atypical_sale=0), ["'sales'?"]),
    "no variable": ("sample", SAMPLE.select("id"), ["no numeric column"]),
    "uncovered subclass": ("sectors", SECTORS.filter(pl.col("nace") != "19"), ["covers", "19200"]),
    "two sectors": (
        "sectors",
        pl.concat([SECTORS, with_cell(SECTORS[0], 0, "fine", "food")]),
        ["several sectors", "08"],
    ),
    "reserved grouping": ("sectors", SECTORS.rename({"coarse": "all"}), ["built-in"]),
    "control without units": ("controls", pl.concat([CONTROLS, NO_UNITS]), ["'ghost'", "behind"]),
    "repeated control": ("controls", pl.concat([CONTROLS, CONTROLS[0]]), ["several", "row 1"]),
    "controls for nothing": ("controls", CONTROLS.with_columns(variable=pl.lit("x")), ["sales"]),
}


def message_of(survey, **settings):
    with pytest.raises(sae.InputError) as caught:
        sae.estimate(*survey, **settings)
    return str(caught.value)


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_names_its_records(fault):
    table, frame, expected = FAULTS[fault]
    message = message_of(SURVEY._replace(**{table: frame}))
    assert [part for part in [table, *expected] if part not in message] == []


def test_all_faults_come_in_one_go():
    chosen = ["negative employment", "text value", "uncovered subclass", "control without units"]
    message = message_of(SURVEY._replace(**{FAULTS[name][0]: FAULTS[name][1] for name in chosen}))
    assert [part for name in chosen for part in FAULTS[name][2] if part not in message] == []


def test_a_missing_column_does_not_hide_another_tables_faults():
    survey = SURVEY._replace(directory=FAULTS["missing column"][1], sample=FAULTS["text value"][1])
    assert "'district'" in message_of(survey)
    assert "'12x'" in message_of(survey)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"min_unit": 3}, "Did you mean 'min_units'?"),
        ({"min_units": 1}, "'min_units' cannot be 1"),
        ({"estimator": "mixed"}, "'standard'"),
        ({"variables": ["sale"]}, "Did you mean 'sales'?"),
        ({"non_negative": ["profits"]}, "Did you mean 'profit'?"),
        ({"calibrate_by": "fin"}, "Did you mean 'fine'?"),
        ({"override": [{"subclass": "25119"}]}, "no such subclass"),
        ({"override": [{"subclass": "25110", "modle": "ratio"}]}, "Did you mean 'model'?"),
        ({"override": [{"subclass": "25110", "fit_digits": 1}]}, "Use 2 to 5"),
        ({"override": [{"subclass": "25610", "atypical": ["E000"]}]}, "belongs to subclass 25110"),
    ],
)
def test_a_bad_setting_is_explained(settings, expected):
    assert expected in message_of(SURVEY, **settings)


def test_a_long_fault_is_capped_and_kept_whole():
    with pytest.raises(sae.InputError) as caught:
        sae.estimate(DIRECTORY.with_columns(employment=-1), SAMPLE)
    (fault,) = pickle.loads(pickle.dumps(caught.value)).faults
    assert len(fault.records) == len(DIRECTORY)
    assert f"and {len(DIRECTORY) - 10} more" in str(caught.value)
