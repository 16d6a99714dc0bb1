"""Each target's model, and its prediction for the units that are not observed."""

from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.battese_harter_fuller import Models
from industrial_sae.eustat.fallback import Levels
from industrial_sae.eustat.rules import Rule
from industrial_sae.eustat.subclass_sums import Groups
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.names import LARGE

NO_SLOT = -1


class Prediction(NamedTuple):
    """Which model each target takes, and what it predicts."""

    rule: Integers  # [target]
    fit: Integers  # [target] position in Models.fits
    predicted: Floats  # [V, stratum, C]
    slot: Integers  # [V, C] the cell's district in its mixed model, if that has units there


class Targets(NamedTuple):
    """What there is to predict."""

    levels: Levels
    cells: CellSums
    non_negative: Flags  # [V]
    cell_start: Integers
    cell_district: Integers


def predict(
    survey: Survey, targets: Targets, groups: Groups, models: Models, ratio_only: bool
) -> Prediction:
    """Apply the mixed model where it serves, and else the ratio model."""
    levels, cells = targets.levels, targets.cells
    rule = np.full_like(levels.node, Rule.RATIO_ESTIMATOR)
    rule = rule if ratio_only else models.verdict[groups.of_target]
    rule[survey.choices.ratio[levels.variable, levels.subclass]] = Rule.OVERRIDE
    rule[levels.stratum == LARGE] = Rule.NON_RESPONSE
    wanted = 2 * groups.of_target + (rule == Rule.MIXED)
    prediction = Prediction(
        rule, wanted.copy(), np.zeros(cells.x.shape), np.full(cells.kept.shape, NO_SLOT)
    )
    _predict(targets, groups, models, np.full(len(survey.layout.districts), NO_SLOT), prediction)
    rule[prediction.fit != wanted] = Rule.NEGATIVE_PREDICTION
    return prediction


@kernel
def _predict(
    targets: Targets, groups: Groups, models: Models, slot_of: Integers, prediction: Prediction
) -> None:
    """R b0 + X b1 + R v_d by cell. Moves to the ratio model where that is negative."""
    levels, cell_start = targets.levels, targets.cell_start
    for target, group in enumerate(groups.of_target):
        variable, stratum = levels.variable[target], levels.stratum[target]
        first, end = cell_start[levels.subclass[target]], cell_start[levels.subclass[target] + 1]
        units, x = targets.cells.units[variable, stratum], targets.cells.x[variable, stratum]
        predicted = prediction.predicted[variable, stratum]
        if prediction.fit[target] % 2:
            fit, negative = models.fits[prediction.fit[target]], False
            for slot in range(groups.slot_start[group], groups.slot_start[group + 1]):
                slot_of[groups.slot_district[slot]] = slot
            for cell in range(first, end):
                slot, level = slot_of[targets.cell_district[cell]], fit["level"]
                if units[cell] and groups.slot_start[group] <= slot < groups.slot_start[group + 1]:
                    prediction.slot[variable, cell], level = slot, level + models.effect[slot]
                predicted[cell] = units[cell] * level
                predicted[cell] += fit["slope"] * (x[cell] - units[cell] * fit["centre"])
                negative = negative or predicted[cell] < 0
            if not (negative and targets.non_negative[variable]):
                continue
            prediction.fit[target] -= 1
            for cell in range(first, end):
                prediction.slot[variable, cell] = NO_SLOT
        for cell in range(first, end):
            predicted[cell] = models.fits[prediction.fit[target]]["slope"] * x[cell]
