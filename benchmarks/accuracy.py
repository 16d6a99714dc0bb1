"""The published total's error and interval on real registers, for docs/measurements."""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import industrial_sae as sae

LEVELS = ("district", "province", "region", "sector by district")
DRAWS = 50


class Case(NamedTuple):
    name: str
    units: pl.DataFrame
    variable: str
    settings: dict[str, Any]
    covariates: tuple[str, ...] = ()


def cases(folder: Path) -> Iterator[Case]:
    def read(name: str) -> pl.DataFrame:
        return pl.read_csv(folder / f"{name}.csv", schema_overrides={"nace": pl.String})

    def quarter(period: str) -> pl.DataFrame:
        return panel.filter(period=period).drop("period")

    estonia, panel = read("estonia_industry"), read("estonia_industry_panel")
    loans, synthetic = read("us_ppp_new_england"), sae.synthetic_survey().population
    before = quarter("2017Q1").select(
        "id", earlier_turnover="turnover", earlier_taxes="labour_taxes"
    )
    linked = quarter("2018Q1").join(before, on="id", how="left", maintain_order="left")
    yield Case("Estonia 2018, turnover", linked, "turnover", {}, ("earlier_turnover",))
    yield Case("Estonia 2018, labour taxes", linked, "labour_taxes", {}, ("earlier_taxes",))
    yield Case("Estonia 2019, turnover", estonia, "turnover", {}, ("labour_taxes", "state_taxes"))
    yield Case("Estonia 2019, labour taxes", estonia, "labour_taxes", {}, ("turnover",))
    yield Case("Estonia 2019, state taxes", estonia, "state_taxes", {})
    yield Case("New England loans", loans, "loan_amount", {"fraction": 0.1})
    yield Case("2017 Q1, turnover", quarter("2017Q1"), "turnover", {})
    yield Case(
        "2017 Q2, turnover, large from 50", quarter("2017Q2"), "turnover", {"take_all_from": 50}
    )
    yield Case("Synthetic profits", synthetic, "pre_tax_result", {})
    yield Case("Synthetic investment", synthetic, "investment", {})
    for variable in ("turnover", "labour_taxes"):
        name = f"2019, {variable.replace('_', ' ')}, 30% of large missing"
        yield Case(name, estonia, variable, {"non_response": 0.3})
    # These had no part in the design.
    yield Case("2017 Q3, turnover*", quarter("2017Q3"), "turnover", {})
    yield Case("2017 Q4, labour taxes, 10%*", quarter("2017Q4"), "labour_taxes", {"fraction": 0.1})
    yield Case("2017 Q3, state taxes, 30%*", quarter("2017Q3"), "state_taxes", {"fraction": 0.3})
    yield Case("Loans, 20%, large from 10*", loans, "loan_amount", {"take_all_from": 10})
    yield Case(
        "Synthetic sales, another seed*", sae.synthetic_survey(seed=7).population, "net_sales", {}
    )


def with_covariates(case: Case) -> dict[str, Case]:
    """The case with its covariates as they are, made untidy, and shuffled into noise."""
    rng, count = np.random.default_rng(1), len(case.units)
    untidy, noise = [], []
    for name in case.covariates:
        values, chance = case.units[name].cast(pl.Float64), rng.random(count)
        factor = np.select(
            [chance < 0.1, chance < 0.12, chance < 0.125, chance < 0.127], [np.nan, 0, -1, 1000], 1
        )
        untidy.append((values * pl.Series(factor)).fill_nan(None))
        noise.append(values.gather(rng.permutation(count)))
    settings = case.settings | {"covariates": case.covariates}
    forms = {"as they are": [], "untidy": untidy, "noise": noise}
    return {
        form: case._replace(units=case.units.with_columns(columns), settings=settings)
        for form, columns in forms.items()
        if case.covariates
    }


def study(case: Case) -> dict[tuple[str, str], dict[str, float]]:
    """By preset and level."""
    table = sae.evaluate(case.units, variables=case.variable, draws=DRAWS, **case.settings).table
    presets = {
        "published": table.filter(estimator="standard", calibrated=True),
        "recommended": table.filter(estimator="recommended"),
    }
    return {(name, row["level"]): row for name, rows in presets.items() for row in rows.to_dicts()}


def error(found: dict[tuple[str, str], dict[str, float]], preset: str, level: str) -> float:
    # Some sectors' totals in a district are near zero, and would swamp a mean.
    return found[preset, level]["median_relative_rmse" if level == LEVELS[-1] else "relative_rmse"]


def show(title: str, headers: list[str], rows: list[list[str]]) -> None:
    print(f"\n{title}\n\n| | {' | '.join(headers)} |\n{'|---' * (len(headers) + 1)}|")
    print(*(f"| {' | '.join(row)} |" for row in rows), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the registers")
    every = list(cases(parser.parse_args().data))
    jobs = {(case.name, ""): case for case in every}
    jobs |= {(c.name, form): own for c in every for form, own in with_covariates(c).items()}
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        done = dict(zip(jobs, pool.map(study, jobs.values()), strict=True))
    plain, levels = {case.name: done[case.name, ""] for case in every}, [*LEVELS[:3], "cell"]

    def gain(name: str, level: str, form: str = "", preset: str = "recommended") -> float:
        return error(done[name, form], preset, level) / error(plain[name], "published", level)

    def coverage(found: dict[tuple[str, str], dict[str, float]], preset: str) -> list[str]:
        return [f"{100 * found[preset, level]['robust_coverage']:.1f}" for level in LEVELS]

    rows = [
        [name, *(f"{error(found, 'published', at):.2%}, {gain(name, at):.2f}" for at in LEVELS)]
        for name, found in plain.items()
    ]
    rows.append(["Mean", *(f"{mean(gain(name, at) for name in plain):.2f}" for at in LEVELS)])
    show("Error under published, and recommended over that", levels, rows)
    rows = [
        [f"{name}, {form}", f"{gain(name, 'district', form, 'published'):.2f}"]
        + [f"{gain(name, at, form):.2f}" for at in LEVELS]
        + [", ".join(coverage(found, "recommended"))]
        for (name, form), found in done.items()
        if form
    ]
    show(
        "With covariates, over the default without",
        ["published: district", *levels, "coverage"],
        rows,
    )
    rows = [
        [
            name,
            *coverage(found, "recommended"),
            f"{min(map(float, coverage(found, 'published'))):.1f}",
        ]
        for name, found in plain.items()
    ]
    show("Coverage", [*levels, "published: least"], rows)


if __name__ == "__main__":
    main()
