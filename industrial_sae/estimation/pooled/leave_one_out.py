"""What the pooled model would predict without one unit, to first order."""

from typing import TYPE_CHECKING

import numpy as np

from industrial_sae.estimation.pooled.model import AREA, LEAST_SHARE, RATE
from industrial_sae.estimation.survey import SMALL
from industrial_sae.support.arrays import divide, end_to_end, sum_by
from industrial_sae.support.types import Floats, Integers

if TYPE_CHECKING:
    from industrial_sae.estimation.pooled.estimator import Pooled


def first_order_moves(pooled: "Pooled", variable: int, units: Integers) -> tuple[Floats, Floats]:
    """[unit, D] twice: the change in the unit's own activity, and in its district's others."""
    published, survey = pooled.published, pooled.published.survey
    layout, sample, trees = survey.layout, survey.sample, pooled.model.trees
    fit, districts = pooled.model.fits[variable], len(layout.districts)
    near, beyond = np.zeros((2, len(units), districts))
    cell, subclass, size = sample.cell[units], survey.sample_subclass[units], sample.size[units]
    x, own = sample.x[units], (np.arange(len(units)), survey.sample_district[units])
    taken = ~published.serves[variable, layout.cell_subclass] * published.cells.x[variable, SMALL]
    valid = sample.valid[variable] & ~sample.large
    row, sibling = end_to_end(layout.cell_start[subclass], layout.cell_start[subclass + 1])
    for part in fit.parts:
        scale = part.precision / (sample.x[valid] / fit.dispersion[sample.size[valid]]).sum()
        precision = scale * x / fit.dispersion[size] * valid[units]
        fitted = x * part.size[size] * part.by_cell[cell]
        y = np.maximum(part.sign * sample.values[variable, units], 0)
        of_rate = part.factors[RATE].whole_variance[trees[RATE].leaves][subclass]
        area, path = part.factors[AREA], trees[AREA].path
        of_area = area.whole_variance[path[-1, cell]]
        freedom = np.maximum(1 - precision * np.maximum(of_rate, of_area), LEAST_SHARE)
        pull = precision * (1 - divide(y, fitted, 1)) / freedom
        mean_size = (part.size * survey.directory.small_x.sum(axis=1)).sum()
        predicted = part.sign * part.by_cell * taken * mean_size / survey.directory.x[SMALL].sum()

        by_rate = np.maximum(pull * of_rate, -1)
        near[row, layout.cell_district[sibling]] += by_rate[row] * predicted[sibling]
        # A node passes on to its parent the share that its own credibility leaves.
        exposed, passed = predicted, np.ones(len(units))
        for level, into in ((-1, near), (-2, near), (-3, beyond)):
            node = path[level, cell]
            below = sum_by(path[level], exposed, len(area.value))[node]
            into[own] += np.maximum(pull * passed * area.variance[node], -1) * below
            exposed = exposed * (1 - area.credibility[path[level]])
            passed = passed * (1 - area.credibility[node])
        if published.settings.prediction == "projective":
            near[own] -= part.sign * fitted * valid[units] * (taken[cell] > 0)
    return near, beyond
