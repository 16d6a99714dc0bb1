"""The rule "given": only given controls, and only what is predicted."""

from dataclasses import replace

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import random_survey, sample_of, skewed_population

KEYS = ["variable", "sector", "province"]


def calibrated(units, control, **settings):
    """Two districts of one sector; None marks a unit that is not observed."""
    frame = pl.DataFrame(units, ["district", "employment", "y"], orient="row").with_row_index("id")
    frame = frame.with_columns(nace=pl.lit("2511"), province=pl.lit("P"))
    controls = pl.DataFrame({"sector": ["25"], "province": "P", "y": control})
    run = sae.estimate(
        frame,
        frame["id", "y"].drop_nulls(),
        controls,
        **{"preset": "recommended", "calibration": "given"} | settings,
    )
    assert sae.audit(run).passed
    return run, run.estimates.filter(activity="all", area_level="district")


UNITS = [("A", 2, 20.0), ("A", 4, 40.0), ("B", 4, 40.0), ("A", 1, None), ("B", 3, None)]


def test_the_gap_goes_to_the_predictions_in_proportion():
    _, rows = calibrated(UNITS, 180.0)
    assert rows["total"].to_list() == pytest.approx([60 + 20, 40 + 60])


def test_a_control_below_what_was_reported_is_met_and_named():
    run, rows = calibrated(UNITS, 80.0)
    assert rows["total"].to_list() == pytest.approx([48, 32])
    assert rows["observed"].to_list() == [60, 40] and rows["lower"].equals(rows["total"])
    note = run.notes.filter(kind="control_below_reported").row(0, named=True)
    assert (note["severity"], note["sector"], note["area"], note["value"]) == (
        "warning",
        "25",
        "P",
        80,
    )
    assert "80, below the 100 that was reported" in note["message"]
    assert note["relative"] == pytest.approx(-0.2)


def test_a_control_equal_to_what_was_reported_leaves_exactly_that():
    run, rows = calibrated(UNITS, 100.0)
    assert (run.cells["predicted"] + run.cells["shift"]).to_list() == [0, 0]
    assert rows["total"].to_list() == pytest.approx([60, 40])
    assert not {"control_below_reported", "observed_moved"} & set(run.notes["kind"])


def test_a_variable_with_losses_may_be_predicted_below_zero():
    _, rows = calibrated([("A", 2, -20.0), *UNITS[1:]], 0.0)
    shifts = rows["total"] - rows["model_total"]
    assert rows["total"].sum() == pytest.approx(0, abs=1e-9)
    assert shifts[1] == pytest.approx(3 * shifts[0])


def test_a_stray_negative_answer_does_not_silence_the_warning():
    run, _ = calibrated([*UNITS, ("B", 1, -1.0)], 60.0)
    note = run.notes.filter(kind="control_below_reported", severity="warning")["message"].item()
    assert "60, below the 99 that was reported" in note and "non_negative" in note
    assert (
        "control_below_reported" not in calibrated([*UNITS, ("B", 1, -1.0)], 120.0)[0].notes["kind"]
    )


@pytest.mark.parametrize("estimator", ["robust", "standard"])
def test_a_control_of_zero_gives_exactly_zero(estimator):
    units = skewed_population(1, 1500, spread=1.2).with_columns(profit=pl.col("sales") - 400)
    controls = units.select("province", sector=pl.col("nace").str.head(2), sales=0.0, profit=0.0)
    sample = sample_of(units, "sales", "profit")
    run = sae.estimate(units, sample, controls.unique(), estimator=estimator, calibration="given")
    wholes = pl.col("activity_level").is_in(["division", "all"]) & (
        pl.col("area_level") != "district"
    )
    rows = run.estimates.filter(wholes | (pl.col("variable") == "sales"))
    assert (rows["total"] == 0).all() and rows["cv"].is_null().all() and sae.audit(run).passed


def test_without_a_control_a_negative_prediction_is_not_moved():
    units = skewed_population(2, 600, spread=1.2).with_columns(pl.col("sales") ** 2)
    sample = sample_of(units, fraction=0.8)
    run = sae.estimate(units, sample, calibration="given")
    assert (run.cells["shift"] == 0).all() and sae.audit(run).passed


@pytest.mark.parametrize(
    ("control", "kind"), [(100.0, "control_rounded"), (120.0, "observed_moved")]
)
def test_a_census_is_scaled_to_its_control_and_only_a_real_gap_is_a_warning(control, kind):
    run, rows = calibrated([("A", 2, 20.3), *UNITS[1:3]], control)
    assert rows["total"].sum() == pytest.approx(control)
    assert run.notes.filter(sector="25")["kind"].to_list() == [kind]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(6))
def test_given_controls_are_met_and_nothing_else_moves(seed):
    survey = random_survey(seed, sectors=True, controls="fine")
    run = sae.estimate(*survey, preset="recommended")
    rows = run.estimates.filter(activity_level="fine", area_level="province")
    rows = rows.with_columns(sector="activity").join(survey.controls, on=KEYS, how="left")
    wanted = rows["total_right"].fill_null(rows["model_total"])
    assert rows["total"].to_list() == pytest.approx(wanted.to_list(), rel=1e-12, abs=1e-9)
    assert len(run.calibration) == len(survey.controls) and sae.audit(run).passed
    assert (run.estimates.filter(variable="investment")["total"] >= 0).all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("column", ["total", "lower", "upper", "reference_upper"])
def test_the_audit_sees_a_changed_figure(column):
    run = sae.estimate(*random_survey(1, controls="division"), preset="recommended")
    at = int((run.estimates["upper"] - run.estimates["total"])[:30].arg_max())
    changed = run.estimates[column].clone().scatter(at, run.estimates[column][at] + 1)
    assert not sae.audit(replace(run, estimates=run.estimates.with_columns(changed))).passed
