"""Which rows of a table would give a firm away, by the rules that publish uses."""

import logging

import numpy as np

from industrial_sae.confidentiality.contributions import contributions_of, frequencies_of
from industrial_sae.confidentiality.enterprises import find_enterprises
from industrial_sae.confidentiality.grid import lay_out
from industrial_sae.errors import InputError
from industrial_sae.runs.record import RunRecord
from industrial_sae.settings.base import validated
from industrial_sae.settings.publishing import PublishSettings
from industrial_sae.support.types import Flags, Floats
from industrial_sae.tabulating.rows import Rows


class Sensitivity:
    """Applies the rules of confidentiality to the rows of one table."""

    def __init__(self, run: RunRecord, rows: Rows) -> None:
        self._settings = validated(PublishSettings, run.settings.publish)
        self._grid = lay_out([rows.of_unit], [])
        try:
            enterprises = find_enterprises(run, self._settings)
        except InputError as error:
            logging.getLogger(__name__).warning(f"warning: no row is marked as sensitive. {error}")
            self._order = None
        else:
            self._order, self._units = enterprises.order, enterprises.owned(self._grid.atom_of_unit)

    def of(self, values: Floats, of_count: Flags | None = None) -> Flags | None:
        """Each row's verdict for the establishments' values; None if the owners are in doubt.

        ``of_count`` marks those that answered, if the variable is a count.
        """
        if (order := self._order) is None:
            return None
        if of_count is not None:
            return frequencies_of(
                self._grid, self._units, values[order], of_count[order], self._settings
            ).sensitive
        answered = np.ones(len(order), np.bool_)
        return contributions_of(
            self._grid, self._units, values[order], answered, 0, self._settings
        ).sensitive
