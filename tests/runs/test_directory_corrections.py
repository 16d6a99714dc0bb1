"""A batch of corrections, and corrections to the directory, equal a full run."""

from dataclasses import replace

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae import pipeline
from industrial_sae.pipeline import estimate_survey
from industrial_sae.runs.record import TABLES
from tests.surveys import assert_same_run, random_survey

SURVEY = random_survey(4, sectors=True, controls="fine", control_share=1)
ROWS = pl.DataFrame(
    [
        {"id": "E001", "employment": 35},
        {"id": "E002", "nace": "10711", "district": "s2"},
        {"id": "E030", "nace": "25112"},
        {"id": "E031", "district": "W1", "province": "East"},
        {"id": "NEW", "nace": "25610", "district": "N1", "employment": 7},
        {"id": "E003", "closed": "yes"},
    ]
)


def edited(directory):
    homes = {"s2": "South", "N1": "North", "W1": "East"}
    rows = ROWS.with_columns(
        pl.col("district").str.to_uppercase(), province=pl.col("district").replace_strict(homes)
    )
    return directory.update(rows.drop("closed"), on="id", how="full").filter(pl.col("id") != "E003")


@pytest.mark.mostly_slow
@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_every_kind_of_change_at_once(preset):
    run = sae.estimate(
        *SURVEY, preset=preset, override={"subclass": "25110", "atypical": ["E002", "E003", "E004"]}
    )
    late = pl.DataFrame({"id": ["NEW", "E100"], "sales": [300.0, 55.0]})
    new = run.recompute(
        directory=ROWS,
        sample=late,
        sectors=SURVEY.sectors,
        atypical=["E005", "E098"],
        reason="Field work",
    )
    sample = SURVEY.sample.filter(pl.col("id") != "E003").update(late, on="id", how="full")
    marks = {"25110": ["E004", "E005"], "10711": ["E002", "E098"]}
    overrides = [{"subclass": code, "atypical": ids} for code, ids in marks.items()]
    assert_same_run(
        new,
        sae.estimate(
            edited(SURVEY.directory), sample, *SURVEY[2:], preset=preset, override=overrides
        ),
    )
    step = new.provenance["history"][-1]
    assert {
        "id": "E001",
        "column": "employment",
        "before": SURVEY.directory["employment"][1],
        "after": 35,
    } in step["directory_edits"]
    assert step["subclasses"] == ["10711", "25110", "25112", "25610"] and sae.audit(new).passed
    assert ("food", "South") in new.notes.filter(kind="stale_control")["sector", "area"].rows()


@pytest.mark.slow
def test_an_enterprises_covariates_are_shared_anew(cli):
    survey = sae.synthetic_survey(1200, variables=1)
    group = survey.directory.filter(
        pl.len().over("enterprise") > 1, ~pl.col("id").is_in(survey.sample["id"].implode())
    )
    rows = pl.concat(
        [
            group.head(1).with_columns(employment=pl.col("employment") + 9),
            group.tail(1).with_columns(id=pl.lit("NEW")),
        ]
    )
    settings = {"register": survey.register, "preset": "recommended"}
    sae.estimate(survey.directory, survey.sample, **settings).save("run")
    rows.write_csv("rows.csv")
    result = cli("recompute", "run", "--directory", "rows.csv", "--out", "new")
    assert (
        result.status == 0
        and "corrected subclass" in result.out
        and cli("report", "new").status == 0
    )
    assert_same_run(
        sae.load("new"),
        sae.estimate(survey.directory.update(rows, on="id", how="full"), survey.sample, **settings),
    )


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ({"id": "E999", "employment": 3}, "is not in the directory"),
        ({"id": "E999", "closed": 1}, "is not in the directory"),
        ({"id": "E001", "district": "Q"}, "needs its province"),
        ({"id": "E001", "province": "West"}, "several provinces"),
        ({"id": "E001", "nace": "251"}, "not an activity code like"),
        ({"id": "E001", "nace": "25990"}, "--sectors"),
        ({"id": "E001", "employment": -1}, "is negative"),
        ({"id": "E001", "staff": 1}, "no column to correct"),
    ],
)
def test_refusals(row, words):
    with pytest.raises(sae.InputError, match=words):
        sae.estimate(*SURVEY).recompute(directory=pl.DataFrame([row]))


def test_a_sectors_table_places_a_new_subclass():
    new = sae.estimate(*SURVEY).recompute(
        directory=pl.DataFrame({"id": ["E001"], "nace": "25990"}), sectors=SURVEY.sectors
    )
    assert new.inputs.sectors.filter(nace="25990")["fine"].item() == "metal"


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {
            "preset": "recommended",
            "ratios": {"a": "profit / sales", "b": "investment / employment"},
        },
    ],
)
def test_variables_that_cannot_have_changed_are_kept(settings, monkeypatch):
    run, fitted = sae.estimate(*SURVEY, **settings), []
    row = pl.DataFrame({"id": ["E001"], "profit": [-500.0]})
    whole = sae.estimate(
        SURVEY.directory, SURVEY.sample.update(row, on="id"), *SURVEY[2:], **settings
    )
    monkeypatch.setattr(
        pipeline,
        "estimate_survey",
        lambda survey, asked: fitted.extend(survey.variables) or estimate_survey(survey, asked),
    )
    new = run.recompute(sample=row)
    assert fitted == (["sales", "profit"] if settings else ["profit"])
    for name in set(TABLES) - {"notes"}:
        assert getattr(new, name).equals(getattr(whole, name)), name
    own = new.notes.filter(~pl.col("kind").is_in(["corrected", "stale_control"]))
    assert own.drop("rank").equals(whole.notes.drop("rank"))
    replace(run, provenance=run.provenance | {"versions": {}}).recompute(sample=row)
    assert fitted[-3:] == run.variables


@pytest.mark.slow
@pytest.mark.parametrize("mark", ["NA", "#N/A", "."])
def test_a_missing_mark_keeps_what_the_directory_has(mark):
    run, rows = sae.estimate(*SURVEY), pl.DataFrame({"id": ["E001"], "employment": [35]})
    for names in (["district", "province"], ["nace"]):
        marked = rows.with_columns(pl.lit(mark).alias(name) for name in names)
        assert_same_run(run.recompute(directory=marked), run.recompute(directory=rows))


def test_a_district_may_be_called_like_a_missing_mark():
    directory = SURVEY.directory.with_columns(pl.col("district").replace("S2", "NA"))
    unit = directory.filter(pl.col("district") != "NA")["id"][0]
    rows = pl.DataFrame({"id": [unit], "district": ["NA"]})
    new = sae.estimate(directory, SURVEY.sample).recompute(directory=rows)
    assert new.inputs.directory.filter(id=unit)["district"].item() == "NA"


def test_a_new_district_in_two_spellings_is_one():
    rows = pl.DataFrame(
        {"id": ["E001", "E002"], "district": ["Añana", "AÑANA"], "province": ["East", "EAST"]}
    )
    new = sae.estimate(*SURVEY).recompute(directory=rows).inputs.directory
    moved = new.filter(pl.col("id").is_in(["E001", "E002"]))
    assert moved.select("district", "province").unique().rows() == [("Añana", "East")]


def test_a_new_subclass_follows_an_own_grouping_that_has_a_standard_name():
    sectors = pl.DataFrame({"nace": ["10", "25"], "section": ["Food", "Metal"]})
    directory = SURVEY.directory.filter(pl.col("nace").str.head(2).is_in(["10", "25"]))
    sample = SURVEY.sample.join(directory, on="id", how="semi")
    run = sae.estimate(directory, sample, sectors=sectors, classification="nace2")
    new = run.recompute(directory=pl.DataFrame({"id": ["E001"], "nace": ["25990"]}))
    assert new.inputs.sectors.filter(nace="25990")["section", "A38"].rows() == [("Metal", "CH")]


TAXED = sae.synthetic_survey(1200, variables=1)
BRANCHES = TAXED.directory.filter(pl.len().over("enterprise") > 1).join(
    TAXED.register.filter(pl.col("vat_turnover") > 0), on="enterprise", how="semi"
)
ALONE = TAXED.directory.filter(pl.len().over("enterprise") == 1)["id"]


def taxed_run(directory=TAXED.directory, register=TAXED.register):
    return sae.estimate(directory, TAXED.sample, register=register, preset="recommended")


def test_a_corrected_covariate_outlasts_the_correction_of_another_firm():
    first = taxed_run().recompute(directory=BRANCHES.head(1).select("id", vat_turnover=12345.0))
    second = first.recompute(directory=pl.DataFrame({"id": ALONE[:1], "employment": 3.5}))
    assert second.inputs.covariates["vat_turnover"].equals(first.inputs.covariates["vat_turnover"])


@pytest.mark.slow
def test_a_branch_shares_its_enterprises_covariates_in_any_spelling():
    rows = BRANCHES.head(1).with_columns(pl.col("enterprise").str.to_lowercase(), id=pl.lit("NEW"))
    assert_same_run(
        taxed_run().recompute(directory=rows), taxed_run(pl.concat([TAXED.directory, rows]))
    )


@pytest.mark.slow
def test_a_namesake_of_an_enterprise_gets_no_share_of_it():
    firm = pl.col("enterprise").replace(BRANCHES["enterprise"][0], ALONE[0])
    directory = TAXED.directory.with_columns(pl.when(pl.col("id") != ALONE[0]).then(firm))
    register = TAXED.register.with_columns(firm)
    rows = BRANCHES.head(1).select("id", pl.col("employment") + 1)
    assert_same_run(
        taxed_run(directory, register).recompute(directory=rows),
        taxed_run(directory.update(rows, on="id"), register),
    )


@pytest.mark.slow
def test_an_enterprise_that_the_directory_spells_in_two_ways_is_shared_as_one():
    odd = BRANCHES.head(1).select("id", pl.col("enterprise").str.to_lowercase())
    directory = TAXED.directory.update(odd, on="id")
    rows = BRANCHES.head(1).select("id", pl.col("employment") + 1)
    assert_same_run(
        taxed_run(directory, TAXED.register).recompute(directory=rows),
        taxed_run(directory.update(rows, on="id"), TAXED.register),
    )


def test_a_new_unit_finds_its_covariate_where_each_is_its_own_enterprise():
    directory = TAXED.directory.drop("enterprise")
    register = directory.select(enterprise="id", tax=7 * pl.col("employment") + 1.0)
    new = directory.join(TAXED.sample, on="id", how="anti").head(1)
    run = taxed_run(directory.join(new, on="id", how="anti"), register).recompute(directory=new)
    added = run.inputs.directory.hstack(run.inputs.covariates).filter(id=new["id"].item())
    assert added["tax"].item() == 7 * new["employment"].item() + 1
