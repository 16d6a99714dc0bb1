"""What is observed in each cell, and what is left to predict."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.survey import Answers, Survey
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats


class CellSums(NamedTuple):
    """By variable and cell: what was observed, and how much is left to predict."""

    sampled: Floats  # [V, C] observed units
    observed: Floats  # [V, C] the sum of their values
    kept: Floats  # [V, C] what no prediction replaces: all of it, unless prediction is projective
    units: Floats  # [V, stratum, C] units to predict: R
    x: Floats  # [V, stratum, C] their employment: X

    def needed(self, layout: Layout) -> Flags:
        """Whether a subclass has anything to predict. [V, stratum, S]"""
        return np.add.reduceat(self.units, layout.cell_start[:-1], axis=-1) > 0


def sum_cells(survey: Survey, projective: bool) -> CellSums:
    """Sum the answers. With ``projective``, the valid small units are predicted too."""
    directory, shape = survey.directory, (len(survey.variables), survey.layout.cells)
    observed = np.zeros(shape)
    sums = CellSums(
        sampled=np.zeros(shape),
        observed=observed,
        kept=np.zeros(shape) if projective else observed,
        units=np.tile(directory.units.astype(np.float64), (shape[0], 1, 1)),
        x=np.tile(directory.x, (shape[0], 1, 1)),
    )
    _take_observed(survey.answers, projective, sums)
    return sums


@kernel
def _take_observed(sample: Answers, projective: bool, sums: CellSums) -> None:
    for variable in range(len(sample.values)):
        for unit in range(len(sample.cell)):
            value, at = sample.values[variable, unit], sample.cell[unit]
            if np.isnan(value):
                continue
            sums.sampled[variable, at] += 1
            sums.observed[variable, at] += value
            if projective:
                if not (sample.large[unit] or sample.atypical[variable, unit]):
                    continue
                sums.kept[variable, at] += value
            stratum = 1 if sample.large[unit] else 0
            sums.units[variable, stratum, at] -= 1
            sums.x[variable, stratum, at] -= sample.x[unit]
            if sums.units[variable, stratum, at] == 0:
                sums.x[variable, stratum, at] = 0  # no rounding residue in a census cell
