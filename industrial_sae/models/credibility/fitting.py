"""The rounds of one fit: cut the residuals, measure their scatter, and refit each factor.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

A variable with losses is the difference of two such models, one of its gains and one of its losses.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.factors import PartFit
from industrial_sae.models.credibility.members import (
    Members,
    Trees,
    Weights,
    mean_by,
    smoothed_weights,
)
from industrial_sae.models.credibility.smoothing import Graduated, graduated
from industrial_sae.models.credibility.trimming import TINY
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats
from industrial_sae.survey.sizes import MODEL_CLASSES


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
    lump: Floats  # [answer] the least cut: among zeros, any value is many times the mean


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
    comparable = now.error**2 / (now.freedom * by_division[members.division])
    by_class = graduated(members.size, weight, comparable, prior=1.0)
    dispersion = np.maximum(by_class.mean, odds)
    counts, sums, weights = by_part = np.zeros((3, len(by_division)))
    _add_by_division(members, weight, comparable, by_division, dispersion, by_part)
    sums *= counts.sum() / sums.sum()
    by_division = (sums + constants.NEIGHBOURS) / (counts + constants.NEIGHBOURS)
    by_division *= weights.sum() / (weights * by_division).sum()
    scatter = Scatter(dispersion, by_division, *np.empty((3, len(weight))))
    _set_cuts(members, weight, comparable, by_class, odds, constants.HUBER, scatter)
    return scatter


@kernel
def _add_by_division(
    members: Members,
    weight: Floats,
    comparable: Floats,
    by_division: Floats,
    dispersion: Floats,
    sums: Floats,
) -> None:
    """The weights of the answers other than zero, their relative squares, and all weights."""
    for unit in range(len(weight)):
        division, size = np.uint64(members.division[unit]), np.uint64(members.size[unit])
        # Zeros are left out here, or a division of zeros would look the most reliable.
        non_zero_weight = weight[unit] * (members.y[unit] != 0)
        sums[0, division] += non_zero_weight
        sums[1, division] += non_zero_weight * (
            comparable[unit] * by_division[division] / dispersion[size] + TINY
        )
        sums[2, division] += weight[unit]


@kernel
def _set_cuts(
    members: Members,
    weight: Floats,
    comparable: Floats,
    by_class: Graduated,
    odds: Floats,
    huber: float,
    scatter: Scatter,
) -> None:
    """Each answer is cut by its class's dispersion without it."""
    for unit in range(len(weight)):
        size, of_division = (
            np.uint64(members.size[unit]),
            scatter.by_division[np.uint64(members.division[unit])],
        )
        say = min(weight[unit] * by_class.response[size, size], 1 - 1 / (huber * huber))
        without = max((by_class.mean[size] - say * comparable[unit]) / (1 - say), odds[size])
        scatter.cv[unit] = np.sqrt(scatter.dispersion[size] * of_division)
        scatter.cut[unit] = huber * np.sqrt(without * of_division)
        scatter.lump[unit] = huber * odds[size]
