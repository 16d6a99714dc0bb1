"""The credibility model's parameters, and the error and 95% bounds that they give any sum.

The bulk of the error is normal. On each side that has a tail, two things are added: the one outlier
that such a sum holds with a chance of 2.5%, and what the tail may hold beyond the sample's sight.

Rows may cut across cells, by groupings that the model does not know. Each group's weighted
residuals then give it an effect, shrunk as in the Fay-Herriot model. That moves the reference, and
so shows in the error of any estimate that leaves it out.
"""

from typing import NamedTuple

import numpy as np

from industrial_sae.support.arrays import divide
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.hierarchies import NodeErrors, factor_variance, trees_of
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import NORMAL_95
from industrial_sae.survey.predictor import Forecast, Residuals, Spread, prasad_rao_mse
from industrial_sae.survey.sums import Slots, Sums


class ParetoTail(NamedTuple):
    """The standardised residuals on the side of one part.

    A ``share`` of them pass a threshold, by ``scale (U^-tail_index - 1)`` for a uniform U.
    """

    share: float
    scale: float
    tail_index: float
    unseen: float  # how much more they may add on average, if the index is higher than it looks


class PartModel(NamedTuple):
    """The factors of a variable's gains (sign 1) or of its losses (sign -1)."""

    sign: int
    size: Floats  # [class]
    rate: Floats  # [S] with what is borrowed
    area: Floats  # [leaf] likewise
    rate_errors: NodeErrors
    area_errors: NodeErrors
    precision: float  # relative, of the overall mean
    tail: ParetoTail


class StratumModel(NamedTuple):
    """One variable's model of one stratum."""

    stratum: int
    parts: list[PartModel]
    dispersion: Floats  # [class]
    by_division: Floats  # a factor on that
    level: Floats  # [division] added to each prediction, as a share of its gains and losses
    level_variance: float
    opposed: float  # from 0 to 1: how far an area with more gains has fewer losses
    widening: float  # df / (df - 2), for variances that few answers gave
    estimated: float  # the further widening of the parameters' variances
    extrapolation: Floats  # [selection] standard deviations by which such units may differ as one
    residuals: Residuals
    weighted_scale: Floats  # [member] its scale, times the units that it stands for
    prior: float  # of the variance between the groups of other groupings


class Doubted(NamedTuple):
    """The units with a covariate that was doubted as too high, but may well be right."""

    row: Integers  # of the directory, in order
    more: Floats  # what its prediction would then gain


NONE_DOUBTED = Doubted(np.zeros(0, np.int64), np.zeros(0))


CHANCE = 0.025  # of lying beyond one end of a 95% interval


class Loads(NamedTuple):
    """What the unobserved units of one stratum add up to, in each of some slots."""

    slot: Integers
    amounts: Floats  # [part, slot] fitted, before the level and the sign of losses; they sum to M
    deviation: Floats  # S, the sum of the units' standard deviations
    variance: Floats  # Q, and of their variances
    extrapolated: Floats  # EXTRAPOLATION times U: of all those that had no chance, as one


class Uncertainty(NamedTuple):
    """Each row's prediction and the parts of its error. Independent strata add, field by field."""

    expected: Floats
    terms: Floats  # [term, row] of the bulk
    jump: Floats  # [side, row] squared; below, then above
    unseen: Floats  # [side, row]

    @classmethod
    def none(cls, rows: int) -> "Uncertainty":
        """Return the uncertainty of rows that have nothing to predict."""
        return cls(np.zeros(rows), np.zeros((4, rows)), np.zeros((2, rows)), np.zeros((2, rows)))

    def forecast(self, spread: Spread) -> Forecast:
        """Draw the 95% bounds, and return the finished forecast.

        The stated error also holds what the tails may hide, as if that were a normal margin.
        """
        bounds = np.sqrt(NORMAL_95**2 * prasad_rao_mse(self.terms) + self.jump) + self.unseen
        bounds[0] *= -1
        terms = self.terms.copy()
        terms[3] += (self.unseen.max(axis=0) / NORMAL_95) ** 2
        return Forecast(self.expected, terms, bounds, spread)


def add_uncertainty(
    whole: Uncertainty, layout: Layout, model: StratumModel, loads: Loads, slots: Slots
) -> None:
    """Add one stratum's share to every row."""
    sums, cell = slots.sums.of(loads.slot), slots.cell[loads.slot]
    rows: Integers | slice = slice(None)
    if sums.row.size < sums.rows:  # a few non-respondents reach few rows
        rows, position = np.unique(sums.row, return_inverse=True)
        sums = Sums(position.reshape(sums.row.shape), len(rows))
    signs = np.array([[part.sign] for part in model.parts])
    level = model.level[layout.division][layout.cell_subclass[cell]]
    amounts = loads.amounts * (1 + signs * level)
    predicted = sums.add_up(amounts)
    deviation, variance = sums.add_up(np.stack([loads.deviation, loads.variance]))
    whole.expected[rows] += (signs * predicted).sum(axis=0)

    trees = layout.derived(trees_of)[model.stratum]
    # Each hierarchy counts the error of the overall mean, which the level's variance replaces.
    overall = predicted**2 / [[part.precision] for part in model.parts]
    terms = np.zeros((4, sums.rows))
    for term, tree, leaf, errors in (
        (0, trees.areas, trees.area_of_cell[cell], [part.area_errors for part in model.parts]),
        (1, trees.rates, layout.cell_subclass[cell], [part.rate_errors for part in model.parts]),
    ):
        beyond = factor_variance(tree, leaf, errors, amounts, sums) - overall
        # Where more gains go with fewer losses, their errors add.
        beyond, opposed = np.maximum(beyond, 0), model.opposed if term == 0 else 1
        terms[term] = opposed * np.sqrt(beyond).sum(axis=0) ** 2 + (1 - opposed) * beyond.sum(
            axis=0
        )
    terms[1] += model.level_variance * sums.add_up(loads.amounts.sum(axis=0)) ** 2
    terms[2] = (model.estimated - 1) / 2 * (terms[0] + terms[1])
    terms[3] = variance
    terms *= model.widening
    if loads.extrapolated.any():
        terms[1] += sums.add_up(loads.extrapolated) ** 2
    whole.terms[:, rows] += terms

    # The row counts as so many units of one size.
    typical = divide(variance, deviation)
    units = divide(deviation, typical)
    for part in model.parts:
        tail, side = part.tail, int(part.sign > 0)
        largest = tail.scale * (np.maximum(units * (tail.share / CHANCE), 1) ** tail.tail_index - 1)
        whole.jump[side, rows] += (typical * largest) ** 2
        whole.unseen[side, rows] += tail.unseen * deviation


def with_groupings(whole: Uncertainty, model: StratumModel, loads: Loads, slots: Slots) -> Loads:
    """Add each grouping's effects and their variance to ``whole``.

    Return the loads, whose units scatter more where their group is higher.
    """
    members, standardised, weight = model.residuals
    residual, scale = standardised * weight, model.weighted_scale
    sums, amount = slots.sums.of(loads.slot), loads.amounts.sum(axis=0)
    moved = np.zeros(len(amount))
    for grouping in slots.groupings:
        group, count = grouping.of_slot[slots.of_sampled[members]], grouping.of_slot.max() + 1
        size, total = (np.bincount(group, terms, count) for terms in (scale, residual))
        mean = divide(total, size)
        sandwich = np.bincount(group, (residual - mean[group] * scale) ** 2, count)
        precision = divide(size**2, np.maximum(sandwich, np.bincount(group, weight**2, count)))
        effect, variance = _shrunk(mean, precision, model.prior)
        if grouping.kind == "size":  # the model has taken these means, so it has their error
            variance = np.where(precision > 0, divide(np.ones(count), precision), variance)
            variance = np.minimum(variance, model.dispersion.max())
        residual = residual - effect[group] * scale

        of_slot = grouping.of_slot[loads.slot]
        moved += effect[of_slot]
        # The overall level has its own term.
        share = divide(np.bincount(of_slot, amount, count), amount.sum())
        apart = np.maximum((1 - 2 * share) * variance + (share**2 * variance).sum(), 0)
        whole.terms[0] += model.estimated * sums.add_up(amount * np.sqrt(apart)[of_slot]) ** 2
    if len(model.parts) == 1:
        sign = model.parts[0].sign
        moved = sign * np.maximum(sign * moved, -1)
    whole.expected[:] += sums.add_up(moved * amount)
    times = np.maximum(1 + np.abs(moved) if len(model.parts) > 1 else 1 + sign * moved, 1)
    return loads._replace(deviation=times * loads.deviation, variance=times**2 * loads.variance)


def _shrunk(mean: Floats, precision: Floats, prior: float) -> tuple[Floats, Floats]:
    """Return each group's effect and its variance. The variance between groups is a fixed point."""
    tau2 = prior + float(np.mean(mean**2))
    for _ in range(50):
        credibility = tau2 * precision / (1 + tau2 * precision)
        squares = ((credibility * mean) ** 2).sum()
        tau2 = (prior + squares) / (1 + credibility.sum())
    return credibility * mean, tau2 * (1 - credibility)
