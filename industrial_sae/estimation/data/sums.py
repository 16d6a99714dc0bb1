"""Many overlapping sums of the same entries, and their variances."""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers


class Sums(NamedTuple):
    """Each entry counts in one row of each kind, such as its district and its province."""

    row: Integers  # [kind, entry]
    rows: int

    def of(self, entries: Integers) -> "Sums":
        return Sums(self.row.take(entries, axis=1), self.rows)

    def add_up(self, by_entry: Floats | Integers) -> Floats:
        return sum_by(self.row, by_entry, self.rows)

    def variance(self, source: Integers, load: Floats) -> Floats:
        """[level, row], where an entry's error is load[level, entry] times that of its
        source[level, entry]. Sources are independent with variance 1, and their entries adjoin."""
        variance, scratch = np.zeros((len(load), self.rows)), np.zeros((self.rows, 3))
        _add_squares(self.row, source, load, scratch, variance)
        return variance


@kernel
def _add_squares(
    row_of: Integers, source: Integers, load: Floats, scratch: Floats, variance: Floats
) -> None:
    """``scratch[row]`` holds a row's latest source, that one's load so far, and the squares."""
    for level in range(len(load)):
        for entry in range(load.shape[1]):
            own, amount = float(source[level, entry]), load[level, entry]
            for kind in range(len(row_of) if amount else 0):
                row = np.uint64(row_of[kind, entry])
                kept = scratch[row, 1] * (scratch[row, 0] == own)
                scratch[row, 2] += (scratch[row, 1] - kept) ** 2
                scratch[row, 0], scratch[row, 1] = own, kept + amount
        for at in range(len(scratch)):
            variance[level, at] = scratch[at, 2] + scratch[at, 1] ** 2
            scratch[at, 1] = scratch[at, 2] = 0
