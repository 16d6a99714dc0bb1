"""A stored run answers from its own fit, whatever becomes of the method."""

import re

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from industrial_sae.models.credibility import constants
from industrial_sae.review.revision import revision_page
from tests.surveys import SMALL_CASE

pytestmark = pytest.mark.usefixtures("no_influential_units")

FIRST = sae.synthetic_survey(900, subclasses=12, districts=6)
SECOND = FIRST.next_year()
SETTINGS = {
    "variables": ["value_added", "personnel_costs", "gross_operating_surplus"],
    "identities": "value_added = personnel_costs + gross_operating_surplus",
    "ratios": "share=personnel_costs / value_added",
}


def run_of(survey, **settings):
    return sae.estimate(
        survey.directory, survey.sample, register=survey.register, **SETTINGS | settings
    )


def alter_the_method(monkeypatch):
    for name, value in constants.method_record()["constants"].items():
        monkeypatch.setattr(constants, name, type(value)(value * 0.7))


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_every_command_gives_the_same_figures_after_the_method_has_changed(
    preset, tmp_path, monkeypatch
):
    earlier, later = tmp_path / "2003", tmp_path / "2004"
    run_of(FIRST, preset=preset, period=2003).save(earlier)
    run_of(SECOND, preset=preset, period=2004, previous=earlier).save(later)

    def outputs(name):
        run = sae.load(later)
        page = sae.report(later, tmp_path / f"{name}.html").read_text("utf-8")
        return [
            run.unit_values().write_csv(),
            sae.tabulate(later, ["province", "size_class"]).write_csv(),
            sae.compare(earlier, later, todays_codes=True).sectors.write_csv(),
            sae.series([earlier, later]).table.write_csv(),
            sae.publish(later, tmp_path / name, earlier).table.write_csv(),
            str(run.explain(area="region")),
            str(run.explain(run.fits["subclass"][0])),
            re.findall("<table.*?</table>", page, re.DOTALL),
            sae.audit(later).causes.write_csv(),
        ]

    before = outputs("before")
    alter_the_method(monkeypatch)
    fresh = run_of(FIRST, preset=preset, period=2003).estimates["upper"]
    assert not np.allclose(fresh, sae.load(earlier).estimates["upper"], rtol=1e-3)
    for step_of_a_fit in (
        "pipeline.nace_fallback",
        "models.credibility_estimator.fit_both_strata",
        "models.legacy.first_method.fit_strata",
    ):
        monkeypatch.setattr(f"industrial_sae.{step_of_a_fit}", None)
    assert outputs("after") == before


def test_the_next_period_takes_the_stored_fit(tmp_path, monkeypatch):
    run_of(FIRST, preset="recommended").save(tmp_path / "2003")
    before = run_of(SECOND, preset="recommended", previous=tmp_path / "2003").inputs
    alter_the_method(monkeypatch)
    after = run_of(SECOND, preset="recommended", previous=tmp_path / "2003").inputs
    assert after.previous.equals(before.previous) and after.known.equals(before.known)


@pytest.mark.slow
def test_a_recompute_shows_what_the_method_moved_apart_from_the_correction(cli, monkeypatch):
    run = sae.estimate(FIRST.directory, FIRST.sample, preset="recommended", variables="net_sales")
    run.save("old")
    row = FIRST.sample.drop_nulls().head(1).select("id", pl.col("net_sales") * 2)
    row.write_csv("fix.csv")
    assert "method" not in cli("recompute", "old", "--sample", "fix.csv", "--out", "same").out

    alter_the_method(monkeypatch)
    result = cli("recompute", "old", "--sample", "fix.csv", "--out", "new")
    of_method, of_correction = result.out.split("What the correction moved")
    renewed = sae.estimate(
        FIRST.directory, FIRST.sample, preset="recommended", variables="net_sales"
    )
    assert "What the method moved" in of_method and "other constants" in result.err
    assert of_correction.endswith(
        str(revision_page(renewed, sae.load("new"))).splitlines()[-1] + "\n"
    )
    note = sae.load("new").notes.filter(kind="method_moved").row(0, named=True)
    then, now = (
        each.estimates.filter(activity="all", area=note["area"])["total"].item()
        for each in (run, renewed)
    )
    assert note["value"] == pytest.approx(now - then) and now != then
    verdict = sae.audit("old")
    assert verdict.passed and "other constants" in str(verdict)
    assert "method_changed" not in sae.load("new").recompute(sample=row).notes["kind"]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["id", "enterprise"])
def test_the_register_is_kept_and_serves_a_unit_that_is_added_later(key, tmp_path):
    units = FIRST.directory.join(FIRST.register, on="enterprise", maintain_order="left")
    register = FIRST.register if key == "enterprise" else units.select("id", "vat_turnover")
    born = (
        units.filter(pl.len().over("enterprise") == 1)
        .join(FIRST.sample, on="id", how="anti")
        .drop_nulls()
    )
    born = born.select(FIRST.directory.columns).head(1)
    settings = {"register": register, "variables": "net_sales", "preset": "recommended"}
    others = FIRST.directory.join(born, on="id", how="anti", maintain_order="left")
    sae.estimate(others, FIRST.sample, **settings).save(tmp_path / "run")
    stored = sae.load(tmp_path / "run")
    assert stored.inputs.register.equals(register)
    whole = sae.estimate(FIRST.directory, FIRST.sample, **settings)
    assert stored.recompute(directory=born).estimates["total"].to_numpy() == pytest.approx(
        whole.estimates["total"].to_numpy()
    )


@pytest.mark.parametrize("number", [4, 5])
def test_a_stored_fit_gives_its_figures_and_errors_for_good(number):

    expected = pl.read_csv(
        SMALL_CASE / f"table_of_format_{number}.csv", schema_overrides={"province": pl.String}
    )
    table = sae.tabulate(
        SMALL_CASE.parent / "runs" / f"format-{number}", ["province", "size_class"]
    )
    assert_frame_equal(table.select(expected.columns), expected, check_dtypes=False, rel_tol=1e-9)
