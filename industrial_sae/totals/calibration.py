"""Calibration, or benchmarking: each sector and province is moved to its control K.

The rule "ratio" shares the gap among the districts by their totals t, and then among each
district's cells. "unobserved" does the same by the predicted parts of t.

    total_d = t_d + (K - sum t) |t_d| / sum |t|

The rules "given" and "relative" move only predictions, as far as the variable's sign allows, and
only where there is a control. "given" shares the gap by the predictions. "relative" gives a sector
of size C, in a district of size D that has n sectors, a share in proportion to

    1 / (n / D^2 + 1 / C^2)

which adds least to the squared relative errors of the districts and of their sectors.
See "Calibration" in docs/methods/published.md.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.survey_estimator import SurveyEstimate
from industrial_sae.support.arrays import divide, renumber, share_gap, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey
from industrial_sae.survey.layout import PROVINCE, Layout
from industrial_sae.survey.names import NORMAL_95, SPARING_RULES


class Columns(NamedTuple):
    """A column is a sector in a province that has units, and it may have a control.

    A *pair* is a sector in a district.
    """

    sector: Integers
    province: Integers
    of_cell: Integers  # [C]
    of_pair: Integers
    pair_of_cell: Integers  # [C]
    pair_district: Integers

    def add_up(self, by_cell: Floats | Flags) -> Floats:
        """Sum each column's cells, along the last axis."""
        return sum_by(self.of_cell, by_cell, len(self.sector))

    def by_pair(self, by_cell: Floats) -> Floats:
        """Sum each pair's cells, along the last axis."""
        return sum_by(self.pair_of_cell, by_cell, len(self.of_pair))


def columns_of(layout: Layout, calibrate_by: str) -> Columns:
    """Lay out the controls of this grouping's sectors."""
    grouping = layout.groupings[calibrate_by]
    sectors, districts, provinces = map(len, (grouping.labels, layout.districts, layout.provinces))
    cell_sector = grouping.of_subclass[layout.cell_subclass]
    pairs, pair_of_cell = renumber(
        cell_sector * districts + layout.cell_district, sectors * districts
    )
    pair_sector, district = np.divmod(pairs, districts)
    keys, of_pair = renumber(
        pair_sector * provinces + layout.district_province[district], sectors * provinces
    )
    sector, province = np.divmod(keys, provinces)
    return Columns(sector, province, of_pair[pair_of_cell], of_pair, pair_of_cell, district)


def rows_of(survey: Survey, columns: Columns) -> Integers:
    """Return each column's row among the survey's totals."""
    domains, row = survey.layout.domains, np.empty(len(columns.sector), np.int64)
    level = list(domains.activity_levels).index(survey.calibrate_by)
    row[columns.of_cell] = domains.row_of_cell[level, PROVINCE]
    return row


class ModelErrors(NamedTuple):
    """The reference's mean squared errors, by which an exact control's gap is shared."""

    of_cell: Floats  # [V, C]
    of_column: Floats  # [V, column]


class Controls(NamedTuple):
    """The controls that the run supplies, and the errors that share out an exact control's gap."""

    supplied: Floats  # [V, column] the run's own; NaN where it has none
    errors: ModelErrors | None = None  # where the given controls are exact


@dataclass(frozen=True)
class Calibration:
    """Each column's control, and the shifts of the cells that meet it."""

    columns: Columns
    controls: Controls
    reported: Floats  # [V, column]
    model_total: Floats  # [V, column]
    control: Floats  # [V, column]
    given: Flags  # [V, column]
    applies: Flags  # [V, column]
    on_observed: Floats  # [V, column] what a rule that spares observed values had to add to them
    shift: Floats  # [V, C]


@dataclass(frozen=True)
class Totals:
    """The totals of one estimator by variable and cell: observed, predicted and calibrated."""

    survey: Survey
    cells: CellSums
    predicted: Floats  # [V, C] both strata
    of_survey: SurveyEstimate  # the survey's own estimator, which gives the missing controls
    columns: Columns
    calibration: Calibration | None
    balancing: Floats  # [V, C] what identities add

    @property
    def shift(self) -> Floats:
        """The amount that calibration and identities add to each cell. [V, C]"""
        return self.balancing + (self.calibration.shift if self.calibration else 0)

    @property
    def by_cell(self) -> Floats:
        """The cells' final totals; ``row_estimates`` sums their parts. [V, C]"""
        return self.cells.kept + self.predicted + self.shift


def calibrate(totals: Totals, rule: str, controls: Controls | None = None) -> Totals:
    """Move the totals to their controls by this rule.

    Without ``controls``, the survey's own estimator supplies those that the rule always needs.
    """
    if rule == "none":
        return replace(totals, calibration=None)
    survey, cells, columns = totals.survey, totals.cells, totals.columns
    rule = "given" if survey.is_count else rule
    controls = controls or Controls(survey_controls(totals, rule))
    given = survey.controls[:, columns.sector, columns.province]
    control = np.where(np.isnan(given), controls.supplied, given)
    applies, model_total = ~np.isnan(control), columns.add_up(cells.kept + totals.predicted)
    control = np.where(applies, control, model_total)
    is_given = ~np.isnan(given)
    if rule in SPARING_RULES:
        share = partial(_by_relative_loss, totals, controls.errors, is_given)
        share = share if rule == "relative" else partial(by_predictions, totals)
        shift, on_observed = move_predictions(totals, control, applies, share)
    else:
        shift, on_observed = _scale(totals, control - model_total, rule == "unobserved")
    sums = columns.add_up(cells.kept), model_total, control
    calibration = Calibration(columns, controls, *sums, is_given, applies, on_observed, shift)
    return replace(totals, calibration=calibration)


def survey_controls(totals: Totals, rule: str) -> Floats:
    """Return the survey estimator's controls, or NaN under a rule that does without. [V, column]"""
    controls = totals.of_survey.controls[:, totals.columns.sector, totals.columns.province]
    return controls * np.nan if rule in SPARING_RULES else controls


def _scale(totals: Totals, gap: Floats, only_unobserved: bool) -> tuple[Floats, Floats]:
    """Share each gap among the districts, and then among each district's cells."""
    columns, x_to_predict = totals.columns, totals.cells.x.sum(axis=1)
    size, on_observed = totals.cells.kept + totals.predicted, np.zeros(gap.shape)
    x = np.broadcast_to(totals.survey.directory.staff, size.shape)
    if only_unobserved:
        predicts = columns.add_up(x_to_predict) > 0
        on_observed = gap * ~predicts
        size = np.where(predicts[:, columns.of_cell], totals.predicted, size)
        x = np.where(predicts[:, columns.of_cell], x_to_predict, x)
    by_pair = share_gap(gap, columns.of_pair, columns.by_pair(size), columns.by_pair(x))
    return share_gap(by_pair, columns.pair_of_cell, size, x), on_observed


def move_predictions(
    totals: Totals, control: Floats, applies: Flags, share: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return each cell's shift, and the part of each gap that the observed sums had to take.

    ``share`` turns the gaps that the predictions can take into their shifts.
    """
    columns, kept, predicted = totals.columns, totals.cells.kept, totals.predicted
    sign, reported = totals.survey.sign[:, None], columns.add_up(kept)
    gap = control - columns.add_up(kept + predicted)
    predicts = columns.add_up(totals.cells.x.sum(axis=1)) > 0
    # Predictions can fall to zero and no further; the rest has to come off the observed sums.
    has_no_room = applies & (sign != 0) & (sign * (control - reported) <= 0)
    on_predicted = np.where(has_no_room, -columns.add_up(predicted), gap) * predicts
    on_observed = np.where(has_no_room, control - reported, gap - on_predicted)
    exhausted = (predicts & has_no_room)[:, columns.of_cell]
    shift = np.where(exhausted, -predicted, share(on_predicted))  # exactly, not below by rounding
    x = np.broadcast_to(totals.survey.directory.staff, kept.shape)
    shift += share_gap(on_observed, columns.of_cell, kept, x)
    emptied = applies & (control == 0) & (sign != 0) & (columns.add_up(sign * kept < 0) == 0)
    return np.where(emptied[:, columns.of_cell], -(kept + predicted), shift), on_observed


def by_predictions(totals: Totals, gap: Floats) -> Floats:
    """Share each gap by the cells' predictions, as the rule "given" does."""
    # Gains and losses may cancel, and then say nothing of a cell's size: their sign is 0.
    size, of_cell = totals.survey.sign[:, None] * totals.predicted, totals.columns.of_cell
    if totals.survey.is_count:  # which rises by the chances of no, so that none passes 1
        size = np.where(gap[:, of_cell] > 0, totals.cells.units.sum(axis=1) - size, size)
    return share_gap(gap, of_cell, size, totals.cells.x.sum(axis=1))


def _by_relative_loss(
    totals: Totals, errors: ModelErrors | None, is_given: Flags, gap: Floats
) -> Floats:
    """Share each gap where it adds least to the relative errors.

    An exact control's gap is news, so it goes to what is uncertain, as far as the model's error
    explains it. What lies beyond is likely one firm's, and goes where that is likely and harmless.
    """
    columns, cells, shift = totals.columns, totals.cells, np.zeros(totals.predicted.shape)
    sign = totals.survey.sign[:, None]
    weight = relative_weights(columns, cells.kept, totals.predicted, cells.x.sum(axis=1), sign)
    if errors:
        margin = NORMAL_95 * np.sqrt(errors.of_column) * is_given
        explained = gap.clip(-margin, margin)
        shift, gap = within_floors(totals, explained, errors.of_cell, shift), gap - explained
        if_exact = columns.by_pair(weight)[:, columns.pair_of_cell] * errors.of_cell
        weight = np.where(is_given[:, columns.of_cell], if_exact, weight)
    return within_floors(totals, gap, weight, shift)


def relative_weights(
    columns: Columns, kept: Floats, predicted: Floats, x_to_predict: Floats, sign: Integers | int
) -> Floats:
    """Return each cell's weight under the rule "relative": its pair's, shared by the predictions.

    Sizes are sums of absolute values, so that gains and losses do not cancel. [..., C]
    """
    size, district = columns.by_pair(np.abs(kept) + np.abs(predicted)), columns.pair_district
    whole = sum_by(district, size, district.max() + 1)[..., district]
    weight = divide(size**2, 1 + np.bincount(district)[district] * divide(size, whole) ** 2)
    return share_gap(weight, columns.pair_of_cell, np.maximum(sign * predicted, 0), x_to_predict)


def within_floors(totals: Totals, gap: Floats, weight: Floats, earlier: Floats) -> Floats:
    """Add each gap to the ``earlier`` shifts by weight, taking no prediction across zero.

    What a cell cannot take goes to the others, by the same weights.
    """
    columns, sign, x = totals.columns, totals.survey.sign[:, None], totals.cells.x.sum(axis=1)
    floor = -sign * np.maximum(sign * totals.predicted, 0)
    is_free = x > 0
    while True:
        rest = gap - columns.add_up((floor - earlier) * ~is_free)
        shares = share_gap(rest, columns.of_cell, weight * is_free, x * is_free)
        shift = np.where(is_free, earlier + shares, floor)
        crosses = is_free & (sign * (shift - floor) < 0)
        if not crosses.any():
            return shift
        is_free &= ~crosses
