"""Each target's model, and its prediction for the units that are not observed."""

from dataclasses import dataclass

import numpy as np

from industrial_sae.estimation.cells import CellSums
from industrial_sae.estimation.published.fallback import Levels
from industrial_sae.estimation.published.groups import Groups, Records
from industrial_sae.estimation.published.models import Models
from industrial_sae.estimation.published.rules import Rule
from industrial_sae.estimation.survey import LARGE, Survey
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers


@dataclass(frozen=True)
class Prediction:
    rule: Integers  # [target]
    fit: Integers  # [target] position in Models.fits
    predicted: Floats  # [V, stratum, C]
    gamma: Floats  # [V, C]
    effect: Floats  # [V, C]


def predict(
    survey: Survey,
    cells: CellSums,
    levels: Levels,
    groups: Groups,
    models: Models,
    ratio_only: bool,
) -> Prediction:
    rule = np.select(
        [
            levels.stratum == LARGE,
            survey.choices.ratio[levels.variable, levels.subclass],
            np.full(len(levels.node), ratio_only),
        ],
        [Rule.NON_RESPONSE, Rule.OVERRIDE, Rule.RATIO_ESTIMATOR],
        models.verdict[groups.of_target],
    )
    fit = 2 * groups.of_target + (rule == Rule.MIXED)
    wanted = fit.copy()
    predicted = np.zeros(cells.units.shape)
    gamma, effect = np.zeros((2, *cells.kept.shape))
    layout = survey.layout
    _predict(
        levels.variable, levels.stratum, levels.subclass, fit, survey.choices.non_negative,
        layout.cell_start, layout.cell_district, cells.units, cells.x,
        models.fits, models.sums.slot, models.effect, groups.slot_start, groups.slot_district,
        np.full(len(layout.districts), -1), predicted, gamma, effect,
    )  # fmt: skip
    rule[fit != wanted] = Rule.NEGATIVE_PREDICTION
    return Prediction(rule, fit, predicted, gamma, effect)


@kernel
def _predict(
    variables: Integers, strata: Integers, subclasses: Integers, fit_of: Integers,
    non_negative: Flags, cell_start: Integers, cell_district: Integers, units: Floats, x: Floats,
    fits: Records, slots: Records, slot_effect: Floats, slot_start: Integers,
    slot_district: Integers, slot_of: Integers, predicted: Floats, gamma: Floats, effect: Floats,
) -> None:  # fmt: skip
    """R b0 + X b1 + R v_d by cell. Moves ``fit_of`` to the ratio model where that is negative."""
    for target in range(len(fit_of)):
        variable, stratum, group = variables[target], strata[target], fit_of[target] // 2
        first, end = cell_start[subclasses[target]], cell_start[subclasses[target] + 1]
        if fit_of[target] % 2:
            fit, negative = fits[fit_of[target]], False
            for slot in range(slot_start[group], slot_start[group + 1]):
                slot_of[slot_district[slot]] = slot
            for cell in range(first, end):
                count, slot = units[variable, stratum, cell], slot_of[cell_district[cell]]
                if count == 0:
                    continue
                if slot_start[group] <= slot < slot_start[group + 1]:
                    gamma[variable, cell] = fit["sv"] / (fit["sv"] + fit["se"] / slots[slot]["c"])
                    effect[variable, cell] = slot_effect[slot]
                total = count * (fit["level"] + effect[variable, cell])
                total += fit["slope"] * (x[variable, stratum, cell] - count * fit["centre"])
                predicted[variable, stratum, cell] = total
                negative = negative or total < 0
            if not (negative and non_negative[variable]):
                continue
            fit_of[target] -= 1
            for cell in range(first, end):
                gamma[variable, cell] = effect[variable, cell] = 0
        for cell in range(first, end):
            slope = fits[fit_of[target]]["slope"]
            predicted[variable, stratum, cell] = slope * x[variable, stratum, cell]
