"""Carry the previous period into this one's predictions, as far as its answers bear that out.

    usual = model + prediction_weight (prediction_growth * rate then * size now - model)
    value = usual + answer_weight (answer_growth * value then * (its growth)^power - usual)

The second line is for units whose own level was known. prediction_growth keeps the sum of the
model's predictions, so the level is this period's, and an old error shrinks in each period.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.past import Known, Past
from industrial_sae.estimation.pooled.credibility import hierarchy, shrink
from industrial_sae.estimation.robust.fitting import WEIGHT_CAP
from industrial_sae.estimation.robust.model import OUTLIER
from industrial_sae.estimation.robust.reference import Reference
from industrial_sae.estimation.size_measure import POWER
from industrial_sae.estimation.survey import LARGE, NORMAL_95, SMALL, Units
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Floats, Integers

FEWEST = 10  # units that answered twice, for a growth and a power of their own
MOST_PAIRS = 20_000  # more would only cost time
POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)
ROUNDS = 3
LIMITED = 0.02  # the share of the residuals that are cut back
# Before any data: each weight, and the precision of that belief.
PREDICTION_PRIOR, ANSWER_PRIOR = (0.6, 0.2**-2), (0.5, 0.3**-2)
MOST_PREDICTION_WEIGHT = 0.75
FURTHEST_GROWTH = 20.0  # of a unit, or its inverse
EVIDENT_DRIFT = 4.0  # standard deviations of a chi-square; a lesser one is mostly noise
LEAST_DOUBT = 0.1
LEAST_NOISE = 0.25  # of a usual unit's, for one whose value was zero


class Carry(NamedTuple):
    """Of one stratum."""

    pairs: int  # valid units that answered twice
    prediction_weight: float
    prediction_growth: float
    answer_weight: float
    answer_growth: float
    power: float
    doubt: float  # the error of a carried answer, over that of the model


class Link(NamedTuple):
    """[row] of the directory. A unit's value is ``keep`` times its model's, plus ``add``."""

    carries: list[Carry]
    units: Units
    keep: Floats
    add: Floats
    exposed: Units  # each one's size, scaled to the error that it still has; 0 if it is observed
    usual: Floats  # the reference's, without the unit's own answers
    share: Floats  # as in Known, of the values that result

    def by_cell(self, predict: Callable[[Units], Floats], cells: int) -> Floats:
        """[stratum, C] what it adds to a model's predictions."""
        found = np.zeros((2, cells))
        if self.exposed.x.any():  # a census has no model
            _add_by_cell(self.units, self.keep, self.add, predict(self.units), found)
        return found


class _Rows(NamedTuple):
    """Some of the directory's rows, as this period's fit sees them."""

    answer: Floats  # NaN unless it is valid
    model: Floats  # without its own answer
    scale: Floats
    deviation: Floats


class _Earlier(NamedTuple):
    """The previous period's predictions for one stratum, beside this period's."""

    rate: Floats
    model: Floats
    stratum: int
    sign: int
    by_cell: Floats  # [C] a further factor


def fit_link(reference: Reference, variable: int, past: Past) -> Link:
    work, prior, carries = _Linking(reference, variable, past), ANSWER_PRIOR[0], list[Carry]()
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        carries.insert(0, work.carry_answers(stratum, *work.blend_predictions(stratum), prior))
        prior = carries[0].answer_weight
    observed = past.sampled[~np.isnan(reference.survey.sample.values[variable])]
    work.keep[observed], work.add[observed], work.doubt[observed] = 1, 0, 0
    x = np.multiply(work.doubt, past.units.x, out=work.doubt)
    exposed = past.units._replace(x=x, squares=x * x)
    return Link(carries, past.units, work.keep, work.add, exposed, work.usual, work.share)


class _Linking:
    """The arrays of a Link, while each stratum is filled in."""

    def __init__(self, reference: Reference, variable: int, past: Past) -> None:
        self.reference, self.variable, self.past = reference, variable, past
        survey, count = reference.survey, len(past.units.x)
        self.sign, valid = int(survey.sign[variable]), survey.sample.valid[variable]
        self.model, self.usual = left_out(reference, variable, past.units, past.sampled)
        self.answer = np.full(count, np.nan)
        self.answer[past.sampled[valid]] = survey.sample.values[variable, valid]
        self.valid = np.sort(past.sampled[valid])
        self.keep, self.doubt = np.ones(count), np.ones(count)
        self.add, self.share = np.zeros(count), np.zeros(count)

    def _rows(self, row: Integers) -> _Rows:
        own, reference = self.past.units.take(row), self.reference
        scale = reference.scale(self.variable, own)
        deviation = reference.deviation(self.variable, own)
        return _Rows(self.answer[row], self.usual[row], scale, deviation)

    def blend_predictions(self, stratum: int) -> tuple[float, float]:
        """Returns prediction_weight and prediction_growth."""
        units, rate, sign = self.past.units, self.past.rate, self.sign
        row = self.valid[(units.stratum[self.valid] == stratum) & ~np.isnan(rate[self.valid])]
        earlier = _Earlier(
            rate, self.model, stratum, sign, np.ones(self.reference.survey.layout.cells)
        )
        growth, level = _levelling(units, earlier)
        of_sampled = growth * _signed(rate[row] * units.x[row], sign) + level * units.x[row]
        weight = _prediction_weight(self._rows(row), of_sampled) if growth else 0.0
        if weight:
            if sign and (drift := self._drift(row, of_sampled)).any():
                earlier = earlier._replace(by_cell=1 + drift)
            levelling = (
                (growth, level) if (earlier.by_cell == 1).all() else _levelling(units, earlier)
            )
            _blend(units, earlier, (weight, *levelling), self.keep, self.add, self.usual)
        return weight, growth

    def _drift(self, row: Integers, earlier: Floats) -> Floats:
        """[C] how much more its district and division grew, by those that answered twice."""
        known, layout = self.past.known, self.reference.survey.layout
        drift, answered = np.zeros(layout.cells), np.flatnonzero(known.share == 1)
        _, own, entry = np.intersect1d(
            row, known.row[answered], assume_unique=True, return_indices=True
        )
        now, entry = self._rows(row[own]), answered[entry]
        then = divide(known.value[entry], np.abs(known.usual[entry]))
        both = (then != 0) & (now.answer != 0) & (earlier[own] != 0) & (now.deviation > 0)
        if both.sum() < FEWEST:
            return drift
        logs = np.log(np.abs(now.answer / np.where(both, then * earlier[own], 1))[both])
        logs = _limited(logs - np.median(logs), 5 * LIMITED)
        precision = (now.scale / np.where(both, now.deviation, 1))[both] ** 2
        precision /= np.mean(precision * logs**2) + np.finfo(float).eps
        cell, ratio = self.past.units.cell[row[own][both]], np.exp(logs)
        division = np.unique([code[:2] for code in layout.subclasses], return_inverse=True)[1]
        for group in (division[layout.cell_subclass], layout.cell_district):
            tree = hierarchy(int(group.max()) + 1)
            found = shrink(tree, group[cell], ratio, precision)
            if found.differ(tree.leaves, EVIDENT_DRIFT):
                factor = (found.value[tree.leaves] / found.value[0])[group]
                ratio, drift = ratio / factor[cell], (1 + drift) * factor - 1
        return drift

    def carry_answers(self, stratum: int, weight: float, growth: float, prior: float) -> Carry:
        past, sign = self.past, self.sign
        entries = np.flatnonzero(past.units.stratum[past.known.row] == stratum)
        own = Known._make(each[entries] for each in past.known)
        now, grown = self._rows(own.row), own.grown
        if sign and growth:  # the model's growth for such a unit, which follows its activity too
            by_model = ~np.isnan(past.rate[own.row]) & (sign * own.usual > 0) & (now.model != 0)
            grown = np.where(by_model, divide(now.model, growth * own.usual), grown)
        own = own._replace(
            value=_signed(own.value, sign),
            grown=np.clip(grown, 1 / FURTHEST_GROWTH, FURTHEST_GROWTH),
        )
        carry = _answer_carry(now, own, Carry(0, weight, growth, prior, growth, POWERS[0], 1.0))
        carried = carry.answer_growth * own.value * own.grown**carry.power
        self.keep[own.row] *= 1 - carry.answer_weight
        self.add[own.row] += carry.answer_weight * (carried - self.add[own.row])
        noise = carry.doubt * _noise(now, carried, carry.answer_weight)
        # What lies far beyond the usual may be a slip: the interval should reach past it.
        excess = np.maximum(carry.answer_weight * np.abs(carried) - OUTLIER * now.scale, 0)
        unsure = divide(excess / NORMAL_95, now.deviation)
        self.doubt[own.row] = np.sqrt(own.share * noise**2 + 1 - own.share + unsure**2)
        self.share[own.row] = carry.answer_weight**2 * own.share
        return carry


def left_out(
    reference: Reference, variable: int, units: Units, sampled: Integers
) -> tuple[Floats, Floats]:
    """[row] the predictions; and nearly what they would be, each without the unit's own answer."""
    model, survey = reference.predict(variable, units), reference.survey
    alone = model.copy()
    for stratum, fit in enumerate(reference.fits[variable]):
        if fit:
            own = survey.sample.large[fit.members] == stratum
            row = sampled[fit.members[own]]
            alone[row] = _signed(model[row] - fit.pull[own], int(survey.sign[variable]))
    return model, alone


def _signed(values: Floats, sign: int) -> Floats:
    return sign * np.maximum(sign * values, 0) if sign else values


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


@kernel
def _blend(
    units: Units,
    earlier: _Earlier,
    how: tuple[float, float, float],
    keep: Floats,
    add: Floats,
    usual: Floats,
) -> None:
    weight, growth, level = how
    for unit in range(len(units.x)):
        value = _earlier_value(units, earlier, unit)
        if not np.isnan(value):
            keep[unit], add[unit] = 1 - weight, weight * (growth * value + level * units.x[unit])
            usual[unit] = keep[unit] * usual[unit] + add[unit]


def _slope(
    y: Floats, x: Floats, deviation: Floats, prior: tuple[float, float], cut: float
) -> tuple[float, Floats]:
    """Through the origin, with outliers cut back; and its residuals in standard deviations."""
    y, x, slope = y / deviation, x / deviation, prior[0]
    for _ in range(ROUNDS):
        residual = _limited(y - slope * x, cut)
        variance = np.mean(residual**2) + np.finfo(float).eps
        # No single unit's own distance may decide.
        lever = _limited(x, cut)
        information = (lever * x).sum() ** 2 / ((lever**2).sum() * variance + np.finfo(float).tiny)
        found = slope + divide((lever * residual).sum(), (lever * x).sum())
        slope = float((information * found + prior[0] * prior[1]) / (information + prior[1]))
    return slope, _limited(y - slope * x, cut)


def _limited(values: Floats, cut: float) -> Floats:
    limit = np.quantile(np.abs(values[values != 0]), 1 - cut) if values.any() else 0
    return np.clip(values, -limit, limit)


def _prediction_weight(now: _Rows, earlier: Floats) -> float:
    """Each answer is set against both predictions, neither of which it had a part in."""
    fitted = now.deviation > 0
    if np.count_nonzero(now.answer[fitted]) < FEWEST:
        return 0.0
    # By both predictions, or a unit that one of them puts low would weigh for the other.
    deviation = now.deviation * (1 + divide(np.abs(earlier), now.scale)) / 2
    found = _slope(
        (now.answer - now.model)[fitted],
        (earlier - now.model)[fitted],
        deviation[fitted],
        PREDICTION_PRIOR,
        LIMITED * float(np.mean(now.answer != 0)),
    )
    return float(np.clip(found[0], 0, MOST_PREDICTION_WEIGHT))


def _noise(now: _Rows, carried: Floats, weight: float) -> Floats:
    """A carried unit scatters more, the larger it is: this is that, over a usual unit's."""
    size = divide(np.abs(now.model + weight * (carried - now.model)), now.scale)
    return ((LEAST_NOISE + size) / (LEAST_NOISE + 1)) ** (POWER / 2)


def _answer_carry(now: _Rows, known: Known, carry: Carry) -> Carry:
    """From the units that answered twice. ``carry`` holds what is believed without them."""
    twice = (known.share == 1) & ~np.isnan(now.answer) & (now.deviation > 0)
    now = _Rows._make(each[twice] for each in now)
    value = known.value[twice]
    grown = known.grown[twice]
    carry, prior = carry._replace(pairs=len(value)), (carry.answer_weight, ANSWER_PRIOR[1])
    if np.count_nonzero(value * now.answer) < FEWEST:
        is_rare = len(value) >= FEWEST
        return carry._replace(answer_weight=0.0) if is_rare or not carry.answer_growth else carry
    some = slice(None, None, np.count_nonzero(value * now.answer) // MOST_PAIRS + 1)
    now, value, grown = _Rows._make(each[some] for each in now), value[some], grown[some]
    # Among zeros, the few other values are all that there is to go by.
    cut = LIMITED * float(np.mean((value != 0) & (now.answer != 0)))
    tried, of_model = [], (_limited((now.answer - now.model) / now.deviation, cut) ** 2).sum()
    for power in POWERS:
        carried, weight = value * grown**power, prior[0]
        growth = _growth(now, carried)
        for _ in range(ROUNDS):
            deviation = now.deviation * _noise(now, growth * carried, weight)
            weight, residual = _slope(
                now.answer - now.model, growth * carried - now.model, deviation, prior, cut
            )
            weight = float(np.clip(weight, 0, 1))
        doubt = np.sqrt((residual**2).sum() / of_model) if of_model else 1.0
        loss = (np.abs(residual) * deviation / now.scale).mean()
        tried.append(
            (
                loss,
                carry._replace(
                    answer_weight=weight,
                    answer_growth=growth,
                    power=power,
                    doubt=max(float(doubt), LEAST_DOUBT),
                ),
            )
        )
    return min(tried, key=lambda each: each[0])[1]


def _growth(now: _Rows, carried: Floats) -> float:
    """A ratio of sums, in which neither a giant nor a keying error weighs much."""
    answer, earlier = np.abs(now.answer), np.abs(carried)
    both = (answer > 0) & (earlier > 0)
    typical = np.median(answer[both] / earlier[both]) if both.any() else 1.0
    size = np.maximum(answer, typical * earlier)
    weight = np.minimum(divide(np.quantile(size[size > 0], WEIGHT_CAP), size), 1)
    return float((weight * answer).sum() / (weight * earlier).sum())


@kernel
def _add_by_cell(units: Units, keep: Floats, add: Floats, model: Floats, sums: Floats) -> None:
    for unit in range(len(model)):
        sums[units.stratum[unit], units.cell[unit]] += (keep[unit] - 1) * model[unit] + add[unit]
