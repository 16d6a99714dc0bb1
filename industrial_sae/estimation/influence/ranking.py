"""The valid units whose being marked atypical would move a district's total most.

A rough score screens every unit. The best are left out of the fits that they serve, which
forecasts their moves closely, and the best of those go through the whole method again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.data.names import LARGE, SMALL
from industrial_sae.estimation.data.survey import Survey
from industrial_sae.estimation.estimators.choosing import Fits
from industrial_sae.estimation.influence.forecast import forecast_moves
from industrial_sae.estimation.influence.screen import screen
from industrial_sae.estimation.published.fallback import FEWEST_UNITS
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.totals.cell_totals import Totals, estimate_totals
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers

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
    """By variable, and then the largest relative move first."""

    variable: Integers
    unit: Integers  # position in the sample
    district: Integers
    move: Floats
    relative: Floats  # to the sum of the sizes of the district's cells
    exact: bool  # false where the survey is too large to estimate again for each unit


def influential_units(totals: Totals, in_run: int, without: Without | None = None) -> Influence:
    """``in_run`` counts all of the run's variables, which share the work allowed.

    ``without`` gives a survey of one variable with a unit marked atypical, and its size measure
    fitted anew.
    """
    survey, estimator = totals.survey, totals.estimator
    layout, variables = survey.layout, len(survey.variables)
    published = totals.by_cell
    size = sum_by(layout.cell_district, np.abs(published), len(layout.districts))
    # A total that is all rounding residue has no size to measure a move by.
    per_size = divide(np.ones(1), size * (size > 1e-12 * size.max(axis=1, keepdims=True)))

    work = (layout.cells + len(survey.sample.cell) + REPEAT_WORK) * estimator.effort
    if without or survey.past:
        work += len(survey.directory.entries.x)
    roughness = max(estimator.roughness, MEASURE_ROUGHNESS * bool(survey.measure.terms))
    repeats = max(FEWEST_REPEATS * roughness, FREE_WORK // (work * in_run))
    repeats = min(repeats, max(LISTED, MOST_WORK // (work * in_run)))
    exact = repeats * in_run * work <= MOST_WORK

    shortlists, forecasts = [], []
    for at, markable in enumerate(_markable(estimator.published)):
        units = np.flatnonzero(markable)
        needs_score = len(units) > FORECAST or survey.measure.terms
        rough = estimator.suspects(at, per_size[at]) if needs_score else None
        if len(units) > FORECAST:
            score = rough
            if (
                score is None
                or (totals.calibration and totals.calibration.applies[at].any())
                or estimator.published.serves[at].any()
            ):
                score = screen(totals, at, per_size[at]) + (0 if score is None else score)
            units = units[_largest(score[units], FORECAST)]
        moves = forecast_moves(totals, at, units)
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
            again = estimate_totals(Fits(marked, estimator.published.settings))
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
    """The positions of the largest scores, in order of position; the first wins a tie."""
    if len(score) <= count:
        return np.arange(len(score))
    score = score.round(DECIMALS)
    near = np.flatnonzero(score >= np.partition(score, -count)[-count])
    return np.sort(near[np.argsort(-score[near], kind="stable")[:count]])


def _markable(fits: Published) -> Flags:
    """[V, n] the valid units that may matter, and without which every fit can still be made."""
    survey, levels, tree, sample = fits.survey, fits.levels, fits.tree, fits.survey.sample
    serves_large = np.zeros(len(survey.variables), np.bool_)
    serves_large[levels.variable[levels.stratum == LARGE]] = True
    serves_large |= fits.settings.traits.limits_outliers  # they lend their rates to the small ones
    markable = sample.valid & (~sample.large | serves_large[:, None])

    widest = np.where(levels.forced, levels.node, tree.chain[0, -1])
    scarce = levels.counts[levels.variable, levels.stratum, widest] <= FEWEST_UNITS
    for target in np.flatnonzero(scarce):
        variable, stratum, node = levels.variable[target], levels.stratum[target], widest[target]
        if stratum == SMALL or sample.valid[variable].sum() <= FEWEST_UNITS:
            units = slice(*survey.sample_start[[tree.first[node], tree.end[node]]])
            markable[variable, units] &= ~levels.pool[variable, stratum, units]
    return markable


def with_atypical(survey: Survey, variable: Integers, unit: Integers) -> Survey:
    """A survey with one variable for each pair, in which that unit is atypical."""
    marked = survey.of_variables(variable)
    marked.sample.atypical[np.arange(len(unit)), unit] = True
    return marked
