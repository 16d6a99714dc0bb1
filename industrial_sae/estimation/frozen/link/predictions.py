"""The link's first step: blend the previous period's predictions into the model's."""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.survey import Units
from industrial_sae.estimation.frozen.link.slopes import FEWEST, LIMITED, limited, robust_slope
from industrial_sae.estimation.frozen.link.state import Linking, Rows, signed
from industrial_sae.estimation.hierarchies import hierarchy
from industrial_sae.estimation.pooled.credibility import shrink
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Floats, Integers

PREDICTION_PRIOR = 0.6, 0.2**-2  # before any data: the weight, and the precision of that belief
MOST_PREDICTION_WEIGHT = 0.75
EVIDENT_DRIFT = 4.0  # standard deviations of a chi-square; a lesser one is mostly noise


class _Earlier(NamedTuple):
    """The previous period's predictions for one stratum, beside this period's."""

    rate: Floats
    model: Floats
    stratum: int
    sign: int
    by_cell: Floats  # [C] a further factor


def blend_predictions(work: Linking, stratum: int) -> tuple[float, float]:
    """Returns prediction_weight and prediction_growth."""
    units, rate, sign = work.units, work.past.rate, work.sign
    row = work.valid[(units.stratum[work.valid] == stratum) & ~np.isnan(rate[work.valid])]
    cells = work.survey.layout.cells
    earlier = _Earlier(rate, work.model, stratum, sign, np.ones(cells))
    growth, level = _levelling(units, earlier)
    of_sampled = growth * signed(rate[row] * units.x[row], sign) + level * units.x[row]
    weight = _prediction_weight(work.rows(row), of_sampled) if growth else 0.0
    if weight:
        if sign and (drift := _drift(work, row, of_sampled)).any():
            earlier = earlier._replace(by_cell=1 + drift)
        levelling = (growth, level) if (earlier.by_cell == 1).all() else _levelling(units, earlier)
        link = work.link
        link.growth[stratum], link.level[stratum] = levelling[0] * earlier.by_cell, levelling[1]
        link.prediction_weight[stratum] = weight
        alone = link._replace(prediction_weight=weight * (np.arange(2) == stratum))
        alone.blended(work.usual, units, rate)
    return weight, growth


def _prediction_weight(now: Rows, earlier: Floats) -> float:
    """Each answer is set against both predictions, neither of which it had a part in."""
    fitted = now.deviation > 0
    if np.count_nonzero(now.answer[fitted]) < FEWEST:
        return 0.0
    # By both predictions, or a unit that one of them puts low would weigh for the other.
    deviation = now.deviation * (1 + divide(np.abs(earlier), now.scale)) / 2
    slope = robust_slope(
        (now.answer - now.model)[fitted],
        (earlier - now.model)[fitted],
        deviation[fitted],
        PREDICTION_PRIOR,
        LIMITED * float(np.mean(now.answer != 0)),
    )
    return float(np.clip(slope[0], 0, MOST_PREDICTION_WEIGHT))


def _drift(work: Linking, row: Integers, earlier: Floats) -> Floats:
    """[C] how much more its district and division grew, by those that answered twice."""
    known, layout = work.past.known, work.survey.layout
    drift, answered = np.zeros(layout.cells), np.flatnonzero(known.share == 1)
    _, twice, entry = np.intersect1d(
        row, known.row[answered], assume_unique=True, return_indices=True
    )
    now, entry = work.rows(row[twice]), answered[entry]
    then = divide(known.value[entry], np.abs(known.usual[entry]))
    both = (then != 0) & (now.answer != 0) & (earlier[twice] != 0) & (now.deviation > 0)
    if both.sum() < FEWEST:
        return drift
    logs = np.log(np.abs(now.answer / np.where(both, then * earlier[twice], 1))[both])
    logs = limited(logs - np.median(logs), 5 * LIMITED)
    precision = (now.scale / np.where(both, now.deviation, 1))[both] ** 2
    precision /= np.mean(precision * logs**2) + np.finfo(float).eps
    cell, ratio = work.units.cell[row[twice][both]], np.exp(logs)
    for group in (layout.division[layout.cell_subclass], layout.cell_district):
        tree = hierarchy(int(group.max()) + 1)
        shrunk = shrink(tree, group[cell], ratio, precision)
        if shrunk.differ(tree.leaves, EVIDENT_DRIFT):
            factor = (shrunk.value[tree.leaves] / shrunk.value[0])[group]
            ratio, drift = ratio / factor[cell], (1 + drift) * factor - 1
    return drift


def _levelling(units: Units, earlier: _Earlier) -> tuple[float, float]:
    """The growth, and the amount for each unit of size, that give this period's sum; or zeros."""
    sums = np.zeros(5)
    _sum_earlier(units, earlier, sums)
    size_now, size_then, now, then, x = sums.tolist()
    growth = size_now / size_then if size_then else 0.0
    return growth, (now - growth * then) / x if growth and not earlier.sign else 0.0


@inlined
def _earlier_value(units: Units, earlier: _Earlier, unit: int) -> float:
    """NaN for a unit that has none, or is of another stratum."""
    value = earlier.rate[unit] * units.x[unit] * earlier.by_cell[units.cell[unit]]
    value = 0.0 if earlier.sign * value < 0 else value
    return value if units.stratum[unit] == earlier.stratum else np.nan


@kernel
def _sum_earlier(units: Units, earlier: _Earlier, sums: Floats) -> None:
    for unit in range(len(units.x)):
        value = _earlier_value(units, earlier, unit)
        if not np.isnan(value):
            sums[0] += abs(earlier.model[unit])
            sums[1] += abs(value)
            sums[2] += earlier.model[unit]
            sums[3] += value
            sums[4] += units.x[unit]
