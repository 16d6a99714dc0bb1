"""The recommended preset and the intervals, against simulations and invariants."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.models.credibility.strata import pareto_tail
from tests.surveys import (
    VARIABLES,
    assert_same_table,
    random_survey,
    sample_of,
    skewed_population,
    with_truth,
)

pytestmark = pytest.mark.usefixtures("no_influential_units")

BOUNDS = ["total", "robust_rmse", "lower", "upper"]
COVERED = pl.col("true").is_between(pl.col("lower") - 1e-6, pl.col("upper") + 1e-6)


def recommended(*survey, **settings):
    return sae.estimate(*survey, preset="recommended", **settings)


def test_a_pareto_tail_is_recovered():
    ratio = np.random.default_rng(1).random(400_000) ** -0.4
    tail = pareto_tail(ratio - 1, np.ones(len(ratio)), len(ratio), 1.0)
    assert tail.tail_index == pytest.approx(0.4, rel=0.1)
    mean_excess = tail.share * tail.scale * tail.tail_index / (1 - tail.tail_index)
    assert mean_excess == pytest.approx(np.maximum(ratio - tail.scale, 0).mean(), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "response"), [(0.3, 1), (1.1, 1), (0.6, 0.7)])
def test_it_is_unbiased_and_its_intervals_hold_at_every_level(spread, response):
    populations = [skewed_population(seed, 2500, spread) for seed in range(30)]
    rows = pl.concat(
        with_truth(recommended(units, sample_of(units, response=response)), units)
        for units in populations
    )
    for _, level in rows.group_by("activity_level", "area_level"):
        assert level.select(COVERED.mean()).item() >= 0.9
        squares = ((level["total"] - level["true"]) ** 2).sum()
        assert 0.7 < np.sqrt((level["robust_rmse"] ** 2).sum() / squares) < 1.6
    region = rows.filter(activity="all", area="all")
    assert (region["total"] / region["true"]).mean() == pytest.approx(1, abs=0.015)


@pytest.mark.slow
def test_outliers_are_put_back_in_the_divisions_that_have_them():
    def rows(seed):
        units = skewed_population(seed, spread=0)
        spread = np.where(units["nace"] < "16", 0.2, 1.3)
        noise = np.random.default_rng(seed + 100).lognormal(-(spread**2) / 2, spread)
        units = units.with_columns(pl.col("sales") * noise)
        run = recommended(units, sample_of(units))
        return with_truth(run, units, activity_level="division", area="all")

    found = pl.concat(map(rows, range(15))).group_by(calm=pl.col("activity") < "16")
    found = found.agg(ratio=pl.col("total").sum() / pl.col("true").sum(), held=COVERED.mean())
    assert found["ratio"].to_list() == pytest.approx([1, 1], abs=0.03)
    assert found["held"].min() >= 0.9


def test_a_mostly_zero_variable_leaves_room_for_one_more_value_and_warns():
    units = skewed_population(5, spread=0.1, large=0).with_columns(employment=10)
    units = units.with_columns(sales=100.0 * (pl.int_range(pl.len()) % 100 == 0))
    run = recommended(units, sample_of(units))
    rows = run.estimates.filter(activity_level="division", area_level="district")
    assert (rows["upper"] - rows["observed"]).median() > 100
    assert run.notes.filter(kind="mostly_zero")["severity"].item() == "warning"


def test_skewed_values_get_an_interval_that_reaches_further_up():
    units = skewed_population(1, spread=1.2)
    rows = recommended(units, sample_of(units)).estimates.filter(activity="all")
    assert (rows["upper"] - rows["total"] > 1.2 * (rows["total"] - rows["lower"])).all()


@pytest.mark.parametrize("preset", ["published", "recommended"])
def test_one_sampled_giant_leaves_the_other_sectors_alone(preset):
    units = skewed_population(2)
    sample = sample_of(units)
    unit = units.filter(pl.col("employment") < 20).join(sample, on="id", how="semi")["id"].min()
    giant = pl.col("id") == unit
    keyed = sample.with_columns(pl.col("sales") * pl.when(giant).then(1000).otherwise(1))
    others = pl.col("activity") != units.filter(giant)["nace"][0][:2]
    plain, wide = (
        sae.estimate(units, each, preset=preset).estimates.filter(others, activity_level="division")
        for each in (sample, keyed)
    )
    for size in (pl.col("upper") - pl.col("lower"), pl.col("robust_rmse")):
        assert wide.select(size.sum()).item() < 1.1 * plain.select(size.sum()).item()
    assert wide["total"].to_numpy() == pytest.approx(plain["total"].to_numpy(), rel=0.05)
    named = recommended(units, keyed).notes.filter(kind="suspect_answer", severity="warning")
    assert named["id"].to_list() == [unit]


def test_a_whole_subclass_of_high_values_is_no_outlier():
    high = pl.when(nace="1011").then(30).otherwise(1)
    units = skewed_population(3, spread=0.3).with_columns(pl.col("sales") * high)
    units = units.filter((pl.col("nace") != "1011") | (pl.col("employment") < 20))
    row = recommended(units, sample_of(units)).estimates.filter(activity="1011", area="all")
    assert row["total"][0] == pytest.approx(units.filter(nace="1011")["sales"].sum(), rel=0.15)


def test_large_units_show_a_district_s_level_where_few_small_ones_do():
    units = skewed_population(4, large=0.3, spread=0.4)
    units = units.with_columns(pl.col("sales") * pl.when(district="10").then(2).otherwise(1))
    sample = sample_of(units).join(
        units.filter(pl.col("employment") < 20, district="10"), on="id", how="anti"
    )
    row = with_truth(recommended(units, sample), units, activity="all", area="10").row(
        0, named=True
    )
    assert row["total"] - row["observed"] == pytest.approx(row["true"] - row["observed"], rel=0.25)


@pytest.mark.mostly_slow(quick_one_in=7)
@pytest.mark.parametrize("estimator", ["standard", "ratio", "pooled", "robust"])
@pytest.mark.parametrize("seed", range(3))
def test_an_interval_holds_its_total_and_stops_at_what_was_observed(estimator, seed):
    directory, sample, controls, _ = random_survey(seed, controls="division")
    sample = sample.with_columns(costs=-pl.col("investment"))
    rows = sae.estimate(directory, sample, controls, estimator=estimator).estimates
    assert rows.select(pl.col("total").is_between("lower", "upper").all()).item()
    gains, costs = rows.filter(variable="investment"), rows.filter(variable="costs")
    assert gains.select((pl.col("lower") >= pl.min_horizontal("observed", "total")).all()).item()
    assert costs.select((pl.col("upper") <= pl.max_horizontal("observed", "total")).all()).item()
    assert (
        rows.filter(variable="profit")["lower"] < rows.filter(variable="profit")["observed"]
    ).any()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-9, 1e9, -1])
def test_nothing_depends_on_the_unit_or_the_sign(scale):
    directory, sample, *_ = random_survey(1)
    plain = recommended(directory, sample).estimates
    scaled = recommended(directory, sample.with_columns(pl.col(VARIABLES) * scale)).estimates
    names = ["total", "lower", "upper"] if scale > 0 else ["total", "upper", "lower"]
    assert scaled[names].to_numpy() / scale == pytest.approx(
        plain["total", "lower", "upper"].to_numpy(), 1e-7, 1e-7
    )


def test_nothing_depends_on_the_unit_of_employment_or_the_rows_order():
    directory, sample, *_ = random_survey(1)
    plain = recommended(directory, sample).estimates
    hours = directory.with_columns(pl.col("employment") * 1700)
    scaled = recommended(hours, sample, take_all_from=20 * 1700, zero_employment=1700)
    assert_same_table(scaled.estimates, plain, "estimates", BOUNDS)
    assert recommended(directory.reverse(), sample.reverse()).estimates.equals(plain)


def test_the_preset_is_stored_as_what_it_stood_for_and_a_named_setting_wins(tmp_path):
    survey = random_survey(1)
    run = recommended(*survey)
    run.save(tmp_path / "run")
    stored = sae.load(tmp_path / "run").settings
    assert (stored.preset, stored.estimator, stored.calibration) == (
        "recommended",
        "robust",
        "relative",
    )
    assert run.calibration.is_empty() and run.estimates["total"].equals(
        run.estimates["model_total"]
    )
    named = recommended(*survey, estimator="standard", calibration="ratio")
    assert named.estimates.equals(sae.estimate(*survey).estimates)
    assert len(named.notes.filter(kind="preset_overruled")) == 2


@pytest.mark.mostly_slow
@pytest.mark.parametrize("prediction", ["predictive", "projective"])
@pytest.mark.parametrize("variable", VARIABLES)
def test_the_explained_steps_give_each_cell_s_prediction(variable, prediction):
    directory, sample, *_ = random_survey(5)
    absent = directory.filter(pl.col("employment") >= 20, nace="25110").head(2)
    run = recommended(directory, sample.join(absent, on="id", how="anti"), prediction=prediction)
    shown = run.explain("25110", variable)
    assert set(shown.steps["stratum"]) == {"small", "large"}
    amount = pl.when(part="gains").then(1).otherwise(-1) * pl.col("x") * pl.col("s")
    amounts = shown.steps.group_by("district").agg(
        amount=(amount * pl.col("rate") * pl.col("u")).sum()
    )
    cells = run.cells.filter(variable=variable, subclass="25110").join(amounts, on="district")
    assert cells["amount"].to_list() == pytest.approx(cells["predicted"].to_list())
    assert "Large units: the robust model" in str(shown)


@pytest.mark.mostly_slow(quick_one_in=21)
@pytest.mark.parametrize("seed", range(40))
def test_degenerate_surveys_give_finite_figures_that_pass_the_audit(seed):
    rng = np.random.default_rng(seed)
    units = skewed_population(seed, int(rng.choice([14, 40, 200])), large=rng.choice([0, 0.3]))
    x, noise = pl.col("employment"), pl.Series(rng.normal(size=len(units)))
    shapes = [
        0.0 * x,
        3.0 * x,
        0.0 * x + 7,
        -pl.col("sales"),
        noise * x,
        (noise > 1.3) * pl.col("sales"),
    ]
    shapes += [(x >= 20) * pl.col("sales"), (x < 20) * pl.col("sales"), (8 * noise).exp()]
    y, tax = (shapes[at] for at in rng.integers(len(shapes), size=2))
    units = units.with_columns(
        y=y, tax=tax, employment=x * (rng.random(len(units)) > rng.choice([0, 0.4]))
    )
    sample = sample_of(units, "y", seed=seed, fraction=0.6, response=rng.choice([0, 0.7, 1]))
    for preset in ("published", "recommended"):
        run = sae.estimate(units, sample, preset=preset, covariates="tax")
        assert np.isfinite(run.estimates[BOUNDS].to_numpy()).all() and sae.audit(run).passed
        assert "Totals" in str(run.explain(run.fits["subclass"][0]))
