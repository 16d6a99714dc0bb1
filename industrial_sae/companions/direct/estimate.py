"""Direct estimates by area and period, from a sample and its design."""

from typing import Any

import polars as pl

from industrial_sae.companions.columns import (
    as_text,
    first_found,
    key_names,
    optional_numbers,
    read_keys,
    require_constant,
)
from industrial_sae.companions.direct.overlap import correlations
from industrial_sae.companions.direct.strata import (
    DOMAIN,
    STRATUM,
    area_totals,
    numbered,
    single_cluster_message,
    strata_of,
)
from industrial_sae.companions.estimates import Estimates
from industrial_sae.companions.settings import DirectSettings
from industrial_sae.errors import counted, listed
from industrial_sae.inputs.survey.coherence import weights_amiss
from industrial_sae.inputs.survey.sample import choose_variables
from industrial_sae.notes import Notes
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Source
from industrial_sae.reading.values.keys import id_keys
from industrial_sae.runs.views import cv_of
from industrial_sae.settings.base import validated
from industrial_sae.settings.yearly import Settings

DESIGN = ("area", "period", "stratum", "cluster", "weight", "stratum_size", "N", "n")
LABELS = ("id", "nace", "province", "district")


def direct(sample: Source, **settings: Any) -> Estimates:
    """Weighted totals by area and period, with their design variances.

    ``sample`` has area, weight and the variables; optionally period, stratum, cluster and N.
    Where id or cluster links the periods, the correlations between them are estimated too.
    The keywords are the settings of docs/companions.md.

    >>> import industrial_sae as sae
    >>> sample = pl.DataFrame({"area": ["A", "A", "B"], "weight": 10, "sales": [1, 2, 3]})
    >>> sae.direct(sample).estimates.select("area", "estimate", pl.col("variance").round()).rows()
    [('A', 30.0, 300.0), ('B', 30.0, 900.0)]
    """
    asked, findings = validated(DirectSettings, settings), Findings()
    reader = Reader(sample, "sample", ["area", "weight"], asked, findings)
    units, values = _read(reader, asked)
    strata = strata_of(units)
    every = units.select("area").unique().join(units.select("period").unique(), how="cross")
    totals = pl.concat(
        every.join(area_totals(units.with_columns(y=y), strata), on=DOMAIN, how="left")
        .sort("area", "period")
        .with_columns(pl.col("sampled").fill_null(0), variable=pl.lit(name))
        for name, y in values.items()
    )
    period = ["period"] if reader.header("period") else []
    _note_design(findings.notes, strata, totals, period)
    estimates = totals.with_columns(cv=cv_of("estimate", pl.col("variance").sqrt())).select(
        "variable",
        "area",
        *period,
        "estimate",
        "variance",
        "cv",
        "sampled",
        is_census=pl.col("certain").fill_null(False),
    )
    if "link" in units:
        lags = pl.concat(
            correlations(units.with_columns(y=y)).with_columns(variable=pl.lit(name))
            for name, y in values.items()
        )
        estimates = estimates.join(
            lags, on=["variable", *DOMAIN], how="left", maintain_order="left"
        )
    return Estimates(as_text(estimates), findings.notes.table())


def _read(reader: Reader, settings: DirectSettings) -> tuple[pl.DataFrame, dict[str, pl.Series]]:
    size = first_found(reader, "stratum_size", "N")
    reader.require("area", *([] if reader.header(size) else ["weight"]))
    candidates = reader.others(DESIGN if settings.variables else DESIGN + LABELS)
    variables = choose_variables(reader, candidates, Settings(variables=settings.variables))
    reader.settle_decimal(["weight", size, *variables])
    values = {name: reader.numbers(name) for name in variables}
    for name in variables:
        remedy = "A blank would count as zero. Impute it, or remove the row and adjust the weights."
        reader.fault(name, ~reader.cells(name).filled, "is missing", remedy)

    units = read_keys(reader, "area", "period", "stratum")
    units = units.with_columns(
        *(pl.lit("all").alias(name) for name in STRATUM if name not in units),
        cluster=pl.Series(reader.labels("cluster").index)
        if reader.header("cluster")
        else pl.int_range(pl.len()),
        N=optional_numbers(reader, size),
    )
    if reader.header("id"):
        ids = units.select("period", *(["cluster"] if reader.header("cluster") else []))
        ids = ids.with_columns(id=reader.text("id"))
        repeated = ids.is_duplicated() & ids["id"].is_not_null()
        reader.fault("id", repeated, "is repeated", "Keep one row for each unit in each period.")
    n = units.select(pl.col("cluster").n_unique().over(STRATUM)).to_series()
    if reader.header(size):
        require_constant(reader, size, units["N"], units.select(STRATUM))
        remedy = "Give the stratum's count in the population: of clusters, if there are any."
        reader.fault(size, units["N"] < n, "is below n", remedy, lambda at: f", with n = {n[at]}")
    if reader.header("weight"):
        weight = reader.numbers("weight", required=True)
        _note_weights(reader, units.with_columns(weight=weight, n=n))
    else:
        weight = units["N"] / n
        reader.fault(size, ~reader.cells(size).filled, "is missing", "Give it, or the weights.")
        reader.note("info", "weights", size, "there are no weights, so they are N/n.")
    reader.findings.raise_faults()
    return _linked(reader, units.with_columns(weight=weight)), values


def _linked(reader: Reader, units: pl.DataFrame) -> pl.DataFrame:
    """With a ``link`` that names the same cluster in every period, if the sample has one."""
    name = first_found(reader, "cluster", "id")
    if units["period"].n_unique() < 2 or not reader.header(name):
        return units
    if name == "cluster":
        # Clusters may be numbered within strata. Otherwise one may change its stratum.
        nested = units.select(pl.col("stratum").n_unique().over("period", "cluster").max() > 1)
        link = units.select(numbered(["stratum", "cluster"] if nested.item() else [name], "link"))
    else:
        ids = pl.DataFrame({"id": reader.text("id")})
        if blank := ids["id"].null_count():
            message = f"missing in {counted(blank, 'row')}, which link to no other period."
            reader.note("warning", "unlinked", "id", message)
        keys = units.select("period", key=id_keys(ids["id"]))
        if keys.n_unique() == units.select("period", ids["id"]).n_unique():  # no two units merge
            ids = keys.select(id="key")
        link = ids.select(link=pl.col("id").rank("dense").cast(pl.Int64))
        link = link.with_columns(pl.col("link").fill_null(-1 - pl.int_range(pl.len())))
        if blank == len(ids):
            return units
    units = units.hstack(link)
    if units.select(pl.col("period").n_unique().over("link").max()).item() == 1:
        message = (
            "none comes in two periods, so their errors are uncorrelated. If the same units"
            " answered again, give each the same code in every period."
        )
        reader.note("info", "unlinked", name, message)
    return units


def _note_weights(reader: Reader, units: pl.DataFrame) -> None:
    """Calibration may leave a few at zero or below."""
    weight = units["weight"]
    if not (weight > 0).any():
        reader.fault("weight", weight <= 0, "is not above zero", "Give the sampling weight.")
    if zeros := int((weight == 0).sum()):
        reader.note(
            "info", "weights", "weight", f"0 in {counted(zeros, 'row')}, which add nothing."
        )
    if negative := int((weight < 0).sum()):
        message = f"negative in {counted(negative, 'row')}, and used as it is."
        reader.note("warning", "weights", "weight", message)
    known = units.drop_nulls("N")
    if len(known) and not reader.header("cluster"):
        doubt = weights_amiss(float(known["weight"].sum()), float((known["N"] / known["n"]).sum()))
    elif weight.sum() < len(weight) * (1 - 1e-6):
        doubt = "they are below 1 on average, like probabilities, so the totals are too low."
    else:
        doubt = None
    if doubt:
        reader.note("warning", "weights", "weight", doubt)


def _note_design(
    notes: Notes, strata: pl.DataFrame, totals: pl.DataFrame, period: list[str]
) -> None:
    if alone := key_names(strata.filter("alone"), ["stratum", *period]):
        notes.add("warning", "single_cluster", single_cluster_message(listed(alone)))
    if unknown := key_names(strata.filter(pl.col("N").is_null()), ["stratum", *period]):
        message = "strata without N get no finite-population correction, even if take-all"
        notes.add("info", "no_correction", f"{message}: {listed(unknown)}.")
    if empty := key_names(totals.filter(sampled=0), ["area", *period]):
        notes.add("info", "no_sample", f"no sample, so no estimate: {listed(empty)}.")
    certain = key_names(totals.filter("certain"), ["area", *period])
    if certain and strata["fpc"].sum():
        message = (
            "areas with take-all units alone look like a census; if they have other units, both"
            f" the estimate and its variance are too low: {listed(certain)}."
        )
        notes.add("warning", "take_all_only", message)
