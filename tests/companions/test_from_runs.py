import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.companions.models.panel import panel_from_runs
from industrial_sae.review.direct import DirectEstimator

# In the order: subclass, district, employment, value. The small ones lie in two size bands.
UNITS = [
    *[("25110", "A", 4, y) for y in (10, 14, 19, None, None, None)],
    *[("25110", "B", 4, y) for y in (22, 31, None, None)],
    *[("28110", "B", 2, y) for y in (17, 28, None)],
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
    assert panel.filter(period="9")["employment"].to_list() == [74, 22, 60]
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


def test_an_atypical_unit_stands_for_itself_and_a_closed_one_is_a_zero():
    extra = [("25110", "A", 4, 9000), ("25110", "A", 4, 77)]
    marked, _ = panel_of(UNITS + extra, atypical=pl.col("y") == 9000, closed=pl.col("y") == 77)
    # Of the band's 12 units 7 were selected, and the 3 open ones of A take 3/5 of what the
    # atypical one would have stood for.
    weight = 12 / 7 + (12 / 7 - 1) / 5
    assert marked["A"]["estimate"] == pytest.approx(weight * (10 + 14 + 19) + 9000 + 400)


def test_given_weights_are_used():
    panel, _ = panel_of(weight=pl.lit(2.0))
    assert panel["A"]["estimate"] == pytest.approx(2 * (10 + 14 + 19) + 400)


@pytest.mark.parametrize("design", ["weights", "assumed", "cut-off"])
def test_the_panel_the_report_and_the_weighted_table_have_one_estimator(design):
    survey = sae.synthetic_survey(1500, districts=5)
    is_answer = pl.int_range(pl.len()) % 4 > 0
    sample = survey.sample.with_columns(pl.when(is_answer).then("value_added"))
    if design == "assumed":
        sample = sample.drop("weight")
    elif design == "cut-off":
        sample = sample.join(survey.directory.filter(pl.col("employment") > 2), "id", "semi")
    run = sae.estimate(
        survey.directory, sample, variables="value_added", period=2003, preset="recommended"
    )
    panel, in_report = (
        panel_from_runs([run], None)[0],
        DirectEstimator(run).districts("value_added"),
    )
    if design == "cut-off":
        assert not in_report["is_covered"].any() and (panel["estimate"] > in_report["total"]).all()
    else:
        assert panel["estimate"].to_list() == pytest.approx(in_report["total"].to_list())
    if design != "assumed":
        provinces = panel.group_by("province").agg(pl.sum("estimate")).sort("province")
        assert list(provinces["estimate"]) == pytest.approx(list(run.weighted["weighted_sum"][:-1]))
    true = survey.population.group_by("district").agg(pl.sum("value_added")).sort("district")
    assert ((panel["estimate"] - true["value_added"]).abs() < 3 * panel["variance"].sqrt()).all()


def test_a_silent_large_unit_is_predicted_with_an_error():
    panel, _ = panel_of([*UNITS, ("25110", "C", 55, None)])
    assert 1100 < panel["C"]["estimate"] < 1500 and panel["C"]["variance"] > 50**2
    assert not panel["C"]["is_census"]


def test_take_all_units_alone_do_not_pass_for_a_census():
    panel, kinds = panel_of([*UNITS, ("25110", "C", 3, None)])
    assert (panel["C"]["estimate"], panel["C"]["variance"]) == (None, None)
    assert "no_sample" in kinds


def test_runs_need_distinct_periods_and_the_variable():
    with pytest.raises(sae.InputError, match=r"(?s)run 2: has the same period.*run 3: has no"):
        panel_from_runs([run_of(), run_of(), run_of(period=None)], None)
    with pytest.raises(sae.InputError, match="has no 'sales'"):
        panel_from_runs([run_of()], "sales")
