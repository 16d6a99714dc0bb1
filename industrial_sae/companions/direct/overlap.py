"""The correlation of an area's direct estimates between periods, from the units they share.

With e a cluster's z less its stratum's mean, times sqrt((1 - f) n / (n - 1)) and f = n / N:

    covariance = sum over shared clusters of e e' (1 - f / o) / (1 - f)

o is the share of the stratum's sample that both periods have. Independent samples share o = f by
chance, which correlates nothing. Where f or o differs between the periods, its geometric mean is
taken. Most z are zeros, outside the area, so they are held as sparse matrices.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.sparse import csr_array

from industrial_sae.companions.direct.strata import STRATUM, numbered, strata_of
from industrial_sae.companions.lags import lag_column
from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers

NO_SPREAD = 1e-12  # of the sum of squares; less is rounding


class Wave(NamedTuple):
    """One period's sample. The first four have an entry for each cluster."""

    link: Integers
    stratum: Integers
    fraction: Floats
    scale: Floats
    z: csr_array  # [cluster, area]
    mean: csr_array  # [stratum, area]


def correlations(units: pl.DataFrame) -> pl.DataFrame:
    """area, period and a column for each lag; 0 where either estimate has no variance.

    None is empty, so a program that drops incomplete rows loses no estimate.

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
    each = units.unique("cluster").sort("cluster")
    z, n = (units["weight"] * units["y"]).to_numpy(), units["n"].to_numpy()
    cluster, stratum, area = (units[name].to_numpy() for name in ("cluster", "stratum", "area"))
    size, fpc = each["n"].to_numpy(), each["fpc"].to_numpy()
    return Wave(
        link=each["link"].to_numpy(),
        stratum=each["stratum"].to_numpy(),
        fraction=1 - fpc,
        scale=np.sqrt(fpc * size / np.maximum(size - 1, 1)),
        z=csr_array((z, (cluster, area)), (len(each), areas)),
        # A stratum's only cluster is measured from zero.
        mean=csr_array((z / n * (n > 1), (stratum, area)), (stratum.max() + 1, areas)),
    )


def _deviation(wave: Wave) -> Floats:
    variance = _covariance(wave, wave)
    return np.sqrt(np.where(variance > NO_SPREAD * (wave.scale**2 @ wave.z**2), variance, 0))


def _covariance(one: Wave, other: Wave) -> Floats:
    _, i, j = np.intersect1d(one.link, other.link, assume_unique=True, return_indices=True)
    f, o = np.sqrt(one.fraction[i] * other.fraction[j]), np.sqrt(_kept(one, i) * _kept(other, j))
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


def _kept(wave: Wave, shared: Integers) -> Floats:
    """For each shared cluster, the share of its stratum's sample that is shared."""
    stratum = wave.stratum[shared]
    return np.bincount(stratum)[stratum] / np.bincount(wave.stratum)[stratum]
