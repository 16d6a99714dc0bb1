"""A synthetic industry a year later, and a sample that keeps most of the earlier one."""

import numpy as np
import polars as pl

from industrial_sae.simulation.population import TAKE_ALL_FROM
from industrial_sae.support.types import Floats

CLOSING, BORN, MOVING = 0.04, 0.05, 0.01  # shares of the small units
REPLACED = 0.25  # of the small sample
FADING = 0.08  # of a unit's departure from its subclass
LUMPY = "investment"
LINKED_TO = {"personnel_costs": 0.4}  # how far a variable follows the unit's fortunes


def population_after(
    units: pl.DataFrame, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """The same industry a year later, in which staff and answers have moved."""
    units = _with_events(units, variables, rng)
    then = units["employment"].to_numpy().clip(1)
    staff = np.round(
        units["employment"].to_numpy() * rng.lognormal(0, 0.05 + 0.2 / np.sqrt(then))
    ).astype(np.int64)

    def shock(by: pl.Expr, spread: float) -> Floats:
        group = units.select(by.rank("dense")).to_series().to_numpy()
        return rng.normal(0, spread, group.max() + 1)[group]

    rate = pl.col(variables[0]).abs() / pl.col("employment").clip(1)
    departure = (
        units.select((rate / rate.mean().over("nace")).fill_nan(1).clip(0.01).log())
        .to_series()
        .to_numpy()
    )
    fortune = rng.normal(-0.01, 0.12, len(units)) - FADING * departure
    fortune += shock(pl.col("nace").str.head(2), 0.04) + shock(pl.col("district"), 0.02)
    growth = 1.03 * (staff.clip(1) / then) ** 0.8
    new = {
        name: units[name].to_numpy()
        * growth
        * np.exp(LINKED_TO.get(name, 1) * fortune + rng.normal(0, 0.03, len(units)))
        for name in variables
    }
    if LUMPY in new:  # each year, other units of the same size invest
        alike = pl.col("employment").clip(1).log().round()
        per_head = units.with_columns(
            pl.Series(LUMPY, new[LUMPY] / staff.clip(1)), draw=rng.random(len(units))
        )
        shuffled = per_head.select(pl.col(LUMPY).sort_by("draw").over(alike)).to_series()
        new[LUMPY] = shuffled.to_numpy() * staff.clip(1)
    new = {name: np.round(values, 1) for name, values in new.items()}
    if (surplus := "gross_operating_surplus") in new:
        new[surplus] = np.round(new["value_added"] - new["personnel_costs"], 1)
        if (result := "pre_tax_result") in new:
            new[result] = np.round(
                new[surplus] - (units[surplus] - units[result]).to_numpy() * growth, 1
            )
    return units.with_columns(employment=staff, **new)


def _with_events(
    units: pl.DataFrame, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """Closures, births that resemble existing units, and moves to another district."""
    small, chance = units["employment"].to_numpy() < TAKE_ALL_FROM, rng.random((3, len(units)))
    births = units.filter(small & (chance[0] < BORN))
    number = pl.int_range(pl.len()) + units["id"].str.slice(1).cast(pl.Int64).max() + 1
    text = number.cast(pl.String).str.zfill(len(units["id"][0]) - 1)
    births = births.with_columns(
        pl.col(variables) * pl.Series(rng.lognormal(-0.1, 0.2, len(births))),
        id="E" + text,
        enterprise="N" + text,
    )
    home = np.where(
        small & (chance[1] < MOVING), rng.permutation(len(units)), np.arange(len(units))
    )
    units = units.with_columns(units.select("province", "district")[home])
    return pl.concat([units.filter(~(small & (chance[2] < CLOSING))), births])


def rotated_sample(
    units: pl.DataFrame, earlier: pl.Series, variables: list[str], rng: np.random.Generator
) -> pl.DataFrame:
    """Nearly all large units; and as many small ones as before, a quarter of them new."""
    large = units["employment"].to_numpy() >= TAKE_ALL_FROM
    was = units["id"].is_in(earlier.implode()).to_numpy()
    chance = rng.random(len(units))
    kept = was & ~large & (chance >= REPLACED)
    wanted = len(earlier) - large.sum() - kept.sum()
    chosen = np.where(
        large, chance >= 0.005, kept | (~was & (chance < wanted / max((~was & ~large).sum(), 1)))
    )
    stratum = [pl.col("province"), pl.col("employment") >= TAKE_ALL_FROM]
    weight = (
        pl.when(stratum[1])
        .then(1.0)
        .otherwise((pl.len() / pl.col("chosen").sum()).over(stratum).round(3))
    )
    rows = units.with_columns(chosen=chosen).with_columns(weight=weight).filter("chosen")
    return rows.select(
        "id", *variables, "weight", closed=pl.lit(0, pl.Int64), atypical=pl.lit(0, pl.Int64)
    )


def controls_for(
    units: pl.DataFrame,
    sample: pl.DataFrame,
    sectors: pl.DataFrame,
    variables: list[str],
    rng: np.random.Generator,
) -> pl.DataFrame:
    """In error only where an office has to estimate."""
    of_code = dict(sectors.select("nace", "branch").rows())
    branch = {
        code: next(of_code[code[:n]] for n in range(len(code), 0, -1) if code[:n] in of_code)
        for code in units["nace"].unique()
    }
    left = ~pl.col("id").is_in(sample["id"].implode())
    sums = (
        units.group_by(pl.col("nace").replace_strict(branch).alias("sector"), "province")
        .agg(
            pl.col(variables).sum().round(1),
            pl.col(variables).filter(left).sum().round(1).name.suffix(" left"),
        )
        .sort("sector", "province")
    )
    totals = {
        name: (sums[name] + sums[f"{name} left"] * rng.normal(0, 0.03, len(sums))).round()
        for name in variables
    }
    if "gross_operating_surplus" in totals:
        totals["gross_operating_surplus"] = totals["value_added"] - totals["personnel_costs"]
    wide = sums.select("sector", "province", **totals)
    return wide.unpivot(index=["sector", "province"], value_name="total").cast({"total": pl.Int64})
