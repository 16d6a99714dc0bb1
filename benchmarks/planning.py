"""What a planned sample gains over the even one, and how well it keeps its promises.

python benchmarks/planning.py DATA [--draws N]
"""

import argparse
from pathlib import Path

import numpy as np
import polars as pl
from registers import COLUMNS, LARGE, REAL, planned, population
from sampling import DIRECTORY, on_all_cores, read_register, show

import industrial_sae as sae
from industrial_sae.inputs.encode import encode, encode_covariates
from industrial_sae.inputs.read import read_inputs
from industrial_sae.models.credibility_estimator import fit_credibility
from industrial_sae.planning.drawing import drawn
from industrial_sae.settings.yearly import Settings
from industrial_sae.totals.intervals import figures_for

BEST = {"preset": "recommended"}


def earlier_period(folder: Path, name: str, units: pl.DataFrame) -> pl.DataFrame:
    """The population to plan from.

    Only the panel has an earlier one: 2017 Q4, with Q1's tax data.
    """
    if not name.startswith("Estonia 2018"):
        return units
    panel, column = (
        read_register(folder, "estonia_industry_panel"),
        COLUMNS[name.rpartition(", ")[2]],
    )
    tax = panel.filter(period="2017Q1").select("id", tax=column)
    return (
        panel.filter(period="2017Q4")
        .with_columns(y=column)
        .join(tax, on="id", how="left", maintain_order="left")
    )


def errors(units: pl.DataFrame, samples: list[pl.DataFrame], has_tax: bool) -> pl.DataFrame:
    """Each district's and the region's relative RMSE and coverage, by the model alone."""
    true = units.group_by("district").agg(pl.sum("y")).sort("district")
    truth, rows = np.append(true["y"], units["y"].sum()), []
    for sample in samples:
        sources = {
            "directory": units.select(DIRECTORY),
            "sample": sample,
            "register": units["id", "tax"] if has_tax else None,
        }
        inputs, settings = read_inputs(sources, Settings(**BEST))
        encoded = encode(inputs, settings)
        survey = encode_covariates(inputs, encoded, settings).sized(encoded.survey, 0)
        layout, forecast = survey.layout, fit_credibility(survey, settings).forecasts[0]
        observed = layout.domains.add_up(
            np.bincount(survey.sample.cell, survey.sample.values[0], layout.cells)
        )
        found = figures_for(observed + forecast.expected, observed, forecast, survey.sign[0])
        own = np.append(np.arange(len(true)) - len(true) - len(layout.provinces) - 1, -1)
        holds = (found.lower[own] <= truth * (1 + 1e-9)) & (truth * (1 - 1e-9) <= found.upper[own])
        rows.append([(found.estimate[own] / truth - 1) ** 2, holds])
    squares, held = np.mean(rows, axis=0)
    return pl.DataFrame(
        {"area": [*true["district"], "all"], "error": np.sqrt(squares), "held": held}
    )


def planned_samples(units: pl.DataFrame, plan: object, draws: int) -> list[pl.DataFrame]:
    rows = units.join(plan.units, on="id", maintain_order="left")
    groups = [
        rows.select(each.rank("dense")).to_series().to_numpy().astype(int)
        for each in (pl.col("nace").str.head(2), pl.col("district"))
    ]
    rng, chance = np.random.default_rng(2), rows["probability"].to_numpy()
    rows = rows.select("id", "y", weight=1 / pl.col("probability"))
    return [
        rows.filter(drawn(chance, rng.random(len(rows)), groups, rng.random(2)))
        for _ in range(draws)
    ]


def study(job: tuple[Path, str, bool, int]) -> pl.DataFrame:
    folder, name, has_tax, draws = job
    units, rng = population(folder, name), np.random.default_rng(1)
    even = planned(units, "even")
    samples = [even.sample(rng.random(len(units)), rng).drop("closed") for _ in range(draws)]
    then = earlier_period(folder, name, units).with_columns(pl.col("employment").cast(float))
    sample = planned(then, "even").sample(rng.random(len(then)), rng).drop("closed")
    run = sae.estimate(
        then.select(DIRECTORY), sample, register=then["id", "tax"] if has_tax else None, **BEST
    )
    large, size = int((units["employment"] >= LARGE).sum()), len(samples[0])
    asked = {"previous": run, "register": units["id", "tax"] if has_tax else None}
    same, half = (
        sae.plan(units.select(DIRECTORY), size=own, **asked) for own in (size, (large + size) // 2)
    )
    before, after, halved = (
        errors(units, own, has_tax)
        for own in (
            samples,
            planned_samples(units, same, draws),
            planned_samples(units, half, draws),
        )
    )
    promised = same.expected.filter(activity="all", area_level="district").join(after, on="area")
    figures = {
        "districts": after["error"][:-1].mean() / before["error"][:-1].mean(),
        "half as many": halved["error"][:-1].mean() / before["error"][:-1].mean(),
        "region": after["error"][-1] / before["error"][-1],
        "promised over real": (promised["expected_cv"] / promised["error"])
        .filter(promised["error"] > 1e-9)
        .median(),
        "coverage": after["held"][:-1].mean(),
        "of the region": after["held"][-1],
        "not planned for": None,
    }
    if name.startswith("Estonia"):  # the other variable, in the same samples
        other = population(
            folder, next(own for own in REAL if own != name and own[:12] == name[:12])
        )
        of_other = [
            errors(other, [s.drop("y").join(other["id", "y"], on="id") for s in own], has_tax)
            for own in (samples, planned_samples(units, same, draws))
        ]
        figures["not planned for"] = (
            of_other[1]["error"][:-1].mean() / of_other[0]["error"][:-1].mean()
        )
    return pl.DataFrame(
        {"population": name, "tax data": has_tax} | figures,
        schema_overrides={"not planned for": pl.Float64},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=40)
    asked = parser.parse_args()
    rows = on_all_cores(
        study,
        [(asked.folder, name, has_tax, asked.draws) for name in REAL for has_tax in (False, True)],
    )
    means = rows.select(pl.col(pl.Float64).log().mean().exp(), population=pl.lit("geometric mean"))
    show(
        "The planned sample's errors over the even sample's",
        pl.concat([rows, means], how="diagonal"),
    )


if __name__ == "__main__":
    main()
