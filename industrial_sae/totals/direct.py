"""Direct estimates: Horvitz-Thompson sums, and their design variance by Hajek's formula.

A stratum's n clusters have weighted values z, 0 outside the domain, and c = 1 - their chance:

    n / (n - 1) sum(c (z - zbar)^2),    zbar = sum(c z) / sum(c)

It is exact for simple random sampling. The zeros are never stored, and numba is not needed.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.design import Design


class WeightedSums(NamedTuple):
    """The design's own estimate of each domain's total."""

    total: Floats
    variance: Floats


def expansion_weights(design: Design, y: Floats, serves: Flags) -> Floats:
    """Return how many units each answer counts for. A large one counts for itself alone.

    ``y`` is NaN where unobserved, and ``serves`` marks the answers that may stand for others.
    """
    return design.final_weights(~np.isnan(y), serves) + design.large


def variance_strata(design: Design) -> Integers:
    """Return the directory's strata, or the size bands that assumed weights came from."""
    return design.band if design.source == "assumed" else design.stratum


def horvitz_thompson(
    design: Design, y: Floats, serves: Flags, domain: Integers, domains: int
) -> WeightedSums:
    """Sum each domain's answers, with weights that allow for non-response, and give the variance.

    No answer stands for a silent large unit, or for one that had no chance of selection.
    """
    weight = expansion_weights(design, y, serves)
    z = weight * np.nan_to_num(y)
    variance = sampling_variance(design, weight, z, domain, domains)
    return WeightedSums(np.bincount(domain, z, domains).astype(np.float64), variance)


def sampling_variance(
    design: Design, weight: Floats, z: Floats, domain: Integers, domains: int
) -> Floats:
    """Return the variance of each domain's sum of the weighted values ``z``.

    The establishments of an enterprise that was selected as a whole are one cluster.
    """
    drawn = np.flatnonzero(weight > 1)
    first, cluster, domain, z = drawn, np.arange(len(drawn)), domain[drawn], z[drawn]
    if design.cluster is not None:
        _, at, cluster = np.unique(design.cluster[drawn], return_index=True, return_inverse=True)
        pairs, pair = np.unique(cluster * domains + domain, return_inverse=True)
        first, (cluster, domain), z = (
            drawn[at],
            np.divmod(pairs, domains),
            np.bincount(pair, z).astype(np.float64),
        )
    clusters = Clusters(variance_strata(design)[first], 1 - 1 / weight[first])
    return direct_variance(clusters, cluster, domain, z, np.zeros(domains))


class Clusters(NamedTuple):
    """The sampled clusters. In a sample of establishments, each establishment is one."""

    stratum: Integers
    correction: Floats  # c


def direct_variance(
    clusters: Clusters, cluster: Integers, domain: Integers, z: Floats, centre: Floats
) -> Floats:
    """Return each domain's design variance, from one entry for each cluster and domain.

    A stratum's only cluster shows no spread, and is measured from ``centre[domain]`` instead.
    """
    key, c = clusters.stratum[cluster] * len(centre) + domain, clusters.correction[cluster]
    keys, first, pair = np.unique(key, return_index=True, return_inverse=True)
    stratum, domain = np.divmod(keys, len(centre))
    n, whole = np.bincount(clusters.stratum)[stratum], np.bincount(*clusters)[stratum]
    inside, least = np.bincount(pair, c), np.finfo(float).tiny
    # From the first value, so that equal values have no variance at all.
    mean = z[first] + np.bincount(pair, c * (z - z[first][pair])) / (inside + least)
    zeros = inside * mean**2 * np.maximum(1 - inside / (whole + least), 0)
    squares = np.bincount(pair, c * (z - mean[pair]) ** 2) + zeros
    alone = np.where(inside > 0, inside * (mean - centre[domain]) ** 2, 0)
    parts = np.where(n > 1, squares * n / np.maximum(n - 1, 1), alone)
    return np.bincount(domain, parts, len(centre)).astype(np.float64)
