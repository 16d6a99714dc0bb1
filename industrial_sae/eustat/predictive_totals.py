"""Predictive totals: what was observed in each cell, plus a prediction for the rest.

For each stratum of a cell, with R units to predict whose sizes add up to X:

    model_total = observed values + predictions
    prediction  = R (b0 + v_d) + X b1      by the mixed model
                = X b                      by the ratio model

An atypical unit serves no fit, but its reported value is among the observed ones, so every total
includes it. See "Totals" in docs/methods/published.md.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.battese_harter_fuller import MixedModels
from industrial_sae.eustat.fallback import Levels
from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclass_sums import FIT, FitGroups, Records
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.names import LARGE

NO_SLOT = -1


class PredictiveTotals(NamedTuple):
    """Which model each target takes, and what that predicts beside the observed sums.

    A target is a variable, stratum and subclass that has something to predict.
    """

    cells: CellSums  # what was observed, atypical units included
    predicted: Floats  # [V, stratum, C]
    rule: Integers  # [target] why it has its model
    fits: Records  # [2 group] each group's ratio model, and then its mixed model
    fit: Integers  # [target] position among those
    slot: Integers  # [V, C] the cell's district in its mixed model, if that has units there


class Targets(NamedTuple):
    """What there is to predict, as the kernel takes it."""

    levels: Levels
    non_negative: Flags  # [V]
    cell_start: Integers
    cell_district: Integers


def predictive_totals(
    survey: Survey,
    settings: Settings,
    cells: CellSums,
    levels: Levels,
    groups: FitGroups,
    mixed: MixedModels,
    ratio: Records,
) -> PredictiveTotals:
    """Predict the unobserved units by the mixed model where it serves, and else by the ratio."""
    rule = np.full_like(levels.node, Rule.RATIO_ESTIMATOR)
    rule = rule if settings.traits.ratio_only else mixed.verdict[groups.of_target]
    rule[survey.choices.ratio[levels.variable, levels.subclass]] = Rule.OVERRIDE
    rule[levels.stratum == LARGE] = Rule.NON_RESPONSE
    wanted = 2 * groups.of_target + (rule == Rule.MIXED)
    fits = np.empty(2 * len(ratio), FIT)
    fits[::2], fits[1::2] = ratio, mixed.fits
    totals = PredictiveTotals(
        cells,
        np.zeros(cells.x.shape),
        rule,
        fits,
        wanted.copy(),
        np.full(cells.kept.shape, NO_SLOT),
    )
    layout = survey.layout
    targets = Targets(
        levels, never_negative(survey, settings), layout.cell_start, layout.cell_district
    )
    _predict(targets, groups, mixed.effect, np.full(len(layout.districts), NO_SLOT), totals)
    rule[totals.fit != wanted] = Rule.NEGATIVE_PREDICTION
    return totals


def never_negative(survey: Survey, settings: Settings) -> Flags:
    """Mark the variables whose mixed model gives way where it predicts a negative cell. [V]"""
    return survey.sign > 0 if settings.traits.limits_outliers else survey.choices.non_negative


@kernel
def _predict(
    targets: Targets, groups: FitGroups, effect: Floats, slot_of: Integers, totals: PredictiveTotals
) -> None:
    """Predict each cell. A mixed model that would make one negative gives way to the ratio."""
    levels, cell_start = targets.levels, targets.cell_start
    for target, group in enumerate(groups.of_target):
        variable, stratum = levels.variable[target], levels.stratum[target]
        first, end = cell_start[levels.subclass[target]], cell_start[levels.subclass[target] + 1]
        units, x = totals.cells.units[variable, stratum], totals.cells.x[variable, stratum]
        predicted = totals.predicted[variable, stratum]
        is_mixed = totals.fit[target] % 2
        if is_mixed:
            fit, negative = totals.fits[totals.fit[target]], False
            for slot in range(groups.slot_start[group], groups.slot_start[group + 1]):
                slot_of[groups.slot_district[slot]] = slot
            for cell in range(first, end):
                slot, level = slot_of[targets.cell_district[cell]], fit["level"]
                if units[cell] and groups.slot_start[group] <= slot < groups.slot_start[group + 1]:
                    totals.slot[variable, cell], level = slot, level + effect[slot]
                predicted[cell] = units[cell] * level
                predicted[cell] += fit["slope"] * (x[cell] - units[cell] * fit["centre"])
                negative = negative or predicted[cell] < 0
            if not (negative and targets.non_negative[variable]):
                continue
            totals.fit[target] -= 1  # the same group's ratio model
            for cell in range(first, end):
                totals.slot[variable, cell] = NO_SLOT
        for cell in range(first, end):
            predicted[cell] = totals.fits[totals.fit[target]]["slope"] * x[cell]
