"""Read and check direct growth rates, and build their synthetic ones."""

import polars as pl

from industrial_sae.companions.columns import (
    as_text,
    first_found,
    key_names,
    optional_numbers,
    read_keys,
    require_distinct,
    spelt_as,
)
from industrial_sae.companions.settings import CompositeSettings
from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Source

KEYS = ("variable", "area", "period")
CORRELATION = "correlation_"


def read_rates(
    rates: Source,
    shares: "Source | None",
    national: "Source | None",
    settings: CompositeSettings,
    findings: Findings,
) -> pl.DataFrame:
    """The keys in use, direct, synthetic, s2, q, and each variable's correlation column."""
    if (shares is None) != (national is None):
        remedy = "Give both shares and national, or a column 'synthetic' in the rates."
        raise InputError(Fault("national" if national is None else "shares", "is missing", remedy))
    reader = Reader(rates, "rates", ["area", "period", "rate"], settings, findings)
    rows = _direct_rates(reader, settings, own_synthetic=shares is None)
    if shares is not None and national is not None:
        if reader.header("synthetic"):
            reader.note("warning", "ignored", "synthetic", "not used, since shares are given.")
        with findings.collecting():
            rows = _with_synthetic(
                rows,
                Reader(shares, "shares", ["area", "branch", "share"], settings, findings),
                Reader(national, "national", ["branch", "period", "rate"], settings, findings),
            )
    findings.raise_faults()
    return rows


def _direct_rates(reader: Reader, settings: CompositeSettings, own_synthetic: bool) -> pl.DataFrame:
    error = first_found(reader, "cv", "cv_pct", "variance")
    synthetic = ["synthetic"] * own_synthetic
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
        message = "rates are read in percent, and all are under 0.5: are they fractions?"
        reader.note("warning", "units", "rate", message)
    overlap = _between(reader, "overlap", 0).fill_null(settings.overlap)
    if error == "variance" and overlap.sum():
        reader.note("warning", "ignored", error, "is the rate's own, so overlap is not applied.")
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
    values = optional_numbers(reader, name)
    outside = ~values.is_between(least, 1)
    reader.fault(name, outside, f"is not between {least} and 1", "Write it as a fraction.")
    return values


def _with_synthetic(rows: pl.DataFrame, shares: Reader, national: Reader) -> pl.DataFrame:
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
        shares.note("info", "rescaled", "share", f"rescaled to add up to 1 in: {listed(odd)}.")
    if unused := key_names(mix.join(wanted, on="area", how="anti"), ["area"]):
        message = (
            f"not used; to get their synthetic rates, add rows with a blank rate: {listed(unused)}."
        )
        shares.note("warning", "ignored", "area", message)
    _require_rows(shares, wanted, mix, whole)
    parts = wanted.with_row_index().join(mix, on=whole, maintain_order="left_right")
    on = [name for name in growth.columns if name != "rate"]
    _require_rows(national, parts, growth, on)
    findings.raise_faults()
    terms = parts.join(growth, on=on, maintain_order="left").group_by("index")
    sums = terms.agg(synthetic=(pl.col("share") / pl.col("sum") * pl.col("rate")).sum())
    return rows.with_columns(sums.sort("index")["synthetic"])


def _table(reader: Reader, value: str, required: list[str], optional: list[str]) -> pl.DataFrame:
    reader.require(*required, value)
    keys = read_keys(reader, *required, *optional)
    require_distinct(reader, keys)
    return as_text(keys).with_columns(reader.numbers(value, required=True).alias(value))


def _require_rows(reader: Reader, wanted: pl.DataFrame, given: pl.DataFrame, on: list[str]) -> None:
    if lacking := key_names(wanted.join(given, on=on, how="anti"), on):
        problem = f"has nothing for this {' and '.join(on)}"
        reader.refuse(problem, "Add it, or check the spelling.", records=lacking)
