"""Changes between years and linked runs on repeated samples, for docs/measurements."""

import argparse
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from sampling import DIRECTORY, drawn, on_all_cores, read_register, scored, show

import industrial_sae as sae

WAYS = {"default": "published", "recommended": "recommended", "linked": "recommended"}


class Case(NamedTuple):
    name: str
    years: list[pl.DataFrame]
    variables: list[str]
    draws: int
    redrawn: float = 0.25


def synthetic_years(count: int, establishments: int) -> list[pl.DataFrame]:
    surveys = accumulate(
        range(count - 1),
        lambda survey, _: survey.next_year(),
        initial=sae.synthetic_survey(establishments),
    )
    return [each.population.with_columns(pl.col("id").str.slice(1)) for each in surveys]


def loan_years(folder: Path) -> list[pl.DataFrame]:
    """Real loans, and a synthetic second year in which a firm's past says less."""
    first, rng = (
        read_register(folder, "us_ppp_new_england").gather_every(4),
        np.random.default_rng(0),
    )
    other = first.with_columns(draw=rng.random(len(first))).select(
        pl.col("loan_amount").sort_by("draw").over("employment")
    )
    effects = rng.lognormal(0, 0.15, len(first))[first["district"].rank("dense")]
    return [
        first,
        first.with_columns(
            loan_amount=(first["loan_amount"] * other["loan_amount"]).sqrt() * pl.Series(effects)
        ),
    ]


def samples(case: Case, draw: int) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """By permanent random numbers, of which a share is drawn anew each time."""
    rng, ids = np.random.default_rng(draw), [each["id"].cast(int).to_numpy() for each in case.years]
    numbers = rng.random(max(map(max, ids)) + 1)
    for units, own in zip(case.years, ids, strict=True):
        yield (
            units.select(DIRECTORY),
            units.filter(drawn(units, numbers[own])).select("id", *case.variables),
        )
        numbers = np.where(
            rng.random(len(numbers)) < case.redrawn, rng.random(len(numbers)), numbers
        )


def truth(units: pl.DataFrame, variables: list[str], name: str = "true") -> pl.DataFrame:
    return (
        units.group_by(area="district")
        .agg(pl.sum(*variables).cast(pl.Float64))
        .unpivot(index="area", value_name=name)
    )


def pairs(case: Case) -> pl.DataFrame:
    found, keys = [], ["variable", "area"]
    for draw in range(case.draws):
        first, second = samples(case, draw)
        earlier = {preset: sae.estimate(*first, preset=preset) for preset in set(WAYS.values())}
        for way, preset in WAYS.items():
            later = sae.estimate(
                *second, preset=preset, previous=earlier[preset] if way == "linked" else None
            )
            found.append(
                sae.compare(earlier[preset], later)
                .table.filter(area_level="district")
                .with_columns(way=pl.lit(way))
            )
    change, margin = (
        pl.col("total_later") - pl.col("total_earlier"),
        1.96 * pl.col("change_robust_rmse"),
    )
    rows = (
        pl.concat(found)
        .join(truth(case.years[0], case.variables, "then"), on=keys)
        .join(truth(case.years[1], case.variables, "now"), on=keys)
        .with_columns(
            estimate=change,
            true=pl.col("now") - pl.col("then"),
            robust_rmse="change_robust_rmse",
            lower=change - margin,
            upper=change + margin,
        )
    )
    errors = (
        rows.group_by("way", *keys)
        .agg(
            change=(((change - pl.col("true")) / pl.col("then")) ** 2).mean().sqrt(),
            level=((pl.col("total_later") / pl.col("now") - 1) ** 2).mean().sqrt(),
        )
        .group_by("variable", "way")
        .agg(pl.col("change", "level").mean() * 100)
    )
    table = scored(rows, ["variable", "way"], ["area"]).join(
        errors, on=["variable", "way"], maintain_order="left"
    )
    return table.select(
        pl.lit(case.name).alias("case"), pl.lit(float(case.redrawn)).alias("redrawn"), pl.all()
    )


def chain_of(case: Case) -> pl.DataFrame:
    """The level's error by period: alone, linked, and linked to a first period that is off."""
    found = []
    for draw in range(case.draws):
        runs: dict[str, Any] = {"alone": None, "linked": None, "linked to a wrong start": None}
        for period, (directory, sample) in enumerate(samples(case, draw)):
            for way, previous in runs.items():
                own = sample
                if "wrong" in way and not period:  # every other district's small units, by half
                    high = directory.filter(
                        pl.col("district").rank("dense") % 2 == 0, pl.col("employment") < 20
                    )["id"]
                    own = sample.with_columns(
                        pl.col(case.variables) * (1 + 0.5 * pl.col("id").is_in(high.implode()))
                    )
                runs[way] = sae.estimate(
                    directory,
                    own,
                    preset="recommended",
                    previous=None if way == "alone" else previous,
                )
                rows = runs[way].estimates.filter(activity_level="all", area_level="district")
                found.append(
                    rows.join(
                        truth(case.years[period], case.variables), on=["variable", "area"]
                    ).with_columns(way=pl.lit(way), period=period + 1)
                )
    errors = (
        pl.concat(found)
        .group_by("variable", "way", "period", "area", maintain_order=True)
        .agg(
            error=((pl.col("total") / pl.col("true") - 1) ** 2).mean().sqrt(),
            covered=pl.col("true").is_between("lower", "upper").mean(),
        )
    )
    means = errors.group_by("variable", "way", "period", maintain_order=True).agg(
        pl.col("error", "covered").mean() * 100
    )
    return means.with_columns(
        case=pl.lit(case.name), covered=pl.col("covered").mean().over("variable", "way")
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=60)
    asked = parser.parse_args()
    quarters = (
        read_register(asked.data, "estonia_industry_panel")
        .sort("period", maintain_order=True)
        .partition_by("period")
    )
    years, taxes = synthetic_years(10, 6000), ["turnover", "labour_taxes"]
    cases = [
        Case("Estonia", quarters[::4], taxes, asked.draws),
        Case(
            "Synthetic",
            years[:2],
            ["value_added", "pre_tax_result", "investment"],
            asked.draws // 2,
        ),
        Case("Loans", loan_years(asked.data), ["loan_amount"], asked.draws // 2),
    ]
    table = on_all_cores(
        pairs, [case._replace(redrawn=share) for case in cases for share in (0, 0.25, 1)]
    )
    show("Districts' changes; errors in %", table.sort("case", "variable", "way", "redrawn"))
    chains = [
        Case("Estonia", quarters, taxes, asked.draws // 4),
        Case("Synthetic", years, ["value_added"], asked.draws // 4),
    ]
    table = on_all_cores(chain_of, chains).pivot(
        "period", index=["case", "variable", "way", "covered"], values="error"
    )
    show("District error of the level by period, in %", table.sort("case", "variable", "way"))


if __name__ == "__main__":
    main()
