"""What each kind of control costs the districts, as in docs/measurements/accuracy.md.

Every sample has all large units, and a fifth of the small ones in each province and division.
Controls are by division and province. The assisted totals are also tried under the other designs.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl
from designs import Case, summary, true_totals
from registers import DESIGNS, LARGE, REAL, Planned, planned, population
from sampling import DIRECTORY, on_all_cores, show

import industrial_sae as sae

CONTROL = ["sector", "province"]
SECTOR = pl.col("nace").str.head(2).alias("sector")


def by_province_and_division(units: pl.DataFrame) -> Planned:
    """A fifth of the small units in each, and two at least."""
    small = units["employment"].to_numpy() < LARGE
    keys = pl.struct(SECTOR, "province", pl.Series("small", small))
    stratum = units.select(keys.rank("dense")).to_series().to_numpy().astype(int)
    size = np.bincount(stratum)[stratum]
    chance = np.where(small, np.round(0.2 * size).clip(2, size) / size, 1)
    return Planned(units, stratum, chance, 0 * chance, chance < 0, True)


def sums(units: pl.DataFrame, value: pl.Expr) -> pl.DataFrame:
    """A table of controls."""
    return (
        units.group_by(SECTOR, "province").agg(total=value.sum()).with_columns(variable=pl.lit("y"))
    )


def control_errors(controls: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
    """The mean relative error of many samples' controls, and how often their intervals held."""
    true = pl.col("true")
    rows = controls.join(sums(units, pl.col("y")).rename({"total": "true"}), on=CONTROL)
    if "lower" not in rows:
        rows = rows.with_columns(lower=None, upper=None)
    holds = true.is_between(
        pl.col("lower") - 1e-9 * true.abs(), pl.col("upper") + 1e-9 * true.abs()
    )
    return (
        rows.filter(true != 0)
        .group_by(CONTROL)
        .agg(error=((pl.col("total") / true - 1) ** 2).mean().sqrt(), coverage=holds.mean())
        .filter(pl.col("error") > 1e-9)  # a total that is always observed would flatter
        .select(pl.mean("error", "coverage"), level=pl.lit("control"))
    )


def scores(data: Path, draws: int, name: str) -> pl.DataFrame:
    """One register's errors by kind of control, rule, tax data and level."""
    plan = by_province_and_division(population(data, name))
    units, directory = plan.units, plan.units.select(*DIRECTORY, "tax")
    estimates: dict[tuple[str, str, bool], list[pl.DataFrame]] = {}
    controls: dict[tuple[str, str, bool], list[pl.DataFrame]] = {}
    for draw in range(draws):
        rng = np.random.default_rng([3, draw])
        sample = plan.sample(rng.random(len(units)), rng)
        default = sae.estimate(directory, sample)
        of_survey = default.calibration.select("variable", *CONTROL, total="control")
        estimates.setdefault(("default", "ratio", False), []).append(default.estimates)
        controls.setdefault(("default", "ratio", False), []).append(of_survey)
        weighted = sums(sample.join(directory, on="id"), pl.col("y") * pl.col("weight"))
        ways = {
            "none": {},
            "survey": {"controls": of_survey},
            "weighted": {"controls": weighted},
            "assisted": {"survey_estimator": "assisted"},
            "exact": {"controls": sums(units, pl.col("y"))},
        }
        for (way, given), rule, tax in product(ways.items(), ("given", "relative"), (False, True)):
            if rule == "given" and way in ("none", "assisted"):
                continue
            settings = {"preset": "recommended", "calibration": rule, "covariates": ["tax"] * tax}
            settings["exact_controls"] = (way, rule) == ("exact", "relative")
            run = sae.estimate(directory, sample, **given, **settings)
            estimates.setdefault((way, rule, tax), []).append(run.estimates)
            if way == "assisted":
                controls.setdefault((way, rule, tax), []).append(run.province_totals)

    largest = true_totals(units).filter(level="district").top_k(1, by="true")["area"].item()
    tables = []
    for (way, rule, tax), frames in estimates.items():
        rows, case = (
            pl.concat(frames).filter(pl.col("activity_level") != "subclass"),
            Case(name, way, tax),
        )
        of_largest = summary(rows.filter(area=largest, area_level="district"), units, case)
        parts = [
            summary(rows, units, case),
            of_largest.filter(level="district").with_columns(level=pl.lit("largest")),
        ]
        if (way, rule, tax) in controls:
            parts.append(control_errors(pl.concat(controls[way, rule, tax]), units))
        labels = {"case": name, "controls": way, "rule": rule, "tax": tax}
        table = pl.concat(parts, how="diagonal_relaxed").select(
            "level", "error", "coverage", "score"
        )
        tables.append(table.with_columns(pl.lit(value).alias(key) for key, value in labels.items()))
    return pl.concat(tables)


def assisted_coverage(data: Path, draws: int, case: Case) -> pl.DataFrame:
    """How often the assisted totals' own intervals hold under one design."""
    plan, totals = planned(population(data, case.name), case.design), []
    directory = plan.units.select(*DIRECTORY, "tax")
    settings = {
        "preset": "recommended",
        "survey_estimator": "assisted",
        "covariates": ["tax"] * case.tax,
    }
    for draw in range(draws):
        rng = np.random.default_rng([2, draw])
        run = sae.estimate(directory, plan.sample(rng.random(len(directory)), rng), **settings)
        totals.append(run.province_totals)
    return control_errors(pl.concat(totals), plan.units).with_columns(design=pl.lit(case.design))


def report(table: pl.DataFrame) -> None:
    keys = ["controls", "rule", "tax"]
    default = table.filter(controls="default").select("case", "level", base="error")
    ratios = table.join(default, on=["case", "level"]).with_columns(
        ratio=pl.col("error") / pl.col("base")
    )
    means = ratios.group_by(*keys, "level", maintain_order=True).agg(
        pl.col("ratio").log().mean().exp(), pl.min("coverage"), pl.col("score").log().mean().exp()
    )
    means = means.filter(pl.col("level").is_in(["district", "cell", "largest", "control"]))
    for column, title in (
        ("ratio", "Error over the default preset's, as a geometric mean"),
        ("coverage", "Least coverage"),
        ("score", "Interval score, as a geometric mean"),
    ):
        show(title, means.pivot("level", index=keys, values=column, sort_columns=True))
    districts = table.filter(
        pl.col("controls").is_in(["none", "exact"]), level="district", rule="relative"
    )
    exact = districts.pivot("controls", index=["case", "tax"], values="error")
    show(
        "Districts' error with exact controls",
        exact.with_columns(ratio=pl.col("exact") / pl.col("none")),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    parser.add_argument("--draws", type=int, default=32)
    asked = parser.parse_args()
    report(on_all_cores(partial(scores, asked.data, asked.draws), REAL))
    cases = [Case(*case) for case in product(REAL, DESIGNS, (False, True))]
    coverage = on_all_cores(partial(assisted_coverage, asked.data, asked.draws // 4), cases)
    by_design = coverage.group_by("design", maintain_order=True)
    show(
        "Coverage of the assisted totals",
        by_design.agg(least=pl.min("coverage"), mean=pl.mean("coverage")),
    )


if __name__ == "__main__":
    main()
