"""Fit each establishment's chance of a value, by a logistic mixed model.

It is fitted by penalised quasi-likelihood (Breslow and Clayton, 1993):

    log odds = sum of coefficient * term + rate(subclass) + area(cell) + level

Rates and areas are shrunk down the same hierarchies as those of an amount.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.members import smoothed_weights
from industrial_sae.models.credibility.smoothing import Shrinkage, shrink
from industrial_sae.models.credibility.strata import members_of
from industrial_sae.models.credibility.uncertainty import ParetoTail, PartModel, StratumModel
from industrial_sae.models.logistic.model import LogisticModel
from industrial_sae.support.arrays import cross_products
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import Known, Survey, Units
from industrial_sae.survey.design import BY_CHANCE, CERTAIN, NO_CHANCE
from industrial_sae.survey.hierarchies import Hierarchy, NodeErrors, trees_of
from industrial_sae.survey.names import LARGE, SMALL, TINY
from industrial_sae.survey.predictor import Residuals
from industrial_sae.survey.sizes import BANDS, Covariate

QUANTILES = (0, 0.2, 0.4, 0.6, 0.8, 0.95, 1)  # of the answers: a curve's two ends, and its bends


class Regressor(NamedTuple):
    """A regressor holds one term's values, for some establishments."""

    name: str
    values: Floats | Flags
    prior: float  # the standard deviation of its coefficient, before any data


def knots_of(values: Floats) -> Floats:
    """Return the knots at which a curve in the log of these values starts, bends and ends."""
    sizes = np.abs(values[np.nan_to_num(values) != 0])
    return np.unique(np.quantile(sizes, QUANTILES, method="lower")) if len(sizes) else np.ones(1)


def unit_columns(units: Units, knots: Floats) -> Iterator[Regressor]:
    """Yield the regressors that come from the directory and the design."""
    yield Regressor("constant", np.ones(len(units.x)), 2 * constants.VAGUE)
    yield from _curve("employment", units.x, knots)
    yield Regressor("employment is zero", units.size >= BANDS, constants.VAGUE)
    yield Regressor("is large", units.stratum == LARGE, constants.VAGUE)
    yield Regressor("is small, and was taken for sure", units.selection == CERTAIN, constants.VAGUE)


def covariate_columns(covariate: Covariate, knots: Floats) -> Iterator[Regressor]:
    """Yield a covariate's regressors.

    A blank or a zero takes the size that is usual for such a unit, and a term of its own.
    """
    name, value = covariate.name, covariate.value
    size = np.where(np.nan_to_num(value) != 0, np.abs(value), covariate.typical)
    line, *bends = _curve(f"the size of {name}", size, knots)
    yield from (line, *bends)
    yield Regressor(f"{name} is blank", np.isnan(value), constants.VAGUE)
    yield Regressor(f"{name} is zero", value == 0, constants.VAGUE)
    yield Regressor(f"{name} is negative", value < 0, constants.VAGUE)
    yield Regressor(f"{line.name}, if it is negative", line.values * (value < 0), constants.BEND)


def earlier_answers(known: Known, rows: int) -> Floats:
    """Code each row as 1 for a yes in the previous period, -1 for a no, and else 0."""
    answers, answered = np.zeros(rows), known.share == 1
    answers[known.row[answered]] = np.where(known.value[answered] != 0, 1, -1)
    return answers


def earlier_columns(answers: Floats) -> Iterator[Regressor]:
    """Yield the regressors for the codes of ``earlier_answers``."""
    yield Regressor("said yes in the previous period", answers > 0, constants.VAGUE)
    yield Regressor("said no in the previous period", answers < 0, constants.VAGUE)


def _curve(name: str, size: Floats, knots: Floats) -> Iterator[Regressor]:
    """Yield a linear spline in the log, which is flat beyond what the sample has seen."""
    logs, middle = np.log(np.clip(size, knots[0], knots[-1])), knots[len(knots) // 2]
    yield Regressor(f"log({name} / {middle:.8g})", logs - np.log(middle), constants.VAGUE)
    for knot in knots[1:-1]:
        side, clipped = ("above", np.maximum) if knot >= middle else ("below", np.minimum)
        values = clipped(logs - np.log(knot), 0)
        yield Regressor(f"log({name} / {knot:.8g}), {side} that", values, constants.BEND)


SUREST = 15.0  # log odds, beyond which single precision would lose the other outcome
FINE = 1e5  # effects on the log odds are shrunk as factors of 1 + effect / FINE, where products add


def expit(odds: Floats) -> Floats:
    """Turn log odds into chances. Importing scipy.special would slow every run."""
    return 1 / (1 + np.exp(np.minimum(-odds, 700)))


class Effects:
    """Effects add to the log odds, and are shrunk down one hierarchy."""

    def __init__(self, tree: Hierarchy, leaf: Integers, separate_levels: int) -> None:
        self._shrinkage = Shrinkage.start(tree, leaf, separate_levels)
        self.tree, self.of_answers = tree, np.zeros(len(leaf))

    def refit(self, working: Floats, precision: Floats, prior: float) -> None:
        """Fit one round, on the working values less all other terms."""
        self._shrinkage.prior[:] = prior / FINE**2
        shrink(self._shrinkage, 1 + working / FINE, precision * FINE**2)
        self.of_answers = self.by_node[self._shrinkage.node]

    @property
    def by_node(self) -> Floats:
        """Each node's effect, with those above it."""
        value = self._shrinkage.nodes.value
        return np.asarray(FINE * (value - value[0]))

    @property
    def errors(self) -> NodeErrors:
        """The nodes' credibilities and variances, as the error of a total needs them."""
        nodes = self._shrinkage.nodes
        return NodeErrors(nodes.credibility, nodes.variance * FINE**2)

    @property
    def variance(self) -> Floats:
        """The posterior variance of each answer's effect."""
        return np.asarray(self._shrinkage.nodes.whole_variance[self._shrinkage.node] * FINE**2)


class LogisticFit(NamedTuple):
    """A fit holds the model, with what the run's tables and notes say of it."""

    model: LogisticModel
    coefficients: dict[str, float]
    rates: Effects
    areas: Effects
    covariates: list[str]  # those that it uses
    members: Integers  # the answers' positions in the sample
    has_converged: bool


class _Regression:
    """This is a logistic regression whose coefficients have normal priors."""

    def __init__(self, columns: Iterable[Regressor], y: Floats) -> None:
        used = [column for column in columns if column.values.any()]
        self.names, self.y = [column.name for column in used], y
        self.terms = np.array([column.values for column in used], np.float64)
        self.penalty = np.array([column.prior for column in used]) ** -2
        self.coefficients = np.zeros(len(used))

    @property
    def fitted(self) -> Floats:
        return np.asarray(np.einsum("k,ku->u", self.coefficients, self.terms))

    def information(self, precision: Floats) -> Floats:
        return cross_products(self.terms, precision) + np.diag(self.penalty)

    def step(self, weight: Floats, offset: Floats | int = 0) -> float:
        """Take a Newton step, halved until it gains, and return the penalised log likelihood."""
        chance, before = expit(self.fitted + offset), self._height(weight, offset)
        score = np.einsum("ku,u->k", self.terms, weight * (self.y - chance))
        score -= self.penalty * self.coefficients
        step = np.linalg.solve(self.information(weight * chance * (1 - chance)), score)
        self.coefficients += step
        while (height := self._height(weight, offset)) < before - 1e-9:
            step /= 2
            self.coefficients -= step
        return height

    def evidence(self) -> float:
        """Fit without weights, and return the log marginal likelihood, by Laplace's method."""
        ones, before = np.ones(len(self.y)), -np.inf
        while (height := self.step(ones)) > before + constants.TOLERANCE:
            before = height
        chance = expit(self.fitted)
        narrowing = np.linalg.slogdet(self.information(chance * (1 - chance)) / self.penalty)[1]
        return float(height - narrowing / 2)

    def _height(self, weight: Floats, offset: Floats | int) -> float:
        fit = -weight * np.logaddexp(0, (1 - 2 * self.y) * (self.fitted + offset))
        return float(fit.sum() - (self.penalty * self.coefficients**2).sum() / 2)


class _Terms:
    """This gives the regressors of any directory rows, with knots at the answers' quantiles."""

    def __init__(self, survey: Survey, answered: Integers) -> None:
        assert survey.trait
        self._trait, self._answered = survey.trait, answered
        known, rows = survey.trait.known, len(survey.trait.units.x)
        self._earlier = None if known is None else earlier_answers(known, rows)

    def of(self, rows: Integers | slice, covariates: list[Covariate]) -> Iterator[Regressor]:
        units, answered = self._trait.units, self._answered
        return chain(
            unit_columns(units.take(rows), knots_of(units.x[answered])),
            () if self._earlier is None else earlier_columns(self._earlier[rows]),
            *(
                covariate_columns(covariate.take(rows), knots_of(covariate.value[answered]))
                for covariate in covariates
            ),
        )

    def chosen(self, y: Floats) -> tuple[_Regression, list[Covariate]]:
        """Covariates come in one by one, the best first, while the evidence grows."""
        best, covariates = _Regression(self.of(self._answered, []), y), list[Covariate]()
        evidence, left = best.evidence(), list(self._trait.covariates)
        while left:
            tried = [_Regression(self.of(self._answered, [*covariates, new]), y) for new in left]
            gains = np.array([regression.evidence() for regression in tried]) - evidence
            if gains.max() <= 0:
                break
            best, evidence = tried[gains.argmax()], evidence + gains.max()
            covariates.append(left[gains.argmax()])
            left = [
                other for other, gain in zip(left, gains, strict=True) if 0 < gain < gains.max()
            ]
        return best, covariates


def fit_logistic(survey: Survey) -> LogisticFit:
    """Fit the chance that a survey's one variable is not zero, for each row of the directory."""
    assert survey.trait
    design, sample, layout, units = survey.design, survey.sample, survey.layout, survey.trait.units
    serves = sample.valid[0] | design.closed
    standing = design.standing(~np.isnan(sample.values[0]), serves).for_unselected
    # A closed unit is always found, so it speaks only for those that were not selected.
    position = np.flatnonzero(sample.valid[0] | (standing > TINY))
    if not len(position):  # all are closed or atypical, and none is left to predict
        position = np.flatnonzero(~np.isnan(sample.values[0]))
    rows, cell, y = (
        survey.sampled_rows[position],
        sample.cell[position],
        sample.values[0, position] != 0,
    )
    terms = _Terms(survey, rows)
    regression, covariates = terms.chosen(y * 1.0)

    weight, stands_for, drawn = np.ones(len(y)), np.zeros(len(y)), standing[position] > TINY
    if drawn.any():
        members = members_of(survey, 0, standing, units.size[survey.sampled_rows])
        _, stands_for[drawn], weight[drawn] = smoothed_weights(
            members, (y - expit(regression.fitted))[drawn]
        )
    trees = layout.derived(trees_of)[SMALL]
    rates = Effects(trees.rates, layout.cell_subclass[cell], separate_levels=1)
    areas = Effects(trees.areas, cell, separate_levels=2)
    has_converged = _settle(regression, weight, [rates, areas])

    coefficients = dict(zip(regression.names, regression.coefficients.tolist(), strict=True))
    by_cell = rates.by_node[trees.rates.leaves][layout.cell_subclass]
    odds = (by_cell + areas.by_node[trees.areas.leaves])[units.cell]
    for name, values, _ in terms.of(slice(None), covariates):
        if name in coefficients:
            odds += coefficients[name] * values
    level = coefficients["is small, and was left to chance"] = _level(odds[rows], y, stands_for)
    odds += level * ((units.stratum == SMALL) & (units.selection != CERTAIN))
    chance = expit(odds.clip(-SUREST, SUREST))
    errors = _errors(survey, position, chance[rows], weight, stands_for, [rates, areas])
    model = LogisticModel(layout, chance.astype(np.float32), errors)
    used = [covariate.name for covariate in covariates]
    return LogisticFit(model, coefficients, rates, areas, used, position, has_converged)


def _settle(regression: _Regression, weight: Floats, hierarchies: list[Effects]) -> bool:
    """Refit the coefficients and each hierarchy in turn, and say whether they converged."""
    odds = regression.fitted
    for _ in range(constants.MOST_ROUNDS):
        before, effects = expit(odds), np.sum([tier.of_answers for tier in hierarchies], axis=0)
        regression.step(weight, effects)
        odds = regression.fitted + effects
        for tier in hierarchies:
            chance = expit(odds.clip(-SUREST, SUREST))
            variance = chance * (1 - chance)
            odds -= tier.of_answers
            working = tier.of_answers + (regression.y - chance) / variance
            tier.refit(working, weight * variance, _prior(weight, variance))
            odds += tier.of_answers
        if np.abs(expit(odds) - before).sum() < constants.TOLERANCE * variance.sum():
            return True
    return False


def _prior(weight: Floats, variance: Floats) -> float:
    """Return the prior variance between siblings, which is a share of that of one answer."""
    return float(
        min(weight.sum() / (weight * variance).sum() / constants.SIBLINGS, constants.BEND**2)
    )


def _level(odds: Floats, y: Flags, stands_for: Floats) -> float:
    """Find the shift at which the weighted chances match the weighted answers.

    Half a yes and half a no are added, as Jeffreys does, so that neither is ever ruled out.
    """
    if not (count := np.count_nonzero(stands_for)):
        return 0.0
    wanted = (count * np.average(y, weights=stands_for) + 0.5) / (count + 1)
    low, high = -SUREST, SUREST
    while high - low > 1e-10:
        middle = (low + high) / 2
        is_short = np.average(expit(odds + middle), weights=stands_for) < wanted
        low, high = (middle, high) if is_short else (low, middle)
    return low


def _errors(
    survey: Survey,
    position: Integers,
    chance: Floats,
    weight: Floats,
    stands_for: Floats,
    hierarchies: list[Effects],
) -> StratumModel:
    """Describe the errors, to first order, as those of an amount with fitted values p (1 - p)."""
    variance, y = chance * (1 - chance), survey.sample.values[0, position] != 0
    precision, (rates, areas) = weight * variance, hierarchies
    freedom = np.prod([1 - precision * tier.variance for tier in hierarchies], axis=0)
    standardised = (y - chance) / np.sqrt(variance * np.maximum(freedom, constants.HUBER**-2))
    stands_for = stands_for if stands_for.any() else weight
    say, drawn = stands_for * np.sqrt(variance), stands_for > 0
    # The sandwich's variance or the model's, since each can be too hopeful.
    squares = max(((say * standardised) ** 2).sum(), (say**2).sum())
    extrapolation, one = np.zeros(3), np.ones(1)
    extrapolation[[BY_CHANCE, NO_CHANCE]] = survey.design.uncovered.share, 1
    rate, area = (np.exp(tier.by_node[tier.tree.leaves]) for tier in hierarchies)
    no_tail = ParetoTail(0.0, 0.0, 0.0, 0.0)
    return StratumModel(
        stratum=SMALL,
        parts=[
            PartModel(
                1, one, rate, area, rates.errors, areas.errors, float(precision.sum()), no_tail
            )
        ],
        dispersion=one,
        by_division=one,
        level=np.zeros(survey.layout.division.max() + 1),
        level_variance=float(squares / (stands_for * variance).sum() ** 2),
        opposed=1.0,
        widening=1.0,
        estimated=constants.ESTIMATED,
        extrapolation=constants.EXTRAPOLATION * extrapolation,
        residuals=Residuals(position[drawn].astype(np.int32), standardised[drawn], say[drawn]),
        weighted_scale=(stands_for * variance)[drawn],
        prior=_prior(weight, variance),
    )
