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
        variance, scratch = np.zeros((len(load), self.rows)), np.zeros((2, self.rows))
        _add_squares(self.row, source, load, scratch, variance)
        return variance


@kernel
def _add_squares(
    row_of: Integers, source: Integers, load: Floats, scratch: Floats, variance: Floats
) -> None:
    latest, running = scratch[0], scratch[1]  # a row's latest source, and its load so far
    for level in range(len(load)):
        for entry in range(load.shape[1]):
            own, amount = source[level, entry], load[level, entry]
            for kind in range(len(row_of) if amount else 0):
                row = row_of[kind, entry]
                kept = running[row] * (latest[row] == own)
                variance[level, row] += (running[row] - kept) ** 2
                latest[row], running[row] = own, kept + amount
        for row in range(len(running)):
            variance[level, row] += running[row] ** 2
            running[row] = 0
