"""The model-assisted totals: against R's survey, under a wrong model, and as controls."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from industrial_sae.inputs.encode import encode
from industrial_sae.inputs.read import read_inputs
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import sum_by
from industrial_sae.survey.predictor import Forecast
from industrial_sae.totals.assisted import assisted_totals
from industrial_sae.totals.calibration import columns_of
from tests.surveys import SMALL_CASE, random_survey, sample_of, skewed_population

FOLDER = SMALL_CASE.with_name("assisted")
DIRECTORY = ["id", "nace", "province", "district", "employment"]
CONTROL = ["variable", "sector", "province"]


def assisted_by_rate(directory, sample, rate=40):
    """The estimator on a working model that gives so much for each employee, whatever the data."""
    inputs, settings = read_inputs({"directory": directory, "sample": sample}, Settings())
    survey = encode(inputs, settings).survey
    model = SimpleNamespace(
        predict=lambda units: rate * units.x, deviation=lambda units: 0 * units.x
    )
    left, layout = survey.unobserved(0), survey.layout
    expected = layout.domains.add_up(sum_by(left.cell, model.predict(left), layout.cells))
    forecast = Forecast(expected, np.zeros((4, len(expected))), np.zeros((2, len(expected))), None)
    reference = SimpleNamespace(
        survey=survey, references=[model], forecasts=[forecast], of_unobserved=[forecast]
    )
    return assisted_totals(reference, columns_of(layout, "division"))


def test_its_unrobust_form_is_the_difference_estimator_of_r_survey():
    units = pl.read_csv(FOLDER / "input.csv", schema_overrides={"nace": pl.String})
    expected = pl.read_csv(FOLDER / "expected.csv").sort("sector", "province")
    sample = units.filter("selected").select("id", "sales")
    ours = assisted_by_rate(units.select(*DIRECTORY, "stratum"), sample)
    assert ours.unrobust[0] == pytest.approx(expected["total"].to_numpy(), rel=1e-10)
    assert np.sqrt(ours.sampling_variance[0]) == pytest.approx(expected["se"].to_numpy(), rel=1e-9)


def test_its_bias_stays_small_under_a_wrong_model_and_with_non_response():
    rng, units = np.random.default_rng(0), skewed_population(1, size=1500)
    units = units.with_columns(
        nace=pl.lit("1011"), sales=pl.col("sales") * pl.col("province").cast(int).add(2)
    )
    units = units.filter(pl.col("employment") < 20)
    truth = units.group_by("province").agg(pl.sum("sales")).sort("province")["sales"].to_numpy()
    model = units.group_by("province").agg(pl.sum("employment") * 40).sort("province")
    assert (model["employment"].to_numpy() < 0.4 * truth).all()

    is_tiny, draws = units["employment"].to_numpy() < 8, []
    for _ in range(60):
        chance = np.where(is_tiny, 0.15, 0.4)
        answers = pl.Series(rng.random(len(units)) > np.where(is_tiny, 0.4, 0.1))
        sample = units.select("id", pl.when(answers).then("sales"), weight=1 / chance)
        draws.append(
            assisted_by_rate(units[DIRECTORY], sample.filter(rng.random(len(units)) < chance))
        )
    total, mse = (np.concatenate([getattr(d, name) for d in draws]) for name in ("total", "mse"))
    assert np.abs(total.mean(axis=0) / truth - 1).max() < 0.05
    assert np.sqrt(mse.mean() / ((total - truth) ** 2).mean()) == pytest.approx(1, abs=0.25)


def test_a_giant_counts_for_half_of_what_it_would():
    units = skewed_population(2, size=600).with_columns(nace=pl.lit("1011"), province=pl.lit("P"))
    sample = sample_of(units).join(units["id", "employment"], on="id")
    giant = sample.filter(pl.col("employment") < 20)["id"][0]
    raised = sample.with_columns(pl.col("sales") + 1e7 * (pl.col("id") == giant))
    before, after = (
        assisted_by_rate(units[DIRECTORY], rows["id", "sales"]) for rows in (sample, raised)
    )
    stands_for = (after.unrobust - before.unrobust).item() - 1e7
    assert (after.total - before.total).item() - 1e7 == pytest.approx(stands_for / 2, rel=0.01)


@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_its_file_can_be_published_first_and_read_back_as_controls(preset, tmp_path):
    survey = random_survey(3, weights=True, sectors=True)
    tables, settings = (
        (survey.directory, survey.sample),
        {"sectors": survey.sectors, "preset": preset},
    )
    run = sae.estimate(*tables, survey_estimator="assisted", **settings)
    run.save(tmp_path / "run")
    assert set(run.calibration["source"]) == {"assisted"} and sae.audit(tmp_path / "run").passed
    assert run.province_totals.select(pl.col("total").is_between("lower", "upper").all()).item()

    again = sae.estimate(*tables, tmp_path / "run" / "province_totals.csv", **settings)
    assert set(again.calibration["source"]) == {"given"}
    assert_frame_equal(again.estimates, run.estimates, rel_tol=1e-9, abs_tol=1e-9)
    assert set(again.notes.filter(severity="warning")["kind"]) <= set(run.notes["kind"])


@pytest.mark.parametrize("rule", ["ratio", "unobserved", "given", "relative", "none"])
def test_it_supplies_what_is_not_given_under_every_rule_but_none(rule):
    survey = random_survey(4, sectors=True, controls="fine", control_share=0.5)
    run = sae.estimate(*survey, calibration=rule, survey_estimator="assisted")
    sources = run.calibration.join(survey.controls, on=CONTROL, how="left")
    assert (sources["source"] == "assisted").equals(sources["total"].is_null())
    assert len(run.province_totals) == sources["total"].null_count()
    assert (rule == "none") == run.province_totals.is_empty() and sae.audit(run).passed


def test_a_census_gives_the_reported_sums_without_error():
    units = skewed_population(3, size=300)
    run = sae.estimate(units[DIRECTORY], units["id", "sales"], survey_estimator="assisted")
    assert run.province_totals["total"].sum() == pytest.approx(units["sales"].sum(), rel=1e-12)
    assert (run.province_totals["rmse"] == 0).all()


def test_a_part_stays_within_its_whole():
    units = skewed_population(1, size=1500)
    units = units.with_columns(
        exports=pl.col("sales") * (np.random.default_rng(9).random(1500) < 0.85)
    )
    settings = {
        "rules": "exports <= sales",
        "preset": "recommended",
        "survey_estimator": "assisted",
    }
    run = sae.estimate(units[DIRECTORY], sample_of(units, "sales", "exports"), **settings)
    for table in (run.estimates, run.province_totals):
        part, whole = (table.filter(variable=name)["total"] for name in ("exports", "sales"))
        assert (part <= whole * (1 + 1e-9)).all()
    assert sae.audit(run).passed
