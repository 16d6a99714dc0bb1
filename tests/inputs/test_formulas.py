"""Counts, rules, identities and ratios: their numbers, their tolerance and their refusals."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.formulas.parsing import (
    comparison_of,
    identity_signs,
    ratio_parts,
    rules_of,
    signed_terms,
)
from industrial_sae.inputs.read import read_inputs
from industrial_sae.settings.base import validated
from industrial_sae.settings.yearly import Settings

SIZE = 60
ROW = np.arange(SIZE)
DIRECTORY = pl.DataFrame({"id": [f"u{at:02}" for at in ROW], "employment": 1 + ROW % 30})
DIRECTORY = DIRECTORY.with_columns(nace=pl.lit("2511"), province=pl.lit("P"), district=pl.lit("D"))
# In tenths, so that whole numbers give the right answers.
WAGES, PURCHASES = np.random.default_rng(0).integers(1, 10**8, (2, SIZE))
PROFIT = ROW % 3 - 1
ACCOUNTS = DIRECTORY.select(
    "id", sales=(WAGES + PURCHASES + PROFIT) / 10, wages=WAGES / 10, purchases=PURCHASES / 10
)
SALES = DIRECTORY.select("id", sales=50 * ROW, exports=35 * ROW)


def read(sample, **settings):
    inputs, settled = read_inputs(
        {"directory": DIRECTORY, "sample": sample}, validated(Settings, settings)
    )
    return inputs.sample.sort("id"), inputs.notes, settled


def counted(sample, text, **settings):
    return read(sample, counts={"n": text}, **settings)[0]["n"].to_list()


@pytest.mark.parametrize(
    "test, signs", [("<", [-1]), ("<=", [-1, 0]), ("=", [0]), ("!=", [-1, 1]), (">", [1])]
)
def test_firms_that_break_even_are_equal_and_a_tenth_either_way_is_not(test, signs):
    text, right = f"sales {test} wages + purchases", np.isin(PROFIT, signs)
    assert counted(ACCOUNTS, text) == right.tolist()
    if test in ("<", ">", "!="):  # the others forgive the answers' rounding too
        values = {name: ACCOUNTS[name].to_numpy() for name in ACCOUNTS.columns[1:]}
        assert (rules_of((text,), list(values))[0].broken(values) == ~right).all()


def test_a_multiple_or_a_filled_blank_that_lies_on_the_limit_is_not_above_it():
    assert not any(counted(SALES, "exports > 0.7 * sales"))
    blank = ACCOUNTS.with_columns(profit=pl.Series([-0.1] + [None] * (SIZE - 1)))
    identity = "sales = wages + purchases + profit"
    assert counted(blank, "profit = 0.1", identities=identity) == (PROFIT == 1).tolist()


@pytest.mark.parametrize(
    "number, decimal, value",
    [
        ("1.000", "comma", 1000),
        ("1.000", "point", 1),
        ("1,000", "point", 1000),
        ("1,125", "comma", 1.125),
        ("1.000", {"sample": "comma"}, 1000),
        ("1.000", {"controls": "comma"}, 1),
        ("0.5", "comma", 0.5),
        ("1,5", None, 1.5),
        ("1.234,5", None, 1234.5),
        ("1 000", None, 1000),
        ("1'000", None, 1000),
        ("-1.000", "comma", -1000),
        ("1e3", None, 1000),
        ("1,5E+3", None, 1500),
        ("-25e-1", None, -2.5),
        ("1000 €", None, 1000),
    ],
)
def test_a_formula_s_numbers_are_read_like_cells(number, decimal, value):
    rules = [f"exports <= {number} * sales", f"exports <= sales * {number} + {number}"]
    given = {"counts": {"n": f"sales > {number}"}, "rules": rules, "decimal": decimal}
    sample, _, settled = read(SALES, **given)
    assert sample["n"].to_list() == (value < 50 * ROW).tolist()
    parsed = rules_of(settled.rules, ["sales", "exports"])
    assert [(rule.weights["sales"], rule.constant) for rule in parsed] == [
        (-value, 0),
        (-value, -value),
    ]
    again = read(SALES, counts=settled.counts, rules=settled.rules, decimal="comma")[2]
    assert (again.counts, again.rules) == (settled.counts, settled.rules)


def test_without_a_setting_the_sample_s_cells_give_the_mark_and_the_run_warns():
    with_commas = SALES.with_columns(pl.format("{},5", "sales").alias("sales"))
    for sample, limit in ((with_commas, 1000), (SALES, 1)):
        answers, notes, _ = read(sample, counts={"n": "sales > 1.000"})
        assert answers["n"].to_list() == (answers["sales"] > limit).to_list()
        warning = notes.filter(kind="number_read", severity="warning")["message"].item()
        assert f"1.000 is read as {limit}." in warning
    with pytest.raises(sae.InputError, match="either decimals or thousands"):
        counted(SALES, "sales > 1,000")


def test_a_rule_for_a_finished_run_takes_that_run_s_mark():
    run = sae.estimate(DIRECTORY, SALES, decimal="comma")
    rows = sae.screen(run, rules="sales <= 2.800").table
    broken = rows.filter(pl.col("reason").str.contains("does not hold"))
    assert sorted(broken["answer"]) == [2850, 2900, 2950]


@pytest.mark.parametrize("preset", ["published", "recommended"])
@pytest.mark.parametrize("words", [(0, 1), ("no", "yes"), (False, True)])
@pytest.mark.parametrize("more", [{}, {"variables": "sales"}, {"counts": {"sellers": "exporter"}}])
def test_the_noes_of_a_yes_no_column_can_be_counted(preset, words, more):
    sample = SALES.with_columns(exporter=pl.Series([*words, None] * (SIZE // 3)))
    counts = {"n": "exporter = 0"} | more.get("counts", {})
    answers = read(sample, preset=preset, **more | {"counts": counts})[0]
    assert answers["n"].to_list() == [1, 0, None] * (SIZE // 3)


def test_a_count_of_noes_follows_a_correction():
    sample = SALES.with_columns(exporter=ROW % 2)
    run = sae.estimate(DIRECTORY, sample, preset="recommended", counts={"n": "exporter = 0"})
    new = run.recompute(sample=pl.DataFrame({"id": ["u00"], "exporter": ["yes"]}))
    totals = new.estimates.filter(activity_level="all", area_level="region")
    assert totals.filter(variable="n")["total"].item() == SIZE / 2 - 1


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"rules": "exports / sales <= 1"}, "a > 0.5 * b"),
        ({"rules": "abs(exports) <= sales"}, "-a <= b"),
        ({"rules": "exports <= 2 * (sales - 1)"}, "only adds"),
        ({"rules": "exports * sales > 0"}, "only adds"),
        ({"rules": "exports <= 90% * sales"}, "only adds"),
        ({"rules": "exports <= (120)"}, "only adds"),
        ({"rules": "exports <="}, "lacks a term"),
        ({"rules": "exports <= 1e308 * sales"}, "too large"),
        ({"rules": "export_rate <= 1", "ratios": {"export_rate": "exports / sales"}}, "is a ratio"),
        ({"counts": {"n": "exports / sales > 0.5"}}, "a > 0.5 * b"),
        ({"counts": {"n": "exports = no"}}, "0 for no"),
        ({"counts": ["exports = 0"]}, "NAME=exports = 0"),
        ({"counts": ["exports == 0"]}, "a name of its own"),
        ({"identities": "sales = 2 * exports"}, "only adds and subtracts"),
        ({"ratios": {"r": "100 * exports / sales"}}, "one variable by another"),
        ({"ratios": {"r": "(sales - exports) / sales"}}, "one variable by another"),
    ],
)
def test_a_calculation_that_a_formula_cannot_hold_is_not_taken_for_a_misspelling(settings, words):
    with pytest.raises(sae.InputError) as refusal:
        read(SALES, **settings)
    assert words in str(refusal.value) and "Did you mean" not in str(refusal.value)


def test_the_work_of_parsing_is_bounded_for_each_term():
    tried = []
    terms = signed_terms(" + ".join(["a"] * 500), lambda p: tried.append(p) or p == "a", reach=3)
    assert len(list(terms)) == 500 and len(tried) <= 3 * 500


def test_long_formulas_keep_names_that_hold_signs():
    parts = [f"cost_of_item_{at}" for at in range(1000)]
    names, text = ["a+b/c", *parts], " + ".join(name.replace("_", "-") for name in parts)
    assert identity_signs([f"a+b/c = {text}"], names).tolist() == [[1] + [-1] * 1000]
    weights = comparison_of(f"-1e-1 * a+b/c <= {text}", names, "rule").weights
    assert weights == {"a+b/c": -0.1} | dict.fromkeys(parts, -1)
    assert ratio_parts({"r": "a+b/c / units"}, names) == {"r": ("a+b/c", "units")}
