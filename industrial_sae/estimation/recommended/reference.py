"""The reference estimate: the robust model's prediction, whatever the run's estimator.

Any estimate T of the same total has the mean squared error mse + (T - reference)^2, and the
reference's bounds hold the truth whatever T is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from industrial_sae.estimation.data.sizes import BANDS, SIZE_CLASSES
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Survey, Units
from industrial_sae.estimation.estimator import Predictor
from industrial_sae.estimation.pooled.credibility import hierarchy
from industrial_sae.estimation.pooled.factors import area_hierarchy, rate_hierarchy
from industrial_sae.estimation.published.steps import Published
from industrial_sae.estimation.recommended.fitting import fit_stratum
from industrial_sae.estimation.recommended.model import Frame, StratumFit
from industrial_sae.estimation.recommended.uncertainty import (
    Loads,
    Uncertainty,
    add_uncertainty,
    certain,
)
from industrial_sae.support.arrays import sum_by
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Flags, Floats, Integers

Strata = tuple[StratumFit | None, StratumFit | None]
Found = tuple[int, StratumFit, Loads]  # with its stratum


def fit_reference(published: Published) -> "Reference":
    survey, tree, levels = published.survey, published.tree, published.levels
    layout, division = survey.layout, survey.layout.division
    shared = [hierarchy(SIZE_CLASSES, np.arange(SIZE_CLASSES) // BANDS), rate_hierarchy(tree)]
    districts = hierarchy(len(layout.districts), layout.district_province)
    divisions = hierarchy(division.max() + 1)
    of_small = Frame(
        [*shared, area_hierarchy(layout, tree)], np.arange(layout.cells), division, divisions
    )
    of_large = Frame([*shared, districts], layout.cell_district, division, divisions)

    def fit(variable: int) -> Strata:
        y = survey.sample.values[variable]
        y = np.maximum(y, 0) if survey.sign[variable] > 0 else y
        small, large = map(np.flatnonzero, levels.pool[variable])
        found = fit_stratum(survey, of_large, large, y[large], None)
        lender = None if levels.both_strata[variable] else found
        return fit_stratum(survey, of_small, small, y[small], lender), found

    return Reference(survey, survey.each_variable(fit))


@dataclass(frozen=True)
class Reference(Predictor):
    survey: Survey
    fits: list[Strata]  # [V]; None where there is no value but zero
    # [V] where the previous period tells something of single units: see Link.exposed
    exposed: list[Units] | None = None

    def predict(self, variable: int, units: Units) -> Floats:
        def factors(fit: StratumFit) -> tuple[Floats, Floats]:
            signs = np.array([[part.sign] for part in fit.parts])
            return fit.by_cell, signs * fit.size * fit.allowance

        return self._by_unit(variable, units, factors)

    def scale(self, variable: int, units: Units) -> Floats:
        """[unit] the fitted gains and losses together."""
        return self._by_unit(variable, units, lambda fit: (fit.by_cell, fit.size))

    def deviation(self, variable: int, units: Units) -> Floats:
        """[unit] the standard deviation of a single unit about its prediction, outliers apart."""

        def factors(fit: StratumFit) -> tuple[Floats, Floats]:
            division = fit.frame.division[self.survey.layout.cell_subclass]
            by_cell = fit.by_cell * np.sqrt(fit.division_dispersion)[division]
            return by_cell, fit.size * np.sqrt(fit.dispersion)

        return self._by_unit(variable, units, factors)

    def _by_unit(
        self, variable: int, units: Units, factors: Callable[[StratumFit], tuple[Floats, Floats]]
    ) -> Floats:
        """``factors`` gives a fit's, by part: for each cell, and for each size class."""
        found = np.zeros(len(units.x))
        for stratum, fit in enumerate(self.fits[variable]):
            if fit:
                _add_products(units, stratum, *factors(fit), found)
        return found

    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        return self.uncertainty(variable, units, weight, sums).terms

    def uncertainty(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Uncertainty:
        strata = self.by_slot(variable, units, np.arange(len(weight)), units.cell)
        weighted = [(stratum, fit, loads.times(weight)) for stratum, fit, loads in strata]
        return self.uncertainty_of(weighted, sums.rows, lambda _: sums)

    @cached_property
    def predicted(self) -> Floats:
        return np.stack([_predicted(each, self.survey.layout.cells) for each in self._unobserved])

    @property
    def terms(self) -> Floats:
        return self._errors[0]

    @property
    def bounds(self) -> Floats:
        """[side, V, row] of the true totals, from the predicted ones."""
        return self._errors[1]

    def predicted_without(self, variable: int, kept: Flags) -> Floats:
        """[stratum, C] of all units but the sampled ones that are ``kept``."""
        if np.array_equal(kept, ~np.isnan(self.survey.sample.values[variable])):
            return _predicted(self._unobserved[variable], self.survey.layout.cells)
        return _predicted(self._by_cell(variable, kept), self.survey.layout.cells)

    @cached_property
    def at_risk(self) -> list[list[Found]]:
        """[V] what the errors come from, by cell."""
        if self.exposed is None:
            return self._unobserved
        cells = np.arange(self.survey.layout.cells)
        return [
            [
                (stratum, fit, loads.take(np.flatnonzero(loads.variance)))
                for stratum, fit, loads in self.by_slot(at, units, units.cell, cells)
                if loads.variance.any()
            ]
            for at, units in enumerate(self.exposed)
        ]

    @cached_property
    def _unobserved(self) -> list[list[Found]]:
        observed = ~np.isnan(self.survey.sample.values)
        return self.survey.each_variable(lambda at: self._by_cell(at, observed[at]))

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        loads, sums = self.at_risk, self.survey.layout.domains.sums
        terms, bounds = np.empty((4, len(loads), sums.rows)), np.empty((2, len(loads), sums.rows))

        def fill(variable: int) -> None:
            found = self.uncertainty_of(loads[variable], sums.rows, lambda own: sums.of(own.cell))
            terms[:, variable], bounds[:, variable] = found.terms, found.bounds()

        self.survey.each_variable(fill)
        return terms, bounds

    def uncertainty_of(
        self, strata: list[Found], rows: int, sums_of: Callable[[Loads], Sums]
    ) -> Uncertainty:
        whole = certain(rows)
        for _, fit, loads in strata:
            add_uncertainty(
                whole, fit, self.survey.layout.cell_subclass[loads.cell], loads, sums_of(loads)
            )
        return whole

    def by_slot(self, variable: int, units: Units, slot: Integers, cell: Integers) -> list[Found]:
        """The units summed by their ``slot``. Each slot lies in one ``cell``."""
        return [
            (
                stratum,
                fit,
                self._loads(fit, cell, _class_sums(fit, stratum, units, slot, len(cell))),
            )
            for stratum, fit in enumerate(self.fits[variable])
            if fit
        ]

    def _by_cell(self, variable: int, kept: Flags) -> list[Found]:
        listed, cells, found = self.survey.directory, self.survey.layout.cells, []
        taken = self.survey.sample.units(kept)
        counts = sum_by(taken.stratum * np.int64(cells) + taken.cell, taken.number, 2 * cells)
        for stratum, left in enumerate(listed.units - counts.reshape(2, -1) > 0):
            if (fit := self.fits[variable][stratum]) and left.any():
                whole, part = (
                    _class_sums(fit, stratum, u, u.cell, cells) for u in (listed.entries, taken)
                )
                cell = np.flatnonzero(left)  # so a census cell has no rounding residue
                sums = np.maximum(whole.take(cell, axis=0) - part.take(cell, axis=0), 0)
                found.append((stratum, fit, self._loads(fit, cell, sums)))
        return found

    def _loads(self, fit: StratumFit, cell: Integers, sums: Floats) -> Loads:
        parts, factor, sums = len(fit.parts), fit.by_cell.take(cell, axis=1), sums.T
        division = fit.frame.division[self.survey.layout.cell_subclass[cell]]
        scale = factor * np.sqrt(fit.division_dispersion)[division]
        deviation = (scale * sums[parts : 2 * parts]).sum(axis=0)
        variance = np.einsum(
            "pe,qe,pqe->e", scale, scale, sums[2 * parts :].reshape(parts, parts, -1)
        )
        return Loads(cell, factor * sums[:parts], deviation, variance)


def _predicted(strata: list[Found], cells: int) -> Floats:
    predicted = np.zeros((2, cells))
    for stratum, fit, loads in strata:
        predicted[stratum, loads.cell] = signed_amounts(fit, loads)
    return predicted


def signed_amounts(fit: StratumFit, loads: Loads) -> Floats:
    return np.einsum("p,pe->e", [float(part.sign) for part in fit.parts], loads.amounts)


def _class_sums(fit: StratumFit, stratum: int, units: Units, slot: Integers, slots: int) -> Floats:
    """[slot, sum] by part: amounts and deviations, and then variances by pair of parts."""
    deviation = fit.size * np.sqrt(fit.dispersion)
    pairs = (deviation[:, None] * deviation).reshape(-1, SIZE_CLASSES)
    weights = np.concatenate([fit.size * fit.allowance, deviation, pairs]).T.copy()
    sums = np.zeros((slots, weights.shape[1]))
    _add_by_class(units, stratum, slot, weights, 2 * len(fit.parts), sums)
    return sums


@kernel
def _add_by_class(
    units: Units, stratum: int, slot: Integers, weights: Floats, linear: int, sums: Floats
) -> None:
    for entry in range(len(slot)):
        if units.stratum[entry] == stratum and units.x[entry]:
            row, size = np.uint64(slot[entry]), np.uint8(units.size[entry])
            x, square = units.x[entry], units.squares[entry]
            for at in range(sums.shape[1]):
                sums[row, at] += (x if at < linear else square) * weights[size, at]


@kernel
def _add_products(
    units: Units, stratum: int, by_cell: Floats, by_size: Floats, found: Floats
) -> None:
    for part in range(len(by_cell)):
        for unit in range(len(found)):
            if units.stratum[unit] == stratum:
                found[unit] += (
                    units.x[unit]
                    * by_cell[part, units.cell[unit]]
                    * by_size[part, units.size[unit]]
                )
