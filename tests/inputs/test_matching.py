import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.reading.values.keys import id_keys
from tests.surveys import assert_same_run, random_survey, small_case, with_cell


def numbered(frame, width=3):
    return frame.with_columns(
        pl.col("id").str.slice(1).cast(pl.Int64).cast(pl.String).str.zfill(width)
    )


def messages(result, kind):
    return " ".join(result.notes.filter(kind=kind)["message"])


@pytest.mark.parametrize("kind", [pl.Int64, pl.Float64])
def test_ids_match_without_their_zeros(kind):
    directory, sample = map(numbered, small_case())
    run = sae.estimate(directory, sample.with_columns(pl.col("id").cast(kind)))
    assert_same_run(run, sae.estimate(directory, sample))
    assert set(run.inputs.sample["id"]) == set(sample["id"])
    assert "matched to the directory" in messages(run, "spelling")


def test_ids_that_differ_only_in_zeros_are_never_merged():
    directory, sample = map(numbered, small_case())
    twin = sample["id"][0].lstrip("0")
    directory = pl.concat([directory, directory.head(1).with_columns(id=pl.lit(twin))])
    assert sae.check(directory, sample).passed
    with pytest.raises(sae.InputError, match=f"could be {sample['id'][0]} or {twin}"):
        sae.estimate(directory, sample.with_columns(pl.col("id").cast(pl.Int64)))


def test_two_spellings_of_one_unit_are_a_fault():
    directory, sample = map(numbered, small_case())
    sample = with_cell(sample, 1, "id", sample["id"][0].lstrip("0"))
    with pytest.raises(sae.InputError, match="another spelling"):
        sae.estimate(directory, sample)


def test_an_unknown_id_gets_the_nearest():
    directory, sample = small_case()
    with pytest.raises(sae.InputError, match=f"the nearest is '{sample['id'][3]}'"):
        sae.estimate(directory, with_cell(sample, 3, "id", sample["id"][3] + "x"))


def test_names_take_their_usual_spelling():
    survey = random_survey(3, sectors=True, controls="fine")
    row = survey.directory["province"].index_of("North")
    varied = survey._replace(
        directory=with_cell(survey.directory, row, "province", "nórth "),
        controls=survey.controls.with_columns(pl.col("province", "sector").str.to_uppercase()),
    )
    run = sae.estimate(*varied)
    assert_same_run(run, sae.estimate(*survey))
    assert "'nórth' as 'North'" in messages(run, "spelling")


def test_districts_of_different_provinces_are_not_merged():
    survey = random_survey(3)
    directory = survey.directory.with_columns(pl.col("district").replace({"N1": "01", "S1": "1"}))
    assert {"01", "1"} <= set(sae.estimate(directory, survey.sample).estimates["area"])


def test_subtotals_in_controls_are_left_aside():
    survey = random_survey(3, sectors=True, controls="fine")
    sums = survey.controls.head(2).with_columns(province=pl.lit("Total"))
    run = sae.estimate(*survey._replace(controls=pl.concat([sums, survey.controls])))
    assert_same_run(run, sae.estimate(*survey))
    assert "2 rows of totals" in messages(run, "rows_skipped")


def test_disagreements_are_counted_and_the_directory_wins():
    directory, sample = small_case()
    own = sample.join(directory, on="id", maintain_order="left")
    own = own.with_columns(pl.col("nace").cast(pl.Int64), pl.col("province").str.to_uppercase())
    own = with_cell(with_cell(own, 0, "employment", 999), 1, "district", "Elsewhere")
    run = sae.estimate(directory, with_cell(own, 2, "employment", 998))
    assert_same_run(run, sae.estimate(directory, sample))
    district, employment = run.notes.filter(kind="sample_disagrees")["message"]
    assert "'district'" in district and "1 unit" in district and "2 units" in employment


def test_settings_name_things_loosely():
    directory, sample = small_case()
    unit = sample.join(directory, on="id").filter(nace="25110")["id"][0]
    exact = [{"subclass": "25110", "atypical": unit, "variable": "profit"}]
    loose = [{"subclass": 25.11, "atypical": unit.lower(), "variable": "PROFIT"}]
    runs = [sae.estimate(directory, sample, override=given) for given in (exact, loose)]
    assert runs[0].settings == runs[1].settings


def test_a_mapping_renames_a_variable_and_must_find_its_column():
    directory, sample = small_case()
    run = sae.estimate(directory, sample, columns={"gva": "Value added"})
    assert run.variables == ["gva", "profit"]
    with pytest.raises(sae.InputError, match=r"no column 'PESO' \(given for weight\)"):
        sae.estimate(directory, sample, columns={"weight": "PESO"})


def test_a_classification_checks_divisions_and_adds_groupings():
    directory, sample = small_case()
    sectors = sae.estimate(directory, sample, classification="nace2").inputs.sectors
    assert sectors.filter(nace="25110").row(0) == ("25110", "25", "CH", "C")
    assert sectors.columns == ["nace", "division", "A38", "section"]
    with pytest.raises(sae.InputError, match=r"no division of nace1\.1"):
        sae.estimate(directory, sample, classification="nace1.1")


def test_ids_as_r_and_excel_show_them():
    keys = id_keys(pl.Series(["1e+05", "1.004,00", "1,004", "1004.0", "E+05", "1.5"]))
    assert keys.to_list() == ["100000", "1004", "1004", "1004", "e+05", "1.5"]


def test_a_mark_for_missing_is_no_enterprise():
    directory, sample = small_case()
    owners = pl.Series(["B1", "NA", ".", *[None] * (len(directory) - 3)])
    run = sae.estimate(directory.with_columns(enterprise=owners), sample)
    assert run.inputs.directory["enterprise"].drop_nulls().to_list() == ["B1"]


def test_lines_below_a_source_are_no_units(tmp_path):
    directory, sample = small_case()
    path = tmp_path / "sample.csv"
    path.write_text(sample.write_csv() + "Fuente: synthetic\n12/03/2025\nexample.org\n")
    assert_same_run(sae.estimate(directory, path), sae.estimate(directory, sample))
