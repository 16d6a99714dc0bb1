"""Identities and rules are imposed on the calibrated totals.

Identities go first on the survey's own controls, and then on the cells. Each figure moves by its
robust mean squared error, so what is known best moves least.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from industrial_sae.models.legacy.first_method import fit_first_method
from industrial_sae.support.arrays import divide, sum_by
from industrial_sae.support.types import Flags, Floats, Integers
from industrial_sae.survey.estimator import CellForecaster
from industrial_sae.totals.balancing import Accounts, balance, residue_of
from industrial_sae.totals.calibration import Totals, calibrate
from industrial_sae.totals.estimation import Estimation


class Ties(NamedTuple):
    """The identities and rules that tie together the variables of some surveys, in their order."""

    identities: Floats  # [identity, V] the signs of sums that are zero
    wholes: Mapping[str, Mapping[str, float]]  # for each part, the multiples that it stays within


def impose_identities(estimations: Sequence[Estimation], ties: Ties, rule: str) -> list[Estimation]:
    """Balance the totals to the identities and rules among them, under this calibration rule."""
    identities, wholes = ties
    totals = [estimation.totals for estimation in estimations]
    if any(estimation.assisted for estimation in estimations):
        totals = _controls_within_wholes(wholes, totals, rule)
    if identities.any():
        models = [_balanced_by(estimation) for estimation in estimations]
        totals = with_identities(identities, totals, models, rule)
    totals = within_wholes(wholes, totals, rule)
    return [replace(old, totals=new) for old, new in zip(estimations, totals, strict=True)]


def _controls_within_wholes(
    wholes: Mapping[str, Mapping[str, float]], parts: Sequence[Totals], rule: str
) -> list[Totals]:
    """Keep each part's own controls within those of its whole, as far as its answers allow."""
    parts = list(parts)
    place = {
        name: (at, row)
        for at, part in enumerate(parts)
        for row, name in enumerate(part.survey.variables)
    }

    def by_column(name: str) -> Floats:
        at, row = place[name]
        return parts[at].columns.add_up(parts[at].by_cell[row])

    for name in filter(place.__contains__, wholes):
        at, row = place[name]
        if (calibration := parts[at].calibration) and parts[at].survey.sign[row] > 0:
            ceiling = np.min(
                [times * by_column(whole) for whole, times in wholes[name].items()], axis=0
            )
            controls = calibration.control.copy()
            controls[row] = np.minimum(
                controls[row], np.maximum(ceiling, calibration.reported[row])
            )
            parts[at] = _calibrated_to(parts[at], controls, rule)
    return parts


def _balanced_by(estimation: Estimation) -> CellForecaster:
    """Return the model whose errors weight the balancing.

    Totals that must never change are balanced by the frozen model's errors.
    """
    if not estimation.settings.traits.is_frozen:
        return estimation.reference
    first = estimation.estimator.first_method
    return first or fit_first_method(estimation.survey, estimation.eustat.levels)


def with_identities(
    identities: Floats, parts: Sequence[Totals], models: Sequence[CellForecaster], rule: str
) -> list[Totals]:
    """Balance the controls that were not given, and then the cells, so that the identities hold.

    ``identities[identity, V]`` ranges over the variables of all the parts, in their order.
    """
    tied = identities.any(axis=0)
    if not tied.any():
        return list(parts)
    identities, survey = identities[:, tied], parts[0].survey
    ends = np.cumsum([len(part.predicted) for part in parts])[:-1]

    def stacked(arrays: Iterable[Any]) -> Any:
        return np.concatenate(list(arrays))[tied]

    def split(of_tied: Floats, others: Iterable[Floats]) -> list[Floats]:
        whole = np.concatenate(list(others))
        whole[tied] = of_tied
        return np.split(whole, ends)

    sign, kept = stacked(p.survey.sign for p in parts), stacked(p.cells.kept for p in parts)
    pairs = zip(models, parts, strict=True)
    variables = [(model, at) for model, part in pairs for at in range(len(part.predicted))]
    forecasts = [model.cell_forecast(at) for model, at in compress(variables, np.ravel(tied))]
    expected, mse = np.stack(forecasts, axis=1)
    expected += stacked(part.cells.known for part in parts)
    answers = residue_of(identities, stacked(part.survey.sample.kept for part in parts))
    residue = sum_by(survey.sample.cell, answers, survey.layout.cells)
    calibrations = [part.calibration for part in parts if part.calibration]
    group, held = np.zeros(len(kept[0]), np.int64), np.zeros((len(sign), 1), np.bool_)
    if calibrations:
        group, held = calibrations[0].columns.of_cell, stacked(c.applies for c in calibrations)
    if any((c.applies & ~c.given).any() for c in calibrations) or rule in (
        "ratio",
        "unobserved",
    ):
        control, given = (
            stacked(c.control for c in calibrations),
            stacked(c.given for c in calibrations),
        )
        sums = [sum_by(group, by_cell, held.shape[1]) for by_cell in (mse, expected, kept, residue)]
        variance = np.where(given, 0, sums[0] + (control - sums[1]) ** 2)
        floor = _floor(control, sums[2], sign, rule != "ratio")
        of_controls = Accounts(control, variance, floor, sums[3], np.arange(held.shape[1]))
        controls = split(
            balance(of_controls, identities, sign, given), (c.control for c in calibrations)
        )
        parts = [_calibrated_to(*pair, rule) for pair in zip(parts, controls, strict=True)]

    total = stacked(part.by_cell for part in parts)
    floor = _floor(total, kept, sign, rule != "ratio")
    cells = Accounts(total, mse + (total - expected) ** 2, floor, residue, group)
    moves = split(balance(cells, identities, sign, held) - total, (0 * p.predicted for p in parts))
    return [replace(part, balancing=move) for part, move in zip(parts, moves, strict=True)]


def _floor(values: Floats, observed: Floats, sign: Integers, spares: bool) -> Floats:
    """Return each value's floor: the observed sum, unless calibration has gone below it, or may."""
    side = np.where(sign < 0, -1.0, 1.0)[:, None]
    return side * np.minimum(side * observed, np.maximum(side * values, 0) * spares)


def _calibrated_to(totals: Totals, balanced: Floats, rule: str) -> Totals:
    assert totals.calibration
    supplied = np.where(totals.calibration.applies, balanced, np.nan)
    return calibrate(totals, rule, totals.calibration.controls._replace(supplied=supplied))


def within(values: Floats, ceiling: Floats, group: Integers, is_held: Flags) -> Floats:
    """Cut the values at their ceilings.

    A group that ``is_held`` keeps its sum: what is cut goes to those that have room, in proportion,
    and stays where it was if there is none.
    """
    excess, room = np.maximum(values - ceiling, 0), np.maximum(ceiling - values, 0)
    all_excess, all_room = (sum_by(group, amounts, len(is_held)) for amounts in (excess, room))
    placed = np.minimum(all_excess, all_room) * is_held
    cut = np.where(is_held, divide(placed, all_excess), 1)
    return np.asarray(values - excess * cut[group] + room * divide(placed, all_room)[group])


def within_wholes(
    wholes: Mapping[str, Mapping[str, float]], parts: Sequence[Totals], rule: str
) -> list[Totals]:
    """Keep each cell of a part within that of its whole, as far as answers and controls allow."""
    parts = [replace(part, balancing=part.balancing.copy()) for part in parts]
    place = {name: (part, at) for part in parts for at, name in enumerate(part.survey.variables)}
    for name in filter(place.__contains__, wholes):
        totals, at = place[name]
        if totals.survey.sign[at] <= 0:
            continue
        values, kept, left = (
            totals.by_cell[at],
            totals.cells.kept[at],
            totals.cells.units[at].sum(axis=0),
        )
        ceiling = np.min(
            [
                times * place[whole][0].by_cell[place[whole][1]]
                for whole, times in wholes[name].items()
            ],
            axis=0,
        ).clip(0)
        if totals.survey.is_count:
            ceiling = ceiling.clip(kept, kept + left)
        elif rule != "ratio":  # which alone moves what was observed
            ceiling = np.where(left > 0, np.maximum(ceiling, np.minimum(kept, values)), values)
        group, is_held = np.zeros(len(values), np.int64), np.zeros(1, np.bool_)
        if totals.calibration:
            group, is_held = totals.columns.of_cell, totals.calibration.applies[at]
        totals.balancing[at] += within(values, ceiling, group, is_held) - values
    return parts
