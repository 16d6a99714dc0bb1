"""The error of a change, breaks between years, and series."""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import SMALL_CASE, sample_of, skewed_population

pytestmark = pytest.mark.usefixtures("no_influential_units")

UNITS = skewed_population(3, 1500).with_columns(pl.col("district").str.zfill(3))
SAMPLE = sample_of(UNITS)


def run_of(units=UNITS, sample=SAMPLE, **settings):
    return sae.estimate(units, sample, **{"preset": "recommended", "period": 2024} | settings)


@cache
def earlier_run():
    return run_of(period=2023)


def moved(column, where, to):
    return UNITS.with_columns(pl.when(where).then(pl.lit(to)).otherwise(column).alias(column))


def broken(table, key="area"):
    return set(table.filter(pl.col("series_break").is_not_null(), variable="sales")[key])


@pytest.mark.slow
@pytest.mark.parametrize(("lasting", "same_sample"), [(True, True), (True, False), (False, True)])
def test_the_stated_error_of_a_change_is_near_the_true_one(lasting, same_sample):
    rows = []
    for seed in range(12):
        first, rng = skewed_population(seed, 1500, spread=0), np.random.default_rng(seed)
        own, new = rng.lognormal(0, 0.5, (2, len(first)))
        years = [
            first.with_columns(pl.col("sales") * pl.Series(each))
            for each in (own, own * new**0.3 if lasting else new)
        ]
        runs = [
            run_of(
                units, sample_of(units, seed=100 + seed + 50 * at * (not same_sample)), period=at
            )
            for at, units in enumerate(years)
        ]
        true = (
            years[1]
            .with_columns(pl.col("sales") - years[0]["sales"])
            .group_by(area="district")
            .agg(true=pl.sum("sales"))
        )
        rows.append(sae.compare(*runs).table.filter(variable="sales").join(true, on="area"))
    rows = pl.concat(rows)
    z = (rows["total_1"] - rows["total_0"] - rows["true"]) / rows["change_robust_rmse"]
    assert 0.6 < z.std() < 1.15 and (z.abs() < 1.96).mean() > 0.9


def test_a_recompute_is_a_revision():
    again = earlier_run().recompute("1011", model="ratio")
    found = sae.compare(earlier_run(), again)
    assert found.is_revision and "revision" in str(found) and "*" not in str(found)
    assert (
        not found.table["significant"].count() and not found.table["robustly_significant"].count()
    )
    assert (
        found.table["change_pct"].abs().max() > 0
        and not sae.compare(earlier_run(), run_of()).is_revision
    )


def test_codes_that_lost_their_zeros_are_the_same(tmp_path):
    later = run_of(UNITS.with_columns(pl.col("district").cast(int)))
    found = sae.compare(earlier_run(), later)
    assert found.unmatched.is_empty() and not found.warnings
    assert found.table["change_pct"].to_list() == pytest.approx([0] * len(found.table), abs=1e-9)
    assert not found.sectors["robustly_significant"].any()
    sae.publish(later, tmp_path / "out", [run_of(period=2022), earlier_run()])
    shown = pl.read_csv(tmp_path / "out" / "series.csv").filter(period=2024).drop_nulls("total")
    expected = [None if flag == "unreliable" else 0 for flag in shown["flag"]]
    assert shown["change"].to_list() == pytest.approx(expected, abs=1e-9)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("where", "to", "areas"),
    [
        (pl.col("district") == "013", "010", {"010", "013"}),
        ((pl.col("district") == "010") & (pl.col("id").cast(int) % 2 == 0), "099", {"010", "099"}),
        ((pl.col("district") == "010") & (pl.col("id").cast(int) % 5 == 0), "013", {"010", "013"}),
    ],
)
def test_a_change_of_districts_is_a_break_and_can_be_undone(where, to, areas, tmp_path):
    later = run_of(moved("district", where, to))
    found = sae.compare(earlier_run(), later)
    assert broken(found.table) == areas and all(name in " ".join(found.warnings) for name in areas)
    rows = found.table.filter(pl.col("area").is_in(areas))
    assert rows["change_pct"].count() == (len(rows) if to == "013" else 0)  # a mere shift is shown
    assert rows["significant"].count() == rows["robustly_significant"].count() == 0
    result = sae.publish(later, tmp_path / "out", earlier_run())
    shown = result.table.filter(variable="sales", activity="all", area=to).row(0, named=True)
    assert all(name in " ".join(result.warnings) for name in areas)
    assert shown["change"] is shown["significant"] is None
    assert shown["series_break"]

    today = sae.compare(earlier_run(), later, todays_codes=True).table
    assert set(today.filter(variable="employment")["change_pct"]) == {0}
    values = later.inputs.directory.join(earlier_run().unit_values(), on="id").filter(district=to)
    row = today.filter(variable="sales", area=to).row(0, named=True)
    assert row["total_2023"] == pytest.approx(values["sales"].sum())
    assert row["cv_2023"] > 0 and row["robustly_significant"] is False


def test_a_district_in_another_province_breaks_the_provinces():
    assert broken(
        sae.compare(
            earlier_run(), run_of(moved("province", pl.col("district") == "010", "1"))
        ).table
    ) == {"0", "1"}


def test_single_moves_are_real_changes():
    other = UNITS.select("province", "district", "nace").reverse()
    units = UNITS.with_columns(
        pl.when(pl.col("id").cast(int) % 40 == 0).then(each).otherwise(each.name) for each in other
    )
    found = sae.compare(earlier_run(), run_of(units))
    assert not broken(found.table) and not broken(found.sectors) and not found.warnings


@pytest.mark.parametrize("named", [True, False])
def test_a_new_classification_breaks_only_the_sectors_that_it_changed(named):
    earlier = run_of(period=2023, classification="nace2" if named else None)
    later = run_of(
        moved("nace", pl.col("nace") == "1011", "1111"), classification="nace2.1" if named else None
    )
    found = sae.compare(earlier, later)
    assert broken(found.sectors, "activity") == {"10", "11"} and not broken(found.table)
    assert ("nace2 to nace2.1" in str(found)) == named
    today = sae.compare(earlier, later, todays_codes=True).sectors.filter(variable="employment")
    assert set(today["change_pct"]) == {0}


def test_runs_without_shared_ids_are_taken_as_independent():
    units, sample = (each.with_columns(id="X" + pl.col("id")) for each in (UNITS, SAMPLE))
    found = sae.compare(earlier_run(), run_of(units, sample))
    own = (
        earlier_run()
        .estimates.filter(activity_level="all", area_level="region")["robust_rmse"]
        .item()
    )
    assert found.table.filter(variable="sales")["change_robust_rmse"][0] == pytest.approx(
        2**0.5 * own
    )
    assert "ids do not match" in found.warnings[0]


def test_another_unit_of_money_is_a_break():
    found = sae.compare(earlier_run(), run_of(sample=SAMPLE.with_columns(pl.col("sales") / 1000)))
    assert found.table.filter(variable="sales")[
        "change_pct"
    ].count() == 0 and "another unit" in str(found)


def test_runs_of_every_stored_format_compare():
    folders = sorted(SMALL_CASE.with_name("runs").iterdir())
    for folder in folders[:-1]:
        assert sae.compare(folder, folders[-1]).table["change_robust_rmse"].max() > 0


@pytest.mark.slow
def test_a_series_and_its_publication(cli):
    for year, growth in ((2025, 1.3), (2023, 1), (2024, 1.001)):
        sample = SAMPLE.with_columns(pl.col("sales") * growth)
        ratio = "sales / employment" if year > 2023 else "employment / sales"
        units = moved("nace", pl.col("id") == "7", "3011") if year == 2023 else UNITS
        run_of(units, sample, period=year, ratios={"r": ratio}).save(str(year))
    result = cli("series", "2025", "2023", "2024", "--out", "series")
    assert result.status == 0 and Path("series/series.html").read_text("utf-8").count("<img") == 32
    table = sae.series(["2025", "2023", "2024"]).table
    rows = table.filter(variable="sales", activity="all", area="all")
    assert rows["period"].to_list() == ["2023", "2024", "2025"] and rows[
        "robustly_significant"
    ].to_list() == [None, False, True]
    pair = sae.compare("2024", "2025").table.filter(variable="sales").row(0, named=True)
    assert rows["change_pct", "change_robust_rmse"].row(2) == (
        pair["change_pct"],
        pair["change_robust_rmse"],
    )
    assert rows["change_lower_pct"][2] < 100 * (1.3 / 1.001 - 1) < rows["change_upper_pct"][2]

    result = cli("publish", "2025", "--earlier", "2024", "--earlier", "2023", "--out", "tables")
    assert result.status == 0 and "other parts in 2023" in result.out
    shown = pl.read_csv("tables/series.csv", infer_schema_length=None)
    assert shown.filter(variable="sales", activity="all", area="all")["significant"].to_list() == [
        None,
        False,
        True,
    ]
    assert shown.filter(variable="r", period=2023)["total"].count() == 0
    for year in (2023, 2024):
        hidden = sae.publish(str(year), f"alone {year}").table.filter(flag="confidential")
        both = shown.filter(period=year).join(hidden, on=["variable", "activity", "area"])
        assert len(both) and both["total"].count() == both["change"].count() == 0
    assert "the same period" in cli("series", "2023", "2023").err


@pytest.mark.parametrize(
    ("gone", "words"),
    [
        (pl.col("nace").str.starts_with("12"), "covers 12"),
        (pl.col("district") == "010", "covers 010"),
        (pl.col("employment") < 3, "under 3"),
    ],
)
def test_a_change_of_scope_is_a_break(gone, words):
    units = UNITS.filter(~gone)
    narrow = run_of(units, SAMPLE.join(units, on="id", how="semi"))
    for found in (
        sae.compare(earlier_run(), narrow),
        sae.compare(narrow, earlier_run(), todays_codes=True),
    ):
        assert "all" in broken(found.table) and words in found.warnings[0]


def test_ordinary_closures_are_no_change_of_scope():
    units = UNITS.filter(pl.col("id").cast(int) % 8 > 0)
    assert not sae.compare(
        earlier_run(), run_of(units, SAMPLE.join(units, on="id", how="semi"))
    ).warnings
