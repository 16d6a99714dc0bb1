"""The first robust model, which is fitted to one variable and stratum across all activities.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

The largest residuals are cut back before each round of fitting, and what such outliers add on
average is put back, by dispersion. A variable with losses is the difference of two such models.
Small units start from the large ones' rates and district factors, as far as those serve them.

What outliers add to a total, seen or not, comes from a Pareto tail. A share p of the standardised
residuals pass its threshold, and of those a share exp(-depth) pass it by more than scale (exp(index
depth) - 1). A sum of n units reaches a depth of about log(n p).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.fallback import Levels
from industrial_sae.models.legacy.pooled import (
    AREA,
    LEAST_SQUARE,
    RATE,
    SIZE,
    Shrunk,
    mean_squares,
    normalised,
    shrink,
)
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Survey
from industrial_sae.survey.hierarchies import Hierarchy, area_hierarchy, hierarchy, rate_hierarchy
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.sizes import BANDS, SIZE_CLASSES, UNKNOWN

HEAVIEST = 0.5  # the index from which variances are infinite: predictions go no further


@dataclass(frozen=True)
class Tail:
    """The Pareto tail of the standardised residuals on one side."""

    threshold: float
    share: float
    scale: float
    hill_index: float
    count: float  # of the residuals behind it, allowing for their weights

    @property
    def index(self) -> float:
        """Hill's estimate, short of an infinite variance."""
        return min(self.hill_index, HEAVIEST)

    def excess(self, index: float | None = None) -> float:
        """Return the mean over all units of what lies beyond the threshold."""
        index = self.index if index is None else index
        return self.share * self.scale * index / (1 - index)

    @property
    def excess_variance(self) -> float:
        """The variance of the estimated excess, from the share and from the index."""
        return self.excess() ** 2 * (1 + 1 / (1 - self.index) ** 2) / self.count

    def depth(self, units: Floats, chance: float) -> Floats:
        """Return the depth that one of so many units passes with about this chance."""
        return np.log(np.maximum(units * (self.share / chance), 1))

    def variance(self, depth: Floats) -> Floats:
        """Return what the excess adds to a unit's variance, when cut at that depth."""
        slow, fast = max(1 - 2 * self.index, 1e-9), 1 - self.index
        first, second = -np.expm1(-fast * depth) / fast, -np.expm1(-slow * depth) / slow
        weight = self.share * self.scale * self.index
        return 2 * weight * (self.threshold * first + self.scale * (second - first))


def fit_tail(residual: Floats, weight: Floats, nonzero: int, cv: float) -> Tail | None:
    """Fit a tail by Hill's estimator, or return None if there are too few values.

    Each unit weighs as it does in a total.
    """
    count = int(min(2 * np.sqrt(nonzero), nonzero / 5))
    if count < 2:
        return None
    top = np.flatnonzero(residual >= np.partition(residual, -count - 1)[-count - 1])
    top = top[np.argsort(-residual[top], kind="stable")]
    threshold, top_weight = residual[top[count]], weight[top[:count]]
    if threshold <= 0:
        return None
    scale = threshold + 1 / cv  # so that value over fitted value is what follows Pareto's law
    steps = np.log1p((residual[top[:count]] - threshold) / scale)
    steps[0] = steps[1]  # one giant, or one keying error, must not decide the tail
    index = np.average(steps, weights=top_weight) * count / (count - 1)
    return Tail(
        threshold,
        top_weight.sum() / weight.sum(),
        scale,
        index,
        top_weight.sum() ** 2 / (top_weight**2).sum(),
    )


OUTLIER = 20  # times its fitted value: an answer worth checking
FURTHEST = 20.0  # a borrowed factor, or its inverse


class FactorTrees(NamedTuple):
    """The hierarchies that a stratum's factors range over."""

    trees: list[Hierarchy]  # [factor]
    area_of_cell: Integers  # [C] its leaf
    division: Integers  # [S]
    divisions: Hierarchy


class Borrowed(NamedTuple):
    """The large units' factors, as far as they serve the small ones."""

    factors: Floats  # of the large units, over their mean
    power: float

    @property
    def value(self) -> Floats:
        """The factors to their power."""
        return np.asarray(self.factors**self.power)


class FirstPart(NamedTuple):
    """The model of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    factors: list[Shrunk]
    borrowed: tuple[Borrowed, ...]  # by subclass, and by district
    precision: Floats  # [unit]
    ratio: Floats  # [unit] its value, cut back, over the fitted one


@dataclass(frozen=True)
class FirstFit:
    """One variable's model in one stratum."""

    frame: FactorTrees
    members: Integers  # [unit] position in the sample
    times: Floats  # [unit] an outlier's value over its expected size; 0 for the others
    residual: Floats  # [unit] in standard deviations
    weight: Floats  # [unit] that deviation, capped
    pull: Floats  # [unit] how far its own answer moved its prediction
    parts: list[FirstPart]
    by_cell: Floats  # [part, C] rate times area factor, what is borrowed, and division_allowance
    size: Floats  # [part, class]
    allowance: Floats  # [part, class] for the outliers, and so that the residuals sum to zero
    division_allowance: Floats  # [part, division] over that
    dispersion: Floats  # [class]
    division_dispersion: Floats  # [division] over that
    tails: dict[int, Tail]  # by sign
    level_variance: float  # relative, of the overall level
    zeros: float  # their share of the values
    widening: float  # of variances that few units gave

    def relative_factors(self, sign: int) -> list[Floats]:
        """Return a part's rates and area factors over their means, or none without such a part."""
        relative = [
            part.factors[which].value[self.frame.trees[which].leaves] / part.factors[which].value[0]
            for part in self.parts
            if part.sign == sign
            for which in (RATE, AREA)
        ]
        return [np.clip(factors, 1 / FURTHEST, FURTHEST) for factors in relative]


Strata = tuple[FirstFit | None, FirstFit | None]


def frames_of(layout: Layout) -> tuple[FactorTrees, FactorTrees]:
    """Return the factors' hierarchies for the small units, and for the large ones."""
    return layout.derived(_frames)


def _frames(layout: Layout) -> tuple[FactorTrees, FactorTrees]:
    tree, division = layout.activity_tree, layout.division
    shared = [hierarchy(SIZE_CLASSES, np.arange(SIZE_CLASSES) // BANDS), rate_hierarchy(tree)]
    districts = hierarchy(len(layout.districts), layout.district_province)
    divisions = hierarchy(division.max() + 1)
    return (
        FactorTrees(
            [*shared, area_hierarchy(layout, tree)], np.arange(layout.cells), division, divisions
        ),
        FactorTrees([*shared, districts], layout.cell_district, division, divisions),
    )


ROUNDS = 2
GROUP_PRIOR = 3  # units' worth of belief that a group of size classes is like the rest
OF_GROUP = hierarchy(BANDS)
MOST_LEVERAGE = 0.9
LEAST_FREEDOM = 0.3  # for leaving a unit out by its leverage alone
MOST_TILT = 2.0  # a division's allowance, or its inverse
START_CAP = 0.98  # the quantile at which values are capped for a first mean
FEWEST = 10  # units for a dispersion of their own
WEIGHT_CAP = 0.95  # and that of the fitted values, so that no giant decides the level or the tail
POWER_PRECISION = 4.0  # before any data, the power of a borrowed factor is 0.5, give or take 0.5


class FirstMembers(NamedTuple):
    """The valid units of one fit."""

    x: Floats
    y: Floats
    leaves: list[Integers]  # [factor]
    district: Integers
    division: Integers


class FirstRound(NamedTuple):
    """The residuals, dispersions and tails that one round leaves."""

    standardised: Floats  # [unit]
    limited: Floats  # [unit] the value, cut back
    relative: Floats  # [unit] its residual, over the scale
    scale: Floats  # [unit] the fitted gains and losses together
    weight: Floats  # [unit] that, capped
    cv: Floats  # [unit]
    freedom: Floats  # [unit] 1 less its leverage
    tails: dict[int, Tail]  # by sign
    dispersion: Floats  # [class]
    by_division: Floats  # over that


class _Fitting:
    """One part, while its factors are fitted in turn."""

    def __init__(self, sign: int, frame: FactorTrees, units: FirstMembers) -> None:
        """Start from cube roots, in which a subclass of high values shows and one value hardly."""
        self.sign, self.frame, self.units = sign, frame, units
        values, ones = np.maximum(sign * units.y / units.x, 0), np.ones(len(units.y))
        self.x, self.freedom, self.of_unit, roots = units.x, ones, [ones] * 3, np.cbrt(values)
        for which in (SIZE, RATE):
            precision = ones / (roots.var() / roots.mean() ** 2 + 1e-6)
            shrunk, leaf = self._shrink(which, roots, precision).value, units.leaves[which]
            relative = shrunk[frame.trees[which].leaves] / shrunk[0]
            self.of_unit[which], roots = (relative**3)[leaf], roots / relative[leaf]
        rest = values * self.x / self.amount()
        self.of_unit[RATE] *= np.minimum(rest, _quantile(rest[rest > 0], START_CAP)).mean()
        self.part = FirstPart(sign, [], (), ones, ones)

    def amount(self) -> Floats:
        return self.x * self.of_unit[SIZE] * self.of_unit[RATE] * self.of_unit[AREA]

    def _shrink(self, which: int, values: Floats, precision: Floats) -> Shrunk:
        tree, leaf = self.frame.trees[which], self.units.leaves[which]
        return (_by_group if which == SIZE else shrink)(tree, leaf, values, precision)

    def refit(self, left: FirstRound, large: "FirstFit | None") -> None:
        """Refit each factor in turn, on the values divided by the other two."""
        units, amount, borrowed = self.units, self.amount(), self.part.borrowed
        ratio, share = np.maximum(self.sign * left.limited, 0) / amount, amount / left.scale
        # A class that is fitted too low looks noisier than it is. One of zeros looks steady, but
        # says nothing of rates and areas. Both show in its mean ratio.
        size, of_class = units.leaves[SIZE], self.of_unit[SIZE]
        whole = np.abs(left.limited) / left.scale
        sums, counts = (np.bincount(size, column, SIZE_CLASSES) + 1 for column in (whole, None))
        precision = share * (np.minimum(sums / counts, 1) ** 2 / left.dispersion)[size]
        of_size = (np.maximum(sums / counts, 1) ** 2 / left.dispersion)[size]
        if share.min() < 1:  # a class without losses keeps its say as its fitted losses go to zero
            of_size *= np.minimum(share * of_class.mean() / of_class, 1)
        if large and not borrowed and (lent := large.relative_factors(self.sign)):
            places = units.leaves[RATE], units.district
            borrowed = _borrow(lent, places, ratio * self.of_unit[RATE], precision)
            offset = borrowed[0].value[places[0]] * borrowed[1].value[places[1]]
            self.x, self.of_unit[RATE] = units.x * offset, self.of_unit[RATE] / offset

        factors, self.freedom = [], np.ones(len(ratio))
        for which, weight in enumerate((of_size, precision, precision)):
            tree = self.frame.trees[which]
            leaf = units.leaves[which]
            values = ratio * self.of_unit[which]
            factors.append(self._shrink(which, values, weight))
            self.of_unit[which] = factors[-1].value[tree.leaves][leaf]
            ratio = values / self.of_unit[which]
            leverage = weight * factors[-1].whole_variance[tree.leaves][leaf]
            self.freedom *= 1 - np.minimum(leverage, MOST_LEVERAGE)
        self.part = FirstPart(self.sign, factors, borrowed, precision, ratio)


def _fit_stratum(
    survey: Survey, frame: FactorTrees, members: Integers, y: Floats, large: FirstFit | None
) -> FirstFit | None:
    """Fit one variable in one stratum, or return None if every value is zero."""
    sample, layout = survey.sample, survey.layout
    cell, size = sample.cell[members], sample.size[members].astype(np.int64)
    leaves = [size, layout.cell_subclass[cell], frame.area_of_cell[cell]]
    units = FirstMembers(
        sample.x[members], y, leaves, layout.cell_district[cell], frame.division[leaves[RATE]]
    )
    fitting = [_Fitting(sign, frame, units) for sign in (1, -1) if (sign * y > 0).any()]
    if not fitting:
        return None
    left = _residuals(fitting, np.ones(len(y)))
    for _ in range(ROUNDS):
        for one_part in fitting:
            one_part.refit(left, large)
        left = _residuals(fitting, left.cv)

    parts = [
        one_part.part._replace(factors=normalised(one_part.part.factors)) for one_part in fitting
    ]
    weight, degrees = left.weight / left.weight.sum(), max(left.freedom.sum(), 3.0)
    outliers = sum(sign * tail.excess() for sign, tail in left.tails.items())
    added = (weight * left.relative).sum() + outliers * np.sqrt(left.dispersion)
    by_division = _division_allowance(left, units, outliers, [part.sign for part in parts])
    of_cell = by_division[:, frame.division[layout.cell_subclass]]
    return FirstFit(
        frame=frame,
        members=members,
        times=np.abs(y) / left.scale * (left.limited != y),
        residual=left.standardised,
        weight=left.weight * left.cv,
        pull=left.relative * left.scale * (1 / np.maximum(left.freedom, LEAST_FREEDOM) - 1),
        parts=parts,
        by_cell=np.array([_by_cell(part, frame, layout) for part in parts]) * of_cell,
        size=np.array([part.factors[SIZE].value[frame.trees[SIZE].leaves] for part in parts]),
        allowance=np.maximum([1 + part.sign * added for part in parts], 0),
        division_allowance=by_division,
        dispersion=_with_blind(left.dispersion, size, survey.missing_covariate_variance),
        division_dispersion=left.by_division,
        tails=left.tails,
        level_variance=((weight * left.cv) ** 2).sum(),
        zeros=float(np.mean(y == 0)),
        widening=degrees / (degrees - 2),  # the variance of Student's t
    )


def _residuals(fitting: list[_Fitting], cv: Floats) -> FirstRound:
    """Standardise the residuals by the last round's ``cv``, and cut them where a tail starts."""
    frame, units, (first, *others) = fitting[0].frame, fitting[0].units, fitting
    scale, freedom = first.amount(), first.freedom
    fitted = first.sign * scale
    for part in others:
        amount = part.amount()
        freedom = (scale * freedom + amount * part.freedom) / (scale + amount)
        fitted, scale = fitted + part.sign * amount, scale + amount
    weight = np.minimum(scale, _quantile(scale, WEIGHT_CAP))
    deviation = scale * cv * np.sqrt(freedom)
    residual, limited, tails = (units.y - fitted) / deviation, units.y.copy(), {}
    for sign in (part.sign for part in fitting):
        nonzero = int(np.count_nonzero(sign * units.y > 0))
        if tail := fit_tail(sign * residual, weight * cv, nonzero, _quantile(cv, 0.5)):
            tails[sign], far = tail, np.flatnonzero(sign * residual > tail.threshold)
            limited[far] = fitted[far] + sign * tail.threshold * deviation[far]

    relative, size = (limited - fitted) / scale, units.leaves[SIZE]
    squares = np.maximum(relative**2 / freedom, LEAST_SQUARE)
    dispersion = mean_squares(frame.trees[SIZE], size, squares)
    of_class = dispersion[size]
    by_division = mean_squares(frame.divisions, units.division, squares / of_class)
    cv = np.sqrt(of_class * by_division[units.division])
    return FirstRound(
        residual, limited, relative, scale, weight, cv, freedom, tails, dispersion, by_division
    )


def _division_allowance(
    left: FirstRound, units: FirstMembers, outliers: float, signs: list[int]
) -> Floats:
    """Move what is put back from calm divisions to those that have outliers. [part, division]"""
    weight, sign = left.weight / left.weight.sum(), np.array(signs)[:, None]
    deviation = weight * np.sqrt(left.dispersion)[units.leaves[SIZE]]
    skew = left.by_division**1.5  # as a third moment grows
    skew /= np.average(skew[units.division], weights=deviation)
    put_back = sign * outliers * deviation.sum()
    mean = np.maximum(1 + sign * (weight * left.relative).sum() + put_back, 1 / MOST_TILT)
    return np.asarray(np.clip(1 + put_back * (skew - 1) / mean, 1 / MOST_TILT, MOST_TILT))


def _with_blind(dispersion: Floats, size: Integers, blind: float) -> Floats:
    """Raise the dispersion of units without covariates, unless enough of them show otherwise."""
    if not blind:
        return dispersion
    groups = dispersion.reshape(-1, BANDS).copy()
    doubt = FEWEST / (FEWEST + np.count_nonzero(size // BANDS == UNKNOWN))
    expected = (1 + groups[0]) * (1 + blind) - 1
    groups[UNKNOWN] += doubt * np.maximum(expected - groups[UNKNOWN], 0)
    return groups.ravel()


def _by_group(tree: Hierarchy, size: Integers, values: Floats, precision: Floats) -> Shrunk:
    """Fit the size factors. Groups may differ without limit, so each is shrunk on its own."""
    mean, credibility, value, variance, whole, total = np.zeros((6, len(tree.parent)))
    mean[0], credibility[0], value[:] = values.mean(), 1, values.mean()
    for group, nodes in enumerate(tree.path[1:].reshape(2, -1, BANDS).transpose(1, 0, 2)):
        members, nodes = np.flatnonzero(size // BANDS == group), np.append(nodes[0, 0], nodes[1])
        trust = len(members) / (len(members) + GROUP_PRIOR)
        value[nodes] *= 1 - trust
        if values[members].any():
            shrunk = shrink(OF_GROUP, size[members] % BANDS, values[members], precision[members])
            level = value[nodes[0]] + trust * shrunk.value[0]
            shrunk = shrunk.times(level / shrunk.value[0])._replace(mean=shrunk.mean)
            mean[nodes], credibility[nodes], value[nodes], variance[nodes] = shrunk[:4]
            whole[nodes], total[nodes] = shrunk.whole_variance, shrunk.precision
        credibility[nodes[0]] = trust
    return Shrunk(mean, credibility, value, variance, np.zeros(len(tree.path)), whole, total)


def _quantile(values: Floats, share: float) -> float:
    """Estimate a quantile roughly, from a few thousand of the values."""
    some = values[:: len(values) // 4096 + 1]
    rank = int(share * (len(some) - 1))
    return float(np.partition(some, rank)[rank])


def _borrow(
    factors: list[Floats], places: tuple[Integers, Integers], values: Floats, precision: Floats
) -> tuple[Borrowed, ...]:
    """Take the large units' rates and district factors, to the powers that fit the small ones."""
    logs = np.array([np.log(factor)[place] for factor, place in zip(factors, places, strict=True)])
    # Small units scatter about their activities' rates too, so that is the variance that counts.
    precision = precision / max(((values / values.mean() - 1) ** 2 * precision).mean(), 1)
    weight, power = precision / precision.sum(), np.full(2, 0.5)
    logs -= np.einsum("ku,u->k", logs, weight)[:, None]
    weighted = logs * precision
    information = np.einsum("ku,lu->kl", weighted, logs)
    inverse = np.linalg.inv(information + np.diag(POWER_PRECISION + 1e-9 * np.diag(information)))
    for _ in range(ROUNDS):
        ratio = values / np.exp(power[0] * logs[0] + power[1] * logs[1])
        score = np.einsum("ku,u->k", weighted, ratio) / (weight * ratio).sum()
        power = np.clip(power + inverse @ (score - POWER_PRECISION * (power - 0.5)), 0, 1)
    return tuple(map(Borrowed, factors, power.tolist()))


def _by_cell(part: FirstPart, frame: FactorTrees, layout: Layout) -> Floats:
    rate, area = (part.factors[at].value[frame.trees[at].leaves] for at in (RATE, AREA))
    if not part.borrowed:
        return rate[layout.cell_subclass] * area[frame.area_of_cell]
    of_subclass, of_district = (borrowed.value for borrowed in part.borrowed)
    return (rate * of_subclass)[layout.cell_subclass] * area * of_district[layout.cell_district]


def fit_strata(survey: Survey, levels: Levels, variable: int) -> Strata:
    """Fit one variable to the large units, and then to the small ones, which borrow from them."""
    of_small, of_large = frames_of(survey.layout)
    y = survey.sample.values[variable]
    y = np.maximum(y, 0) if survey.sign[variable] > 0 else y
    small, large = map(np.flatnonzero, levels.pool[variable])
    large_fit = _fit_stratum(survey, of_large, large, y[large], None)
    lender = None if levels.both_strata[variable] else large_fit
    return _fit_stratum(survey, of_small, small, y[small], lender), large_fit
