"""The published method as an estimator. Its steps are in ``fit_published``."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from industrial_sae.estimation.data.activity_tree import ActivityTree, activity_tree
from industrial_sae.estimation.data.cells import CellSums, sum_cells
from industrial_sae.estimation.data.names import SMALL, STRATA
from industrial_sae.estimation.data.sums import Sums
from industrial_sae.estimation.data.survey import Survey, Units
from industrial_sae.estimation.estimator import FACTORS_SCHEMA, Estimator
from industrial_sae.estimation.published.bootstrap import bootstrap_mse
from industrial_sae.estimation.published.describe import fits_table
from industrial_sae.estimation.published.fallback import Levels, choose_levels
from industrial_sae.estimation.published.groups import Groups, form_groups, sum_groups
from industrial_sae.estimation.published.leave_one_out import refitted_moves
from industrial_sae.estimation.published.models import Models, fit_models
from industrial_sae.estimation.published.prasad_rao import prasad_rao
from industrial_sae.estimation.published.prediction import NO_SLOT, Prediction, Targets, predict
from industrial_sae.settings.yearly import Settings
from industrial_sae.support.types import Flags, Floats, Integers


def fit_published(survey: Survey, settings: Settings) -> "Published":
    layout, tree = survey.layout, activity_tree(survey.layout.subclasses)
    # 1. What is observed in each cell, and what is left to predict.
    cells = sum_cells(survey, settings.prediction == "projective")
    # 2. For each subclass, the longest code that has enough valid units.
    levels = choose_levels(survey, tree, cells.needed(layout), settings.min_units)
    groups = form_groups(survey, tree, levels)
    # 3. The mixed and the ratio model of each such code.
    models = fit_models(sum_groups(groups), settings.variance == "reml")
    # 4. The mixed model's prediction where it serves, and else the ratio model's.
    guarded = survey.sign > 0 if settings.estimator == "robust" else survey.choices.non_negative
    targets = Targets(levels, cells, guarded, layout.cell_start, layout.cell_district)
    prediction = predict(survey, targets, groups, models, settings.estimator == "ratio")
    # 5. Errors: prasad_rao.py, or bootstrap.py.
    # 6. Province totals where the user gives none: control_totals.py.
    # 7. Calibration to them, which all estimators share: ../calibration.py.
    serves = np.ones_like(survey.choices.ratio)
    return Published(survey, settings, tree, targets, groups, models, prediction, serves)


@dataclass(frozen=True)
class Published(Estimator):
    survey: Survey
    settings: Settings
    tree: ActivityTree
    targets: Targets
    groups: Groups
    models: Models
    prediction: Prediction
    serves: Flags  # [V, S] false where another estimator predicts the small units

    @property
    def published(self) -> "Published":
        return self

    @property
    def levels(self) -> Levels:
        return self.targets.levels

    @property
    def cells(self) -> CellSums:
        return self.targets.cells

    def fit_of(self, variable: int, units: Units) -> Integers:
        layout, mine = self.survey.layout, self.levels.variable == variable
        fits = np.zeros((len(STRATA), len(layout.subclasses)), np.int64)
        fits[self.levels.stratum[mine], self.levels.subclass[mine]] = self.prediction.fit[mine]
        return fits[units.stratum, layout.cell_subclass[units.cell]]

    def slot_of(self, variable: int, units: Units) -> Integers:
        return np.where(units.stratum == SMALL, self.prediction.slot[variable, units.cell], NO_SLOT)

    def predict(self, variable: int, units: Units) -> Floats:
        # A line for each stratum and cell, of which there are far fewer than units.
        cells = self.survey.layout.cells
        stratum, cell = np.divmod(np.arange(len(STRATA) * cells), cells)
        lines = units._replace(cell=cell, stratum=stratum)
        fits, fit = self.models.fits, self.fit_of(variable, lines)
        level = (fits["level"] - fits["slope"] * fits["centre"])[fit]
        level += np.append(self.models.effect, 0)[self.slot_of(variable, lines)]
        line = units.stratum * np.int64(cells) + units.cell
        return units.number * level.take(line) + fits["slope"][fit].take(line) * units.x

    def error_terms(self, variable: int, units: Units, weight: Floats, sums: Sums) -> Floats:
        return prasad_rao(self, variable, units, weight, sums)

    @property
    def predicted(self) -> Floats:
        return self.prediction.predicted

    @cached_property
    def terms(self) -> Floats:
        return np.stack(self.survey.each_variable(self.terms_of), axis=1)

    def terms_of(self, variable: int, first_stratum: int = SMALL) -> Floats:
        stratum, cell = np.nonzero(self.cells.units[variable, first_stratum:])
        at = variable, stratum + first_stratum, cell
        number, x, strata = self.cells.units[at], self.cells.x[at], at[1].astype(np.int8)
        units = Units(cell, strata, 0 * strata, number, x, x * x / number)
        sums = self.survey.layout.domains.sums.of(cell)
        return self.error_terms(variable, units, np.ones(len(cell)), sums)

    def mse(self) -> Floats:
        return bootstrap_mse(self) if self.settings.mse == "bootstrap" else super().mse()

    def moves_without(self, variable: int, units: Integers) -> Floats:
        small, large = refitted_moves(self, variable, units)
        return np.stack([small, large, np.zeros_like(small)])

    def tables(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        return fits_table(self), pl.DataFrame(schema=FACTORS_SCHEMA)
