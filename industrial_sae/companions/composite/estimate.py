"""Composite growth rates: each area's direct rate, drawn towards its synthetic one.

Weights are matrices over the variables. Taken one at a time, the variables have diagonal ones.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from industrial_sae.companions.columns import as_text, key_names
from industrial_sae.companions.composite.rates import CORRELATION, KEYS, read_rates
from industrial_sae.companions.estimates import Estimates
from industrial_sae.companions.settings import CompositeSettings
from industrial_sae.errors import Fault, InputError, listed
from industrial_sae.reading.findings import Findings
from industrial_sae.reading.table import Source
from industrial_sae.settings.base import validated
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Flags, Floats

SHORT_SERIES = 8
ROUNDING = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class Composite(Estimates):
    """The composite rates, and the weight that each direct rate got."""

    weights: pl.DataFrame

    def _tables(self) -> dict[str, pl.DataFrame]:
        return {"Weights of the synthetic rate": self.weights, "Rates": self.estimates}


def composite(
    rates: Source, shares: "Source | None" = None, national: "Source | None" = None, **settings: Any
) -> Composite:
    """Blend each area's direct growth rates with those of its mix of branches.

    ``rates`` has area, period, rate (in percent) and cv; ``shares`` has area, branch and share;
    ``national`` has branch, period and rate. A column ``synthetic`` in ``rates`` can replace the
    last two tables. The keywords are the settings of docs/companions.md.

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
    for kind, which, message in (
        ("weight_cut", pl.col("cut"), "the weight came out above 1, and was cut"),
        ("no_sample", pl.col("periods") == 0, "no direct rate, so the synthetic one is given"),
        ("short_series", short, f"under {SHORT_SERIES} periods, so consider --bias common"),
    ):
        if names := key_names(weights.filter(which), keys):
            findings.notes.add("warning", kind, f"{message}: {listed(names)}.")
    return Composite(estimates, findings.notes.table(), weights)


def _blend(rows: pl.DataFrame, settings: CompositeSettings) -> tuple[pl.DataFrame, pl.DataFrame]:
    """For variables that are weighted together. Arrays run over area, period and variable."""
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
    """Each pair's mean over the periods, from the rows of either variable; 0 where not given."""
    both = np.concatenate([given, given.mT], axis=1)
    mean = divide(np.nansum(both, axis=1), (~np.isnan(both)).sum(axis=1))
    correlation = np.where(np.eye(mean.shape[-1], dtype=bool), 1.0, mean)
    impossible = np.linalg.eigvalsh(correlation)[:, 0] < -1e-6
    _refuse(areas, impossible, "has correlations that cannot all hold", "Check their signs.")
    return correlation


def _common_bias(excess: Floats) -> Floats:
    """The areas' mean, without its negative part."""
    values, vectors = np.linalg.eigh(excess.sum(axis=0) / max(len(excess), 1))
    return vectors * np.maximum(values, 0) @ vectors.T


def _cut_ratio(top: Floats, bottom: Floats) -> tuple[Floats, Flags]:
    """top bottom^-1 with its eigenvalues cut to [0, 1], and where they were cut.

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
