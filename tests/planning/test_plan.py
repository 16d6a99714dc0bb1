"""A planned sample: its chances, its draw, its promises, and its way through the other commands."""

import json
import re
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import optimize

import industrial_sae as sae
from industrial_sae.planning.allocation import (
    FREE,
    AllocationProblem,
    Candidates,
    best_of_size,
    smallest_reaching,
)
from industrial_sae.planning.drawing import drawn, random_numbers, rotated
from industrial_sae.planning.result import opened_plan
from industrial_sae.survey.sums import Sums
from tests.surveys import SMALL_CASE

BEST = {"preset": "recommended"}


def population(size=1500):
    rng = np.random.default_rng(0)
    staff, district = (
        np.ceil(rng.lognormal(1.3, 1, size)),
        rng.choice(6, size, p=[0.5, 0.2, 0.1, 0.1, 0.07, 0.03]),
    )
    vat = staff * rng.lognormal(4, 0.7, size)
    return pl.DataFrame(
        {
            "id": [f"{at:04}" for at in range(size)],
            "nace": rng.choice(["1011", "1071", "2511", "3101"], size),
            "province": [f"P{d % 2}" for d in district],
            "district": [f"D{d}" for d in district],
            "employment": staff,
            "sales": (vat * rng.lognormal(0, 0.3, size)).round(1),
            "vat": vat,
            "asked": (staff >= 20) | (rng.random(size) < 0.2),
        }
    )


UNITS = population()
DIRECTORY, REGISTER = UNITS[:, :5], UNITS["id", "vat"]
SAMPLE = UNITS.filter("asked")["id", "sales"]


@cache
def this_years_run():
    return sae.estimate(DIRECTORY, SAMPLE, register=REGISTER, **BEST)


def planned(directory=DIRECTORY, **settings):
    return sae.plan(directory, **{"previous": this_years_run(), "size": len(SAMPLE)} | settings)


def districts(plan):
    return plan.expected.filter(activity="all", area_level="district")


def small_problem(seed):
    rng, cell = np.random.default_rng(seed), np.repeat([0, 1, 2], [12, 6, 4])
    units = Candidates(
        cell,
        rng.lognormal(0, 1.5, (22, 2)),
        rng.uniform(0.7, 1, 22),
        np.append(1, np.full(21, FREE)),
    )
    return AllocationProblem(
        units, Sums(np.array([[0, 1, 2], [3, 3, 3]]), 4), rng.uniform(10, 30, (2, 4)), floor=0.1
    )


def optimum(problem, loss, constraint):
    bounds = [(1, 1)] + [(problem.floor, 1)] * 21
    found = optimize.minimize(
        loss,
        np.full(22, 0.6),
        method="SLSQP",
        bounds=bounds,
        constraints=constraint,
        options={"maxiter": 300},
    )
    assert found.success
    return found.fun


def cvs_by_formula(problem, chance):
    cell, variance, response, _ = problem.units
    p = chance * response
    members = np.vstack([cell == np.arange(3)[:, None], np.ones(22, bool)])
    reliance = 0.15 + 0.85 * members.mean(axis=1, keepdims=True)
    return np.sqrt((members * (1 - p) * (1 + reliance * (1 - p) / p)) @ variance).T / problem.total


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(3))
def test_the_allocation_is_a_general_optimiser_s(seed):
    problem, weight = small_problem(seed), np.array([[0.6, 0.4], [0.3, 0.2]])

    def loss(chance):
        cvs = cvs_by_formula(problem, chance)
        return (weight * np.log([cvs[:, :3].sum(axis=1), cvs[:, 3]]).T).sum()

    chance = best_of_size(problem, 10, np.array([0, 0, 0, 1]), weight, np.full(22, 0.5))
    assert chance.sum() == pytest.approx(10) and problem.cvs(chance) == pytest.approx(
        cvs_by_formula(problem, chance)
    )
    assert loss(chance) == pytest.approx(
        optimum(problem, loss, {"type": "eq", "fun": lambda own: own.sum() - 10}), abs=0.003
    )

    target = 1.4 * problem.cvs(np.ones(22))[:, :3].max()
    chance = smallest_reaching(problem, target, np.outer([1.0, 1], [1, 1, 1, 0]), np.full(22, 0.5))
    reached = {
        "type": "ineq",
        "fun": lambda own: (target - cvs_by_formula(problem, own)[:, :3]).ravel(),
    }
    assert problem.cvs(chance)[:, :3].max() <= target
    assert chance.sum() == pytest.approx(np.ceil(optimum(problem, np.sum, reached)), abs=1.001)


@pytest.mark.slow
def test_the_draw_keeps_each_chance_the_size_and_the_spread_also_after_a_rotation():
    rng, draws = np.random.default_rng(0), 3000
    then, now = (rng.beta(0.8, 2.5, 300).clip(0.02, 1) for _ in range(2))
    now *= round(now.sum()) / now.sum()
    groups = (
        rng.integers(0, 5, 300),
        rng.choice(8, 300, p=[0.4, 0.2, 0.15, 0.1, 0.1, 0.03, 0.01, 0.01]),
    )
    samples = np.array(
        [
            drawn(now, rotated(rng.random(300), then, now, 0.7), groups, rng.random(2))
            for _ in range(draws)
        ]
    )
    z = (samples.mean(axis=0) - now) / np.sqrt(now * (1 - now) / draws)
    assert set(samples.sum(axis=1)) == {round(now.sum())} and np.abs(z).max() < 4 and z.std() < 1.15
    assert np.abs(samples[:, groups[1] == 0].sum(axis=1) - now[groups[1] == 0].sum()).max() < 1
    of_activity = groups[0] == 0
    assert samples[:, of_activity].sum(axis=1).var() < 0.2 * (now * (1 - now))[of_activity].sum()


def test_random_numbers_are_uniform_and_the_same_on_every_machine():
    def by_hand(text, state):
        for byte in (0, *text.encode()):
            state = ((state ^ byte) + 0x9E3779B97F4A7C15) % 2**64
            for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
                state = (state ^ state >> shift) * factor % 2**64
        return ((state >> 12) + 0.5) / 2**52

    ids = pl.Series(["Á1", *map(str, range(20_000))])
    numbers = random_numbers(ids, 2**63 + 5)
    assert numbers[:3].tolist() == [by_hand(text, 2**63 + 5) for text in ids[:3]]
    assert np.histogram(numbers, 10)[0] == pytest.approx(2000, rel=0.08)
    assert abs(np.corrcoef(numbers[1:], numbers[:-1])[0, 1]) < 0.025


def test_a_plan_is_a_sound_sample_whatever_the_order_of_the_rows():
    forced, rested = DIRECTORY.sort("employment")["id"][0], DIRECTORY.sort("employment")["id"][-1]
    plan, again = (
        planned(own, include=forced, rest=[rested], floor=0.03)
        for own in (DIRECTORY, DIRECTORY.reverse())
    )
    assert plan.units.equals(again.units) and plan.sample.equals(again.sample)
    units = plan.units.join(DIRECTORY, on="id").filter(pl.col("id") != rested)
    assert len(plan.sample) == len(SAMPLE) == pytest.approx(units["probability"].sum())
    assert (
        units["probability"].min() == 0.03
        and forced in plan.sample["id"]
        and rested not in plan.sample["id"]
    )
    assert units.filter(pl.col("employment") >= 20)["probability"].min() == 1
    both = plan.sample.join(units, on="id")
    assert (both["weight"] * both["probability"]).to_list() == pytest.approx([1] * len(both))
    assert not planned(seed=2).units["selected"].equals(planned().units["selected"])


@pytest.mark.parametrize("source", ["answer", "register", "first year"])
def test_a_small_giant_is_taken_with_certainty(source):
    unit = UNITS.filter("asked", employment=1, district="D0")["id"][0]
    giant = pl.when(id=unit).then(150).otherwise(1)
    asked = {"register": REGISTER.with_columns(pl.col("vat") * giant)}
    if source == "answer":
        asked = {"previous": sae.estimate(DIRECTORY, SAMPLE.with_columns(pl.col("sales") * giant))}
    plan = planned(**asked | ({"previous": None} if source == "first year" else {}))
    assert (
        plan.units.filter(id=unit)["probability"].item()
        == 1
        > 5 * planned().units.filter(id=unit)["probability"].item()
    )
    assert ("plan_assumed" in plan.notes["kind"]) == (source == "first year")


@pytest.mark.slow
def test_the_plan_gains_what_it_promises():
    plan = planned()
    asked = {"covariates": "vat", "variables": "sales", "draws": 25} | BEST
    even, best = (
        sae.evaluate(UNITS.drop("asked"), **asked | own)
        .table.filter(estimator="recommended", level="district")
        .row(0, named=True)
        for own in ({}, {"plan": plan})
    )
    assert best["relative_rmse"] < 0.5 * even["relative_rmse"] and best["robust_coverage"] > 0.9
    for column, real in (("expected_cv", best), ("current_cv", even)):
        assert 0.67 < districts(plan)[column].mean() / real["relative_rmse"] < 1.5


def test_a_target_gets_the_smallest_sample_or_a_clear_answer():
    plan = planned(size=None, target_cv=0.02)
    assert 0.0195 < districts(plan)["expected_cv"].max() <= 0.02
    assert districts(planned(size=len(plan.sample) - 5))["expected_cv"].max() > 0.02
    silent = SAMPLE.with_columns(pl.when(pl.int_range(pl.len()) % 4 > 0).then("sales"))
    run = sae.estimate(DIRECTORY, silent, register=REGISTER, **BEST)
    assert (
        districts(planned(previous=run))["expected_cv"].mean()
        > 1.5 * districts(planned())["expected_cv"].mean()
    )
    with pytest.raises(
        sae.InputError, match=r"(?s)cannot be reached.*keeps a CV of.*takes a sample of \d"
    ):
        planned(previous=run, size=None, target_cv=0.005)


def test_rotation_renews_its_share_and_the_longest_serving_go_first():
    plans = [planned(after=planned())]
    for year in range(2, 6):
        births = DIRECTORY.head(10 * year).with_columns(id="new" + pl.col("id"))
        directory = pl.concat([DIRECTORY[10 * year :], births])
        plans.append(planned(directory, after=plans[-1], rotation=0.25, seed=year))
    assert np.mean([each.summary["renewed"] for each in plans[1:]]) == pytest.approx(0.25, abs=0.04)
    before, after = (each.units.filter(pl.col("probability") < 0.5) for each in plans[-2:])
    served = (
        before.filter("selected")
        .join(after, on="id")
        .group_by("selected_right")
        .agg(pl.mean("served"))
    )
    stay = dict(served.rows())
    assert stay[False] > stay[True] + 1
    assert planned(after=plans[0], seed=9).summary["renewed"] < 0.03


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"size": 20}, "Give \\d+ or more"),
        ({"target_cv": 0.1}, "not both"),
        ({"rotation": 0.2}, "--after"),
        ({"include": "nobody"}, "the directory lacks"),
        ({"include": "0001", "rest": "0001"}, "Keep each in one"),
        ({"priorities": "regio=2"}, "Did you mean 'region'"),
        ({"variables": "sale"}, "Did you mean 'sales'"),
        ({"after": "."}, "not a plan's folder"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(settings, words):
    with pytest.raises(sae.InputError, match=words):
        planned(**settings)


@pytest.mark.slow
def test_the_field_list_becomes_next_year_s_sample(cli, tmp_path):
    DIRECTORY.write_csv("directory.csv")
    this_years_run().save("run")
    asked = ["plan", "--directory=directory.csv", "--previous=run", "--size=400"]
    assert "The sample has 400" in cli(*asked, "--out=plan").out
    assert (tmp_path / "plan" / "plan.html").read_text("utf-8").count("<img") == 2
    form = pl.read_csv("plan/sample.csv", infer_schema=False)
    assert pl.read_excel("plan/sample.xlsx", drop_empty_cols=False)["id"].equals(form["id"])
    filled = form.update(UNITS.select("id", pl.col("sales").cast(str)), on="id")
    filled.write_csv("plan/sample.csv")
    for preset in ("published", "recommended"):
        run = sae.estimate(DIRECTORY, "plan/sample.csv", previous="run", preset=preset)
        assert run.variables == ["sales"] and sae.audit(run).passed
        assert run.estimates["total"][-1] == pytest.approx(UNITS["sales"].sum(), rel=0.06)
    assert cli(*asked, "--after=plan", "--rotation=0.3", "--out=next").status == 0
    UNITS["id",].write_parquet("plan/units.parquet")
    assert "does not match its hash" in cli(*asked, "--after=plan", "--out=other").err


def test_a_stored_plan_keeps_opening():
    folder = SMALL_CASE.with_name("plans") / "format-1"
    plan = opened_plan(folder)
    assert json.loads((folder / "plan.json").read_text())["format"] == 1 and len(plan.sample) == 60
    assert sae.plan(SMALL_CASE / "directory.csv", size=60, after=folder).units.equals(
        plan.units.with_columns(pl.col("served") * 2)
    )


def test_the_field_list_keeps_the_questions_that_were_not_planned_for():
    sample = this_years_run().inputs.sample.select("id", "sales", costs=pl.col("sales") / 2 + 1)
    district = DIRECTORY["district"][0]
    rested = DIRECTORY.filter(district=district)["id"].to_list()
    run = sae.estimate(DIRECTORY, sample)
    plan = sae.plan(DIRECTORY, size=400, previous=run, variables="costs", rest=rested)
    assert plan.summary["questions"] == ["sales", "costs"]
    assert district in plan.notes.filter(kind="district_rested")["message"].item()


FEW = DIRECTORY.head(80)


def assert_finite(plan):
    assert not re.search(r"\b(nan|inf)\b", str(plan))
    for table in (plan.sample, plan.units, plan.expected, plan.curve):
        assert all(column.is_finite().all() for column in table.select(pl.col(pl.Float64)))


def test_every_size_up_to_a_census_and_beyond_gives_a_plan():
    for size in (*range(40, 81, 4), 79, 140):
        plan = sae.plan(FEW, size=size)
        assert_finite(plan)
        assert len(plan.sample) == min(size, 80) and plan.units["probability"].max() == 1
    assert (plan.expected["expected_cv"] == 0).all() and "census" in plan.notes["kind"]


def test_a_variable_of_zeros_has_no_cv_and_leaves_the_others_figure(tmp_path):
    sample = SAMPLE.join(FEW, on="id", how="semi")
    alone, both = (
        sae.plan(FEW, own, size=30) for own in (sample, sample.with_columns(subsidies=0.0))
    )
    assert_finite(both)
    gain = [re.search(r"should\sbe\sabout\s(\d+)%", str(plan))[1] for plan in (alone, both)]
    assert gain[0] == gain[1] and "none for subsidies" in " ".join(str(both).split())
    assert both.curve.filter(variable="subsidies")["mean_cv"].is_null().all()
    both.save(tmp_path / "plan")
    assert "nan%" not in (tmp_path / "plan" / "plan.html").read_text("utf-8")


def test_a_plan_after_a_census_has_no_error_to_compare_with():
    plan = sae.plan(FEW, UNITS.head(80)["id", "sales"], size=30)
    assert_finite(plan)
    assert "have no error under this year's design" in " ".join(str(plan).split())


def test_a_target_of_one_or_more_is_never_advised():
    gains = pl.col("sales") - pl.col("sales").mean().over("district")
    sample = UNITS.head(80).select("id", "sales", profit=gains + 0.01)
    asked = {"target_cv": 0.5, "rest": FEW.sort("employment")["id"].head(3).to_list()}
    with pytest.raises(sae.InputError) as refusal:
        sae.plan(FEW, sample, **asked)
    remedy = refusal.value.faults[0].remedy
    assert remedy == "Give --size instead. Or plan only for sales, with --variable."
    assert districts(sae.plan(FEW, sample, variables="sales", **asked))["expected_cv"].max() <= 0.5


@pytest.mark.parametrize(
    "settings, words",
    [
        ({"include": "50", "rest": "0050"}, "has ids of include too"),
        ({"rest": FEW["id"].to_list()}, "leaves nobody to ask"),
        ({"priorities": {"region": float("inf")}}, "priorities region"),
        ({"priorities": {"region": 1e308}}, "priorities region"),
        ({"include": FEW["id"].to_list(), "take_all_from": 1e6}, "80 or more. Or include fewer.$"),
    ],
)
def test_wishes_that_leave_no_plan_are_refused(settings, words):
    with pytest.raises(sae.InputError, match=words):
        sae.plan(FEW, size=30, **settings)


def test_two_spellings_of_a_rested_id_are_one_unit():
    plan = sae.plan(FEW, size=30, rest=["50", "0050"])
    assert plan.units.filter(probability=0)["id"].to_list() == ["0050"]


def test_the_manual_s_recipe_for_r_gives_the_total_and_its_true_error():
    folder, manual = SMALL_CASE.with_name("direct"), SMALL_CASE.parents[1] / "docs" / "r-and-sas.md"
    (recipe,) = re.findall("(?s)```r\n(library.*?)```", manual.read_text("utf-8"))
    assert recipe in (folder / "planned.R").read_text()
    total, error = pl.read_csv(folder / "planned_expected.csv").row(0)
    units = pl.read_csv(folder / "planned_input.csv", schema_overrides={"nace": pl.String})

    directory = units.select("id", "nace", "province", "district", "employment", stratum="district")
    sample = units.filter("selected").select("id", "value_added", weight=1 / pl.col("probability"))
    ours = sae.estimate(directory, sample).weighted.row(-1, named=True)
    assert ours["weighted_sum"] == pytest.approx(total, rel=1e-9)
    assert ours["weighted_rmse"] == pytest.approx(error, rel=0.03)

    rng, (chance, y) = np.random.default_rng(0), units["probability", "value_added"].to_numpy().T
    groupings = [
        codes.rank("dense").cast(int).to_numpy() - 1
        for codes in (units["nace"].str.head(2), units["district"])
    ]
    draws = (drawn(chance, rng.random(len(y)), groupings, rng.random(2)) for _ in range(400))
    true_error = np.std([y[selected] @ (1 / chance[selected]) for selected in draws])
    assert error == pytest.approx(true_error, rel=0.2)
