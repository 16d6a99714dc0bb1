"""A rough score of every sampled unit's influence, to choose those worth a forecast."""

import numpy as np

from industrial_sae.estimation.data.names import SMALL
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.totals.cell_totals import Totals
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers

SWITCHING_UNITS = 4  # about so many of a group's units can each change its model


def screen(totals: Totals, variable: int, per_size: Floats) -> Floats:
    """Each sampled unit's residual, times how much of a district is predicted from units like
    it."""
    survey, fits = totals.survey, totals.estimator.published
    layout, sample, tree, levels = survey.layout, survey.sample, fits.tree, fits.levels
    subclasses, nodes = len(layout.subclasses), len(tree.codes)
    valid = sample.valid[variable]
    y, x = np.where(valid, sample.values[variable], 0), valid * sample.x
    place = survey.sample_subclass + subclasses * sample.large
    own_y, own_x = (sum_by(place, v, 2 * subclasses).reshape(2, -1) for v in (y, x))
    node_x = tree.sum_nodes(own_x)

    mine = levels.variable == variable
    stratum, subclass, node = levels.stratum[mine], levels.subclass[mine], levels.node[mine]
    rate = divide(own_y, own_x)
    rate[stratum, subclass] = divide(tree.sum_nodes(own_y), node_x)[stratum, node]

    per_cell = per_size[layout.cell_district]
    exposed = totals.cells.x[variable] * per_cell
    exposure = np.maximum.reduceat(exposed, layout.cell_start[:-1], axis=1)
    served = sum_by(stratum * nodes + node, exposure[stratum, subclass], 2 * nodes).reshape(2, -1)
    reach = divide(served, node_x)[:, tree.chain].sum(axis=-1)
    if (calibration := totals.calibration) and (calibration.applies & ~calibration.given)[
        variable
    ].any():
        reach[SMALL] += divide(exposure[SMALL], own_x[SMALL])
    sampled = np.maximum(totals.cells.sampled[variable], 1)
    per_sampled = totals.cells.units[variable, SMALL] / sampled
    local = (per_cell * (1 + per_sampled))[sample.cell] * ~sample.large

    residual = np.abs(y - x * rate.ravel()[place])
    # Without weights, a unit that fits well still shifts weight among the provinces.
    typical = divide(sum_by(place, residual, 2 * subclasses), own_x.ravel())[place] * x
    score = (residual + typical / 2) * reach.ravel()[place] + residual * local / 2
    return score + _switches(fits, variable, per_cell)


def _switches(fits: Published, variable: int, per_cell: Floats) -> Floats:
    """[n] what another model or level would move, times a rough chance that the unit brings it."""
    survey, settings = fits.survey, fits.settings
    layout, sample, tree, levels = survey.layout, survey.sample, fits.tree, fits.levels
    pool, of_unit = levels.pool[variable, SMALL], survey.sample_subclass
    y, c = np.where(pool, sample.values[variable], 0), pool / sample.x
    sums = sum_by(of_unit, np.stack([c, pool * sample.x, c * y, y]), len(layout.subclasses))
    sum_c, sum_x, sum_cy, sum_y = tree.sum_nodes(sums)
    n = levels.counts[variable, SMALL].astype(np.float64)
    ratio, spread = divide(sum_y, sum_x), sum_c * sum_x - n * n
    # The weighted line stands in for the mixed model.
    slope = divide(sum_c * sum_y - n * sum_cy, spread * (spread > 1e-9 * n * n))
    level = divide(sum_cy - slope * n, sum_c)

    node = tree.chain[:, 0].copy()
    mine = (levels.variable == variable) & (levels.stratum == SMALL)
    node[levels.subclass[mine]] = levels.node[mine]
    count, left = fits.cells.units[variable, SMALL], fits.cells.x[variable, SMALL]
    now = fits.prediction.predicted[variable, SMALL]

    def moved(by_count: Floats, by_x: Floats) -> Floats:
        other = by_count[layout.cell_subclass] * count + by_x[layout.cell_subclass] * left
        largest = np.maximum.reduceat(np.abs(other - now) * per_cell, layout.cell_start[:-1])
        return np.asarray(largest * fits.serves[variable])

    def stake(wider: Integers) -> Floats:
        by_ratio = moved(np.zeros(len(wider)), ratio[wider])
        if settings.traits.ratio_only:
            return by_ratio
        return np.maximum(by_ratio, moved(level[wider], slope[wider]))

    falls = n[node] == settings.min_units
    at_stake = stake(np.where(falls, tree.first_with(n, settings.min_units + 1), node))
    by_node = sum_by(node, at_stake, len(n)) * np.minimum(divide(np.array(SWITCHING_UNITS), n), 1)
    squares = c * (y - sample.x * ratio[node][of_unit]) ** 2
    whole = tree.sum_nodes(sum_by(of_unit, squares, len(node)))
    by_square = divide(sum_by(node, at_stake, len(n)), whole)
    even, uneven = (v[tree.chain].sum(axis=1)[of_unit] for v in (by_node, by_square))
    return np.asarray(pool * even + 2 * squares * uneven)
