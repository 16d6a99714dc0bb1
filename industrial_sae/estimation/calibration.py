"""Calibration: each sector and province is moved to its control.

    total_d = t_d + (C - sum t) |t_d| / sum |t|

The gap is shared first among districts, then among each district's cells.
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.cells import CellSums
from industrial_sae.estimation.survey import Survey
from industrial_sae.support.arrays import renumber, share_gap, sum_by
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class Calibration:
    """One column for each sector and province that has units."""

    sector: Integers
    province: Integers
    model_total: Floats  # [V, column]
    control: Floats  # [V, column]
    given: Flags  # [V, column]
    moved_observed: Flags  # [V, column] "unobserved" had nothing to move but observed values
    shift: Floats  # [V, C]


def calibrate(
    survey: Survey, cells: CellSums, predicted: Floats, own_controls: Floats, unobserved: bool
) -> Calibration:
    """``predicted[V, C]`` covers both strata."""
    layout, sectors = survey.layout, len(survey.sectors.labels)
    districts, provinces = len(layout.districts), len(layout.provinces)
    cell_sector = survey.sectors.of_subclass[layout.cell_subclass]
    pairs, pair_of_cell = renumber(
        cell_sector * districts + layout.cell_district, sectors * districts
    )
    keys, column_of_pair = renumber(
        pairs // districts * provinces + layout.district_province[pairs % districts],
        sectors * provinces,
    )
    sector, province = np.divmod(keys, provinces)
    column_of_cell = column_of_pair[pair_of_cell]

    given = ~np.isnan(survey.controls[:, sector, province])
    control = np.where(
        given, survey.controls[:, sector, province], own_controls[:, sector, province]
    )
    size = cells.kept + predicted
    model_total = sum_by(column_of_cell, size, len(keys))
    gap = control - model_total

    x = np.broadcast_to(survey.directory.x.sum(axis=0), size.shape)
    moved_observed = np.zeros(gap.shape, np.bool_)
    if unobserved:
        x_to_predict = cells.x.sum(axis=1)
        predicts = sum_by(column_of_cell, x_to_predict, len(keys)) > 0
        moved_observed = ~predicts & (np.abs(gap) > 1e-12 * np.abs(control))
        size = np.where(predicts[:, column_of_cell], predicted, size)
        x = np.where(predicts[:, column_of_cell], x_to_predict, x)

    pair_size, pair_x = sum_by(pair_of_cell, size, len(pairs)), sum_by(pair_of_cell, x, len(pairs))
    pair_shift = share_gap(gap, column_of_pair, pair_size, pair_x)
    shift = share_gap(pair_shift, pair_of_cell, size, x)
    return Calibration(sector, province, model_total, control, given, moved_observed, shift)
