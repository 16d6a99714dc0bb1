"""Changes between years, linked runs, ratios and other tables, under the designs of designs.py."""

import argparse
from functools import partial
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import polars as pl
from registers import DESIGNS, Planned, planned
from sampling import DIRECTORY, on_all_cores, read_register, scored, show

import industrial_sae as sae
from industrial_sae.diagnostics import influence as ranking

VARIABLES = ("y", "y_part")
SETTINGS = {"preset": "recommended", "ratios": "ratio=y_part / y"}
REDRAWN = 0.25
TABLES = {
    "size class": ["size_class"],
    "province and size class": ["province", "size_class"],
    "district": ["district"],
}


def two_years(data: Path, name: str) -> list[pl.DataFrame]:
    """Each with the period before as its tax data. Ids are whole numbers."""
    if name == "Estonia":
        panel = read_register(data, "estonia_industry_panel").with_columns(
            y="turnover", y_part="labour_taxes"
        )
        periods = [panel.filter(period=period) for period in ("2017Q1", "2017Q2", "2018Q1")]
    else:
        surveys = [sae.synthetic_survey(6000, seed=11)]
        surveys += [surveys[0].next_year(), surveys[0].next_year().next_year()]
        periods = [
            survey.population.with_columns(
                pl.col("id").str.slice(1), y="net_sales", y_part="personnel_costs"
            )
            for survey in surveys
        ]
    return [
        now.join(
            then.select("id", tax="y", earlier="employment"),
            on="id",
            how="left",
            maintain_order="left",
        )
        .with_columns(earlier=pl.coalesce("earlier", "employment"))
        .select(*DIRECTORY[:4], pl.col("employment", *VARIABLES, "tax", "earlier").cast(pl.Float64))
        for then, now in pairwise(periods)
    ]


def truth(plan: Planned, by: list[str]) -> pl.DataFrame:
    """The variables' totals, and their ratio."""
    classes = pl.col("employment").cut([10, 20], labels=["0-9", "10-19", "20+"], left_closed=True)
    sums = (
        plan.units.with_columns(size_class=classes.cast(pl.String))
        .group_by(by)
        .agg(pl.sum(*VARIABLES))
    )
    rows = sums.with_columns(ratio=pl.col("y_part") / pl.col("y")).unpivot(
        index=by, value_name="true"
    )
    return rows.select("variable", "true", key=pl.concat_str(by))


def one_draw(plans: list[Planned], tax: bool, draw: int) -> pl.DataFrame:
    rng, ids = (
        np.random.default_rng([3, draw]),
        [plan.units["id"].cast(int).to_numpy() for plan in plans],
    )
    first = rng.random(
        max(map(max, ids)) + 1
    )  # permanent random numbers, of which some are drawn anew
    second = np.where(rng.random(len(first)) < REDRAWN, rng.random(len(first)), first)
    then, now = (
        (plan.units.select(*DIRECTORY, "tax"), plan.sample(numbers[own], rng, *VARIABLES))
        for plan, numbers, own in zip(plans, (first, second), ids, strict=True)
    )
    settings = SETTINGS | {"covariates": ["tax"] * tax}
    earlier = sae.estimate(*then, **settings)
    runs = {
        "alone": sae.estimate(*now, **settings),
        "linked": sae.estimate(*now, previous=earlier, **settings),
    }
    before, after = (truth(plan, ["district"]) for plan in plans)
    true_change = after.join(before, on=["variable", "key"]).with_columns(
        true=pl.col("true") - pl.col("true_right")
    )
    figures, rows = ["variable", "key", "estimate", "robust_rmse", "lower", "upper"], []
    for way, run in runs.items():
        change, margin = (
            pl.col("total_later") - pl.col("total_earlier"),
            1.96 * pl.col("change_robust_rmse"),
        )
        changes = (
            sae.compare(earlier, run)
            .table.filter(area_level="district")
            .with_columns(
                key="area",
                estimate=change,
                robust_rmse="change_robust_rmse",
                lower=change - margin,
                upper=change + margin,
            )
        )
        found = {f"change, {way}": (changes, true_change)}
        for name, by in TABLES.items() if way == "alone" else [("district, linked", ["district"])]:
            table = sae.tabulate(run, by, size_classes=[10, 20]).with_columns(key=pl.concat_str(by))
            found[name] = table, truth(plans[1], by)
        rows += [
            table.select(figures)
            .join(true["variable", "key", "true"], on=["variable", "key"])
            .with_columns(rows=pl.lit(name))
            for name, (table, true) in found.items()
        ]
    return pl.concat(rows)


def study(data: Path, draws: int, case: tuple[str, str, bool]) -> pl.DataFrame:
    ranking.MOST_WORK = (
        0  # estimating again for each influential answer would take most of the time
    )
    name, design, tax = case
    plans = [planned(units, design) for units in two_years(data, name)]
    rows = pl.concat(one_draw(plans, tax, draw) for draw in range(draws))
    rows = rows.with_columns(
        pl.when(variable="ratio")
        .then(pl.format("{}, ratio", "rows"))
        .otherwise("rows")
        .alias("rows")
    )
    errors = rows.group_by("rows").agg(error=(pl.col("estimate") - pl.col("true")).abs().mean())
    table = scored(rows, ["rows"], ["variable", "key"]).join(
        errors, on="rows", maintain_order="left"
    )
    return table.with_columns(case=pl.lit(name + ", with tax data" * tax), design=pl.lit(design))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=14)
    asked = parser.parse_args()
    cases = list(product(("Estonia", "Synthetic"), DESIGNS, [False]))
    cases += product(("Estonia", "Synthetic"), ("by size", "by turnover"), [True])
    table = on_all_cores(partial(study, asked.data, asked.draws), cases)
    for column in ("coverage", "stated_over_true"):
        show(column, table.pivot("rows", index=["case", "design"], values=column))
    errors = table.pivot("rows", index=["case", "design"], values="error")
    gains = {
        "change": pl.col("change, linked") / pl.col("change, alone"),
        "level": pl.col("district, linked") / pl.col("district"),
    }
    show(
        "Mean absolute error of districts, linked over alone",
        errors.select("case", "design", **gains),
    )


if __name__ == "__main__":
    main()
