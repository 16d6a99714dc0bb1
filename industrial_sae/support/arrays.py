"""Small array operations that several estimators share."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.compiled import kernel, summing_kernel
from industrial_sae.support.types import Floats, Integers


def sum_by(key: Integers, values: NDArray[np.generic], size: int) -> Floats:
    """Sum over the last axis of ``values``, by a key below ``size``, or by each of many keys."""
    *leading, length = values.shape
    # One kind of array, so that the kernel is compiled once.
    rows = _plain(values, np.float64).reshape(math.prod(leading), length)
    sums, keys = np.zeros((len(rows), size)), _plain(key if key.ndim > 1 else key[None], np.int64)
    if keys.shape[1] != length or (length and keys.view(np.uint64).max() >= size):
        raise IndexError("a key is out of range")
    if length:
        _sum_by(keys, rows, sums)
    return sums.reshape(*leading, size)


def _plain(array: NDArray[np.generic], dtype: type) -> NDArray[Any]:
    """Return the array as a contiguous, writable one of this type, copied only if need be."""
    return np.array(array, dtype, order="C", copy=None if array.flags.writeable else True)


@kernel
def _sum_by(keys: Integers, rows: Floats, sums: Floats) -> None:
    for key in keys:
        for row in range(len(rows)):
            at, running = key[0], 0.0  # neighbours often share their key
            for entry in range(len(key)):
                if key[entry] != at:
                    sums[row, np.uint64(at)] += running
                    at, running = key[entry], 0.0
                running += rows[row, entry]
            sums[row, at] += running


def cross_products(rows: Floats, weight: Floats) -> Floats:
    """Return the weighted sums of products of each pair of rows.

    BLAS would do, but its rounding may depend on the number of threads.
    """
    products = np.empty((len(rows), len(rows)))
    _cross_products(np.ascontiguousarray(rows), weight, products)
    return products


@summing_kernel
def _cross_products(rows: Floats, weight: Floats, products: Floats) -> None:
    for first in range(len(rows)):
        for second in range(first + 1):
            total = 0.0
            for at in range(len(weight)):
                total += weight[at] * rows[first, at] * rows[second, at]
            products[first, second] = products[second, first] = total


def median(values: Floats) -> float:
    """Return the median of values without NaN, in a third of the time that np.median takes."""
    middle = len(values) // 2
    ordered = np.partition(values, middle)
    return float(
        ordered[middle] if len(values) % 2 else (ordered[:middle].max() + ordered[middle]) / 2
    )


def renumber(key: NDArray[np.integer], size: int) -> tuple[Integers, Integers]:
    """Return the keys in use, in order, and each entry's position among them.

    This is np.unique without a sort.
    """
    used = np.zeros(size, np.bool_)
    used[key] = True
    keys, position = np.flatnonzero(used), np.empty(size, np.int64)
    position[keys] = np.arange(len(keys))
    return keys, position[key]


def divide(top: NDArray[np.generic], bottom: NDArray[np.generic], otherwise: float = 0) -> Floats:
    """Return top / bottom, and ``otherwise`` where bottom is zero."""
    result = np.full(np.broadcast(top, bottom).shape, otherwise, np.float64)
    return np.divide(top, bottom, out=result, where=bottom != 0)


def share_gap(gap: Floats, whole: Integers, size: Floats, x: Floats) -> Floats:
    """Share each whole's gap among its parts by |size|, or by x where all sizes are zero."""
    weight = np.abs(size)
    total = sum_by(whole, weight, gap.shape[-1])
    if not total.all():
        weight = np.where((total == 0)[..., whole], x, weight)
        total = sum_by(whole, weight, gap.shape[-1])
    return divide(gap, total)[..., whole] * weight


def end_to_end(first: Integers, end: Integers) -> tuple[Integers, Integers]:
    """Lay ranges end to end, and return each entry's range and its position."""
    sizes = end - first
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) + (end - np.cumsum(sizes))[owner]


def numbered(key: Integers, size: int) -> tuple[Integers, int]:
    """Return each entry's position among the keys in use, and how many those are."""
    keys, position = (
        renumber(key, size) if size <= 8 * len(key) else np.unique(key, return_inverse=True)
    )
    return position, len(keys)


def mean_by(group: Integers, values: Floats) -> Floats:
    """Return, for each entry, the plain mean of its group."""
    return (np.bincount(group, values) / np.maximum(np.bincount(group), 1))[group]
