"""Fitting the link to the previous period; survey/link.py has its formula.

Both weights are slopes of this period's answers, so the past counts as far as they bear it out.
The earlier predictions are scaled to this period's sum, so an old error shrinks in each period.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.factors import UNIFORM_PRECISION
from industrial_sae.models.credibility.members import trimmed
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Known, Survey, Units
from industrial_sae.survey.design import CERTAIN
from industrial_sae.survey.link import Carry, Link, LinkFit
from industrial_sae.survey.names import LARGE, NORMAL_95, SMALL, TINY
from industrial_sae.survey.predictor import AmountModel

POWERS = (0.5, 1.0, 0.0)  # of a unit's usual growth, by which its own value may have grown


class ObservedAndFitted(NamedTuple):
    """Some of this period's answers, beside the model's predictions for them."""

    y: Floats
    usual: Floats  # without its own answer
    scale: Floats
    cv: Floats

    def take(self, chosen: Flags) -> "ObservedAndFitted":
        """Return the chosen answers."""
        return ObservedAndFitted._make(column[chosen] for column in self)


def fit_weights_of_past(
    survey: Survey,
    model: AmountModel,
    usual_of_sampled: Floats,
    informative: float,
) -> LinkFit:
    """Fit the link to the previous period, for a survey of one variable that has a past.

    ``informative`` says how far the design weights count, from 0 to 1.
    """
    assert survey.past
    units, sample, (rate, known) = survey.directory.entries, survey.sample, survey.past
    sign, cells = int(survey.sign[0]), survey.layout.cells
    alone = model.predict(units)
    alone[sample.entry] = usual_of_sampled
    y = np.full(len(alone), np.nan)
    serves = sample.valid[0] | survey.design.closed
    y[sample.entry[serves]] = sample.values[0, serves]
    by_chance = np.zeros(len(units.x), np.int8)

    def answers(row: Integers, usual: Floats) -> ObservedAndFitted:
        chosen = units.take(row)._replace(selection=by_chance[: len(row)])
        scale = model.scale(chosen)
        return ObservedAndFitted(y[row], usual[row], scale, divide(model.deviation(chosen), scale))

    growth, level = _levelling(units, alone, rate, sign)
    link = Link(
        sign=sign,
        prediction_weight=np.ones(2) * (growth > 0),
        growth=np.repeat(growth[:, None], cells, axis=1),
        level=level,
        answer_weight=np.zeros(2),
        known_row=known.row,
        carried=np.zeros(len(known.row)),
        doubt=np.ones(len(known.row)),
        factor=np.ones(2),
    )
    row = sample.entry[serves & (sample.large | ~survey.design.certain)]
    row = row[~np.isnan(rate[row])]
    now, earlier = answers(row, alone), link.blended(alone[row], units.take(row), rate)
    for stratum in np.flatnonzero(growth).tolist():
        inside = (units.stratum[row] == stratum) & (now.scale > 0)
        link.prediction_weight[stratum] = _slope(now.take(inside), earlier[inside], 0.5)[0]
    usual = link.blended(alone, units, rate)

    of_known, carries, prior = answers(known.row, usual), list[Carry](), 0.5
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        inside = units.stratum[known.row] == stratum
        carry, link.carried[inside], link.doubt[inside] = _carried(
            of_known.take(inside),
            Known._make(column[inside] for column in known),
            sign,
            growth[stratum],
            prior,
        )
        link.answer_weight[stratum] = prior = carry.answer_weight
        carries.insert(0, carry._replace(prediction_weight=float(link.prediction_weight[stratum])))
    if sign and informative:
        link.factor[SMALL] = _against_double_counting(survey, link, usual, informative)
    share = link.answer_weight[units.stratum[known.row]] ** 2 * known.share
    return LinkFit(link, carries, usual, share, of_known.scale)


def _levelling(units: Units, model: Floats, rate: Floats, sign: int) -> tuple[Floats, Floats]:
    """Find each stratum's growth and added rate, which level the earlier sum with today's."""
    sums = np.zeros((2, 5))
    _add_continuing(units, model, rate, sign, sums)
    size_now, size_then, now, then, x = sums.T
    growth = divide(size_now, size_then)
    return growth, divide(now - growth * then, x) * (sign == 0)


@kernel
def _add_continuing(units: Units, model: Floats, rate: Floats, sign: int, sums: Floats) -> None:
    for row in range(len(model)):
        if not np.isnan(rate[row]):
            then = 0.0 if sign * rate[row] < 0 else rate[row] * units.x[row]
            for at, term in enumerate((abs(model[row]), abs(then), model[row], then, units.x[row])):
                sums[units.stratum[row], at] += term


def _slope(now: ObservedAndFitted, other: Floats, prior: float) -> tuple[float, Floats]:
    """Estimate how far the answers lie from the usual values towards ``other``.

    The slope is Huber's. Its residuals come with it, in units of the model's standard deviation for
    the mean of both sizes.
    """
    deviation = now.cv * (now.scale + np.abs(other)) / 2
    y, x = (now.y - now.usual) / deviation, (other - now.usual) / deviation
    if len(y) < constants.FEWEST:
        return prior, y - prior * x
    if not (filled := np.count_nonzero(now.y)):
        return 0.0, y
    cut, slope = constants.HUBER * np.sqrt(len(y) / filled), prior
    for _ in range(constants.MOST_ROUNDS):
        terms = x * np.clip(y - slope * x, -cut, cut)
        information = (x**2).sum() ** 2 / ((terms**2).sum() + TINY)
        estimate = slope + divide(terms.sum(), (x**2).sum())
        before = slope
        slope = (information * estimate + UNIFORM_PRECISION * prior) / (
            information + UNIFORM_PRECISION
        )
        slope = float(np.clip(slope, 0, 1))
        if abs(slope - before) < constants.TOLERANCE:
            break
    return slope, np.clip(y - slope * x, -cut, cut)


def _carried(
    now: ObservedAndFitted, known: Known, sign: int, growth: float, prior: float
) -> tuple[Carry, Floats, Floats]:
    """Fit one stratum's second step, and give each known unit's carried value and its error."""
    value, grown = known.value, known.grown
    if sign:
        value = sign * np.maximum(sign * value, 0)
        # The model's growth for such a unit follows its covariates and activity too.
        by_model = (sign * known.usual * growth > 0) & (sign * now.usual > 0)
        grown = np.where(by_model, divide(now.usual, growth * known.usual), grown)
    grown = np.clip(grown, 1 / constants.OUTLIER, constants.OUTLIER)
    twice = (known.share == 1) & ~np.isnan(now.y) & (now.scale > 0)
    pairs = now.take(twice)
    carry = Carry(
        len(pairs.y), 0.0, float(growth), prior * (growth > 0), float(growth), POWERS[0], 1.0
    )
    if np.count_nonzero(pairs.y * value[twice]) >= constants.FEWEST:
        tried = [
            _carry_with(power, pairs, (value * grown**power)[twice], carry) for power in POWERS
        ]
        carry = min(tried, key=lambda candidate: candidate[0])[1]
    elif carry.pairs >= constants.FEWEST:  # values are rare, and seldom come twice
        carry = carry._replace(answer_weight=0.0)

    carried = carry.answer_growth * value * grown**carry.power
    noise = carry.doubt * divide(_carried_scale(now, carried, carry.answer_weight), now.scale, 1)
    # What lies far beyond the usual may be a slip: the interval should reach past it.
    excess = np.maximum(carry.answer_weight * np.abs(carried) - constants.OUTLIER * now.scale, 0)
    unsure = divide(excess / NORMAL_95, now.scale * now.cv)
    return carry, carried, np.sqrt(known.share * noise**2 + 1 - known.share + unsure**2)


def _carry_with(
    power: float, pairs: ObservedAndFitted, earlier: Floats, prior: Carry
) -> tuple[float, Carry]:
    """Fit the carried answers' growth and weight for one power, with their mean relative miss."""
    now, then = np.abs(pairs.y), np.abs(earlier)
    both = now * then > 0
    size = np.maximum(now, np.median(now[both] / then[both]) * then)
    # A ratio of sums, in which neither a giant nor a keying error weighs more than the next unit.
    pair_weight = divide(trimmed(size, len(size)), size, 1).clip(max=1)
    growth = float((pair_weight * now).sum() / (pair_weight * then).sum())
    weight, residual = _slope(pairs, growth * earlier, prior.answer_weight)
    miss = residual * (pairs.scale + growth * then) / 2
    doubt = np.sqrt(np.mean((miss / _carried_scale(pairs, growth * earlier, weight)) ** 2))
    carry = prior._replace(
        answer_weight=weight, answer_growth=growth, power=power, doubt=float(doubt)
    )
    return float(np.mean(np.abs(miss) * pairs.cv / pairs.scale)), carry


def _carried_scale(now: ObservedAndFitted, carried: Floats, weight: float) -> Floats:
    """Return a carried unit's scale, which is halfway between the usual size and its own."""
    return now.scale + weight * (np.abs(carried) - now.scale) / 2


def _against_double_counting(
    survey: Survey, link: Link, usual: Floats, informative: float
) -> float:
    """Return the factor on the small units' usual values that keeps their total.

    Where the design favours high values, so did the last one. The model's level has allowed for the
    units that have left the sample since, so what their own answers add is taken from the rest.
    """
    units = survey.unobserved(0)
    is_predicted = (units.x > 0) & (units.stratum == SMALL) & (units.selection != CERTAIN)
    left = is_predicted[link.known_row]
    added = link.answer_weight[SMALL] * (link.carried[left] - usual[link.known_row[left]])
    excess = informative * trimmed(added, len(added)).sum()
    return max(1 - float(divide(excess, usual[is_predicted].sum())), 0.0)
