"""What the audit says that calibration cost, and the new controls beside the other commands."""

import functools
import json

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import SMALL_CASE, sample_of, skewed_population

DIRECTORY = ["id", "nace", "province", "district", "employment"]
SECTOR = pl.col("nace").str.head(2).alias("sector")


@functools.cache
def survey():
    units = skewed_population(7, size=1500)
    return units, sample_of(units).join(units[DIRECTORY], on="id")


def run_to(controls, sample=None, **settings):
    units, usual = survey()
    sample = (usual if sample is None else sample).select("id", "sales")
    return sae.estimate(units[DIRECTORY], sample, controls, **{"preset": "recommended"} | settings)


def sums(rows, weight=1):
    return rows.group_by(SECTOR, "province").agg((pl.col("sales") * weight).sum())


def weighted_sums(sample):
    return sums(sample, pl.when(pl.col("employment") < 20).then(4).otherwise(1))


def mean_cv(run, beside=None):
    districts = {"activity_level": "all", "area_level": "district"}
    totals = (beside or run).estimates.filter(**districts)["reference_total"]
    return (run.estimates.filter(**districts)["robust_rmse"] / totals).mean()


@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize("exact", [False, True])
def test_the_two_errors_are_those_of_a_run_with_and_without_calibration(preset, exact):
    controls = sums(survey()[0]) if exact else weighted_sums(survey()[1])
    run = run_to(controls, preset=preset, exact_controls=exact)
    alone = run_to(None, preset=preset, calibration="none")
    cost = sae.audit(run).calibration_cost.row(0, named=True)
    assert cost["error_with"] == pytest.approx(mean_cv(run))
    assert cost["error_without"] == pytest.approx(mean_cv(alone, beside=run))
    assert sae.audit(alone).calibration_cost.is_empty()


def test_a_controls_cost_is_what_leaving_it_out_saves_and_its_answer_is_named(tmp_path):
    sample = survey()[1]
    giant = sample.filter(pl.col("employment") < 20).sort("id").row(3, named=True)
    sample = sample.with_columns(pl.col("sales") + 4e4 * (pl.col("id") == giant["id"]))
    controls = weighted_sums(sample)
    run = run_to(controls, sample, calibration="given")
    audit = sae.audit(run)
    worst = audit.costly_controls.row(0, named=True)
    assert (worst["sector"], worst["province"]) == (giant["nace"][:2], giant["province"])
    assert worst["answers"].split(", ")[0] == giant["id"]
    others = controls.remove(sector=worst["sector"], province=worst["province"])
    saved = mean_cv(run) - mean_cv(run_to(others, sample, calibration="given"))
    assert worst["cost"] == pytest.approx(saved)

    page = sae.report(run, tmp_path / "report.html").read_text("utf-8")
    for text in (" ".join(str(audit).split()), page):
        assert "--survey-estimator assisted" in text and "--calibration relative" in text
    assert json.loads(audit.to_json())["costly_controls"][0]["answers"] == worst["answers"]


@pytest.mark.parametrize(("scope", "too_large"), [(1.0, False), (1.3, True)])
def test_controls_of_another_scope_are_more_than_chance(scope, too_large):
    audit = sae.audit(run_to(sums(survey()[0], scope)))
    assert audit.calibration_cost["gaps_too_large"].item() == too_large
    assert ("another scope" in " ".join(str(audit).split())) == too_large


def test_runs_of_earlier_formats_have_a_cost_too():
    for folder in ("releases/5958972/published", "releases/209b63c/final"):
        cost = sae.audit(SMALL_CASE.parent / folder).calibration_cost
        assert len(cost) and np.isfinite(cost.drop("variable").to_numpy().astype(float)).all()


@pytest.mark.mostly_slow
@pytest.mark.parametrize("preset", ["recommended", "published"])
def test_exact_and_assisted_controls_serve_two_years_of_every_command(preset, cli, tmp_path):
    first = sae.synthetic_survey(900, subclasses=12, districts=6)
    names = ["value_added", "personnel_costs", "gross_operating_surplus", "investment"]
    settings = {"preset": preset, "variables": names, "counts": "investors=investment > 0"}
    settings |= {"identities": "value_added = personnel_costs + gross_operating_surplus"}
    settings |= {"exact_controls": True, "survey_estimator": "assisted"}

    def run_of(year, sample, **more):
        truth = year.population.group_by(SECTOR, "province").agg(pl.sum("personnel_costs"))
        return sae.estimate(
            year.directory, sample, truth, register=year.register, **settings, **more
        )

    run_of(first, first.sample, period=2003).save(tmp_path / "2003")
    second, later = first.next_year(), {"period": 2004, "previous": tmp_path / "2003"}
    run_of(second, second.sample, **later).save(tmp_path / "2004")
    late = second.sample.drop_nulls().head(2).select("id", pl.col("investment") * 2 + 1)
    late.write_csv("late.csv")
    for line in (
        "audit 2004",
        "report 2004 --out report.html",
        f"explain 2004 --subclass {second.directory['nace'][0]} --variable personnel_costs",
        "explain 2004 --area region --variable personnel_costs",
        "tabulate 2004 --by size_class",
        "publish 2004 --earlier 2003 --out public",
        "publish 2004 --protection noise --key office.key --out noisy",
        "recompute 2004 --sample late.csv --out final",
        "audit final",
        "publish final --released public --released 2004 --out revised",
    ):
        assert (result := cli(*line.split())).status == 0, (line, result)

    whole = run_of(second, second.sample.update(late, on="id"), **later)
    final = sae.load("final")
    assert final.estimates.equals(whole.estimates)
    assert final.province_totals.equals(whole.province_totals)
    changes = sae.compare("2003", "2004").table.filter(variable="personnel_costs")
    is_exact = changes["change_robust_rmse"] < 1e-6
    assert is_exact.filter(changes["area_level"] != "district").all() and not is_exact.all()
