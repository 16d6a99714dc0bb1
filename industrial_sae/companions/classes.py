"""Royall's predictor of areas' totals from class-by-area cells, and rates of two totals."""

from dataclasses import dataclass
from typing import Unpack

import polars as pl

from industrial_sae.companions.columns import (
    Estimates,
    accepted_name,
    as_text,
    key_names,
    optional_numbers,
    read_keys,
    require_constant,
    require_distinct,
)
from industrial_sae.companions.settings import ClassSettings
from industrial_sae.notes import Notes
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.runs.views import cv_of
from industrial_sae.settings.base import LARGEST, validated
from industrial_sae.settings.keywords import ClassKeywords
from industrial_sae.settings.signatures import lists_settings

N, n, m = pl.col("N"), pl.col("n"), pl.col("m")
ROUNDED_SHARES = 1.001


def read_cells(source: Source, settings: ClassSettings, findings: Findings) -> pl.DataFrame:
    """Read and check the cells, and return a row for each variable, area and class.

    The columns are variable, area, class, N, n, m (the sample mean), within (the sum of squares),
    and s2 and rho if given.
    """
    reader = Reader(source, "cells", ["area", "class"], settings, findings)
    note_unknown_names([reader])
    units, sampled = accepted_name(reader, "units", "N"), accepted_name(reader, "sampled", "n")
    variables = list(dict.fromkeys(settings.variables or ["mean"]))
    reader.require("area", "class", units, sampled, *variables)
    headers_of = {
        name: {
            kind: accepted_name(reader, f"{kind}_{name}", kind)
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
    """Refuse the classes that have units, and no sample in any area."""
    totals = cells.drop_nulls("class").group_by("class").agg(N.sum(), n.sum()).sort("class")
    if names := totals.filter(N > 0, n == 0)["class"].to_list():
        problem, remedy = "has classes with no sample in any area", "Merge each with a similar one."
        reader.refuse(problem, remedy, "class", names)


def _given(reader: Reader, name: str, default: float | None, cells: pl.DataFrame) -> pl.Series:
    """Read a class's parameter from its column, or else take it from the setting."""
    values = optional_numbers(reader, name)
    if reader.header(name):
        reader.fault(name, values < 0, "is negative", "Give zero or more.")
        require_constant(reader, name, values, cells.select("class"))
    return values if default is None else values.fill_null(default)


def _variable(
    reader: Reader, cells: pl.DataFrame, name: str, headers: dict[str, str], settings: ClassSettings
) -> pl.DataFrame:
    """Add one variable's mean m, its s2 and its sum of squares within each cell."""
    mean, size = reader.numbers(name), cells["n"]
    reader.fault(name, (size > 0) & ~reader.cells(name).filled, "is missing", "Give the mean.")
    remedy = "A cell with no sample has no mean: empty it, or correct n."
    reader.fault(name, (size == 0) & (mean != 0), "is given where n is 0", remedy)
    cells = cells.with_columns(
        variable=pl.lit(name),
        m=mean.fill_null(0),
        s2=_given(reader, headers["s2"], settings.s2, cells),
    )
    if settings.yes_no:
        reader.fault(name, ~mean.is_between(0, 1), "is not a share", "Write it from 0 to 1.")
        if cells["s2"].count():
            reader.note("ignored.s2", name)
        return cells.with_columns(within=n * m * (1 - m))

    column = headers["variance"]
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


CLASS = ["variable", "class"]
mu, s2, rho = pl.col("mu"), pl.col("s2"), pl.col("rho")


@dataclass(frozen=True, repr=False, eq=False)
class ClassPrediction(Estimates):
    """A class prediction holds the areas' estimates, and what was estimated for each class."""

    classes: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Classes": self.classes, "Areas": self.estimates}


@lists_settings(ClassSettings)
def class_predictor(cells: Source, **settings: Unpack[ClassKeywords]) -> ClassPrediction:
    """Predict each area's total from its classes, with its mean squared error.

    ``cells`` has area, class, N, n and the sample mean; also the sample variance, unless s2 and rho
    are given or the variable is yes/no.

    >>> import industrial_sae as sae
    >>> cells = {"area": ["A", "B"], "class": "C", "N": [9, 4], "n": [4, 0], "mean": [2, None]}
    >>> prediction = sae.class_predictor(pl.DataFrame(cells), s2=1, rho=0)
    >>> prediction.estimates.select("area", "estimate", "mse").rows()
    [('A', 18.0, 11.25), ('B', 8.0, 8.0)]
    """
    asked, findings = validated(ClassSettings, settings), Findings()
    rows = read_cells(cells, asked, findings)
    rows = _predicted(_with_parameters(rows, asked, findings.notes))
    estimates = as_text(_totals(rows))
    if asked.rate:
        estimates = pl.concat([estimates, _rates(rows, estimates)], how="diagonal")
    if names := key_names(rows.filter(N > 0, n == 0), ["area"]):
        findings.notes.add("no_sample.in_class", names=names)
    classes = rows.group_by(CLASS).agg(
        units=N.sum(),
        sampled=n.sum().cast(pl.Int64),
        mean=mu.first(),
        s2=s2.first(),
        rho=rho.first(),
    )
    return ClassPrediction(
        estimates.with_columns(cv=cv_of("estimate", pl.col("mse").sqrt())),
        findings.notes.table(),
        as_text(classes.sort(CLASS)),
    )


def _in_class(values: pl.Expr) -> pl.Expr:
    return values.sum().over(CLASS)


def _ratio(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    return pl.when(bottom > 0).then(top / bottom)


def _with_parameters(rows: pl.DataFrame, settings: ClassSettings, notes: Notes) -> pl.DataFrame:
    """Add each class's mean mu, and fill in its s2 and rho where they are not given.

    The column k is added too. It is the precision of a cell's mean, times s2.
    """
    size, areas, within = _in_class(n), _in_class(n > 0) * 1.0, _in_class(pl.col("within"))
    rows = rows.with_columns(gap=m - _ratio(_in_class(n * m), size))
    inside = _ratio(within, size - areas)
    between = _ratio(_in_class(n * pl.col("gap") ** 2), areas - 1)
    usual_n = _ratio(size - _ratio(_in_class(n**2), size), areas - 1)
    shared = ((between - inside) / usual_n).clip(lower_bound=0)
    if settings.yes_no and not settings.estimate_rho:
        rows = rows.with_columns(rho.fill_null(0))
    rows = rows.with_columns(anova=pl.when(rho.is_null()).then(inside + shared), shared=shared)
    open_class = _in_class(N - n) > 0
    if names := key_names(rows.filter(open_class, rho.is_null(), pl.col("anova").is_null()), CLASS):
        notes.add("rho", names=names)
    rows = rows.with_columns(rho=pl.coalesce(rho, _ratio(pl.col("shared"), pl.col("anova")), 0))
    if settings.rate:
        # With one rho the two totals have the same weights, and so a simple covariance.
        rows = rows.with_columns(rho.mean().over("class"))

    k = pl.col("k")
    rows = rows.with_columns(k=_ratio(n, 1 + (n - 1) * rho).fill_null(0))
    rows = rows.with_columns(mu=_ratio(_in_class(k * m), _in_class(k)))
    residual = _ratio(_ratio(within, 1 - rho) + _in_class(k * (m - mu) ** 2), size - 1)
    rows = rows.with_columns(
        s2=mu * (1 - mu) if settings.yes_no else pl.coalesce(s2, "anova", residual)
    )
    for kind, which in (("no_variance", s2.is_null()), ("zero_variance", s2 == 0)):
        if names := key_names(rows.filter(open_class, which), CLASS):
            notes.add(kind, names=names)
    return rows


def _predicted(rows: pl.DataFrame) -> pl.DataFrame:
    """Add each cell's predicted total, and its spread, which is its mse over s2."""
    w, rest = pl.col("k") * rho, N - n
    spread = rest * (1 - rho) + rest**2 * ((1 - w) * rho + (1 - w) ** 2 / _in_class(pl.col("k")))
    return rows.with_columns(
        total=n * m + rest * (w * m + (1 - w) * mu),
        spread=pl.when(rest > 0).then(spread).otherwise(0),
    )


def _totals(rows: pl.DataFrame) -> pl.DataFrame:
    """Sum the cells to each area's synthetic, post-stratified and predicted totals, and mse."""
    spread = pl.col("spread")
    return (
        rows.group_by("variable", "area")
        .agg(
            units=N.sum(),
            sampled=n.sum().cast(pl.Int64),
            synthetic=(N * mu).sum(),
            post_stratified=pl.when(((n > 0) | (N == 0)).all()).then((N * m).sum()),
            estimate=pl.col("total").sum(),
            mse=pl.when((s2.is_not_null() | (spread == 0)).all()).then((spread * s2).sum()),
        )
        .sort("variable", "area")
    )


def _rates(rows: pl.DataFrame, totals: pl.DataFrame) -> pl.DataFrame:
    """Return each area's rate A / (A + B), with its mean squared error.

    A unit is in one state at most, so the two have covariance -mu_A mu_B.
    """
    cells_a, cells_b = rows.sort("variable", "area", "class").partition_by("variable")
    pairs = (
        cells_a.with_columns(mu_b=cells_b["mu"], m_b=cells_b["m"])
        .group_by("area")
        .agg(
            covariance=-(pl.col("spread") * mu * pl.col("mu_b")).sum(),
            direct=_ratio((N * m).sum(), (N * (m + pl.col("m_b"))).sum()),
        )
        .sort("area")
    )
    first, second = totals.partition_by("variable")
    a, b = pl.col("estimate"), pl.lit(second["estimate"])
    top = b**2 * pl.col("mse") + a**2 * second["mse"] - 2 * a * b * pairs["covariance"]
    return first.with_columns(
        *(
            _ratio(pl.col(name), pl.col(name) + second[name]).alias(name)
            for name in ("synthetic", "post_stratified", "estimate")
        ),
        variable=pl.lit("rate"),
        mse=_ratio(top.clip(lower_bound=0), (a + b) ** 4),
        direct=pairs["direct"],
    )
