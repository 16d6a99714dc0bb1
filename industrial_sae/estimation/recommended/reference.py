"""The robust model's fit of one variable, as the reference of every error."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.estimation.data.layout import Layout
from industrial_sae.estimation.data.sizes import SIZE_CLASSES
from industrial_sae.estimation.data.sums import Slots
from industrial_sae.estimation.data.survey import Survey, Units
from industrial_sae.estimation.pooled.factors import AREA, RATE
from industrial_sae.estimation.predictor import Forecast, Reference, Residuals, Spread
from industrial_sae.estimation.recommended.groupings import group_factors, with_groupings
from industrial_sae.estimation.recommended.model import StratumFit, frames_of
from industrial_sae.estimation.recommended.uncertainty import (
    Errors,
    Loads,
    add_uncertainty,
    certain,
)
from industrial_sae.support.arrays import divide
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers


class StratumModel(NamedTuple):
    """The parameters of one stratum; see StratumFit."""

    stratum: int
    signs: list[int]
    by_cell: Floats
    size: Floats
    allowance: Floats
    dispersion: Floats
    division_dispersion: Floats
    errors: Errors
    residuals: Residuals
    relative: Floats  # [part, unit] each answer over its prediction
    predicted: Floats  # [part, unit]
    cv: Floats  # [part, unit]


def stratum_model(survey: Survey, variable: int, stratum: int, fit: StratumFit) -> StratumModel:
    sample, members = survey.sample, fit.members
    signs = [part.sign for part in fit.parts]
    predicted = sample.x[members] * fit.by_cell[:, sample.cell[members]]
    predicted *= (fit.size * fit.allowance)[:, sample.size[members]]
    values = np.maximum(np.outer(signs, sample.values[variable, members]), 0)
    errors = Errors(
        signs,
        [part.factors[AREA].errors for part in fit.parts],
        [part.factors[RATE].errors for part in fit.parts],
        [float(part.precision.sum()) for part in fit.parts],
        list(fit.tails),
        list(fit.tails.values()),
        fit.level_variance,
        fit.zeros,
        fit.widening,
    )
    return StratumModel(
        stratum,
        signs,
        fit.by_cell,
        fit.size,
        fit.allowance,
        fit.dispersion,
        fit.division_dispersion,
        errors,
        Residuals(members, fit.residual, fit.weight, fit.zeros),
        divide(values, predicted),
        predicted,
        np.array([part.precision**-0.5 for part in fit.parts]),
    )


@dataclass(frozen=True)
class RobustModel(Reference):
    layout: Layout
    strata: list[StratumModel]  # without one that has no value but zero

    def predict(self, units: Units) -> Floats:
        def factors(fit: StratumModel) -> tuple[Floats, Floats]:
            return fit.by_cell, np.array(fit.signs)[:, None] * fit.size * fit.allowance

        return self._by_unit(units, factors)

    def scale(self, units: Units) -> Floats:
        """Each unit's fitted gains and losses together."""
        return self._by_unit(units, lambda fit: (fit.by_cell, fit.size))

    def deviation(self, units: Units) -> Floats:
        def factors(fit: StratumModel) -> tuple[Floats, Floats]:
            division = self.layout.division[self.layout.cell_subclass]
            by_cell = fit.by_cell * np.sqrt(fit.division_dispersion)[division]
            return by_cell, fit.size * np.sqrt(fit.dispersion)

        return self._by_unit(units, factors)

    def _by_unit(
        self, units: Units, factors: Callable[[StratumModel], tuple[Floats, Floats]]
    ) -> Floats:
        values = np.zeros(len(units.x))
        for fit in self.strata:
            _add_products(units, fit.stratum, *factors(fit), values)
        return values

    def forecast(self, units: Units, slots: Slots) -> Forecast:
        rows, none = slots.sums.rows, np.zeros(0)
        expected, whole, deviation = np.zeros(rows), certain(rows), np.zeros((2, len(slots.cell)))
        residuals = [Residuals(none.astype(np.int64), none, none, 0.0)] * 2
        for fit in self.strata:
            loads, residuals[fit.stratum] = self._loads(fit, units, slots), fit.residuals
            deviation[fit.stratum] = np.sqrt(loads.variance)
            if not len(left := np.flatnonzero(loads.variance)):
                continue
            loads, sums = loads.take(left), slots.sums.of(left)
            if slots.groupings:
                answers = zip(fit.relative, fit.predicted, fit.cv, strict=True)
                factors = [group_factors(*part, fit.residuals.members, slots) for part in answers]
                groups = [grouping.of_slot[left] for grouping in slots.groupings]
                loads = with_groupings(whole, loads, factors, groups, sums)
            frame = frames_of(self.layout)[fit.stratum]
            add_uncertainty(
                whole, frame, fit.errors, self.layout.cell_subclass[loads.cell], loads, sums
            )
            expected += sums.add_up(np.einsum("p,pe->e", np.array(fit.signs, float), loads.amounts))
        return Forecast(
            expected, whole.terms, whole.bounds(), Spread(deviation, residuals, slots.sums)
        )

    def _loads(self, fit: StratumModel, units: Units, slots: Slots) -> Loads:
        by_class = fit.size * np.sqrt(fit.dispersion)
        pairs = (by_class[:, None] * by_class).reshape(-1, SIZE_CLASSES)
        weights = np.concatenate([fit.size * fit.allowance, by_class, pairs]).T.copy()
        parts, cell = len(fit.signs), slots.cell
        sums = np.zeros((len(cell), weights.shape[1]))
        _add_by_class(units, fit.stratum, slots.of_entry, weights, parts, sums)
        factor, sums = fit.by_cell.take(cell, axis=1), sums.T
        division = self.layout.division[self.layout.cell_subclass[cell]]
        scale = factor * np.sqrt(fit.division_dispersion)[division]
        deviation = (scale * sums[parts : 2 * parts]).sum(axis=0)
        variance = np.einsum(
            "pe,qe,pqe->e", scale, scale, sums[2 * parts :].reshape(parts, parts, -1)
        )
        return Loads(cell, factor * sums[:parts], deviation, variance)


@kernel
def _add_by_class(
    units: Units, stratum: int, slot: Integers, weights: Floats, parts: int, sums: Floats
) -> None:
    for entry in range(len(slot)):
        if units.stratum[entry] == stratum and units.x[entry]:
            row, size = np.uint64(slot[entry]), np.uint8(units.size[entry])
            x, square = units.x[entry], units.concentration[entry] * units.x[entry] ** 2
            for at in range(sums.shape[1]):
                amount = x if at < parts else abs(x) if at < 2 * parts else square
                sums[row, at] += amount * weights[size, at]


@kernel
def _add_products(
    units: Units, stratum: int, by_cell: Floats, by_size: Floats, values: Floats
) -> None:
    for part in range(len(by_cell)):
        for unit in range(len(values)):
            if units.stratum[unit] == stratum:
                values[unit] += (
                    units.x[unit]
                    * by_cell[part, units.cell[unit]]
                    * by_size[part, units.size[unit]]
                )
