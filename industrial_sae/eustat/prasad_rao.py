"""The published method's fit of one variable: its predictions, and their Prasad-Rao terms.

For one fit, whose units in district d have the weighted count R_d and employment X_d:

    a  = sum_d ((R_d, X_d) - R_d gamma_d (1, xbar_d))
    g1 = sum_d R_d^2 (1 - gamma_d) sv           g2 = a' Phi a
    g3 = sum_d R_d^2 c_d h / (c_d sv + se)^3    g4 = se sum(weight^2 x)

Fits are independent, so their terms add.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from industrial_sae.eustat.predictive_totals import NO_SLOT
from industrial_sae.support.compiled import kernel
from industrial_sae.support.types import Floats, Integers
from industrial_sae.survey.arrays import Units
from industrial_sae.survey.layout import Layout
from industrial_sae.survey.names import LARGE, SMALL
from industrial_sae.survey.predictor import Predictor
from industrial_sae.survey.sums import Sums


class Coefficients(NamedTuple):
    """Of each fit, whose line is ``level + slope (x - centre)``; see models.py."""

    level: Floats
    centre: Floats
    slope: Floats
    var_level: Floats
    var_slope: Floats
    sv: Floats  # the variance between districts
    se: Floats  # the variance between units, for each unit of x
    h: Floats  # what g3 needs of the errors of those two


class DistrictEffects(NamedTuple):
    """For the cells whose small units have a mixed model with sampled units in their district."""

    cell: Integers
    effect: Floats  # v_d
    c: Floats  # the sum of 1 / x over those units
    x_mean: Floats  # weighted by 1 / x


@dataclass(frozen=True)
class SubclassModels(Predictor):
    """A mixed or a ratio model for each stratum and subclass."""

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
        g4 = sums.add_up((noisy * self.fits.se[fit] * weight**2 * units.x)[order])
        return np.stack([g1, of_level + of_slope, g3, g4])


def on_lines(units: Units, intercept: Floats, slope: Floats) -> Floats:
    """Each entry's total on the line of its stratum and cell."""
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
    """The roots of an entry's g1 and g3, and of its g2 from the level and from the slope."""
    for at in range(len(x)):
        fit, shrinkage, pull = fit_of[at], 1.0, 0.0  # 1 - gamma, and gamma xbar
        sv, se, centre = fits.sv[fit], fits.se[fit], fits.centre[fit]
        if effect_of[at] != NO_SLOT:
            c = districts.c[effect_of[at]]
            scale = c * sv + se
            shrinkage = se / scale
            pull = c * sv / scale * (districts.x_mean[effect_of[at]] - centre)
            loads[1, at] = count[at] * np.sqrt(c * max(fits.h[fit], 0.0) / scale**3)
        loads[0, at] = count[at] * np.sqrt(shrinkage * sv)
        loads[2, at] = count[at] * shrinkage * np.sqrt(fits.var_level[fit])
        loads[3, at] = (x[at] - count[at] * (centre + pull)) * np.sqrt(fits.var_slope[fit])
