"""Each of two runs' establishments, laid out in the rows that the runs share."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.sums import Slots
from industrial_sae.estimation.errors.change import Period
from industrial_sae.runs.fitted import FittedRun
from industrial_sae.years.breaks import SharedRows


class Side(NamedTuple):
    """One of the two runs."""

    fitted: FittedRun
    slots: Slots

    @property
    def period(self) -> Period:
        """As the error of a change sees it."""
        return Period(self.slots, self.fitted.sampled, self.fitted.units.stratum)


def side_of(fitted: FittedRun, rows: SharedRows, which: str) -> Side:
    """``which`` names a field of Coding. A cell that today's codes split gets further slots."""
    cell, places = fitted.units.cell, rows.places(which)
    of_cell = np.empty(fitted.layout.cells, np.int64)
    of_cell[cell] = places
    split = np.flatnonzero(of_cell[cell] != places)
    (more_cells, more_places), position = np.unique(
        [cell[split], places[split]], axis=1, return_inverse=True
    )
    slot = cell.copy()
    slot[split] = len(of_cell) + position.ravel()
    cell_of_slot = np.append(np.arange(len(of_cell)), more_cells)
    return Side(fitted, Slots(slot, cell_of_slot, rows.sums(np.append(of_cell, more_places))))
