"""Answers for whole enterprises: their shares, the error of sharing, and every command."""

from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import industrial_sae as sae
from industrial_sae.survey.assigned import Shares

PLANTS = Path(__file__).parents[3] / "shared" / "data" / "us_power_plants.csv"
AMOUNTS = ["value_added", "wages", "surplus"]
IDENTITY = "value_added = wages + surplus"
RATES = {"10110": 30, "10710": 20, "25110": 45, "25620": 60, "28110": 90}


@cache
def population(seed=3, firms=500):
    """Synthetic establishments, of which two fifths are in enterprises of two to four."""
    rng = np.random.default_rng(seed)
    sizes = np.where(rng.random(firms) < 0.2, rng.integers(2, 5, firms), 1)
    firm = np.repeat(np.arange(firms), sizes)
    count, district = len(firm), rng.integers(0, 8, len(firm))
    nace, employment = rng.choice(list(RATES), count), np.ceil(rng.lognormal(2, 1.1, count))
    usual = employment * [RATES[code] for code in nace]
    wages = (0.6 * usual * rng.gamma(30, 1 / 30, count)).round()
    surplus = (usual * (rng.gamma(4, 0.6 / 4, count) - 0.2)).round()
    return pl.DataFrame(
        {
            "id": [f"U{at:04}" for at in range(count)],
            "enterprise": [f"E{at}" for at in firm],
            "nace": nace,
            "province": [f"P{at // 4}" for at in district],
            "district": [f"D{at}" for at in district],
            "employment": employment,
            "value_added": (wages + surplus).clip(0),
            "wages": wages,
        }
    ).with_columns(surplus=pl.col("value_added") - pl.col("wages"))


def directory(units=None):
    return (population() if units is None else units).drop(AMOUNTS)


def answers(units=None, names=AMOUNTS, step=1):
    """Every large enterprise's totals, and those of one small one in ``step``."""
    rows = (population() if units is None else units).group_by("enterprise", maintain_order=True)
    rows = rows.agg(pl.sum(*names), is_large=pl.sum("employment") >= 20)
    rows = rows.filter(pl.col("is_large") | (pl.int_range(pl.len()) % step == 0))
    return rows.with_columns(weight=pl.when("is_large").then(1.0).otherwise(step)).drop("is_large")


@cache
def sampled_run(preset="recommended", **settings):
    return sae.estimate(
        directory(), answers(step=3), preset=preset, identities=IDENTITY, **settings
    )


def by_enterprise(run, names=AMOUNTS):
    values = run.unit_values().join(run.inputs.directory.select("id", "enterprise"), on="id")
    return values.group_by("enterprise").agg(pl.sum(*names))


def assert_adds_up(run, given, names=AMOUNTS):
    both = given.join(by_enterprise(run, names), on="enterprise")
    for name in names:
        np.testing.assert_allclose(both[name + "_right"], both[name], rtol=1e-11, atol=1e-8)


def test_shares_add_up_and_obey_the_identity():
    run = sampled_run()
    assert_adds_up(run, answers(step=3))
    values = run.unit_values()
    np.testing.assert_allclose(
        values["value_added"], values["wages"] + values["surplus"], atol=1e-6
    )
    assert values["value_added"].min() >= 0 > values["surplus"].min()
    assert sae.audit(run).passed


@pytest.mark.parametrize(
    "preset", ["recommended", pytest.param("published", marks=pytest.mark.slow)]
)
def test_only_totals_that_cut_an_enterprise_have_its_error(preset):
    run = sae.estimate(directory(), answers(names=["value_added"]), preset=preset)
    rows = run.estimates.filter(activity_level="all")
    region, districts = rows.row(-1, named=True), rows.filter(area_level="district")
    assert region["total"] == pytest.approx(population()["value_added"].sum(), rel=1e-12)
    assert region["robust_rmse"] == region["rmse"] == 0 and region["lower"] == pytest.approx(
        region["upper"]
    )
    assert (districts["robust_rmse"] > 0).all() and (districts["rmse"] > 0).all()
    singles = population().filter(pl.col("enterprise").is_unique())
    assert (region["sampled"], region["observed"]) == (len(singles), singles["value_added"].sum())
    groups = directory().select("id", owner=pl.col("enterprise").str.tail(1))
    assert sae.tabulate(run, "owner", groups)["robust_rmse"].max() == 0
    again = sae.tabulate(run, "zone", directory().select("id", zone="district"))
    np.testing.assert_allclose(again["robust_rmse"], districts["robust_rmse"], rtol=0.02)


def test_the_variance_of_sharing_is_that_of_a_dense_calculation():
    rng = np.random.default_rng(5)
    firm, subclass, district = np.repeat([0, 1, 2], [2, 4, 3]), *rng.integers(0, 3, (2, 9))
    size, outside = rng.uniform(1, 9, 9), np.array([0, 0.25, 0])[firm]
    part = size / np.bincount(firm, size)[firm] * (1 - outside)
    deviation, of_rate, of_area = rng.uniform(0.1, 1, (3, 9))
    shares = Shares(
        np.arange(9), firm, size, size, part, part, outside, deviation, of_rate, of_area
    )
    row_of = np.stack([district, np.full(9, 3)])
    variances, _ = shares.errors(row_of, 4, subclass, district)
    for row in range(4):
        holds = (row_of == row).any(axis=0)
        p = np.bincount(firm, part * holds)
        weight = holds - p[firm]  # of each establishment's error in the row's
        beyond = p[1] * deviation[firm == 1].sum() / 3
        expected = [
            (np.bincount(district, weight * of_area) ** 2).sum(),
            (np.bincount(subclass, weight * of_rate) ** 2).sum(),
            ((weight * deviation) ** 2).sum() + beyond**2,
        ]
        np.testing.assert_allclose(variances[:, row], expected, atol=1e-12)


@pytest.mark.slow
def test_intervals_cover_and_the_model_beats_size():
    inside, misses = [], np.zeros(2)
    for seed in range(25):
        units = population(seed)
        truth = units.group_by(area="district").agg(true=pl.sum("value_added"))
        for at, key in enumerate([None, "employment"]):
            given = answers(units, ["value_added"], step=1 + 2 * (seed % 2))
            run = sae.estimate(directory(units), given, preset="recommended", share_by=key)
            rows = run.estimates.filter(activity_level="all").join(truth, on="area")
            misses[at] += (rows["total"] - rows["true"]).abs().sum()
            inside += rows["true"].is_between(rows["lower"], rows["upper"]).to_list()
    assert np.mean(inside) >= 0.92 and misses[0] < 0.8 * misses[1]


def test_the_fit_learns_from_the_answers_but_not_from_the_key():
    given, several = (
        answers(names=["value_added"], step=3),
        directory().filter(pl.col("enterprise").is_duplicated()),
    )
    plain, keyed = (
        sae.estimate(directory(), given, preset="recommended", share_by=key)
        for key in (None, "employment")
    )
    np.testing.assert_allclose(plain.cells["predicted"], keyed.cells["predicted"])
    is_whole = pl.col("enterprise").is_in(several["enterprise"].implode())
    higher = given.with_columns(pl.col("value_added") * (1 + is_whole))
    assert (
        sae.estimate(directory(), higher, preset="recommended").cells["predicted"].sum()
        > 1.05 * plain.cells["predicted"].sum()
    )


def test_the_weighted_sum_and_its_error_are_the_enterprises():
    given = answers(names=["value_added"], step=3)
    row = sae.estimate(directory(), given, preset="recommended").weighted.row(-1, named=True)
    z = given.filter(pl.col("weight") > 1)["value_added"].to_numpy() * 3
    assert row["weighted_sum"] == pytest.approx((given["value_added"] * given["weight"]).sum())
    assert row["weighted_rmse"] ** 2 == pytest.approx(len(z) * (1 - 1 / 3) * z.var(ddof=1))


def test_wages_by_plant_share_the_value_added_and_the_identity_gives_the_rest():
    rows = pl.concat(
        [
            population().select("id", "enterprise", "wages"),
            answers(names=["value_added"]).drop("weight"),
        ],
        how="diagonal",
    )
    run = sae.estimate(
        directory(),
        rows.with_columns(surplus=pl.lit(None, pl.Float64)),
        variables=AMOUNTS,
        identities=IDENTITY,
        share_by={"value_added": "wages"},
        preset="recommended",
    )
    assert_adds_up(run, answers())
    values = run.unit_values().join(population(), on="id", suffix="_true")
    np.testing.assert_allclose(values["wages"], values["wages_true"])
    np.testing.assert_allclose(
        values["value_added"], values["wages"] + values["surplus"], atol=1e-6
    )
    assert run.estimates.filter(variable="wages")["robust_rmse"].max() == 0
    alone = sae.estimate(
        directory(), rows, share_by="value_added=wages", variables="value_added", calibration="none"
    )
    by_key = (
        pl.col("wages")
        / pl.sum("wages").over("enterprise")
        * pl.sum("value_added").over("enterprise")
    )
    np.testing.assert_allclose(
        alone.unit_values()["value_added"], population().select(by_key).to_series()
    )


def first_with(count):
    return population().filter(pl.len().over("enterprise") == count).head(count)


def test_one_plant_s_figure_and_the_total_give_the_other():
    pair = first_with(2)
    rows = pl.concat([answers(names=["wages"]), pair.head(1).select("id", "wages")], how="diagonal")
    run = sae.estimate(directory(), rows, preset="recommended")
    assert run.unit_values().join(pair, on="id")["wages"].to_list() == pair["wages"].to_list()
    assert run.estimates["sampled"][-1] == population()["enterprise"].is_unique().sum() + 2


def test_plants_outside_the_directory_take_their_part_away():
    plants = first_with(3)
    whole = pl.when(enterprise=plants["enterprise"][0]).then(4 * plants["employment"].sum())
    run = sae.estimate(
        directory(),
        answers().with_columns(enterprise_employment=whole),
        identities=IDENTITY,
        preset="recommended",
    )
    assert run.variables == AMOUNTS
    kept = run.unit_values().join(plants.select("id"), on="id")
    np.testing.assert_allclose(
        kept.select(AMOUNTS).sum(), plants.select(AMOUNTS).sum() / 4, rtol=0.02
    )
    assert (
        run.estimates.filter(activity_level="all", area_level="region")["robust_rmse"] > 0
    ).all()


def test_a_count_is_never_read_off_a_share():
    run = sae.estimate(directory(), answers(), counts="losses=surplus < 0", preset="recommended")
    row = run.estimates.row(-1, named=True)
    assert row["sampled"] == population()["enterprise"].is_unique().sum() and row["robust_rmse"] > 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda rows: rows.with_columns(pl.col("enterprise").replace("E7", "E7777")),
            "row 8.*E7777",
        ),
        (lambda rows: pl.concat([rows, rows.head(1)]), "is repeated"),
        (
            lambda rows: rows.with_columns(pl.col("wages") + 9 * (pl.col("enterprise") == "E7")),
            r"breaks[\s\S]*row 8 \(enterprise E7\)",
        ),
        (
            lambda rows: pl.concat([rows, first_with(2).select("id", wages=1.0)], how="diagonal"),
            "another wages than its establishments",
        ),
        (lambda rows: rows.with_columns(weight=None), "column 'weight'.*blank"),
    ],
)
def test_faulty_rows_are_refused_with_their_place(change, words):
    with pytest.raises(sae.InputError, match=words):
        sae.estimate(directory(), change(answers()), identities=IDENTITY)


def test_an_unknown_key_is_refused():
    with pytest.raises(sae.InputError, match="Did you mean 'wages'"):
        sae.estimate(directory(), answers(), share_by="value_added=wage")


def test_a_total_beside_blank_siblings_gets_a_warning():
    is_first, total = (
        pl.col("id") == pl.min("id").over("enterprise"),
        pl.sum("wages").over("enterprise"),
    )
    on_head, on_its_own = (
        population().select("id", wages=pl.when(is_first).then(value))
        for value in (total, pl.col("wages"))
    )
    note = sae.check(directory(), on_head).notes.filter(kind="head_office_answer")
    assert "has the 'enterprise' and no 'id'" in note["message"].item()
    assert "head_office_answer" not in sae.check(directory(), on_its_own).notes["kind"]


def assert_same(first, second):
    assert_frame_equal(first.estimates, second.estimates, rel_tol=1e-9, abs_tol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["recommended", "published"])
def test_corrections_give_the_run_of_the_corrected_data(preset, tmp_path):
    sampled_run(preset).save(tmp_path / "run")
    run, given, plants = sae.load(tmp_path / "run"), answers(step=3), first_with(4)
    settings = {"preset": preset, "identities": IDENTITY}
    is_it = pl.col("enterprise") == plants["enterprise"][0]
    doubled = given.with_columns(pl.col(AMOUNTS) * (1 + is_it))
    corrected = run.recompute(sample=doubled.filter(is_it).drop("weight"))
    assert_same(corrected, sae.estimate(directory(), doubled, **settings))
    assert plants["enterprise"][0] in corrected.notes.filter(kind="corrected")["message"][0]
    own = plants.head(1).select("id", *AMOUNTS)
    assert_same(
        run.recompute(sample=own),
        sae.estimate(directory(), pl.concat([given, own], how="diagonal"), **settings),
    )
    closed = run.recompute(directory=plants.head(1).select("id", status=pl.lit("closed")))
    assert_same(
        closed, sae.estimate(directory().filter(pl.col("id") != plants["id"][0]), given, **settings)
    )
    late = answers().join(given, on="enterprise", how="anti").with_columns(weight=3.0).head(20)
    assert_same(
        run.recompute(sample=late), sae.estimate(directory(), pl.concat([given, late]), **settings)
    )
    assert sae.audit(corrected).passed and sae.audit(closed).passed


@pytest.mark.slow
def test_a_call_is_about_the_enterprise_s_answer_and_corrects_it():
    given, owner = answers(names=["wages"], step=3), first_with(4)["enterprise"][0]
    slipped = given.with_columns(
        pl.col("wages") * pl.when(enterprise=owner).then(1000).otherwise(1)
    )
    run = sae.estimate(directory(), slipped, preset="recommended")
    calls = sae.screen(run).table
    call, true = calls.row(0, named=True), given.filter(enterprise=owner)["wages"].item()
    assert (call["enterprise"], call["answer"]) == (owner, 1000 * true)
    assert call["suggested"] == pytest.approx(true) and len(calls.filter(enterprise=owner)) == 1
    mended = run.recompute(sample=calls.head(1).select("id", "variable", "answer", corrected=true))
    assert_same(mended, sae.estimate(directory(), given, preset="recommended"))
    assert owner not in sae.screen(mended).table["enterprise"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "recommended", "survey_estimator": "assisted"},
        {"preset": "recommended", "exact_controls": True},
        {"preset": "published"},
        {"estimator": "pooled", "prediction": "projective", "calibration": "unobserved"},
    ],
)
def test_every_command_takes_such_a_run(settings, tmp_path):
    units = population().with_columns(pl.col("wages").alias("tax") * 0.9)
    listed, given = (
        directory(units),
        answers(step=3).with_columns(imputed_wages=pl.int_range(pl.len()) % 9 == 0),
    )
    controls = None
    if "exact_controls" in settings:
        controls = units.group_by("province", sector=pl.col("nace").str.head(2)).agg(
            pl.sum(*AMOUNTS)
        )
    settings = settings | {
        "identities": IDENTITY,
        "covariates": "tax",
        "ratios": "share=wages / value_added",
    }
    first = sae.estimate(listed, given, controls, period=2020, **settings)
    sae.estimate(listed, given, controls, period=2021, previous=first, **settings).save(
        tmp_path / "run"
    )
    run = sae.load(tmp_path / "run")
    assert sae.audit(run).passed
    explained = run.explain(area="D1")
    parts = explained.subclasses.select(
        pl.sum_horizontal("observed", "shared", "imputed", "predicted", "calibration", "balancing")
    )
    np.testing.assert_allclose(parts.to_series(), explained.subclasses["total"])
    assert "shared" in str(explained) and "kept" in str(run.explain("25110"))
    assert sae.compare(first, run).table.height and sae.report(run, tmp_path / "report.html")
    quality = sae.publish(run, tmp_path / "public", earlier=first).quality
    assert 0.3 < quality.filter(indicator="sharing_rate", area="all")["value"][0] < 0.7
    sae.publish(run, tmp_path / "noisy", protection="noise", key=tmp_path / "office.key")
    plan = sae.plan(listed, previous=run, size=350)
    field_list, missed = plan.sample, {}
    for owner, chance in plan.units.join(listed, "id")["enterprise", "probability"].rows():
        missed[owner] = missed.get(owner, 1.0) * (1 - chance)
    expected = [1 / (1 - missed[owner]) for owner in field_list["enterprise"]]
    np.testing.assert_allclose(field_list["enterprise_weight"], expected)
    assert (field_list["enterprise_weight"] < field_list["weight"] - 0.1).any()


@pytest.mark.slow
@pytest.mark.skipif(not PLANTS.exists(), reason="the real registers are not here")
def test_power_plants():
    units = pl.read_csv(PLANTS, schema_overrides={"nace": pl.String})
    units = units.with_columns(pl.col("district").str.to_uppercase())
    run = sae.estimate(units.drop("output"), units.group_by("enterprise").agg(pl.sum("output")))
    truth = units.group_by(area="district").agg(pl.sum("output"))
    rows = run.estimates.filter(activity_level="all", area_level="district").join(truth, on="area")
    assert (rows["total"] - rows["output"]).abs().sum() <= 0.18 * rows["output"].sum()
    cut = rows.filter(pl.col("robust_rmse") > 0)
    assert cut["output"].is_between(cut["lower"], cut["upper"]).mean() >= 0.9
