import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.companions.models.from_runs import panel_from_runs

# In the order: subclass, district, employment, value.
UNITS = [
    *[("25110", "A", 4, y) for y in (10, 14, 19, None, None, None)],
    *[("25110", "B", 6, y) for y in (22, 31, None, None)],
    *[("28110", "B", 5, y) for y in (17, 28, None)],
    ("25110", "A", 50, 400),
    ("25110", "C", 60, 700),
]


def run_of(units=UNITS, period="2003", **columns):
    names = ["nace", "district", "employment", "y"]
    rows = pl.DataFrame(units, names, orient="row").with_row_index("id")
    rows = rows.with_columns(province=pl.lit("P"), **columns)
    sample = rows.drop_nulls("y").select("id", "y", *columns)
    return sae.estimate(rows.drop("y", *columns), sample, period=period)


def panel_of(*arguments, **columns):
    panel, notes = panel_from_runs([run_of(*arguments, **columns)], None)
    return {row["area"]: row for row in panel.to_dicts()}, notes["kind"].to_list()


def test_the_panel_is_the_direct_estimate_of_the_same_design():
    panel, _ = panel_from_runs([run_of(period="10"), run_of(period="9")], "y")
    sample = {
        "area": list("AAABBBBAC"),
        "stratum": list("sssssttll"),
        "N": [10] * 5 + [3] * 2 + [2] * 2,
        "y": [unit[3] for unit in UNITS if unit[3]],
    }
    expected = sae.direct(pl.DataFrame(sample)).estimates
    assert panel["period"].to_list() == ["9", "10"] * 3
    assert panel.filter(period="9")["employment"].to_list() == [74, 39, 60]
    for name in ("estimate", "variance", "sampled"):
        assert panel.filter(period="9")[name].to_list() == pytest.approx(expected[name].to_list())


def test_runs_are_linked_by_their_ids():
    later = [(*unit[:3], unit[3] and unit[3] + at**2) for at, unit in enumerate(UNITS)]
    runs = [run_of(later, period="10"), run_of(period="9")]
    sample = pl.concat(
        pl.DataFrame({"y": [unit[3] for unit in units if unit[3]]}).with_columns(
            id=pl.int_range(9),
            area=pl.Series(list("AAABBBBAC")),
            stratum=pl.Series(list("sssssttll")),
            N=pl.Series([10] * 5 + [3] * 2 + [2] * 2),
            period=period,
        )
        for period, units in ((9, UNITS), (10, later))
    )
    expected = sae.direct(sample).estimates["correlation"]
    assert (expected != 0).sum() == 2
    assert panel_from_runs(runs, "y")[0]["correlation"].to_list() == pytest.approx(
        expected.to_list()
    )
    assert "correlation_unknown" not in sae.area_model(runs, area_effect=True).notes["kind"]


def test_atypical_and_closed_units_stand_for_themselves():
    extra = [("25110", "A", 4, 9000), ("25110", "A", 4, 77)]
    marked, _ = panel_of(UNITS + extra, atypical=pl.col("y") == 9000, closed=pl.col("y") == 77)
    plain, _ = panel_of()
    assert marked["A"]["estimate"] == pytest.approx(plain["A"]["estimate"] + 9000)
    assert marked["A"]["variance"] == pytest.approx(plain["A"]["variance"])


def test_an_unsampled_stratum_joins_the_nearest_activity():
    panel, kinds = panel_of([*UNITS, ("28990", "A", 3, None)])
    assert panel["B"]["estimate"] == pytest.approx(2 * (22 + 31) + 4 / 2 * (17 + 28))
    assert "strata_collapsed" in kinds


def test_given_weights_are_used_and_unsampled_strata_named():
    panel, kinds = panel_of([*UNITS, ("28990", "A", 3, None)], weight=pl.lit(3.0))
    assert panel["A"]["estimate"] == pytest.approx(3 * (10 + 14 + 19) + 400)
    assert "strata_by_weights" in kinds


def test_take_all_units_alone_do_not_pass_for_a_census():
    panel, kinds = panel_of([*UNITS, ("25110", "C", 3, None)])
    assert (panel["C"]["estimate"], panel["C"]["variance"]) == (None, None)
    assert "no_sample" in kinds


def test_runs_need_distinct_periods_and_the_variable():
    with pytest.raises(sae.InputError, match=r"(?s)run 2: has the same period.*run 3: has no"):
        panel_from_runs([run_of(), run_of(), run_of(period=None)], None)
    with pytest.raises(sae.InputError, match="has no 'sales'"):
        panel_from_runs([run_of()], "sales")
