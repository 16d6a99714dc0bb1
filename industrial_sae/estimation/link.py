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
from industrial_sae.estimation.robust.fitting import WEIGHT_CAP
from industrial_sae.estimation.robust.model import OUTLIER
from industrial_sae.estimation.robust.reference import Reference
from industrial_sae.estimation.size_measure import POWER
from industrial_sae.estimation.survey import LARGE, NORMAL_95, SMALL, Units
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Floats, Integers

FEWEST = 10  # units that answered twice, for a growth and a power of their own
POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)
ROUNDS = 3
LIMITED = 0.02  # the share of the residuals that are cut back
# Before any data: each weight, and the precision of that belief.
PREDICTION_PRIOR, ANSWER_PRIOR = (0.6, 0.2**-2), (0.5, 0.3**-2)
MOST_PREDICTION_WEIGHT = 0.75
FURTHEST_GROWTH = 20.0  # of a unit, or its inverse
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
        units, keep, add = self.units, self.keep, self.add
        if not self.exposed.x.any():  # a census has no model
            return np.zeros((2, cells))
        place = units.stratum * np.int64(cells) + units.cell
        return sum_by(place, (keep - 1) * predict(units) + add, 2 * cells).reshape(2, cells)


class _Rows(NamedTuple):
    """Some of the directory's rows, as this period's fit sees them."""

    answer: Floats  # NaN unless it is valid
    model: Floats  # without its own answer
    scale: Floats
    deviation: Floats


def fit_link(reference: Reference, variable: int, past: Past) -> Link:
    survey, units, known = reference.survey, past.units, past.known
    sign, valid = int(survey.sign[variable]), survey.sample.valid[variable]
    (model, alone), answer = (
        left_out(reference, variable, units, past.sampled),
        np.full(len(units.x), np.nan),
    )
    answer[past.sampled[valid]] = survey.sample.values[variable, valid]

    def rows(row: Integers, usual: Floats) -> _Rows:
        own = units.take(row)
        return _Rows(
            answer[row],
            usual[row],
            reference.scale(variable, own),
            reference.deviation(variable, own),
        )

    keep, add, usual, doubt = (
        np.ones(len(model)),
        np.zeros(len(model)),
        alone.copy(),
        np.ones(len(model)),
    )
    carries, share, prior = list[Carry](), np.zeros(len(model)), ANSWER_PRIOR
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        row = np.flatnonzero((units.stratum == stratum) & ~np.isnan(past.rate))
        earlier, growth = _levelled(
            _signed(past.rate[row] * units.x[row], sign), model[row], units.x[row], sign
        )
        seen = ~np.isnan(answer[row])
        weight = _prediction_weight(rows(row[seen], alone), earlier[seen]) if growth else 0.0
        keep[row], add[row] = 1 - weight, weight * earlier
        usual[row] += weight * (earlier - alone[row])

        entries = np.flatnonzero(units.stratum[known.row] == stratum)
        own = Known._make(each[entries] for each in known)
        now = rows(own.row, usual)
        if sign and growth:  # the model's growth for such a unit, which follows its activity too
            by_model = ~np.isnan(past.rate[own.row]) & (sign * own.usual > 0) & (now.model != 0)
            own = own._replace(
                grown=np.where(by_model, divide(now.model, growth * own.usual), own.grown)
            )
        own = own._replace(
            value=_signed(own.value, sign),
            grown=np.clip(own.grown, 1 / FURTHEST_GROWTH, FURTHEST_GROWTH),
        )
        carry = _answer_carry(
            now, own, Carry(0, weight, growth, prior[0], growth, POWERS[0], 1.0), prior[1]
        )
        carried = carry.answer_growth * own.value * own.grown**carry.power
        keep[own.row] *= 1 - carry.answer_weight
        add[own.row] += carry.answer_weight * (carried - add[own.row])
        noise = carry.doubt * _noise(now, carried, carry.answer_weight)
        # What lies far beyond the usual may be a slip: the interval should reach past it.
        excess = np.maximum(carry.answer_weight * np.abs(carried) - OUTLIER * now.scale, 0)
        unsure = divide(excess / NORMAL_95, now.deviation)
        doubt[own.row] = np.sqrt(own.share * noise**2 + 1 - own.share + unsure**2)
        share[own.row] = carry.answer_weight**2 * own.share
        carries.insert(0, carry)
        prior = carry.answer_weight, prior[1]

    observed = past.sampled[~np.isnan(survey.sample.values[variable])]
    keep[observed], add[observed], doubt[observed] = 1, 0, 0
    x = units.x * doubt
    return Link(carries, units, keep, add, units._replace(x=x, squares=x * x), usual, share)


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


def _levelled(earlier: Floats, model: Floats, x: Floats, sign: int) -> tuple[Floats, float]:
    """With the sum of this period's model; and the growth that took, or 0 if none would do."""
    if not earlier.any():
        return earlier, 0.0
    growth = float(np.abs(model).sum() / np.abs(earlier).sum())
    earlier = growth * earlier
    return earlier if sign else earlier + x * ((model - earlier).sum() / x.sum()), growth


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


def _answer_carry(now: _Rows, known: Known, carry: Carry, precision: float) -> Carry:
    """From the units that answered twice. ``carry`` holds what is believed without them."""
    twice = (known.share == 1) & ~np.isnan(now.answer) & (now.deviation > 0)
    now, value, grown = (
        _Rows._make(each[twice] for each in now),
        known.value[twice],
        known.grown[twice],
    )
    carry, prior = carry._replace(pairs=len(value)), (carry.answer_weight, precision)
    if np.count_nonzero(value * now.answer) < FEWEST:
        is_rare = len(value) >= FEWEST
        return carry._replace(answer_weight=0.0) if is_rare or not carry.answer_growth else carry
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
