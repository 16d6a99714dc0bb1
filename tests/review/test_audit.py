"""Each failure and each warning is planted, and must be found."""

import hashlib
import json
import re
import shlex
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.display.text import figure
from industrial_sae.review.audit.warnings import number
from tests.eustat.test_against_dense import CASES
from tests.eustat.test_hard_cases import SAMPLED, UNSAMPLED, survey_of
from tests.publishing.tables import even_table
from tests.surveys import random_survey, with_cell

SURVEY = random_survey(7, sectors=True, controls="fine", control_share=0.8)


@pytest.fixture(scope="module")
def run():
    return sae.estimate(*SURVEY)


def failed(run, *controls):
    return set(sae.audit(run, *controls).failures["check"])


def nudged(run, change, column="total", **where):
    chosen = pl.all_horizontal(pl.col(name) == value for name, value in where.items())
    moved = pl.when(chosen).then(pl.col(column) + change).otherwise(column).alias(column)
    return replace(run, estimates=run.estimates.with_columns(moved))


@pytest.mark.mostly_slow(quick_one_in=12)
@pytest.mark.parametrize("case", CASES)
def test_a_sound_run_passes(case):
    options, settings = CASES[case]
    assert failed(sae.estimate(*random_survey(1, **options), **settings)) == set()


@pytest.mark.parametrize("calibration", ["ratio", "unobserved"])
def test_zero_and_cancelling_totals_pass(calibration):
    zeros = [(d, x, 0) for d, x, _ in SAMPLED] + UNSAMPLED
    cancelling = [("A", 5, 500), ("A", 5, -500, "25120"), ("B", 5, 300), ("B", 0, -300, "25120")]
    for units in (zeros, cancelling):
        assert failed(sae.estimate(*survey_of(units, 102), calibration=calibration)) == set()


def test_a_missed_control_is_found_whatever_the_calibration_table_says(run):
    other = sae.estimate(
        *SURVEY._replace(controls=SURVEY.controls.with_columns(pl.col("total") * 1.001))
    )
    assert "control" in failed(replace(other, inputs=run.inputs))


def test_a_missed_survey_control(run):
    assert "control" in failed(replace(run, survey=run.survey.with_columns(pl.col("total") + 1)))


@pytest.mark.parametrize("column", ["model_total", "control", "factor"])
def test_a_wrong_calibration_table(run, column):
    assert failed(replace(run, calibration=with_cell(run.calibration, 0, column, 12.5))) == {
        "calibration_table"
    }


@pytest.mark.parametrize("change", [1e-3, float("nan"), None])
def test_areas_that_do_not_add_up(run, change):
    assert "sum_of_areas" in failed(nudged(run, pl.lit(change), activity="all", area="all"))


def test_activities_that_do_not_add_up(run):
    # Moved from one district to another, so that every sum over areas still holds.
    broken = nudged(nudged(run, 5, activity="heavy", area="N1"), -5, activity="heavy", area="N2")
    assert failed(broken) - {"errors"} == {"sum_of_activities"}


def test_a_lost_row(run):
    assert "sum_of_activities" in failed(replace(run, estimates=run.estimates[1:]))


def test_totals_that_add_up_and_meet_controls_but_break_the_rule(run):
    other = sae.estimate(*SURVEY, calibration="unobserved")
    assert failed(replace(other, settings=run.settings)) == {"rule"}


def test_a_wrong_error(run):
    assert failed(nudged(run, 1, "rmse", area="N1")) == {"errors"}


def test_an_uncalibrated_run_says_so_and_is_still_checked():
    run = sae.estimate(*SURVEY, calibration="none")
    assert "not calibrated" in str(sae.audit(run))
    assert "rule" in failed(nudged(run, 1, area="N1"))


@pytest.mark.parametrize("step", [0.01, 1, 100])
def test_other_controls_may_be_rounded_but_not_wrong(run, step):
    published = run.calibration.filter(variable="sales").select(
        "sector", "province", "variable", total=((pl.col("control") / step).round() * step).round(2)
    )
    assert failed(run, published) == set()
    wrong = with_cell(published, 0, "total", round(published["total"][0] + step, 2))
    assert failed(run, wrong) == {"other_control"}


@pytest.mark.parametrize(
    "name", ["estimates.csv", "fits.parquet", "inputs/sample.parquet", "manifest.json"]
)
@pytest.mark.parametrize("harm", ["cut", "delete"])
def test_a_damaged_file_fails_with_status_1(cli, run, name, harm):
    run.save("run")
    path = Path("run", name)
    path.write_bytes(path.read_bytes()[:-20]) if harm == "cut" else path.unlink()
    result = cli("audit", "run", "--json")
    verdict = json.loads(result.out)
    assert (result.status, verdict["passed"]) == (1, False)
    assert path.name in verdict["failures"][0]["message"]


def test_renewed_hashes_do_not_hide_a_changed_figure(cli, run):
    run.save("run")
    nudged(run, 1, area="N1").estimates.write_parquet("run/estimates.parquet")
    manifest = json.loads(Path("run/manifest.json").read_text())
    manifest["files"]["estimates.parquet"] = hashlib.sha256(
        Path("run/estimates.parquet").read_bytes()
    ).hexdigest()
    Path("run/manifest.json").write_text(json.dumps(manifest))
    result = cli("audit", "run")
    assert (result.status, "do not add up" in result.out) == (1, True)


def test_exit_status(cli, run):
    run.save("run")
    assert [
        cli("audit", *a).status for a in (["run"], ["nowhere"], ["run", "--factor-low", 2])
    ] == [0, 2, 2]


def warned(units, control, **options):
    return sae.audit(sae.estimate(*survey_of(units, control)), **options).warnings


def test_factors_name_the_subclass_behind_the_gap():
    units = [*SAMPLED, *UNSAMPLED, ("C", 2, 9000, "25120")]
    (row,) = warned(units, 5400).filter(check="factor").to_dicts()
    assert row["subclasses"].startswith("25120")
    assert "factor" not in warned(units, 5400, factor_low=0.3)["check"]


def test_the_other_warnings():
    assert (
        warned([*SAMPLED, *UNSAMPLED], None)
        .filter(pl.col("check").is_in(["factor", "sign"]))
        .is_empty()
    )
    assert {"shift", "observed_moved", "below_observed"} <= set(
        warned([*SAMPLED, *UNSAMPLED], 2000)["check"]
    )
    assert {"sign", "negative"} <= set(warned([*SAMPLED, *UNSAMPLED], -10)["check"])


def test_warnings_come_worst_first(run):
    warnings = sae.audit(run).warnings
    assert (
        len(warnings.filter(check="survey_control"))
        == len(run.calibration.filter(source="survey"))
        > 0
    )
    factors = warnings.filter(check="factor")["size"]
    assert len(factors) > 3
    assert factors.is_sorted(descending=True)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2006, 1, 2])
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_a_keying_error_is_among_the_first_two_causes(preset, seed):
    survey = sae.synthetic_survey(seed=seed)
    verdict = sae.audit(
        sae.estimate(
            survey.directory, survey.sample, survey.controls, survey.sectors, preset=preset
        )
    )
    code = survey.directory.filter(id=survey.miskeyed_id)["nace"].item()
    assert any(
        f"--subclass {code} --variable net_sales" in each.replace('"', "")  # Windows quotes them
        for each in verdict.causes["command"].head(2)
    )
    # The findings fit on one screen, and the cost of calibration on the next.
    text = str(verdict)
    cost = re.search("What calibration cost.*?(?=Not shown)", text, re.DOTALL).group()
    assert len(text.replace(cost, "").splitlines()) < 45 and len(cost.splitlines()) < 45
    assert len(json.loads(verdict.to_json())["warnings"]) == len(verdict.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_a_control_below_the_answers_comes_first_however_small(preset):
    survey = sae.synthetic_survey(4000)
    sample = survey.sample.select("id", "personnel_costs", "weight", "closed")
    run = sae.estimate(survey.directory, sample, sectors=survey.sectors, preset=preset)
    totals = run.estimates.filter(activity_level=run.calibrate_by, area_level="province")
    totals = totals.filter(pl.col("observed") > 0).sort("total")
    controls = totals.select("variable", "total", sector="activity", province="area").with_columns(
        totals["total"]
        .clone()
        .scatter([0, len(totals) - 1], [totals["observed"][0] / 2, 2 * totals["total"][-1]])
    )
    found = sae.audit(
        sae.estimate(survey.directory, sample, controls, survey.sectors, preset=preset)
    ).causes
    assert found["cause"].to_list()[:2] == ["contradiction", "control_gap"]
    assert found["activity"][0] == totals["activity"][0] and found["effect"][0] < found["effect"][1]
    assert f"sum to {figure(totals['observed'][0])}:" in found["message"][0]


def test_each_cause_has_a_command_that_runs(cli, run):
    run.save("a run")
    found = sae.audit("a run").causes
    assert {"control_gap", "unit", "non_response", "below_reported", "survey_control"} <= set(
        found["cause"]
    )
    for command in found.unique("cause").filter(pl.col("command").str.contains(" explain "))[
        "command"
    ]:
        assert cli(*shlex.split(command)[1:]).status == 0


def test_a_limit_lists_that_many_causes(run):
    verdict = sae.audit(run)
    for limit in range(1, min(len(verdict.causes), 7) + 1):
        assert str(verdict.page(limit)).count("   Next: ") == limit


@pytest.mark.slow
def test_an_implausible_change_is_shown_however_small(cli):
    survey = sae.synthetic_survey(3000)
    sample = survey.sample.select("id", "personnel_costs")
    unit = (
        sample.drop_nulls().filter(pl.col("personnel_costs") > 100).sort("personnel_costs").head(1)
    )
    sae.estimate(survey.directory, sample, preset="recommended").save("then")
    sample.update(unit.with_columns(pl.col("personnel_costs") / 1000), on="id").write_csv("now.csv")
    survey.directory.write_csv("units.csv")
    flags = ("--directory", "units.csv", "--sample", "now.csv", "--previous", "then")
    assert f"(personnel_costs, unit {unit['id'][0]})" in cli("check", *flags).err
    cli("run", *flags, "--preset", "recommended", "--out", "now")
    printed = cli("audit", "now").out
    assert f"Check {unit['id'][0]}." in printed and "No controls were given" in printed

    told = cli("recompute", "now", "--atypical", unit["id"][0], "--out", "new").err
    assert f"Marked as atypical: {unit['id'][0]}." in told and "Marking it" not in told


def test_figures_are_written_as_elsewhere():
    values = [0.0, -0.23456, 12.5, 999.96, -1234.6, 123456.0, 1234567890.2]
    assert pl.DataFrame({"x": values}).select(number("x")).to_series().to_list() == list(
        map(figure, values)
    )


def test_a_run_that_is_not_calibrated_has_no_cause_in_calibration():
    survey = random_survey(1, sectors=True)
    verdict = sae.audit(sae.estimate(*survey, calibration="none", prediction="projective"))
    below = len(verdict.warnings.filter(check="below_observed"))
    assert below and "calibration" not in verdict.causes["cause"]
    assert verdict.causes.filter(cause="below_reported")["findings"].item() == below


def test_no_sentence_has_inf_or_nan(tmp_path):
    units = even_table().with_columns(sales=0.0)
    controls = pl.DataFrame({"sector": "10", "province": "P", "sales": [500]})
    run = sae.estimate(units, units.slice(1), controls, take_all_from=float("inf"))
    audit = str(sae.audit(run)) + str(sae.audit(run, factor_high=float("inf")))
    assert "no factor scales a total of 0" in " ".join(audit.split())
    not_finite = pl.when(pl.col("area") == "A").then(float("nan")).otherwise(float("inf"))
    broken = replace(run, estimates=run.estimates.with_columns(total=not_finite))
    failed = str(sae.audit(broken))
    assert "total is undefined" in failed
    report = re.sub('data:[^"]*', "", sae.report(run, tmp_path / "report.html").read_text("utf-8"))
    for text in (audit, failed, report, str(run.explain(area="A")), str(broken.explain(area="A"))):
        assert not re.search(r"(?i)\b(inf|nan)\b", text)
