"""The size classes of the models across activities. Needs no numba.

Bands double in width, and one ends at the largest small unit's employment. A class is a band
within a group: ordinary units, those whose size is unknown, and those with a negative covariate.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from industrial_sae.support.types import Flags, Floats

GROUPS = ("ordinary", "unknown", "negative")
UNKNOWN, NEGATIVE = 1, 2
TOPS = 2.0 ** np.arange(-6, 4)  # of all bands but the last, over that employment
BANDS = len(TOPS) + 1
SIZE_CLASSES = len(GROUPS) * BANDS
MODEL_CLASSES = SIZE_CLASSES + BANDS  # with the group of with_certain
Classes = NDArray[np.int8]

# The plain pooled model has 8: unknown, and then each half as large as the one before.
POOLED_CLASSES = 8
POOLED_CLASS = np.outer([1, 0, 1], np.maximum(7 - np.arange(BANDS), 1)).ravel()


def size_classes(x: Floats, group: Classes | Flags, largest_small: float) -> Classes:
    """Return each unit's size class, from its size and its group."""
    size = group.astype(np.int8) * np.int8(BANDS)
    for top in TOPS * largest_small:
        size += x > top
    return size


def class_names(largest_small: float) -> list[str]:
    """Return what the table of factors calls each class."""
    tops = [f"{top:.4g}" for top in TOPS * largest_small]
    bands = [f"up to {tops[0]}", *map(" to ".join, pairwise(tops)), f"over {tops[-1]}"]
    return [*bands, *(f"{band}, {group}" for group in (*GROUPS[1:], "certain") for band in bands)]


def size_names(largest_small: float, coarse: bool) -> list[str]:
    """Name each class for the table of factors; ``coarse`` gives the pooled model's names."""
    return [f"size {size}" for size in POOLED_CLASS] if coarse else class_names(largest_small)


def with_certain(size: Classes, is_certain_small: Flags) -> Classes:
    """Return the recommended model's classes, which set small units taken with certainty apart."""
    return np.where(is_certain_small, size % np.int8(BANDS) + np.int8(SIZE_CLASSES), size)
