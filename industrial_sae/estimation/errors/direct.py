"""The design variance of direct estimates, by Hajek's formula.

A stratum's n clusters have weighted values z, 0 outside the domain, and c = 1 - their chance:

    n / (n - 1) sum(c (z - zbar)^2),    zbar = sum(c z) / sum(c)

It is exact for simple random sampling. The zeros are never stored. Needs no numba.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.types import Floats, Integers


class Clusters(NamedTuple):
    """The sampled clusters; in a sample of establishments, each is one."""

    stratum: Integers
    correction: Floats  # c


def direct_variance(
    clusters: Clusters, cluster: Integers, domain: Integers, z: Floats, centre: Floats
) -> Floats:
    """Each domain's variance, from one entry for each cluster in each of its domains.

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
