"""Direct estimates by area and period, from a sample and its design.

An area's estimates in two periods are correlated through the units that both samples hold.
With e a cluster's z less its stratum's mean, times sqrt((1 - f) n / (n - 1)) and f = n / N:

    covariance = sum over shared clusters of e e' (1 - f / o) / (1 - f)

o is the share of the stratum's sample that both periods have. Independent samples share o = f by
chance, which correlates nothing. Where f or o differs between the periods, its geometric mean is
taken. Most z are zeros, outside the area, so they are held as sparse matrices.
"""

from itertools import combinations
from typing import NamedTuple, Unpack

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from industrial_sae.companions.columns import (
    Estimates,
    accepted_name,
    as_text,
    key_names,
    lag_column,
    optional_numbers,
    read_keys,
    require_constant,
)
from industrial_sae.companions.settings import DirectSettings
from industrial_sae.companions.unread import account_for_columns
from industrial_sae.inputs.survey.coherence import weights_amiss
from industrial_sae.inputs.survey.sample import choose_variables
from industrial_sae.notes import Notes
from industrial_sae.reading.named_columns import note_unknown_names
from industrial_sae.reading.reader import Reader
from industrial_sae.reading.table import Findings, Source
from industrial_sae.reading.values.keys import id_keys
from industrial_sae.runs.views import cv_of
from industrial_sae.settings.base import validated
from industrial_sae.settings.keywords import DirectKeywords
from industrial_sae.settings.signatures import lists_settings
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers
from industrial_sae.totals.direct import Clusters, direct_variance

STRATUM = ["period", "stratum"]
DOMAIN = ["period", "area"]


def strata_of(units: pl.DataFrame) -> pl.DataFrame:
    """Count each stratum's ``n`` sampled clusters of ``N``, and give its ``fpc`` = 1 - n/N.

    ``alone`` marks a stratum that is not take-all and has a single sampled cluster.
    """
    n = pl.col("n")
    return (
        units.group_by(STRATUM, maintain_order=True)
        .agg(pl.col("N").first(), n=pl.col("cluster").n_unique().cast(pl.Int64))
        .with_columns(fpc=(1 - n / pl.col("N")).fill_null(1))
        .with_columns(alone=(n == 1) & (pl.col("fpc") > 0))
    )


def area_totals(units: pl.DataFrame, strata: pl.DataFrame) -> pl.DataFrame:
    """Return each area's weighted total in each period, with its design variance.

    ``units`` has period, stratum, cluster, area, weight and y. In the result, ``certain`` marks the
    areas whose units all lie in take-all strata.
    """
    n, lone = pl.col("n"), (pl.col("fpc") * pl.col("alone")).sum()
    periods = strata.group_by("period").agg(clusters=n.sum(), all_lone=lone)
    entries = (
        units.group_by(*STRATUM, "area", "cluster", maintain_order=True)
        .agg(z=(pl.col("weight") * pl.col("y")).sum(), sampled=pl.len().cast(pl.Int64))
        .join(strata.with_row_index("h"), on=STRATUM, maintain_order="left")
        .with_columns(numbered(DOMAIN, "domain"), numbered(["h", "cluster"], "cluster"))
    )
    areas = (
        entries.group_by("domain", *DOMAIN)
        .agg(pl.col("z", "sampled").sum(), lone=lone, certain=(pl.col("fpc") == 0).all())
        .join(periods, on="period")
        .sort("domain")
    )
    by_cluster, centre = entries.unique("cluster").sort("cluster"), areas["z"] / areas["clusters"]
    clusters = Clusters(by_cluster["h"].to_numpy().astype(np.int64), by_cluster["fpc"].to_numpy())
    cluster, domain, z = (entries[name].to_numpy() for name in ("cluster", "domain", "z"))
    inside = pl.Series(direct_variance(clusters, cluster, domain, z, centre.to_numpy()))
    # Single clusters outside the area are zeros, each one grand mean away from the centre.
    outside = (areas["all_lone"] - areas["lone"]).clip(lower_bound=0) * centre**2
    centred = (pl.col("clusters") > 1) | pl.col("certain")  # not on itself alone
    # Single clusters that happen to be equal say nothing of the spread.
    shows_no_spread = (pl.col("lone") > 0) & (pl.lit(inside + outside) <= (1e-9 * pl.col("z")) ** 2)
    variance = pl.when(centred & ~shows_no_spread).then(inside + outside)
    return areas.select(*DOMAIN, "sampled", "certain", estimate="z", variance=variance)


def numbered(keys: list[str], name: str) -> pl.Expr:
    """Number the distinct values of the keys from zero."""
    return (pl.struct(keys).rank("dense").cast(pl.Int64) - 1).alias(name)


NO_SPREAD = 1e-12  # of the sum of squares; less is rounding


class Wave(NamedTuple):
    """A wave is one period's sample. Its first four fields have an entry for each cluster."""

    link: Integers
    stratum: Integers
    fraction: Floats
    scale: Floats
    z: csr_array  # [cluster, area]
    mean: csr_array  # [stratum, area]


def correlations(units: pl.DataFrame) -> pl.DataFrame:
    """Estimate the correlations of each area's direct estimates between periods.

    The result has area, period and a column for each lag, with 0 where either estimate has no
    variance. No value is empty, so a program that drops incomplete rows loses no estimate.

    ``units`` is as for ``area_totals``, with periods that sort by time, and a ``link`` that names
    the same cluster in every period.
    """
    areas, periods = (units[name].unique().sort() for name in ("area", "period"))
    units = units.join(strata_of(units).drop("N"), on=STRATUM, maintain_order="left")
    units = units.with_columns(numbered(["area"], "area"), numbered(["link"], "link"))
    waves = [_wave(units.filter(pl.col("period") == period), len(areas)) for period in periods]
    deviations = [_deviation(wave) for wave in waves]
    by_lag = np.zeros((len(waves), len(areas), len(waves)))
    for first, last in combinations(range(len(waves)), 2):
        covariance = _covariance(waves[first], waves[last])
        by_lag[last - first, :, last] = divide(covariance, deviations[first] * deviations[last])
    lags = {lag_column(lag): by_lag[lag].clip(-1, 1).ravel() for lag in range(1, len(waves))}
    keys = areas.to_frame().join(periods.to_frame(), how="cross", maintain_order="left_right")
    return keys.hstack(pl.DataFrame(lags))


def _wave(units: pl.DataFrame, areas: int) -> Wave:
    units = units.with_columns(numbered(["link"], "cluster"), numbered(["stratum"], "stratum"))
    by_cluster = units.unique("cluster").sort("cluster")
    z, n = (units["weight"] * units["y"]).to_numpy(), units["n"].to_numpy()
    cluster, stratum, area = (units[name].to_numpy() for name in ("cluster", "stratum", "area"))
    size, fpc = by_cluster["n"].to_numpy(), by_cluster["fpc"].to_numpy()
    return Wave(
        link=by_cluster["link"].to_numpy(),
        stratum=by_cluster["stratum"].to_numpy(),
        fraction=1 - fpc,
        scale=np.sqrt(fpc * size / np.maximum(size - 1, 1)),
        z=csr_array((z, (cluster, area)), (len(by_cluster), areas)),
        # A stratum's only cluster is measured from zero.
        mean=csr_array((z / n * (n > 1), (stratum, area)), (stratum.max() + 1, areas)),
    )


def _deviation(wave: Wave) -> Floats:
    """Return each area's standard error, or 0 where its variance is only rounding."""
    variance = _covariance(wave, wave)
    return np.sqrt(np.where(variance > NO_SPREAD * (wave.scale**2 @ wave.z**2), variance, 0))


def _covariance(one: Wave, other: Wave) -> Floats:
    """Return the covariance of each area's totals in two waves, by the module's formula."""
    _, i, j = np.intersect1d(one.link, other.link, assume_unique=True, return_indices=True)
    f, o = (
        np.sqrt(one.fraction[i] * other.fraction[j]),
        np.sqrt(_overlap(one, i) * _overlap(other, j)),
    )
    factor = one.scale[i] * other.scale[j] * divide(1 - f / o, 1 - f, 0)
    h, g, shared = one.stratum[i], other.stratum[j], np.arange(len(i))
    strata, others = one.mean.shape[0], other.mean.shape[0]
    z, next_z = one.z[i], other.z[j]
    return (
        factor @ (z * next_z)
        - (one.mean * (csr_array((factor, (h, shared)), (strata, len(i))) @ next_z)).sum(axis=0)
        - (other.mean * (csr_array((factor, (g, shared)), (others, len(i))) @ z)).sum(axis=0)
        + (one.mean * (csr_array((factor, (h, g)), (strata, others)) @ other.mean)).sum(axis=0)
    )


def _overlap(wave: Wave, shared: Integers) -> Floats:
    """Return, for each shared cluster, the share of its stratum's sample that is shared."""
    stratum = wave.stratum[shared]
    return np.bincount(stratum)[stratum] / np.bincount(wave.stratum)[stratum]


DESIGN = ("area", "period", "stratum", "cluster", "weight", "stratum_size", "N", "n")
LABELS = ("id", "nace", "province", "district")


@lists_settings(DirectSettings)
def direct(sample: Source, **settings: Unpack[DirectKeywords]) -> Estimates:
    """Estimate weighted totals by area and period, with their design variances.

    ``sample`` has area, weight and the variables; optionally period, stratum, cluster and N. Where
    id or cluster links the periods, the correlations between them are estimated too.

    >>> import industrial_sae as sae
    >>> sample = pl.DataFrame({"area": ["A", "A", "B"], "weight": 10, "sales": [1, 2, 3]})
    >>> sae.direct(sample).estimates.select("area", "estimate", pl.col("variance").round()).rows()
    [('A', 30.0, 300.0), ('B', 30.0, 900.0)]
    """
    asked, findings = validated(DirectSettings, settings), Findings()
    reader = Reader(sample, "sample", ["area", "weight|stratum_size"], asked, findings)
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
    """Read and check the sample, and return its design columns and each variable's values."""
    size = accepted_name(reader, "stratum_size", "N")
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
        reader.note("weights.none", size)
    reader.findings.raise_faults()
    units = units.with_columns(weight=weight)
    note_unknown_names([reader])
    account_for_columns(reader, units, variables, [*DESIGN, *LABELS, *settings.variables])
    return _linked(reader, units), values


def _linked(reader: Reader, units: pl.DataFrame) -> pl.DataFrame:
    """Add a ``link`` that names the same cluster in every period, if the sample has one."""
    name = accepted_name(reader, "cluster", "id")
    if units["period"].n_unique() < 2 or not reader.header(name):
        return units
    if name == "cluster":
        # Clusters may be numbered within strata. Otherwise one may change its stratum.
        nested = units.select(pl.col("stratum").n_unique().over("period", "cluster").max() > 1)
        link = units.select(numbered(["stratum", "cluster"] if nested.item() else [name], "link"))
    else:
        ids = pl.DataFrame({"id": reader.text("id")})
        if blank := ids["id"].null_count():
            reader.note("unlinked.blank", "id", count=blank)
        keys = units.select("period", key=id_keys(ids["id"]))
        if keys.n_unique() == units.select("period", ids["id"]).n_unique():  # no two units merge
            ids = keys.select(id="key")
        link = ids.select(link=pl.col("id").rank("dense").cast(pl.Int64))
        link = link.with_columns(pl.col("link").fill_null(-1 - pl.int_range(pl.len())))
        if blank == len(ids):
            return units
    units = units.hstack(link)
    if units.select(pl.col("period").n_unique().over("link").max()).item() == 1:
        reader.note("unlinked", name)
    return units


def _note_weights(reader: Reader, units: pl.DataFrame) -> None:
    """Note doubtful weights, and refuse them only if none is above zero.

    Calibration may leave a few at zero or below.
    """
    weight = units["weight"]
    if not (weight > 0).any():
        reader.fault("weight", weight <= 0, "is not above zero", "Give the sampling weight.")
    if zeros := int((weight == 0).sum()):
        reader.note("weights.zero", "weight", count=zeros)
    if negative := int((weight < 0).sum()):
        reader.note("weights.negative", "weight", count=negative)
    known = units.drop_nulls("N")
    if len(known) and not reader.header("cluster"):
        population = float((known["N"] / known["n"]).sum())
        if doubt := weights_amiss(float(known["weight"].sum()), population):
            reader.note("weights", "weight", small=False, **doubt)
    elif weight.sum() < len(weight) * (1 - 1e-6):
        reader.note("weights.below_one", "weight")


def _note_design(
    notes: Notes, strata: pl.DataFrame, totals: pl.DataFrame, period: list[str]
) -> None:
    if alone := key_names(strata.filter("alone"), ["stratum", *period]):
        notes.add("single_cluster", names=alone)
    if unknown := key_names(strata.filter(pl.col("N").is_null()), ["stratum", *period]):
        notes.add("no_correction", names=unknown)
    if empty := key_names(totals.filter(sampled=0), ["area", *period]):
        notes.add("no_sample", names=empty)
    certain = key_names(totals.filter("certain"), ["area", *period])
    if certain and strata["fpc"].sum():
        notes.add("take_all_only", names=certain)
