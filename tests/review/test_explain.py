"""The printed figures, and nothing else, lead to the published total."""

import re

import polars as pl
import pytest

import industrial_sae as sae
from tests.surveys import random_survey, small_case


def read_table(text, heading):
    """The figures of each district under a heading, by column."""
    lines = text.split(f"\n{heading}\n")[1].split("\n\n")[0].splitlines()
    rule = max(at for at, line in enumerate(lines) if line.startswith("─"))
    ends = [(found[0], found.end()) for found in re.finditer(r"\S+(?: \S+)*", lines[rule - 1])][1:]
    table = {}
    for line in (line for line in lines[rule + 1 :] if line.startswith("  ")):
        cells = {name: line.ljust(end)[:end].rsplit(" ", 1)[1] for name, end in ends}
        table[line.split()[0]] = {n: float(c.replace(",", "") or 0) for n, c in cells.items()}
    return table


def printed(text, name):
    return float(re.search(rf"{name} = (-?[\d,.]*\d)", text)[1].replace(",", ""))


@pytest.mark.parametrize("calibration", ["ratio", "unobserved"])
def test_a_calculator_reaches_the_published_total(calibration):
    survey = random_survey(3, non_response=False, blanks=False)
    run = sae.estimate(*survey, calibration=calibration)
    subclass = run.fits.filter(model="mixed", variable="profit")["subclass"][0]
    text = str(run.explain(subclass, "profit"))
    b0, b1, sv, se = (printed(text, name) for name in ("b0", "b1", "sigma2_v", "sigma2_e"))
    totals, errors = read_table(text, "Totals"), read_table(text, "Errors")
    published = run.estimates.filter(variable="profit", activity=subclass, area_level="district")
    assert set(totals) == set(published["area"])
    for district, total, rmse in published.select("area", "total", "rmse").rows():
        t, e = totals[district], errors[district]
        gamma = sv / (sv + se / e["c"]) if e["c"] else 0
        v = gamma * (e["ybar"] - b0 - b1 * e["xbar"])
        by_hand = t["observed"] + t["R"] * (b0 + v) + t["X"] * b1 + t["shift"]
        assert by_hand == pytest.approx(total, abs=0.01)
        mse = e["g1"] + e["g2"] + 2 * e["g3"] + e["g4"] + t["shift"] ** 2
        assert mse**0.5 == pytest.approx(rmse, rel=1e-5)


def test_the_weights_give_the_shift_where_signs_differ():
    run = sae.estimate(*random_survey(3, controls="division"))
    shown = run.explain("25110", "profit")
    gaps = {row[2]: row[4] - row[3] for row in shown.calibration.rows()}
    weights = read_table(str(shown), "Calibration")
    for district, province, shift in shown.areas.filter(area_level="district")[
        "area", "province", "shift"
    ].rows():
        w = weights[district]
        share = (
            w["district's weight"] / w["all districts'"] * w["cell's weight"] / w["all its cells'"]
        )
        assert gaps[province] * share == pytest.approx(shift, rel=1e-4)


def test_every_subclass_shows_the_levels_that_the_fit_tried():
    run = sae.estimate(*small_case())
    for variable, subclass, stratum, code, units in run.fits[
        "variable", "subclass", "stratum", "fitted_on", "units"
    ].rows():
        shown = run.explain(subclass, variable)
        tried = shown.levels.filter(stratum=stratum)
        assert tried["code"][0] == subclass
        assert tried.row(-1)[1:3] == (code, units)
        assert (tried["units"][:-1] < 5).all()
        assert f"Fitted on {code}" in str(shown)


def test_atypical_units_and_outliers_are_named():
    directory, sample, *_ = random_survey(0, atypical=False, closed=False, blanks=False)
    sample[4, "sales"] = 1e5
    run = sae.estimate(directory, sample, override=[{"subclass": "25110", "atypical": ["E002"]}])
    shown = run.explain("25110")
    assert (shown.atypical["id"].to_list(), shown.residuals["id"][0]) == (["E002"], "E004")


def test_a_census_subclass_of_an_uncalibrated_run():
    run = sae.estimate(*random_survey(0, blanks=False, non_response=False), calibration="none")
    text = str(run.explain("19200"))
    assert "no model is needed" in text
    assert "not calibrated" in text


@pytest.mark.mostly_slow(quick_one_in=7)
@pytest.mark.parametrize("settings", [{}, {"preset": "recommended"}, {"prediction": "projective"}])
@pytest.mark.parametrize(
    "asked",
    [
        {"sector": "Metal", "area": "n1"},
        {"area": "S1"},
        {"sector": "heavy", "area": "North"},
        {"sector": "25"},
    ],
)
def test_a_published_total_is_the_sum_of_what_is_shown(settings, asked):
    run = sae.estimate(*random_survey(3, sectors=True, controls="fine"), **settings)
    shown = run.explain(variable="sales", **asked)
    row = shown.total.row(0, named=True)
    assert (row["activity"], row["area"].lower()) == (
        asked.get("sector", "all").lower(),
        asked.get("area", "all").lower(),
    )
    sums = shown.subclasses.select(pl.sum("observed", "predicted", "calibration", "units")).row(0)
    assert (sum(sums[:3]), sums[3]) == pytest.approx((row["total"], row["units"]))
    assert shown.calibration["added"].sum() == pytest.approx(sums[2])
    assert shown.errors["square"].sum() == pytest.approx(row["robust_rmse"] ** 2)
    values = shown.contributors.join(run.unit_values(), on="id")
    assert values["value"].equals(values["sales"]) and shown.contributors["id"][0] in str(shown)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({}, "which figure"),
        ({"area": "N9"}, "no 'N9'"),
        ({"sector": "metl"}, "Did you mean 'metal'"),
        ({"sector": "19", "area": "N3"}, "no establishment"),
    ],
)
def test_a_total_that_the_run_lacks_is_refused(asked, words):
    with pytest.raises(sae.InputError, match=words):
        sae.estimate(*random_survey(3, sectors=True)).explain(**asked)
