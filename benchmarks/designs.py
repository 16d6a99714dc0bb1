"""The recommended preset on the samples that offices draw, as in docs/measurements/accuracy.md.

It uses only the public functions, so another version of the package can write its own scores on the
same samples, with --save. release_scores.csv holds those of commit 5958972.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from registers import DESIGNS, REAL, SYNTHETIC, planned, population
from sampling import DIRECTORY, on_all_cores, show

import industrial_sae as sae
from industrial_sae.diagnostics import influence as ranking

RELEASE = Path(__file__).with_name("release_scores.csv")
KEYS = ["case", "design", "tax", "level"]
LEVELS = ("cell", "district", "province", "region")
DRAWS = 50


class Case(NamedTuple):
    name: str
    design: str
    tax: bool


def true_totals(units: pl.DataFrame) -> pl.DataFrame:
    """By division and district, and for each area over all activities."""
    units = units.with_columns(division=pl.col("nace").str.head(2), all=pl.lit("all"))
    places = [
        ("division", "district", "district"),
        *(("all", name, name) for name in LEVELS[1:3]),
        ("all", "region", "all"),
    ]
    return pl.concat(
        units.group_by(activity=activity, area=column)
        .agg(true=pl.sum("y"))
        .with_columns(
            activity_level=pl.lit(activity), area_level=pl.lit(area_level), level=pl.lit(level)
        )
        for level, (activity, area_level, column) in zip(LEVELS, places, strict=True)
    )


def scores(data: Path, draws: int, preset: str, case: Case) -> pl.DataFrame:
    """One case's relative error, coverage and interval score at each level."""
    ranking.MOST_WORK = (
        0  # estimating again for each influential answer would take most of the time
    )
    plan, rows = planned(population(data, case.name), case.design), []
    directory = plan.units.select(*DIRECTORY, "tax")
    for draw in range(draws):
        rng = np.random.default_rng([2, draw])
        sample = plan.sample(rng.random(len(directory)), rng)
        run = sae.estimate(directory, sample, preset=preset, covariates=["tax"] * case.tax)
        rows.append(run.estimates.filter(pl.col("activity_level") != "subclass"))
    return summary(pl.concat(rows), plan.units, case)


def summary(estimates: pl.DataFrame, units: pl.DataFrame, case: Case) -> pl.DataFrame:
    """From every sample's estimates."""
    true, lower, upper = pl.col("true"), pl.col("lower"), pl.col("upper")
    miss = pl.max_horizontal(lower - true, true - upper, 0) / true.abs()
    by_total = (
        estimates.join(true_totals(units), on=["activity_level", "activity", "area_level", "area"])
        .filter(true != 0)
        .group_by("level", "activity", "area")
        .agg(
            error=((pl.col("total") / true - 1) ** 2).mean().sqrt(),
            coverage=(miss <= 1e-9).mean(),
            score=((upper - lower) / true.abs() + 40 * miss).mean(),
            stated=((pl.col("robust_rmse") / true) ** 2).mean().sqrt(),
        )
        .filter(pl.col("error") > 1e-9)  # a total that is always observed would flatter
    )
    # Some cells are near zero, and would swamp a mean.
    figures, is_cell = pl.col("error", "score"), pl.first("level") == "cell"
    by_level = by_total.group_by("level").agg(
        pl.when(is_cell).then(figures.median()).otherwise(figures.mean()),
        pl.mean("coverage"),
        stated_over_true=(pl.col("stated") / pl.col("error")).median(),
    )
    return by_level.with_columns(case=pl.lit(case.name), design=pl.lit(case.design), tax=case.tax)


def study(
    data: Path,
    draws: int,
    cases: list[Case],
    preset: str = "recommended",
) -> pl.DataFrame:
    table = on_all_cores(partial(scores, data, draws, preset), cases)
    return table.select(*KEYS, pl.exclude(KEYS))


def short_of_target(table: pl.DataFrame) -> pl.DataFrame:
    is_cut_off = pl.col("design") == "cut-off"
    narrow, wide = (pl.when(is_cut_off).then(a).otherwise(b) for a, b in ((0.85, 0.9), (0.8, 0.88)))
    target = pl.when(pl.col("level").is_in(LEVELS[:2])).then(narrow).otherwise(wide)
    return table.filter(pl.col("coverage") < target - 1e-9)


def report(table: pl.DataFrame) -> None:
    both = table.join(
        pl.read_csv(RELEASE), on=KEYS, suffix="_then", maintain_order="left"
    ).with_columns(
        error_ratio=pl.col("error") / pl.col("error_then"),
        score_ratio=pl.col("score") / pl.col("score_then"),
    )
    districts, by = both.filter(level="district"), ["design", "tax"]
    ratios = pl.col("error_ratio", "score_ratio")
    show(
        "Districts, over the release: mean and worst",
        districts.group_by(by, maintain_order=True).agg(
            ratios.mean(), ratios.max().name.suffix("_worst")
        ),
    )
    show(
        "Over all cases",
        districts.select(ratios.mean(), of_means=pl.mean("score") / pl.mean("score_then")),
    )
    for column, title in (("coverage", "Least coverage"), ("coverage_then", "The release's")):
        least = both.pivot("level", index="design", values=column, aggregate_function="min")
        show(title, least.select("design", *LEVELS))
    show(
        "Short of the coverage target",
        short_of_target(both).select(*KEYS, "coverage", "coverage_then"),
    )
    for column in ("error", "error_ratio", "score_ratio"):
        show(f"District {column}", districts.pivot("design", index=["case", "tax"], values=column))
    gain = districts.pivot("tax", index=["case", "design"], values="error").with_columns(
        ratio=pl.col("true") / pl.col("false")
    )
    show("Error with tax data over that without, at worst", gain.top_k(3, by="ratio"))
    width = (
        both.filter(design="even")
        .group_by("level")
        .agg(
            score_over_error=(pl.col("score") / pl.col("error")).mean(),
            then=(pl.col("score_then") / pl.col("error_then")).mean(),
            stated_over_true=pl.mean("stated_over_true"),
        )
    )
    show("On even samples", width.sort("level"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--preset", default="recommended")
    parser.add_argument("--save", type=Path, help="write every score to this CSV file")
    asked = parser.parse_args()
    cases = [Case(*each) for each in product((*REAL, *SYNTHETIC), DESIGNS, (False, True))]
    table = study(asked.data, asked.draws, cases, asked.preset)
    if asked.save:
        table.sort(KEYS).write_csv(asked.save, float_precision=6)
    report(table)


if __name__ == "__main__":
    main()
