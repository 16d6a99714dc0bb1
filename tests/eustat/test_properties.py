"""What must hold for any survey, whatever the right numbers are."""

from collections import defaultdict

import pandas as pd
import polars as pl
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import industrial_sae as sae
from tests.surveys import (
    DISTRICTS,
    VARIABLES,
    assert_same_run,
    assert_same_table,
    random_survey,
    sector_of,
)

AMOUNTS = ["observed", "model_total", "model_rmse", "total", "mean", "rmse"]
SEEDS = st.integers(0, 10_000)
SETTINGS = st.fixed_dictionaries(
    {
        "calibration": st.sampled_from(["ratio", "unobserved"]),
        "prediction": st.sampled_from(["predictive", "projective"]),
        "aggregate_error": st.sampled_from(["shared", "independent"]),
        "non_negative": st.sampled_from([[], ["sales"]]),
    }
)


def powers_of_ten(least, most):
    return st.floats(least, most).map(lambda power: 10**power)


@st.composite
def cases(draw):
    """A survey, its settings and its run."""
    survey = random_survey(draw(SEEDS), weights=draw(st.booleans()), sectors=True, controls="fine")
    settings = draw(SETTINGS)
    return survey, settings, sae.estimate(*survey, **settings)


@pytest.mark.slow
@given(cases())
def test_row_order_changes_nothing(case):
    survey, settings, run = case
    shuffled = [frame.sample(fraction=1, shuffle=True, seed=1) for frame in survey]
    assert_same_run(sae.estimate(*shuffled, **settings), run)


@pytest.mark.slow
@given(cases())
def test_labels_change_nothing(case):
    survey, settings, run = case
    names = [*DISTRICTS, *DISTRICTS.values(), *survey.sectors["fine"], *survey.directory["id"]]
    # The new labels sort the other way round, and the new codes keep the tree's shape.
    labels = {name: f"Ñ {999 - i}" for i, name in enumerate(sorted(set(names)))}
    mirror = str.maketrans("0123456789", "9876543210")
    for code in {*survey.directory["nace"], *survey.sectors["nace"]}:
        labels |= {part: part.translate(mirror) for part in (code, code[:2])}
    renamed = [frame.with_columns(pl.col(pl.String).replace(labels)) for frame in survey]
    estimates = sae.estimate(*renamed, **settings).estimates
    back = {new: old for old, new in labels.items()}
    estimates = estimates.with_columns(pl.col("activity", "area").cast(pl.String).replace(back))
    assert_same_table(estimates, run.estimates, "estimates")


@pytest.mark.slow
@given(cases(), powers_of_ten(-9, 9))
def test_scaling_y_scales_totals_and_errors(case, factor):
    survey, settings, run = case
    scaled = survey._replace(
        sample=survey.sample.with_columns(pl.col(VARIABLES) * factor),
        controls=survey.controls.with_columns(pl.col("total") * factor),
    )
    estimates = sae.estimate(*scaled, **settings).estimates
    assert_same_table(estimates.with_columns(pl.col(AMOUNTS) / factor), run.estimates, "estimates")


@pytest.mark.slow
@given(SEEDS)
def test_negating_y_negates_totals_and_keeps_errors(seed):
    directory, sample, *_ = random_survey(seed)
    estimates = sae.estimate(directory, sample.with_columns(-pl.col(VARIABLES))).estimates
    estimates = estimates.with_columns(-pl.col("observed", "model_total", "total", "mean"))
    assert_same_table(estimates, sae.estimate(directory, sample).estimates, "estimates")


@pytest.mark.slow
@given(cases(), powers_of_ten(-1, 3.3))
def test_scaling_employment_changes_no_estimate(case, factor):
    survey, settings, run = case
    directory = survey.directory.with_columns(pl.col("employment") * factor)
    thresholds = {"take_all_from": 20 * factor, "zero_employment": factor}
    scaled = sae.estimate(*survey._replace(directory=directory), **settings, **thresholds)
    assert_same_table(scaled.estimates, run.estimates, "estimates", AMOUNTS)
    assert_same_table(scaled.survey, run.survey, "survey")


@pytest.mark.slow
@given(SEEDS)
def test_variables_are_estimated_on_their_own(seed):
    survey = random_survey(seed)
    alone = sae.estimate(*survey, variables=["profit"]).estimates
    together = sae.estimate(*survey).estimates.filter(variable="profit")
    assert_same_table(alone, together, "estimates")


@pytest.mark.slow
@given(cases())
def test_every_table_adds_up(case):
    for column in ["units", "sampled", "employment", "observed", "model_total", "total"]:
        assert_adds_up(case[-1], column)


def assert_adds_up(run, column):
    sums = defaultdict(float)
    for cell in run.estimates.filter(activity_level="subclass", area_level="district").to_dicts():
        code, district = cell["activity"], cell["area"]
        activities = [(name, sector_of(code, name)) for name in ("fine", "coarse", "division")]
        areas = [("district", district), ("province", DISTRICTS[district]), ("region", "all")]
        for activity in [("subclass", code), *activities, ("all", "all")]:
            for area in areas:
                sums[cell["variable"], *activity, *area] += cell[column]
    names = ["variable", "activity_level", "activity", "area_level", "area", column]
    expected = pl.DataFrame([(*key, value) for key, value in sums.items()], names, orient="row")
    assert_same_table(run.estimates, expected, "estimates", [column])


@given(cases())
def test_totals_meet_their_controls(case):
    survey, _, run = case
    provinces = run.estimates.filter(activity_level="fine", area_level="province")
    totals = {
        tuple(key): total
        for *key, total in provinces.select("activity", "area", "variable", "total").rows()
    }
    used = run.calibration.select("sector", "province", "variable", "control").rows()
    assert len(used) == len(totals)
    for *key, control in [*survey.controls.rows(), *used]:
        assert totals[tuple(key)] == pytest.approx(control, rel=1e-10, abs=1e-8)


@pytest.mark.slow
@given(cases())
def test_calibration_adds_its_shift_to_the_error(case):
    *_, run = case
    shift = pl.col("total") - pl.col("model_total")
    expected = run.estimates.with_columns(rmse=(pl.col("model_rmse") ** 2 + shift**2).sqrt())
    assert_same_table(run.estimates, expected, "estimates", ["rmse"])


@pytest.mark.slow
@given(SEEDS)
def test_a_fully_observed_total_has_no_model_error(seed):
    estimates = sae.estimate(*random_survey(seed)).estimates
    full = estimates.filter(pl.col("sampled") == pl.col("units"))
    assert full.height > 20
    assert (full["model_rmse"] == 0).all()
    assert (full["model_total"] == full["observed"]).all()
    partial = estimates.filter(pl.col("sampled") < pl.col("units"), variable="sales")
    assert (partial["model_rmse"] > 0).all()


def test_calibrating_the_unobserved_leaves_observed_cells_alone():
    run = sae.estimate(*random_survey(5), calibration="unobserved")
    full = run.estimates.filter(pl.col("sampled") == pl.col("units"))
    assert full.height > 20
    assert full["total"].to_list() == pytest.approx(full["observed"].to_list(), rel=1e-12, abs=1e-9)


@pytest.mark.slow
@given(cases())
def test_an_atypical_value_changes_no_coefficient(case):
    survey, settings, run = case
    raised = (pl.col("atypical") == 1) & (pl.col("closed") == 0)
    count = survey.sample.filter(raised)["sales"].count()
    assume(count > 0)
    sample = survey.sample.with_columns(pl.col("sales") + 1e7 * raised.cast(pl.Float64))
    changed = sae.estimate(*survey._replace(sample=sample), **settings)
    assert_same_table(changed.fits, run.fits, "fits", tolerance=1e-12)
    assert_same_table(changed.estimates, run.estimates, "estimates", ["model_rmse"])
    before, after = (
        r.estimates.filter(variable="sales", activity_level="all", area_level="region")
        for r in (run, changed)
    )
    assert after["model_total"].item() - before["model_total"].item() == pytest.approx(1e7 * count)


@pytest.mark.slow
@given(cases())
def test_polars_inputs_are_not_modified(case):
    survey, settings, _ = case
    # Rebuilt from Python values, since a clone would share its buffers with the original.
    copies = [pl.DataFrame(frame.to_dict(as_series=False), frame.schema) for frame in survey]
    sae.estimate(*copies, **settings)
    for copy, original in zip(copies, survey, strict=True):
        assert_frame_equal(copy, original, check_exact=True)


@pytest.mark.slow
@given(cases())
def test_pandas_inputs_give_the_same_run_and_are_not_modified(case):
    survey, settings, run = case
    frames = [frame.to_pandas().copy(deep=True) for frame in survey]
    assert_same_run(sae.estimate(*frames, **settings), run)
    for frame, original in zip(frames, survey, strict=True):
        pd.testing.assert_frame_equal(frame, original.to_pandas(), check_exact=True)
