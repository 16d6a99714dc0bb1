"""Keys in several spellings, and figures of an absurd size, in each table."""

import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.survey.coherence import Plants
from tests.surveys import random_survey, with_cell

ROW = pl.int_range(pl.len())


@pytest.mark.parametrize("spelling", ["MICRO FIRMS", "Micro  firms", "Micro\xa0firms"])
def test_a_stratum_in_two_spellings_is_one(spelling):
    directory, sample, *_ = random_survey(0)
    is_micro = pl.col("employment") < 10
    clean = directory.with_columns(
        stratum=pl.when(is_micro).then(pl.lit("Micro firms")).otherwise(pl.lit("NA"))
    )
    mixed = clean.with_columns(
        stratum=pl.when(is_micro, ROW % 4 == 0).then(pl.lit(spelling)).otherwise("stratum")
    )
    right, run = (
        sae.estimate(own, sample, preset="recommended", variables="sales") for own in (clean, mixed)
    )
    assert set(run.inputs.directory["stratum"]) == {"Micro firms", None}
    assert run.estimates.equals(right.estimates)
    assert "took as one name" in run.notes.filter(kind="spelling")["message"].item()


def test_an_enterprise_in_two_spellings_has_both_its_plants():
    owners = pl.Series([f"{letter}{at}" for at in range(10) for letter in "Ff"])
    employment = pl.int_range(20, eager=True).to_numpy() // 2 + 1.0
    assert Plants(owners, employment).with_one_employment() == [f"F{at}" for at in range(10)]


@pytest.mark.parametrize("key", ["cluster", "id"])
def test_a_cluster_or_an_id_in_two_spellings_is_one_in_direct_estimates(key):
    units = pl.DataFrame({"period": [2020] * 12 + [2021] * 12}).with_columns(
        pl.format("K{}", ROW % (6 if key == "cluster" else 12)).alias(key),
        area=pl.lit("A"),
        weight=5,
        sales=(ROW % 12) ** 2 + ROW % 5,
    )
    mixed = units.with_columns(
        pl.when(ROW > 17).then(pl.col(key).str.to_lowercase()).otherwise(key).alias(key)
    )
    right, direct = map(sae.direct, (units, mixed))
    assert direct.estimates.equals(right.estimates)


@pytest.mark.parametrize(
    "table, column, value, words",
    [
        ("sample", "sales", 1e308, "too large"),
        ("sample", "sales", "-1,797e308", "too large"),
        ("sample", "sales", 5e-324, "too near zero"),
        ("sample", "weight", 1e30, "too large"),
        ("directory", "employment", 1e100, "too large"),
        ("controls", "total", 9.97e36, "too large"),
        ("register", "vat", -1e200, "too large"),
    ],
)
def test_an_absurd_figure_is_refused_in_any_table(table, column, value, words):
    tables = random_survey(0, weights=True, controls="division")._asdict()
    tables["register"] = tables["directory"].select("id", vat="employment")
    sound = tables[table].with_columns(pl.col(column).round().cast(pl.Int64).cast(pl.Float64))
    sound = sound.cast({column: pl.Int64}) if isinstance(value, str) else sound
    with pytest.raises(sae.InputError) as refusal:
        sae.estimate(**tables | {table: with_cell(sound, 1, column, value)})
    fault = refusal.value.faults[0]
    assert (fault.column, len(fault.records)) == (column, 1) and words in fault.problem


def test_an_absurd_correction_is_refused():
    run = sae.estimate(*random_survey(0), variables="sales")
    unit = run.inputs.sample.select("id").head(1)
    for correction in (
        {"sample": unit.with_columns(sales=1e308)},
        {"sample": unit.with_columns(variable=pl.lit("sales"), corrected=1e308)},
        {"directory": unit.with_columns(employment=1e308)},
    ):
        with pytest.raises(sae.InputError, match="too large to be true"):
            run.recompute(**correction)
