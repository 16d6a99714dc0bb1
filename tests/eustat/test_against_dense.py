"""The package against the dense reference, on random surveys and under every setting."""

from functools import cache

import polars as pl
import pytest

import industrial_sae as sae
from tests.reference import dense
from tests.surveys import VARIABLES, assert_same_run, random_survey

TIDY = dict.fromkeys(("closed", "atypical", "blanks", "zero_employment", "non_response"), False)
FULL = {"weights": True, "sectors": True, "controls": "fine"}
OVERRIDES = [
    {"subclass": "25110", "model": "ratio"},
    {"subclass": "25610", "variable": "sales", "fit_digits": 2, "atypical": ["E068", "E069"]},
    {"subclass": "10711", "fit_digits": 0},
    {"subclass": "25120", "variable": "profit", "model": "ratio", "fit_digits": 3},
    {"subclass": "10830", "atypical": ["E126"]},
]
# Name: the survey's options, and the settings.
CASES = {
    "tidy": (TIDY, {}),
    "defaults": ({}, {}),
    "weights": ({"weights": True}, {}),
    "sectors": ({"sectors": True}, {}),
    "all controls": ({"controls": "division", "control_share": 1}, {}),
    "some controls": (FULL, {}),
    "second grouping": (FULL | {"controls": "coarse"}, {"calibrate_by": "coarse"}),
    "division despite sectors": ({"sectors": True}, {"calibrate_by": "division"}),
    "few units suffice": ({}, {"min_units": 2}),
    "large stratum borrows": ({}, {"min_units": 18}),
    "never enough units": ({}, {"min_units": 500}),
    "low threshold": ({}, {"take_all_from": 12}),
    "no large units": ({}, {"take_all_from": 1000}),
    "zero employment": ({}, {"zero_employment": 0.25}),
    "ratio": ({}, {"estimator": "ratio"}),
    "projective": (FULL, {"prediction": "projective"}),
    "independent": (FULL, {"aggregate_error": "independent"}),
    "unobserved": (FULL, {"calibration": "unobserved"}),
    "uncalibrated": ({}, {"calibration": "none"}),
    "non-negative": ({}, {"non_negative": ["sales", "profit"]}),
    "one variable": ({}, {"variables": ["profit"]}),
    "overrides": ({}, {"override": OVERRIDES}),
    "projective non-negative": ({}, {"prediction": "projective", "non_negative": list(VARIABLES)}),
    "everything": (
        FULL,
        {
            "min_units": 4,
            "take_all_from": 17,
            "zero_employment": 0.5,
            "prediction": "projective",
            "aggregate_error": "independent",
            "calibration": "unobserved",
            "override": OVERRIDES,
        },
    ),
}
DRAWS = range(3)


@cache
def reference(case, draw):
    options, settings = CASES[case]
    survey = random_survey([draw, *case.encode()], **options)
    return survey, dense.estimate(*survey, **settings)


def reference_tables(table, *cases):
    runs = [reference(case, draw)[1] for case in cases for draw in DRAWS]
    return pl.concat([getattr(run, table) for run in runs])


@pytest.mark.mostly_slow(quick_one_in=7)
@pytest.mark.parametrize("draw", DRAWS)
@pytest.mark.parametrize("case", CASES)
def test_agrees_with_the_dense_reference(case, draw):
    survey, expected = reference(case, draw)
    run = sae.estimate(*survey, **CASES[case][1])
    assert_same_run(run, expected)
    # Checked against the run's own totals: a total that cancels to rounding noise has no stable cv.
    for table in (run.estimates, run.survey):
        for total, rmse, cv in table.select("total", "rmse", "cv").rows():
            if total == 0 or rmse is None:
                assert cv is None
            else:
                assert abs(cv * abs(total) - rmse) <= 1e-12 * rmse


# Agreement means little unless the surveys take every branch of the method.


def test_surveys_reach_both_models_at_every_level():
    fits = reference_tables("fits", "tidy", "defaults", "weights", "sectors")
    small = fits.filter(stratum="small").select("fitted_on", "model").rows()
    reached = {(0 if code == "all" else len(code), model) for code, model in small}
    assert reached == {(digits, m) for digits in (5, 4, 3, 2, 0) for m in ("mixed", "ratio")}


def test_surveys_reach_every_reason_for_the_ratio_model():
    fits = reference_tables("fits", "few units suffice", "non-negative")
    assert set(fits["why"]) >= {"cannot be fitted", "no unit variance", "no district variance"}


@pytest.mark.parametrize("case", ["non-negative", "projective non-negative"])
def test_non_negative_switches_some_subclasses_only(case):
    assert set(reference_tables("fits", case)["why"]) >= {"negative", "fitted"}


def test_surveys_reach_large_non_response():
    large = reference_tables("fits", "defaults", "weights", "sectors").filter(stratum="large")
    assert set(large["fitted_on"]) >= {"25110", "25", "all"}
    # There are only 17 large units, so a fit on more has borrowed small ones.
    borrowed = reference_tables("fits", "large stratum borrows").filter(stratum="large")
    assert borrowed["units"].min() >= 18


def test_surveys_reach_both_kinds_of_control_and_both_signs():
    calibration = reference_tables("calibration", "some controls", "unobserved")
    assert set(calibration["source"]) == {"given", "survey"}
    assert calibration["factor"].min() < 0
    assert calibration.filter(model_total=0, source="given").height > 0
