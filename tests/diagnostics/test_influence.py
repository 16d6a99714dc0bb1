"""The notes on influential units, against recomputing the run."""

import re

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.diagnostics import influence
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.pipeline import estimate_survey
from industrial_sae.run import run_on
from tests.surveys import SMALL_CASE, random_survey, sample_of, skewed_population, small_case

MESSAGE = re.compile(
    r"Marking it atypical would move the total of (.+) by (about )?([+-]\S+) \(([+-][\d.]+)%\)\."
)


def listed(run):
    return run.notes.filter(kind="influential")


def district_totals(run, variable):
    rows = run.estimates.filter(variable=variable, activity="all", area_level="district")
    return dict(rows.select("area", "total").rows())


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": "ratio", "calibration": "none"},
        {"estimator": "pooled"},
        {"prediction": "projective", "calibration": "unobserved", "variance": "reml"},
    ],
)
def test_the_stated_move_is_what_recompute_gives(settings):
    run = sae.estimate(*random_survey(1, controls="division"), **settings)
    notes = listed(run).filter(variable="profit")
    assert notes.height == 5
    before, shares = district_totals(run, "profit"), []
    for subclass, unit, message in notes.select("subclass", "id", "message").rows():
        district, about, move, share = MESSAGE.fullmatch(message).groups()
        new = run.recompute(subclass, atypical=[unit], variable="profit")
        moved = district_totals(new, "profit")[district] - before[district]
        assert not about
        assert float(move.replace(",", "")) == pytest.approx(moved, rel=1e-3)
        shares.append(abs(float(share)))
    assert shares == sorted(shares, reverse=True)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(3))
def test_the_short_list_holds_the_true_top_units(seed, monkeypatch):
    survey = random_survey(seed, weights=seed == 1)
    found = listed(sae.estimate(*survey))
    monkeypatch.setattr(influence, "FORECAST", 1000)
    monkeypatch.setattr(influence, "FEWEST_REPEATS", 1000)
    assert found.equals(listed(sae.estimate(*survey)))


@pytest.mark.slow
def test_a_survey_too_large_to_repeat_gets_close_figures(monkeypatch):
    survey = random_survey(2, non_response=False, blanks=False)
    exact = listed(sae.estimate(*survey)).filter(variable="sales").row(0, named=True)
    monkeypatch.setattr(influence, "MOST_WORK", 0)
    rough = listed(sae.estimate(*survey)).filter(variable="sales").row(0, named=True)
    wanted, found = (MESSAGE.fullmatch(note["message"]) for note in (exact, rough))
    assert (rough["id"], found[1], found[2]) == (exact["id"], wanted[1], "about ")
    assert float(found[4]) == pytest.approx(float(wanted[4]), rel=0.2)


@pytest.mark.slow
def test_row_order_and_units_do_not_matter():
    directory, sample, *_ = random_survey(3)
    found = listed(sae.estimate(directory, sample))
    assert found.equals(listed(sae.estimate(directory.reverse(), sample.reverse())))
    scaled = sample.with_columns(pl.col("sales", "profit") * 1e7)
    assert found["id"].equals(listed(sae.estimate(directory, scaled))["id"])


def test_nothing_is_listed_where_no_unit_matters():
    directory, _ = small_case()
    values = np.random.default_rng(0).uniform(1, 9, directory.height)
    assert listed(sae.estimate(directory, directory.select("id", sales=values))).is_empty()
    proportional = directory.select("id", sales=pl.col("employment").clip(1) * 0.7)[::2]
    assert listed(sae.estimate(directory, proportional)).is_empty()


def test_units_that_a_fit_cannot_spare_are_skipped():
    directory = pl.DataFrame(
        {"id": list("abcd"), "district": list("NNSS"), "employment": [1, 2, 3, 4]}
    ).with_columns(nace=pl.lit("25110"), province=pl.lit("P"))
    sample = pl.DataFrame({"id": ["a", "c"], "sales": [5.0, 90.0]})
    assert listed(sae.estimate(directory, sample)).is_empty()


def test_a_note_has_its_figures_as_data():
    run = sae.estimate(*random_survey(1))
    note = listed(run).row(0, named=True)
    new = run.recompute(note["subclass"], atypical=[note["id"]], variable=note["variable"])
    before, after = (district_totals(each, note["variable"])[note["area"]] for each in (run, new))
    assert note["value"] == pytest.approx(after - before, rel=1e-9)
    assert f"({note['relative']:+.1%})" in note["message"]


def test_an_earlier_format_s_notes_get_their_figures():
    stored = sae.load(SMALL_CASE.with_name("runs") / "format-2")
    fresh = listed(run_on(stored.inputs, stored.settings))
    assert len(fresh) and listed(stored)["area"].equals(fresh["area"])
    assert listed(stored)["value"].to_list() == pytest.approx(fresh["value"], rel=1e-3)
    assert listed(stored)["relative"].to_list() == pytest.approx(fresh["relative"], abs=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("covariates", [[], ["tax"]])
def test_the_recommended_presets_list_agrees_with_leaving_each_answer_out(covariates, monkeypatch):
    units = skewed_population(3, 500, spread=1.0)
    rng = np.random.default_rng(0)
    tax = np.where(rng.random(500) < 0.1, np.nan, units["sales"] * rng.lognormal(0, 0.4, 500))
    units, sample = (
        units.with_columns(tax=pl.Series(tax, nan_to_null=True)),
        sample_of(units, fraction=0.15),
    )
    monkeypatch.setattr(influence, "FORECAST", 30)
    run = sae.estimate(units, sample, preset="recommended", covariates=covariates)
    encoded = encode(run.inputs, run.settings)
    listed_rows, before = (
        encode_covariates(run.inputs, encoded, run.settings),
        district_totals(run, "sales"),
    )
    moves = {}
    for at, unit in enumerate(run.inputs.sample["id"]):
        totals = estimate_survey(listed_rows.without(encoded.survey, 0, at), run.settings).totals
        after = np.bincount(encoded.survey.layout.cell_district, totals.by_cell[0])
        moves[unit] = np.abs(after / list(before.values()) - 1).max()
    notes = listed(run)
    assert notes["relative"].abs().to_list() == pytest.approx([moves[unit] for unit in notes["id"]])
    largest = sorted(moves, key=moves.get, reverse=True)
    assert notes["id"].to_list()[:3] == largest[:3] and set(notes["id"]) <= set(largest[:8])
    first = notes.row(0, named=True)
    again = district_totals(run.recompute(atypical=first["id"]), "sales")
    assert first["value"] == pytest.approx(again[first["area"]] - before[first["area"]])
