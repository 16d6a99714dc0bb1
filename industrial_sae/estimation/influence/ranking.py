"""The valid units whose being marked atypical would move a district's total most.

A rough score screens every unit. The best are left out of the fits that they serve, which
forecasts their moves closely, and the best of those go through the whole method again.
"""

from dataclasses import dataclass, replace

import numpy as np

from industrial_sae.estimation.influence.forecast import forecast_moves
from industrial_sae.estimation.published.fallback import FEWEST_UNITS
from industrial_sae.estimation.survey import LARGE, SMALL, Choices, Survey
from industrial_sae.estimation.totals import Totals, estimate_totals
from industrial_sae.settings import Settings
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers

LISTED = 5
DECIMALS = 9  # of a relative move: anything finer is rounding, and must not decide an order
FORECAST = 150  # units for each variable
SWITCHING_UNITS = 4  # about so many of a group's units can each change its model

# Work is counted in cells and sampled units, summed over the repeats of the method.
FREE_WORK, MOST_WORK, WORK_AT_ONCE = 30_000, 4_000_000, 500_000
REPEAT_WORK, POOLED_WORK = 500, 8  # a repeat's overhead, and how much dearer pooling makes it
FEWEST_REPEATS = 6  # for each variable; twice that for the pooled model's rougher forecasts


@dataclass(frozen=True)
class Influence:
    """By variable, and then the largest relative move first."""

    variable: Integers
    unit: Integers  # position in the sample
    district: Integers
    move: Floats
    relative: Floats  # to the sum of the sizes of the district's cells
    exact: bool  # false where the survey is too large to estimate again for each unit


def influential_units(survey: Survey, settings: Settings, totals: Totals) -> Influence:
    layout, variables = survey.layout, len(survey.variables)
    published = _published(totals)
    size = sum_by(layout.cell_district, np.abs(published), len(layout.districts))
    # A total that is all rounding residue has no size to measure a move by.
    per_size = divide(np.ones(1), size * (size > 1e-12 * size.max(axis=1, keepdims=True)))

    work = layout.cells + len(survey.sample.cell) + REPEAT_WORK
    work *= 1 if totals.pooled is None else POOLED_WORK
    fewest = FEWEST_REPEATS * (1 if totals.pooled is None else 2)
    repeats = max(fewest, FREE_WORK // (work * variables))
    repeats = min(repeats, max(LISTED, MOST_WORK // (work * variables)))
    exact = repeats * variables * work <= MOST_WORK

    shortlists, forecasts = [], []
    for at, markable in enumerate(_markable(survey, totals)):
        units = np.flatnonzero(markable)
        if len(units) > FORECAST:
            units = units[
                _largest(_screen(survey, settings, totals, at, per_size[at])[units], FORECAST)
            ]
        moves = forecast_moves(survey, settings, totals, at, units)
        best = _largest(np.abs(moves * per_size[at]).max(axis=1), repeats)
        shortlists.append(units[best])
        forecasts.append(moves[best])
    variable = np.repeat(np.arange(variables), [len(units) for units in shortlists])
    unit, moves = np.concatenate(shortlists), np.concatenate(forecasts)

    if exact:
        step = max(1, WORK_AT_ONCE // work)
        for first in range(0, len(unit), step):
            rows = slice(first, first + step)
            marked = estimate_totals(_marked(survey, variable[rows], unit[rows]), settings)
            change = _published(marked) - published[variable[rows]]
            moves[rows] = sum_by(layout.cell_district, change, len(layout.districts))

    relative = moves * per_size[variable]
    rounded = np.abs(relative).round(DECIMALS)
    score = rounded.max(axis=1)
    order = np.lexsort((unit, -score, variable))
    rank = np.arange(len(order)) - np.searchsorted(variable, variable)
    order = order[(rank < LISTED) & (score[order] > 0)]
    district = rounded[order].argmax(axis=1)
    return Influence(
        variable[order], unit[order], district, moves[order, district], relative[order, district],
        exact,
    )  # fmt: skip


def _published(totals: Totals) -> Floats:
    return totals.cells.kept + totals.predicted + totals.shift


def _largest(score: Floats, count: int) -> Integers:
    """The positions of the largest scores, in order of position; the first wins a tie."""
    if len(score) <= count:
        return np.arange(len(score))
    score = score.round(DECIMALS)
    near = np.flatnonzero(score >= np.partition(score, -count)[-count])
    return np.sort(near[np.argsort(-score[near], kind="stable")[:count]])


def _markable(survey: Survey, totals: Totals) -> Flags:
    """[V, n] the valid units that may matter, and without which every fit can still be made."""
    levels, tree, sample = totals.levels, totals.tree, survey.sample
    serves_large = np.zeros(len(survey.variables), np.bool_)
    serves_large[levels.variable[levels.stratum == LARGE]] = True
    markable = sample.valid & (~sample.large | serves_large[:, None])

    widest = np.where(levels.forced, levels.node, tree.chain[0, -1])
    scarce = levels.counts[levels.variable, levels.stratum, widest] <= FEWEST_UNITS
    for target in np.flatnonzero(scarce):
        variable, stratum, node = levels.variable[target], levels.stratum[target], widest[target]
        if stratum == SMALL or sample.valid[variable].sum() <= FEWEST_UNITS:
            units = slice(*survey.sample_start[[tree.first[node], tree.end[node]]])
            markable[variable, units] &= ~levels.pool[variable, stratum, units]
    return markable


def _screen(
    survey: Survey, settings: Settings, totals: Totals, variable: int, per_size: Floats
) -> Floats:
    """[n] a unit's residual, times how much of a district is predicted from each unit like it."""
    layout, sample, tree, levels = survey.layout, survey.sample, totals.tree, totals.levels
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
    if totals.calibration is not None and not totals.calibration.given[variable].all():
        reach[SMALL] += divide(exposure[SMALL], own_x[SMALL])
    per_sampled = totals.cells.units[variable, SMALL] / np.maximum(
        totals.cells.sampled[variable], 1
    )
    local = (per_cell * (1 + per_sampled))[sample.cell] * ~sample.large

    residual = np.abs(y - x * rate.ravel()[place])
    # Without weights, a unit that fits well still shifts weight among the provinces.
    typical = divide(sum_by(place, residual, 2 * subclasses), own_x.ravel())[place] * x
    score = (residual + typical / 2) * reach.ravel()[place] + residual * local / 2
    return score + _switches(survey, settings, totals, variable, per_cell)


def _switches(
    survey: Survey, settings: Settings, totals: Totals, variable: int, per_cell: Floats
) -> Floats:
    """[n] what another model or level would move, times a rough chance that the unit brings it."""
    layout, sample, tree, levels = survey.layout, survey.sample, totals.tree, totals.levels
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
    count, left = totals.cells.units[variable, SMALL], totals.cells.x[variable, SMALL]
    now = totals.prediction.predicted[variable, SMALL]

    def moved(by_count: Floats, by_x: Floats) -> Floats:
        other = by_count[layout.cell_subclass] * count + by_x[layout.cell_subclass] * left
        largest = np.maximum.reduceat(np.abs(other - now) * per_cell, layout.cell_start[:-1])
        return np.asarray(largest * ~totals.takes_pooled[variable])

    def stake(wider: Integers) -> Floats:
        by_ratio = moved(np.zeros(len(wider)), ratio[wider])
        if settings.estimator == "ratio":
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


def _marked(survey: Survey, variable: Integers, unit: Integers) -> Survey:
    """A survey with one variable for each pair, in which that unit is atypical."""
    sample, choices = survey.sample, survey.choices
    atypical = sample.atypical[variable]
    atypical[np.arange(len(unit)), unit] = True
    return replace(
        survey,
        variables=[survey.variables[at] for at in variable],
        sample=replace(sample, values=sample.values[variable], atypical=atypical),
        choices=Choices(
            choices.ratio[variable], choices.digits[variable], choices.non_negative[variable]
        ),
        controls=survey.controls[variable],
    )
