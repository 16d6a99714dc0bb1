"""A change of classification: the correspondence table, the heirs of a code, and the backcast."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.simulation.reclassifying import new_codes

# 25.61 is used again with another meaning, and a part of 33.11 leaves industry.
PAIRS = [("25.61", "25.51"), ("25.61", "25.52"), ("25.71", "25.61"), ("16.29", "16.28")]
PAIRS += [("16.29", "25.52"), ("33.11", "33.11"), ("33.12", "95.31")]
TABLE = pl.DataFrame(PAIRS, ["NACE Rev. 2 Code", "NACE Rev. 2.1 Code"], orient="row")


def census(rows, **settings):
    """Rows of id, old code, new code and sales."""
    units = pl.DataFrame(rows, ["id", "nace", "second_nace", "sales"], orient="row")
    units = units.with_columns(province=pl.lit("P"), district=pl.lit("A"), employment=5)
    if not units["second_nace"].count():
        units = units.drop("second_nace")
    return sae.estimate(units, units, variables="sales", **settings)


def two_years(closed, table=TABLE):
    """Three in four of 16.29 went to 16.28. The ``closed`` codes' units have sales of 1,000."""
    codes = [("1629", "1628")] * 6 + [("1629", "2552")] * 2 + [("2561", "2551")] * 4
    codes += [("3311", "3311")] * 4
    old = [(f"U{at}", code, None, 10.0) for at, (code, _) in enumerate(codes)]
    old += [(f"C{at}", code, None, 1000.0) for at, code in enumerate(closed)]
    new = [(f"U{at}", code, None, 11.0) for at, (_, code) in enumerate(codes)]
    new.append(("N", "2561", None, 7.0))
    return (
        census(old, period=2024, classification="nace2"),
        census(new, period=2025, classification="nace2.1", correspondence=table),
    )


def of_region(rows):
    rows = rows.filter(area_level="region", variable="sales")
    return {row["activity"]: row for row in rows.to_dicts()}


def test_a_closed_unit_is_shared_as_its_like_went_and_that_is_in_the_error():
    runs = two_years(["1629"])
    rows = of_region(sae.compare(*runs, todays_codes=True).sectors)
    share = (6 + 0.5) / (8 + 1)  # the Dirichlet posterior, from even chances
    assert rows["16"]["total_2024"] == pytest.approx(60 + 1000 * share)
    assert rows["25"]["total_2024"] == pytest.approx(60 + 1000 * (1 - share))
    error = 1000 * np.sqrt(share * (1 - share) * (1 + 1 / 9))
    assert rows["16"]["cv_2024"] * rows["16"]["total_2024"] == pytest.approx(error)
    assert rows["16"]["change_robust_rmse"] == pytest.approx(error)
    assert rows["33"]["cv_2024"] == 0
    series = sae.series(runs, todays_codes=True).table.filter(period="2024")
    assert of_region(series)["16"]["total"] == rows["16"]["total_2024"]
    assert of_region(sae.compare(*runs).sectors)["16"]["series_break"]


def test_a_code_that_is_used_again_is_never_matched_by_its_digits():
    rows = of_region(sae.compare(*two_years(["2571"]), by="subclass").sectors)
    assert {code: rows[code]["total_2024"] for code in ("2551", "2561")} == {
        "2551": 40,
        "2561": 1000,
    }


def test_the_table_s_own_shares_serve_where_no_like_unit_is_seen():
    table = pl.DataFrame({"old": ["2571"] * 2, "new": ["2561", "1628"], "share": [80, 20]})
    rows = of_region(sae.compare(*two_years(["2571"], table), by="subclass").sectors)
    assert rows["2561"]["total_2024"] == pytest.approx(800)


def test_an_activity_that_leaves_industry_is_a_break_with_its_size():
    comparison = sae.compare(*two_years(["3312"] * 2), todays_codes=True)
    assert "covers 3312: 2 establishments, with 11.1% of its employment" in " ".join(
        comparison.warnings
    )
    assert set(comparison.table["series_break"]) == {"the scope changed"}


def test_a_series_takes_a_closed_unit_s_code_from_the_year_that_is_coded_twice():
    first, last = two_years(["1629"])
    rows = [
        (unit, code, "2552" if unit == "C0" else None, 9.0)
        for unit, code in first.inputs.directory["id", "nace"].rows()
    ]
    twice = census(rows, period="2024-12", classification="nace2", second_classification="nace2.1")
    first = census(
        [(*row[:2], None, 9.0) for row in rows], period="2023-12", classification="nace2"
    )
    table = sae.series([first, twice, last], todays_codes=True).table.filter(period="2023-12")
    assert of_region(table)["25"]["total"] == pytest.approx(9 * 7)


@pytest.mark.parametrize(
    "text",
    [
        "old,new\n1629,1628\n811,811\n",
        "CNAE-2025;Título;CNAE-2009\nC;x;C\n16.28;y;16.29\n08.11;z;08.11\n",
        "NACE2_LEVEL,NACE2_CODE,NACE21_CODE\n2,16,16\n4,16.29,16.28\n4,8.11,8.11\n",
    ],
)
def test_a_table_is_read_as_it_is_issued_and_a_pair_that_it_lacks_is_named(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    rows = [("A", "1629", "1628", 1.0), ("B", "0811", "0811", 1.0), ("C", "1629", "2552", 1.0)]
    run = census(rows, correspondence=tmp_path / "table.csv")
    assert run.inputs.correspondence["old", "new"].rows() == [("1629", "1628"), ("0811", "0811")]
    (message,) = run.notes.filter(kind="second_code")["message"]
    assert "1629 with 2552 (1 unit, such as C)" in message


def test_a_unit_without_a_second_code_is_shared_and_areas_keep_their_totals(tmp_path):
    rows = [(f"U{at}", "1629", "2552" if at < 2 else "1628", 10.0) for at in range(8)]
    census([*rows, ("X", "1629", None, 900.0)], correspondence=TABLE).save(tmp_path / "run")
    table = sae.tabulate(tmp_path / "run", ["second_division", "district"])
    assert table["estimate"].to_list() == pytest.approx([60 + 650, 20 + 250])
    explained = sae.load(tmp_path / "run").explain(sector="second_division=25")
    assert explained.subclasses["total"].sum() == pytest.approx(270) and "share: 1" in str(
        explained
    )
    assert sae.values(tmp_path / "run")["second_division"].null_count() == 1


@pytest.mark.slow
def test_backcast_intervals_hold_and_the_next_year_is_linked_and_planned_across_the_change():
    survey, held = sae.synthetic_survey(3000), []
    then = sae.estimate(
        survey.directory, survey.sample, period=2024, variables="net_sales", preset="recommended"
    )
    classes = sorted(set(survey.directory["nace"].cast(str).str.head(4)))
    pairs = [
        (old, classes[(at + step) % len(classes)])
        for at, old in enumerate(classes)
        for step in (3, 7)
    ]
    table = pl.DataFrame(pairs, ["old", "new"], orient="row")
    units = survey.directory.join(survey.population["id", "net_sales"], on="id")
    for seed in range(4):
        truth = units.with_columns(nace=new_codes(units, table, "net_sales", seed))
        later = truth.filter(np.random.default_rng(seed).random(len(truth)) > 0.15)
        sample = later.join(survey.sample, on="id", how="semi")["id", "net_sales"]
        asked = {"correspondence": table, "preset": "recommended", "previous": then}
        now = sae.estimate(later.drop("net_sales"), sample, period=2025, **asked)
        rows = sae.compare(then, now, todays_codes=True).sectors.filter(
            variable="net_sales", area_level="province"
        )
        true = truth.group_by(
            activity=pl.col("nace").str.head(2), area=pl.col("province").cast(str)
        ).agg(pl.sum("net_sales"))
        rows = rows.join(true, on=["activity", "area"])
        held += (
            rows["net_sales"]
            .is_between(rows["lower_2024"] - 1e-6, rows["upper_2024"] + 1e-6)
            .to_list()
        )
    assert np.mean(held) >= 0.9 and now.links["pairs"].sum() > 300
    assert len(sae.plan(later.drop("net_sales"), previous=then, size=900).sample) == 900
