import numpy as np
import polars as pl
import pytest

import industrial_sae as sae
from industrial_sae.inputs.population import read_population
from industrial_sae.settings.yearly import EvaluateSettings
from industrial_sae.simulation.outcomes import Sampler


@pytest.fixture(scope="module")
def population():
    """Many thin subclasses, and districts that are high or low in all of them."""
    rng, units = np.random.default_rng(3), 4000
    subclass, district = rng.integers(0, 120, units), rng.integers(0, 24, units)
    x = np.ceil(rng.lognormal(1.3, 0.9, units))
    mean = x * rng.lognormal(4, 0.3, 120)[subclass] * rng.lognormal(0, 0.25, 24)[district]
    sales = mean * rng.gamma(x * 0.8) / (x * 0.8)
    return pl.DataFrame(
        {
            "id": np.arange(units),
            "nace": (10 + subclass // 12) * 100 + subclass % 12 // 4 * 10 + subclass % 4,
            "province": district // 12,
            "district": district,
            "employment": x,
            "sales": sales,
            "profit": sales - 0.8 * mean,
        }
    )


@pytest.fixture(scope="module")
def table(population):
    return sae.evaluate(population, draws=60).table


def row(table, estimator, calibrated, level="district", variable="sales"):
    wanted = {"estimator": estimator, "calibrated": calibrated, "level": level}
    return table.filter(**wanted, variable=variable).row(0, named=True)


@pytest.mark.slow
def test_the_direct_estimator_is_unbiased_and_knows_its_error(table):
    direct = row(table, "direct", False)
    assert abs(direct["relative_bias"]) < 0.01
    assert direct["stated_over_true"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["standard", "pooled"])
def test_robust_intervals_hold(table, estimator):
    found = row(table, estimator, True)
    assert found["robust_coverage"] > 0.92 and found["robust_stated_over_true"] < 1.5


@pytest.mark.slow
def test_robust_intervals_hold_where_gains_and_losses_nearly_cancel(table):
    """They are then wider than the standard estimator needs: see docs/errors.md."""
    assert row(table, "standard", True, variable="profit")["robust_coverage"] > 0.92
    assert row(table, "pooled", True, variable="profit")["robust_stated_over_true"] < 1.5


@pytest.mark.slow
def test_a_district_effect_defeats_the_official_error_but_not_the_pooled_model(table):
    standard, pooled = (row(table, name, False) for name in ("standard", "pooled"))
    assert standard["coverage"] < 0.8
    assert pooled["relative_rmse"] < 0.7 * standard["relative_rmse"]


def test_the_run_warns_of_understated_errors(population):
    run = sae.estimate(population, population.gather_every(5), variables="sales")
    assert len(run.notes.filter(kind="error_understated", severity="warning")) == 1


def test_a_census_is_exact(population):
    table = sae.evaluate(population, draws=1, fraction=1).table
    assert table.filter(pl.col("estimator") != "survey")["relative_rmse"].max() < 1e-9


def test_the_command_is_seeded_and_writes_its_table(cli, population, tmp_path):
    population.write_csv(tmp_path / "units.csv")
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        result = cli("evaluate", "units.csv", "--draws", 2, "--seed", seed, "--out", f"{name}.csv")
        assert result.status == 0 and "sector by district" in result.out
    a, b, c = ((tmp_path / f"{name}.csv").read_text() for name in "abc")
    assert a == b != c
    assert "one of the inputs" in cli("evaluate", "units.csv", "--out", "units.csv").err


def test_a_population_needs_every_value(population):
    gaps = population.with_columns(pl.when(pl.col("id") != 7).then("sales"))
    with pytest.raises(sae.InputError, match=r"'sales': is missing in 1 row\n.*id 7"):
        sae.evaluate(gaps)


def with_design(population):
    """The higher a small unit's sales, the likelier it is to be selected, and to answer."""
    rank = pl.col("sales").rank() / pl.len()
    chance = pl.when(pl.col("employment") >= 20).then(1).otherwise(0.05 + 0.5 * rank**2)
    return population.drop("profit").with_columns(chance=chance, silence=0.3 * (chance < 0.09))


def test_each_unit_is_drawn_with_its_own_chance(population):
    units = with_design(population).head(300)
    asked = EvaluateSettings(probability="chance", variables=["sales"])
    sampler, times = Sampler(read_population(units, None, None, asked), asked), np.zeros(300)
    for number in range(400):
        rows = sampler.draw(number).encoded.sampled
        times[rows] += 1
        assert abs(len(rows) - units["chance"].sum()) < 1
    chance = units["chance"].to_numpy()
    z = (times - 400 * chance)[chance < 1] / np.sqrt(400 * chance * (1 - chance))[chance < 1]
    assert (
        np.abs(z).max() < 4
        and z.std() == pytest.approx(1, abs=0.15)
        and (times[chance == 1] == 400).all()
    )


@pytest.mark.slow
def test_an_offices_own_design_with_silent_and_closed_units(cli, population):
    with_design(population).write_csv("units.csv")
    flags = ["--probability", "chance", "--small-non-response", "silence", "--closures", 0.1]
    result = cli("evaluate", "units.csv", *flags, "--draws", 20)
    table = pl.read_csv("evaluation.csv")
    assert "10% have closed" in result.out and set(table["variable"]) == {"sales"}
    direct, best, blind = (
        row(table, name, False, "region") for name in ("direct", "recommended", "standard")
    )
    assert abs(direct["relative_bias"]) < 0.02 and abs(best["relative_bias"]) < 0.02
    assert blind["relative_bias"] > 0.1 and blind["robust_coverage"] >= 0.9


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"probability": "employment"}, "is not from 0 to 1"),
        ({"probability": "absent"}, "absent"),
        ({"small_non_response": 1.5}, "small_non_response"),
    ],
)
def test_chances_are_checked(population, settings, words):
    with pytest.raises(sae.InputError, match=words):
        sae.evaluate(population, **settings)
