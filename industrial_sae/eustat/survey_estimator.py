"""The survey's own estimator, which supplies the controls that the user does not give.

For a subclass whose small units that are not atypical have the employment X_h in province h:

    total_h = large and atypical units + X_h B
    B       = sum(w y) / sum(w x) over the valid small units of all provinces
    mse_h   = N^2 (1 - n/N) / n (X_h / sum(w x))^2 var(e) + (sum of e in h)^2,    e = y - x B

That error is of X_h B alone. See "The survey's own estimator" in docs/methods/published.md.
"""

from dataclasses import dataclass

import numpy as np

from industrial_sae.support.arrays import divide, renumber, sum_by
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE, SMALL


@dataclass(frozen=True)
class SurveyEstimate:
    """The survey's own totals, with one column for each subclass and province that has units."""

    subclass: Integers
    province: Integers
    total: Floats  # [V, column]
    mse: Floats  # [V, column], NaN with under two valid units
    controls: Floats  # [V, sector, P]


def survey_columns(layout: Layout) -> tuple[Integers, Integers]:
    """Return each column's subclass * P + province, and each cell's column."""
    provinces = len(layout.provinces)
    key = layout.cell_subclass * provinces + layout.cell_province
    return renumber(key, len(layout.subclasses) * provinces)


def survey_estimate(survey: Survey, cells: CellSums, predicted: Floats) -> SurveyEstimate:
    """Estimate the province totals. Silent large units are as in ``predicted[V, stratum, C]``."""
    layout, sample, tree = survey.layout, survey.sample, survey.layout.activity_tree
    subclasses, provinces = len(layout.subclasses), len(layout.provinces)
    keys, of_cell = survey_columns(layout)
    subclass, province = np.divmod(keys, provinces)
    of_unit, of_unit_subclass = of_cell[sample.cell], survey.sample_subclass

    def by_column(values: np.ndarray, key: Integers = of_unit) -> Floats:
        return sum_by(key, values, len(keys))

    def by_subclass(values: np.ndarray) -> Floats:
        return sum_by(subclass, values, subclasses)

    valid = sample.weighed & ~sample.large
    set_aside = sample.atypical & ~sample.large & ~valid
    y, x = np.where(valid, sample.values, 0), valid * sample.x
    units = by_column(survey.directory.units[SMALL], of_cell) - by_column(set_aside)
    all_x = by_column(survey.directory.x[SMALL], of_cell) - by_column(set_aside * sample.x)
    all_x[units == 0] = 0
    valid_x = by_column(x)
    if sample.weight is None:
        weight = divide(all_x, valid_x)
        weighted_y, weighted_x = weight * by_column(y), weight * valid_x
    else:
        weight = np.nan_to_num(sample.weight)  # blank only where the unit is not valid
        weighted_y, weighted_x = by_column(weight * y), by_column(weight * x)

    n, size, subclass_x = by_subclass(by_column(valid)), by_subclass(units), by_subclass(weighted_x)
    node_rate = divide(tree.sum_nodes(by_subclass(weighted_y)), tree.sum_nodes(subclass_x))
    rate = np.take_along_axis(node_rate, tree.first_with(tree.sum_nodes(n), 1), axis=1)
    as_reported = by_column(np.where(sample.large | set_aside, np.nan_to_num(sample.kept), 0))
    total = as_reported + by_column(predicted[:, LARGE], of_cell) + all_x * rate[:, subclass]

    residual = y - x * rate[:, of_unit_subclass]
    residual_sum = by_column(residual)
    centred = valid * (residual - divide(by_subclass(residual_sum), n)[:, of_unit_subclass])
    variance = divide(by_subclass(by_column(centred**2)), np.maximum(n - 1, 0), np.nan)
    scale = divide(divide(size * (size - n), n) * variance, subclass_x**2, np.nan)
    mse = scale[:, subclass] * all_x**2 + residual_sum**2

    sector_province = survey.sectors.of_subclass[subclass] * provinces + province
    size_of_controls = survey.controls[0].size
    of_cell_control = sector_province[of_cell]
    unobserved = survey.directory.units.sum(axis=0) - cells.valued
    # A census needs no estimate, and another province's rate must not overwrite it.
    controls = np.where(
        sum_by(of_cell_control, unobserved, size_of_controls) == 0,
        sum_by(of_cell_control, cells.known, size_of_controls),
        sum_by(sector_province, total, size_of_controls),
    )
    return SurveyEstimate(subclass, province, total, mse, controls.reshape(survey.controls.shape))
