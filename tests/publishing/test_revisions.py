"""Chains of releases, attacked from their public files."""

import os
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.publishing.figures.revision import Revision
from tests.publishing.chain import publish_chain

CASES = Path(__file__).parents[2] / "fixtures" / "disclosure"
OFFICE = CASES.parents[2] / "shared" / "cases" / "office" / "revision-shows-answer"
CHAINS = int(os.environ.get("INDUSTRIAL_SAE_CHAINS", "6"))


def case(name, sample="sample", **settings):
    folder = CASES / name
    controls = folder / "controls.csv" if (folder / "controls.csv").exists() else None
    return sae.estimate(folder / "directory.csv", folder / f"{sample}.csv", controls, **settings)


def cells(result):
    return {(row["activity"], row["area"]): row for row in result.table.to_dicts()}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(CHAINS))
def test_no_revision_is_refused_or_gives_a_firm_away(tmp_path, seed):
    chain, _ = publish_chain(seed, tmp_path)
    assert not chain.misfit.any()
    assert chain.firms_given_away() == []
    assert chain.changes_given_away() == []


def test_the_attack_succeeds_where_every_figure_is_revised(tmp_path, monkeypatch):
    monkeypatch.setattr(Revision, "protect", lambda _, first, *__: first.unsafe)
    assert publish_chain(3, tmp_path)[0].changes_given_away()


def test_new_controls_leave_a_hidden_cell_in_doubt(tmp_path):
    run = case("revision-gives-hidden-cell", period="2023")
    new = run.recompute(controls=CASES / "revision-gives-hidden-cell" / "controls_revised.csv")
    then = cells(sae.publish(run, tmp_path / "first"))["all", "North"]
    table = cells(sae.publish(new, tmp_path / "second", released=tmp_path / "first"))
    now = table["all", "North"]
    assert table["10", "P"]["total"] == 222_000
    # North's change is the hidden cell times its sector's growth, and even three digits would show
    # it.
    assert (now["total"], now["flag"]) == (then["total"], "not_revised")


@pytest.mark.slow
@pytest.mark.parametrize("change", ["late", "closed"])
def test_a_cell_that_becomes_sensitive_does_not_stop_the_revision(tmp_path, change):
    run = case("revision-refused", period="2023", calibration="none")
    then = cells(sae.publish(run, tmp_path / "first"))
    new = run.recompute(sample=CASES / "revision-refused" / f"{change}.csv")
    result = sae.publish(new, tmp_path / "second", released=tmp_path / "first")
    now = cells(result)
    assert now["10", "North"]["flag"] == "confidential" and "p-percent" not in str(result)
    for cell in (("10", "P"), ("all", "North"), ("all", "all")):
        assert (now[cell]["total"], now[cell]["flag"]) == (then[cell]["total"], "not_revised")
    assert result.given_away.is_empty()


@pytest.mark.slow
def test_a_second_estimate_by_other_sectors_is_the_same_period(tmp_path):
    asked = {"classification": "nace2"}
    first = case("released-period-wording", "provisional", period="2003 1st estimate", **asked)
    second = case(
        "released-period-wording",
        "revised",
        period="2003 2nd estimate",
        calibrate_by="A38",
        **asked,
    )
    first.save(tmp_path / "first run")
    second.save(tmp_path / "second run")
    sae.publish(first, tmp_path / "first")
    result = sae.publish(tmp_path / "second run", tmp_path / "second", released=tmp_path / "first")
    assert cells(result)["CA", "A"]["total"] is None and "count as one period" in " ".join(
        str(result).split()
    )
    assert not any("not at hand" in warning for warning in result.warnings)


def test_answers_a_tenth_either_way_fit_the_digits(tmp_path):
    run = case("digits-give-hidden-cell")
    table = cells(sae.publish(run, tmp_path / "out"))
    north, (ten, other) = table["all", "North"], run.calibration["factor"]
    observed = run.estimates.filter(activity="all", area="North")["observed"].item()
    assert north["error_raised"] and north["rounded_to"] >= 100
    for answer in (0.9 * 73_519, 1.1 * 73_519):
        rest = (north["total"] - ten * answer) / other
        assert rest > 0 and abs(north["total"] - answer - rest) <= north["cv"] * north["total"]
        assert north["lower"] <= answer + rest <= north["upper"] and answer + rest != observed


def test_errors_do_not_cap_a_hidden_answer(tmp_path):
    """They tell which part of a hidden cell is predicted, so only answers can give way."""
    run = case("cv-gives-hidden-cell", calibration="none")
    hidden = sae.publish(run, tmp_path / "out").hidden.filter(variable="sales", activity="10")
    assert hidden.join(run.estimates, on=hidden.columns[:5])["observed"].sum() >= 80_871


def test_an_error_is_raised_no_more_than_it_must_be(tmp_path):
    table = cells(sae.publish(case("cv-widened"), tmp_path / "out"))
    north, west = table["all", "North"], table["10", "P"]
    # A tenth of the hidden firm, moved between sectors whose factors are 1.117 and 0.861.
    needed = (384 + 0.1 * 73_519 * 1.117 * (1 / 0.861 - 1 / 1.117)) / 133_026
    assert needed <= north["cv"] < 1.1 * needed
    assert (north["error_raised"], west["error_raised"]) == (True, False)


@pytest.mark.slow
def test_many_late_answers_revise_the_large_totals(tmp_path):
    survey = sae.synthetic_survey(1500)
    sample = survey.sample.select("id", "net_sales").drop_nulls()
    late = np.random.default_rng(1).random(len(sample)) < 0.4
    run = sae.estimate(survey.directory, sample.filter(~late), preset="recommended")
    sae.publish(run, tmp_path / "first")
    new = run.recompute(sample=sample.filter(late))
    table = sae.publish(new, tmp_path / "second", released=tmp_path / "first").table
    wide = table.filter(pl.col("area_level") != "district", activity="all").join(
        new.estimates, on=table.columns[:5]
    )
    assert len(wide) == 4 and wide["total"].to_list() == pytest.approx(
        wide["total_right"].to_list(), rel=0.005
    )


@pytest.mark.slow
@pytest.mark.skipif(not OFFICE.exists(), reason="the real data are not part of the project")
@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize("protection", ["suppression", "noise"])
def test_a_real_firm_s_move_does_not_show_its_answer(tmp_path, monkeypatch, preset, protection):
    monkeypatch.setattr("secrets.token_bytes", bytes)
    files = (OFFICE / f"{name}.csv" for name in ("directory", "sample"))
    asked = {"classification": "nace2", "calibrate_by": "A38", "take_all_from": 50}
    if protection == "noise":  # which moves the answer; a calibration factor may offset that
        asked["calibration"] = "none"
    run = sae.estimate(*files, preset=preset, period="2017", **asked)
    new = run.recompute(directory=OFFICE / "move.csv")
    asked = {"protection": protection, "key": tmp_path / "office.key"}
    then = cells(sae.publish(run, tmp_path / "first", **asked))
    now = cells(sae.publish(new, tmp_path / "second", released=tmp_path / "first", **asked))
    moved = run.unit_values().filter(id="2126")["turnover"].item()
    for cell in (("CC", "Tartu"), ("CC", "Harju"), ("all", "Tartu"), ("all", "Harju")):
        difference = abs(now[cell]["total"] - then[cell]["total"])
        slack = (now[cell]["rounded_to"] + then[cell]["rounded_to"]) / 2
        assert abs(difference - moved) + slack > 0.1 * moved
