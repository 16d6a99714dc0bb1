"""A run that predicts from the previous one."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae

pytestmark = pytest.mark.usefixtures("no_influential_units")

NAMES = ["value_added", "pre_tax_result"]
FIRST = sae.synthetic_survey(2000, subclasses=40, sampled=700)
SECOND = FIRST.next_year()


def run_of(survey, sample=None, directory=None, **settings):
    sample, directory = (
        survey.sample if sample is None else sample,
        survey.directory if directory is None else directory,
    )
    return sae.estimate(
        directory, sample, **{"preset": "recommended", "variables": NAMES} | settings
    )


@cache
def earlier_run():
    return run_of(FIRST, period=2003)


LEFT = (
    FIRST.sample.filter(closed=0, atypical=0)
    .drop_nulls()
    .join(SECOND.sample, on="id", how="anti")
    .join(SECOND.directory.filter(pl.col("employment").is_between(3, 15)), on="id", how="semi")
    .sort("id")
)


def errors(run, survey, ids=None):
    both = run.unit_values().join(survey.population, on="id")
    both = both if ids is None else both.filter(pl.col("id").is_in(ids.implode()))
    return (both["value_added"] - both["value_added_right"]).abs().sum()


def value_of(run, unit):
    return run.unit_values().filter(id=unit)["value_added"].item()


def times(sample, unit, factor):
    return sample.with_columns(pl.col(NAMES) * pl.when(id=unit).then(factor).otherwise(1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"preset": "published", "calibration": "unobserved"}, {"register": SECOND.register}],
)
def test_it_predicts_those_that_answered_before_better(settings):
    large = SECOND.directory.filter(pl.col("employment") >= 20)["id"].gather_every(4)
    sample = SECOND.sample.filter(~pl.col("id").is_in(large.implode()))
    earlier = run_of(FIRST, register=FIRST.register) if "register" in settings else earlier_run()
    alone, linked = (run_of(SECOND, sample, previous=each, **settings) for each in (None, earlier))
    gain = 1.02 if "register" in settings else 0.75
    for ids in (large, LEFT["id"]):
        assert errors(linked, SECOND, ids) < gain * errors(alone, SECOND, ids)
    region = linked.estimates.filter(activity_level="all", area_level="region")
    assert linked.unit_values().select(NAMES).sum().row(0) == pytest.approx(
        region["total"].to_list()
    )
    table = sae.tabulate(linked, "size_class").filter(variable="value_added")
    assert (table["robust_rmse"] < 0.1 * table["estimate"]).all() and sae.audit(linked).passed


def test_an_unrelated_past_gets_no_weight():
    rate = (pl.col("value_added") / pl.col("employment").clip(1)).shuffle(1) * pl.col(
        "employment"
    ).clip(1)
    sample = FIRST.sample.join(FIRST.directory, on="id").with_columns(value_added=rate)
    run = run_of(SECOND, previous=run_of(FIRST, sample))
    assert run.links.filter(variable="value_added")["answer_weight"].max() < 0.15


@pytest.mark.slow
def test_the_earlier_unit_of_money_does_not_matter():
    plain = run_of(SECOND, previous=earlier_run())
    scaled = run_of(SECOND, previous=run_of(FIRST, FIRST.sample.with_columns(pl.col(NAMES) * 1000)))
    assert scaled.estimates["total"].to_list() == pytest.approx(
        plain.estimates["total"].to_list(), rel=1e-4, abs=0.01
    )
    assert "previous_unit" in scaled.notes["kind"] and "previous_unit" not in plain.notes["kind"]


@pytest.mark.slow
def test_an_atypical_answer_is_not_carried_and_an_unmarked_one_is_named():
    unit = LEFT["id"][0]
    high = times(FIRST.sample, unit, 200)
    marked = high.with_columns(atypical=pl.col("atypical") + (pl.col("id") == unit))
    carried, dropped = (run_of(SECOND, previous=run_of(FIRST, each)) for each in (high, marked))
    assert value_of(dropped, unit) < 3 * LEFT["value_added"][0] < value_of(carried, unit) / 20
    assert (
        unit in carried.notes.filter(kind="previous_outlier")["id"]
        and unit in dropped.notes.filter(kind="previous_atypical")["id"]
    )


def test_births_and_movers_are_predicted_as_without_it():
    never = SECOND.directory.filter(
        ~pl.col("id").is_in(pl.concat([FIRST.sample["id"], SECOND.sample["id"]]).implode())
    )
    born, (mover, stayer) = never["id"][-1], never["id"].head(2)
    other = SECOND.directory.filter(pl.col("nace") != never["nace"][0])["nace"][0]
    directory = SECOND.directory.with_columns(
        nace=pl.when(id=mover).then(pl.lit(other)).otherwise("nace")
    )
    alone, linked = (
        run_of(SECOND, None, directory, previous=each) for each in (None, earlier_run())
    )
    for unit in (born, mover):
        assert value_of(linked, unit) == pytest.approx(value_of(alone, unit), rel=1e-9)
    assert value_of(linked, stayer) != pytest.approx(value_of(alone, stayer), rel=1e-4)


@pytest.mark.slow
def test_new_codes_for_the_same_groups_change_nothing():
    renamed = SECOND.directory.with_columns(pl.col("district") + " county")
    plain, new = (
        run_of(SECOND, None, each, previous=earlier_run()).unit_values() for each in (None, renamed)
    )
    assert new["value_added"].sum() == pytest.approx(plain["value_added"].sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1000, 0.001])
def test_an_answer_out_by_a_thousand_is_pointed_out(factor):
    unit = SECOND.sample.join(
        FIRST.sample.drop_nulls().filter(closed=0, atypical=0), on="id", how="semi"
    )["id"][0]
    sample = times(SECOND.sample, unit, factor)
    for notes in (
        run_of(SECOND, sample, previous=earlier_run()).notes,
        sae.check(SECOND.directory, sample, variables=NAMES, previous=earlier_run()).notes,
    ):
        assert notes.filter(kind="implausible_change", variable="value_added")["id"].to_list() == [
            unit
        ]


@pytest.mark.slow
def test_an_old_error_dies_away():
    district = FIRST.directory["district"].mode().min()
    high = FIRST.directory.filter(pl.col("employment") < 20, district=district)["id"]
    wrong = FIRST.sample.with_columns(pl.col(NAMES) * (1 + pl.col("id").is_in(high.implode())))
    survey, runs, gaps = (
        FIRST,
        [run_of(FIRST, each, variables=NAMES[0]) for each in (None, wrong)],
        [],
    )
    for _ in range(6):
        a, b = (
            run.estimates.filter(activity_level="all", area=district)["total"].item()
            for run in runs
        )
        gaps.append(abs(b / a - 1))
        survey = survey.next_year()
        runs = [run_of(survey, previous=each, variables=NAMES[0]) for each in runs]
    assert gaps[1] < 0.6 * gaps[0] and gaps[-1] < 0.1 * gaps[0]


@pytest.mark.slow
def test_a_stored_run_needs_the_earlier_folder_no_more(cli):
    earlier_run().save("2003")
    for name in ("directory", "sample"):
        getattr(SECOND, name).write_csv(f"{name}.csv")
    Path("survey.toml").write_text(
        f'directory = "directory.csv"\nsample = "sample.csv"\n'
        f'previous = "2003"\nvariables = {NAMES}'
    )
    assert cli("run", "survey.toml", "--preset", "recommended", "--out", "2004").status == 0
    shutil.rmtree("2003")
    row = SECOND.sample.head(1).with_columns(pl.col("value_added") * 2)
    code = SECOND.directory.filter(id=row["id"][0])["nace"].item()
    again = sae.load("2004").recompute(code, sample=row)
    assert again.estimates.equals(
        run_of(SECOND, pl.concat([row, SECOND.sample.tail(-1)]), previous=earlier_run()).estimates
    )
    assert cli("audit", "2004").status == 0 and cli("report", "2004").status == 0
    assert "answer_weight" in cli("explain", "2004", "--subclass", code).out


def test_a_run_that_shares_nothing_is_refused():
    with pytest.raises(sae.InputError, match="none of this run's variables"):
        run_of(SECOND, previous=earlier_run(), variables="net_sales")
    other = [each.with_columns(id="X" + pl.col("id")) for each in (SECOND.sample, SECOND.directory)]
    with pytest.raises(sae.InputError, match="none of this sample's ids"):
        run_of(SECOND, *other, previous=earlier_run())


@pytest.mark.slow
def test_evaluate_takes_it():
    alone, linked = (
        sae.evaluate(
            SECOND.population, previous=each, draws=6, variables="value_added"
        ).table.filter(estimator="recommended", level="district")
        for each in (None, earlier_run())
    )
    assert linked["relative_rmse"].item() < alone["relative_rmse"].item()


def test_the_interval_reaches_past_a_carried_slip():
    unit = LEFT.sort("value_added")["id"][-1]
    run = run_of(SECOND, previous=run_of(FIRST, times(FIRST.sample, unit, 300)))
    row = run.estimates.filter(
        variable="value_added", activity_level="all", area_level="region"
    ).row(0, named=True)
    assert row["total"] - row["lower"] > 0.8 * value_of(run, unit) > 0.01 * row["total"]


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(3))
def test_rare_one_offs_are_not_carried(seed):
    rng = np.random.default_rng(seed)
    first, second = (
        each.sample.with_columns(
            pl.col("value_added") * pl.Series(rng.random(len(each.sample)) < 0.04)
        )
        for each in (FIRST, SECOND)
    )
    earlier = run_of(FIRST, first)
    run = run_of(SECOND, second, previous=earlier)
    assert run.links.filter(variable="value_added")["answer_weight"].max() < 0.3
    change = sae.compare(earlier, run_of(SECOND, second)).table.filter(variable="value_added")[
        "change_robust_rmse"
    ][0]
    assert (
        change
        > earlier.estimates.filter(variable="value_added", activity="all", area="all")[
            "robust_rmse"
        ].item()
    )


def test_a_census_has_nothing_to_carry():
    run = run_of(
        SECOND, SECOND.population.select("id", *NAMES), preset="published", previous=earlier_run()
    )
    assert (run.cells["carried"] == 0).all()
