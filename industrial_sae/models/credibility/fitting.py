"""The rounds of one fit: cut the residuals, measure their scatter, and refit each factor.

    y = x size(class) rate(subclass) area(cell) (1 + e),    var(e) = dispersion(class, division)

A variable with losses is the difference of two such models, one of its gains and one of its losses.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.models.credibility import constants
from industrial_sae.models.credibility.factors import ByAnswer, PartFit, Tuning, refit_part
from industrial_sae.models.credibility.members import Members, Weights, smoothed_weights
from industrial_sae.models.credibility.smoothing import Graduated, graduate, graduated
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats
from industrial_sae.survey.hierarchies import Trees
from industrial_sae.survey.names import TINY
from industrial_sae.survey.sizes import MODEL_CLASSES

Parts = tuple[PartFit, PartFit]  # the gains and the losses; or the only part, twice


class Weighted(NamedTuple):
    """The answers behind a fit, with what stays the same through its rounds."""

    members: Members
    weight: Floats
    odds: Floats  # [class] of a zero, which is the dispersion that the zeros alone bring


class Round(NamedTuple):
    """Each answer's fitted value and residual in the current round."""

    fitted: Floats
    scale: Floats  # the fitted gains and losses together
    freedom: Floats  # 1 less its leverage
    error: Floats  # the residual over the scale, cut back
    limited: Floats  # the answer, with its residual cut back
    deviation: Floats  # its standard deviation about the fit


class Scatter(NamedTuple):
    """How far answers lie from their fitted values."""

    dispersion: Floats  # [class] the variance of e
    by_division: Floats  # [division] a factor on that
    cv: Floats  # [answer] the root of their product
    cutoff: Floats  # [answer] where its residual is cut
    min_cutoff: Floats  # [answer] the least cut: among zeros, any value is many times the mean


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
    """Fit one stratum in rounds until nothing moves, or return None if every value is zero.

    ``lender`` is the large units' fit, for the small ones to borrow from.
    """
    y, lent = members.y, {part.sign: part for part in lender.parts} if lender else {}
    signs = [sign for sign in (1, -1) if (sign * y > 0).any()]
    if not (parts := [PartFit.start(sign, trees, members, lent.get(sign)) for sign in signs]):
        return None
    tuning = Tuning(constants.HUBER, constants.NEIGHBOURS, constants.SIBLINGS)
    starts = np.outer([1, constants.HUBER, 0], np.ones(len(y)))
    scatter = Scatter(np.ones(MODEL_CLASSES), np.ones(divisions), *starts)
    now = Round(*np.zeros((len(Round._fields), len(y))))
    both = parts[0], parts[-1]
    _cut_residuals(both, y, scatter, tuning, now)
    weights = smoothed_weights(members, now.error)
    share_filled = graduated(members.size, weights.effective, y != 0).mean
    odds = np.maximum(1 / np.maximum(share_filled, TINY) - 1, TINY)
    sample = Weighted(members, weights.effective * members.part, odds)
    limits = constants.MOST_ROUNDS, constants.TOLERANCE
    has_converged = _rounds(both, sample, scatter, Graduated.empty(), tuning, limits, now)
    return StratumFit(members, parts, weights, now, scatter, has_converged)


@kernel
def _rounds(
    parts: Parts,
    sample: Weighted,
    scatter: Scatter,
    by_class: Graduated,
    tuning: Tuning,
    limits: tuple[int, float],
    now: Round,
) -> bool:
    """Go through the rounds, and say whether they came to rest."""
    most_rounds, tolerance = limits
    for _ in range(most_rounds):
        _measure_scatter(sample, now, tuning, by_class, scatter)
        for at in range(1 + (parts[0].sign != parts[1].sign)):
            _set_weights(sample, now, scatter, parts[at].answers)
            refit_part(parts[at], sample.members, sample.weight, now.limited, tuning)
        if _cut_residuals(parts, sample.members.y, scatter, tuning, now) < tolerance:
            return True
    return False


@kernel
def _cut_residuals(parts: Parts, y: Floats, scatter: Scatter, tuning: Tuning, now: Round) -> float:
    """Set each answer against the fit, and return the fit's relative move since the last time.

    Residuals are cut on the side of each part: a variable without losses has no outliers below.
    """
    first, last = parts[0].answers, parts[1].answers
    sign, has_both = parts[0].sign, parts[0].sign != parts[1].sign
    least_freedom, moved, whole = 1 / (tuning.huber * tuning.huber), 0.0, 0.0
    for unit in range(len(y)):
        scale, freedom = first.fitted[unit], first.freedom[unit]
        fitted = sign * scale
        if has_both:
            losses = last.fitted[unit]
            freedom = (scale * freedom + losses * last.freedom[unit]) / (scale + losses)
            fitted, scale = fitted - losses, scale + losses
        freedom, cutoff = max(freedom, least_freedom), scatter.cutoff[unit]
        # The cut is measured from the fit without the unit, so an answer cannot raise its own cut.
        reach = max(cutoff * freedom / (1 + (1 - freedom) * cutoff), scatter.min_cutoff[unit])
        error = (y[unit] - fitted) / scale
        error = min(error, reach) if sign > 0 else error
        error = max(error, -reach) if sign < 0 or has_both else error
        deviation = scale * scatter.cv[unit]
        moved += abs(fitted - now.fitted[unit]) + abs(deviation - now.deviation[unit])
        whole += scale
        now.fitted[unit], now.scale[unit], now.freedom[unit] = fitted, scale, freedom
        now.error[unit], now.deviation[unit] = error, deviation
        now.limited[unit] = (fitted + scale * error) * (y[unit] != 0)
    return moved / whole


@kernel
def _measure_scatter(
    sample: Weighted, now: Round, tuning: Tuning, by_class: Graduated, scatter: Scatter
) -> None:
    """Refit the dispersions by class and by division, and set each answer's cut by them."""
    members, weight, odds = sample
    dispersion, by_division, huber = scatter.dispersion, scatter.by_division, tuning.huber
    units, divisions = range(len(weight)), range(len(by_division))
    comparable = np.empty(len(weight))
    for unit in units:
        of_division = by_division[np.uint64(members.division[unit])] * members.concentration[unit]
        comparable[unit] = now.error[unit] * now.error[unit] / (now.freedom[unit] * of_division)
    graduate(members.size, weight, comparable, 1.0, tuning.neighbours, by_class)
    for at in range(len(odds)):
        dispersion[at] = max(by_class.mean[at], odds[at])

    # Zeros are left out here, or a division of zeros would look the most reliable.
    sums = np.zeros((len(by_division), 3))  # weights of the others, their squares, and all weights
    all_filled = all_squares = all_weight = weighted_factors = 0.0
    for unit in units:
        division, size = np.uint64(members.division[unit]), np.uint64(members.size[unit])
        filled = weight[unit] * (members.y[unit] != 0)
        sums[division, 0] += filled
        sums[division, 1] += filled * (
            comparable[unit] * by_division[division] / dispersion[size] + TINY
        )
        sums[division, 2] += weight[unit]
    for at in divisions:
        all_filled, all_squares = all_filled + sums[at, 0], all_squares + sums[at, 1]
    for at in divisions:
        squares = sums[at, 1] * (all_filled / all_squares)
        by_division[at] = (squares + tuning.neighbours) / (sums[at, 0] + tuning.neighbours)
        all_weight += sums[at, 2]
        weighted_factors += sums[at, 2] * by_division[at]
    for at in divisions:
        by_division[at] *= all_weight / weighted_factors

    # Each answer is cut by its class's dispersion without it.
    for unit in units:
        size = np.uint64(members.size[unit])
        of_division = by_division[np.uint64(members.division[unit])]
        leverage = min(weight[unit] * by_class.response[size, size], 1 - 1 / (huber * huber))
        without = (by_class.mean[size] - leverage * comparable[unit]) / (1 - leverage)
        scatter.cv[unit] = np.sqrt(dispersion[size] * of_division)
        scatter.cutoff[unit] = huber * np.sqrt(max(without, odds[size]) * of_division)
        scatter.min_cutoff[unit] = huber * odds[size]


@kernel
def _set_weights(sample: Weighted, now: Round, scatter: Scatter, part: ByAnswer) -> None:
    """Weigh each answer for one part. It says most about the part that makes up most of it."""
    members, weight, _ = sample
    shares = np.zeros((MODEL_CLASSES, 2))  # their sum in each class, and their number
    for unit in range(len(weight)):
        shares[np.uint64(members.size[unit]), 0] += part.fitted[unit] / now.scale[unit]
        shares[np.uint64(members.size[unit]), 1] += 1
    for unit in range(len(weight)):
        size, share = np.uint64(members.size[unit]), part.fitted[unit] / now.scale[unit]
        of_division, cv = scatter.by_division[np.uint64(members.division[unit])], scatter.cv[unit]
        part.precision[unit] = weight[unit] * share / max(cv * cv, 1 - share)
        part.class_weight[unit] = (
            weight[unit] * share * shares[size, 1] / (of_division * shares[size, 0])
        )
