"""Counts and mostly zero amounts on repeated samples, as in docs/counts.md.

python benchmarks/counts.py DATA [--draws N]
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from registers import LARGE, planned, population
from sampling import DIRECTORY, on_all_cores, show
from scipy.optimize import brentq
from scipy.special import expit

import industrial_sae as sae
from industrial_sae.diagnostics import influence as ranking

REGISTERS = ("Estonia 2018, turnover", "Estonia 2019, labour taxes", "Loans", "Synthetic sales")
DESIGNS = ("even", "by size", "by turnover")
SHARES = (0.02, 0.1, 0.3, 0.7)


class Case(NamedTuple):
    name: str
    design: str
    tax: bool


def with_traits(units: pl.DataFrame) -> pl.DataFrame:
    """Real traits, that the value is above a threshold; and synthetic ones, such as exporting.

    Each trait of under half the units also gives an amount that is zero for all others.
    """
    rng, y = np.random.default_rng(3), units["y"].to_numpy()

    def effect(codes: pl.Series, spread: float) -> np.ndarray:
        position = codes.rank("dense").to_numpy()
        return rng.normal(0, spread, position.max() + 1)[position]

    columns, small = {}, units["employment"].to_numpy() < LARGE
    for share in SHARES:
        size = np.log(np.maximum(y, np.quantile(y[y > 0], 0.02)))
        odds = 0.7 * size + effect(units["nace"].str.head(2), 0.7) + effect(units["nace"], 0.3)
        odds += effect(units["district"], 0.3)
        level = brentq(lambda shift: expit(odds + shift).mean() - share, -40, 40)  # noqa: B023
        threshold, has_it = (
            np.quantile(y[small], 1 - share),
            rng.random(len(y)) < expit(odds + level),
        )
        columns |= {f"count above {share}": y > threshold, f"count synthetic {share}": has_it}
        if share < 0.5:
            columns[f"amount above {share}"] = np.maximum(y - threshold, 0)
            columns[f"amount synthetic {share}"] = y * has_it * rng.beta(0.8, 1.5, len(y))
    return units.hstack(pl.DataFrame(columns).cast(pl.Float64))


def by_area(units: pl.DataFrame, variables: list[str], name: str) -> pl.DataFrame:
    """The sums of the districts and of the region."""
    return pl.concat(
        units.group_by(area=area)
        .agg(pl.sum(*variables))
        .unpivot(index="area", value_name=name)
        .with_columns(area_level=pl.lit(level))
        for level, area in (("district", pl.col("district")), ("region", pl.lit("all")))
    )


def scores(data: Path, draws: int, case: Case) -> pl.DataFrame:
    ranking.MOST_WORK = 0  # estimating again for influential answers would take most of the time
    plan, rows = planned(with_traits(population(data, case.name)), case.design), []
    variables = [name for name in plan.units.columns if name.startswith(("count", "amount"))]
    counts = [name for name in variables if name.startswith("count")]
    keys = ["variable", "area_level", "area"]
    for draw in range(draws):
        rng = np.random.default_rng([4, draw])
        sample = plan.sample(rng.random(len(plan.units)), rng, *variables)
        run = sae.estimate(
            plan.units.select(*DIRECTORY, "tax"),
            sample,
            preset="recommended",
            covariates=["tax"] * case.tax,
            counts=counts,
        )
        weighted = plan.units.with_columns(pl.col(variables) / pl.Series(plan.chance))
        weighted = by_area(weighted.join(sample, on="id", how="semi"), variables, "weighted")
        notes = run.notes.filter(pl.col("kind").is_in(["few_values", "mostly_zero", "all_zero"]))
        warned = pl.col("variable").is_in(notes["variable"].implode())
        rows.append(
            run.estimates.filter(activity_level="all")
            .join(weighted, on=keys, how="left")
            .with_columns(pl.col("weighted").fill_null(0), warned=warned)
        )
    true = pl.col("true")
    by_total = (
        pl.concat(rows)
        .join(by_area(plan.units, variables, "true"), on=keys)
        .group_by(keys)
        .agg(
            error=((pl.col("total") - true) ** 2).mean().sqrt(),
            of_weighted=((pl.col("weighted") - true) ** 2).mean().sqrt(),
            stated=(pl.col("robust_rmse") ** 2).mean().sqrt(),
            coverage=true.is_between(pl.col("lower") - 1e-6, pl.col("upper") + 1e-6).mean(),
            warned=pl.mean("warned"),
            true=true.first(),
        )
    )
    is_district, has_any = pl.col("area_level") == "district", true > 0

    def relative(error: str) -> pl.Expr:
        return (pl.col(error) / true).filter(is_district, has_any).mean()

    return (
        by_total.group_by("variable")
        .agg(
            error=relative("error"),
            over_weighted=relative("error") / relative("of_weighted"),
            coverage=pl.col("coverage").filter(is_district).mean(),
            stated_over_true=(pl.col("stated") / pl.col("error")).filter(is_district).median(),
            region_error=(pl.col("error") / true).filter(~is_district).mean(),
            region_coverage=pl.col("coverage").filter(~is_district).mean(),
            warned=pl.mean("warned"),
        )
        .with_columns(register=pl.lit(case.name), design=pl.lit(case.design), tax=case.tax)
    )


def summary(table: pl.DataFrame) -> pl.DataFrame:
    """By kind and share. A case in which the run mostly warns is not held to the coverage."""
    words, is_unwarned = pl.col("variable").str.split(" "), pl.col("warned") < 0.5
    return (
        table.group_by(kind=words.list.first(), share=words.list.last())
        .agg(
            pl.col("over_weighted", "stated_over_true").log().mean().exp(),
            (pl.col("over_weighted") > 0.65).sum().alias("cases over 0.65"),
            pl.mean("coverage", "region_coverage", "warned"),
            pl.col("coverage", "region_coverage").filter(is_unwarned).min().name.prefix("least_"),
            (pl.col("region_coverage").filter(is_unwarned) < 0.88).sum().alias("regions under 88%"),
        )
        .sort("kind", "share")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--draws", type=int, default=30)
    parser.add_argument("--save", type=Path, help="a CSV file for every case's scores")
    asked = parser.parse_args()
    cases = [Case(*each) for each in product(REGISTERS, DESIGNS, (False, True))]
    table = on_all_cores(partial(scores, asked.data, asked.draws), cases)
    if asked.save:
        table.write_csv(asked.save)
    show("Each row sums up 48 cases", summary(table))


if __name__ == "__main__":
    main()
