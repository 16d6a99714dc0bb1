"""The first method: its predictions, its link to the previous period, and its fit to a survey.

The link carries the previous period into this one's predictions, as far as the answers bear it out:

    usual = model + prediction_weight (prediction_growth * rate then * size now - model)
    value = usual + answer_weight (answer_growth * value then * (its growth)^power - usual)

The second line is for units whose own level was known. prediction_growth keeps the sum of the
model's predictions, so the level is this period's, and an old error shrinks in each period.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.fallback import Levels
from industrial_sae.models.legacy.first_fitting import (
    OUTLIER,
    WEIGHT_CAP,
    FirstFit,
    Strata,
    fit_strata,
)
from industrial_sae.models.legacy.first_measure import POWER
from industrial_sae.models.legacy.pooled import AREA, RATE, shrink
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.compiled import inlined, kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Known, Survey, Units
from industrial_sae.survey.hierarchies import hierarchy
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.link import Carry, Link, LinkFit, PreviousPredictions
from industrial_sae.survey.names import LARGE, NORMAL_95, SMALL

CHANCE = 0.025  # a cell's error holds the tail up to the outlier that it has with this chance
ESTIMATED_VARIANCES = 1 / 4  # g3 over g1 + g2: the factors' own variances are estimates too


@dataclass(frozen=True)
class FirstModel:
    """The first method's fit of one variable."""

    layout: Layout
    strata: Strata

    def predict(self, units: Units) -> Floats:
        """Return the predicted total of each entry."""
        return self._by_unit(
            units, lambda fit: (fit.by_cell, _signs(fit) * fit.size * fit.allowance)
        )

    def scale(self, units: Units) -> Floats:
        """Return each entry's fitted gains and losses together."""
        return self._by_unit(units, lambda fit: (fit.by_cell, fit.size))

    def deviation(self, units: Units) -> Floats:
        """Return each single unit's standard deviation about its prediction, outliers apart."""
        division = self.layout.division[self.layout.cell_subclass]

        def factors(fit: FirstFit) -> tuple[Floats, Floats]:
            by_cell = fit.by_cell * np.sqrt(fit.division_dispersion)[division]
            return by_cell, fit.size * np.sqrt(fit.dispersion)

        return self._by_unit(units, factors)

    def cell_mse(self, units: Units) -> Floats:
        """Return the mean squared error of each cell's sum of these entries."""
        mse, cells, deviation = (
            np.zeros(self.layout.cells),
            self.layout.cells,
            self.deviation(units),
        )
        for stratum, fit in enumerate(self.strata):
            if fit:
                inside = units.stratum == stratum
                by_class = (fit.size * fit.allowance)[:, units.size] * (units.x * inside)
                amounts = fit.by_cell * sum_by(units.cell, by_class, cells)
                moments = np.stack([deviation, units.concentration * deviation**2]) * inside
                mse += self._stratum_mse(fit, amounts, *sum_by(units.cell, moments, cells))
        return mse

    def _stratum_mse(
        self, fit: FirstFit, amounts: Floats, deviation: Floats, variance: Floats
    ) -> Floats:
        overall = sum(
            a**2 / part.precision.sum() for part, a in zip(fit.parts, amounts, strict=True)
        )
        of_factors = fit.level_variance * amounts.sum(axis=0) ** 2
        of_factors += sum(tail.excess_variance for tail in fit.tails.values()) * deviation**2
        for which, leaf in ((AREA, fit.frame.area_of_cell), (RATE, self.layout.cell_subclass)):
            leaves = fit.frame.trees[which].leaves
            whole = [part.factors[which].whole_variance[leaves][leaf] for part in fit.parts]
            of_factors += np.maximum((whole * amounts**2).sum(axis=0) - overall, 0)
        units = divide(deviation, divide(variance, deviation))
        of_tails = sum(tail.variance(tail.depth(units, CHANCE)) for tail in fit.tails.values())
        return fit.widening * (
            (1 + 2 * ESTIMATED_VARIANCES) * of_factors + (1 + of_tails) * variance
        )

    def _by_unit(
        self, units: Units, factors: Callable[[FirstFit], tuple[Floats, Floats]]
    ) -> Floats:
        """Multiply x by each fit's ``factors``, which are by part: for each cell and size class."""
        values = np.zeros(len(units.x))
        for stratum, fit in enumerate(self.strata):
            if fit:
                _add_products(units, stratum, *factors(fit), values)
        return values


def _signs(fit: FirstFit) -> Floats:
    return np.array([[float(part.sign)] for part in fit.parts])


@kernel
def _add_products(
    units: Units, stratum: int, by_cell: Floats, by_size: Floats, values: Floats
) -> None:
    for part in range(len(by_cell)):
        for unit in range(len(values)):
            if units.stratum[unit] == stratum:
                factor = by_cell[part, units.cell[unit]] * by_size[part, units.size[unit]]
                values[unit] += units.x[unit] * factor


FEWEST = 10  # units that answered twice, for a growth and a power of their own
ROUNDS = 3
LIMITED = 0.02  # the share of the residuals that are cut back


def robust_slope(
    y: Floats, x: Floats, deviation: Floats, prior: tuple[float, float], cut: float
) -> tuple[float, Floats]:
    """Fit a winsorised slope through the origin, and return it with its standardised residuals."""
    y, x, slope = y / deviation, x / deviation, prior[0]
    for _ in range(ROUNDS):
        residual = limited(y - slope * x, cut)
        variance = np.mean(residual**2) + np.finfo(float).eps
        # No single unit's own distance may decide.
        lever = limited(x, cut)
        information = (lever * x).sum() ** 2 / ((lever**2).sum() * variance + np.finfo(float).tiny)
        step = slope + divide((lever * residual).sum(), (lever * x).sum())
        slope = float((information * step + prior[0] * prior[1]) / (information + prior[1]))
    return slope, limited(y - slope * x, cut)


def limited(values: Floats, cut: float) -> Floats:
    """Winsorise the values, cutting back this share of those that are not zero."""
    limit = np.quantile(np.abs(values[values != 0]), 1 - cut) if values.any() else 0
    return np.clip(values, -limit, limit)


class LinkedUnits(NamedTuple):
    """Some of the directory's rows, as this period's fit sees them."""

    answer: Floats  # NaN unless it is valid
    model: Floats  # without its own answer
    scale: Floats
    deviation: Floats


class Linking:
    """A link, while each stratum is filled in."""

    def __init__(self, survey: Survey, reference: FirstModel) -> None:
        assert survey.past
        self.survey, self.reference, self.past = survey, reference, survey.past
        self.units, sampled = survey.directory.entries, survey.sample.entry
        self.sign, valid = int(survey.sign[0]), survey.sample.valid[0]
        self.model, self.usual = left_out(survey, reference)
        self.answer = np.full(len(self.model), np.nan)
        self.answer[sampled[valid]] = survey.sample.values[0, valid]
        self.valid = np.sort(sampled[valid])
        known = self.past.known.row
        self.link = Link(
            sign=self.sign,
            prediction_weight=np.zeros(2),
            growth=np.zeros((2, survey.layout.cells)),
            level=np.zeros(2),
            answer_weight=np.zeros(2),
            known_row=known,
            carried=np.zeros(len(known)),
            doubt=np.ones(len(known)),
            factor=np.ones(2),
        )
        self.share = np.zeros(len(known))

    def rows(self, row: Integers) -> LinkedUnits:
        """Return the answers and the model for some rows of the directory."""
        units = self.units.take(row)
        scale, deviation = self.reference.scale(units), self.reference.deviation(units)
        return LinkedUnits(self.answer[row], self.usual[row], scale, deviation)


def left_out(survey: Survey, reference: FirstModel) -> tuple[Floats, Floats]:
    """Return each row's prediction, and nearly what it would be without the unit's own answer."""
    model = reference.predict(survey.directory.entries)
    alone = model.copy()
    for stratum, fit in enumerate(reference.strata):
        if fit:
            in_stratum = survey.sample.large[fit.members] == stratum
            row = survey.sample.entry[fit.members[in_stratum]]
            alone[row] = signed(model[row] - fit.pull[in_stratum], int(survey.sign[0]))
    return model, alone


def signed(values: Floats, sign: int) -> Floats:
    """Return the values, with those of the wrong sign at zero."""
    return sign * np.maximum(sign * values, 0) if sign else values


ANSWER_PRIOR = 0.5, 0.3**-2  # before any data: the weight, and the precision of that belief
MOST_PAIRS = 20_000  # more would only cost time
POWERS = (0.5, 0.25, 0.75, 0.0, 1.0)
FURTHEST_GROWTH = 20.0  # of a unit, or its inverse
LEAST_DOUBT = 0.1
LEAST_NOISE = 0.25  # of a usual unit's, for one whose value was zero


def carry_answers(work: Linking, stratum: int, weight: float, growth: float, prior: float) -> Carry:
    """Fit one stratum's second step, given the first one's ``weight`` and ``growth``."""
    past, sign = work.past, work.sign
    entries = np.flatnonzero(work.units.stratum[past.known.row] == stratum)
    known = Known._make(column[entries] for column in past.known)
    now, grown = work.rows(known.row), known.grown
    if sign and growth:  # the model's growth for such a unit, which follows its activity too
        by_model = ~np.isnan(past.rate[known.row]) & (sign * known.usual > 0) & (now.model != 0)
        grown = np.where(by_model, divide(now.model, growth * known.usual), grown)
    known = known._replace(
        value=signed(known.value, sign),
        grown=np.clip(grown, 1 / FURTHEST_GROWTH, FURTHEST_GROWTH),
    )
    carry = _answer_carry(now, known, Carry(0, weight, growth, prior, growth, POWERS[0], 1.0))
    carried = carry.answer_growth * known.value * known.grown**carry.power
    work.link.answer_weight[stratum], work.link.carried[entries] = carry.answer_weight, carried
    noise = carry.doubt * _noise(now, carried, carry.answer_weight)
    # What lies far beyond the usual may be a slip: the interval should reach past it.
    excess = np.maximum(carry.answer_weight * np.abs(carried) - OUTLIER * now.scale, 0)
    unsure = divide(excess / NORMAL_95, now.deviation)
    work.link.doubt[entries] = np.sqrt(known.share * noise**2 + 1 - known.share + unsure**2)
    work.share[entries] = carry.answer_weight**2 * known.share
    return carry


def _answer_carry(now: LinkedUnits, known: Known, carry: Carry) -> Carry:
    """Fit the carried answers' weight, growth and power to the units that answered twice.

    ``carry`` holds what is believed without them.
    """
    twice = (known.share == 1) & ~np.isnan(now.answer) & (now.deviation > 0)
    now = LinkedUnits._make(column[twice] for column in now)
    value = known.value[twice]
    grown = known.grown[twice]
    carry, prior = carry._replace(pairs=len(value)), (carry.answer_weight, ANSWER_PRIOR[1])
    if np.count_nonzero(value * now.answer) < FEWEST:
        is_rare = len(value) >= FEWEST
        return carry._replace(answer_weight=0.0) if is_rare or not carry.answer_growth else carry
    some = slice(None, None, np.count_nonzero(value * now.answer) // MOST_PAIRS + 1)
    now, value, grown = LinkedUnits._make(column[some] for column in now), value[some], grown[some]
    # Among zeros, the few other values are all that there is to go by.
    cut = LIMITED * float(np.mean((value != 0) & (now.answer != 0)))
    tried, of_model = [], (limited((now.answer - now.model) / now.deviation, cut) ** 2).sum()
    for power in POWERS:
        carried, weight = value * grown**power, prior[0]
        growth = _growth(now, carried)
        for _ in range(ROUNDS):
            deviation = now.deviation * _noise(now, growth * carried, weight)
            weight, residual = robust_slope(
                now.answer - now.model, growth * carried - now.model, deviation, prior, cut
            )
            weight = float(np.clip(weight, 0, 1))
        doubt = np.sqrt((residual**2).sum() / of_model) if of_model else 1.0
        loss = (np.abs(residual) * deviation / now.scale).mean()
        doubt = max(float(doubt), LEAST_DOUBT)
        candidate = carry._replace(
            answer_weight=weight, answer_growth=growth, power=power, doubt=doubt
        )
        tried.append((loss, candidate))
    return min(tried, key=lambda column: column[0])[1]


def _noise(now: LinkedUnits, carried: Floats, weight: float) -> Floats:
    """Return a carried unit's scatter, which grows with its size, over a usual unit's.

    The larger it is, the more it scatters.
    """
    size = divide(np.abs(now.model + weight * (carried - now.model)), now.scale)
    return ((LEAST_NOISE + size) / (LEAST_NOISE + 1)) ** (POWER / 2)


def _growth(now: LinkedUnits, carried: Floats) -> float:
    """Estimate growth by a ratio of sums, in which no giant or keying error weighs much."""
    answer, earlier = np.abs(now.answer), np.abs(carried)
    both = (answer > 0) & (earlier > 0)
    typical = np.median(answer[both] / earlier[both]) if both.any() else 1.0
    size = np.maximum(answer, typical * earlier)
    weight = np.minimum(divide(np.quantile(size[size > 0], WEIGHT_CAP), size), 1)
    return float((weight * answer).sum() / (weight * earlier).sum())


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
    """Fit one stratum's first step, and return its prediction_weight and prediction_growth."""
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


def _prediction_weight(now: LinkedUnits, earlier: Floats) -> float:
    """Estimate the weight of the earlier predictions beside this period's.

    Each answer is set against both predictions, neither of which it had a part in.
    """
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
    """Estimate how much more each cell's district and division grew, from repeated answers. [C]"""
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
    """Find the growth and the amount per unit of size that give this period's sum, or zeros."""
    sums = np.zeros(5)
    _sum_earlier(units, earlier, sums)
    size_now, size_then, now, then, x = sums.tolist()
    growth = size_now / size_then if size_then else 0.0
    return growth, (now - growth * then) / x if growth and not earlier.sign else 0.0


@inlined
def _earlier_value(units: Units, earlier: _Earlier, unit: int) -> float:
    """Return a unit's earlier prediction, or NaN if it has none or is of another stratum."""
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


def fit_link(survey: Survey, reference: FirstModel) -> LinkFit:
    """Fit the link to the previous period, for a survey of one variable that has a past."""
    work, prior, carries = Linking(survey, reference), ANSWER_PRIOR[0], list[Carry]()
    for stratum in (LARGE, SMALL):  # the large units' weight is the small ones' prior
        weight, growth = blend_predictions(work, stratum)
        carries.insert(0, carry_answers(work, stratum, weight, growth, prior))
        prior = carries[0].answer_weight
    scale = reference.scale(work.units.take(work.link.known_row))
    return LinkFit(work.link, carries, work.usual, work.share, scale)


def fit_first_method(survey: Survey, levels: Levels) -> "FirstMethod":
    """Fit the first method to the units that the fallback pooled, and link it to any past."""
    models = survey.each_variable(
        lambda at: FirstModel(survey.layout, fit_strata(survey, levels, at))
    )
    link_fits = [
        fit_link(survey.of_variables(np.array([at])), model)
        for at, model in enumerate(models if survey.past else [])
    ]
    return FirstMethod(survey, models, link_fits)


@dataclass(frozen=True)
class FirstMethod:
    """The first method, fitted to every variable of a survey."""

    survey: Survey
    models: list[FirstModel]  # [V]
    link_fits: list[LinkFit]  # [V], or none without a previous period

    def predict(self, variable: int, units: Units) -> Floats:
        """Predict each entry's total, with the link to the previous period if there is one."""
        values, past = self.models[variable].predict(units), self.survey.past
        return self.link_fits[variable].link.applied(values, units, past.rate) if past else values

    def deviation(self, variable: int, units: Units) -> Floats:
        """Return each single unit's standard deviation, with the link if there is one."""
        return self.models[variable].deviation(self._exposed(variable, units))

    def cell_forecast(self, variable: int) -> tuple[Floats, Floats]:
        """Return each cell's prediction for its unobserved units, and its mean squared error."""
        survey = self.survey
        units = survey.unobserved(variable)
        expected = sum_by(units.cell, self.predict(variable, units), survey.layout.cells)
        return expected, self.models[variable].cell_mse(self._exposed(variable, units))

    def previous_predictions(self) -> PreviousPredictions:
        """Return what the next period needs, for a survey of one variable with an entry per row."""
        survey = self.survey
        predict = partial(self.predict, 0)
        if not self.link_fits:
            usual = left_out(survey, self.models[0])[1]
            return PreviousPredictions(usual, np.zeros(0, np.int64), np.zeros(0), predict)
        fit = self.link_fits[0]
        return PreviousPredictions(fit.usual, fit.link.known_row, fit.share, predict)

    def _exposed(self, variable: int, units: Units) -> Units:
        past = self.survey.past
        return self.link_fits[variable].link.exposed(units, len(past.rate)) if past else units
