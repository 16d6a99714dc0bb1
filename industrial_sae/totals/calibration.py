"""Calibration: each sector and province is moved to its control.

    total_d = t_d + (C - sum t) |t_d| / sum |t|

The gap is shared first among districts, then among each district's cells. The rule "given" moves
only what is predicted, as far as the variable's sign allows, and only for the user's controls.
It is the recommended preset's rule, under which nothing moves where no control was given.
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.support.arrays import renumber, share_gap, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey


@dataclass(frozen=True)
class Calibration:
    """One column for each sector and province that has units."""

    sector: Integers
    province: Integers
    of_cell: Integers  # [C] its column
    reported: Floats  # [V, column]
    model_total: Floats  # [V, column]
    control: Floats  # [V, column]
    given: Flags  # [V, column]
    applies: Flags  # [V, column]
    on_observed: Floats  # [V, column] what a rule that spares observed values had to add to them
    shift: Floats  # [V, C]


def calibrate_cells(
    survey: Survey, cells: CellSums, predicted: Floats, own_controls: Floats, rule: str
) -> Calibration:
    """Each cell's shift towards its control. ``predicted[V, C]`` covers both strata."""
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

    def by_column(by_cell: Floats | Flags) -> Floats:
        return sum_by(column_of_cell, by_cell, len(keys))

    size = cells.kept + predicted
    model_total, given = by_column(size), ~np.isnan(survey.controls[:, sector, province])
    otherwise = model_total if rule == "given" else own_controls[:, sector, province]
    control = np.where(given, survey.controls[:, sector, province], otherwise)
    totals = sector, province, column_of_cell, by_column(cells.kept), model_total, control
    gap, x_to_predict = control - model_total, cells.x.sum(axis=1)
    x, predicts = np.broadcast_to(survey.directory.staff, size.shape), by_column(x_to_predict) > 0

    if rule == "given":
        sign = survey.sign[:, None]
        # Predictions can fall to zero and no further; the rest has to come off the observed sums.
        has_no_room = given & (sign != 0) & (sign * (control - by_column(cells.kept)) <= 0)
        on_predicted = np.where(has_no_room, -by_column(predicted), gap) * predicts
        on_observed = np.where(has_no_room, control - by_column(cells.kept), gap - on_predicted)
        # Gains and losses may cancel, and then say nothing of a cell's size.
        by_size = sign * predicted
        if survey.is_count:  # which rises by the chances of no, so that none passes 1
            left = cells.units.sum(axis=1)
            by_size = np.where(gap[:, column_of_cell] > 0, left - predicted, predicted)
        shift = share_gap(on_predicted, column_of_cell, by_size, x_to_predict)
        exhausted = (predicts & has_no_room)[:, column_of_cell]
        shift = np.where(exhausted, -predicted, shift)  # exactly, with no rounding below zero
        shift += share_gap(on_observed, column_of_cell, cells.kept, x)
        emptied = given & (control == 0) & (sign != 0) & (by_column(sign * cells.kept < 0) == 0)
        shift = np.where(emptied[:, column_of_cell], -size, shift)  # exactly, again
        return Calibration(*totals, given, given, on_observed, shift)

    on_observed = np.zeros(gap.shape)
    if rule == "unobserved":
        on_observed = gap * ~predicts
        size = np.where(predicts[:, column_of_cell], predicted, size)
        x = np.where(predicts[:, column_of_cell], x_to_predict, x)
    pair_size, pair_x = sum_by(pair_of_cell, size, len(pairs)), sum_by(pair_of_cell, x, len(pairs))
    shift = share_gap(share_gap(gap, column_of_pair, pair_size, pair_x), pair_of_cell, size, x)
    applies = np.ones_like(given)
    return Calibration(*totals, given, applies, on_observed, shift)
