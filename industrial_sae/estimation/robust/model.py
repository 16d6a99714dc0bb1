"""The robust model of one variable in one stratum, across all activities.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

The largest residuals are cut back before each round of fitting, and what such outliers add on
average is put back evenly. A variable with losses is the difference of two such models. Small
units start from the large ones' rates and district factors, as far as those serve them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.pooled.credibility import Hierarchy, Shrunk, hierarchy, shrink
from industrial_sae.estimation.pooled.factors import (
    AREA,
    FACTORS,
    LEAST_SQUARE,
    RATE,
    SIZE,
    mean_squares,
    normalised,
)
from industrial_sae.estimation.robust.tail import Tail, fit_tail
from industrial_sae.estimation.survey import Layout, Survey
from industrial_sae.support.types import Floats, Integers

ROUNDS = 3
MOST_LEVERAGE = 0.9
START_CAP = 0.98  # the quantile at which values are capped for a first mean
WEIGHT_CAP = 0.95  # and that of the fitted values, so that no giant decides the level or the tail
FURTHEST = 20.0  # a borrowed factor, or its inverse
POWER_PRECISION = 4.0  # before any data, the power of a borrowed factor is 0.5, give or take 0.5


class Frame(NamedTuple):
    """What a stratum's factors range over."""

    trees: list[Hierarchy]  # [factor]
    area_of_cell: Integers  # [C] its leaf
    division: Integers  # [S]


class Borrowed(NamedTuple):
    factors: Floats  # of the large units, over their mean
    power: float

    @property
    def value(self) -> Floats:
        return np.asarray(self.factors**self.power)


@dataclass
class Part:
    """The model of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    of_unit: Floats  # [factor, unit]
    freedom: Floats  # [unit] 1 - leverage
    precision: Floats  # [unit]
    ratio: Floats  # [unit] its value, cut back, over the fitted one
    factors: list[Shrunk]
    borrowed: tuple[Borrowed, ...] = ()  # by subclass, and by district


@dataclass(frozen=True)
class StratumFit:
    frame: Frame
    members: Integers  # [unit] position in the sample
    scale: Floats  # [unit] its fitted gains and losses together
    limited: Floats  # [unit] the value that the fit went by
    parts: list[Part]
    by_cell: Floats  # [part, C] rate times area factor, with what is borrowed
    size: Floats  # [part, class]
    allowance: Floats  # [part, class] for the outliers, and so that the residuals sum to zero
    dispersion: Floats  # [class]
    division_dispersion: Floats  # [division] over that
    tails: dict[int, Tail]  # by sign
    level_variance: float  # relative, of the overall level
    widening: float  # of variances that few units gave

    def outliers(self, values: Floats, least: float) -> tuple[Integers, Floats]:
        """The sampled units that were cut back and are so many times their expected size."""
        own = values[self.members]
        found = (own != self.limited) & (np.abs(own) >= least * self.scale)
        return self.members[found], np.abs(own[found]) / self.scale[found]


def fit_stratum(
    survey: Survey, frame: Frame, members: Integers, y: Floats, large: StratumFit | None
) -> StratumFit | None:
    """None if every value is zero."""
    sample, layout = survey.sample, survey.layout
    cell, x, size = sample.cell[members], sample.x[members], sample.size[members].astype(np.int64)
    leaves = [size, layout.cell_subclass[cell], frame.area_of_cell[cell]]
    division, divisions = frame.division[leaves[RATE]], hierarchy(frame.division.max() + 1)
    parts = [_start(frame, leaves, sign, y / x) for sign in (1, -1) if (sign * y > 0).any()]
    if not parts:
        return None
    lenders = {part.sign: part for part in large.parts} if large else {}
    offsets, cv = np.ones((len(parts), len(y))), np.ones(len(y))

    for done in range(ROUNDS + 1):
        amounts = x * offsets * [part.of_unit.prod(axis=0) for part in parts]
        fitted, scale = (
            sum(p.sign * a for p, a in zip(parts, amounts, strict=True)),
            amounts.sum(axis=0),
        )
        freedom = (amounts * [part.freedom for part in parts]).sum(axis=0) / scale
        weight = np.minimum(scale, np.quantile(scale, WEIGHT_CAP))
        deviation = scale * cv * np.sqrt(freedom)
        residual, tails = (y - fitted) / deviation, {}
        for sign in (part.sign for part in parts):
            nonzero = int((sign * y > 0).sum())
            if tail := fit_tail(sign * residual, weight * cv, nonzero, float(np.median(cv))):
                tails[sign] = tail
        below, above = (tails[sign].threshold if sign in tails else np.inf for sign in (-1, 1))
        cut = np.clip(residual, -below, above)
        limited = np.where(cut == residual, y, fitted + cut * deviation)

        squares = np.maximum(((limited - fitted) / scale) ** 2 / freedom, LEAST_SQUARE)
        dispersion = mean_squares(frame.trees[SIZE], size, squares)
        by_division = mean_squares(divisions, division, squares / dispersion[size])
        cv = np.sqrt(dispersion[size] * by_division[division])
        if done == ROUNDS:
            break
        for part, amount, offset in zip(parts, amounts, offsets, strict=True):
            part.ratio = np.maximum(part.sign * limited, 0) / amount
            part.precision = amount / scale / dispersion[size]
            if large and not done and part.sign in lenders:
                places = leaves[RATE], layout.cell_district[cell]
                part.borrowed = _borrow(part, large.frame, lenders[part.sign], places)
                offset[:] = part.borrowed[0].value[places[0]] * part.borrowed[1].value[places[1]]
                part.of_unit[RATE] /= offset
            # A class without losses must not lose its say as its fitted losses go to zero.
            exposure = amount / scale * part.of_unit[SIZE].mean() / part.of_unit[SIZE]
            of_size = (
                np.minimum(exposure, 1) / dispersion[size] if len(parts) > 1 else part.precision
            )
            _backfit(part, frame, leaves, of_size)

    by_cell, sizes = zip(*(_finished(part, frame, layout) for part in parts), strict=True)
    balance = np.average((limited - fitted) / scale, weights=weight)
    added = balance + sum(s * tail.excess() for s, tail in tails.items()) * np.sqrt(dispersion)
    allowance = np.maximum([1 + part.sign * added for part in parts], 0)
    level, degrees = ((weight * cv) ** 2).sum() / weight.sum() ** 2, max(freedom.sum(), 3.0)
    return StratumFit(
        frame=frame,
        members=members,
        scale=scale,
        limited=limited,
        parts=parts,
        by_cell=np.array(by_cell),
        size=np.array(sizes),
        allowance=allowance,
        dispersion=dispersion,
        division_dispersion=by_division,
        tails=tails,
        level_variance=level,
        widening=degrees / (degrees - 2),  # the variance of Student's t
    )


def _start(frame: Frame, leaves: list[Integers], sign: int, per_x: Floats) -> Part:
    """From cube roots, in which a whole subclass of high values shows and a single one hardly."""
    values = np.maximum(sign * per_x, 0)
    roots, of_unit = np.cbrt(values), np.ones((len(FACTORS), len(values)))
    for which in (SIZE, RATE):
        tree, precision = (
            frame.trees[which],
            roots.mean() ** 2 / (roots.var() + (1e-3 * roots.mean()) ** 2),
        )
        found = shrink(tree, leaves[which], roots, np.full(len(roots), precision)).value
        relative = found[tree.leaves][leaves[which]] / found[0]
        of_unit[which], roots = relative**3, roots / relative
    rest = values / of_unit.prod(axis=0)
    of_unit[RATE] *= np.minimum(rest, np.quantile(rest[rest > 0], START_CAP)).mean()
    ones = np.ones(len(values))
    return Part(sign, of_unit, ones, ones, ones, [])


def _backfit(part: Part, frame: Frame, leaves: list[Integers], of_size: Floats) -> None:
    """Each factor in turn, on the values divided by the other two."""
    part.factors, part.freedom = [], np.ones(len(part.ratio))
    precisions = of_size, part.precision, part.precision
    for tree, leaf, own, precision in zip(
        frame.trees, leaves, part.of_unit, precisions, strict=True
    ):
        node, values = tree.leaves.start + leaf, part.ratio * own
        factor = shrink(tree, leaf, values, precision)
        own[:] = factor.value[node]
        part.ratio = values / own
        part.freedom *= 1 - np.minimum(precision * factor.whole_variance[node], MOST_LEVERAGE)
        part.factors.append(factor)


def _borrow(
    part: Part, frame: Frame, lender: Part, places: tuple[Integers, Integers]
) -> tuple[Borrowed, ...]:
    """The large units' rates and district factors, each with the power that fits the small ones."""
    found = [(lender.factors[which].value, frame.trees[which].leaves) for which in (RATE, AREA)]
    factors = [np.clip(value[own] / value[0], 1 / FURTHEST, FURTHEST) for value, own in found]
    logs = np.log([factor[place] for factor, place in zip(factors, places, strict=True)])
    logs -= np.average(logs, axis=1, weights=part.precision)[:, None]
    values, power = part.ratio * part.of_unit[RATE], np.full(2, 0.5)
    # Small units scatter about their activities' rates too, so that is the variance that counts.
    precision = part.precision / max(
        np.average((values / values.mean() - 1) ** 2 * part.precision), 1
    )
    information = np.einsum("ku,u,lu->kl", logs, precision, logs)
    information += np.diag(POWER_PRECISION + 1e-9 * np.diag(information))
    for _ in range(ROUNDS):
        ratio = values / np.exp(np.einsum("k,ku->u", power, logs))
        score = np.einsum(
            "ku,u->k", logs, precision * (ratio / np.average(ratio, weights=precision) - 1)
        )
        power = np.clip(
            power + np.linalg.solve(information, score - POWER_PRECISION * (power - 0.5)), 0, 1
        )
    return tuple(map(Borrowed, factors, power.tolist()))


def _finished(part: Part, frame: Frame, layout: Layout) -> tuple[Floats, Floats]:
    """The part's factor of each cell, and of each size class."""
    part.factors = normalised(part.factors)
    size, rate, area = (
        f.value[tree.leaves] for f, tree in zip(part.factors, frame.trees, strict=True)
    )
    by_cell = rate[layout.cell_subclass] * area[frame.area_of_cell]
    for borrowed, place in zip(
        part.borrowed, (layout.cell_subclass, layout.cell_district), strict=False
    ):
        by_cell *= borrowed.value[place]
    return by_cell, size
