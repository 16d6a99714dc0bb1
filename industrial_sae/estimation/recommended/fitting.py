"""The rounds of one fit: cut the residuals, measure their scatter, and refit each factor.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

A variable with losses is the difference of two such models, one of its gains and one of its losses.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.sizes import MODEL_CLASSES
from industrial_sae.estimation.recommended import constants
from industrial_sae.estimation.recommended.graduation import graduated
from industrial_sae.estimation.recommended.members import Members, Trees
from industrial_sae.estimation.recommended.part import PartFit
from industrial_sae.estimation.recommended.trimming import TINY
from industrial_sae.estimation.recommended.weights import Weights, mean_by, smoothed_weights
from industrial_sae.support.types import Floats


class Round(NamedTuple):
    """Where each answer stands against the current fit."""

    fitted: Floats
    scale: Floats  # the fitted gains and losses together
    freedom: Floats  # 1 less its leverage
    error: Floats  # the residual over the scale, cut back


class Scatter(NamedTuple):
    """How far answers lie from their fitted values."""

    dispersion: Floats  # [class] the variance of e
    by_division: Floats  # [division] a factor on that
    cv: Floats  # [answer] the root of their product
    cut: Floats  # [answer] where its residual is cut
    lump: (
        Floats  # [answer] and the least cut: among zeros, an ordinary value is many times the mean
    )


class StratumFit(NamedTuple):
    """One variable's fit in one stratum, when the rounds have stopped."""

    members: Members
    parts: list[PartFit]
    weights: Weights
    last: Round
    scatter: Scatter
    has_converged: bool


def fit_stratum(
    trees: Trees, divisions: int, members: Members, lender: StratumFit | None
) -> StratumFit | None:
    """None if every value is zero. ``lender`` is the large units' fit, for the small ones."""
    y, size, division = members.y, members.size, members.division
    lent = {part.sign: part for part in lender.parts} if lender else {}
    parts = [
        PartFit(sign, trees, members, lent.get(sign)) for sign in (1, -1) if (sign * y > 0).any()
    ]
    if not parts:
        return None
    ones = np.ones(len(y))
    scatter = Scatter(
        np.ones(MODEL_CLASSES), np.ones(divisions), ones, constants.HUBER * ones, 0 * ones
    )
    now = _residuals(parts, y, scatter)
    weights = smoothed_weights(members, now.error)
    weight, is_filled = weights.effective, y != 0
    odds = np.maximum(1 / np.maximum(graduated(size, weight, is_filled).mean, TINY) - 1, TINY)

    for _ in range(constants.MOST_ROUNDS):
        before, deviation = now, now.scale * scatter.cv
        scatter = _scatter(members, weight, now, scatter.by_division, odds)
        limited = (now.fitted + now.scale * now.error) * is_filled
        class_weight, variance = weight / scatter.by_division[division], scatter.cv**2
        if len(parts) == 1:
            parts[0].refit(limited, weight, class_weight, weight / variance)
        else:  # an answer says most about the part that makes up most of it
            for part in parts:
                share = part.fitted / now.scale
                precision = weight * share / np.maximum(variance, 1 - share)
                part.refit(limited, weight, class_weight * share / mean_by(size, share), precision)
        now = _residuals(parts, y, scatter)
        change = np.abs(now.fitted - before.fitted) + np.abs(now.scale * scatter.cv - deviation)
        if change.sum() < constants.TOLERANCE * now.scale.sum():
            return StratumFit(members, parts, weights, now, scatter, True)
    return StratumFit(members, parts, weights, now, scatter, False)


def _residuals(parts: list[PartFit], y: Floats, scatter: Scatter) -> Round:
    """Cut on the side of each part: a variable that has no losses has no outliers below."""
    first, *others = parts
    fitted, scale, freedom = first.sign * first.fitted, first.fitted, first.freedom
    for part in others:
        freedom = (scale * freedom + part.fitted * part.freedom) / (scale + part.fitted)
        fitted, scale = fitted + part.sign * part.fitted, scale + part.fitted
    freedom = np.maximum(freedom, constants.HUBER**-2)
    # The cut is measured from the fit without the unit, so an answer cannot raise its own cut.
    reach = np.maximum(scatter.cut * freedom / (1 + (1 - freedom) * scatter.cut), scatter.lump)
    error = (y - fitted) / scale
    for part in parts:
        error = np.minimum(error, reach) if part.sign > 0 else np.maximum(error, -reach)
    return Round(fitted, scale, freedom, error)


def _scatter(
    members: Members, weight: Floats, now: Round, by_division: Floats, odds: Floats
) -> Scatter:
    """``odds[class]`` are those of a zero, which is the dispersion that the zeros alone bring."""
    size, division = members.size, members.division
    squares = now.error**2 / now.freedom
    comparable = squares / by_division[division]
    by_class = graduated(size, weight, comparable, prior=1.0)
    dispersion = np.maximum(by_class.mean, odds)
    of_class = dispersion[size]

    # Zeros are left out here, or a division of zeros would look the most reliable.
    of_values = weight * (members.y != 0)
    counts = np.bincount(division, of_values, len(by_division))
    sums = np.bincount(division, of_values * (squares / of_class + TINY), len(by_division))
    sums *= counts.sum() / sums.sum()
    by_division = (sums + constants.NEIGHBOURS) / (counts + constants.NEIGHBOURS)
    by_division *= weight.sum() / (weight * by_division[division]).sum()
    of_division = by_division[division]

    # Each answer is cut by its class's dispersion without it.
    say = np.minimum(weight * by_class.leverage[size], 1 - constants.HUBER**-2)
    without = np.maximum((by_class.mean[size] - say * comparable) / (1 - say), odds[size])
    cut = constants.HUBER * np.sqrt(without * of_division)
    return Scatter(
        dispersion, by_division, np.sqrt(of_class * of_division), cut, constants.HUBER * odds[size]
    )
