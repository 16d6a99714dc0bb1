"""The parts of a change, against a case that can be added up by hand and against invariants."""

import polars as pl
import pytest

import industrial_sae as sae


def year(rows, period, **settings):
    """Rows of id, district, employment and sales, of which a blank one is predicted."""
    rows = [*rows, *((f"S{at}", "B", 5, 50.0) for at in range(6))]
    units = pl.DataFrame(rows, ["id", "district", "employment", "sales"], orient="row")
    units = units.with_columns(nace=2511, province=pl.lit("P"))
    asked = {"estimator": "ratio", "calibration": "none", "variables": "sales"} | settings
    return sae.estimate(
        units.drop("sales"), units.drop_nulls()["id", "sales"], period=period, **asked
    )


THEN = [("twice", "A", 50, 900.0), ("closes", "A", 50, 300.0), ("leaves", "A", 50, 200.0)]
THEN += [("enters", "A", 4, None), ("rests", "A", 5, 50.0), ("never", "A", 2, None)]
NOW = [("twice", "A", 50, 2900.0), ("born", "A", 50, 70.0), ("leaves", "B", 50, 210.0)]
NOW += [("enters", "A", 5, 50.0), ("rests", "A", 6, None), ("never", "A", 5, None)]


def test_each_establishment_goes_to_its_part():
    change = year(NOW, 2).explain(area="A", earlier=year(THEN, 1))
    assert dict(change.parts["part", "amount"].rows()) == pytest.approx(
        {"answered twice": 2000, "births": 70, "closures": -300, "moves": -200}
        | {"entered the sample": 10, "left the sample": 10, "predicted": 30, "calibration": 0}
    )
    assert change.units.row(0) == ("twice", "answered twice", 2000, 900, 2900)
    assert change.verdict == "real" and "firms that answered both times" in change.sentence


def test_a_change_that_the_controls_made_is_said_to_be_theirs():
    run = year(THEN, 1, calibration="given")
    controls = pl.DataFrame({"sector": ["25"], "province": "P", "sales": 2500.0})
    change = run.recompute(controls=controls).explain(earlier=run)
    assert change.verdict == "a revision" and "owed to the controls" in change.sentence
    assert change.units.is_empty() and change.parts["amount"][-1] == pytest.approx(2500 - 1810)


def test_a_predicted_firm_s_first_answer_is_owed_to_the_sample():
    now = [*THEN[:3], ("enters", "A", 4, 4000.0), *THEN[4:]]
    change = year(now, 2).explain(area="A", earlier=year(THEN, 1))
    assert "owed to the sample" in change.sentence


@pytest.mark.mostly_slow
@pytest.mark.parametrize("preset", ["recommended", "published"])
def test_the_parts_add_up_to_the_change_that_compare_gives(cli, preset):
    first = sae.synthetic_survey(900)
    asked = {
        "preset": preset,
        "identities": "value_added = personnel_costs + gross_operating_surplus",
    }
    for period, survey in enumerate([first, first.next_year()], 2003):
        directory = survey.directory.with_columns(zone=pl.col("id").str.tail(1))
        tables = directory, survey.sample, survey.controls, survey.sectors
        run = sae.estimate(*tables, period=period, archive="archive", groupings="zone", **asked)
    earlier = "archive/0001-run-2003/run"
    compared = sae.compare(earlier, run, variables="value_added")
    rows = compared.sectors.drop_nulls(["total_2003", "total_2004"]).gather_every(60).to_dicts()
    for row in (*rows, *compared.table.gather_every(9).to_dicts()):
        area = "all" if row["area"] == "all" else f"{row['area_level']}={row['area']}"
        change = run.explain(
            variable="value_added", sector=row.get("activity"), area=area, earlier=earlier
        )
        assert change.parts["amount"].sum() == pytest.approx(row["total_2004"] - row["total_2003"])
        assert change.total["change_robust_rmse"][0] == pytest.approx(row["change_robust_rmse"])
        assert change.units["amount"].sum() == pytest.approx(change.parts["amount"][:-1].sum())
    by_zone = sae.compare(earlier, run, by="zone").sectors.filter(
        activity="3", area="all", variable="value_added"
    )
    change = run.explain(variable="value_added", area="zone=3", earlier=earlier)
    assert change.total["change"][0] == pytest.approx(
        (by_zone["total_2004"] - by_zone["total_2003"])[0]
    )
    told = cli("explain", "archive", "--area", "Goierri", "--earlier", earlier)
    assert told.status == 0 and "answered twice" in told.out
    shown = cli("compare", earlier, "archive", "--variable", "investment").out
    assert "investment" in shown and "net_sales" not in shown
