"""Small surveys for tests, and comparison of result tables by key."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

SMALL_CASE = Path(__file__).parents[1] / "fixtures" / "small"
VARIABLES = ("sales", "profit", "investment")
DISTRICTS = {"N1": "North", "N2": "North", "N3": "North", "S1": "South", "S2": "South"}
DISTRICTS |= {"E1": "East", "E2": "East"}

# Subclass: small units, of which sampled, and large units. The thin subclasses have neighbours
# at just the right distance for each level of the fallback to be used.
LAYOUT = {
    "25110": (40, 18, 7),
    "25111": (8, 2, 0),
    "25120": (9, 3, 1),
    "25610": (20, 10, 2),
    "25730": (7, 0, 1),
    "10711": (22, 11, 2),
    "10712": (6, 1, 0),
    "10830": (9, 5, 0),
    "11021": (6, 6, 1),
    "08110": (6, 2, 1),
    "19200": (0, 0, 2),
}
SECTORS = pl.DataFrame(
    [
        ("08", "mining", "heavy"),
        ("10", "food", "light"),
        ("11", "drink", "light"),
        ("19", "mining", "heavy"),
        ("25", "metal", "heavy"),
        ("251", "structures", "heavy"),
        ("25111", "metal", "light"),
    ],
    schema=["nace", "fine", "coarse"],
    orient="row",
)

KEYS = {
    "estimates": ["variable", "activity_level", "activity", "area_level", "area"],
    "fits": ["variable", "subclass", "stratum"],
    "calibration": ["variable", "sector", "province"],
    "survey": ["variable", "subclass", "province"],
    "cells": ["variable", "subclass", "district"],
}
COLUMNS = {
    "estimates": [
        *("units", "sampled", "employment", "observed"),
        *("model_total", "model_rmse", "total", "mean", "rmse"),
    ],
    "fits": [
        *("fitted_on", "units", "districts", "model"),
        *("intercept", "slope", "sigma2_v", "sigma2_e"),
    ],
    "calibration": ["model_total", "control", "source", "factor"],
    "survey": ["total", "rmse"],
    "cells": ["observed", "predicted", "gamma", "district_effect", "g1", "g2", "g3", "g4", "shift"],
}


class Survey(NamedTuple):
    """The positional arguments of estimate."""

    directory: pl.DataFrame
    sample: pl.DataFrame
    controls: pl.DataFrame | None = None
    sectors: pl.DataFrame | None = None


def read_small(name):
    codes = dict.fromkeys(("nace", "activity", "subclass", "fitted_on"), pl.String)
    path = SMALL_CASE / f"{name}.csv"
    header = pl.read_csv(path, infer_schema=False).columns
    text = {column: kind for column, kind in codes.items() if column in header}
    return pl.read_csv(path, schema_overrides=text, infer_schema_length=None)


def small_case():
    """The worked case's directory and sample."""
    return read_small("directory"), read_small("sample")


def random_survey(
    seed,
    *,
    weights=False,
    controls=None,
    control_share=0.7,
    sectors=False,
    closed=True,
    atypical=True,
    blanks=True,
    zero_employment=True,
    non_response=True,
):
    """About 150 establishments. `controls` names the grouping to give (some) controls for."""
    rng = np.random.default_rng(seed)
    names = list(DISTRICTS)
    effects = dict(zip(names, rng.normal(size=len(names)), strict=True))
    units, answers = [], []
    for code, (small, sampled, large) in LAYOUT.items():
        rate, pull = rng.uniform(30, 80), rng.choice([0, 60, 120])
        for i in range(small + large):
            district = names[rng.choice(len(names), p=[0.25, 0.2, 0.05, 0.2, 0.1, 0.15, 0.05])]
            x = int(rng.integers(1, 20) if i < small else rng.integers(20, 120))
            if zero_employment and i < small and rng.random() < 0.06:
                x = 0
            unit = f"E{len(units):03d}"
            units.append((unit, code, DISTRICTS[district], district, x))
            if sampled <= i < small or (i >= small and non_response and rng.random() < 0.2):
                continue
            noise = rng.normal(size=2) * np.sqrt(max(x, 1))
            answer = {
                "id": unit,
                "sales": rate * x + pull * effects[district] + 20 * noise[0],
                "profit": x + pull / 4 * effects[district] + 10 * noise[1],
                "investment": x * rng.lognormal(1, 1) if rng.random() < 0.4 else 0.0,
            }
            if blanks:
                answer |= {name: None for name in VARIABLES if rng.random() < 0.05}
            if weights:
                answer["weight"] = rng.uniform(1, 6) if i < small else 1.0
            if closed:
                answer["closed"] = int(rng.random() < 0.04)
                if answer["closed"]:
                    answer |= dict.fromkeys(VARIABLES)
            if atypical:
                answer["atypical"] = int(rng.random() < 0.05)
                answer["atypical_profit"] = int(rng.random() < 0.05)
            answers.append(answer)

    columns = ["id", "nace", "province", "district", "employment"]
    directory = pl.DataFrame(units, schema=columns, orient="row")
    sample = pl.DataFrame(answers, infer_schema_length=None)
    given = random_controls(rng, directory, controls, control_share) if controls else None
    return Survey(directory, sample, given, SECTORS if sectors else None)


def sector_of(code, grouping):
    if grouping == "division":
        return code[:2]
    matches = [row for row in SECTORS.to_dicts() if code.startswith(row["nace"])]
    return max(matches, key=lambda row: len(row["nace"]))[grouping]


def random_controls(rng, directory, grouping, share):
    employment = {}
    for row in directory.to_dicts():
        key = sector_of(row["nace"], grouping), row["province"]
        employment[key] = employment.get(key, 0) + row["employment"]
    rates = {"sales": (40, 70), "profit": (-2, 3), "investment": (1, 3)}
    rows = [
        (sector, province, variable, (x + 1) * rng.uniform(*rates[variable]))
        for (sector, province), x in employment.items()
        for variable in VARIABLES
        if rng.random() < share
    ]
    return pl.DataFrame(rows, schema=["sector", "province", "variable", "total"], orient="row")


def assert_same_table(actual, expected, table, columns=None, tolerance=1e-8):
    """The same keys, and the same values in these columns: relative, but absolute below one."""
    if expected.is_empty():
        assert actual.is_empty(), f"{table} should be empty"
        return
    keys, columns = KEYS[table], columns or COLUMNS[table]
    found, wanted = (
        dict(zip(frame.select(keys).rows(), frame.select(columns).rows(), strict=True))
        for frame in (actual, expected)
    )
    assert len(found) == actual.height, f"{table} repeats a key"
    assert found.keys() == wanted.keys(), f"{table} keys: {sorted(found.keys() ^ wanted.keys())}"
    faults = [
        f"{key} {column}: {a!r}, expected {b!r}"
        for key in wanted
        for column, a, b in zip(columns, found[key], wanted[key], strict=True)
        if not same_value(a, b, tolerance)
    ]
    assert not faults, f"{len(faults)} differences in {table}:\n" + "\n".join(faults[:10])


def same_value(a, b, tolerance):
    if a is None or b is None or isinstance(b, str):
        return a == b
    return abs(a - b) <= tolerance * max(abs(b), 1)


def assert_same_run(actual, expected):
    # Fits first: a fault there explains those in the other tables.
    for table in ("fits", "survey", "calibration", "cells", "estimates"):
        assert_same_table(getattr(actual, table), getattr(expected, table), table)


def with_cell(frame, row, column, value):
    """A copy with one cell changed; the column becomes text if the value is."""
    values = frame[column].cast(pl.String if isinstance(value, str) else frame[column].dtype)
    return frame.with_columns(values.clone().scatter(row, value))


def skewed_population(seed, size=4000, spread=0.6, large=0.1):
    """Lognormal sales in 12 divisions and 12 districts, with effects of both."""
    rng = np.random.default_rng(seed)
    subclass, district = rng.integers(0, 36, size), rng.integers(0, 12, size)
    x = np.where(rng.random(size) < large, rng.integers(20, 200, size), rng.integers(1, 20, size))
    rate = 50 * rng.lognormal(0, 0.3, 36)[subclass] * rng.lognormal(0, 0.15, 12)[district]
    columns = {"id": np.arange(size), "nace": 1011 + subclass // 3 * 100 + subclass % 3}
    columns |= {"province": district % 3, "district": 10 + district}
    return (
        pl.DataFrame(columns)
        .cast(pl.String)
        .with_columns(employment=x, sales=x * rate * rng.lognormal(0, spread, size))
    )


def sample_of(population, *variables, seed=0, fraction=0.25, response=1.0):
    chance = np.where(population["employment"] >= 20, response, fraction)
    drawn = np.random.default_rng(seed).random(len(population)) < chance
    return population.filter(drawn).select("id", *variables or ["sales"])


def with_truth(run, population, variable="sales", **keys):
    """The rows by division or for all activities, each with its ``true`` total."""
    units = population.with_columns(all=pl.lit("all"), division=pl.col("nace").str.head(2))
    truth = pl.concat(
        units.group_by(activity=activity, area=area)
        .agg(true=pl.col(variable).sum())
        .with_columns(activity_level=pl.lit(activity), area_level=pl.lit(level))
        for activity in ("all", "division")
        for level, area in (("district", "district"), ("province", "province"), ("region", "all"))
    )
    return run.estimates.filter(variable=variable, **keys).join(truth, on=KEYS["estimates"][1:])


def district_error(run, population, variable="sales"):
    rows = with_truth(run, population, variable, area_level="district", activity_level="division")
    return (rows["total"] - rows["true"]).abs().sum() / rows["true"].abs().sum()
