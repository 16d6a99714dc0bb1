"""Covariates: what they gain, what untidy ones cost, and every command with them."""

import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.runs.fitted import RunEstablishments
from tests.surveys import (
    assert_same_table,
    district_error,
    sample_of,
    skewed_population,
    with_truth,
)

pytestmark = pytest.mark.usefixtures("no_influential_units")

PRESETS = ["published", "recommended"]
RNG = np.random.default_rng(1)
UNITS = skewed_population(1, spread=0.9)
UNITS = UNITS.with_columns(
    profit=pl.col("sales") * RNG.normal(0.05, 0.1, len(UNITS)),
    exports=pl.col("sales") * (RNG.random(len(UNITS)) < 0.15),
)
UNITS = UNITS.with_columns(
    (pl.col(name) * RNG.lognormal(0, 0.15, len(UNITS))).alias(f"tax_{name}")
    for name in ("sales", "profit", "exports")
)
SAMPLE = sample_of(UNITS)
UNSAMPLED = UNITS.join(SAMPLE, on="id", how="anti", maintain_order="left")["id"]


def with_tax(units=UNITS, sample=SAMPLE, preset="recommended", **settings):
    return sae.estimate(units, sample, preset=preset, **{"covariates": "tax_sales"} | settings)


def times(ids, factor, *names):
    scale = pl.when(pl.col("id").is_in(list(ids))).then(factor).otherwise(1)
    return UNITS.with_columns(pl.col(names) * scale)


@pytest.mark.parametrize("variable", ["sales", "profit", "exports"])
def test_they_serve_variables_with_losses_and_with_zeros(variable):
    sample = sample_of(UNITS, variable)
    errors = [
        district_error(with_tax(sample=sample, covariates=names), UNITS, variable)
        for names in ([], [f"tax_{variable}"])
    ]
    assert errors[1] < 0.35 * errors[0]


@pytest.mark.parametrize("preset", PRESETS)
def test_they_serve_large_non_respondents(preset):
    sample = sample_of(UNITS, fraction=1, response=0.6)
    plain, better = (
        with_tax(sample=sample, preset=preset, covariates=c) for c in ([], "tax_sales")
    )
    assert district_error(better, UNITS) < 0.35 * district_error(plain, UNITS)
    assert better.estimates["employment"].equals(plain.estimates["employment"])
    assert better.cells["large_units"].equals(plain.cells["large_units"])


def test_under_the_published_method_the_measure_takes_employment_s_place():
    run = with_tax(preset="published", take_all_from=1e9)
    coefficient = dict(run.size_measures["term", "coefficient"].rows())
    typical = 4 * run.inputs.covariates["tax_sales:per_employee"] * UNITS["employment"]
    excess = (UNITS["tax_sales"] - typical).clip(0)
    measure = coefficient["employment"] * UNITS["employment"] + coefficient["establishment"]
    measure += coefficient["value"] * (UNITS["tax_sales"] - excess) + coefficient["excess"] * excess
    same = sae.estimate(UNITS.with_columns(employment=measure), SAMPLE, take_all_from=1e9)
    assert_same_table(run.estimates, same.estimates, "estimates", ["total", "rmse"])


@pytest.mark.parametrize("preset", PRESETS)
def test_noise_is_not_used(preset):
    noise = UNITS.with_columns(pl.col("tax_sales").shuffle(1))
    run = with_tax(noise, preset=preset)
    assert run.estimates.equals(with_tax(preset=preset, covariates=[]).estimates)
    assert "tax_sales" in run.notes.filter(kind="covariate_unused")["message"].item()


def test_the_currency_unit_does_not_matter():
    scaled = with_tax(UNITS.with_columns(pl.col("tax_sales") * 15_646.6))
    assert_same_table(scaled.estimates, with_tax().estimates, "estimates", ["total", "upper"], 1e-6)


@pytest.mark.parametrize("preset", PRESETS)
def test_an_untidy_covariate_still_gains(preset):
    chance = np.random.default_rng(2).random(len(UNITS))
    limits = [chance < share for share in (0.1, 0.13, 0.14, 0.143, 0.146)]
    factor = pl.Series(np.select(limits, [np.nan, 0, -1, 1000, 0.001], 1))
    run = with_tax(UNITS.with_columns((pl.col("tax_sales") * factor).fill_nan(None)), preset=preset)
    assert district_error(run, UNITS) < 0.7 * district_error(
        with_tax(preset=preset, covariates=[]), UNITS
    )
    doubted = run.notes.filter(kind="covariate_doubted").drop_nulls("rank")["id"]
    slips = UNITS.filter(factor == 1000)["id"]
    assert set(doubted) <= set(slips) and len(doubted) >= 0.8 * len(slips)
    assert (run.cells["predicted"] >= 0).all() or preset == "published"


def with_shared_zeros(share):
    kept = np.random.default_rng(3).random(len(UNITS)) >= share
    return UNITS.with_columns(pl.col("sales", "tax_sales") * pl.Series(kept))


@pytest.mark.parametrize("share", [0.7, 0.9])
def test_zeros_that_it_shares_with_the_variable_narrow_the_interval(share):
    units = with_shared_zeros(share)
    plain, better = (with_tax(units, sample_of(units), covariates=c) for c in ([], "tax_sales"))
    wide, narrow = (with_truth(run, units, activity="all", area="all") for run in (plain, better))
    assert narrow["lower"][0] < narrow["true"][0] < narrow["upper"][0]
    assert (narrow["upper"] - narrow["lower"])[0] < 0.6 * (wide["upper"] - wide["lower"])[0]
    assert better.notes.filter(kind="suspect_answer", severity="warning").is_empty()


def test_subclass_ratios_get_a_floor_under_many_zeros():
    units = with_shared_zeros(0.3)
    plain, run = (
        with_tax(units, sample_of(units), "published", covariates=c) for c in ([], "tax_sales")
    )
    floor = run.size_measures.filter(term="floor")["coefficient"].item()
    assert floor == pytest.approx(0.3**2, rel=0.25)
    assert run.notes.filter(kind="covariate_floored")["value"].item() == floor
    assert district_error(run, units) < 0.5 * district_error(plain, units)
    assert "floor" in str(run.explain("1011")) and sae.audit(run).passed


@pytest.mark.parametrize(
    "settings", [{"preset": "published"}, {"estimator": "pooled"}, {"calibration": "ratio"}]
)
def test_subclass_ratios_go_without_a_covariate_that_is_mostly_zero(settings):
    units = with_shared_zeros(0.8)
    plain, run = (
        with_tax(units, sample_of(units), covariates=c, **settings) for c in ([], "tax_sales")
    )
    assert run.estimates.equals(plain.estimates)
    assert (
        "tax_sales"
        in run.notes.filter(kind="covariate_unused", severity="warning")["message"].item()
    )


def test_evaluate_gives_the_preset_the_covariate_that_the_others_go_without():
    units = with_shared_zeros(0.8)
    plain, better = (
        sae.evaluate(units, draws=2, variables="sales", covariates=c).table.filter(level="district")
        for c in ([], "tax_sales")
    )
    assert better.filter(estimator="standard").equals(plain.filter(estimator="standard"))
    assert better["relative_rmse"][-1] < 0.5 * plain["relative_rmse"][-1]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("factor", [0, 0.01])
def test_a_large_non_respondent_s_very_low_value_counts_as_blank(preset, factor):
    unit = UNITS.sort("employment", "id").row(-1, named=True)
    sample = sample_of(UNITS, fraction=1).filter(pl.col("id") != unit["id"])
    runs = [
        with_tax(times([unit["id"]], each, "tax_sales"), sample, preset)
        for each in (factor, None, 1)
    ]
    low, blank, known = (run.estimates.filter(activity="all", area="all") for run in runs)
    predicted, expected = ((rows["total"] - rows["observed"])[0] for rows in (low, blank))
    assert predicted == pytest.approx(expected, rel=0.1)
    # Sales scatter about employment with a CV of 1.1, and about the covariate with one of 0.15.
    assert low["reference_rmse"][0] > 0.6 * (low["reference_total"] - low["observed"])[0]
    assert known["reference_rmse"][0] < 0.3 * unit["sales"]
    assert runs[0].notes.filter(kind="covariate_low", severity="warning")["id"].item() == unit["id"]


def test_a_few_zeros_in_small_units_count_as_blanks():
    run = with_tax(times(UNSAMPLED[:30], 0, "tax_sales"))
    coefficient = dict(run.size_measures["term", "coefficient"].rows())
    assert coefficient["zero"] == coefficient["blank"] > 0


def test_plain_slips_do_not_hide_a_lesser_one():
    units = skewed_population(1, 3000).with_columns(tax_sales="sales")
    rate = (units["sales"] / units["employment"]).to_numpy()
    slips = np.argsort(rate)[[3, 1500, 2000, 2200, 2500, 2800]]
    factor = pl.Series(np.where(np.isin(np.arange(3000), slips), 1000, 1))
    run = with_tax(units.with_columns(pl.col("tax_sales") * factor), sample_of(units))
    assert set(run.notes.filter(kind="covariate_doubted")["id"]) == set(units["id"][slips])


def test_an_unsampled_giant_is_predicted_and_named():
    giant = UNSAMPLED[0]
    own = UNITS.filter(id=giant).row(0, named=True)
    units = times([giant], 200 * 50 * own["employment"] / own["sales"], "sales", "tax_sales")
    run = with_tax(units)
    note = run.notes.filter(kind="giant").row(0, named=True)
    assert note["id"] == giant and "take-all" in note["message"]
    assert note["value"] == pytest.approx(units.filter(id=giant)["sales"][0], rel=0.2)
    row = with_truth(run, units, activity="all", area=note["area"]).row(0, named=True)
    assert row["lower"] < row["true"] < row["upper"]
    assert run.notes.filter(kind="covariate_doubted").is_empty()


def test_each_variable_has_its_own_and_the_others_are_untouched():
    sample = sample_of(UNITS, "sales", "profit", "exports")
    run = with_tax(sample=sample, covariates={"Sales": ["tax_sales"], "profit": "tax_profit"})
    assert run.estimates.equals(
        with_tax(sample=sample, covariates=["sales=tax_sales", "profit=tax_profit"]).estimates
    )
    assert run.estimates.filter(variable="sales").equals(with_tax().estimates)
    plain = with_tax(sample=sample, covariates=[])
    assert run.estimates.filter(variable="exports").equals(
        plain.estimates.filter(variable="exports")
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["standard", "pooled", "robust"])
def test_every_command_works_with_them(estimator, tmp_path):
    units = UNITS.head(900)
    sample = sample_of(units, "sales", "profit", response=0.8)
    settings = {"estimator": estimator, "covariates": ["tax_sales", "tax_profit"]}
    with_tax(units, sample, **settings).save(tmp_path / "run")
    run = sae.load(tmp_path / "run")
    assert sae.audit(tmp_path / "run").passed

    values = units.with_columns(value=RunEstablishments(run).model("profit").values())
    sums = values.group_by("nace", "district").agg(pl.col("value").sum()).sort("nace", "district")
    cells = run.cells.filter(variable="profit")
    assert sums["value"].to_list() == pytest.approx((cells["kept"] + cells["predicted"]).to_list())

    shown = run.explain("1011", "profit")
    terms = [f"{c}: {t}" if c else t for c, t in shown.size_measure["covariate", "term"].rows()]
    by_hand = shown.units[terms].to_numpy() @ shown.size_measure["coefficient"].to_numpy()
    assert by_hand == pytest.approx(shown.units["x"].to_numpy())
    left = shown.units.filter(stratum="small")["x"].sum()
    assert left == pytest.approx(cells.filter(subclass="1011")["small_employment"].sum())
    assert "tax_profit: value" in str(shown)

    unit = sample.join(units.filter(nace="1011"), on="id", how="semi")["id"][0]
    fixed = sample.with_columns(pl.col("sales") * pl.when(id=unit).then(3).otherwise(1))
    again = run.recompute("1011", sample=fixed.filter(id=unit))
    assert again.estimates.equals(with_tax(units, fixed, **settings).estimates)
    assert "Size measure" in sae.report(run, tmp_path / "report.html").read_text("utf-8")
    assert sae.publish(run, tmp_path / "tables").table["total"].count() > 100


def test_evaluate_scores_the_preset_and_never_predicts_a_variable_from_itself():
    units = UNITS.drop("profit", "exports", "tax_profit", "tax_exports")
    plain, better, itself = (
        sae.evaluate(units, draws=3, **settings).table.filter(
            estimator="recommended", level="district"
        )
        for settings in (
            {"variables": "sales"},
            {"covariates": "tax_sales"},
            {"variables": "sales", "covariates": "sales"},
        )
    )
    assert better["variable"].to_list() == ["sales"] and itself.equals(plain)
    for name in ("relative_rmse", "interval_score"):
        assert better[name][0] < 0.5 * plain[name][0]
