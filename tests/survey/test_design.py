"""Unequal weights, silent and closed units, and cut-offs: against the truth, and invariants."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.models.credibility import constants
from industrial_sae.review.direct import DirectEstimator
from tests.surveys import SMALL_CASE, skewed_population, with_truth

pytestmark = pytest.mark.usefixtures("no_influential_units")

SMALL = pl.col("employment") < 20
COVERED = pl.col("true").is_between("lower", "upper")
OFFICE = SMALL_CASE.parents[2] / "shared" / "cases" / "office"
DIRECTORY = ["id", "nace", "province", "district", "employment"]


def population(seed):
    """With last year's sales, and four strata by those."""
    units = skewed_population(seed, 3000, spread=0.9)
    units = units.with_columns(
        last=pl.col("sales") * np.random.default_rng(seed + 99).lognormal(0, 0.3, 3000)
    )
    limits = np.quantile(units.filter(SMALL)["last"], [0.5, 0.85, 0.97])
    return units.with_columns(
        stratum=np.where(units["employment"] < 20, np.digitize(units["last"], limits), 4)
    )


def drawn(units, seed=0, fractions=(0.08, 0.2, 0.5, 1, 1), silence=0.0):
    rng = np.random.default_rng(seed)
    units = units.with_columns(number=rng.random(len(units)), luck=rng.random(len(units)))
    taken = (
        pl.len()
        * pl.col("stratum").replace_strict(
            dict(enumerate(map(float, fractions))), return_dtype=float
        )
    ).round()
    units = units.with_columns(weight=(pl.len() / taken).over("stratum"))
    rows = units.filter((pl.col("number").rank() <= taken).over("stratum"))
    return rows.select("id", "weight", pl.when(~SMALL | (pl.col("luck") >= silence)).then("sales"))


def recommended(units, sample, *columns, **settings):
    return sae.estimate(
        units.select(*DIRECTORY, *columns), sample, **{"preset": "recommended"} | settings
    )


def predicted(run):
    return run.cells["predicted"].to_numpy()


def by_turnover(units, seed):
    return units, drawn(units, seed)


def silent_small_firms(units, seed):
    return units, drawn(units, seed, silence=pl.when(stratum=0).then(0.5).otherwise(0.1))


def stale(units, seed):
    closed = SMALL & pl.Series(np.random.default_rng(seed + 7).random(len(units)) < 0.15)
    units = units.with_columns(pl.col("sales") * ~closed)
    return units, drawn(units, seed).with_columns(
        pl.col("sales").replace(0, None), closed=pl.col("sales") == 0
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", [by_turnover, silent_small_firms, stale])
def test_predictions_are_unbiased_and_intervals_hold(design):
    def rows(seed):
        units, sample = design(population(seed), seed)
        return with_truth(recommended(units, sample), units, activity="all")

    totals = pl.concat(map(rows, range(20)))
    region = totals.filter(area="all").select(pl.col("total", "true") - pl.col("observed")).sum()
    assert region["total"][0] == pytest.approx(region["true"][0], rel=0.03)
    assert totals.group_by("area_level").agg(held=COVERED.mean())["held"].min() >= 0.9


UNITS = population(1)
SAMPLE = drawn(UNITS)


def test_without_its_weights_the_same_sample_is_far_off_and_the_covariate_shows_it():
    run = recommended(UNITS, SAMPLE.drop("weight"))
    row = with_truth(run, UNITS, activity="all", area="all").row(0, named=True)
    assert row["lower"] > row["true"] and run.weighted.is_empty()
    assert run.notes.filter(kind="design_assumed")["severity"].item() == "info"
    for fractions, warnings in (((0.08, 0.2, 0.5, 1, 1), 1), ((0.25, 0.25, 0.25, 0.25, 1), 0)):
        sample = drawn(UNITS, 0, fractions).drop("weight")
        notes = sae.check(UNITS.drop("stratum"), sample, covariates="last").notes
        assert len(notes.filter(kind="sample_unlike", severity="warning")) == warnings


def test_strata_in_the_directory_give_the_weights():
    by_weights = recommended(UNITS, SAMPLE)
    sample = SAMPLE.drop("weight").join(UNITS.select("id", "stratum"), on="id")
    by_strata = recommended(UNITS, sample, "stratum")
    assert by_strata.variables == ["sales"]
    for name in ("total", "upper"):
        assert by_strata.estimates[name].to_numpy() == pytest.approx(
            by_weights.estimates[name].to_numpy()
        )
    assert "column_skipped" in recommended(UNITS, sample).notes.filter(severity="warning")["kind"]


@pytest.mark.parametrize("has_weights", [True, False])
def test_a_unit_taken_with_certainty_speaks_only_for_itself(has_weights):
    giants = UNITS.filter(stratum=3)["id"].implode()
    higher = SAMPLE.with_columns(
        pl.col("sales") * pl.when(pl.col("id").is_in(giants)).then(50).otherwise(1)
    )
    runs = [
        recommended(UNITS, sample if has_weights else sample.drop("weight"), "stratum")
        for sample in (SAMPLE, higher)
    ]
    assert np.array_equal(*map(predicted, runs))


def test_a_silent_unit_taken_with_certainty_is_predicted_from_its_like():
    certain, total = UNITS.filter(stratum=3), 0
    for third in range(3):  # each is silent once, so that no third's luck decides
        silent = certain.gather_every(3, third)
        answers = pl.when(~pl.col("id").is_in(silent["id"].implode())).then("sales")
        run = recommended(UNITS, SAMPLE.with_columns(answers))
        total += run.unit_values().join(silent, on="id", how="semi")["sales"].sum()
    assert total == pytest.approx(certain["sales"].sum(), rel=0.2)
    shown = run.explain(silent["nace"][0])
    amounts = shown.steps.select(
        (pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")).sum()
    ).item()
    assert amounts == pytest.approx(run.cells.filter(subclass=silent["nace"][0])["predicted"].sum())
    assert "taken with certainty" in str(shown)


@pytest.mark.slow
def test_weights_that_say_nothing_cost_next_to_nothing():
    errors = np.zeros(2)
    for seed in range(12):
        units = skewed_population(seed, 3000)
        noise = np.random.default_rng(seed).integers(0, 3, len(units))
        units = units.with_columns(stratum=np.where(units["employment"] < 20, noise, 4))
        sample = drawn(units, seed, (0.05, 0.2, 0.5, 1, 1))
        for at, rows in enumerate((sample, sample.drop("weight"))):
            totals = with_truth(recommended(units, rows), units, area_level="district")
            errors[at] += ((totals["total"] - totals["true"]) ** 2).sum()
    assert np.sqrt(errors[0] / errors[1]) < 1.03


@pytest.mark.parametrize("blank_rows", ["adjusted too", "blank", "zero"])
def test_weights_adjusted_for_non_response_give_about_the_same(blank_rows):
    as_drawn = silent_small_firms(UNITS, 0)[1]
    answered = pl.col("sales").is_not_null()
    adjusted = pl.col("weight") / answered.mean().over("weight", "is_small")
    if blank_rows != "adjusted too":
        adjusted = pl.when(answered).then(adjusted).otherwise(0 if blank_rows == "zero" else None)
    sample = (
        as_drawn.join(UNITS.select("id", is_small=SMALL), on="id")
        .with_columns(weight=adjusted)
        .drop("is_small")
    )
    first, second = (recommended(UNITS, rows) for rows in (as_drawn, sample))
    assert predicted(second).sum() == pytest.approx(predicted(first).sum(), rel=0.03)
    assert second.weighted["weighted_sum"][-1] == pytest.approx(
        first.weighted["weighted_sum"][-1], rel=0.01
    )
    assert (
        "adjusted for that already"
        in second.notes.filter(kind="small_non_response")["message"].item()
    )


def test_the_weighted_sum_is_the_stratified_estimator_with_its_textbook_variance():
    run = recommended(UNITS, SAMPLE, "stratum")
    strata = (
        SAMPLE.join(UNITS.select("id", "stratum"), on="id")
        .group_by("stratum")
        .agg(
            total=(pl.col("weight") * pl.col("sales")).sum(),
            variance=pl.sum("weight") ** 2
            * (1 - 1 / pl.first("weight"))
            * pl.var("sales")
            / pl.len(),
        )
    )
    row = run.weighted.filter(area_level="region").row(0, named=True)
    assert row["weighted_sum"] == pytest.approx(strata["total"].sum())
    assert row["weighted_rmse"] ** 2 == pytest.approx(strata["variance"].sum())
    assert row["total"] == run.estimates.filter(activity="all", area="all")["total"].item()
    assert run.notes.filter(severity="warning").is_empty()


@pytest.mark.parametrize("design", [by_turnover, stale])
def test_the_published_preset_warns_where_the_design_biases_it_and_its_interval_holds(design):
    units, sample = design(UNITS, 0)
    run = recommended(units, sample, "stratum", preset="published", calibration="none")
    assert run.notes.filter(kind="design_bias", severity="warning")["relative"].item() > 0.1
    assert "weighted_sum_differs" in run.notes["kind"]
    assert with_truth(run, units, activity="all").select(COVERED.mean()).item() >= 0.9
    even = recommended(UNITS, drawn(UNITS, 0, (0.25, 0.25, 0.25, 0.25, 1)), preset="published")
    assert not {"design_bias", "weighted_sum_differs"} & set(even.notes["kind"])


@pytest.mark.parametrize(
    ("left_out", "words"),
    [
        (pl.col("employment") < 5, "with employment under 5"),
        (pl.col("nace").str.starts_with("12"), "in division 12"),
        (pl.col("district") == "13", "in district 13"),
        (pl.col("last") < pl.col("last").quantile(0.4), "the weights do not account for"),
    ],
)
def test_a_part_with_no_chance_is_named_sized_and_widens_the_interval(left_out, words, monkeypatch):
    units = UNITS.with_columns(stratum=pl.when(~SMALL).then(4).when(left_out).then(0).otherwise(1))
    sample = drawn(units, 0, (0, 0.3, 0, 0, 1))
    run = recommended(units, sample)
    note = run.notes.filter(severity="warning", kind="no_chance").row(0, named=True)
    assert words in note["message"] and f"{note['relative']:.1%}" in note["message"]
    if "weights" not in words:
        part = run.unit_values().join(units.filter(stratum=0), on="id", how="semi")
        assert note["value"] == pytest.approx(part["sales"].sum())
    assert "weights" not in run.notes["kind"]
    monkeypatch.setattr(constants, "EXTRAPOLATION", 0.0)
    assert (
        run.estimates["robust_rmse"][-1] > recommended(units, sample).estimates["robust_rmse"][-1]
    )


def test_chances_given_as_weights_are_not_taken_for_certainty():
    even = drawn(UNITS, 0, (0.25, 0.25, 0.25, 0.25, 1))
    run = recommended(UNITS, even.with_columns(weight=1 / pl.col("weight")))
    assert np.array_equal(predicted(run), predicted(recommended(UNITS, even.drop("weight"))))
    assert {"weights", "design_assumed"} <= set(run.notes["kind"])


def test_the_fit_converges_or_says_that_it_did_not(monkeypatch):
    usual = recommended(UNITS, SAMPLE)
    monkeypatch.setattr(constants, "TOLERANCE", 1e-10)
    closer = recommended(UNITS, SAMPLE)
    assert "not_converged" not in pl.concat([usual.notes, closer.notes])["kind"]
    assert predicted(usual) == pytest.approx(predicted(closer), rel=2e-3)
    monkeypatch.setattr(constants, "MOST_ROUNDS", 2)
    assert (
        recommended(UNITS, SAMPLE).notes.filter(kind="not_converged")["severity"].item()
        == "warning"
    )


@pytest.mark.slow
def test_the_report_allows_for_non_response(tmp_path):
    run = recommended(UNITS, drawn(UNITS, 0, silence=0.4))
    assert DirectEstimator(run).districts(run.variables[0])["total"].sum() == pytest.approx(
        run.weighted["weighted_sum"][-1]
    )
    assert "direct estimates disagree" not in sae.report(run, tmp_path / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.skipif(not OFFICE.exists(), reason="the samples of real data are not in the project")
@pytest.mark.parametrize(
    ("case", "covariates", "truth"),
    [("weights-ignored", [], 4161e6), ("one-firm-drives-model", ["vat"], 4136e6)],
)
def test_samples_of_real_data(case, covariates, truth):
    files = [OFFICE / case / f"{name}.csv" for name in ("directory", "sample")]
    register = OFFICE / case / "register.csv" if covariates else None
    run = sae.estimate(
        *files, register=register, covariates=covariates, preset="recommended", take_all_from=50
    )
    row = run.estimates.filter(variable="turnover", activity="all", area="all").row(0, named=True)
    assert row["lower"] < truth < row["upper"] and row["total"] == pytest.approx(truth, rel=0.01)


def test_a_blank_column_of_strata_is_no_design():
    units, sample = UNITS.with_columns(stratum=pl.lit(None, pl.String)), SAMPLE.drop("weight")
    run = recommended(units, sample, "stratum")
    assert "design_assumed" in run.notes["kind"]
    assert np.array_equal(predicted(run), predicted(recommended(units, sample)))
