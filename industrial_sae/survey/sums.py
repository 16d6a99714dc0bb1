"""Many overlapping sums of the same entries, and their variances."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from industrial_sae.support.arrays import sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers


class Sums(NamedTuple):
    """Overlapping sums of the same entries.

    Each entry counts in one row of each kind, such as its district and its province.
    """

    row: Integers  # [kind, entry]
    rows: int

    def of(self, entries: Integers) -> "Sums":
        """Return the same rows, for a list of these entries."""
        return Sums(self.row.take(entries, axis=1), self.rows)

    def add_up(self, by_entry: Floats | Integers) -> Floats:
        """Return each row's sum, along the last axis."""
        return sum_by(self.row, by_entry, self.rows)

    def variance(self, source: Integers, load: Floats) -> Floats:
        """Return each row's variance from errors that entries share. [level, row]

        An entry's error is ``load[level, entry]`` times that of its ``source[level, entry]``.
        Sources are independent with variance 1, and their entries adjoin.
        """
        variance, scratch = np.zeros((len(load), self.rows)), np.zeros((self.rows, 3))
        _add_squares(self.row, source, load, scratch, variance)
        return variance


@kernel
def _add_squares(
    row_of: Integers, source: Integers, load: Floats, scratch: Floats, variance: Floats
) -> None:
    """Add up, for each row, the square of each source's summed load.

    ``scratch[row]`` holds a row's latest source, that one's load so far, and the squares.
    """
    for level in range(len(load)):
        for entry in range(load.shape[1]):
            its_source, amount = float(source[level, entry]), load[level, entry]
            for kind in range(len(row_of) if amount else 0):
                row = np.uint64(row_of[kind, entry])
                kept = scratch[row, 1] * (scratch[row, 0] == its_source)
                scratch[row, 2] += (scratch[row, 1] - kept) ** 2
                scratch[row, 0], scratch[row, 1] = its_source, kept + amount
        for at in range(len(scratch)):
            variance[level, at] = scratch[at, 2] + scratch[at, 1] ** 2
            scratch[at, 1] = scratch[at, 2] = 0


class Groups(NamedTuple):
    """A grouping of the slots that the model does not know, such as an office's own zones."""

    of_slot: Integers
    # size: the model has fitted these already, so its residuals do not show their error.
    # crossed: the rows themselves, which count only where the sample shows them to differ.
    kind: Literal["plain", "size", "crossed"]


class Slots(NamedTuple):
    """The rows of any table, as sums of establishments.

    A slot holds the entries of one cell that count in the same rows. A run's own slots are its
    cells; a table by size class splits each cell into several.
    """

    of_entry: Integers
    cell: Integers  # [slot]
    sums: Sums  # of the slots
    groupings: Sequence[Groups] = ()
    of_sampled: Integers = np.zeros(0, np.int64)  # [n] needed with groupings

    def add_up(self, values: Floats, entries: Integers | slice = slice(None)) -> Floats:
        """Return each row's sum of the values of all entries, or of some."""
        return self.sums.add_up(sum_by(self.of_entry[entries], values, len(self.cell)))
