"""Tables on request, and every feature of publish at once."""

import json
from functools import cache

import openpyxl
import polars as pl
import pytest
from pyaxis import pyaxis

import industrial_sae as sae
from tests.publishing.chain import Chain, small_survey
from tests.publishing.tables import even_table

UNITS, SAMPLE = small_survey(5)


@cache
def recommended_run():
    return sae.estimate(UNITS.drop("sales"), SAMPLE, preset="recommended", period="2023")


ZONES = pl.DataFrame({"district": ["D0", "D1", "D2", "D3", "D4", "D5"], "zone": list("XYXYZW")})


def test_a_table_on_request_has_tabulate_s_figures_and_its_margins(tmp_path):
    by = ["zone", "size_class"]
    result = sae.publish(
        recommended_run(), tmp_path / "out", by=by, groups=ZONES, formats=["px", "json-stat"]
    )
    table, own = result.table, sae.tabulate(recommended_run(), by, ZONES)
    assert table.columns[:4] == ["variable", *by, "total"] and table[by].row(0) == ("all", "all")
    both = table.join(own, on=by)
    assert len(both) == len(own) and both["sensitive"].any()
    assert set(both.filter("sensitive")["flag"]) == {"confidential"}
    shown = both.drop_nulls("total")
    assert ((shown["total"] - shown["estimate"]).abs() <= shown["rounded_to"] / 2).all()
    assert (shown["robust_cv"] * shown["estimate"] >= shown["robust_rmse"] * (1 - 1e-9)).all()
    assert table["cv"].equals(table["robust_cv"])
    cube = json.loads((tmp_path / "out" / "tables.json").read_text("utf-8"))
    assert cube["id"] == [*by, "contents", "period"] and cube["value"][0] == table["total"][0]
    read = pyaxis.parse(str(tmp_path / "out" / "tables.px"), "utf-8")["DATA"]
    assert float(read["DATA"][0]) == table["total"][0]
    sheet = openpyxl.load_workbook(tmp_path / "out" / "tables.xlsx")["2.1 sales"]
    assert [cell.value for cell in sheet[4]][:3] == ["zone", "Total", "0-9"]


def test_the_yearbook_is_protected_against_an_earlier_request(tmp_path):
    first, second = tmp_path / "sizes", tmp_path / "yearbook"
    sizes = sae.publish(recommended_run(), first, by=["district", "size_class"]).table
    yearbook = sae.publish(recommended_run(), second, released=first).table
    run = recommended_run()
    assert Chain([(run, run, first), (run, run, second)]).firms_given_away() == []
    both = yearbook.filter(activity="all").join(
        sizes.filter(size_class="all"), left_on="area", right_on="district"
    )
    assert len(both) == 7 and both["total"].equals(both["total_right"])


@pytest.mark.slow
def test_groups_by_id_stay_in_the_office_and_are_asked_for_again(cli):
    UNITS.select("id", club=pl.Series(["in", "out"] * 55)).write_csv("clubs.csv")
    ZONES.write_csv("zones.csv")
    recommended_run().save("run")
    assert (
        cli(
            "publish", "run", "--by", "club", "province", "--groups", "clubs.csv", "--out", "a"
        ).status
        == 0
    )
    assert cli("publish", "run", "--by", "zone", "--groups", "zones.csv", "--out", "b").status == 0
    assert "U0" not in str(list(openpyxl.load_workbook("a/tables.xlsx")["_index"].values))
    again = ["publish", "run", "--released", "a", "--released", "b", "--out", "c"]
    assert "column 'club'" in cli(*again).err
    assert "Verified" in cli(*again, "--groups", "clubs.csv").out
    UNITS.select("id", club=pl.Series(["in"] * 40 + ["out"] * 70)).write_csv("clubs.csv")
    changed = cli("publish", "run", "--released", "a", "--groups", "clubs.csv", "--out", "d")
    assert changed.status == 2 and "then had other members" in changed.err
    in_public = cli("publish", "run", "--protection", "noise", "--key", "b/key", "--out", "d")
    assert in_public.status == 2 and "would lie in the public folder" in in_public.err


@pytest.mark.parametrize(("name", "group"), [("total", "X"), ("zone", "all")])
def test_a_grouping_that_would_pass_for_something_else_is_refused(tmp_path, name, group):
    groups = ZONES.select("district", pl.lit(group).alias(name))
    with pytest.raises(sae.InputError, match=name):
        sae.publish(recommended_run(), tmp_path / "out", by=name, groups=groups)


@pytest.mark.slow
@pytest.mark.parametrize("protection", ["suppression", "noise"])
def test_two_years_with_ratios_identities_languages_and_requests(tmp_path, protection):
    def year(period, growth):
        sample = SAMPLE.with_columns(pl.col("sales") * growth).with_columns(
            costs=(pl.col("sales") ** 0.9).round()
        )
        sample = sample.with_columns(profit=pl.col("sales") - pl.col("costs"))
        ratios = {"margin": "profit / sales", "per_head": "sales / employment"}
        return sae.estimate(
            UNITS.drop("sales"),
            sample,
            period=period,
            preset="recommended",
            identities="sales = costs + profit",
            ratios=ratios,
        )

    asked = {
        "protection": protection,
        "key": tmp_path / "office.key",
        "formats": ["px", "json-stat"],
    }
    first, second, folders = year("2023", 1), year("2024", 2), [tmp_path / name for name in "abc"]
    then = sae.publish(first, folders[0], language="es", **asked).table
    now = sae.publish(second, folders[1], first, released=folders[0], **asked).table
    assert now["earlier_total"].equals(
        pl.select(pl.when(now["total"].is_not_null()).then(then["total"])).to_series()
    )
    assert now.filter(variable="sales")["change"][0] == pytest.approx(1, abs=0.01)
    by = sae.publish(
        second, folders[2], first, released=folders[:2], by="province", language="es", **asked
    ).table
    both = by.join(
        now.filter(activity="all"), left_on=["variable", "province"], right_on=["variable", "area"]
    )
    assert (
        len(both) == 15
        and both["total"].equals(both["total_right"])
        and both["change"].equals(both["change_right"])
    )
    sales, costs, profit = (by.filter(variable=name) for name in ("sales", "costs", "profit"))
    slack = (sales["rounded_to"] + costs["rounded_to"] + profit["rounded_to"]) / 2
    assert ((sales["total"] - costs["total"] - profit["total"]).abs() <= slack).all()


@pytest.mark.slow
def test_todays_codes_give_the_change_across_a_boundary_shift(tmp_path):
    units = even_table({(sector, "A"): 20 for sector in (1011, 2011, 3011)})
    shifted = (pl.col("district") == "A") & (pl.col("id") % 5 == 0)
    later = units.with_columns(
        pl.col("sales") * 2, district=pl.when(shifted).then(pl.lit("B")).otherwise("district")
    )
    earlier, run = (
        sae.estimate(units, units, period="2023"),
        sae.estimate(later, later, period="2024"),
    )
    sae.publish(earlier, tmp_path / "last")

    def changes(name, **asked):
        table = sae.publish(
            run, tmp_path / name, earlier, released=tmp_path / "last", **asked
        ).table
        return table.filter(pl.col("area").is_in(["A", "B"]), activity="all")["change"].to_list()

    assert changes("blank") == [None, None]
    # Sales of 240 crossed the boundary, and their blur goes from one district to the other.
    changed = zip((960, 540), changes("today", todays_codes=True), strict=True)
    blurs = [2 * total / (1 + change) - total for total, change in changed]
    assert 0 < abs(blurs[0]) <= 0.15 * 240 and sum(blurs) == pytest.approx(0, abs=1.5)
    with pytest.raises(sae.InputError, match="not at hand"):
        sae.publish(earlier, tmp_path / "again", released=tmp_path / "today")
    assert sae.publish(
        earlier, tmp_path / "again", released=[tmp_path / "today", run]
    ).given_away.is_empty()
