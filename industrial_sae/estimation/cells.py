"""What is observed in each cell, and what is left to predict."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.survey import Layout, Survey
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class CellSums:
    sampled: Floats  # [V, C] observed units
    observed: Floats  # [V, C] the sum of their values
    kept: Floats  # [V, C] the part of that sum which no prediction replaces
    units: Floats  # [V, stratum, C] units to predict: R
    x: Floats  # [V, stratum, C] their employment: X

    def needed(self, layout: Layout) -> Flags:
        """[V, stratum, S] whether there is anything to predict."""
        return np.add.reduceat(self.units, layout.cell_start[:-1], axis=-1) > 0


def sum_cells(survey: Survey, projective: bool) -> CellSums:
    sample, directory = survey.sample, survey.directory
    shape = (len(survey.variables), survey.layout.cells)
    observed = np.zeros(shape)
    sums = CellSums(
        sampled=np.zeros(shape),
        observed=observed,
        kept=np.zeros(shape) if projective else observed,
        units=np.tile(directory.units.astype(np.float64), (shape[0], 1, 1)),
        x=np.tile(directory.x, (shape[0], 1, 1)),
    )
    _take_observed(
        sample.cell, sample.x, sample.large, sample.values, sample.atypical, projective,
        sums.sampled, sums.observed, sums.kept, sums.units, sums.x,
    )  # fmt: skip
    return sums


@kernel
def _take_observed(
    cell: Integers, x: Floats, large: Flags, values: Floats, atypical: Flags, projective: bool,
    sampled: Floats, observed: Floats, kept: Floats, units_left: Floats, x_left: Floats,
) -> None:  # fmt: skip
    for variable in range(values.shape[0]):
        for unit in range(values.shape[1]):
            value, at = values[variable, unit], cell[unit]
            if np.isnan(value):
                continue
            sampled[variable, at] += 1
            observed[variable, at] += value
            if projective:
                if not (large[unit] or atypical[variable, unit]):
                    continue
                kept[variable, at] += value
            stratum = 1 if large[unit] else 0
            units_left[variable, stratum, at] -= 1
            x_left[variable, stratum, at] -= x[unit]
            if units_left[variable, stratum, at] == 0:
                x_left[variable, stratum, at] = 0  # no rounding residue in a census cell
