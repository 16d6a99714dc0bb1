"""Read and check a table of class-by-area cells."""

import polars as pl

from industrial_sae.companions.columns import (
    first_found,
    optional_numbers,
    read_keys,
    require_constant,
    require_distinct,
)
from industrial_sae.companions.settings import ClassSettings
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Source
from industrial_sae.settings.base import LARGEST

N, n, m = pl.col("N"), pl.col("n"), pl.col("m")
ROUNDED_SHARES = 1.001


def read_cells(source: Source, settings: ClassSettings, findings: Findings) -> pl.DataFrame:
    """variable, area, class, N, n, m, within (the sum of squares), and s2 and rho if given."""
    reader = Reader(source, "cells", ["area", "class"], settings, findings)
    units, sampled = first_found(reader, "units", "N"), first_found(reader, "sampled", "n")
    variables = list(dict.fromkeys(settings.variables or ["mean"]))
    reader.require("area", "class", units, sampled, *variables)
    headers_of = {
        name: {
            kind: first_found(reader, f"{kind}_{name}", kind)
            if len(variables) == 1
            else f"{kind}_{name}"
            for kind in ("variance", "s2")
        }
        for name in variables
    }
    others = [column for columns in headers_of.values() for column in columns.values()]
    reader.settle_decimal([units, sampled, "rho", *variables, *others])
    keys = read_keys(reader, "area", "class")
    require_distinct(reader, keys)
    cells = keys.with_columns(N=reader.numbers(units, True), n=reader.numbers(sampled, True))
    reader.fault(units, cells["N"] < 0, "is negative", "Give the cell's number of units.")
    reader.fault(sampled, (cells["n"] < 0) | (cells["n"] % 1 != 0), "is not a count", "Correct it.")
    reader.fault(
        sampled,
        (cells["n"] > cells["N"]) & (cells["N"] >= 0),
        "is above N",
        "A cell cannot have more sampled units than it has units.",
        lambda at: f", with N = {cells['N'][at]:g}",
    )
    _check_classes(reader, cells)
    cells = cells.with_columns(rho=_given(reader, "rho", settings.rho, cells))
    reader.fault("rho", cells["rho"] >= 1, "is not below 1", "Give a correlation.")
    parts = [_variable(reader, cells, name, headers_of[name], settings) for name in variables]
    if settings.rate:
        remedy = "A rate needs the shares of two states that exclude each other."
        excess = parts[0]["m"] + parts[1]["m"] > ROUNDED_SHARES
        reader.fault(variables[1], excess, f"adds to more than 1 with {variables[0]}", remedy)
    findings.raise_faults()
    return (
        pl.concat(parts)
        .sort("variable", "area", "class")
        .with_columns(pl.col("variable").cast(pl.Enum(variables)))
    )


def _check_classes(reader: Reader, cells: pl.DataFrame) -> None:
    totals = cells.drop_nulls("class").group_by("class").agg(N.sum(), n.sum()).sort("class")
    if names := totals.filter(N > 0, n == 0)["class"].to_list():
        problem, remedy = "has classes with no sample in any area", "Merge each with a similar one."
        reader.refuse(problem, remedy, "class", names)


def _given(reader: Reader, name: str, default: float | None, cells: pl.DataFrame) -> pl.Series:
    """A class's parameter: from its column, else from the setting."""
    values = optional_numbers(reader, name)
    if reader.header(name):
        reader.fault(name, values < 0, "is negative", "Give zero or more.")
        require_constant(reader, name, values, cells.select("class"))
    return values if default is None else values.fill_null(default)


def _variable(
    reader: Reader, cells: pl.DataFrame, name: str, own: dict[str, str], settings: ClassSettings
) -> pl.DataFrame:
    mean, size = reader.numbers(name), cells["n"]
    reader.fault(name, (size > 0) & ~reader.cells(name).filled, "is missing", "Give the mean.")
    remedy = "A cell with no sample has no mean: empty it, or correct n."
    reader.fault(name, (size == 0) & (mean != 0), "is given where n is 0", remedy)
    cells = cells.with_columns(
        variable=pl.lit(name), m=mean.fill_null(0), s2=_given(reader, own["s2"], settings.s2, cells)
    )
    if settings.yes_no:
        reader.fault(name, ~mean.is_between(0, 1), "is not a share", "Write it from 0 to 1.")
        if cells["s2"].count():
            reader.note("warning", "ignored", name, "is yes/no, so the given s2 is not used.")
        return cells.with_columns(within=n * m * (1 - m))

    column = own["variance"]
    variance = optional_numbers(reader, column, LARGEST**2)
    needed = (cells["s2"].is_null() | cells["rho"].is_null()) & (size > 1)
    remedy = "Give each cell's sample variance, or s2 and rho, or --binary for a yes/no variable."
    if reader.header(column):
        reader.fault(column, variance < 0, "is negative", remedy)
        reader.fault(column, needed & ~reader.cells(column).filled, "is missing", remedy)
    elif needed.any():
        wanted = "variance" if name == "mean" else column
        reader.refuse(f"has no column '{wanted}'", remedy)
    return cells.with_columns(within=(size - 1).clip(0) * variance.fill_null(0))
