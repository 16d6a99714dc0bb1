"""The Prasad-Rao mean squared error of any total, with the term g4 for the units' own errors.

    mse = g1 + g2 + 2 g3 + g4

For one fit, whose units to predict in district d number R_d and have the sizes X_d:

    g1 = sigma2_v sum_d R_d^2 (1 - gamma_d)                        the district effects
    g2 = a' Phi a,  a = sum_d ((R_d, X_d) - R_d gamma_d (1, xbar_d))   the coefficients
    g3 = h sum_d R_d^2 c_d / (c_d sigma2_v + sigma2_e)^3           the two variances
    g4 = sigma2_e sum_d X_d                                        the predicted units themselves

    h  = sigma2_e^2 var(sigma2_v) + sigma2_v^2 var(sigma2_e) - 2 sigma2_e sigma2_v cov(both)

Fits are taken as independent, even where they share units, so their terms add. The sum is
``prasad_rao_mse`` in survey/predictor.py. See "Prasad-Rao errors" in docs/methods/published.md.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.predictive_totals import NO_SLOT
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import CellSums, Survey, Units
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE, SMALL
from industrial_sae.survey.predictor import Predictor
from industrial_sae.survey.sums import Sums


def prasad_rao_terms(survey: Survey, cells: CellSums, models: list["EustatPredictor"]) -> Floats:
    """Return g1 to g4 for each of the survey's totals, from each variable's models. [4, V, row]"""

    def of_variable(variable: int) -> Floats:
        stratum, cell = np.nonzero(cells.units[variable])
        number, x = (sums[variable, stratum, cell] for sums in (cells.units, cells.x))
        # These models are linear in x, so one entry serves for all of a cell's stratum.
        units = Units.single(cell, stratum == LARGE, np.zeros(len(x), np.int8), x)
        sums = survey.layout.domains.sums.of(cell)
        return models[variable].error_terms(units._replace(number=number), np.ones(len(cell)), sums)

    return np.stack(survey.each_variable(of_variable), axis=1)


class Coefficients(NamedTuple):
    """The figures of each fit, whose line is ``level + slope (x - centre)``."""

    level: Floats
    centre: Floats
    slope: Floats
    var_level: Floats
    var_slope: Floats
    sigma2_v: Floats  # the variance between districts
    sigma2_e: Floats  # the variance between units, for each unit of x
    h: Floats  # what g3 needs of the errors of those two


class DistrictEffects(NamedTuple):
    """The effects for the cells whose mixed model has sampled units in their district."""

    cell: Integers
    effect: Floats  # v_d
    c: Floats  # the sum of 1 / x over those units
    x_mean: Floats  # weighted by 1 / x


@dataclass(frozen=True)
class EustatPredictor(Predictor):
    """One variable's mixed or ratio model for each stratum and subclass, as a run keeps it."""

    layout: Layout
    fits: Coefficients
    fit_of: Integers  # [stratum, S]
    districts: DistrictEffects
    is_projective: bool  # so the small units' own variance is no part of the error
    adds_as_independent: bool  # so each subclass and province stands alone

    def predict(self, units: Units) -> Floats:
        fits, fit = self.fits, self.fit_of[:, self.layout.cell_subclass]
        intercept = (fits.level - fits.slope * fits.centre)[fit]
        intercept[SMALL, self.districts.cell] += self.districts.effect
        return on_lines(units, intercept, fits.slope[fit])

    def error_terms(self, units: Units, weight: Floats, sums: Sums) -> Floats:
        layout = self.layout
        block = fit = self.fit_of[units.stratum, layout.cell_subclass[units.cell]]
        if self.adds_as_independent:
            block = block * len(layout.subclasses) + layout.cell_subclass[units.cell]
            block = block * len(layout.provinces) + layout.cell_province[units.cell]
        district = block * len(layout.districts) + layout.cell_district[units.cell]
        order = np.argsort(district, kind="stable")
        effect_of_cell = np.full(layout.cells, NO_SLOT)
        effect_of_cell[self.districts.cell] = np.arange(len(self.districts.cell))
        effect = np.where(units.stratum == SMALL, effect_of_cell[units.cell], NO_SLOT)
        count, x = (weight * units.number * (units.x != 0))[order], (weight * units.x)[order]
        loads, sums = np.zeros((4, len(order))), sums.of(order)
        _loads(self.fits, self.districts, fit[order], effect[order], count, x, loads)
        sources = np.repeat([district[order], block[order]], 2, axis=0)
        g1, g3, of_level, of_slope = sums.variance(sources, loads)
        noisy = (units.stratum == LARGE) | (not self.is_projective)
        g4 = sums.add_up((noisy * self.fits.sigma2_e[fit] * weight**2 * units.x)[order])
        return np.stack([g1, of_level + of_slope, g3, g4])


def on_lines(units: Units, intercept: Floats, slope: Floats) -> Floats:
    """Return each entry's total on the line of its stratum and cell."""
    values = np.empty(len(units.x))
    _on_lines(units, np.stack([intercept, slope], axis=-1), values)
    return values


@kernel
def _on_lines(units: Units, lines: Floats, values: Floats) -> None:
    for entry in range(len(values)):
        stratum, cell = np.uint8(units.stratum[entry]), np.uint64(units.cell[entry])
        x = units.x[entry]
        number = units.number[entry] if x else 0.0
        values[entry] = number * lines[stratum, cell, 0] + lines[stratum, cell, 1] * x


@kernel
def _loads(
    fits: Coefficients,
    districts: DistrictEffects,
    fit_of: Integers,
    effect_of: Integers,
    count: Floats,
    x: Floats,
    loads: Floats,
) -> None:
    """Work out the roots of an entry's g1 and g3, and of its g2 from the level and the slope.

    ``Sums.variance`` adds the roots within a district or a fit, and squares them. The line is
    centred so that Phi is diagonal, and a' Phi a is then the sum of two squares:

        var_level (sum R (1 - gamma))^2 + var_slope (sum X - R (centre + gamma (xbar - centre)))^2
    """
    for at in range(len(x)):
        fit, shrinkage, pull = fit_of[at], 1.0, 0.0  # 1 - gamma, and gamma xbar
        sigma2_v, sigma2_e, centre = fits.sigma2_v[fit], fits.sigma2_e[fit], fits.centre[fit]
        if effect_of[at] != NO_SLOT:
            c = districts.c[effect_of[at]]
            scale = c * sigma2_v + sigma2_e
            shrinkage = sigma2_e / scale
            pull = c * sigma2_v / scale * (districts.x_mean[effect_of[at]] - centre)
            loads[1, at] = count[at] * np.sqrt(c * max(fits.h[fit], 0.0) / scale**3)
        loads[0, at] = count[at] * np.sqrt(shrinkage * sigma2_v)
        loads[2, at] = count[at] * shrinkage * np.sqrt(fits.var_level[fit])
        loads[3, at] = (x[at] - count[at] * (centre + pull)) * np.sqrt(fits.var_slope[fit])
