"""Counts, shares, and amounts that are mostly zero."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy.special import expit
from scipy.stats import binom

import industrial_sae as sae
from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.model import CredibilityModel
from industrial_sae.models.logistic.model import _ends

LME4 = Path(__file__).parents[2] / "fixtures" / "logistic" / "units.csv"
DIRECTORY = ["id", "nace", "province", "district", "employment"]
PRESETS = ("published", "recommended")
pytestmark = pytest.mark.usefixtures("no_influential_units")


def population(seed, size=1500, share=0.25):
    """Synthetic units whose chance of exporting goes with their turnover, activity and district."""
    rng = np.random.default_rng(seed)
    division, district = rng.integers(10, 16, size), rng.integers(0, 8, size)
    staff = np.ceil(rng.lognormal(1.2, 1.1, size))
    turnover = np.round(100 * staff * rng.lognormal(0, 0.6, size))
    odds = np.log(turnover) + rng.normal(0, 0.6, 16)[division] + rng.normal(0, 0.3, 8)[district]
    odds += np.log(share / (1 - share)) - odds.mean()
    exports = np.ceil(turnover * rng.beta(2, 2, size)) * (rng.random(size) < expit(odds))
    return pl.DataFrame(
        {
            "id": [f"u{at}" for at in range(size)],
            "nace": [f"{code}{rng.integers(1, 4)}0" for code in division],
            "province": [f"P{at % 2}" for at in district],
            "district": [f"D{at}" for at in district],
            "employment": staff,
            "tax": np.round(turnover * rng.lognormal(0, 0.2, size)),
            "turnover": turnover,
            "exports": exports,
        }
    )


def survey_of(units, seed=0, chance=None):
    if chance is None:
        chance = np.where(units["employment"] >= 20, 1, 0.25)
    drawn = np.random.default_rng(seed).random(len(units)) < chance
    sample = units.drop(*DIRECTORY[1:], "tax").with_columns(weight=1 / chance).filter(drawn)
    return units.select(*DIRECTORY, "tax"), sample


EXPORTERS = {"exporters": "exports > 0"}


def assert_possible(rows, total="total"):
    least, most = rows["observed"], rows["observed"] + rows["units"] - rows["sampled"]
    for name in (total, "lower", "upper"):
        assert ((rows[name] >= least - 1e-9) & (rows[name] <= most + 1e-9)).all(), name


@pytest.fixture(scope="module")
def lme4():
    units = pl.read_csv(LME4, schema_overrides={"id": pl.String, "nace": pl.String})
    sample = units.select("id", "exporter").drop_nulls()
    run = sae.estimate(
        units.select(*DIRECTORY, "tax"), sample, covariates=["tax"], preset="recommended"
    )
    return units.join(run.unit_values().rename({"exporter": "ours"}), on="id"), run


def test_the_chances_are_near_those_of_lme4(lme4):
    """Its model has no bends and fewer levels, so the two cannot be equal."""
    left = lme4[0].filter(pl.col("exporter").is_null())
    assert (left["ours"] - left["lme4"]).abs().mean() < 0.025
    districts = left.group_by("district").agg(pl.sum("ours", "lme4"))
    assert districts["ours"].to_numpy() == pytest.approx(districts["lme4"].to_numpy(), rel=0.05)


def test_the_chances_follow_from_the_table_of_factors_and_solve_the_mixed_model(lme4):
    units, run = lme4
    odds, is_seen = np.zeros(len(units)), units["exporter"].is_not_null().to_numpy()
    terms = dict(run.factors.filter(factor="term").select("level", "value").rows())
    level = terms.pop("is small, and was left to chance")
    scores = {}
    for name, coefficient in terms.items():
        values, prior = np.ones(len(units)), 2 * constants.VAGUE
        if name != "constant":
            inside, _, side = name.removeprefix("log(").partition(")")
            column, knot = inside.removeprefix("the size of ").split(" / ")
            size = units[column].to_numpy()
            values = np.log(size.clip(size[is_seen].min(), size[is_seen].max()) / float(knot))
            values = values.clip(0 if "above" in side else None, 0 if "below" in side else None)
            prior = constants.BEND if side else constants.VAGUE
        odds += coefficient * values
        scores[name] = values, coefficient / prior**2
    for factor, keys in (
        ("rate", {"nace": "activity"}),
        ("area", {"nace": "activity", "district": "area"}),
    ):
        effects = run.factors.filter(factor=factor, level="subclass").select("value", **keys)
        odds += units.join(effects, on=list(keys), maintain_order="left")["value"].to_numpy()
    assert units["ours"].to_numpy()[~is_seen] == pytest.approx(
        expit(odds + level)[~is_seen], abs=1e-6
    )
    # At the mode, each coefficient's score equals the pull of its prior. The weights are even.
    residual = (units["exporter"].to_numpy() - expit(odds))[is_seen]
    for name, (values, pull) in scores.items():
        assert residual @ values[is_seen] == pytest.approx(pull, abs=0.2), name


@pytest.mark.parametrize("units, chance", [(1, 0.01), (1, 0.5), (3, 0.9), (20, 0.3), (400, 0.02)])
def test_the_bounds_of_a_count_are_those_of_the_binomial_law(units, chance):
    mean = np.array([units * chance])
    lower, upper = _ends(mean, mean * (1 - chance), np.array([float(units)]))[:, 0]
    assert binom.cdf(upper, units, chance) - binom.cdf(np.ceil(lower) - 1, units, chance) >= 0.94
    assert (lower, upper) == pytest.approx(binom.ppf([0.025, 0.975], units, chance), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.03, 0.3, 0.7])
def test_counts_and_their_amounts_are_unbiased_and_covered_under_a_design_by_turnover(share):
    errors, covered = [], []
    for seed in range(12):
        units = population(seed, share=share)
        chance = np.where(units["employment"] >= 20, 1, (units["tax"] / 1500).clip(0.08, 1))
        run = sae.estimate(
            *survey_of(units, seed, chance),
            variables="exports",
            counts=EXPORTERS,
            preset="recommended",
        )
        true = units.group_by(area="district").agg(
            pl.sum("exports"), exporters=(pl.col("exports") > 0).sum()
        )
        rows = run.estimates.filter(activity_level="all").join(
            true.unpivot(index="area", value_name="true"), on=["variable", "area"]
        )
        covered += list(rows["true"].is_between(rows["lower"], rows["upper"]))
        region = run.estimates.filter(activity_level="all", area_level="region")
        errors.append(
            (region["total"].to_numpy() - true.drop("area").sum().row(0))
            / region["robust_rmse"].to_numpy()
        )
    assert np.mean(covered) >= 0.9
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / np.sqrt(len(errors))


@pytest.mark.mostly_slow(quick_one_in=5)
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("pull", [None, 0, 0.05, 0.9, 1])
def test_a_count_stays_within_what_was_seen_and_adds_up_whatever_its_controls(preset, pull):
    directory, sample = survey_of(population(1, 600))
    settings = {"counts": EXPORTERS, "preset": preset, "prediction": "projective"}
    run = sae.estimate(directory, sample, **settings)
    if pull is not None:
        rows = run.estimates.filter(
            variable="exporters", activity_level="division", area_level="province"
        )
        total = pl.col("observed") + pull * (pl.col("units") - pl.col("sampled"))
        controls = rows.select(sector="activity", province="area", exporters=total)
        run = sae.estimate(directory, sample, controls, **settings)
        met = run.estimates.join(rows, on=run.estimates.columns[:5], how="semi")["total"]
        assert met.to_numpy() == pytest.approx(controls["exporters"].to_numpy(), abs=1e-9)
    assert_possible(run.estimates.filter(variable="exporters"))
    assert sae.audit(run).passed
    values = run.unit_values().join(
        sample.select("id", "exports"), on="id", how="left", suffix="_seen"
    )
    assert values["exporters"].is_between(0, 1).all()
    seen = values.drop_nulls("exports_seen")
    assert (seen["exporters"] == (seen["exports_seen"] > 0)).all()
    by_size = sae.tabulate(run, "size_class", variables="exporters")
    assert (by_size["upper"] <= by_size["units"]).all()
    region = run.estimates.filter(variable="exporters", activity_level="all", area_level="region")
    assert by_size["estimate"].sum() == pytest.approx(region["total"].item())


def test_a_control_that_the_answers_rule_out_is_refused():
    directory, sample = survey_of(population(1, 600))
    controls = pl.DataFrame({"sector": ["10"], "province": ["P0"], "exporters": [900]})
    with pytest.raises(sae.InputError, match="sector 10 in P0: 900, and the answers allow"):
        sae.estimate(directory, sample, controls, counts=EXPORTERS)
    run = sae.estimate(directory, sample, counts=EXPORTERS)
    with pytest.raises(sae.InputError, match="contradicts the answers"):
        run.recompute(controls=controls)


def test_the_audit_fails_a_count_above_its_units():
    run = sae.estimate(*survey_of(population(1, 600)), counts=EXPORTERS)
    spoilt = run.estimates.with_columns(upper=pl.col("upper") + pl.col("units"))
    assert "count" in sae.audit(replace(run, estimates=spoilt)).failures["check"]


@pytest.mark.parametrize(
    "yes, no", [(1, 0), (True, False), ("Sí", "NO"), ("Y", "n"), ("TRUE", "false"), ("oui", "non")]
)
def test_the_recommended_preset_finds_a_yes_no_column_however_it_is_spelt(yes, no):
    directory, sample = survey_of(population(2, 400))
    sample = sample.with_columns(sample["exports"].clone().scatter(0, None))
    answer = pl.when(pl.col("exports") > 0).then(pl.lit(yes)).when(exports=0).then(pl.lit(no))
    run = sae.estimate(
        directory, sample.select("id", "weight", exporters=answer), preset="recommended"
    )
    declared = sae.estimate(directory, sample, variables="exports", counts=EXPORTERS)
    assert run.settings.counts == {"exporters": "exporters"}
    assert run.estimates.equals(declared.estimates.filter(variable="exporters"))


def test_the_default_preset_keeps_its_totals_and_says_how_to_declare_a_count():
    directory, sample = survey_of(population(2, 400))
    sample = sample.select("id", exporter=(pl.col("exports") > 0).cast(pl.Int64))
    run = sae.estimate(directory, sample)
    as_amount = sae.estimate(directory, sample.with_columns(pl.col("exporter") * 2))
    assert run.estimates["total"].to_numpy() == pytest.approx(
        as_amount.estimates["total"].to_numpy() / 2
    )
    assert '--count "exporter"' in run.notes.filter(kind="count_undeclared")["message"].item()
    renamed = sae.estimate(directory, sample, counts={"exporters": "exporter"})
    assert renamed.variables == ["exporters"]
    corrected = renamed.recompute(
        sample=sample.head(1).with_columns(exporter=1 - pl.col("exporter"))
    )
    assert (corrected.inputs.sample["exporters"] != renamed.inputs.sample["exporters"]).sum() == 1


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"counts": {"exports": "exports > 0"}}, "no name of its own"),
        ({"counts": {"units": "exports > 0"}}, "no name of its own"),
        ({"counts": {"n": "export > 0"}}, "'export' is not a variable"),
        ({"counts": {"n": "exporter"}}, "has no column 'exporter'"),
        ({"counts": {"n": "exports"}}, "is neither yes nor no"),
        ({"counts": ["exports >= 1"]}, "a name of its own"),
        ({"counts": EXPORTERS, "identities": ["exporters = exports"]}, "cannot hold a count"),
        ({"ratios": {"size": "employment / units"}}, "has no variable"),
    ],
)
def test_a_count_that_makes_no_sense_is_refused(settings, message):
    with pytest.raises(sae.InputError, match=message):
        sae.estimate(*survey_of(population(2, 200)), **settings)


@pytest.mark.parametrize("test, word", [("exports < 0", "yes"), ("exports >= 0", "no")])
def test_a_trait_that_nobody_shows_keeps_a_doubt_and_a_warning(test, word):
    run = sae.estimate(*survey_of(population(3, 400)), counts={"n": test})
    row = run.estimates.filter(variable="n", activity_level="all", area_level="region")
    assert 2 <= (row["upper"] - row["lower"]).item() < 60
    assert f"say {word}" in run.notes.filter(kind="few_values")["message"].item()


@pytest.mark.parametrize("preset", PRESETS)
def test_shares_lie_within_their_wholes(preset):
    ratios = {
        "of_all": "exporters / units",
        "of_exporters": "mainly / exporters",
        "odds": "exporters / mainly",
    }
    counts = EXPORTERS | {"mainly": "exports > 0.15 * turnover"}
    run = sae.estimate(*survey_of(population(4, 500)), counts=counts, ratios=ratios, preset=preset)
    values = run.unit_values()
    assert (values["mainly"] <= values["exporters"] + 1e-12).all()
    for rows in (run.ratios, sae.tabulate(run, ["size_class", "district"])):
        shares = rows.filter(pl.col("variable").is_in(["of_all", "of_exporters"])).drop_nulls(
            "estimate"
        )
        assert shares.select(
            pl.all_horizontal(
                pl.col("lower", "estimate", "upper").is_between(0, 1).fill_null(False)
            ).all()
        ).item()
        assert rows.filter(variable="odds")["estimate"].max() > 1
    region = run.estimates.filter(variable="exporters", activity_level="all", area_level="region")
    share = run.ratios.filter(variable="of_all", activity_level="all", area_level="region")
    assert share["estimate", "lower", "upper"].row(0) == pytest.approx(
        np.array(region["total", "lower", "upper"].row(0)) / 500
    )
    assert sae.audit(run).passed


@pytest.mark.parametrize("preset", PRESETS)
def test_a_rule_keeps_a_part_within_its_whole(preset):
    units = population(5, 600, 0.8).with_columns(
        exports=pl.col("turnover") * (pl.col("exports") > 0)
    )
    free, bound = (
        sae.estimate(*survey_of(units), preset=preset, rules=rules)
        for rules in ([], ["exports <= turnover"])
    )

    def excess(run):
        part, whole = (
            run.estimates.filter(variable=name)["total"] for name in ("exports", "turnover")
        )
        return (part - whole.clip(0)).max()

    assert excess(free) > 1 and excess(bound) < 1e-6
    assert bound.estimates.filter(variable="turnover").equals(
        free.estimates.filter(variable="turnover")
    )
    assert sae.audit(bound).passed
    values = bound.unit_values()
    region = bound.estimates.filter(variable="exports", activity_level="all", area_level="region")
    assert values["exports"].sum() == pytest.approx(region["total"].item())
    if preset == "recommended":  # under the published one, each variable's answers are scaled
        assert (values["exports"] <= values["turnover"] + 1e-6).all()


def test_last_year_s_answers_decide_the_chances_of_those_that_gave_them():
    units = population(6)
    first, second = (survey_of(units, seed) for seed in (1, 2))
    earlier = sae.estimate(*first, counts=EXPORTERS)
    run = sae.estimate(*second, counts=EXPORTERS, previous=earlier)
    left = first[1].join(second[1], on="id", how="anti").join(run.unit_values(), on="id")
    assert (left["exporters"] - (left["exports"] > 0).cast(pl.Float64)).abs().mean() < 0.1


def test_an_amount_that_is_mostly_zero_is_a_chance_times_an_amount():
    directory, sample = survey_of(population(7))
    run = sae.estimate(directory, sample, counts=EXPORTERS, preset="recommended", covariates="tax")
    assert set(run.factors.filter(part="log odds")["variable"]) == {"exports", "exporters"}
    steps = run.explain(run.fits["subclass"][0], "exports")
    amounts = (
        steps.steps.select(pl.col("x") * pl.col("s") * pl.col("rate") * pl.col("u")).sum().item()
    )
    assert amounts == pytest.approx(steps.areas["predicted"].sum())
    chances = steps.units.join(run.unit_values(), on="id")
    assert chances["chance"].to_numpy() == pytest.approx(chances["exporters"].to_numpy())


def test_an_unseen_tail_is_added_in_full_to_an_amount_in_one_part_or_in_two(monkeypatch):
    def upper():
        run = sae.estimate(*survey_of(population(7)), preset="recommended", calibration="none")
        assert set(run.factors.filter(part="log odds")["variable"]) == {"exports"}
        return run.estimates.filter(activity="all", area="all")["upper"].to_numpy()

    def with_a_longer_tail(*arguments):
        whole, spread = uncertainty(*arguments)
        return whole._replace(unseen=whole.unseen + 100), spread

    before, uncertainty = upper(), CredibilityModel.uncertainty
    monkeypatch.setattr(CredibilityModel, "uncertainty", with_a_longer_tail)
    assert upper() - before == pytest.approx([100, 100])


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_counts_work_with_every_command(cli, preset):
    units = population(8, 500).with_columns(innovates=pl.col("tax") % 3 == 0)
    settings = ["--count", "exporters=exports > 0", "--count", "innovates", "--preset", preset]
    settings += ["--ratio", "share=exporters / units", "--ratio", "mean=turnover / units"]
    settings += ["--rule", "exports <= turnover", "--covariate", "tax"]
    units.write_csv("population.csv")
    for year, more in ((2024, []), (2025, ["--previous", "2024"])):
        directory, sample = survey_of(units, year)
        directory.write_csv("directory.csv")
        sample.write_csv("sample.csv")
        inputs = ["--directory", "directory.csv", "--sample", "sample.csv", *settings, *more]
        assert cli("run", *inputs, "--period", year, "--out", year).status == 0
    unit = sample.filter(exports=0).head(1)
    unit.select("id", exports=1.0).write_csv("late.csv")
    for command, words in (
        (["check", *inputs], "exporters"),
        (["screen", *inputs, "--out", "calls.xlsx"], "Call"),
        (["recompute", 2025, "--sample", "late.csv", "--out", "again"], "exporters"),
        (["audit", "again"], "Audit passed"),
        (["explain", "again", "--subclass", "1010", "--variable", "exporters"], "log odds"),
        (["explain", "again", "--subclass", "1010", "--variable", "exports"], "Totals"),
        (["explain", "again", "--area", "D1", "--variable", "innovates"], "logistic"),
        (["report", "again", "--out", "report.html"], ""),
        (["tabulate", "again", "--by", "size_class"], "share"),
        (["compare", 2024, "again"], "share"),
        (["series", 2024, "again", "--out", "series"], "mean"),
        (
            [
                "plan",
                "--directory",
                "directory.csv",
                "--previous",
                "again",
                "--size",
                150,
                "--out",
                "plan",
            ],
            "exporters",
        ),
        (["evaluate", "population.csv", *settings, "--draws", 2], "share"),
        (
            ["publish", "again", "--earlier", 2024, "--out", "public", "--format", "px"],
            "Verified: every sensitive cell",
        ),
    ):
        done = cli(*command)
        assert done.status == 0 and words in done.out, (command, done.err)
    again = sae.load("again")
    assert again.inputs.sample.filter(id=unit["id"].item())["exporters"].item() == 1
    corrected = sample.update(pl.read_csv("late.csv"), on="id")
    full = sae.estimate(directory, corrected, previous="2024", **again.settings.model_dump())
    assert again.estimates.equals(full.estimates)
    assert not sae.screen(again).table.filter(pl.col("suspicion") > 0, variable="innovates").height
    asked = pl.read_csv("plan/sample.csv").columns
    assert "innovates" in asked and "exporters" not in asked


def test_the_change_of_a_share_is_that_of_its_count_and_a_new_definition_is_a_break():
    units, ratios = population(9), {"share": "exporters / units"}
    runs = [
        sae.estimate(
            *survey_of(units, year), counts={"exporters": test}, ratios=ratios, period=year
        )
        for year, test in ((2023, "exports > 0"), (2024, "exports>0"), (2025, "exports > 100"))
    ]
    table = sae.compare(*runs[:2]).table.filter(area_level="region")
    count, share = (
        table.filter(variable=name).row(0, named=True) for name in ("exporters", "share")
    )
    assert share["change_pct"] == pytest.approx(count["change_pct"])
    assert share["change_robust_rmse"] == pytest.approx(count["change_robust_rmse"] / len(units))
    last = sae.series(runs).table.filter(period="2025", activity_level="all", area_level="region")
    broken = last.filter(series_break="the definition changed")
    assert broken["variable"].to_list() == ["exporters", "share"]
    assert broken["change_pct"].is_null().all()
