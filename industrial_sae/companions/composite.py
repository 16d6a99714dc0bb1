"""Composite growth rates: each area's direct rate, drawn towards its synthetic one.

Weights are matrices over the variables. Taken one at a time, the variables have diagonal ones.
"""

from dataclasses import dataclass
from typing import Unpack

import numpy as np
import polars as pl

from industrial_sae.companions.columns import (
    Estimates,
    accepted_name,
    as_text,
    key_names,
    optional_numbers,
    read_keys,
    require_distinct,
    spelt_as,
)
from industrial_sae.companions.settings import CompositeSettings
from industrial_sae.errors import Fault, InputError
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import CompositeKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats

KEYS = ("variable", "area", "period")
CORRELATION = "correlation_"


def read_rates(
    rates: Source,
    shares: "Source | None",
    national: "Source | None",
    settings: CompositeSettings,
    findings: Findings,
) -> pl.DataFrame:
    """Read and check the rates, and work out the synthetic ones if there are shares.

    The result has the keys in use, direct, synthetic, s2 (the direct rate's variance), q (the
    sample's share), and each variable's correlation column.
    """
    if (shares is None) != (national is None):
        remedy = "Give both shares and national, or a column 'synthetic' in the rates."
        raise InputError(Fault("national" if national is None else "shares", "is missing", remedy))
    reader = Reader(rates, "rates", ["area", "period", "rate"], settings, findings)
    rows = _direct_rates(reader, settings, needs_synthetic=shares is None)
    readers = [reader]
    if shares is not None and national is not None:
        if reader.header("synthetic"):
            reader.note("ignored.synthetic", "synthetic")
        with findings.collecting():
            readers += [
                Reader(shares, "shares", ["area", "branch", "share"], settings, findings),
                Reader(national, "national", ["branch", "period", "rate"], settings, findings),
            ]
            rows = _with_synthetic(rows, *readers[1:])
    findings.raise_faults()
    note_unknown_names(readers)
    return rows


def _direct_rates(
    reader: Reader, settings: CompositeSettings, needs_synthetic: bool
) -> pl.DataFrame:
    """Read the direct rates with their variances, and the synthetic rates if those are needed."""
    error = accepted_name(reader, "cv", "cv_pct", "variance")
    synthetic = ["synthetic"] * needs_synthetic
    reader.require("area", "period", "rate", error, *synthetic, *["variable"] * settings.joint)
    keys = read_keys(reader, *KEYS)
    require_distinct(reader, keys)
    variables = keys["variable"].unique().drop_nulls().sort().to_list() if settings.joint else []
    correlations = [CORRELATION + name for name in variables]
    reader.settle_decimal(["rate", error, "overlap", "sample_share", *synthetic, *correlations])
    rate, given = reader.numbers("rate"), reader.numbers(error)
    reader.fault(error, given < 0, "is negative", "Give the sampling error.")
    lacking = rate.is_not_null() & ~reader.cells(error).filled
    reader.fault(error, lacking, "is missing beside a rate", "Give it, or empty the rate.")
    if error == "cv":
        remedy = "It is a fraction: write 0.02 for 2%, or name the column cv_pct."
        reader.fault(error, given > 1, "is above 1", remedy)
    if error != "variance" and rate.count() and (rate.abs() < 0.5).all():
        reader.note("units", "rate")
    overlap = _between(reader, "overlap", 0).fill_null(settings.overlap)
    if error == "variance" and overlap.sum():
        reader.note("ignored.overlap", error)
    percent = given * (100 if error == "cv" else 1)
    rows = keys.with_columns(
        *(reader.numbers(name, required=True).alias(name) for name in synthetic),
        *(_between(reader, name, -1).alias(name) for name in correlations),
        direct=rate,
        s2=given if error == "variance" else 2 * percent**2 * (1 - overlap),
        q=_between(reader, "sample_share", 0).fill_null(0),
    )
    if settings.joint:
        count = rows.select(pl.col("direct").count().over("area", "period")).to_series()
        remedy = "A joint weight needs every variable's rate in an area and period, or none."
        partial = (count > 0) & (count < len(variables))
        reader.fault("rate", partial, "is given for some variables only", remedy)
    return rows


def _between(reader: Reader, name: str, least: int) -> pl.Series:
    """Read an optional column whose values must lie between ``least`` and 1."""
    values = optional_numbers(reader, name)
    outside = ~values.is_between(least, 1)
    reader.fault(name, outside, f"is not between {least} and 1", "Write it as a fraction.")
    return values


def _with_synthetic(rows: pl.DataFrame, shares: Reader, national: Reader) -> pl.DataFrame:
    """Add the synthetic rate: the branches' national rates, weighted by the area's shares."""
    findings, keys = shares.findings, [name for name in KEYS if name in rows]
    with findings.collecting():
        mix = _table(shares, "share", ["area", "branch"], [k for k in keys if k != "area"])
        shares.fault("share", mix["share"] < 0, "is negative", "Give the branch's share or size.")
    growth = _table(national, "rate", ["branch", *(k for k in keys if k != "area")], [])
    findings.raise_faults()

    wanted = as_text(rows.select(keys))
    mix = spelt_as(shares, mix, wanted)
    growth = spelt_as(national, spelt_as(national, growth, wanted), mix.select("branch"))
    whole = [name for name in keys if name in mix]
    mix = mix.filter(pl.col("share") > 0).with_columns(sum=pl.col("share").sum().over(whole))
    adds_up = pl.any_horizontal((pl.col("sum") / full - 1).abs() < 0.01 for full in (1, 100))
    if odd := key_names(mix.filter(~adds_up), whole):
        shares.note("rescaled", "share", names=odd)
    if unused := key_names(mix.join(wanted, on="area", how="anti"), ["area"]):
        shares.note("ignored.areas", "area", names=unused)
    _require_rows(shares, wanted, mix, whole)
    parts = wanted.with_row_index().join(mix, on=whole, maintain_order="left_right")
    on = [name for name in growth.columns if name != "rate"]
    _require_rows(national, parts, growth, on)
    findings.raise_faults()
    terms = parts.join(growth, on=on, maintain_order="left").group_by("index")
    sums = terms.agg(synthetic=(pl.col("share") / pl.col("sum") * pl.col("rate")).sum())
    return rows.with_columns(sums.sort("index")["synthetic"])


def _table(reader: Reader, value: str, required: list[str], optional: list[str]) -> pl.DataFrame:
    """Read a table that has one ``value`` for each distinct key."""
    reader.require(*required, value)
    keys = read_keys(reader, *required, *optional)
    require_distinct(reader, keys)
    return as_text(keys).with_columns(reader.numbers(value, required=True).alias(value))


def _require_rows(reader: Reader, wanted: pl.DataFrame, given: pl.DataFrame, on: list[str]) -> None:
    if lacking := key_names(wanted.join(given, on=on, how="anti"), on):
        problem = f"has nothing for this {' and '.join(on)}"
        reader.refuse(problem, "Add it, or check the spelling.", records=lacking)


SHORT_SERIES = 8
ROUNDING = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class Composite(Estimates):
    """A composite holds the blended rates, and the weights that blended them."""

    weights: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Weights of the synthetic rate": self.weights, "Rates": self.estimates}


@lists_settings(CompositeSettings)
def composite(
    rates: Source,
    shares: "Source | None" = None,
    national: "Source | None" = None,
    **settings: Unpack[CompositeKeywords],
) -> Composite:
    """Blend each area's direct growth rates with those of its mix of branches.

    ``rates`` has area, period, rate (in percent) and cv; ``shares`` has area, branch and share;
    ``national`` has branch, period and rate. A column ``synthetic`` in ``rates`` can replace the
    last two tables.

    >>> import industrial_sae as sae
    >>> rates = {"area": "A", "period": [1, 2], "rate": [3, -1], "synthetic": 1, "cv": 0.01}
    >>> sae.composite(pl.DataFrame(rates)).estimates["composite"].round(6).to_list()
    [2.0, 0.0]
    """
    asked, findings = validated(CompositeSettings, settings), Findings()
    rows = read_rates(rates, shares, national, asked, findings)
    named = "variable" in rows
    rows = rows if named else rows.with_columns(variable=pl.lit("rate", pl.Enum(["rate"])))
    groups = [rows] if asked.joint else rows.sort("variable").partition_by("variable")
    results = zip(*(_blend(group.sort(KEYS), asked) for group in groups), strict=True)
    estimates, weights = (as_text(pl.concat(r)).drop([] if named else "variable") for r in results)

    keys = ["area", "variable"] if named else ["area"]
    short = pl.col("periods").is_between(1, SHORT_SERIES - 1) & (asked.bias == "area")
    for kind, which in (
        ("weight_cut", pl.col("cut")),
        ("no_sample.synthetic", pl.col("periods") == 0),
        ("short_series", short),
    ):
        if names := key_names(weights.filter(which), keys):
            findings.notes.add(kind, names=names, periods=SHORT_SERIES)
    return Composite(estimates, findings.notes.table(), weights)


def _blend(rows: pl.DataFrame, settings: CompositeSettings) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the composite rates and the weights of variables that are weighted together.

    Arrays run over area, period and variable.
    """
    area, period, variable = (
        rows[name].to_physical().rank("dense").to_numpy().astype(np.int64) - 1
        for name in ("area", "period", "variable")
    )
    areas, variables = (rows[name].unique(maintain_order=True) for name in ("area", "variable"))
    areas, size = areas.sort(), len(variables)

    def laid_out(values: pl.Series) -> Floats:
        array = np.full((len(areas), period.max() + 1, size), np.nan)
        array[area, period, variable] = values.to_numpy()
        return array

    gap = laid_out(rows["synthetic"] - rows["direct"])
    seen = ~np.isnan(gap)
    gap, periods = np.nan_to_num(gap), seen[:, :, 0].sum(axis=1)

    def mean(name: str) -> Floats:
        return divide(np.where(seen, laid_out(rows[name]), 0).sum(axis=1), periods[:, None])

    correlation = np.eye(size)
    if settings.joint:
        given = np.stack([laid_out(rows[CORRELATION + name]) for name in variables], axis=-1)
        correlation = _correlations(given, areas)
    s2 = _outer(np.sqrt(mean("s2"))) * correlation
    d2 = divide(gap.mT @ gap, periods[:, None, None])
    if settings.bias == "area":
        remedy = "Use --bias common, or fewer variables."
        _refuse(areas, (periods > 0) & (periods < size), "has fewer periods than variables", remedy)
    bottom = d2 if settings.bias == "area" else _common_bias((d2 - s2)[periods > 0]) + s2
    weight, cut = _cut_ratio(s2 * _outer(np.sqrt(1 - mean("q"))), bottom)
    weight[periods == 0] = np.eye(size)

    estimates = rows.select(
        *KEYS,
        "direct",
        "synthetic",
        weight=pl.when(pl.col("direct").is_null())
        .then(1.0)
        .otherwise(pl.Series(weight[area, variable, variable])),
        cut=pl.Series(cut[area]) & pl.col("direct").is_not_null(),
        composite=(
            pl.col("direct") + pl.Series((gap @ weight.mT)[area, period, variable])
        ).fill_null(pl.col("synthetic")),
    )
    k, i, j = np.indices(weight.shape).reshape(3, -1)
    weights = pl.DataFrame(
        {
            "variable": variables.gather(i),
            **({"on": variables.gather(j)} if settings.joint else {}),
            "area": areas.gather(k),
            "periods": periods[k],
            "s2": s2.ravel(),
            "d2": d2.ravel(),
            "weight": weight.ravel(),
            "cut": cut[k],
        }
    )
    return estimates, weights.with_columns(pl.when(pl.col("periods") > 0).then(pl.col("s2", "d2")))


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]


def _refuse(areas: pl.Series, which: Flags, problem: str, remedy: str) -> None:
    if which.any():
        raise InputError(Fault("rates", problem, remedy, records=areas.filter(which).to_list()))


def _correlations(given: Floats, areas: pl.Series) -> Floats:
    """Return each area's correlations between the variables, or 0 where none is given.

    A pair's is its mean over the periods, from the rows of either variable.
    """
    both = np.concatenate([given, given.mT], axis=1)
    mean = divide(np.nansum(both, axis=1), (~np.isnan(both)).sum(axis=1))
    correlation = np.where(np.eye(mean.shape[-1], dtype=bool), 1.0, mean)
    impossible = np.linalg.eigvalsh(correlation)[:, 0] < -1e-6
    _refuse(areas, impossible, "has correlations that cannot all hold", "Check their signs.")
    return correlation


def _common_bias(excess: Floats) -> Floats:
    """Return the common squared bias: the areas' mean ``excess``, without its negative part."""
    values, vectors = np.linalg.eigh(excess.sum(axis=0) / max(len(excess), 1))
    return vectors * np.maximum(values, 0) @ vectors.T


def _cut_ratio(top: Floats, bottom: Floats) -> tuple[Floats, Flags]:
    """Return top bottom^-1 with its eigenvalues cut to [0, 1], and where they were cut.

    Scaling by top + bottom, not by bottom, needs no inverse where the two rates never differ.
    """
    values, vectors = np.linalg.eigh(top + bottom)
    root = np.sqrt(np.where(values > ROUNDING * values[:, -1:], values, 0))[:, None, :]
    scale = divide(vectors, root)
    share, turn = np.linalg.eigh(scale.mT @ top @ scale)
    share = np.maximum(share, 0)
    ratio = share / np.maximum(1 - share, share)
    weight = (vectors * root @ turn) * ratio[:, None, :] @ (scale @ turn).mT
    if top.shape[-1] == 1:
        weight = ratio[:, :, None]  # the same, without rounding past 1
    return weight, (share > 0.5 + ROUNDING).any(axis=1)
