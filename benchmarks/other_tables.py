"""Rows of tabulate, ratios and identities on repeated samples, for docs/measurements."""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl
from sampling import DIRECTORY, PRESETS, drawn, on_all_cores, read_register, scored, show

import industrial_sae as sae

TABLES = {
    "size class": ["size_class"],
    "province, size class": ["province", "size_class"],
    "division, size class": ["division", "size_class"],
    "zone": ["zone"],
    "municipality": ["municipality"],
    "telling mark": ["mark"],
    "district, telling mark": ["district", "mark"],
    "district": ["district"],
    "division, province": ["division", "province"],
}


class Case(NamedTuple):
    name: str
    units: pl.DataFrame  # with a = b + c, or with a alone
    fraction: float
    draws: int
    preset: str = ""


def cases(folder: Path, draws: int) -> Iterator[Case]:
    def case(name: str, units: pl.DataFrame, a: str, b: str | None, fraction: float = 0.2) -> Case:
        parts = {"b": pl.col(b), "c": pl.col(a) - pl.col(b)} if b else {}
        return Case(name, units.select(*DIRECTORY, a=a, **parts), fraction, draws)

    estonia, panel = (read_register(folder, f"estonia_industry{end}") for end in ("", "_panel"))
    synthetic = sae.synthetic_survey().population.cast(dict.fromkeys(DIRECTORY[:4], pl.String))
    yield case("Estonia 2019", estonia, "turnover", "labour_taxes")
    yield case("Estonia 2018", panel.filter(period="2018Q1"), "turnover", "labour_taxes")
    yield case(
        "Estonia 2019, taxes",
        estonia.with_columns(both=pl.col("state_taxes") + pl.col("labour_taxes")),
        "both",
        "labour_taxes",
    )
    yield case(
        "New England loans", read_register(folder, "us_ppp_new_england"), "loan_amount", None, 0.1
    )
    yield case("Synthetic value added", synthetic, "value_added", "personnel_costs")


def with_groups(units: pl.DataFrame) -> pl.DataFrame:
    """Invented groups. A tenth of the units have the mark, mostly those high for their size."""
    rng, district = np.random.default_rng(0), pl.col("district").rank("dense")
    rank = (pl.col("a") / pl.col("employment").clip(1)).rank() / pl.len()
    return units.with_columns(
        zone=(district % 4).cast(pl.String),
        municipality=pl.format(
            "{}-{}", district, (pl.Series(rng.random(len(units))) * 4 + rank).floor()
        ),
        mark=(pl.Series(rng.random(len(units))) < 0.4 * rank**3).cast(pl.String),
        size_class=pl.col("employment")
        .cut(
            [10, 20, 50, 250], labels=["0-9", "10-19", "20-49", "50-249", "250+"], left_closed=True
        )
        .cast(pl.String),
        division=pl.col("nace").str.head(2),
    )


def samples(case: Case) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    for draw in range(case.draws):
        chosen = drawn(
            case.units, np.random.default_rng(draw).random(len(case.units)), case.fraction
        )
        yield case.units.select(DIRECTORY), case.units.filter(chosen).drop(DIRECTORY[1:])


def intervals(case: Case) -> pl.DataFrame:
    units, found = with_groups(case.units), []
    ratios = {"b over a": "b / a"} if "b" in units else {}
    true = {"a": pl.sum("a")}
    true |= {"b over a": pl.sum("b") / pl.sum("a")} if "b" in units else {}
    for directory, sample in samples(case):
        run = sae.estimate(directory, sample.drop("c", strict=False), preset=case.preset)
        for name, by in TABLES.items():
            own = [column for column in by if column in ("zone", "municipality", "mark")]
            rows = sae.tabulate(
                run, by, units.select("id", *own) if own else None, ratios, variables=list(true)
            )
            truth = units.group_by(by).agg(**true).unpivot(index=by, value_name="true")
            rows = rows.join(
                truth.filter(pl.col("true").is_finite()),
                on=[*by, "variable"],
                maintain_order="left",
            )
            found.append(rows.with_columns(table=pl.lit(name), row=pl.concat_str(by)).drop(by))
    rows = pl.concat(found).filter(
        pl.col("sampled").mean().over("table", "row", "variable") < pl.col("units")
    )
    return scored(rows, ["table", "variable"], ["row"]).with_columns(
        case=pl.lit(case.name), preset=pl.lit(case.preset)
    )


def balancing(case: Case) -> pl.DataFrame:
    truth = (
        case.units.group_by(area="district")
        .agg(pl.sum("a", "b", "c"))
        .unpivot(index="area", value_name="true")
    )
    found = [
        sae.estimate(*tables, preset=case.preset, identities=identities)
        .estimates.filter(activity_level="all", area_level="district")
        .with_columns(imposed=bool(identities))
        for tables in samples(case)
        for identities in ([], ["a = b + c"])
    ]
    error = ((pl.col("total") / pl.col("true") - 1) ** 2).mean().sqrt()
    rows = (
        pl.concat(found)
        .join(truth, on=["variable", "area"])
        .group_by("variable", "imposed", "area")
        .agg(error)
    )
    mean = [pl.col("total").filter(pl.col("imposed") == each).mean() for each in (True, False)]
    ratios = rows.group_by("variable").agg(ratio=mean[0] / mean[1]).sort("variable")
    return pl.DataFrame({"case": case.name, "preset": case.preset} | dict(ratios.rows()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--only", choices=["intervals", "identities"])
    asked = parser.parse_args()
    jobs = [
        case._replace(preset=preset)
        for case in cases(asked.data, asked.draws)
        for preset in PRESETS
    ]
    if asked.only != "identities":
        rows = on_all_cores(intervals, jobs).with_columns(
            text=pl.format(
                "{}%, {}", (100 * pl.col("coverage")).round(1), pl.col("stated_over_true").round(2)
            )
        )
        for (preset,), own in rows.group_by("preset", maintain_order=True):
            table = own.pivot("case", index=["variable", "table"], values="text").sort(
                "variable", maintain_order=True
            )
            show(f"Coverage, and stated over true error: {preset}", table)
    if asked.only != "intervals":
        show(
            "District error with a = b + c imposed, over that without",
            on_all_cores(balancing, [job for job in jobs if "b" in job.units]),
        )


if __name__ == "__main__":
    main()
