"""The valid units whose being marked atypical would move a district's total most.

A rough score screens every unit. The best are left out of the fits that they serve, which forecasts
their moves closely, and the best of those go through the whole method again.

A forecast works out only the unit's own fits, control and sector again, so its cost does not grow
with the survey. That leaves out weak links.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from industrial_sae.eustat.estimator import EustatEstimator
from industrial_sae.eustat.fallback import FEWEST_UNITS
from industrial_sae.eustat.survey_estimator import survey_estimate
from industrial_sae.models.choosing import choose_estimator
from industrial_sae.pipeline import estimate_survey, fit_eustat
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.arrays import divide, share_gap, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.names import LARGE, SMALL, SPARING_RULES
from industrial_sae.totals.calibration import Totals, calibrate, relative_weights
from industrial_sae.totals.estimation import Estimation, model_totals

SWITCHING_UNITS = 4  # about so many of a group's units can each change its model


def _rough_scores(estimation: Estimation, variable: int, per_size: Floats) -> Floats:
    """Score each unit by its residual, times how much of a district is predicted from its like."""
    survey, eustat, totals = estimation.survey, estimation.eustat, estimation.calibrated
    layout, sample, tree, levels = (
        survey.layout,
        survey.sample,
        eustat.survey.layout.activity_tree,
        eustat.levels,
    )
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
    sampled = np.maximum(totals.cells.valued[variable], 1)
    per_sampled = totals.cells.units[variable, SMALL] / sampled
    local = (per_cell * (1 + per_sampled))[sample.cell] * ~sample.large

    residual = np.abs(y - x * rate.ravel()[place])
    # Without weights, a unit that fits well still shifts weight among the provinces.
    typical = divide(sum_by(place, residual, 2 * subclasses), own_x.ravel())[place] * x
    score = (residual + typical / 2) * reach.ravel()[place] + residual * local / 2
    return score + _switches(eustat, variable, per_cell)


def _switches(eustat: EustatEstimator, variable: int, per_cell: Floats) -> Floats:
    """Score what another model or level would move, times the unit's rough chance to bring it.

    [n]
    """
    survey, settings = eustat.survey, eustat.settings
    layout, sample, tree, levels = (
        survey.layout,
        survey.sample,
        eustat.survey.layout.activity_tree,
        eustat.levels,
    )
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
    count, left = eustat.cells.units[variable, SMALL], eustat.cells.x[variable, SMALL]
    now = eustat.totals.predicted[variable, SMALL]

    def moved(by_count: Floats, by_x: Floats) -> Floats:
        other = by_count[layout.cell_subclass] * count + by_x[layout.cell_subclass] * left
        largest = np.maximum.reduceat(np.abs(other - now) * per_cell, layout.cell_start[:-1])
        return np.asarray(largest * eustat.serves[variable])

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


def forecast_moves(estimation: Estimation, variable: int, units: Integers) -> Floats:
    """Forecast each district's final move with each of these units out of the fits. [unit, D]"""
    survey, settings, totals = estimation.survey, estimation.settings, estimation.calibrated
    layout, sample = survey.layout, survey.sample
    if not len(units):
        return np.zeros((0, len(layout.districts)))
    small, large, beyond = estimation.estimator.moves_without(variable, units)
    predicted, kept = small + large, np.zeros_like(small)
    if settings.prediction == "projective":
        home = np.arange(len(units)), survey.sample_district[units]
        kept[home] = sample.values[variable, units] * ~sample.large[units]
    if totals.calibration is None:
        return predicted + kept + beyond

    calibration, province = totals.calibration, layout.district_province
    sectors, provinces = survey.controls.shape[1:]
    sector = survey.sectors.of_subclass[survey.sample_subclass[units]]
    pair = survey.sectors.of_subclass[layout.cell_subclass] * len(province) + layout.cell_district

    def in_sector(by_cell: Floats) -> Floats:
        return sum_by(pair, by_cell, sectors * len(province)).reshape(sectors, -1)[sector]

    gap = np.zeros((sectors, provinces))
    gap[totals.columns.sector, totals.columns.province] = (
        calibration.control[variable] - calibration.model_total[variable]
    )
    control = _control_moves(estimation.eustat, variable, units)
    control += sum_by(province, large, provinces)
    left = in_sector(totals.cells.x[variable].sum(axis=0))
    unobserved = in_sector(survey.directory.units.sum(axis=0) - totals.cells.valued[variable])
    control *= sum_by(province, unobserved, provinces) > 0
    control *= np.isnan(survey.controls[variable, sector])
    change = predicted + kept
    new_gap = gap[sector] + control - sum_by(province, change, provinces)

    if estimation.assisted:  # which moves with the model, and loses the answer's own term
        lost = np.zeros(new_gap.shape)
        home_province = province[survey.sample_district[units]]
        lost[np.arange(len(units)), home_province] = estimation.assisted.conditional_bias[
            variable, units
        ]
        new_gap = np.where(
            np.isnan(survey.controls[variable, sector]), gap[sector] - lost / 2, new_gap
        )
    elif settings.calibration in SPARING_RULES:
        new_gap *= ~np.isnan(survey.controls[variable, sector])
    if settings.calibration == "relative":
        by_cell = (
            totals.cells.kept[variable],
            totals.predicted[variable],
            totals.cells.x[variable].sum(axis=0),
        )
        size = in_sector(relative_weights(totals.columns, *by_cell, survey.sign[variable]))
        resized = 0 * predicted
    elif settings.calibration != "ratio":
        size, resized = in_sector(totals.predicted[variable]), predicted
    else:
        size, resized = in_sector(totals.predicted[variable] + totals.cells.kept[variable]), change
    before = share_gap(gap[sector], province, size, left)
    return change + share_gap(new_gap, province, size + resized, left) - before + beyond


def _control_moves(eustat: EustatEstimator, variable: int, units: Integers) -> Floats:
    """Return how the survey's own estimate of the small units moves without each unit. [unit, P]"""
    survey = eustat.survey
    layout, sample, provinces = survey.layout, survey.sample, len(survey.layout.provinces)
    subclass, columns = survey.sample_subclass[units], len(layout.subclasses) * provinces
    of_cell = layout.cell_subclass * provinces + layout.cell_province
    of_unit, small = of_cell[sample.cell], ~sample.large
    valid = sample.valid[variable] & small
    weight = valid if sample.weight is None else valid * np.nan_to_num(sample.weight)
    y = np.where(valid, sample.values[variable], 0)
    in_province = (np.arange(provinces) == of_unit[units, None] % provinces) & small[units, None]

    def weighted(all_x: Floats, sum_y: Floats, sum_x: Floats) -> Floats:
        """The two sums of the survey's rate, over the provinces."""
        if sample.weight is None:
            sum_y, sum_x = divide(all_x, sum_x) * sum_y, all_x * (sum_x > 0)
        return np.stack([sum_y, sum_x]).sum(axis=-1)

    set_aside = sample.x * (sample.atypical[variable] & small)
    by_unit = np.stack([set_aside, weight * y, weight * sample.x])
    sums = sum_by(of_unit, by_unit, columns)
    sums[0] = sum_by(of_cell, survey.directory.x[SMALL], columns) - sums[0]
    sums, by_unit[0] = sums.reshape(3, -1, provinces), sample.x
    left = sums[:, subclass] - in_province * by_unit[:, units, None]
    left *= np.abs(left) > 1e-12 * np.abs(sums[:, subclass])

    # The rate of each code above the unit, which the subclasses without a valid unit borrow.
    tree, counts = (
        eustat.survey.layout.activity_tree,
        eustat.levels.counts[variable, SMALL].astype(np.float64),
    )
    chain, source, by_subclass = tree.chain[subclass], tree.first_with(counts, 1), weighted(*sums)
    above = tree.sum_nodes(by_subclass)[:, chain]
    old = divide(*above)
    new = divide(*(above + (weighted(*left) - by_subclass[:, subclass])[..., None]))
    remains = np.maximum.accumulate(counts[chain] > 1, axis=1)
    new = np.where(remains, new, new[np.arange(len(units)), remains.argmax(axis=1), None])
    at_rate = sum_by(source, sums[0].T, len(tree.codes))[:, chain]
    distinct = np.diff(chain, axis=1, prepend=-1) != 0
    moves = (at_rate * (new - old) * distinct).sum(axis=-1).T * small[units, None]
    return moves + in_province * (y[units] - sample.x[units] * new[:, 0])[:, None]


LISTED = 5
DECIMALS = 9  # of a relative move: anything finer is rounding, and must not decide an order
FORECAST = 150  # units for each variable


# Work is counted in cells and sampled units, summed over the repeats of the method.
FREE_WORK, MOST_WORK, WORK_AT_ONCE = 30_000, 4_000_000, 500_000
REPEAT_WORK = 500  # a repeat's overhead
FEWEST_REPEATS = 6  # for each variable
MEASURE_ROUGHNESS = 2  # times as many with a size measure, whose refitting no forecast sees


Without = Callable[[int], Survey]


@dataclass(frozen=True)
class Influence:
    """The influential units, in order of variable and then with the largest relative move first."""

    variable: Integers
    unit: Integers  # position in the sample
    district: Integers
    move: Floats
    relative: Floats  # to the sum of the sizes of the district's cells
    exact: bool  # false where the survey is too large to estimate again for each unit


def influential_units(
    estimation: Estimation, in_run: int, without: Without | None = None
) -> Influence:
    """Find the units of each variable whose being marked atypical moves a district most.

    ``in_run`` counts all of the run's variables, which share the work allowed. ``without`` gives a
    survey of one variable with a unit marked atypical, and its size measure fitted anew.
    """
    survey, estimator, totals = estimation.survey, estimation.estimator, estimation.calibrated
    layout, variables = survey.layout, len(survey.variables)
    published = totals.by_cell
    size = sum_by(layout.cell_district, np.abs(published), len(layout.districts))
    # A total that is all rounding residue has no size to measure a move by.
    per_size = divide(np.ones(1), size * (size > 1e-12 * size.max(axis=1, keepdims=True)))

    effort = (estimation.reference if estimation.assisted else estimator).effort
    work = (layout.cells + len(survey.sample.cell) + REPEAT_WORK) * effort
    if without or survey.past:
        work += len(survey.directory.entries.x)
    roughness = max(estimator.roughness, MEASURE_ROUGHNESS * bool(survey.measure.terms))
    repeats = max(FEWEST_REPEATS * roughness, FREE_WORK // (work * in_run))
    repeats = min(repeats, max(LISTED, MOST_WORK // (work * in_run)))
    exact = repeats * in_run * work <= MOST_WORK

    shortlists, forecasts = [], []
    for at, markable in enumerate(_markable(estimation.eustat)):
        units = np.flatnonzero(markable)
        needs_score = len(units) > FORECAST or survey.measure.terms
        rough = estimator.influence_scores(at, per_size[at]) if needs_score else None
        if len(units) > FORECAST:
            score = rough
            if (
                score is None
                or (totals.calibration and totals.calibration.applies[at].any())
                or estimation.eustat.serves[at].any()
            ):
                score = _rough_scores(estimation, at, per_size[at]) + (
                    0 if score is None else score
                )
            units = units[_largest(score[units], FORECAST)]
        moves = forecast_moves(estimation, at, units)
        reach = np.abs(moves * per_size[at]).max(axis=1)
        if survey.measure.terms and rough is not None:
            reach += rough[units]  # moves that cancel under this measure may not under the next
        best = _largest(reach, repeats)
        shortlists.append(units[best])
        forecasts.append(moves[best])
    variable = np.repeat(np.arange(variables), [len(units) for units in shortlists])
    unit, moves = np.concatenate(shortlists), np.concatenate(forecasts)

    if exact:
        step = 1 if without else max(1, WORK_AT_ONCE // work)
        for first in range(0, len(unit), step):
            rows = slice(first, first + step)
            marked = (
                without(unit[first])
                if without
                else with_atypical(survey, variable[rows], unit[rows])
            )
            again = totals_alone(marked, estimator.settings)
            change = again.by_cell - published[variable[rows]]
            moves[rows] = sum_by(layout.cell_district, change, len(layout.districts))

    relative = moves * per_size[variable]
    rounded = np.abs(relative).round(DECIMALS)
    score = rounded.max(axis=1)
    order = np.lexsort((unit, -score, variable))
    rank = np.arange(len(order)) - np.searchsorted(variable, variable)
    order = order[(rank < LISTED) & (score[order] > 0)]
    district = rounded[order].argmax(axis=1)
    cell = order, district
    return Influence(variable[order], unit[order], district, moves[cell], relative[cell], exact)


def _largest(score: Floats, count: int) -> Integers:
    """Return the positions of the largest scores, in order of position. The first wins a tie."""
    if len(score) <= count:
        return np.arange(len(score))
    score = score.round(DECIMALS)
    near = np.flatnonzero(score >= np.partition(score, -count)[-count])
    return np.sort(near[np.argsort(-score[near], kind="stable")[:count]])


def _markable(eustat: EustatEstimator) -> Flags:
    """Mark the valid units that may matter, and without which every fit can still be made.

    [V, n]
    """
    survey, levels, tree, sample = (
        eustat.survey,
        eustat.levels,
        eustat.survey.layout.activity_tree,
        eustat.survey.sample,
    )
    serves_large = np.zeros(len(survey.variables), np.bool_)
    serves_large[levels.variable[levels.stratum == LARGE]] = True
    serves_large |= (
        eustat.settings.traits.limits_outliers
    )  # they lend their rates to the small ones
    markable = sample.valid & (~sample.large | serves_large[:, None])

    widest = np.where(levels.forced, levels.node, tree.chain[0, -1])
    scarce = levels.counts[levels.variable, levels.stratum, widest] <= FEWEST_UNITS
    for target in np.flatnonzero(scarce):
        variable, stratum, node = levels.variable[target], levels.stratum[target], widest[target]
        if stratum == SMALL or sample.valid[variable].sum() <= FEWEST_UNITS:
            units = slice(*survey.sample_start[[tree.first[node], tree.end[node]]])
            markable[variable, units] &= ~levels.pool[variable, stratum, units]
    return markable


def totals_alone(survey: Survey, settings: Settings) -> Totals:
    """Go through the yearly run's steps again, but for the errors that the totals do not need."""
    if settings.is_assisted or settings.exact_controls:
        return estimate_survey(survey, settings).totals
    eustat = fit_eustat(survey, settings)
    estimator = choose_estimator(eustat)
    of_survey = survey_estimate(survey, eustat.cells, estimator.predicted)
    return calibrate(model_totals(eustat.cells, estimator, of_survey), eustat.settings.calibration)


def with_atypical(survey: Survey, variable: Integers, unit: Integers) -> Survey:
    """Return a survey with one variable for each pair, in which that unit is atypical."""
    marked = survey.of_variables(variable)
    marked.sample.atypical[np.arange(len(unit)), unit] = True
    return marked
